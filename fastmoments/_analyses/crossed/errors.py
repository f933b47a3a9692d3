"""The covariance of the estimated cumulants, and the check for sorting.

Under normality an estimate of order k has the variance E Σ σ²·(slope)²/k, summed over all latent
terms, each with its variance σ² and the estimate's slope in it. The slopes at the data stand in
for that expectation. This allows for both factors, and takes one sweep. Each component then adds
what its own statistic's terms vary by beyond that, as they do with heavy tails.

That takes the terms to be independent. Where the cells of one unit clearly vary together, as when
raters differ in their SD, the variances also get what a jackknife over such units would add.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints
from . import kernels
from .design import Design
from .equations import KAPPA4, MU2, OF_CELLS, ORDERS, RESIDUAL, ROUNDING, WITHIN, Fit, Terms
from .kernels import CENTRING, TO_CELLS, TO_CELLS_SQUARED, TO_OTHER
from .within import Within

_FEW_TERMS = 20  # With no more, tails that look lighter than normal do not narrow an interval.
_FEW_DF = 4.0  # So few degrees of freedom make an interval wide enough.
_CLEAR, _MATERIAL = 3.0, 0.05  # Sorting: in standard errors, and as a share.
_CLEARLY_TOGETHER, _MATERIALLY_TOGETHER = 3.0, 1.1  # In standard errors, and as a ratio.
_LEAST_NOISE = 0.2  # As a share of the variance of the cells' statistic.
NOISE = 2  # Among the parts of `_slope_products`, after the effects of the two factors.
_FEWEST_UNITS = 6  # Fewer do not show how the units of a factor differ in spread.


class Shape(NamedTuple):
    """What the terms of a statistic are taken to share: the mean of each order's, in SDs."""

    second: float = 0.0
    third: float = 0.0
    fourth: float = 0.0
    typical_variance: float = 0.0  # Subtracting the estimated variances takes this one out.

    @classmethod
    def of(cls, deviations: Floats, sizes: Floats) -> "Shape":
        """From sums of `kernels.parts_of_terms` under the normal shape, by order."""
        found = [*deviations / sizes, sizes[KAPPA4] / sizes[MU2]]
        return cls(*np.where(sizes[KAPPA4] > 0, found, 0.0).tolist())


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
    together
        By factor whose units' cells vary together: what that adds to the variances' covariance.
    sorting
        The figures for a note, if the effects look correlated.
    """

    covariance: Floats
    parts: Floats
    df: Floats
    together: dict[int, Floats]
    sorting: dict[str, float] | None

    def degrees_of_freedom(self, slopes: Floats) -> Floats:
        """Satterthwaite's, for functions with some `slopes` (functions, orders, components)."""
        variances = np.einsum("fkc,kcs->fks", slopes, self.parts) ** 2
        for factor, added in self.together.items():
            more = np.einsum("fc,cd,fd->f", slopes[:, MU2], added, slopes[:, MU2])
            variances[:, MU2, factor] += more.clip(0)
        by_statistic = variances.sum(axis=1)  # Its orders share their terms, and add no freedom.
        noise = by_statistic * (variances / self.df).sum(axis=1)
        df = by_statistic.sum(axis=1) ** 2 / noise.sum(axis=1)
        return np.where(df > 1, df, 1.0)


def _df(second: Floats, fourth: Floats, length: int, count: float) -> Floats:
    """Of sums of so many squares, of which `count` are free, from the sums of fourth powers."""
    df, most = 2 * second**2 / (fourth - second**2 / length), max(count - 1, 1.0)
    df = np.where((df > 0) & (df < most), df, most)
    # A sample tends to miss the tails that would lower them, so only half of them count.
    return np.maximum(df / 2, np.minimum(df, _FEW_DF))


def _scatter(deviations: Floats, if_normal: Floats) -> Scatter:
    """From each term's deviation from its expectation, shaped (orders, terms)."""
    covariance, count = np.einsum("kn,ln->kl", deviations, deviations), deviations.shape[1]
    fourth = np.einsum("kn,kn,kn,kn->k", *[deviations] * 4)
    df = _df(covariance.diagonal(), fourth, count, count)
    return Scatter(covariance - np.diag(if_normal), df, count)


def _of_factor(terms: Terms, centring: Floats) -> tuple[list[Floats], Floats, Scatter]:
    """A statistic's slopes in its units' means, its terms' deviations at order 2, their scatter."""
    _, deviations, sizes, if_normal = (
        np.array(list(map(np.sum, part))) for part in kernels.parts_of_terms(terms, Shape())
    )
    slopes, of_units = kernels.parts_of_terms(terms, Shape.of(deviations, sizes))[:2]
    centred = [each - centring * each.sum() for each in slopes]
    return centred, of_units[MU2], _scatter(np.array(of_units), if_normal)


