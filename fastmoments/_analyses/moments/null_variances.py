"""The variances of a level's estimates of mu3 and of the excess, if that level is normal.

The excess is mu4 - 3 mu2^2, which is the excess kurtosis before it is divided by mu2^2.

The jackknife's variance grows with the very tails that a test of normality looks for, and
so takes away its power. These follow from the design and the variances instead, as Jarque and
Bera's 6/n and 24/n do. Levels further out cancel. Those further in need not be normal.

They are worked out twice: with the noise of a unit's mean from the pooled estimates, and with
that noise from the unit's own members, which allows for units of unequal spread.

docs/method.md derives them under "Variances under normality", with the letters and the
numbered equations that the comments here cite.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats
from ..._compiled.compiler.members import Unit
from ..._compiled.compiler.tracing import Number, at_least, maximum, only_if
from ..._compiled.reduction.derivation import Census, LevelOutputs
from .equations import SLOPES
from .expectations import Family, assumed_in_cell
from .weightings import Weighting

CUMULANT_ORDERS = range(2, 9)


def slope(name: str, level: int) -> Hashable:
    """The setting that holds one of a level's `SLOPES`."""
    return name, level


def estimated_cumulant(order: int, level: int) -> Hashable:
    """The setting that holds a level's cumulant."""
    return "estimated cumulant", order, level


def cumulants_from(variance: Floats, skewness: Floats, excess: Floats) -> dict[int, Floats]:
    """A level's cumulants up to the eighth, from its first four.

    The higher ones cannot be estimated usefully. These are the relations that hold
    for a gamma variable, and for the difference of two, such as Laplace's.
    """
    positive_excess = np.maximum(excess, 0.0)
    standardised: dict[int, Floats | float] = {
        2: 1.0,
        3: skewness,
        4: excess,
        5: 2 * skewness * positive_excess,
        6: 10 / 3 * positive_excess**2,
        7: 10 * skewness * positive_excess**2,
        8: 70 / 3 * positive_excess**3,
    }
    return {order: value * variance ** (order / 2) for order, value in standardised.items()}


def _with_random_signs(
    n: Number, squares: Number, fourths: Number, pooled: dict[int, Number]
) -> dict[int, Number]:
    """Cumulants for a unit's mean, from its moments if its members' deviations d had random signs.

    `squares` and `fourths` are the sums of (p d)^2 and (p d)^4. Higher powers are taken to
    be as concentrated in a few members as the fourth. The factors n / (n - 1) make the fourth
    moment unbiased for normal members. The variance stays the `pooled` one, so that a unit of
    large spread counts as a heavy tail. A unit of one member keeps all the `pooled` cumulants.
    """
    unbiasing = n / maximum(n - 1.0, 1.0)
    own = squares * unbiasing
    share = only_if(squares, fourths / squares**2) * unbiasing  # One over the effective members.
    mu4 = own**2 * (3.0 - share * 2.0)
    mu6 = own**3 * (15.0 - share * 30.0 + share**2 * 16.0)
    mu8 = own**4 * (105.0 - share * 420.0 + share**2 * 588.0 - share**3 * 272.0)
    v = pooled[2]
    k4 = mu4 - v**2 * 3.0
    k6 = mu6 - k4 * v * 15.0 - v**3 * 15.0
    k8 = mu8 - k6 * v * 28.0 - k4**2 * 35.0 - k4 * v**2 * 210.0 - v**4 * 105.0
    even, has_own = {2: v, 4: k4, 6: k6, 8: k8}, at_least(n, 2)
    return {k: even.get(k, 0.0) * has_own + pooled[k] * (1.0 - has_own) for k in CUMULANT_ORDERS}


class NullCovariance(NamedTuple):
    """What some parents add to the variances of a level's two estimates and their covariance."""

    null_mu3: Number
    null_excess: Number
    null_both: Number


class Record(NamedTuple):
    """What a unit hands to its parent."""

    cumulants: dict[int, Number]  # Of its mean, without its own effect.
    levels: list[NullCovariance]  # For each level inside it.
    assumed: Number  # `cumulants[2]` under the assumed variances.


class _Parent(NamedTuple):
    """A parent's members. Each `Any` is a number for rows, and a `PerMember` otherwise."""

    n: Number
    total: Callable[[Any], Number]  # The sum over the members.
    p: Any  # `p`, `r` and `q` are the weights of a `Family`.
    r: Any
    q: dict[int, Any]
    variance: Any  # Of a member's mean.
    slopes: Mapping[str, Number]


def _added_covariances(k: dict[int, Number]) -> dict[tuple[int, int], Number]:
    """C_ij: what cumulants above the second add to n Cov(k_i, k_j), for Fisher's k-statistics.

    C_22 and C_42 come divided by powers of the variance, as equation 6 uses them.
    """
    v = k[2]
    return {
        (2, 2): only_if(v, k[4] / v**2),
        (3, 1): k[4],
        (3, 3): k[6] + k[4] * v * 9.0 + k[3] ** 2 * 9.0,
        (4, 2): only_if(v, (k[6] + k[4] * v * 8.0 + k[3] ** 2 * 6.0) / v),
        (4, 3): k[7] + k[5] * v * 12.0 + k[4] * k[3] * 30.0 + k[3] * v**2 * 36.0,
        (4, 4): k[8]
        + (k[6] * v * 16.0 + k[5] * k[3] * 48.0 + k[4] ** 2 * 34.0)
        + (k[4] * v**2 * 72.0 + k[3] ** 2 * v * 144.0),
    }


