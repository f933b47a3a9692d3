"""From one design's cumulants to the statistics of its levels, with their errors."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Numbers
from ..._compiled.reduction.jobs import Values
from ..._inference.intervals import normal_quantile, t_quantile
from ..._inference.rater_intervals import F_PARTS
from ..._inference.statistics import EVERY_STATISTIC
from ..._options.style import CONFIDENCE
from ..._pipeline.levels import Levels
from .design import Design
from .equations import INTERACTION, MU2, RESIDUAL, ROUNDING, Fit
from .errors import Errors
from .kernels import CENTRING

_SWAPPED = [1, 0, INTERACTION, RESIDUAL]
# With fewer raters, an ICC's interval stays near the usual one. It allows for a share of what the
# tails show, which is a half where the targets have so many degrees of freedom.
_FEW_RATERS, _HALF_TRUST = 10, 30.0
_STEP = 1e-40  # An imaginary step gives a slope with no difference, and so with no rounding.


class Estimated(NamedTuple):
    """One sample: a value for each component, by name; and with errors, their covariance."""

    values: Values
    covariance: Floats | None

    def swapped(self) -> "Estimated":
        """With the two factors in each other's place."""
        values, covariance = {n: v[_SWAPPED] for n, v in self.values.items()}, self.covariance
        if covariance is not None:
            order = np.arange(len(covariance)).reshape(-1, 4)[:, _SWAPPED].ravel()
            covariance = covariance[np.ix_(order, order)]
        return Estimated(values, covariance)


def _ratio(part: Numbers, whole: Numbers) -> Numbers:
    return np.where(whole.real > 0, part / whole, np.nan)


def _error_variances(design: Design) -> Values:
    """Each ICC's error variance, as loadings shaped (factors, components).

    Each factor in turn is the target, and the other its raters. A target's mean is that of its
    cells' means, and its error variance is averaged over targets.
    """
    per_cell = np.array([np.mean(1 / cells) for cells in design.cells])
    pairs = zip(design.over_repeated(1 - 1 / design.repeats), design.cells, strict=True)
    per_row = per_cell - [np.mean(saved / cells**2) for saved, cells in pairs]
    raters, of_one = np.eye(4)[[1, 0]], np.eye(4)[[INTERACTION] * 2] + np.eye(4)[RESIDUAL]
    of_mean = np.column_stack([np.zeros((2, 2)), per_cell, per_row])
    return {
        "icc_agreement": raters + of_one,
        "icc_consistency": of_one,
        "icc_agreement_mean": raters * per_cell[:, None] + of_mean,
        "icc_consistency_mean": of_mean,
    }


def _iccs(design: Design, variances: Numbers) -> Values:
    targets, absent = (
        variances[..., :INTERACTION],
        np.full_like(variances[..., INTERACTION:], np.nan),
    )
    return {
        name: np.concatenate([_ratio(targets, targets + variances @ error.T), absent], axis=-1)
        for name, error in _error_variances(design).items()
    }


def _freedoms(fit: Fit) -> Floats:
    """The degrees of freedom of each statistic of order 2, for normal effects."""
    equations, design = fit.equations, fit.equations.design
    effective = [1 / np.sum(table[:, CENTRING] ** 2) - 1 for table in equations.tables]
    return np.array([*effective, equations.cell_freedom, max(np.sum(design.repeats - 1), 1.0)])


def _inflation(fit: Fit, errors: Errors, pivot: Floats, if_normal: float, df: float) -> float:
    """By how much a combination of the variances is less certain than under normal theory."""
    ratio = float(pivot @ errors.covariance[:4, :4] @ pivot / if_normal)  # Variances come first.
    if min(fit.equations.design.units) < _FEW_RATERS and not errors.together:
        return 1 + (ratio - 1) * df / (df + _HALF_TRUST)
    (freedom,) = errors.degrees_of_freedom(np.outer(np.eye(3)[MU2], pivot)[None])
    return ratio * (t_quantile(CONFIDENCE, freedom) / normal_quantile(CONFIDENCE)) ** 2


def _f_distributions(fit: Fit, errors: Errors) -> Values:
    """What `rater_intervals` needs. The degrees of freedom are cut where the errors are larger."""
    (variances, system, inverse), freedoms = fit.solutions[MU2], _freedoms(fit)
    statistics, found = system @ variances, Values()
    for name, loadings in _error_variances(fit.equations.design).items():
        parts = np.full((len(F_PARTS), 4), np.nan)
        for target in np.flatnonzero(loadings @ variances > 0):
            error, raw = loadings[target] @ variances, statistics[target] / system[target, target]
            pivot = np.eye(4)[target] - max(variances[target], 0) / error * loadings[target]
            others = np.delete(pivot @ inverse * statistics, target)
            df1, df2 = (
                freedoms[target],
                others.sum() ** 2 / np.sum(others**2 / np.delete(freedoms, target)),
            )
            inflation = _inflation(fit, errors, pivot, raw**2 * (2 / df1 + 2 / df2), df1)
            noise = (raw - variances[target]) / error
            parts[:, target] = *np.maximum([df1 / inflation, df2 / inflation], 1.0), noise
        found |= {name + end: part for end, part in zip(F_PARTS, parts, strict=True)}
    return found


