"""Three statistics at each order, set equal to their expectations.

The model is y = mean + a_i + b_j + c_ij + e, and those four are the *components*. Cell (i, j) has
N rows and a mean m. Under assumed variances, with V(x) the variance of x:

    r_i   the mean of i's cells, with weights u ∝ 1/V(m given a_i)
    s_j   the mean of j's cells, with weights v ∝ 1/V(m given b_j)
    g     the mean of all cells, with weights h ∝ 1/V(m given both)

Each statistic is a sum of q·x^k. For the first factor x = (r_i - Σ p·r)/V(r_i), with p ∝ 1/V(r)
and q = 1, and likewise for the second. For the cells x = d/V(d), with d = m - r_i - s_j + g and
q = (1 - u)(1 - v). Each x is a weighted sum of independent terms, so its k-th cumulant is the sum
of theirs, each times the k-th power of its *loading*. Those powers are first summed as if no cell
were near, and then corrected over the cells of one unit, so the cost is linear in the cells.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, aligned
from . import kernels
from .design import Design
from .kernels import (
    ASSUMED,
    CENTRING,
    COLUMNS,
    ESTIMATED,
    IN_CENTRE,
    MEAN,
    NORMALISER,
    SHARE,
    Pair,
)
from .within import Within, within_cells

ORDERS = (2, 3, 4)
MU2, MU3, KAPPA4 = range(3)  # The positions of those orders' cumulants.
INTERACTION, RESIDUAL = 2, 3  # Among the components. The factors are 0 and 1.
OF_CELLS, WITHIN = 2, 3  # Among the statistics, after those of the two factors.
ROUNDING = 1e-13  # A smaller share of the total variance cannot be told from 0.
_PILOT_ROUNDS = 2
_EPSILON = 1e-14  # Bounds the relative rounding error that one unit adds to a coefficient.
_SINGULAR = 1e-9  # The least singular value of a system whose rows are of size about 1.


class Terms(NamedTuple):
    """The terms of a factor's statistic, with the fields that `kernels._term` gives a cell."""

    q: float
    x: Floats
    scale: Floats
    variance: Floats


class Solution(NamedTuple):
    """One order's cumulants of the components, NaN where they are not identified.

    The fourth equation gives the residual's cumulant, or says that there is no interaction.
    """

    cumulants: Floats
    system: Floats
    inverse: Floats


def _power(x: Floats, order: int) -> Floats:
    """Far quicker than NumPy's, which takes logarithms."""
    square = x * x
    return square if order == 2 else square * (x if order == 3 else square)


def _dot(first: Floats, second: Floats) -> Floats:
    """`first @ second`, whose last bits would depend on the threads of BLAS."""
    product: Floats = np.einsum("i,i...->...", first, second)
    return product


def _combined(weights: Floats, arrays: Sequence[Floats], constant: float | Floats) -> Floats:
    total: Floats = weights[0] * arrays[0] + constant
    for weight, array in zip(weights[1:], arrays[1:], strict=True):
        total += weight * array
    return total


class _Powers(NamedTuple):
    """One order's sums of powers of loadings, as `kernels.sum_loadings` describes them."""

    in_d: list[
        list[Floats]
    ]  # By factor, for each unit: of the other factor, the interaction and the residual.
    in_means: list[list[Floats]]  # Likewise, of the last two.
    in_g: Floats  # Of each component.


class _Equation(NamedTuple):
    coefficients: Floats
    statistic: float
    size: float  # The sum of its terms' q/V^k, by which a coefficient is judged.


def _others(factor: int) -> list[int]:
    return [1 - factor, INTERACTION, RESIDUAL]


