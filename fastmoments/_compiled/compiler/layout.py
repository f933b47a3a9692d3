"""Give each column that the formulas ask for its place in a row of sums.

`kernels.merging` says what a row looks like, and is told no more than `Layout.shape`.
"""

from collections.abc import Callable, Hashable, Iterable
from math import prod

from ..kernels import merging
from ..kernels.lanes import whole_lanes
from .members import COUNT_COLUMN, MEAN, ORIGIN_COLUMN, Members, SumColumn, value_of
from .polynomials import Monomial, times
from .tracing import Number


class UnmergeableSumError(TypeError):
    """A formula asked for a sum that could not be moved to another origin."""


def _split(column: SumColumn) -> tuple[Monomial, int]:
    """A column's weight, and its power of the member's mean."""
    power = dict(column.monomial).get(MEAN, 0)
    if not 0 <= power < merging.SERIES or (power and column.kind != "sum"):
        raise UnmergeableSumError(
            f"The {column.kind} of a member's mean to the power {power} cannot be merged. Only "
            f"sums of the powers 0 to {merging.SERIES - 1} can."
        )
    return times(column.monomial, ((MEAN, -power),)), power


class Layout:
    """The columns of the sums over some members. None marks one that is not used."""

    def __init__(self, members: Members, needed: Iterable[SumColumn]) -> None:
        self.members, self.slots = members, len(members.slots)
        wanted = sorted(set(needed))
        # Moving the origin mixes in the lower powers, so those are summed too.
        highest = {members.guide: 2}
        for weight, power in map(_split, wanted):
            if power:
                highest[weight] = max(highest.get(weight, 0), power)

        placed = {merging.ORIGIN: ORIGIN_COLUMN, merging.MEMBERS: COUNT_COLUMN}
        for series, (weight, last) in enumerate(highest.items()):
            for power in range(last + 1):
                at = merging.GUIDE + series * merging.SERIES + power
                placed[at] = SumColumn("sum", times(weight, ((MEAN, power),)))
        first_plain = whole_lanes(merging.GUIDE + len(highest) * merging.SERIES)
        plain = [c for c in wanted if c.kind == "sum" and c not in placed.values()]
        placed.update(enumerate(plain, first_plain))
        maxima = [column for column in wanted if column.kind == "maximum"]
        if merging.LEAD in members.slots:
            maxima.append(SumColumn("maximum", members.guide))
        self.width = whole_lanes(first_plain + len(plain) + len(maxima))
        placed.update(enumerate(maxima, self.width - len(maxima)))

        self.columns = [placed.get(at) for at in range(self.width)]
        self.shape = merging.Shape(self.slots, len(highest), len(maxima))
        # Where each slot's columns lie, once the slots are set end to end.
        self.inputs: dict[Hashable, int] = {
            (slot, column): slot * self.width + at
            for slot in members.slots
            for at, column in reversed(placed.items())
        }

    def row(
        self, origin: Number, mean: Number, present: Number, masked: Callable[[Number], Number]
    ) -> list[Number]:
        """One member's row, in its own trace. Each factor of a column goes through `masked`."""
        trace = self.members.member.trace

        def factor(name: str, power: int) -> list[Number]:
            value = mean if name == MEAN else value_of(name, trace)
            return [masked(value if power > 0 else 1.0 / value)] * abs(power)

        def entry(column: SumColumn | None) -> Number:
            if column is None:
                return 0.0
            if not column.monomial:
                return origin if column == ORIGIN_COLUMN else present
            first, *rest = (value for item in column.monomial for value in factor(*item))
            return prod(rest, start=first)

        return [entry(column) for column in self.columns]
