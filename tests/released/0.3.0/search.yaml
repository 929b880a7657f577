version: 1
scenario: tree.yaml
waveform: {streams: [pmu.frames], targets: [7, 8], durations: [8 s], events: 1, screening: 2}
meters: [1, 2]
maximise: frequency_hz
harm: added
trials: 4
