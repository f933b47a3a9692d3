"""The covariance of the estimated cumulants, and the check for sorting.

Under normality an estimate of order k has the variance E Σ σ²·(slope)²/k, summed over all latent
terms, each with its variance σ² and the estimate's slope in it. The slopes at the data stand in
for that expectation. This allows for both factors, and takes one sweep. Each component then adds
what its own statistic's terms vary by beyond that, as they do with heavy tails.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats
from . import kernels
from .design import Design
from .equations import KAPPA4, MU2, OF_CELLS, ORDERS, RESIDUAL, WITHIN, Fit, Terms
from .within import Within

_FEW_TERMS = 20  # With no more, tails that look lighter than normal do not narrow an interval.
_FEW_DF = 4.0  # So few degrees of freedom make an interval wide enough.
_CLEAR, _MATERIAL = 3.0, 0.05  # Sorting: in standard errors, and as a share.


class Scatter(NamedTuple):
    """How the terms of one statistic vary, by order."""

    excess: Floats  # Their covariance over what the slopes account for.
    df: Floats
    terms: float  # How many there are, each counted by its q.


class Errors(NamedTuple):
    """The uncertainty of a fit.

    Attributes
    ----------
    covariance
        Of the cumulants, by order and then by component.
    parts
        Shaped (orders, components, statistics): each statistic's SD under normality, times its
        coefficient in each estimate.
    df
        Shaped (orders, statistics): of each statistic's variance.
    sorting
        The figures for a note, if the effects look correlated.
    """

    covariance: Floats
    parts: Floats
    df: Floats
    sorting: dict[str, float] | None

    def degrees_of_freedom(self, slopes: Floats) -> Floats:
        """Satterthwaite's, for functions with some `slopes` (functions, orders, components)."""
        variances = np.einsum("fkc,kcs->fks", slopes, self.parts) ** 2
        by_statistic = variances.sum(axis=1)  # Its orders share their terms, and add no freedom.
        noise = by_statistic * (variances / self.df).sum(axis=1)
        df = by_statistic.sum(axis=1) ** 2 / noise.sum(axis=1)
        return np.where(df > 1, df, 1.0)


def _hermite(terms: Terms, degree: int) -> Floats:
    """The power of x, less what normality makes of its lower powers."""
    x, variance = terms.x, terms.variance
    if degree == 1:
        return x
    square = x * x
    if degree == 2:
        return square - variance
    if degree == 3:
        return x * (square - 3 * variance)
    return square * (square - 6 * variance) + 3 * variance * variance


def _slopes(terms: Terms, order: int) -> Floats:
    """Of a statistic in each of its deviations, with the part of degree k over √k."""
    slopes = np.sqrt(order) * _hermite(terms, order - 1)
    variance = terms.variance
    if order == 3:
        slopes += 3 * variance
    elif order == 4:  # Subtracting the estimated variances takes out the typical one.
        typical = np.nan_to_num(np.sum(terms.q * variance**2) / np.sum(terms.q * variance))
        slopes += 12 / np.sqrt(2) * (variance - typical) * terms.x
    return terms.q * terms.scale * slopes


def _scatter(deviations: Floats, if_normal: Floats, count: float) -> Scatter:
    """From each term's deviation from its expectation, shaped (orders, terms)."""
    covariance = np.einsum("kn,ln->kl", deviations, deviations)
    squares, second = deviations * deviations, covariance.diagonal()
    df = 2 * second**2 / (np.einsum("kn,kn->k", squares, squares) - second**2 / squares.shape[1])
    most = max(count - 1, 1.0)
    df = np.where((df > 0) & (df < most), df, most)
    # A sample tends to miss the tails that would lower them, so only half of them count.
    df = np.maximum(df / 2, np.minimum(df, _FEW_DF))
    return Scatter(covariance - np.diag(if_normal), df, count)


def _scatter_of(terms: Terms) -> Scatter:
    """Terms are taken to have one shape, and so expectations that follow their variances."""
    q, sd = terms.q, np.sqrt(terms.variance.clip(0))
    deviations, if_normal, expected = np.empty((3, len(q))), np.empty(3), q * sd
    for row, order in enumerate(ORDERS):
        expected *= sd
        values = q * _hermite(terms, order)
        deviations[row] = values - expected * np.nan_to_num(values.sum() / expected.sum())
        if_normal[row] = order * np.sum((q * sd * _hermite(terms, order - 1)) ** 2)
    third = np.nan_to_num(np.sum(q * terms.x * terms.x * terms.x) / np.sum(q * sd * sd * sd))
    deviations[2] -= 4 * third * q * sd * sd * sd * terms.x  # For the estimated centre.
    return _scatter(deviations, if_normal, float(q.sum()))


def _within_cells(design: Design, within: Within) -> tuple[Floats, Scatter]:
    """The variances of the residual's cumulants under normality, and the scatter of the cells."""
    n = design.repeats
    # The coefficient of each cumulant in the expected sum of that power of the deviations.
    totals = np.sum((n - 1) * [n**0, (n - 2) / n, (n * n - 3 * n + 3) / (n * n)], axis=1)
    if_normal = np.array([2, 6, 24]) * within.cumulants[MU2] ** np.array(ORDERS) / totals
    if_normal[np.isnan(within.cumulants)] = 0.0
    return if_normal, _scatter(np.nan_to_num(within.influences), if_normal, len(design.repeats))


