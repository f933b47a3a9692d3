"""Apply an estimator's formulas level by level, from a cell out to the whole sample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ..compiler.machine_code import SAMPLING_WEIGHT
from ..compiler.members import Members, Unit, symbol_for
from ..compiler.tracing import Number, Trace, at_least, only_if
from ..kernels.cell_sums import CENTRE, COUNT, SUM1, SUM2, SUM3, SUM4

WEIGHT_SCALE = "weight scale"  # The setting by which sampling weights are multiplied.
# What any formulas can give.
CENSUS_OUTPUTS = ("count", "size_min", "size_mean", "size_max", "largest_weight")

LevelOutputs = dict[str, Number]  # What some formulas give for one level, by name.


class Census(NamedTuple):
    """The members of one level that lie within some unit."""

    members: Number
    parents_of: dict[int, Number]  # How many of their parents have at least 1, 2, 3, 4 members.
    largest: Number  # The most rows in one member.
    inverse_smallest: Number  # One over the fewest.
    # With w a member's sampling weight and N its rows, the sums of w, of w / N, and of (w N)^2.
    weight: Number
    inverse_sizes: Number
    squared_sizes: Number

    def identifies(self, order: int) -> Number:
        """Positive if some parent has members enough for a moment of this order."""
        return self.parents_of[order]

    @property
    def identifies_pooled(self) -> Number:
        """Positive if the pooled equation identifies the fourth moment."""
        return self.parents_of[4] + at_least(self.parents_of[2], 2)

    @property
    def prefers_within(self) -> Number:
        """1 if parents of 4 or more hold a quarter of the members of those of 2 or more."""
        exactly = {size: self.parents_of[size] - self.parents_of[size + 1] for size in (1, 2, 3)}
        in_two_or_more = self.members - exactly[1]
        in_four_or_more = in_two_or_more - exactly[2] * 2.0 - exactly[3] * 3.0
        return at_least(in_four_or_more * 4.0, in_two_or_more)


# A last step, from what `Formulas.solve` gives and takes to new outputs.
Finish = Callable[[list[LevelOutputs], Unit, list[Census]], list[LevelOutputs]]


def _added_up(census: Census, members: Members) -> Census:
    def total(number: Number) -> Number:
        return members.sum(members.each(number))

    def largest(number: Number) -> Number:
        return number if isinstance(number, float) else members.largest(number)

    parents_of = {size: total(count) for size, count in census.parents_of.items()}
    extremes = largest(census.largest), largest(census.inverse_smallest)
    w = members.each(members.member.weight)
    weighted = (w, census.weight), (w, census.inverse_sizes), (w**2, census.squared_sizes)
    sums = (members.sum(factor * members.each(number)) for factor, number in weighted)
    return Census(total(census.members), parents_of, *extremes, *sums)


def _censuses(unit: Unit) -> list[Census]:
    """A census of each level inside a unit, from the rows outward."""
    parents_of = {size: at_least(unit.n, size) for size in (1, 2, 3, 4)}
    if (members := unit.members) is None:
        return [Census(unit.n, parents_of | {1: 1.0}, 1.0, 1.0, unit.n, unit.n, unit.n)]
    size = members.member.size
    w, extremes = members.each(members.member.weight), map(members.largest, (size, 1.0 / size))
    terms = w, w * members.each(symbol_for(size, -1)), (w * members.each(size)) ** 2
    outermost = Census(unit.n, parents_of, *extremes, *map(members.sum, terms))
    return [*(_added_up(inner, members) for inner in _censuses(members.member)), outermost]


class Formulas(Hashable, Protocol):
    """An estimator, or anything else that is computed from sums over nested units."""

    def cell_record(self, cell: Unit) -> Any:
        """What a cell hands to its parent. `cell.record[k]` sums its deviations to the power k."""

    def parent_of(self, member: Unit) -> Unit:
        """The parent of members like this one, with the record that it hands on."""

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """Each level's outputs, from the residual outward."""


@dataclass(frozen=True)
class Counting:
    """The formulas that ask for nothing but `CENSUS_OUTPUTS`. See `Formulas` for the methods."""

    def cell_record(self, cell: Unit) -> None:
        """There is none."""

    def parent_of(self, member: Unit) -> Unit:
        """A parent whose mean is not needed."""
        return Members(member, guide=symbol_for(1.0)).parent(0.0, None)

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """There is nothing to solve."""
        return [{} for _ in censuses]


def _cell() -> Unit:
    """A cell, from its count and the sums of powers of its values less a centre.

    Its trace reads each field by its position. Formulas may read further ones: see `Job.cells`.
    """
    trace = Trace()
    n, centre = trace.read(COUNT), trace.read(CENTRE)
    s1, s2, s3, s4 = map(trace.read, (SUM1, SUM2, SUM3, SUM4))
    # The binomial theorem moves the sums from the centre to the mean.
    mean = s1 * (1.0 / n)
    excess = s1 * mean
    m2 = s2 - excess
    m3 = s3 - mean * (m2 * 3.0 + excess)
    m4 = s4 - mean * (s3 * 4.0 - mean * (s2 + m2) * 3.0)
    return Unit(trace, 1, n, n, centre, mean, {2: m2, 3: m3, 4: m4})


def derive(
    formulas: Formulas, top: int, weighted: bool, finish: Finish | None = None
) -> tuple[Unit, dict[str, list[Number]]]:
    """The sample, and each of its outputs for every level, outermost first.

    `top` is the level of the outermost groups, which may have sampling weights.
    """
    unit = _cell()
    unit = unit._replace(record=formulas.cell_record(unit))
    while unit.level < top:
        unit = formulas.parent_of(unit)
    given = unit.trace.setting(SAMPLING_WEIGHT)
    if weighted:
        unit = unit._replace(weight=given * unit.trace.setting(WEIGHT_SCALE))
    sample = formulas.parent_of(unit)
    assert sample.members is not None
    censuses = _censuses(sample)
    largest_weight = sample.members.largest(given) if weighted else 1.0
    levels = formulas.solve(sample, censuses)
    if finish:
        levels = finish(levels, sample, censuses)
    for outputs, census in zip(levels, censuses, strict=True):
        outputs.update(largest_weight=largest_weight, count=census.members, size_max=census.largest)
        outputs["size_min"] = only_if(sample.size, 1.0 / census.inverse_smallest)
        outputs["size_mean"] = sample.size / census.members
    return sample, {name: [level[name] for level in reversed(levels)] for name in levels[0]}
