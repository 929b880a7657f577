"""Whether any detector could tell an attacked run from an honest one, for a study's `assess`."""

import numpy as np

from cosim import Block
from cosim.results import Run
from cosim.streams import wrap_angle
from federates.assessment.visibility import visibility

_SIGMAS = 5.0
_EVERY = 60.0  # s between the snapshots that are judged
_OUTPUTS = {"pmu": "frames", "rtu": "scans", "clock": "servo"}


def can_be_seen(run: Run, twin: Run) -> bool:
    """Say whether its data break a law of the network or of a PMU, or show in a clock's log.

    Data that are merely missing do not count, since instruments and links fail as well. Attacks
    on anything but frames, scans and clocks are not judged, and count as visible.
    """
    pairs: dict[str, list[tuple[Block, Block]]] = {output: [] for output in _OUTPUTS.values()}
    judged: set[str] = set()
    for name, facts in run.federates.items():
        if output := _OUTPUTS.get(facts["use"]):
            stages = (one.federates[name]["streams"][f"{name}.{output}"] for one in (twin, run))
            clean, attacked = (names[-1] for names in stages)
            if attacked in run.streams:
                pairs[output].append((twin.block(clean), run.block(attacked)))
                writer = attacked.partition(".")[0]
                judged |= {writer, *run.federates[writer]["upstream"]}
    measured = pairs["frames"] + pairs["scans"]
    if not measured or any(span.federate not in judged for span in run.attack_intervals):
        return True
    if any(len(clean) != len(attacked) for found in pairs.values() for clean, attacked in found):
        return True
    if any(map(_shows_in_the_log, pairs["servo"])) or any(map(_breaks_a_report, measured)):
        return True
    seen = visibility([_where_both_are_known(*pair) for pair in measured], _EVERY)
    # The scans straddle the start of an attack, as they do a real event.
    return bool(len(seen.time) and np.median(seen.noise_noncentrality) > _SIGMAS**2)


def _where_both_are_known(clean: Block, attacked: Block) -> tuple[Block, Block]:
    unknown = np.isnan(clean.usable + attacked.usable)
    return clean, clean.with_values(np.where(unknown, clean.values, attacked.values))


def _shows_in_the_log(pair: tuple[Block, Block]) -> bool:
    stream = pair[0].stream
    change = (pair[1].values - pair[0].values)[:, stream.find("error")]
    return bool((np.abs(change) > _SIGMAS * stream.meta.get("jitter", 0.0) + 1e-12).any())


def _breaks_a_report(pair: tuple[Block, Block]) -> bool:
    """Say whether a tap is false, or a frequency no longer fits its own angle."""
    stream, change = pair[0].stream, pair[1].values - pair[0].values
    if np.nan_to_num(change[:, stream.find("tap")]).any():
        return True
    turning = wrap_angle(np.diff(change[:, stream.find("va")], axis=0)) / (2 * np.pi)
    misfit = change[1:, stream.find("freq")] - turning * (stream.rate or 1.0)
    return bool((np.abs(misfit) > _SIGMAS * stream.meta.get("frequency_noise", np.inf)).any())