class Equations:
    """The equations of a design, under some assumed variances. Solve order 2 before order 4.

    Attributes
    ----------
    tables
        What the kernels need to know of each factor's units.
    mean, squares
        g, and the sums of squared loadings.
    cell_freedom
        The sum of the cells' q.
    terms
        Those of the factors' statistics, once order 4 is solved.
    """

    def __init__(self, design: Design, assumed: Floats, within: Within | None) -> None:
        self.design, self._within, assumed = design, within, assumed / assumed.sum()
        by_unit, (total, *_) = design.sweep(kernels.sum_means, 4, 4, tuple(assumed))
        normaliser = 1 / by_unit[0][:, kernels.WEIGHT_IN_G].sum()
        self._assumed, self._estimated, self._normaliser = assumed, np.zeros(4), normaliser
        self.mean, self.cell_freedom = total * normaliser, np.nan
        self.tables = aligned((design.units[0], COLUMNS)), aligned((design.units[1], COLUMNS))
        self._deviations: list[tuple[Floats, ...]] = []  # Each factor's x, the 1/V in it, and p.
        for table, variance, sums in zip(self.tables, assumed, by_unit, strict=False):
            precision, weighted_sum, share, _ = sums.T
            means, scale = weighted_sum / precision, 1 / (variance + 1 / precision)
            centring = scale / scale.sum()
            table[:, NORMALISER], table[:, MEAN] = 1 / precision, means - self.mean / 2
            table[:, SHARE], table[:, CENTRING] = share * normaliser, centring
            self._deviations.append(((means - _dot(centring, means)) * scale, scale, centring))
        self.squares = self._powers(2)
        self._fill_variance_of_d(ASSUMED, assumed)
        self._squared_loadings: dict[int, tuple[Floats, list[Floats]]] = {}
        self.terms: list[Terms] = []

    @property
    def weighting(self) -> tuple[tuple[float, ...], float, tuple[float, ...]]:
        """The assumed variances, what makes the h add up to 1, and any estimated variances."""
        return tuple(self._assumed), self._normaliser, tuple(self._estimated)

    def _sweep(self, kernel: Callable[..., None], columns: int, order: int) -> tuple[Pair, Floats]:
        tables = self.tables[0], self.tables[1].reshape(-1)
        return self.design.sweep(kernel, columns, 4, self.weighting, tables, (0,) * order)

    def _powers(self, order: int) -> _Powers:
        columns = 8 if self._within else 4
        sums, (*of_noise, _, _) = self._sweep(kernels.sum_loadings, columns, order)
        if order == 2:
            for table, of_units in zip(self.tables, sums, strict=True):
                table[:, IN_CENTRE] = of_units[:, kernels.P]
        # An interaction that is not fitted has no cumulants, so the residual's loadings will do.
        in_d, in_mean = kernels.RESIDUAL_IN_D, kernels.RESIDUAL_IN_MEAN
        if self._within:
            in_d, in_mean = kernels.INTERACTION_IN_D, kernels.INTERACTION_IN_MEAN
        of_effects = [_power(table[:, SHARE], order).sum() for table in self.tables]
        return _Powers(
            [
                [each[:, c] for c in (kernels.OTHER_IN_D, in_d, kernels.RESIDUAL_IN_D)]
                for each in sums
            ],
            [[each[:, c] for c in (in_mean, kernels.RESIDUAL_IN_MEAN)] for each in sums],
            np.array([*of_effects, *of_noise]),
        )

    def _fill_variance_of_d(self, column: int, variances: Floats) -> None:
        """Each of a cell's two units takes half of what g adds."""
        for factor, table in enumerate(self.tables):
            near = self.squares.in_d[factor]
            table[:, column] = _combined(
                variances[_others(factor)], near, self.squares.in_g @ variances / 2
            )

    def _of_factor(self, factor: int, order: int, powers: _Powers, of_other: Floats) -> _Equation:
        """`of_other` is what each unit's cells add to the powers of the other factor's loadings."""
        (x, scale, p), components = self._deviations[factor], [factor, *_others(factor)]
        far, weights, in_means = _power(-p, order), _power(scale, order), powers.in_means[factor]
        near, size = _power(1 - p, order) - far, weights.sum()
        other_far = _power(-self.tables[1 - factor][:, IN_CENTRE], order).sum()
        # The power of a loading has a part that all units share, and one that is each unit's own.
        shared = np.array([far.sum(), other_far, *(_dot(far, each) for each in in_means)])
        own = [near, of_other, *(near * each for each in in_means)]

        statistic, coefficients = _power(x, order).sum(), np.empty(4)
        coefficients[components] = size * shared + [_dot(weights, each) for each in own]
        if order == 2:
            self._squared_loadings[factor] = shared, own
        elif order == 4:
            (shared, own), estimated = self._squared_loadings[factor], self._estimated[components]
            variance = _combined(estimated, own, estimated @ shared) * scale**2
            statistic -= 3 * _dot(variance, variance)
            self.terms.append(Terms(1.0, x, scale, variance))
        self._drop_rounding(coefficients, 1 - factor, size * other_far)
        return _Equation(coefficients, statistic, size)

    def _of_cells(self, powers: _Powers, weights: Pair, totals: Floats) -> _Equation:
        """`weights` has each unit's sum of q/V(d)^k."""
        (statistic, self.cell_freedom, *of_noise), size = totals, weights[0].sum()
        coefficients = size * powers.in_g + [0, 0, *of_noise]
        for factor in 0, 1:
            coefficients[_others(factor)] += [_dot(weights[factor], c) for c in powers.in_d[factor]]
            self._drop_rounding(coefficients, 1 - factor, size * powers.in_g[1 - factor])
        return _Equation(coefficients, statistic, size)

    def _drop_rounding(self, coefficients: Floats, factor: int, cancelled: float) -> None:
        """In a complete design a factor cancels, and a large cumulant would magnify the error."""
        if abs(coefficients[factor]) < _EPSILON * self.design.units[factor] * abs(cancelled):
            coefficients[factor] = 0.0

    def solve(self, order: int) -> Solution:
        """Sweep the cells, and solve."""
        powers = self.squares if order == 2 else self._powers(order)
        if order == 4:
            self._fill_variance_of_d(ESTIMATED, self._estimated)
        sums, totals = self._sweep(kernels.sum_deviations, 4, order)
        weights, of_other, *_ = zip(*(of_units.T for of_units in sums), strict=True)
        equations = [self._of_factor(factor, order, powers, of_other[factor]) for factor in (0, 1)]
        equations.append(self._of_cells(powers, weights, totals))
        known = RESIDUAL if self._within else INTERACTION
        cumulant = self._within.cumulants[order - 2] if self._within else 0.0
        equations.append(_Equation(np.eye(4)[known], cumulant, 1.0))

        system, statistics, sizes = map(np.array, zip(*equations, strict=True))
        scaled, inverse = system / sizes[:, None], np.full((4, 4), np.nan)
        is_posed = min(self.design.units) >= order and np.isfinite([*scaled, statistics]).all()
        if is_posed and np.linalg.svd(scaled, compute_uv=False)[-1] > _SINGULAR:
            inverse = np.linalg.inv(scaled) / sizes
        cumulants = inverse @ statistics
        cumulants[known] = cumulant
        # What is left of a component without variance is rounding error.
        variances = cumulants if order == 2 else self._estimated
        is_tiny = np.abs(cumulants) < ROUNDING * np.abs(variances).sum() ** (order / 2)
        cumulants[is_tiny & ((order == 2) | (variances == 0))] = 0.0
        if order == 2:
            self._estimated = cumulants
        return Solution(cumulants, system, inverse)


