"""Which targets one attack of several really altered, and when, so that each is scored alone."""

import numpy as np

from cosim import Block
from federates.attack.base import Alteration, Site


def traced(alter: Alteration, site: Site, spans: dict[str, list[float | None]]) -> Alteration:
    """Wrap an alteration so that it keeps `spans` up to date.

    For each target that holds the delivery time of the first altered sample, and that of the
    sample after the last altered one, or None while there is none.
    """
    owners = np.array([channel.target for channel in site.channels.channels])

    def alter_and_trace(block: Block) -> None:
        if not len(block):
            return alter(block)
        delivered, time = block.delivered.copy(), block.time.copy()
        values, quality = block.values[:, site.columns], block.quality[:, site.columns]
        alter(block)
        after = block.values[:, site.columns]
        changed = (values != after) & ~(np.isnan(values) & np.isnan(after))
        changed |= quality != block.quality[:, site.columns]
        retimed = time != block.time
        for span in spans.values():
            span[1] = float(delivered[0]) if span[1] is None else span[1]
        # A false time stamp falsifies the whole sample.
        hit = site.stream.targets if retimed.any() else owners[changed.any(axis=0)].tolist()
        for target in dict.fromkeys(hit):
            rows = np.flatnonzero(changed[:, owners == target].any(axis=1) | retimed)
            span = spans.setdefault(target, [float(delivered[rows[0]]), None])
            span[1] = float(delivered[rows[-1] + 1]) if rows[-1] + 1 < len(block) else None
        return None

    return alter_and_trace
