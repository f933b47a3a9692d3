"""Solve each wave again without each *unit*: an outermost group, or a cluster.

Leaving a unit out changes only the waves that it has, and all that is pooled is a ratio of sums
over waves. So one sweep of the unit's rows is enough. Units go side by side, as the tile's columns.

The tile has three windows for the moments, or four for the check of `serial_lags`: see `windows`.
"""

from math import nan, sqrt
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.kernels.compiling import helper, kernel
from ..._compiled.kernels.lanes import WIDTH, assume, load_columns, store
from .cumulants import AA, AB, BB, ONE, PERSONS, SQUARED, A, B, cumulants
from .kernels import TILE, Tile, fill, room_until, sum_cells, write_terms

# What is solved for each shock, in a form that adds up over waves: the persons' weight times the
# span, and that times each moment for one unit of time. All are 0 if there are too few persons.
WEIGHT, MU2, MU3, KAPPA4, SQUARE, FIELDS = range(6)
LONGER_MU2 = MU3  # In the check.
_LEAST_LEFT = 1e-3  # A subtraction is safe if it leaves this share of each sum of squares.


class Solver(NamedTuple):
    """What is needed to solve the waves of one sample. The scratch is `TILE` wide."""

    totals: Floats  # (waves, windows, sums)
    share: float  # Of a unit's sums that is taken from the totals: 1, or 0 if they lack it.
    spans: Floats  # (waves, shocks)
    order: int
    solved: Floats  # Scratch: `FIELDS` for each window.
    unsafe: Floats  # Scratch: positive where a subtraction has left too few digits.


@helper
def _solve_window(
    rest: Floats,
    totals: Floats,
    count: int,
    order: int,
    span: float,
    solved: Floats,
    unsafe: Floats,
    weighted: bool,
) -> None:
    assume(rest.shape[1] == TILE and solved.shape[1] == TILE)
    squared, per_span = SQUARED if weighted else ONE, 1.0 / span
    least = _LEAST_LEFT * totals[AA], _LEAST_LEFT * totals[BB], _LEAST_LEFT * totals[squared]
    for i in range(count):
        w, enough = rest[ONE, i], rest[PERSONS if weighted else ONE, i] >= order
        unsafe[i] += enough & (
            (rest[AA, i] < least[0]) | (rest[BB, i] < least[1]) | (rest[squared, i] < least[2])
        )
        mu2, mu3, kappa4, square = cumulants(rest, i, weighted)
        fields = span, mu2, mu3, kappa4, square * per_span
        for field in range(FIELDS):
            solved[field, i] = w * fields[field] if enough else 0.0


@kernel
def solve_wave(terms: Floats, count: int, wave: int, solver: Solver) -> None:
    """Overwrite `solver.solved[shock]` with a wave's fields without each column of `terms`."""
    solved, order, share, checks = solver.solved, solver.order, solver.share, len(terms) == 4
    for window in range(len(terms)):
        rest, totals, out = terms[window], solver.totals[wave, window], solved[window]
        span, weighted = (
            solver.spans[wave, min(window % 2 if checks else window, 1)],
            len(totals) > SQUARED,
        )
        for k in range(len(totals) if weighted or not checks else AB + 1):
            total, row = totals[k], rest[k]
            for i in range(count):
                row[i] = total - share * row[i]
        if weighted:  # Each case is compiled on its own.
            _solve_window(rest, totals, count, order, span, out, solver.unsafe, True)
        elif not checks:
            _solve_window(rest, totals, count, order, span, out, solver.unsafe, False)
        else:  # A variance is linear in the sums, so their rounding is nothing beside its change.
            for i in range(count):
                n, covariance = rest[ONE, i], rest[ONE, i] * rest[AB, i] - rest[A, i] * rest[B, i]
                out[WEIGHT, i], out[MU2, i] = (
                    (n * span, covariance / (n - 1.0)) if n >= order else (0.0, 0.0)
                )
    assume(solved.shape[2] == TILE)
    if checks:  # Both sets of variances are pooled over the same waves, with the same weights.
        for shock in range(2):
            shorter, longer = solved[shock], solved[shock + 2]
            for i in range(count):
                weight, both = longer[WEIGHT, i], shorter[WEIGHT, i] * longer[WEIGHT, i] > 0.0
                fields = weight, shorter[MU2, i] * weight / shorter[WEIGHT, i], longer[MU2, i]
                shorter[WEIGHT, i], shorter[MU2, i], shorter[LONGER_MU2, i] = (
                    fields if both else (0.0, 0.0, 0.0)
                )
    else:
        for field in MU3, KAPPA4:
            for i in range(count):
                solved[1, field, i] = (solved[1, field, i] + solved[2, field, i]) / 2.0


