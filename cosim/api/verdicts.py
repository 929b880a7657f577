"""The one rule by which every claim of every paper is judged.

A claim has one or more parts: each figure that it gives, and each comparison that it makes.
`agrees`, `at_most` and `at_least` grade figures, a comparison is a plain truth value, and `judge`
turns the parts into the verdict.
"""

from enum import IntEnum
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Verdict = Literal["reproduced", "partly", "not reproduced"]

MET_FACTOR, NEAR_FACTOR = 1.25, 2.0
# The share of runs that may be exceptions where a paper says "always" or "never".
EXCEPTIONS = 0.05

RULE = (
    "A claim is split into its parts: each figure that it gives and each comparison that it makes. "
    f"A figure is met if ours is within a factor of {MET_FACTOR:g} of the paper's, and near if it "
    f"is within a factor of {NEAR_FACTOR:g}. Doing better than a claimed delay or error meets it. "
    "A comparison is met or missed. The claim is reproduced if every part is met, partly "
    "reproduced if at least half are met or near, and otherwise not reproduced. A delay is the "
    "median over all attacked runs, in which a miss counts as never. Where the paper has words "
    'for a figure, the number that we take for them is stated, and "always" allows exceptions in '
    f"{EXCEPTIONS:.0%} of runs."
)


class Grade(IntEnum):
    MISSED = 0
    NEAR = 1
    MET = 2


def at_most(measured: ArrayLike, paper: ArrayLike) -> list[Grade]:
    """Grade figures for which less is better, such as delays and errors. NaN is missed."""
    return _graded(np.asarray(measured, float), np.asarray(paper, float))


def at_least(measured: ArrayLike, paper: ArrayLike) -> list[Grade]:
    """Grade figures for which more is better, such as a factor of improvement."""
    return at_most(paper, measured)


def agrees(measured: ArrayLike, paper: ArrayLike) -> list[Grade]:
    """Grade positive figures that describe something, and so may be off in neither direction."""
    return list(map(min, at_most(measured, paper), at_least(measured, paper)))


def always(share: ArrayLike) -> list[Grade]:
    """Grade the shares of runs in which something held that the paper says always does."""
    return at_most(1 - np.asarray(share, float), EXCEPTIONS)


def judge(*parts: object) -> Verdict:
    """Return the verdict on a claim. Each part is a grade, a truth value, or a list of either."""
    grades = [grade for part in parts for grade in _flattened(part)]
    if not grades:
        raise ValueError("a claim needs at least one part.")
    if min(grades) == Grade.MET:
        return "reproduced"
    close = sum(grade >= Grade.NEAR for grade in grades)
    return "partly" if 2 * close >= len(grades) else "not reproduced"


def _graded(smaller: np.ndarray, larger: np.ndarray) -> list[Grade]:
    slack = 1 + 1e-9
    reached = [smaller <= factor * slack * larger for factor in (MET_FACTOR, NEAR_FACTOR)]
    return [Grade(count) for count in np.sum(reached, axis=0).ravel().tolist()]


def _flattened(part: object) -> list[Grade]:
    if isinstance(part, Grade):
        return [part]
    if isinstance(part, bool | np.bool_):
        return [Grade.MET if part else Grade.MISSED]
    if isinstance(part, list | tuple | np.ndarray):
        return [grade for inner in part for grade in _flattened(inner)]
    raise TypeError(f"{part!r} is neither a grade nor a truth value.")
