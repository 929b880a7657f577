"""Outputs that a scenario names."""

from cosim import SettingError


def check_output_name(setting: str, name: str) -> None:
    if not name.replace("-", "_").isidentifier():
        raise SettingError(f"{setting}.{name}", "a name has letters, digits, - and _.")
