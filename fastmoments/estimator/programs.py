"""Turn the algebra into programs: one per level, and one that solves.

A level's columns are not listed by hand. They are the monomials that
`parent_record` asks for, found by running it once.
"""

from collections.abc import Callable
from functools import cache
from math import prod

from ..kernels.merging import OBSERVATIONS
from ..kernels.parents import CELL_COLUMNS
from .equations import solve
from .expectations import Record, cell_record, parent_record
from .members import CENTRE, LEAD, REST, Members
from .polynomials import Monomial, Polynomial, symbol
from .tracing import Number, Program, Trace, Value, maximum, whole_lanes

_COMMON: tuple[Monomial, ...] = (
    CENTRE,
    *(tuple(f for f in (("N", i), ("x", k)) if f[1]) for i in range(3) for k in range(5)),
)


def _feature(name: str, unknowns: Monomial) -> str:
    """The symbol for one coefficient in a member's record."""
    return f"{name} {unknowns}"


def _close(
    level: int, weighting: str, read: Callable[[int, Monomial], Number]
) -> tuple[Record, Number, Number]:
    """The record, origin and offset of a parent whose members are at `level`."""
    members = Members(lambda row, m: read(row, m) if row == REST or weighting == "anova" else 0.0)
    record, offset = parent_record(members, _member_record(level, weighting), level, weighting)
    return record, members.origin, offset


@cache
def _explore(level: int, weighting: str) -> tuple[Record, tuple[Monomial, ...]]:
    """Run the algebra to learn the shape of its record and the sums that it reads."""
    trace, seen = Trace(), {monomial: i for i, monomial in enumerate(_COMMON)}
    record, *_ = _close(
        level, weighting, lambda row, m: trace.read(2 * seen.setdefault(m, len(seen)) + row)
    )
    return record, tuple(seen)


@cache
def _member_record(level: int, weighting: str) -> Record:
    """The record of a member of `level`, with a symbol for each coefficient."""
    if level == 1:
        return cell_record()
    return {
        name: sum(
            (symbol(_feature(name, m)) * Polynomial([(m, 1.0)]) for m in form.terms), Polynomial()
        )
        for name, form in _explore(level - 1, weighting)[0].items()
    }


@cache
def _columns(level: int, weighting: str) -> tuple[Monomial, ...]:
    if level == 1:
        return (*_COMMON, *((factor,) for factor in CELL_COLUMNS))
    return _explore(level, weighting)[1]


def extremes(level: int) -> int:
    """How many maxima end a row: each level's largest size, and 1 over its smallest."""
    return 2 * level


def width(level: int, weighting: str) -> int:
    """The length of a row of sums over members of `level`."""
    return whole_lanes(len(_columns(level, weighting)) + extremes(level))


class _Parent:
    """A parent, traced from the pair of rows that sums its members."""

    def __init__(self, level: int, weighting: str) -> None:
        self.trace = Trace()
        position = {monomial: i for i, monomial in enumerate(_columns(level, weighting))}
        length = width(level, weighting)

        def read(row: int, column: int) -> Value:
            return self.trace.read(row * length + column)

        self.record, self.origin, self.offset = _close(
            level, weighting, lambda row, m: read(row, position[m])
        )
        self.size = read(LEAD, OBSERVATIONS) + read(REST, OBSERVATIONS)
        maxima = range(length - extremes(level), length)
        self.extremes = [maximum(read(LEAD, i), read(REST, i)) for i in maxima]
        self.inputs = 2 * length


@cache
def closing_program(level: int, weighting: str) -> Program:
    """From a pair of sums over members of `level` to their parent's own row, one level out."""
    parent = _Parent(level, weighting)
    centre = parent.origin + parent.offset
    values = {
        _feature(name, monomial): value
        for name, form in parent.record.items()
        for monomial, value in form.terms.items()
    }
    # `x` keeps what rounding took from the centre, so a large offset costs no digits.
    values.update(centre=centre, x=parent.offset - (centre - parent.origin), N=parent.size)
    exists = parent.record[f"parents {level} 1"].constant
    row = [
        prod(values[name] for name, power in monomial for _ in range(power)) if monomial else exists
        for monomial in _columns(level + 1, weighting)
    ]
    maxima = [*parent.extremes, parent.size, 1.0 / parent.size]
    padding = [0.0] * (width(level + 1, weighting) - len(row) - len(maxima))
    return parent.trace.finish(parent.inputs, [*row, *padding, *maxima])


@cache
def solving_program(
    level: int, weighting: str, printed: bool, only: tuple[str, ...] = ()
) -> tuple[Program, tuple[str, ...]]:
    """From the whole sample's pair of sums to named values for each level, outermost first.

    The parameters are `auto`, then `within` for each level from the residual outward.
    """
    sample = _Parent(level, weighting)
    auto, *within = map(sample.trace.parameter, range(level + 2))
    levels = solve(sample.record, auto, within, weighting if printed else None)
    sizes = [1.0, 1.0, *sample.extremes]
    for values, largest, inverse in zip(levels, sizes[::2], sizes[1::2], strict=True):
        values.update(largest=largest, smallest=1.0 / inverse, mean=sample.origin + sample.offset)
    names = only or tuple(levels[0])
    outputs = [values[name] for values in levels[::-1] for name in names]
    return sample.trace.finish(sample.inputs, outputs), names