def _slope_products(fit: Fit, order: int, variances: Floats) -> Floats:
    """The covariance under normality of the three statistics, and of the sum of squared means."""
    equations, design = fit.equations, fit.equations.design
    *of_factors, in_d = (_slopes(terms, order) for terms in equations.terms)
    in_means = tuple(
        (slopes - table[:, kernels.CENTRING] * slopes.sum(), -of_cells)
        for slopes, table, of_cells in zip(
            of_factors, equations.tables, design.by_unit(in_d), strict=True
        )
    )
    given = equations.weighting, equations.tables, tuple(variances), in_means, in_d, in_d.sum()
    by_unit, products = design.sweep(kernels.sum_slopes, 4, 16, *given)
    products = products.reshape(4, 4)
    for variance, slopes in zip(variances, by_unit, strict=False):
        products += variance * np.einsum("ns,nt->st", slopes, slopes)
    return products


def _shares(terms: Terms) -> Floats:
    """Each term's share in its component's variance."""
    weights = terms.q * terms.scale * terms.scale
    return weights / weights.sum()


def _sorting(fit: Fit, products: Floats, within: float, kappa4: Floats) -> dict[str, float] | None:
    """Set the variance of the cells' means beside its expectation under the estimates."""
    design, (variances, _, inverse) = fit.equations.design, fit.solutions[MU2]
    cells = len(design.means)
    shares = [counts / cells for counts in design.cells]
    of_factors = [(1 - np.sum(share**2)) * cells / (cells - 1) for share in shares]
    coefficients = np.array([*of_factors, 1.0, design.inverse_sizes.mean()])
    expected, observed = coefficients @ variances, design.means.var(ddof=1)

    *of_statistics, of_within = coefficients @ inverse
    slopes = np.array([*of_statistics, -1 / (cells - 1) / np.sqrt(2)])
    variance = slopes @ products @ slopes + of_within**2 * within
    for share, terms, cumulant in zip(shares, fit.equations.terms, kappa4, strict=False):
        variance += max(cumulant, 0.0) * np.sum((share - _shares(terms)) ** 2)
    gap, se = abs(expected - observed), np.sqrt(max(variance, 0.0))
    if not gap > max(_CLEAR * se, _MATERIAL * observed):
        return None
    figures = {"expected": expected, "observed": observed, "se": se}
    return {name: float(value * design.unit**2) for name, value in figures.items()}


def _at_least(covariance: Floats, floor: Floats, scale: Floats) -> Floats:
    """Raise a covariance until no combination has less variance than under `floor`."""
    scales = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(np.where(scales > 0, (covariance - floor) / scales, 0.0))
    raised: Floats = floor + (vectors * values.clip(0)) @ vectors.T * scales
    return raised


def _heavy_tails(fit: Fit, statistic: int, scatter: Scatter) -> Floats:
    """What a component's tails add to the covariance of its own cumulants, by order."""
    component = fit.components[statistic]
    cumulants = fit.cumulants[:, component]
    slopes = np.array([1 / each.system[statistic, component] for each in fit.solutions])
    slopes[np.isnan(cumulants)] = 0.0
    added: Floats = scatter.excess * np.outer(slopes, slopes)
    if statistic != WITHIN:
        # For a variance, kappa4 gives the excess. A unit's term would also show the other
        # components' tails, which cancel. Those in the cells' terms do not.
        shares = _shares(fit.equations.terms[statistic])
        exact = np.nan_to_num(cumulants[KAPPA4]) * np.sum(shares**2)
        added[MU2, MU2] = max(exact, added[MU2, MU2]) if statistic == OF_CELLS else exact
    return added


def errors_of(fit: Fit) -> Errors:
    """The errors of a fit whose variances are identified. Other orders may count as 0."""
    equations, (variances, _, kappa4) = fit.equations, np.nan_to_num(fit.cumulants)
    inverses = np.nan_to_num([solution.inverse for solution in fit.solutions])
    products = np.array([_slope_products(fit, order, variances.clip(0)) for order in ORDERS])
    scatters = list(map(_scatter_of, equations.terms))
    of_statistics = np.zeros((3, 4, 4))
    of_statistics[:, :WITHIN, :WITHIN] = products[:, :WITHIN, :WITHIN]
    if fit.within:
        of_statistics[:, WITHIN, WITHIN], scatter = _within_cells(equations.design, fit.within)
        scatters.append(scatter)
        inverses[:, RESIDUAL] = np.eye(4)[WITHIN]

    if_normal, excess = np.zeros((3, 4, 3, 4)), np.zeros((3, 4, 3, 4))
    for row, (inverse, covariance) in enumerate(zip(inverses, of_statistics, strict=True)):
        if_normal[row, :, row] = inverse @ covariance @ inverse.T
    least, df = np.ones((3, 4)), np.ones((3, 4))
    for statistic, (component, scatter) in enumerate(zip(fit.components, scatters, strict=True)):
        excess[:, component, :, component] = _heavy_tails(fit, statistic, scatter)
        least[:, component], df[:, statistic] = min(_FEW_TERMS / scatter.terms, 1), scatter.df

    normal, shrunk = if_normal.reshape(12, 12), np.sqrt(least.ravel())
    total, floor = normal + excess.reshape(12, 12), normal * np.outer(shrunk, shrunk)
    covariance = _at_least(total, floor, np.sqrt(np.maximum(normal, total).diagonal()))
    parts = inverses * np.sqrt(of_statistics.diagonal(axis1=1, axis2=2))[:, None]
    sorting = _sorting(fit, products[MU2], of_statistics[MU2, WITHIN, WITHIN], kappa4)
    return Errors(covariance, parts, df, sorting)
