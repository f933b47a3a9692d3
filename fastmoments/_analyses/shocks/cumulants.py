"""A wave's unbiased joint cumulants of a and b, and the same without each person or cluster.

Each is an average over tuples of distinct persons 1 to 4, as docs/method.md defines it, and a12 is
person 1's a less person 2's. The kernels treat four windows at once, one in each *lane*.

A wave's sums are a vector of lanes for each of `TERMS`, with the weight w. Under sampling weights
the same follow with w², and then the sums of 1, w³ and w⁴. The check of `serial_lags` is *paired*:
it has two sets of windows, and without weights it needs only the first four terms.
"""

from math import nan
from typing import Any

import numpy as np
from numba.extending import intrinsic

from ..._base.arrays import Floats, Ints, Numbers
from ..._compiled.kernels.compiling import helper, kernel
from ..._compiled.kernels.lanes import (
    WIDTH,
    all_less,
    assume,
    emit_pick,
    if_less,
    if_missing,
    lane_numbers,
    load,
    repeat,
    store,
)
from .kernels import differences

TERMS = "", "a", "b", "ab", "aa", "bb", "aab", "abb", "aaa", "aaab", "aabb"  # Products of a and b.
PAIRED_TERMS = 4
_AA, _BB = TERMS.index("aa") * WIDTH, TERMS.index("bb") * WIDTH
_SQUARED = len(TERMS) * WIDTH
_PERSONS, _CUBES, _FOURTHS = (2 * _SQUARED + k * WIDTH for k in range(3))

# What is solved for, in a form that adds up over waves: the persons' total weight times the span,
# and that times each moment for one unit of time. All are 0 if there are too few persons.
WEIGHT, MU2, MU3, KAPPA4, SQUARE = range(0, 5 * WIDTH, WIDTH)
SOLVED = 5 * WIDTH

CANCELLED = 1e-10  # A sum over tuples that is this small beside its terms has too few digits left.
_LEAST_LEFT = 1e-3  # A unit may be subtracted if it leaves this share of each sum of squares.


@helper
def _centred(sums: Floats, at: int, mean_a: Any, mean_b: Any) -> tuple[Any, ...]:
    """The sums of `TERMS`, with a and b measured from some means."""
    w, a, b = load(sums, at), load(sums, at + WIDTH), load(sums, at + 2 * WIDTH)
    ab, aa, bb = load(sums, at + 3 * WIDTH), load(sums, at + _AA), load(sums, at + _BB)
    aab, abb = load(sums, at + 6 * WIDTH), load(sums, at + 7 * WIDTH)
    aaa, aaab = load(sums, at + 8 * WIDTH), load(sums, at + 9 * WIDTH)
    aabb = load(sums, at + 10 * WIDTH)
    # As in Horner's scheme, each round moves one more factor of every product.
    a, ab, aa, aab, abb, aaa, aaab, aabb = (
        *(a - mean_a * w, ab - mean_a * b, aa - mean_a * a, aab - mean_a * ab),
        *(abb - mean_a * bb, aaa - mean_a * aa, aaab - mean_a * aab, aabb - mean_a * abb),
    )
    aaa, aaab, aabb = aaa - mean_a * aa, aaab - mean_a * aab, aabb - mean_a * abb
    aa, aab = aa - mean_a * a, aab - mean_a * ab
    aaa, aaab = aaa - mean_a * aa, aaab - mean_a * aab
    bb, abb, aabb = bb - mean_b * b, abb - mean_b * ab, aabb - mean_b * aab
    b, ab, aab, aaab = b - mean_b * w, ab - mean_b * a, aab - mean_b * aa, aaab - mean_b * aaa
    bb, abb, aabb = bb - mean_b * b, abb - mean_b * ab, aabb - mean_b * aab
    return w, a, b, ab, aa, bb, aab, abb, aaa, aaab, aabb


@helper
def _per_tuple(tuples: Any, largest_term: Any) -> Any:
    return if_less(largest_term * CANCELLED, tuples, 1.0 / tuples, nan)