def _within_cells(design: Design, within: Within) -> tuple[Floats, Scatter]:
    """The variances of the residual's cumulants under normality, and the scatter of the cells."""
    n = design.repeats
    # The coefficient of each cumulant in the expected sum of that power of the deviations.
    totals = np.sum((n - 1) * [n**0, (n - 2) / n, (n * n - 3 * n + 3) / (n * n)], axis=1)
    if_normal = np.array([2, 6, 24]) * within.cumulants[MU2] ** np.array(ORDERS) / totals
    if_normal[np.isnan(within.cumulants)] = 0.0
    return if_normal, _scatter(np.nan_to_num(within.influences), if_normal)


def _slope_products(
    fit: Fit, shape: Shape, order: int, of_factors: list[Floats], in_d: list[Floats]
) -> Floats:
    """The covariance under normality of the three statistics, and of the sum of squared means.

    It comes in three parts: from the effects of each factor, and from the cells' noise. The
    arguments are slopes in each unit's mean: of its factor's statistic, and of its cells' terms.
    """
    equations, variances = fit.equations, fit.cumulants[MU2].clip(0)
    in_means = tuple((own, -of_cells) for own, of_cells in zip(of_factors, in_d, strict=True))
    given = equations.weighting, equations.tables, shape, order, tuple(variances), in_means
    by_unit, lower = equations.design.sweep(kernels.sum_slopes, 4, (4, 4), *given, in_d[0].sum())
    pairs = zip(variances, by_unit, strict=False)
    of_effects = [variance * np.einsum("ns,nt->st", slopes, slopes) for variance, slopes in pairs]
    return np.array([*of_effects, lower + np.tril(lower, -1).T])


def _shares(terms: Terms) -> Floats:
    """Each term's share in its component's variance."""
    weights = terms.scale * terms.scale
    return weights / weights.sum()


def _sorting(fit: Fit, products: Floats, within: float, kappa4: Floats) -> dict[str, float] | None:
    """Set the variance of the cells' means beside its expectation under the estimates."""
    design, (variances, _, inverse) = fit.equations.design, fit.solutions[MU2]
    cells = len(design.means)
    shares = [counts / cells for counts in design.cells]
    of_factors = [(1 - np.sum(share**2)) * cells / (cells - 1) for share in shares]
    coefficients = np.array([*of_factors, 1.0, design.inverse_sizes.mean()])
    squares = np.einsum("n,n", design.means, design.means)  # They are centred.
    expected, observed = coefficients @ variances, squares / (cells - 1)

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
    # For a variance, kappa4 gives the excess. A unit's term would also show the other
    # components' tails, which cancel. Those in the cells' terms do not.
    kappa4 = np.nan_to_num(cumulants[KAPPA4])
    if statistic < OF_CELLS:
        added[MU2, MU2] = kappa4 * np.sum(_shares(fit.equations.terms[statistic]) ** 2)
    elif statistic == OF_CELLS:
        added[MU2, MU2] = max(kappa4 / len(fit.equations.design.means), added[MU2, MU2])
    return added


def _together(
    factor: int, sums: Floats, independent: Floats, cells: Ints
) -> tuple[Floats, float] | None:
    """What a jackknife over a factor adds to the statistics' covariance, if that is clear; its df.

    `sums` has what each unit, of so many `cells`, adds to each statistic. `independent` has the
    variance that is counted for each statistic's sums already.
    """
    sums -= sums.mean(axis=1, keepdims=True)
    units, squares = len(cells), sums * sums
    covariance = np.einsum("sn,tn->st", sums, sums) * units / (units - 1)
    ratios = covariance.diagonal() / np.where(independent > 0, independent, np.inf)
    ratios[factor] = 0.0
    spread = 2 / 9 / (cells.sum() ** 2 / np.sum(cells**2.0) - 1)  # For Wilson and Hilferty's test.
    least = max((1 - spread + _CLEARLY_TOGETHER * np.sqrt(spread)) ** 3, _MATERIALLY_TOGETHER)
    if units < _FEWEST_UNITS or not ratios.max() > least:
        return None
    # Of each sum, only what has not been counted. The factor's own adds only its covariances.
    kept = np.sqrt(1 - 1 / np.fmax(ratios, 1))
    kept[factor] = 1.0
    added = covariance * np.outer(kept, kept)
    added[factor, factor] = 0.0
    squares = squares[ratios > least]
    return added, _df(squares.sum(axis=1), np.sum(squares**2, axis=1), units, units).min()


class _Statistics(NamedTuple):
    """What the sweeps find of the three statistics that come from the cells' means."""

    products: Floats  # By order, and then as `_slope_products` gives them.
    scatters: list[Scatter]
    of_units: list[Floats]  # For each factor: what each unit adds to each statistic of order 2.
    of_cells: Floats  # For each factor: the sum of squares of its cells' parts in their statistic.
    of_terms: float  # That of the cells' own terms.


