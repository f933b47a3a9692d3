"""The mergeable sums of `serial_lags`. From the cells outward they are those of `leave_out`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np

from ..._base.arrays import Floats, Ints, aligned
from ..._compiled.compiler.bytecode import Program, assemble
from ..._compiled.compiler.members import Unit, over_distinct
from ..._compiled.compiler.polynomials import Polynomial, polynomial, symbol
from ..._compiled.compiler.tracing import Number, Trace, at_least, if_positive, maximum, only_if
from ..._compiled.reduction import sums as plain
from ..._compiled.reduction.jobs import Values
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Totals, as_bounds
from ..._engines.timeline import Series, Timeline, cuts_of
from ..._inference.statistics import STATISTICS
from . import spaced_kernels as kernels
from .leave_out import LeaveOut, LevelSums, Record, highest_order, one_parent
from .spaced_kernels import LEVEL_FIELDS, PATTERNS, PRODUCTS, UNIT_FIELDS

_CANCELLED = 1e-10  # A sum over tuples that is this small beside its terms has too few digits left.
_MEANS: list[Hashable] = ["origin", *(("mean", power) for power in range(5)), "spare", "unused"]
_NO_WEIGHTS = np.zeros(0)
_ROWS_A_GROUP = 32  # A block has `BLOCK_GROUPS` times as many rows.
SOLVED = tuple(name for name, statistic in STATISTICS.items() if statistic.formula is not None)
_FOR_NOTES = ("positive_mu2", "raw_variance", "null_se", "count_used", "spread_cv")


def _columns(layers: int, inner_levels: int) -> list[Hashable]:
    """The names of what `sum_members` makes."""
    levels = product(range(inner_levels), LevelSums._fields[:LEVEL_FIELDS])
    return [*product(range(layers), PATTERNS), *levels]


def _levels(trace: Trace, layers: int, inner_levels: int, order: int) -> list[LevelSums]:
    """From the sums over a parent's members, its `LevelSums` for each level inside it."""

    def total(term: Polynomial) -> Polynomial:
        powers = dict(term.monomial)
        pattern = tuple(j for j in (4, 3, 2, 1) for _ in range(powers.get(f"T{j}", 0)))
        return polynomial(trace.read((powers["w"] if layers > 1 else 0, pattern)))

    def over_tuples(*orders: int) -> Number:
        factors = [symbol("w") * symbol(f"T{j}") for j in orders]
        found: Number = over_distinct(total, factors).constant
        return found

    def tuples(length: int) -> Number:
        found = over_tuples(*[0] * length)
        return if_positive(found - over_tuples(0) ** length * _CANCELLED, found)

    def average(*orders: int) -> Number:
        return over_tuples(*orders) / tuples(len(orders))

    noise = symbol("w") * (symbol("T1", 2) - symbol("T2"))  # The squared SE of a member's mean.
    noise_sum, noise_squares = (
        sum(total(Polynomial([(term, 1.0)])).constant * c for term, c in formula.terms.items())
        for formula in (noise, noise**2)
    )
    members = one_parent(
        average,
        qualifying=trace.read((0, ())),
        order=float(order),
        noise_variance=noise_sum / tuples(1),
        null_variance=maximum(noise_squares, 0.0) * 2.0 / tuples(2),
    )
    fields = LevelSums._fields[:LEVEL_FIELDS]
    inner = [LevelSums(*(trace.read((m, name)) for name in fields)) for m in range(inner_levels)]
    return [*inner, members]


def _program(trace: Trace, outputs: Sequence[Number], columns: Sequence[Hashable]) -> Program:
    return assemble(trace, outputs, {name: i for i, name in enumerate(columns)}, len(columns))


@cache
def _parent_program(inner_levels: int, order: int) -> Program:
    """From `sum_means` and `sum_members` to the parent as a unit."""
    trace = Trace()
    members = trace.read(("mean", 0))

    def total(term: Polynomial) -> Polynomial:
        return polynomial(trace.read(("mean", dict(term.monomial).get("mean", 0))))

    def unbiased_power(j: int) -> Number:
        products = over_distinct(total, [symbol("mean")] * j).constant
        tuples = over_distinct(total, [polynomial(1.0)] * j).constant
        return only_if(at_least(members, j), products / tuples)

    powers = [unbiased_power(j) for j in (1, 2, 3, 4)]
    unit = [*powers, trace.read("origin"), powers[0], members, at_least(members, order)]
    for level in _levels(trace, 1, inner_levels, order):
        unit += level[:LEVEL_FIELDS]
    return _program(trace, unit, [*_MEANS, *_columns(1, inner_levels)])