@helper
def _cumulants(sums: Floats, squared: int, cubes: Any, fourths: Any) -> tuple[Any, Any, Any, Any]:
    """mu2, mu3, kappa4 and the squared variance. The sums with w² start at `squared`.

    Each is a sum over all tuples, less the tuples in which a person recurs. Those count by w², and
    the names of the sums with w² end in 2.
    """
    per_weight = 1.0 / load(sums, 0)
    mean_a, mean_b = load(sums, WIDTH) * per_weight, load(sums, 2 * WIDTH) * per_weight
    w, _, _, ab, aa, _, aab, _, _, aaab, _ = _centred(sums, 0, mean_a, mean_b)
    w2, a2, b2, ab2, aa2, bb2, aab2, abb2, aaa2, aaab2, aabb2 = _centred(
        sums, squared, mean_a, mean_b
    )
    ww = w * w
    pairs, triples = ww - w2, w * (ww - 3.0 * w2) + 2.0 * cubes
    quadruples = ww * (ww - 6.0 * w2) + 3.0 * w2 * w2 + 8.0 * w * cubes - 6.0 * fourths
    per_pair, per_quadruple = _per_tuple(pairs, ww), _per_tuple(quadruples, ww * ww)

    mu2 = w * ab * per_pair  # <a12 b12> / 2
    mu3 = pairs * aab + aa * b2 + 2.0 * ab * a2 + w * aab2  # <a12 a13 b12>, times the triples
    cubic = (w * aaab + 3.0 * aa * ab) * per_pair  # <a12³ b12> / 2
    mixed = pairs * (aa * ab - aaab2) - w * (aa * ab2 + ab * aa2)  # <a12² a34 b34> / 4, likewise
    mixed += 3.0 * (aa2 * ab2 - aab2 * a2) - aaa2 * b2
    square = pairs * (ab * ab - aabb2) + aa2 * bb2  # <a12 b12 a34 b34> / 4, likewise
    square += 2.0 * (ab2 * (ab2 - w * ab) - aab2 * b2 - abb2 * a2)
    kappa4 = cubic - 6.0 * mixed * per_quadruple
    return mu2, mu3 * _per_tuple(triples, ww * w), kappa4, square * per_quadruple


@intrinsic
def _other_half(_: Any, lanes: Any) -> Any:
    """Lanes 2, 3, 0 and 1."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_pick(builder, values[0], values[0], [2, 3, 0, 1])

    return lanes(lanes), generate


@helper
def _persons(sums: Floats) -> Any:
    return load(sums, _PERSONS if len(sums) > _SQUARED else 0)


@helper
def _solve(sums: Floats, span: Any, order: int, paired: bool) -> tuple[Any, ...]:
    """The fields from `WEIGHT` to `SQUARE`."""
    w, zero = load(sums, 0), repeat(0.0)
    if len(sums) > _SQUARED:
        found = _cumulants(sums, _SQUARED, load(sums, _CUBES), load(sums, _FOURTHS))
    elif paired:
        ab = load(sums, 3 * WIDTH) * w - load(sums, WIDTH) * load(sums, 2 * WIDTH)
        found = ab / (w * w - w), zero, zero, zero
    else:
        found = _cumulants(sums, 0, w, w)
    mu2, mu3, kappa4, square = found
    w = if_less(order - 0.5, _persons(sums), w, zero)
    if paired:  # The shorter windows, in lanes 0 and 1, take the weights of the longer ones.
        other = _other_half(w)
        w = if_less(0.0, w * other, if_less(lane_numbers(), 1.5, other, w), zero)
        return w * span, _times(w, mu2), zero, zero, zero
    return w * span, _times(w, mu2), _times(w, mu3), _times(w, kappa4), _times(w, square / span)


@helper
def _times(weight: Any, moment: Any) -> Any:
    return if_less(0.0, weight, weight * moment, 0.0)


@helper
def _add(row: Floats, at: int, values: Any) -> None:
    for k in range(len(values)):
        store(row, at + k * WIDTH, load(row, at + k * WIDTH) + values[k])


@kernel
def solve_waves(sums: Floats, spans: Floats, order: int, paired: bool, solved: Floats) -> None:
    """Add to `solved`, which has a row for each wave. A window needs `order` persons."""
    for wave in range(len(sums)):
        _add(solved[wave], 0, _solve(sums[wave], load(spans, (wave, 0)), order, paired))


@helper
def _add_terms(sums: Floats, at: int, w: Any, a: Any, b: Any) -> None:
    wa, wb = w * a, w * b
    _add(sums, at, (w, wa, wb, wa * b))
    if len(sums) > PAIRED_TERMS * WIDTH:
        aa, bb = wa * a, wb * b
        aab, abb = aa * b, bb * a
        _add(sums, at + _AA, (aa, bb, aab, abb, aa * a, aab * a, aab * b))


@helper
def _in_lanes(first: float, second: float, third: float, fourth: float) -> Any:
    lane = lane_numbers()
    return if_less(lane, 1.5, if_less(lane, 0.5, first, second), if_less(lane, 2.5, third, fourth))


@helper
def _add_person(
    values: Floats, ends: Numbers, centres: Floats, wave: int, weight: float, sums: Floats
) -> None:
    """Add one person's windows at a wave."""
    (a0, b0), (a1, b1) = differences(values, ends, wave, 0), differences(values, ends, wave, 1)
    (a2, b2), (a3, b3) = differences(values, ends, wave, 2), differences(values, ends, wave, 3)
    a = _in_lanes(a0, a1, a2, a3) - load(centres, (wave, 0))
    b = _in_lanes(b0, b1, b2, b3) - load(centres, (wave, WIDTH))
    either = a + b
    has, a, b = if_missing(either, 0.0, 1.0), if_missing(either, 0.0, a), if_missing(either, 0.0, b)
    if all_less(has, 0.5):
        return
    w = has * weight
    _add_terms(sums, 0, w, a, b)
    if len(sums) > _SQUARED:
        _add_terms(sums, _SQUARED, w * w, a, b)
        _add(sums, _PERSONS, (has, w * w * w, w * w * w * w))


