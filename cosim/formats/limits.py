"""Limits on input, set well above real use so that a slip is refused before it fills a machine."""

FILE_BYTES = 4 * 2**20  # a scenario or study file
NESTING = 40
VALUES = 200_000  # in one file, with every alias expanded
EXTENDS = 20
FEDERATES = 200
CHANNELS = 200_000  # in one stream
BLOCK_VALUES = 100_000_000  # in one stream during one exchange
SAMPLES = 1_000_000_000  # in one stream during a run
EXCHANGES = 100_000_000
STUDY_POINTS = 10_000
STUDY_RUNS = 100_000
