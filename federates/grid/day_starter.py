"""An ordinary day on a user's own grid: the bundled scenario `day`, with that grid put in."""

import json
import re
import textwrap
from pathlib import Path

from cosim.errors import InputError
from cosim.scenario import registry
from grids.dynamics.parts import LoadedCase
from grids.network.placement import place_few_pmus, reach

_PMU_SHARE = 0.3  # of the buses


def ordinary_day(case: LoadedCase, source: str, grid: str, placed: list[str]) -> tuple[str, str]:
    """Return a scenario with these lines as its grid's settings, and what was chosen for it."""
    seen = reach(case.network)
    pmus = placed or place_few_pmus(case.network, max(int(_PMU_SHARE * len(seen)), 1))
    if not pmus:
        raise InputError(f"{source} has no branch in service, so there is nothing to watch.")
    description = f"An ordinary day on {Path(source).name}, with the recommended detectors"
    buses = textwrap.wrap(
        f"[{', '.join(pmus)}]", 92, break_on_hyphens=False, break_long_words=False
    )
    text = registry.bundled()["day"].read_text("utf-8")
    for pattern, new in (
        (r"(?<=&pmus\n).*", "      " + "\n       ".join(buses)),
        (r"    case: .*", grid),
        (r"description: .*", f"description: {json.dumps(description, ensure_ascii=False)}"),
    ):
        found = re.search(pattern, text)
        assert found
        text = text[: found.start()] + new + text[found.end() :]
    return text, f"RTUs are at every bus, and PMUs at {len(pmus)} of {len(seen)}."
