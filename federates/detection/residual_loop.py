"""The bad-data test of `residuals`, frame by frame, as loops for the compiler.

Leaving out the measurement k takes one direction from the residuals: v = S eₖ / ‖S eₖ‖, with S as
the measurements left out before have made it. S then becomes S - v vᴴ. These directions are kept on
a stack, so a gap that lasts, such as an open branch, is worked out once.

A group g with the block B of S, and the rows V of the directions, has the normalised residual
rᴴ (B - V Vᴴ)⁺ r. That lies between q = rᴴ B⁺ r and q / (1 - τ), for any τ ≥ tr(Vᴴ B⁺ V). τ is small
for all but the neighbours of a gap, so only the few groups that could be the worst are worked out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cosim.streams import Array


class Tables(NamedTuple):
    """The rows of H are sorted by group, with the anchors last. A matrix is flat, row by row.

    A table of vectors holds each one's real parts and then its imaginary parts, which lets the
    processor work on several at once.
    """

    rows: int
    width: int  # of a vector, which is padded with zeros
    given: int  # the rows that are measurements
    states: int
    groups: int
    redundancy: int
    passes: int  # of the solution; a second removes the rounding error of the first
    most: int  # groups that can be blamed in a frame
    unchecked: float  # a direction in which S is smaller than this is checked by nothing
    critical: float  # the same for a group's block of S, which holds more rounding error
    limits: Array  # of the sum of squares, for each redundancy
    sources: Array  # each row's column in a frame
    weights: Array
    # H by rows, and the L of G = L D Lᴴ by columns, without its diagonal.
    row_starts: Array
    row_states: Array
    row_entries: Array
    factor_starts: Array
    factor_states: Array
    factor_entries: Array
    inverse_pivots: Array
    # Each group's B, and a matrix W with Wᴴ W = B⁺.
    group_starts: Array
    block_starts: Array
    blocks: Array
    whiten: Array
    reach: Array  # τ is the sum of this times `removed` over a group's rows
    # All columns of S, from the first gap on. If there is only one place, the latest column.
    places: int
    column_rows: Array
    columns: Array
    # The stack: its rows, the number of directions below each, and those directions.
    capacity: int
    height: Array  # how many rows are on it, and how many of those are worked out
    stack: Array
    below: Array
    stacked: Array
    directions: Array
    # Room to work in.
    absent: Array
    column: Array
    residual: Array
    removed: Array  # from each diagonal entry of S
    state: Array
    least: Array
    block: Array
    errors: Array
    order: Array


def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


def _get(t: Tables, table: Array, vector: int, row: int) -> complex:
    return complex(table[2 * vector * t.width + row], table[(2 * vector + 1) * t.width + row])


def _put(t: Tables, table: Array, vector: int, row: int, value: complex) -> None:
    table[2 * vector * t.width + row] = value.real
    table[(2 * vector + 1) * t.width + row] = value.imag


def _sum_of_squares(t: Tables, vector: Array) -> float:
    total = 0.0
    for i in range(2 * t.width):
        total += vector[i] * vector[i]
    return total


def _subtract_three(t: Tables, first: int, count: int, row: int) -> None:
    """Take from `column` its parts along up to three directions, from `first` on.

    It begins as S eₖ for this row k, so its part along v is v times the conjugate of v's entry k.
    Memory is what takes the time, so three are done in one sweep.
    """
    directions, second, third = t.directions, min(first + 1, count - 1), min(first + 2, count - 1)
    a = _get(t, directions, first, row).conjugate()
    b = _get(t, directions, second, row).conjugate() if second > first else 0j
    c = _get(t, directions, third, row).conjugate() if third > second else 0j
    place = row % t.places
    for i in range(t.rows):
        value = _get(t, t.column, 0, i) if first else _get(t, t.columns, place, i)
        value -= a * _get(t, directions, first, i)
        value -= b * _get(t, directions, second, i) + c * _get(t, directions, third, i)
        _put(t, t.column, 0, i, value)


def _subtract_fit(t: Tables, table: Array, vector: int) -> None:
    """Multiply a vector by S = I - H G⁻¹ Hᴴ, in place."""
    state = t.state
    for j in range(t.states):
        state[j] = 0
    for i in range(t.rows):
        value = _get(t, table, vector, i)
        if value != 0:
            for entry in range(t.row_starts[i], t.row_starts[i + 1]):
                state[t.row_states[entry]] += t.row_entries[entry].conjugate() * value
    for j in range(t.states):
        value = state[j]
        if value != 0:
            for entry in range(t.factor_starts[j], t.factor_starts[j + 1]):
                state[t.factor_states[entry]] -= t.factor_entries[entry] * value
    for j in range(t.states - 1, -1, -1):
        value = complex(state[j].real * t.inverse_pivots[j], state[j].imag * t.inverse_pivots[j])
        for entry in range(t.factor_starts[j], t.factor_starts[j + 1]):
            value -= t.factor_entries[entry].conjugate() * state[t.factor_states[entry]]
        state[j] = value
    for i in range(t.rows):
        value = _get(t, table, vector, i)
        for entry in range(t.row_starts[i], t.row_starts[i + 1]):
            value -= t.row_entries[entry] * state[t.row_states[entry]]
        _put(t, table, vector, i, value)


def _restack(t: Tables) -> None:
    """Make the stack hold the absent rows. Those that it held stay lowest, and in their order."""
    height = 0
    for position in range(t.height[0]):
        row = t.stack[position]
        if t.absent[row]:
            t.stack[height] = row
            height += 1
        else:
            t.stacked[row] = 0
            t.height[1] = min(t.height[1], position)
    for row in range(t.rows):
        if t.absent[row] and not t.stacked[row]:
            t.stack[height], t.stacked[row] = row, 1
            height += 1
    t.height[0] = height


def _add_direction(t: Tables, position: int) -> None:
    """Work out the direction of the row at this position of the stack, if it has one."""
    row, count = t.stack[position], t.below[position]
    place, length = row % t.places, 2 * t.width
    if t.column_rows[place] != row:
        for other in range(t.places):
            for i in range(length):
                t.columns[other * length + i] = 0
            t.column_rows[other] = other + row - place
            t.columns[other * length + t.column_rows[other]] = 1
            for _ in range(t.passes):
                _subtract_fit(t, t.columns, other)
    if not count:
        for i in range(length):
            t.column[i] = t.columns[place * length + i]
    for first in range(0, count, 3):
        _subtract_three(t, first, count, row)
    for earlier in range(position):
        _put(t, t.column, 0, t.stack[earlier], 0j)
    size = _sum_of_squares(t, t.column)
    if size > t.unchecked and count < t.redundancy:
        scale = 1 / math.sqrt(size)
        for i in range(length):
            t.directions[count * length + i] = scale * t.column[i]
        count += 1
    t.below[position + 1] = count


def _find_residuals(t: Tables, measured: Array, start: int, count: int) -> None:
    """Fit the rows that are not absent, which lack `count` directions."""
    for i in range(t.rows):
        value = 0j if t.absent[i] else measured[start + t.sources[i]] * t.weights[i]
        _put(t, t.residual, 0, i, value)
    for _ in range(t.passes):
        _subtract_fit(t, t.residual, 0)
        for i in range(t.rows):
            t.removed[i] = 0
        for direction in range(count):
            along = 0j
            for i in range(t.rows):
                value = _get(t, t.directions, direction, i)
                along += value.conjugate() * _get(t, t.residual, 0, i)
                t.removed[i] += _squared(value)
            for i in range(t.rows):
                value = along * _get(t, t.directions, direction, i)
                _put(t, t.residual, 0, i, _get(t, t.residual, 0, i) - value)
        for position in range(t.height[0]):
            _put(t, t.residual, 0, t.stack[position], 0j)


def _normalised_residual(t: Tables, group: int, count: int) -> float:
    """Return rᴴ (B - V Vᴴ)⁺ r, by Cholesky's method with pivoting."""
    first, block, errors, order = t.group_starts[group], t.block, t.errors, t.order
    size, left = t.group_starts[group + 1] - first, 0
    for i in range(size):
        if not t.absent[first + i]:
            order[left] = i
            left += 1
        for j in range(i + 1):
            block[i * size + j] = t.blocks[t.block_starts[group] + i * size + j]
    for direction in range(count):
        for i in range(size):
            errors[i] = value = _get(t, t.directions, direction, first + i)
            for j in range(i + 1):
                block[i * size + j] -= value * errors[j].conjugate()
    for i in range(size):
        errors[i] = _get(t, t.residual, 0, first + i)
        for j in range(i):
            block[j * size + i] = block[i * size + j].conjugate()
    total = 0.0
    while left:
        best = 0
        for k in range(1, left):
            if block[order[k] * (size + 1)].real > block[order[best] * (size + 1)].real:
                best = k
        pivot, left = order[best], left - 1
        order[best], variance = order[left], block[pivot * (size + 1)].real
        if not variance > t.critical:
            break
        total += _squared(errors[pivot]) / variance
        for k in range(left):
            i = order[k]
            share = block[i * size + pivot] * (1 / variance)
            errors[i] -= share * errors[pivot]
            for other in range(left):
                block[i * size + order[other]] -= share * block[pivot * size + order[other]]
    return total


