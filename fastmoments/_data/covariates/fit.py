"""The fit of every outcome in every by-group."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, compress, pairwise
from math import isnan, nan
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers
from ..._base.arrow import compute, null_mask, values
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.kernels.least_squares import Codes
from ..._options.model import Model
from ..labels import Label, labels_at, plain, spells_integers
from .dummies import TOLERANCE, Dummies
from .factors import CodeLabels, Design, size_of, sorting
from .report import FitReport, Iteration
from .rounding import Basis, Covariates
from .scatter import Means, Scatter, means_of
from .strata import Points, Strata, joined

# A column is collinear if the others leave less than this share of its spread,
_COLLINEAR = 1e-10
_ROUNDING = 1e-14  # or no more than the rounding error of its values,
_ITERATED = 1e-8  # or this share of what an iteration started from.
_EXACT = 1e-13  # The first of these, for the outcome.
# A column is nearly collinear if the others leave less than these shares of its spread and size.
_NEAR_SPREAD, _NEAR_SIZE = 1e-3, 1e-5
_SMALLEST = 1e-140  # Squares of less lose their digits, and the column would pass for collinear.


class Regression(NamedTuple):
    """The fit of a column, measured from the origin. Slopes are NaN for collinear columns."""

    slopes: Floats
    effects: Floats  # For each code of the dummies.
    constant: Numbers  # Which columns do not vary within the absorbed factor's values.
    exact: bool  # Whether the fit leaves nothing but rounding error.
    total_squares: float  # Of the outcome about its mean,
    left_squares: float  # and of the residuals.
    mean: float  # Of the outcome.
    root: Floats  # The triangle of the columns that have slopes, less their dummies,
    of_columns: Floats  # and the effects of the dummies in those columns.
    covariates: Covariates


def _independent(matrix: Floats, tolerances: Floats) -> list[int]:
    """The columns that the columns before them do not explain."""
    basis, kept = Basis(len(matrix)), []
    for j, column in enumerate(matrix.T):
        if np.linalg.norm(left := basis.left_of(column)) > tolerances[j]:
            basis.add(left)
            kept.append(j)
    return kept


def regress(
    dummies: Dummies,
    problem: Problem,
    origin: Floats,
    in_strata: Floats,
    in_patterns: Floats,
    left_out: Sequence[int],
) -> Regression:
    """Regress the last column on dummies and on the other columns, but for those `left_out`.

    The problem's means are measured from `origin`, and are overwritten.
    They do not show the scatter `in_strata`, nor that of units' means `in_patterns`.
    """
    values, weights = problem.means, problem.weights
    with np.errstate(over="ignore", invalid="ignore"):
        weight = weights.sum()
        mean = origin + np.einsum("ji,i->j", values, weights) / weight
        effects, between, within = map(np.array, zip(*map(dummies.take_out, values), strict=True))
        within = np.hypot(within, np.sqrt((in_strata**2).sum(axis=0)))
        between = np.hypot(between, np.sqrt((in_patterns**2).sum(axis=0)))
        spread = np.hypot(between, within)
        size = np.hypot(spread, np.sqrt(weight) * mean)
    if not np.isfinite(size).all():
        raise InputError("The outcome or a covariate is too large to square. Rescale it.")
    if ((abs(origin) + abs(mean) > 0) & (abs(origin) + abs(mean) + size < _SMALLEST)).any():
        raise InputError("The outcome or a covariate is too small to square. Rescale it.")
    tolerances = np.maximum(_COLLINEAR * spread, _ROUNDING * size)
    tolerances[-1] = max(_EXACT * spread[-1], _ROUNDING * size[-1] / 10)
    constant = within <= tolerances
    if dummies.iterates:
        tolerances = np.maximum(tolerances, _ITERATED * within)
    tolerances[list(left_out)] = np.inf

    matrix, outcome = in_strata.copy(), len(values) - 1
    zeros = np.broadcast_to(np.int32(0), len(weights))  # As one stratum, they add their scatter.
    joined(Strata([zeros], [Points(weights, list(values))]), 1, (zeros, 1), matrix[None, None])
    kept = _independent(matrix, tolerances)
    terms = [j for j in kept if j != outcome]
    root = np.asarray(np.linalg.qr(matrix[:, [*terms, outcome]], mode="r"))
    slopes = np.full(outcome, np.nan)
    slopes[terms] = np.linalg.solve(root[:-1, :-1], root[:-1, -1])
    net_effects = effects[-1] - np.einsum("j,ji->i", slopes[terms], effects[terms])
    exact = outcome not in kept
    total = 0.0 if spread[-1] <= tolerances[-1] else float(spread[-1]) ** 2
    left = 0.0 if exact else float(root[-1, -1]) ** 2
    near = np.maximum(_NEAR_SPREAD * spread, _NEAR_SIZE * size)[terms]
    is_near, scale = bool((abs(root.diagonal()[:-1]) < near).any()), np.sqrt(weight)
    covariates = Covariates(matrix[:, :-1] / scale, tolerances[:-1] / scale, is_near)
    of_outcome, of_terms = (exact, total, left, float(mean[-1])), (root[:-1, :-1], effects[terms])
    return Regression(slopes, net_effects, constant[:-1], *of_outcome, *of_terms, covariates)


_STRETCH = 1 << 16  # Codes that index an array at once, for which NumPy copies them.

Key = tuple[Label, int]  # A by-group and an outcome.
Reports = dict[Key, FitReport]


class Fit(NamedTuple):
    """A row's residual is the sum of `(column - origin) * multiplier`, less its effects.

    The factors are the by-groups, whose effects are the intercepts, and the categoricals.
    """

    labels: list[CodeLabels]
    effects: list[Floats]  # For each factor: (outcomes, codes). NaN for a missing category.
    totals: list[Floats]  # Likewise, the weight of the rows in the fit.
    origins: Floats  # (outcomes, columns, by-groups)
    multipliers: Floats  # Likewise: minus the slopes, and 1 for the outcome.


def _typed(labels: CodeLabels) -> pa.Array:
    """The value for each code of a categorical. Text that spells integers becomes integers."""
    column = labels[-1]
    if column.type != pa.int64() and spells_integers(column.to_pylist()):
        return column.cast(pa.int64())
    return column


def _dummy_names(name: str, labels: CodeLabels) -> list[str]:
    shown = labels[-1].to_pylist()
    return [f"{name}={v}" for v in (shown if labels[-1].type == pa.int64() else map(plain, shown))]


def _spilled(found: Regression, totals: Floats, in_patterns: Floats) -> float:
    """The numeric covariates' part of `FitReport.spilled`. `totals` has the groups' weights."""
    means = found.of_columns[:, : len(totals)]
    means = means - np.einsum("ji,i->j", means, totals / totals.sum())[:, None]
    terms = np.flatnonzero(~np.isnan(found.slopes))
    between = np.hstack([means * np.sqrt(totals), in_patterns[:, terms].T])
    return float((np.einsum("jk,ji->ki", np.linalg.inv(found.root), between) ** 2).sum())


class Problem(NamedTuple):
    """One by-group's strata. Each factor's `values` are its codes in the whole data, in order."""

    group: int
    values: list[Ints]
    codes: Codes  # Positions in `values`: (factors, strata).
    weights: Floats
    means: Floats  # (columns, strata)


def problems_of(means: Means, scatter: Scatter, model: Model) -> Iterator[Problem]:
    """Split strata by their by-group. Overwrites `means`."""
    ranks = [np.arange(size) for size in scatter.sizes()]
    for factor in range(1, 1 + len(model.categorical)):
        ranks[factor] = values(
            compute().rank(_typed(scatter.labels[factor]), tiebreaker="dense"), np.int64
        )
    codes, groups = means.codes, len(ranks[0])
    present = []
    for column, rank in zip(codes[1:], ranks[1:], strict=True):
        group_of = np.full(len(rank), groups, np.int32)  # Codes that are not in use come last.
        stretches = [slice(start, start + _STRETCH) for start in range(0, len(column), _STRETCH)]
        for stretch in stretches:
            group_of[column[stretch]] = codes[0, stretch]
        order = np.lexsort((rank, group_of))
        starts = np.searchsorted(group_of[order], np.arange(groups + 1))
        places = np.empty(len(rank), np.int32)
        places[order] = np.arange(len(rank)) - starts[group_of[order]]
        for stretch in stretches:
            column[stretch] = places.take(column[stretch])
        present.append(np.split(order, starts[1:]))
    members: Sequence[slice | Ints] = [slice(None)]
    if groups > 1:
        order, bounds = sorting(codes[0], groups)
        members = np.split(order, bounds[1:-1])
        codes[0] = 0
    for group, chosen in enumerate(members):
        if len(weights := means.weights[chosen]):
            used = [np.array([group]), *(by_group[group] for by_group in present)]
            group_codes = np.ascontiguousarray(codes[:, chosen])
            group_means = np.ascontiguousarray(means.values[:, chosen])
            yield Problem(group, used, group_codes, weights, group_means)


def dummies_of(problem: Problem, model: Model, pool: Pool) -> tuple[Dummies, dict[int, slice]]:
    """A by-group's dummies, and where each factor's are among them. Overwrites its codes.

    The absorbed factor is the innermost groups, or else the categorical with most values. The
    intercepts of a common fit come last, so that they are left out if anything explains them.
    """
    sizes = list(map(len, problem.values))
    absorbed = int(np.argmax(sizes[: 1 + len(model.categorical)]))
    if model.fit == "within" or not model.categorical:
        absorbed = len(sizes) - 1
    factors = [absorbed, *(factor for factor in range(1, len(sizes)) if factor != absorbed)]
    starts = list(accumulate((sizes[factor] for factor in factors), initial=0))
    codes = problem.codes
    if absorbed:  # It takes the by-groups' place, and those after it move up.
        codes[0] = codes[absorbed]
        codes[absorbed:-1] = codes[absorbed + 1 :]
    for column, start in zip(codes[1 : len(factors)], starts[1:], strict=False):
        column += start
    places = {factor: slice(*ends) for factor, ends in zip(factors, pairwise(starts), strict=True)}
    return Dummies(codes[: len(factors)], starts, problem.weights, pool), places


class Fitter:
    """Solves each regression, without the numeric covariates whose positions are `left_out`.

    It has the `fit`, and the `reports` and `covariates` of each by-group and outcome.
    """

    def __init__(
        self, scatter: Scatter, design: Design, pool: Pool, left_out: Mapping[Key, Sequence[int]]
    ) -> None:
        self._labels = labels_at(scatter.labels[0], np.arange(size_of(scatter.labels[0])))
        self._left_out = left_out
        self.reports: Reports = {}
        self.covariates: dict[Key, Covariates] = {}
        self._scatter, self._model, self._pool = scatter, design.model, pool
        self._within = design.depth > 0
        labels = scatter.labels[: len(Design(design.model).names())]
        self._categories = list(map(_dummy_names, design.model.categorical, labels[1:]))
        outcomes, groups, columns, _ = scatter.triangles.shape
        effects = [np.zeros((outcomes, size_of(factor))) for factor in labels]
        totals = [np.zeros(table.shape) for table in effects]
        for factor in range(1, 1 + len(self._categories)):
            effects[factor][:, null_mask(labels[factor][-1])] = nan
        origins, multipliers = np.zeros((2, outcomes, columns, groups))
        self.fit = Fit(labels, effects, totals, origins, multipliers)
        for outcome in range(outcomes if scatter.strata else 0):
            self._fit_outcome(outcome)

    def _fit_outcome(self, outcome: int) -> None:
        """Fit an outcome in each by-group that has rows for it."""
        means = means_of(self._scatter, outcome, self._pool)
        self.fit.origins[outcome] = means.origins
        for problem in problems_of(means, self._scatter, self._model):
            self._solve(problem, outcome)

    def _solve(self, problem: Problem, outcome: int) -> None:
        fit, group, patterned = self.fit, problem.group, self._scatter.patterned
        key = self._labels[group], outcome
        dummies, places = dummies_of(problem, self._model, self._pool)
        origin, triangle = fit.origins[outcome, :, group], self._scatter.triangles[outcome, group]
        in_patterns = patterned.between[outcome, group] if patterned else triangle[:0]
        left_out = self._left_out.get(key, ())
        found = regress(dummies, problem, origin, triangle, in_patterns, left_out)
        absorbed = next(iter(places.values()))
        effects, totals = found.effects[absorbed], dummies.totals[absorbed]
        level = float((totals / totals.sum() * effects).sum() if self._within else effects[0])
        effects -= level
        multipliers, left = np.append(-np.nan_to_num(found.slopes), 1.0), found.left_squares
        if self._within:  # That leaves the groups' effects in the residuals.
            left += float((totals * effects**2).sum() + ((in_patterns @ multipliers) ** 2).sum())
        # An exact fit keeps its zeros, so that the residuals are 0 and not rounding error.
        if self._within or not found.exact:
            fit.multipliers[outcome, :, group], fit.effects[0][outcome, group] = multipliers, level
        for factor in range(1, len(fit.labels)):
            codes = problem.values[factor]
            fit.totals[factor][outcome, codes] = dummies.totals[places[factor]]
            if self._within or not found.exact:
                fit.effects[factor][outcome, codes] = found.effects[places[factor]]
        intercept = level + float(origin @ multipliers)
        if self._model.common_fit:
            fit.effects[0][outcome, group] -= found.mean
        if (last := len(fit.labels) - 1) > len(self._categories):
            # The by-groups' intercepts stay in what is left, as distances from their mean.
            effects, totals = found.effects[places[last]], dummies.totals[places[last]]
            centre = float((totals * effects).sum() / totals.sum())
            intercept, left = intercept + centre, left + (totals * (effects - centre) ** 2).sum()
            fit.effects[last][outcome, problem.values[last]] -= effects - centre
        report = self._report(problem, dummies, places, found, intercept)
        total, spilled = found.total_squares, 0.0
        if self._within:
            spilled = _spilled(found, dummies.totals[absorbed], in_patterns) + dummies.spilled()
        explained = 1 - float(left) / total if total else nan
        self.reports[key] = report._replace(explained=explained, spilled=spilled)
        self.covariates[key] = found.covariates

    def _report(
        self,
        problem: Problem,
        dummies: Dummies,
        places: dict[int, slice],
        found: Regression,
        intercept: float,
    ) -> FitReport:
        numeric = self._model.numeric
        named = {"(intercept)" if "intercept" in numeric else "intercept": intercept}
        named.update(zip(numeric, found.slopes.tolist(), strict=True))
        kept = [(0 if isnan(slope) else 1, 1) for slope in found.slopes]
        constant = list(compress(numeric, found.constant))
        for factor, categories in enumerate(self._categories, start=1):
            fitted = slice(places[factor].start + 1, places[factor].stop)  # Not the reference.
            names = [categories[code] for code in problem.values[factor][1:].tolist()]
            effects = np.where(dummies.left_out[fitted], nan, found.effects[fitted])
            named.update(zip(names, effects.tolist(), strict=True))
            kept.append((len(names) - int(dummies.left_out[fitted].sum()), len(names)))
            constant += compress(names, dummies.isolated[fitted])
        iteration = None
        if dummies.iterates:
            entangled = sorted(compress(places, dummies.entangled))
            last = self._model.levels[-1] if self._within else ":".join(self._model.by)
            factor_names = (*self._model.categorical, last)
            names = [factor_names[factor - 1] for factor in entangled]
            iteration = Iteration(dummies.steps, dummies.error, TOLERANCE, names)
        constant = constant if self._within else []
        adjusts = self._model.common_fit and not self._confounds_means(dummies, places)
        return FitReport(
            named, kept=kept, constant=constant, iteration=iteration, adjusts_means=adjusts
        )

    def _confounds_means(self, dummies: Dummies, places: dict[int, slice]) -> bool:
        """Whether the by-groups' means depend on which of some collinear dummies is left out."""
        if not self._model.by:
            return False
        if self._within:  # A dummy that is constant within groups just stays in their effects.
            return bool((dummies.left_out & ~dummies.isolated).any()) or dummies.entangled[0]
        return bool(dummies.left_out[places[max(places)]].any()) or dummies.entangled[-1]