@kernel
def solve_waves(terms: Floats, solver: Solver, by_wave: Floats) -> None:
    """Overwrite `by_wave`, which is (waves, shocks, FIELDS), with what all units give."""
    for wave in range(len(by_wave)):
        terms[:, :, 0] = 0.0
        solve_wave(terms, np.int64(1), wave, solver)  # type: ignore[arg-type]
        for shock in range(2):
            for field in range(FIELDS):
                by_wave[wave, shock, field] = solver.solved[shock, field, 0]


@kernel
def write_statistics(solved: Floats, count: int, checks: bool, out: Floats) -> None:
    """Overwrite `out` with each of `FIRST_NINE` for each shock, or the gaps of the `checks`.

    These are the formulas of `STATISTICS`, which would take four times as long outside the sweep.
    """
    assume(solved.shape[2] == TILE and out.shape[1] == TILE)
    for shock in range(2):
        own, other, rows = solved[shock], solved[1 - shock], out[shock:]
        for i in range(count if checks else 0):
            rows[0, i] = (own[MU2, i] - own[LONGER_MU2, i]) / own[WEIGHT, i]
        for i in range(0 if checks else count):
            per_weight = 1.0 / own[WEIGHT, i]
            mu2, mu3, kappa4 = (
                own[MU2, i] * per_weight,
                own[MU3, i] * per_weight,
                own[KAPPA4, i] * per_weight,
            )
            mu4, total = (
                kappa4 + 3.0 * own[SQUARE, i] * per_weight,
                mu2 + other[MU2, i] / other[WEIGHT, i],
            )
            sd, per_mu2 = sqrt(mu2), nan if mu2 <= 0.0 or mu2 <= 1e-13 * abs(total) else 1.0 / mu2
            kurtosis, share = mu4 * per_mu2 * per_mu2, mu2 / total if total > 0.0 else nan
            found = (
                mu2,
                mu3,
                mu4,
                kappa4,
                sd,
                mu3 * per_mu2 * per_mu2 * sd,
                kurtosis,
                kurtosis - 3.0,
                share,
            )
            for k in range(len(found)):
                rows[2 * k, i] = found[k]


@helper
def _by_unit(terms: Floats, units: Ints) -> None:
    """Add up the columns of each unit's cells, in the column of its number."""
    for window in range(len(terms)):
        for k in range(terms.shape[1]):
            row = terms[window, k]
            for unit in range(len(units) - 1):
                total = 0.0
                for i in range(units[unit] - units[0], units[unit + 1] - units[0]):
                    total += row[i]
                row[unit] = total


class Replicates(NamedTuple):
    """What `solve_without_each` writes, and its scratch."""

    rows: Floats  # Of `write_statistics`.
    owners: Ints  # For each row, its unit's entry in `names`. They start as -1.
    next_row: Ints  # Of each wave, or -1 if it has no result. If pooled, there is only one.
    unsafe: Floats  # Positive for the units that leave too few digits.
    counts: Floats  # (waves, shocks): the units that have each window.
    own: Floats  # Scratch: zeros like the totals.
    pooled: Floats  # Scratch like `Solver.solved`.
    statistics: Floats  # Scratch with a row for each column of `rows`.
    changed: Ints  # Scratch for a row.
    names: Ints


