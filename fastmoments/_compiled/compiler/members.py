"""Formulas over the members of a parent, evaluated from mergeable sums alone.

A quantity that varies over members is a polynomial whose symbols stand for values
in the member's trace, and for its mean. Its total is found by replacing each monomial
with the column that sums it. So asking for a total is all that declares a column.

Weights that differ between members make some formulas subtract nearly equal numbers
when one member has almost all the weight. The heaviest member, the *lead*, is then
summed apart from the *rest*, and every formula is worked out once for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..kernels.merging import LEAD, REST
from .polynomials import Formula, Monomial, Polynomial, polynomial, symbol, times
from .tracing import ONE, Number, Trace, Value, exceeds, maximum

MEAN = "x"  # The symbol for a member's mean, less the origin of the sums.
UNKNOWN = "?"  # Starts the symbols of the model's moments, which pass through totals.
_TRACED = "#"  # Starts the symbol for a value in a member's trace, and its position follows.


class SumColumn(NamedTuple):
    """What a column holds of a monomial over the members: its "sum" or "maximum".

    One column holds the "origin" instead, from which the members' means are measured.
    """

    kind: str
    monomial: Monomial = ()


ORIGIN_COLUMN, COUNT_COLUMN = SumColumn("origin"), SumColumn("sum")


class Unit(NamedTuple):
    """A cell, a parent or the whole sample, as the values of a trace of its own."""

    trace: Trace
    level: int  # Counted outward: rows are 0, and cells 1.
    size: Number  # Its rows.
    n: Number  # Its members.
    origin: Number
    offset: Number  # Its mean less `origin`. The two stay apart, so a large mean costs no digits.
    record: Any  # What an estimator hands from a unit to its parent.
    members: Members | None = None  # None for a cell.
    weight: Number = 1.0  # The sampling weight, which only an outermost group has.


def symbol_for(number: Number, power: int = 1) -> Polynomial:
    """A power of a member's value, as a symbol. Powers of one symbol cancel and share columns."""
    if not isinstance(number, Value):
        return polynomial(number**power)
    if number.position == ONE:
        return polynomial(number.factor**power)
    return symbol(f"{_TRACED}{number.position}", power) * number.factor**power


def value_of(name: str, trace: Trace) -> Value:
    """The inverse of `symbol_for`."""
    return Value(trace, int(name.removeprefix(_TRACED)))


