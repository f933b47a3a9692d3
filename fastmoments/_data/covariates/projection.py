"""The rows of one fit, held in memory, so that any other outcome can be put through that fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import isnan
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Words
from ..._base.threads import Pool
from ..._compiled.kernels.dummy_sums import subtract_effects
from ..._compiled.kernels.numbering import ODD
from ..._compiled.kernels.probe_rows import subtract_multiple
from ..._options.model import Model
from ..labels import labels_at
from ..sources.fingerprint import stable_hashes
from .factors import coded, size_of, sorting
from .fit import Key, Problem, Reports, dummies_of, problems_of
from .scatter import Scatter, means_of

_SORTED_ROWS = 250_000  # So many are sorted by their covariates, so that their order is no matter.
_FEW_DUMMIES = 100  # Fewer than these are followed one by one, as slopes are, for the errors.


class Layout(NamedTuple):
    """How the rows of one fit nest. They are sorted by sample, and then by each level's id."""

    samples: Ints  # Their numbers in the study. Only a common fit has more than one.
    offsets: list[Ints]  # As in `Nested`, from the cells' rows to the samples' groups.
    weights: Floats | None  # Of the outermost groups.
    units: list[Words]  # For each level, a hash of the ids of each cell's unit.
    cells: Words  # A hash of each cell's ids.
    clusters: Words  # A hash of each cell's cluster, or else of its outermost group.
    cell_samples: Ints  # The position of each cell's sample in `samples`.
    group_starts: Ints  # The first cell of each outermost group.


def mixed(hashes: Sequence[Words]) -> Words:
    """One hash from several, whose order matters."""
    first, *others = hashes
    for other in others:
        first = first * ODD + other
        first = (first ^ (first >> np.uint64(32))) * ODD
    return first


def _first_places(hashes: Words) -> Ints:
    """Where each one first stands. Sorting by that leaves rows alone that are grouped already."""
    _, firsts, numbers = np.unique(hashes, return_index=True, return_inverse=True)
    return firsts[numbers]


def _arranged(problem: Problem, samples: Ints, ids: list[Words], model: Model) -> Layout:
    """Sort a problem's rows in place. `samples` and the hashes of `ids` are those of its cells."""
    by, levels = ids[: len(model.by)], ids[len(model.by) :]
    units = [mixed(levels[naming]) for naming in model.unit_ids]
    keys = np.array([samples, *map(_first_places, units)])
    order, cells = np.lexsort(keys[::-1]), problem.codes[-1]
    if (np.diff(order) < 0).any():
        cells[:] = np.argsort(order).astype(np.int32)[cells]
    moves = None
    if len(cells) <= _SORTED_ROWS:  # A row's probes follow its place in its cell.
        moves = np.lexsort([*problem.means[:-1], *problem.codes[1:]])
    elif (cells[1:] < cells[:-1]).any():
        moves, _ = sorting(cells, len(order))
    for column in () if moves is None else (*problem.codes, problem.weights, *problem.means):
        column[:] = column[moves]
    rows = np.searchsorted(cells, np.arange(len(order) + 1, dtype=np.int32))

    changes = np.logical_or.accumulate(np.diff(keys[:, order], prepend=-1, append=-1) != 0)
    starts = [np.flatnonzero(changed) for changed in changes]  # Of samples, and of each level.
    bounds = [np.searchsorted(inner, outer) for outer, inner in pairwise(starts)]
    weights = None if model.weights is None else problem.weights[rows[starts[1][:-1]]]
    named = mixed([*levels[: len(model.levels)], *(by if model.common_fit else ())])
    return Layout(
        samples[order[starts[0][:-1]]],
        [rows, *reversed(bounds)],
        weights,
        [hashes[order] for hashes in units],
        named[order],
        (ids[-1] if model.cluster else units[0])[order],
        changes[0, :-1].cumsum() - 1,
        starts[1][:-1],
    )