@helper
def _is_safe(rest: Floats, totals: Floats, order: int) -> bool:
    """Whether a subtraction has left enough digits. A variance alone needs none of them."""
    if len(rest) == PAIRED_TERMS * WIDTH:
        return True
    lost = repeat(0.0)
    for at in _AA, _BB, _SQUARED if len(rest) > _SQUARED else 0:
        lost = if_less(load(rest, at), _LEAST_LEFT * load(totals, at), 1.0, lost)
    return bool(all_less(if_less(order - 0.5, _persons(rest), lost, 0.0), 0.5))


@helper
def _add_row(sums: Floats, row: Floats) -> None:
    for at in range(0, SOLVED, WIDTH):
        store(sums, at, load(sums, at) + load(row, at))


@kernel
def solve_without_each(
    times: Ints,
    y: Floats,
    cells: Ints,
    units: Ints,
    weights: Floats,
    wave_at: Numbers,
    first_time: int,
    waves: Numbers,
    windows: tuple[Numbers, Floats, Floats],
    totals: Floats,
    settings: tuple[int, bool, float],
    full: tuple[Floats, Floats, Floats],
    scratch: tuple[Floats, Floats, Floats],
    next_row: Ints,
    out: tuple[Floats, Ints, Numbers, Floats],
) -> None:
    """Take each unit's sums from the `totals` of the waves that it has, and solve those again.

    A *unit* is an outermost group or a cluster. `units` gives each its cells, and `weights` has one
    for each cell. `windows` are the ends, centres and spans by lane. `settings` are the order,
    whether the lanes are paired, and 1, or 0 if the totals already lack the unit. `full` is what
    `solve_waves` gives for the totals, its sum before each wave, and its sum from each wave on.

    In `out`, a unit's row of `rows` becomes the sum over all waves. If there is a `next_row` for
    each wave, each wave that a unit changes takes a row instead, and `owners` gets its unit.
    `unsafe` marks the units that leave too few digits. `counts` counts those that have each window.
    """
    (ends, centres, spans), (order, paired, share) = windows, settings
    (by_wave, earlier, later), (rows, owners, unsafe, counts) = full, out
    values, own, rest = scratch  # The first starts as NaN, and the second as 0.
    assume(ends.shape[1] == WIDTH and ends.shape[2] == 4)
    for i in range(len(times)):
        waves[i] = wave_at[np.uint64(times[i] - first_time)]
    for unit in range(len(units) - 1):
        lowest, highest = len(totals), -1
        for cell in range(units[unit], units[unit + 1]):
            start, stop = np.uint64(cells[cell]), np.uint64(cells[cell + 1])
            if start == stop:
                continue
            low, high = np.int64(waves[start]), np.int64(waves[stop - np.uint64(1)])
            lowest, highest = min(lowest, int(low)), max(highest, int(high))
            for i in range(start, stop):
                values[waves[i]] = y[i]
            for wave in range(np.uint64(low), np.uint64(high + 1)):
                _add_person(values, ends, centres, wave, weights[cell], own[wave])
            for wave in range(np.uint64(low), np.uint64(high + 1)):
                values[wave] = nan

        if not len(next_row) and lowest <= highest:
            _add_row(rows[unit], earlier[lowest])
            _add_row(rows[unit], later[highest + 1])
        for at_wave in range(np.uint64(lowest), np.uint64(highest + 1)):
            sums, total = own[at_wave], totals[at_wave]
            if all_less(_persons(sums), 0.5):
                if not len(next_row):
                    _add_row(rows[unit], by_wave[at_wave])
                continue
            _add(counts[at_wave], 0, (if_less(0.5, _persons(sums), 1.0, 0.0),))
            for at in range(0, len(rest), WIDTH):
                store(rest, at, load(total, at) - share * load(sums, at))
                store(sums, at, repeat(0.0))
            unsafe[unit] |= not _is_safe(rest, total, order)
            solved = _solve(rest, load(spans, (at_wave, 0)), order, paired)
            if not len(next_row):
                _add(rows[unit], 0, solved)
            elif next_row[at_wave] >= 0:
                row = next_row[at_wave]
                _add(rows[row], 0, solved)
                owners[row], next_row[at_wave] = unit, row + 1