@cache
def _solver(layers: int, top: int, order: int, names: tuple[str, ...]) -> Program:
    """From a sample's sums to some outputs: name by name, and the outermost level first."""
    trace = Trace()
    record = Record({}, _levels(trace, layers, top, order))
    levels = LeaveOut().solve(Unit(trace, top + 1, 0.0, 0.0, 0.0, 0.0, record), [])
    outputs = [level[name] for name in names for level in reversed(levels)]
    program = _program(trace, outputs, _columns(layers, top))
    assert set(program.settings) <= set(map(highest_order, range(top + 1)))
    return program


@cache
def _shares(order: int) -> Floats:
    """One over the number of each pattern's products among `order` rows, or 0 if there are none."""
    padded = (pattern + (0,) * (order - len(pattern)) for pattern in PATTERNS)
    return np.array([1 / len({*permutations(p)}) if len(p) == order else 0.0 for p in padded])


@dataclass(frozen=True)
class SpacedSums(PlainSums):
    """The sums of each sample. `top` is the number of id columns."""

    timeline: Timeline
    lags: int
    order: int
    top: int
    layers: int  # 5 with sampling weights, for their powers 0 to 4, and otherwise 1.
    origins: Floats  # Each sample's means are measured from its own.

    @property
    def width(self) -> int:  # type: ignore[override]
        """See `PlainSums`."""
        return self.layers * PRODUCTS + self.top * LEVEL_FIELDS

    def cuts(self, groups: Groups) -> Sequence[int]:
        """See `PlainSums`."""
        return cuts_of(groups, _ROWS_A_GROUP * plain.BLOCK_GROUPS)

    def _cells(self, series: Series) -> Floats:
        reach = self.lags if self.lags < 64 else min(self.lags, int(np.diff(series.cells).max()))
        earlier = aligned((1 << (reach + 1).bit_length(), 4 * PRODUCTS))
        units = np.empty((len(series.cells) - 1, UNIT_FIELDS + LEVEL_FIELDS))
        settings = self.lags, self.order, _shares(self.order)
        kernels.spaced_cells(*series[:3], *settings, earlier, np.empty((PRODUCTS, 4)), units)
        return units

    def _outermost(self, groups: Groups) -> tuple[Floats, Floats]:
        """Each outermost group as a unit, and its weight."""
        series = self.timeline.series(groups)
        units, spans = self._cells(series), [(groups.start, groups.stop)]
        nesting = []  # For each level outside the cells, the bounds of its units' members.
        for offsets in groups.portion.cells.offsets[-2:0:-1]:
            start, stop = spans[-1]
            nesting.append(as_bounds(offsets[start : stop + 1] - offsets[start]))
            spans.append((offsets[start], offsets[stop]))
        for inner_levels, bounds in enumerate(reversed(nesting), 1):
            means = np.zeros((len(bounds) - 1, len(_MEANS)))
            sums = np.zeros((len(means), PRODUCTS + inner_levels * LEVEL_FIELDS))
            kernels.sum_means(units, bounds, means)
            kernels.sum_members(units, bounds, means[:, 0].copy(), _NO_WEIGHTS, 1, sums)
            program = _parent_program(inner_levels, self.order)
            units = program(np.hstack([means, sums]), np.zeros((1, 1)))
        return units, np.array(series.weights) if self.layers > 1 else _NO_WEIGHTS

    def _summed(self, groups: Groups, bounds: Sequence[int] | Ints) -> tuple[Floats, Floats]:
        units, weights = self._outermost(groups)
        sums = np.zeros((len(bounds) - 1, self.width))
        origins = np.full(len(sums), self.origins[groups.sample])
        kernels.sum_members(units, as_bounds(bounds), origins, weights, self.layers, sums)
        return sums, units

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        sums, _ = self._summed(groups, [0, groups.stop - groups.start])
        return Totals(np.array([groups.sample]), sums)

    def group_sums(self, groups: Groups) -> GroupSums:
        """See `PlainSums`."""
        sums, units = self._summed(groups, np.arange(groups.stop - groups.start + 1))
        return groups.group_sums(sums, present=units[:, kernels.MEMBERS] > 0)

    def _solved(self, sums: Floats, names: tuple[str, ...]) -> Floats:
        program = _solver(self.layers, self.top, self.order, names)
        orders = np.full((1, self.top + 1), float(self.order))
        return program(np.ascontiguousarray(sums), orders)[:, : program.outputs]

    def solve(self, sums: Floats, targets: Ints) -> Floats:
        """Each of `SOLVED` for each level."""
        return self._solved(sums, SOLVED)

    def values(self, sums: Floats) -> Values:
        """All that leave-out gives."""
        names = SOLVED + _FOR_NOTES
        found = self._solved(sums, names).reshape(len(sums), len(names), self.top + 1)
        return dict(zip(names, found.transpose(1, 0, 2), strict=True))
