"""From a scenario file to a plan: reading, validation, wiring and the registry."""

from cosim.scenario.file import Overrides, Source, override, parse_overrides, read

__all__ = ["Overrides", "Source", "override", "parse_overrides", "read"]