def _one_parent(parent: _Parent, added: dict[tuple[int, int], Any] | None) -> NullCovariance:
    """What a parent adds. Members whose means are not normal have `_added_covariances`."""
    n, total, p, r, q, variance, slopes = parent
    df = maximum(n - 1.0, 1.0)
    rho = -1.0 / df  # The correlation of two deviations.
    sigma2 = r * variance  # The variance of a deviation.

    def quadratic_form(y: Any, power: int) -> Number:
        """Q: the sum over all members a and b of y(a) y(b) times a power of their correlation."""
        return total(y * y) * (1.0 - rho**power) + total(y) ** 2 * rho**power

    # Equation 1: the parent's part of the excess is sum(t z^4) + b sum(h z^2) + c sum(h z^2)^2.
    b, c = slopes["slope_s2"], slopes["slope_p"]
    f = q[4] * slopes["slope_s4"] - q[2] * q[2] * c
    t = f * sigma2 * sigma2
    h = q[2] * sigma2

    # Equation 2: the variance of its terms of degree four, over 24.
    half_covariance = h * (1.0 - rho**2) + total(h) * rho**2  # o: half of Cov(z^2, S2).
    quartic_variance = (
        quadratic_form(t, 4)
        + total(t * half_covariance * half_covariance) * c * 2.0
        + (quadratic_form(h, 2) * c) ** 2 * (1.0 + 2.0 / df) * (1.0 / 3.0)
    )
    # Equation 3: e, the coefficients of its terms of degree two.
    quadratic = h * (b + total(h) * c * 2.0) + h * half_covariance * c * 4.0 + t * 6.0
    var_excess = quartic_variance * 24.0 + quadratic_form(quadratic, 2) * 2.0

    # Equation 4: its part of mu3 is sum(g d^3), with terms of degrees three and one.
    g = q[3] * slopes["slope_s3"]
    cubic_variance = total(g * g * sigma2 * sigma2 * sigma2) * (1.0 + rho**3 * df)  # Over 6.
    linear = (g * sigma2 - p * total(g * sigma2)) * 3.0  # l
    var_mu3 = cubic_variance * 6.0 + total(linear * linear * variance)

    covariance: Number = 0.0
    if added is not None:
        # Equation 5: u and x, the coefficients of the cube and the fourth power of a member's mean.
        cubic = g * r * ((n - 2.0) / n)
        quartic = (f * ((n * n - n * 3.0 + 3.0) / (n * n)) + q[2] ** 2 * c * ((n - 1.0) / n)) * r
        # Equation 6.
        var_mu3 += total(cubic**2 * added[3, 3] + cubic * linear * added[3, 1] * 2.0)
        var_excess += total(quartic**2 * added[4, 4] + quartic * quadratic * added[4, 2] * 2.0)
        var_excess += total(quadratic**2 * added[2, 2])
        covariance = total(cubic * quartic * added[4, 3])
    # A parent of one member has no deviations.
    return NullCovariance(*(only_if(n - 1.5, part) for part in (var_mu3, var_excess, covariance)))


@dataclass(frozen=True)
class NullVariances:
    """The formulas. See `derivation.Formulas` for the methods."""

    weighting: Weighting
    own_noise: bool = False  # Whether the noise of a unit's mean comes from its own members.

    def cell_record(self, cell: Unit) -> Record:
        """Rows are alike, so a total is a multiple of one row's."""
        n, setting = cell.size, cell.trace.setting
        of_row = {order: setting(estimated_cumulant(order, 0)) for order in CUMULANT_ORDERS}
        p, q = 1.0 / n, dict.fromkeys((2, 3, 4), 1.0)
        slopes = {name: setting(slope(name, 0)) for name in SLOPES}
        parent = _Parent(n, lambda value: n * value, p, 1.0 - p, q, of_row[2], slopes)
        of_mean = {order: value * p ** (order - 1) for order, value in of_row.items()}
        if self.own_noise:
            of_mean = _with_random_signs(n, cell.record[2] * p**2, cell.record[4] * p**4, of_mean)
            return Record(of_mean, [NullCovariance(0.0, 0.0, 0.0)], assumed_in_cell(cell))
        return Record(of_mean, [_one_parent(parent, None)], assumed_in_cell(cell))

    def parent_of(self, member: Unit) -> Unit:
        """The parent of some members."""
        inside: Record = member.record
        family = Family(member, self.weighting, inside.assumed)
        members, each, total = family.members, family.members.each, family.members.sum

        of_member = {
            order: value + member.trace.setting(estimated_cumulant(order, member.level))
            for order, value in inside.cumulants.items()
        }
        # Under the null the member's effect is normal, and adds to the variance alone.
        added = _added_covariances(inside.cumulants | {2: of_member[2]})
        slopes = {name: members.trace.setting(slope(name, member.level)) for name in SLOPES}
        variance = each(of_member[2])
        parent = _Parent(members.count, total, family.p, family.r, family.q, variance, slopes)

        levels = [
            NullCovariance(*(total(family.w**2 * each(part)) for part in inner))
            for inner in inside.levels
        ]
        levels.append(_one_parent(parent, {pair: each(value) for pair, value in added.items()}))
        of_mean = {order: total(family.p**order * each(of_member[order])) for order in of_member}
        if self.own_noise:
            part = family.p * (members.mean - family.offset)
            of_mean = _with_random_signs(members.count, total(part**2), total(part**4), of_mean)
        return members.parent(family.offset, Record(of_mean, levels, family.assumed))

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """There is nothing left to solve."""
        return [noise._asdict() for noise in sample.record.levels]