class Fit(NamedTuple):
    """A design's equations, and their solution at each order."""

    equations: Equations
    solutions: list[Solution]
    within: Within | None

    @property
    def components(self) -> list[int]:
        """Those that the design has. Each equation in turn is mainly of one of them."""
        return [0, 1, INTERACTION, RESIDUAL] if self.within else [0, 1, RESIDUAL]

    @property
    def cumulants(self) -> Floats:
        """Shaped (orders, components)."""
        return np.array([solution.cumulants for solution in self.solutions])


def _pilot(design: Design, within: Within | None) -> Floats:
    """Variances for the weights: estimate them, and again under weights from those."""
    assumed = np.array([1.0, 1.0, 1.0 if within else 0.0, 1.0])
    for _ in range(_PILOT_ROUNDS):
        found = Equations(design, assumed, within).solve(2).cumulants
        found = np.where(found > 0, found, 0.0)
        if found[RESIDUAL] > ROUNDING * found.sum():
            assumed = found
    return assumed


def fit_of(design: Design, variances: tuple[float, ...] | None, se: bool) -> Fit:
    """Estimate every order, under weights from some variances or else from a pilot."""
    within = within_cells(design, se) if design.has_interaction else None
    if variances is None:
        assumed = _pilot(design, within)
    else:
        interaction = variances[2] if within and len(variances) == 4 else 0.0
        assumed = np.array([*variances[:2], interaction, variances[-1]])
    equations = Equations(design, assumed, within)
    solutions = [equations.solve(order) for order in ORDERS]
    return Fit(equations, solutions, within)