@dataclass(frozen=True)
class PerMember:
    """A quantity of each member, with a formula for each slot."""

    formulas: tuple[Polynomial, ...]

    def _beside(self, other: Quantity) -> zip[tuple[Polynomial, Formula]]:
        others = other.formulas if isinstance(other, PerMember) else [other] * len(self.formulas)
        return zip(self.formulas, others, strict=True)

    def __add__(self, other: Quantity) -> PerMember:
        return PerMember(tuple(a + b for a, b in self._beside(other)))

    def __mul__(self, other: Quantity) -> PerMember:
        return PerMember(tuple(a * b for a, b in self._beside(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Quantity) -> PerMember:
        return self + other * -1.0

    def __pow__(self, power: int) -> PerMember:
        return PerMember(tuple(formula**power for formula in self.formulas))


Quantity = PerMember | Formula


def over_distinct(total: Callable[[Polynomial], Polynomial], factors: Sequence[Polynomial]) -> Any:
    """The sum of f(a) g(b) ... over tuples of distinct members a, b, ..., from plain totals."""
    if not factors:
        return polynomial(1.0)
    *earlier, last = factors
    # Let the last member be anyone, and take out the tuples in which it repeats an earlier one.
    found = over_distinct(total, earlier) * total(last)
    for i, factor in enumerate(earlier):
        found -= over_distinct(total, [*earlier[:i], factor * last, *earlier[i + 1 :]])
    return found


class Members:
    """The members of one parent, each of which is like `member`.

    The `guide` is the weight that a member has in the sum of squared deviations. The
    origin follows the mean under those weights, and the lead is the heaviest by them.
    """

    def __init__(self, member: Unit, guide: Polynomial) -> None:
        self.member, self.trace, self.guide = member, Trace(), guide.monomial
        has_lead = not all(self._is_indicator(name) for name, _ in self.guide)
        self.slots = (REST, LEAD) if has_lead else (REST,)
        self.origin: Number = self._read(REST, ORIGIN_COLUMN)
        means = [symbol(MEAN)]
        if has_lead:
            lead_origin = self._read(LEAD, ORIGIN_COLUMN)
            has_rest = exceeds(self._read(REST, COUNT_COLUMN), 0.0)  # An indicator.
            self.origin = self.origin * has_rest + lead_origin * (1.0 - has_rest)
            lead_shift = (lead_origin - self.origin) * self._read(LEAD, COUNT_COLUMN)
            means.append(symbol(MEAN) + lead_shift)
        self.mean = PerMember(tuple(means))  # Less the origin.
        self.count = self.sum(self.each(1.0))

    def _read(self, slot: int, column: SumColumn) -> Value:
        return self.trace.read((slot, column))

    def _is_indicator(self, name: str) -> bool:
        """Whether a symbol is 0 or 1, and so equals all its powers."""
        trace = self.member.trace
        traced = name.startswith(_TRACED)
        return traced and trace.steps[value_of(name, trace).position].operation == "exceeds"

    def _slot_total(self, slot: int, formula: Polynomial) -> Polynomial:
        terms = []
        for monomial, coefficient in formula.terms.items():
            unknowns = tuple(item for item in monomial if item[0].startswith(UNKNOWN))
            summed = tuple(
                (name, 1 if self._is_indicator(name) else power)
                for name, power in monomial
                if not name.startswith(UNKNOWN)
            )
            terms.append((unknowns, coefficient * self._read(slot, SumColumn("sum", summed))))
        return Polynomial(terms)

    def each(self, formula: Formula) -> PerMember:
        """A formula in the member's own values, as a quantity that varies over the members."""
        terms = []
        for monomial, coefficient in polynomial(formula).terms.items():
            if isinstance(coefficient, Value):
                self.member.trace.value(coefficient)  # It must not be the parent's.
            terms += [(times(monomial, m), c) for m, c in symbol_for(coefficient).terms.items()]
        return PerMember((Polynomial(terms),) * len(self.slots))

    def total(self, quantity: PerMember) -> Polynomial:
        """The sum over all members, as a polynomial in the unknowns."""
        totals = (self._slot_total(slot, quantity.formulas[slot]) for slot in self.slots)
        return sum(totals, Polynomial())

    def sum(self, quantity: PerMember) -> Number:
        """The `total` of a quantity that holds no unknowns."""
        return self.total(quantity).constant

    def without_lead(self, quantity: PerMember) -> Polynomial:
        """The sum over the rest."""
        return self._slot_total(REST, quantity.formulas[REST])

    def others(self, quantity: PerMember, total: Formula | None = None) -> PerMember:
        """For each member, the sum over the others. Give the `total` if it is known exactly."""
        total = self.total(quantity) if total is None else total
        of_rest = polynomial(total) - quantity.formulas[REST]
        return PerMember((of_rest, self.without_lead(quantity))[: len(self.slots)])

    def _within_rest(self, factors: Sequence[PerMember]) -> Polynomial:
        formulas = [factor.formulas[REST] for factor in factors]
        return polynomial(over_distinct(lambda formula: self._slot_total(REST, formula), formulas))

    def over_tuples(self, *factors: PerMember) -> Polynomial:
        """The sum of f(a) g(b) ... over tuples of distinct members a, b, ..."""
        found = self._within_rest(factors)
        if LEAD not in self.slots:
            return found
        for i, factor in enumerate(factors):  # The lead takes each place in turn.
            others = self._within_rest(factors[:i] + factors[i + 1 :])
            found += self._slot_total(LEAD, factor.formulas[LEAD]) * others
        return found

    def over_pairs(self, *products: tuple[PerMember, PerMember]) -> Polynomial:
        """The sum over pairs a != b of a symmetric function, written as a sum of f(a) g(b).

        The lead always takes the place of a, so only the f need keep its digits.
        """
        found = Polynomial()
        for f, g in products:
            found += self._within_rest([f, g])
            if LEAD in self.slots:
                found += self._slot_total(LEAD, f.formulas[LEAD]) * self.without_lead(g) * 2.0
        return found

    def largest(self, number: Number) -> Number:
        """The largest that one of a member's values is, which must not be negative."""
        ((monomial, factor),) = symbol_for(number).terms.items()
        found = [self._read(slot, SumColumn("maximum", monomial)) for slot in self.slots]
        return (maximum(*found) if LEAD in self.slots else found[REST]) * factor

    def parent(self, offset: Number, record: Any) -> Unit:
        """The unit that these members make up."""
        size = self.sum(self.each(self.member.size))
        level = self.member.level + 1
        return Unit(self.trace, level, size, self.count, self.origin, offset, record, self)