@helper
def _write_rows(
    solved: Floats, first: int, count: int, checks: bool, result: int, out: Replicates
) -> None:
    """Give a result a row for each unit that has `changed` it."""
    write_statistics(solved, count, checks, out.statistics)
    at, rows, changed = out.next_row[result], out.rows, out.changed
    changed[count:] = 0
    for i in range(0, count, WIDTH):  # The row of a unit that changes nothing is written over.
        places = at, at + changed[i], at + changed[i] + changed[i + 1]
        last = places[2] + changed[i + 2]
        for k in range(0, rows.shape[1], WIDTH):
            columns = load_columns(out.statistics, (k, i))
            for lane, place in enumerate((*places, last)):
                store(rows, (place, k), columns[lane])
        for lane, place in enumerate((*places, last)):
            out.owners[place] = out.names[first + i + lane] if changed[i + lane] else -1
        at = last + changed[i + 3]
    out.next_row[result] = at


@kernel
def solve_without_each(
    tile: Tile,
    units: Ints,
    solver: Solver,
    around: Floats,
    dense: bool,
    used: Floats,
    out: Replicates,
) -> None:
    """`units` gives each unit its cells. If `dense`, it has a row even where it changes nothing.

    If the waves are pooled, `around[0, t]` sums what `solve_waves` gives before wave t, and
    `around[1, t]` from t on. Otherwise it is empty. `used` is scratch for `sum_cells`.
    """
    first, terms, checks, pooled = 0, tile.terms, len(tile.terms) == 4, len(around) > 0
    persons = PERSONS if terms.shape[1] > SQUARED else ONE
    while first < len(units) - 1:
        count, stop = 0, room_until(tile, units[first], units[-1])
        while first + count < len(units) - 1 and units[first + count + 1] <= stop and count < TILE:
            count += 1
        large, count = count == 0, max(count, 1)  # A large unit takes several tiles.
        start, stop = units[first], units[first + count]
        low, high = (
            sum_cells(tile, start, stop, out.own, used) if large else fill(tile, start, stop)
        )
        waves = range(len(tile.ends)) if dense else range(low + 1, max(high, low + 1))
        solver.unsafe[:] = 0.0
        for shock in range(2 if pooled else 0):
            for field in range(FIELDS):
                out.pooled[shock, field] = (
                    around[0, waves.start, shock, field] + around[1, waves.stop, shock, field]
                )
        for wave in waves:
            if large:
                for window in range(len(terms)):
                    for k in range(terms.shape[1]):
                        terms[window, k, 0], out.own[wave, window, k] = (
                            out.own[wave, window, k],
                            0.0,
                        )
            else:
                for window in range(len(terms)):
                    write_terms(tile, wave, window, start, stop - start)
                if stop - start > count:
                    _by_unit(terms, units[first : first + count + 1])
            permanent, transitory, changed = terms[0, persons], terms[1, persons], out.changed
            with_permanent = with_transitory = 0
            for i in range(count):
                changed[i] = dense or permanent[i] + transitory[i] > 0.0
                with_permanent += permanent[i] > 0.0
                with_transitory += transitory[i] > 0.0
            out.counts[wave, 0] += with_permanent
            out.counts[wave, 1] += with_transitory
            solve_wave(terms, count, wave, solver)
            for shock in range(2 if pooled else 0):
                for field in range(FIELDS):
                    total, row = out.pooled[shock, field], solver.solved[shock, field]
                    for i in range(count):
                        total[i] += row[i]
            if not pooled and out.next_row[wave] >= 0:
                _write_rows(solver.solved, first, count, checks, wave, out)
        if pooled:
            out.changed[:] = 1
            _write_rows(out.pooled, first, count, checks, 0, out)
        for i in range(count):
            out.unsafe[first + i] = solver.unsafe[i]
        tile.values[low : high + 1] = nan
        first += count