def _worst_group(t: Tables, count: int) -> int:
    worst = 0
    for group in range(t.groups):
        first, entry = t.group_starts[group], t.block_starts[group]
        size, total = t.group_starts[group + 1] - first, 0.0
        for i in range(size):
            whitened = 0j
            for j in range(i, size):
                whitened += t.whiten[entry + i * size + j] * _get(t, t.residual, 0, first + j)
            total += _squared(whitened)
        t.least[group] = total
        if total > t.least[worst]:
            worst = group
    if not count:
        return worst
    likeliest, largest = worst, t.least[worst]
    for group in range(t.groups):
        share = 0.0
        for i in range(t.group_starts[group], t.group_starts[group + 1]):
            share += t.reach[i] * t.removed[i]
        if group != likeliest and t.least[group] > max(largest * (1 - share), 0):
            total = _normalised_residual(t, group, count)
            if total > largest:
                worst, largest = group, total
    if worst != likeliest and _normalised_residual(t, likeliest, count) >= largest:
        return likeliest
    return worst


def score_frames(tables: Sequence[Tables], frames: int, measured: Array, scores: Array) -> int:
    """Fill `scores`, and return how many frames are done. The next one needs more `capacity`."""
    t = tables[0]
    for frame in range(frames):
        start, present = frame * t.given, 0
        for i in range(t.given):
            value = measured[start + t.sources[i]]
            usable = math.isfinite(value.real) and math.isfinite(value.imag)
            t.absent[i] = not usable
            present += usable
        for group in range(t.groups):
            scores[frame * t.groups + group] = 0
        for _ in range(t.most if present else 0):
            _restack(t)
            while t.height[1] < t.height[0]:
                if t.below[t.height[1]] == t.capacity:
                    return frame
                _add_direction(t, t.height[1])
                t.height[1] += 1
            count = t.below[t.height[0]]
            if count == t.redundancy:
                break
            _find_residuals(t, measured, start, count)
            ratio = _sum_of_squares(t, t.residual) / t.limits[t.redundancy - count]
            worst = _worst_group(t, count)
            if not ratio <= scores[frame * t.groups + worst]:
                scores[frame * t.groups + worst] = ratio
            if not ratio > 1:
                break
            for i in range(t.group_starts[worst], t.group_starts[worst + 1]):
                t.absent[i] = True
    return frames
