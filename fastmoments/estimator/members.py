"""Formulas over the members of a parent, evaluated from their mergeable sums alone.

A quantity that varies over members is a polynomial in symbols such as `N`. Its
total is found by replacing each monomial with the column that sums it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .polynomials import Monomial, Polynomial, Term, polynomial, symbol
from .tracing import Number, exceeds

LEAD, REST = 0, 1
CENTRE: Monomial = (("centre", 1),)
UNKNOWN = "?"  # Starts the symbols of the model's moments, which pass through totals.


@dataclass(frozen=True)
class PerMember:
    """A quantity of each member: one formula for the lead, and one for the rest."""

    lead: Polynomial
    rest: Polynomial

    def __add__(self, other: PerMember | Term) -> PerMember:
        other = each(other)
        return PerMember(self.lead + other.lead, self.rest + other.rest)

    def __mul__(self, other: PerMember | Term) -> PerMember:
        other = each(other)
        return PerMember(self.lead * other.lead, self.rest * other.rest)

    def __sub__(self, other: PerMember | Term) -> PerMember:
        return self + each(other) * -1.0

    def __pow__(self, power: int) -> PerMember:
        return PerMember(self.lead**power, self.rest**power)


def each(term: PerMember | Term) -> PerMember:
    """Use one formula for all members."""
    return term if isinstance(term, PerMember) else PerMember(polynomial(term), polynomial(term))


class Members:
    """The members of one parent, known through `column(row, monomial)`."""

    def __init__(self, column: Callable[[int, Monomial], Number]) -> None:
        self._column = column
        lead_only = 1.0 - exceeds(column(REST, ()), 0.0)
        self.origin = column(REST, CENTRE) + column(LEAD, CENTRE) * lead_only
        lead_offset = (column(LEAD, CENTRE) - self.origin) * column(LEAD, ())
        self.mean = PerMember(symbol("x") + lead_offset, symbol("x"))  # Less the origin.

    def _sum(self, row: int, formula: Polynomial) -> Polynomial:
        terms = []
        for monomial, value in formula.terms.items():
            unknowns = tuple(item for item in monomial if item[0].startswith(UNKNOWN))
            own = tuple(item for item in monomial if item not in unknowns)
            terms.append((unknowns, value * self._column(row, own)))
        return Polynomial(terms)

    def total(self, quantity: PerMember | Term) -> Polynomial:
        """The sum over all members."""
        quantity = each(quantity)
        return self._sum(REST, quantity.rest) + self._sum(LEAD, quantity.lead)

    def others(self, quantity: PerMember) -> PerMember:
        """For each member, the sum over the other members. The lead's needs no subtraction."""
        return PerMember(self._sum(REST, quantity.rest), self.total(quantity) - quantity.rest)

    def complement(self, share: PerMember) -> PerMember:
        """`others` of shares that are known to sum to 1."""
        return PerMember(self._sum(REST, share.rest), 1.0 - share.rest)