def _swept(fit: Fit) -> _Statistics:
    equations, design = fit.equations, fit.equations.design
    centring = [table[:, CENTRING] for table in equations.tables]
    slopes, own, scatters = zip(*map(_of_factor, equations.terms, centring), strict=True)

    given = equations.weighting, equations.tables
    in_d, (deviations, sizes, normal) = design.sweep(kernels.sum_terms, 3, (3, 3), *given, Shape())
    shape, products = Shape.of(deviations, sizes), np.empty((3, 3, 4, 4))
    for k, order in enumerate(ORDERS):
        typical = 6 * shape.typical_variance if order == 4 else 0.0  # It was 0 in that sweep.
        of_cells = [each[:, k] - typical * each[:, MU2] for each in in_d]
        products[k] = _slope_products(fit, shape, order, [each[k] for each in slopes], of_cells)

    in_means = tuple(np.sqrt(2) * each[MU2] for each in slopes)
    (first, second), powers = design.sweep(kernels.sum_scatter, 3, (4, 3), *given, shape, in_means)
    df = _df(powers.diagonal(), powers[-1], len(design.means), equations.cell_freedom)
    scatter = Scatter(powers[:-1] - np.diag(normal), df, equations.cell_freedom)
    of_units = [
        np.array([own[0], first[:, TO_OTHER], first[:, TO_CELLS]]),
        np.array([second[:, TO_OTHER], own[1], second[:, TO_CELLS]]),
    ]
    squares = np.array([each[:, TO_CELLS_SQUARED].sum() for each in (first, second)])
    return _Statistics(products, [*scatters, scatter], of_units, squares, powers[MU2, MU2])


def _clustered(
    fit: Fit, swept: _Statistics, counted: Floats
) -> Iterator[tuple[int, Floats, float]]:
    """Each factor for which `_together` finds something. `counted` is each statistic's variance."""
    design, products = fit.equations.design, swept.products[MU2]
    # In a very sparse design the cells' terms hold the effects, whose tails would count twice.
    if products[NOISE, OF_CELLS, OF_CELLS] < _LEAST_NOISE * products[:, OF_CELLS, OF_CELLS].sum():
        return
    within = [np.zeros(units) for units in design.units]
    if fit.within:
        within = design.over_repeated(np.nan_to_num(fit.within.influences[MU2]))
    for factor, other in (0, 1), (1, 0):
        independent = counted.copy()
        independent[other] = 2 * products[[factor, NOISE], other, other].sum()
        # Centring ties the cells of a unit together, the more so the more units a factor has.
        from_centring = counted[OF_CELLS] - swept.of_terms
        share = design.units[factor] / sum(design.units)
        independent[OF_CELLS] = swept.of_cells[factor] + share * from_centring
        sums = np.vstack([swept.of_units[factor], within[factor]])
        if found := _together(factor, sums, independent, design.cells[factor]):
            yield factor, *found


def errors_of(fit: Fit) -> Errors:
    """The errors of a fit whose variances are identified. Other orders may count as 0."""
    swept, inverses = _swept(fit), np.nan_to_num([solution.inverse for solution in fit.solutions])
    products, scatters, of_statistics = swept.products.sum(1), swept.scatters, np.zeros((3, 4, 4))
    of_statistics[:, :WITHIN, :WITHIN] = products[:, :WITHIN, :WITHIN]
    if fit.within:
        of_statistics[:, WITHIN, WITHIN], scatter = _within_cells(fit.equations.design, fit.within)
        scatters.append(scatter)
        inverses[:, RESIDUAL] = np.eye(4)[WITHIN]

    if_normal, excess = np.zeros((3, 4, 3, 4)), np.zeros((3, 4, 3, 4))
    for row, (inverse, covariance) in enumerate(zip(inverses, of_statistics, strict=True)):
        if_normal[row, :, row] = inverse @ covariance @ inverse.T
    least, df, counted = np.ones((3, 4)), np.ones((3, 4)), of_statistics[MU2].diagonal().copy()
    for statistic, (component, scatter) in enumerate(zip(fit.components, scatters, strict=True)):
        excess[:, component, :, component] = tails = _heavy_tails(fit, statistic, scatter)
        least[:, component], df[:, statistic] = min(_FEW_TERMS / scatter.terms, 1), scatter.df
        coefficient = fit.solutions[MU2].system[statistic, component]
        counted[statistic] += max(tails[MU2, MU2], 0.0) * coefficient**2

    together = {}
    for factor, added, freedom in _clustered(fit, swept, counted):
        together[factor] = inverses[MU2] @ added @ inverses[MU2].T
        np.fill_diagonal(together[factor], together[factor].diagonal().clip(0))
        excess[MU2, :, MU2] += together[factor]
        df[MU2, factor] = min(df[MU2, factor], freedom)

    normal, shrunk = if_normal.reshape(12, 12), np.sqrt(least.ravel())
    total, floor = normal + excess.reshape(12, 12), normal * np.outer(shrunk, shrunk)
    covariance = _at_least(total, floor, np.sqrt(np.maximum(normal, total).diagonal()))
    variances, _, kappa4 = np.nan_to_num(fit.cumulants)
    varies = np.sqrt(covariance.diagonal()[:4]) > ROUNDING * variances.sum()
    covariance *= np.outer(*[np.tile(varies | (variances != 0), 3)] * 2)  # The rest is rounding.
    parts = inverses * np.sqrt(of_statistics.diagonal(axis1=1, axis2=2))[:, None]
    sorting = _sorting(fit, products[MU2], of_statistics[MU2, WITHIN, WITHIN], kappa4)
    return Errors(covariance, parts, df, together, sorting)