def _statistics(fit: Fit, cumulants: Numbers) -> Values:
    """For cumulants shaped (orders, ..., components), which may be complex."""
    design, (mu2, mu3, kappa4) = fit.equations.design, cumulants
    mu4 = kappa4 + 3 * mu2 * mu2
    if fit.within:  # Its mu4 has an unbiased estimate of the squared variance.
        variance, _, cumulant = fit.within.cumulants
        mu4[..., RESIDUAL] += fit.within.mu4 - cumulant - 3 * variance**2
    is_positive = mu2.real > ROUNDING * np.nansum(np.abs(fit.cumulants[MU2]))
    found = Levels.statistics_of(mu2, mu3, mu4, kappa4, positive=np.where(is_positive, mu2, np.nan))

    rows, repeats = design.rows[0].sum(), design.repeats
    of_cells = rows + np.sum(repeats * (repeats - 1))
    squares = np.array([*(np.sum(n * n) for n in design.rows), of_cells, rows])
    effect = _ratio(mu2 @ squares, rows * mu2.sum(axis=-1))
    found["design_effect"] = effect[..., None] * np.ones(4)
    found["mean"] = np.full(mu2.shape, design.origin / design.unit + fit.equations.mean)
    return found | _iccs(design, mu2)


def _of_design(fit: Fit) -> Values:
    """The counts and sizes; and how noisy each variance would be if it were 0."""
    design, (variances, system, _) = fit.equations.design, fit.solutions[MU2]
    of_cells = np.rint([1 / design.inverse_sizes.max(), 1 / design.inverse_sizes.min()])
    sizes, rows = (*design.rows, of_cells), design.rows[0].sum()
    count = np.array([*design.units, len(design.means), rows])
    freedoms, (raw_variance, null_se) = _freedoms(fit), np.full((2, 4), np.nan)
    for equation, component in enumerate(fit.components):
        raw_variance[component] = system[equation] @ variances / system[equation, component]
        noise = abs(raw_variance[component] - variances[component])
        null_se[component] = noise * np.sqrt(2 / freedoms[equation])
    return {
        "count": count,
        "count_used": count,
        "size_min": np.array([*map(np.min, sizes), 1]),
        "size_mean": rows / count,
        "size_max": np.array([*map(np.max, sizes), 1]),
        "raw_variance": raw_variance * design.unit**2,
        "null_se": null_se * design.unit**2,
    }


def _error_of_mean(fit: Fit, counts: Floats) -> Values:
    """It is no function of the cumulants, but its variance is."""
    parts = fit.equations.squares.in_g * fit.cumulants[MU2].clip(0)
    df = np.fmax(parts.sum() ** 2 / np.sum(parts**2 / (counts - 1)), 1.0)
    se = np.sqrt(parts.sum()) * fit.equations.design.unit
    return {"mean_se": np.full(4, se), "mean_df": np.full(4, df)}


def estimated(fit: Fit, errors: Errors | None) -> Estimated:
    """The statistics in the outcome's units. Their errors follow by the delta method."""
    unit, found = fit.equations.design.unit, _statistics(fit, fit.cumulants)
    names = [name for name in EVERY_STATISTIC if name in found]
    units = np.array([[unit ** EVERY_STATISTIC[name].dimension] for name in names])
    estimates = np.array([found[name] for name in names]) * units
    values = dict(zip(names, estimates, strict=True)) | _of_design(fit)
    values["positive_mu2"] = found["positive_mu2"] * unit**2
    if errors is None:
        return Estimated(values, None)

    steps = np.eye(12).reshape(3, 4, 12).transpose(0, 2, 1) * _STEP * 1j
    moved = _statistics(fit, np.nan_to_num(fit.cumulants)[:, None] + steps)
    slopes = np.array([moved[name].imag.T / _STEP for name in names])
    slopes = np.where(np.isnan(estimates)[..., None], np.nan, slopes).reshape(-1, 12)
    scales = np.repeat(units, 4)
    covariance = slopes @ errors.covariance @ slopes.T * np.outer(scales, scales)
    se = np.sqrt(covariance.diagonal().clip(0)).reshape(-1, 4)
    df = errors.degrees_of_freedom(slopes.reshape(-1, 3, 4)).reshape(-1, 4)
    for name, of_levels, freedoms in zip(names, se, df, strict=True):
        values[f"{name}_se"] = of_levels
        values[f"{name}_df"] = np.where(np.isnan(of_levels), np.nan, freedoms)
    values |= _error_of_mean(fit, values["count"]) | _f_distributions(fit, errors)
    return Estimated(values, covariance)