class Projection:
    """Turns an outcome into what the fit would leave of it.

    That is the outcome less the dummies' and the slopes' parts. The groups' effects in a within
    fit, and the by-groups' intercepts in a common one, stay in.

    Attributes
    ----------
    outcome
        The real one.
    names, basis, root
        The numeric covariates that have slopes; those less their dummies, made orthonormal;
        and the triangle that takes their slopes to those of the basis.
    few
        With `se`, the codes of the categoricals that have few values.
    """

    def __init__(self, problem: Problem, names: Sequence[str], model: Model, se: bool) -> None:
        self.names, sizes = names, [len(values) for values in problem.values]
        by_size = sorted(range(1, 1 + len(model.categorical)), key=sizes.__getitem__)
        few = by_size[: np.searchsorted(np.cumsum([sizes[f] for f in by_size]), _FEW_DUMMIES * se)]
        self.few = list(problem.codes[few])
        if few:
            rest = [factor for factor in range(len(sizes)) if factor not in few]
            coarse = problem._replace(
                values=[problem.values[f] for f in rest], codes=problem.codes[rest]
            )
            others = replace(model, categorical=model.categorical[len(few) :])  # Only counted.
            self._without_few = Projection(coarse, (), others, se=False)

        self.weights, self.outcome = problem.weights, problem.means[-1]
        self._is_weighted = model.weights is not None
        if model.fit == "pooled":  # The cells are no factor of the fit.
            problem = problem._replace(values=problem.values[:-1], codes=problem.codes[:-1])
        self._dummies, places = dummies_of(problem, model, Pool(1))
        last = len(problem.values) - 1
        self._staying = None  # The codes of the factor whose effects stay in.
        if last > len(model.categorical):
            self._staying = problem.codes[list(places).index(last)]

        self.basis, self._effects = list[Floats](), list[Floats]()
        self.root = np.zeros((len(names), len(names)))
        for j, column in enumerate(problem.means[model.numeric.index(name)] for name in names):
            effects = self._dummies.take_out(column).effects
            for _ in range(2):  # The second round removes the first one's rounding error.
                self.root[:j, j] += self._remove_slopes(column, effects)
            self.root[j, j] = length = np.sqrt(self.inner(column, column))
            column /= length
            self.basis.append(column)
            self._effects.append(effects / length)

    def inner(self, a: Floats, b: Floats) -> float:
        """The weighted sum of the products of two columns."""
        factors = (self.weights, a, b) if self._is_weighted else (a, b)
        return float(np.einsum(",".join("i" * len(factors)) + "->", *factors))

    def _remove_slopes(self, values: Floats, effects: Floats) -> list[float]:
        slopes = [self.inner(column, values) for column in self.basis]
        for slope, column, of_column in zip(slopes, self.basis, self._effects, strict=True):
            subtract_multiple(values, slope, column)
            effects -= slope * of_column
        return slopes

    def put_back(self, values: Floats, effects: Floats) -> Floats:
        """Add the effects that stay in to some residuals."""
        if self._staying is not None:
            subtract_effects(values, self._staying, -effects)
        return values

    def residuals(self, values: Floats) -> Floats:
        """Overwrite an outcome with its residuals from all of the fit, and return the effects."""
        effects = self._dummies.remove(values)
        self._remove_slopes(values, effects)
        return effects

    def __call__(self, values: Floats) -> Floats:
        """Overwrite an outcome with what is left of it, up to a constant."""
        return self.put_back(values, self.residuals(values))

    def centred(self, values: Floats) -> Floats:
        """Some values less their mean."""
        return values - np.einsum("i,i->", self.weights, values) / self.weights.sum()

    def columns(self) -> Iterator[tuple[Floats, Floats]]:
        """The basis, and each of the few dummies less the others.

        With each comes how much more is left of the outcome if its coefficient is 1 lower.
        """
        for column, effects in zip(self.basis, self._effects, strict=True):
            yield column, self.centred(self.put_back(column.copy(), effects))
        for codes in self.few:
            for code in range(codes.max() + 1):
                effects = self._without_few.residuals(column := (codes == code) * 1.0)
                yield column, self.centred(self._without_few.put_back(column.copy(), effects))


def projections_of(
    scatter: Scatter,
    model: Model,
    reports: Reports,
    wanted: Mapping[Key, int],
    se: bool,
    pool: Pool,
) -> Iterator[tuple[Layout, Projection]]:
    """Each fit that has a `wanted` sample, from a scatter that has kept its rows.

    `wanted` gives the samples' numbers. Of a common fit it must have all.
    """
    fits, cells = scatter.labels[0], scatter.labels[-1]
    hashes, names = list(map(stable_hashes, cells)), labels_at(fits, np.arange(size_of(fits)))
    by_codes, by = coded(cells[: len(model.by)], size_of(cells))
    labels = labels_at(by, np.arange(size_of(by)))
    for outcome in range(len(model.outcomes)):
        numbers = np.array([wanted.get((label, outcome), -1) for label in labels])
        if numbers.max() < 0:
            continue
        for problem in problems_of(means_of(scatter, outcome, pool), scatter, model):
            own = problem.values[-1]
            if (samples := numbers[by_codes[own]])[0] < 0:
                continue
            layout = _arranged(problem, samples, [column[own] for column in hashes], model)
            slopes = reports[names[problem.group], outcome].coefficients
            fitted = [name for name in model.numeric if not isnan(slopes[name])]
            yield layout, Projection(problem, fitted, model, se)
