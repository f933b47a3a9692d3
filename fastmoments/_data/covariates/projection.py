"""The rows of one fit, held in memory, so that any other outcome can be put through that fit."""

from collections.abc import Iterator, Mapping, Sequence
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


class Layout(NamedTuple):
    """How the rows of one fit nest. They are sorted by sample, and then by each level's id."""

    samples: Ints  # Their numbers in the study. Only a common fit has more than one.
    offsets: list[Ints]  # As in `Nested`, from the cells' rows to the samples' groups.
    weights: Floats | None  # Of the outermost groups.
    units: list[Words]  # For each level, a hash of the ids of each cell's unit.
    cells: Words  # A hash of each cell's ids.
    clusters: Words  # A hash of each cell's cluster, or else of its outermost group.

    def cell_bounds(self, level: int) -> Ints:
        """The bounds among the cells of the units that `offsets[level]` gives their members."""
        bounds = np.arange(len(self.offsets[level]))
        for offsets in self.offsets[level:0:-1]:
            bounds = offsets[bounds]
        return bounds

    @property
    def cell_samples(self) -> Ints:
        """The position of each cell's sample in `samples`."""
        return np.repeat(
            np.arange(len(self.samples)), np.diff(self.cell_bounds(len(self.offsets) - 1))
        )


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
    if (cells[1:] < cells[:-1]).any():
        moves, _ = sorting(cells, len(order))
        for column in (*problem.codes, problem.weights, *problem.means):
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
        units[0][order],
    )


class Projection:
    """Turns an outcome into what the fit would leave of it.

    That is the outcome less the dummies' and the slopes' parts. The groups' effects in a within
    fit, and the by-groups' intercepts in a common one, stay in.

    Attributes
    ----------
    outcome
        The real one.
    basis
        The numeric covariates that have slopes, less their dummies, made orthonormal.
    root
        The triangle that takes their slopes to those of the basis.
    """

    def __init__(self, problem: Problem, fitted: Sequence[int], model: Model) -> None:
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
        self.root = np.zeros((len(fitted), len(fitted)))
        for j, column in enumerate(problem.means[j] for j in fitted):
            effects = self._dummies.take_out(column).effects
            for _ in range(2):  # The second round removes the first one's rounding error.
                self.root[:j, j] += self._remove_slopes(column, effects)
            self.root[j, j] = length = np.sqrt(self._inner(column, column))
            column /= length
            self.basis.append(column)
            self._effects.append(effects / length)

    def _inner(self, a: Floats, b: Floats) -> float:
        factors = (self.weights, a, b) if self._is_weighted else (a, b)
        return float(np.einsum(",".join("i" * len(factors)) + "->", *factors))

    def _remove_slopes(self, values: Floats, effects: Floats) -> list[float]:
        slopes = [self._inner(column, values) for column in self.basis]
        for slope, column, of_column in zip(slopes, self.basis, self._effects, strict=True):
            subtract_multiple(values, slope, column)
            effects -= slope * of_column
        return slopes

    def put_back(self, values: Floats, effects: Floats) -> Floats:
        """Add the effects that stay in to some residuals."""
        if self._staying is not None:
            subtract_effects(values, self._staying, -effects)
        return values

    def errors(self, values: Floats) -> Floats:
        """Overwrite an outcome with its residuals from all of the fit, and return the effects."""
        effects = self._dummies.remove(values)
        self._remove_slopes(values, effects)
        return effects

    def __call__(self, values: Floats) -> Floats:
        """Overwrite an outcome with what is left of it, up to a constant."""
        return self.put_back(values, self.errors(values))

    def centred(self, values: Floats) -> Floats:
        """Some values less their mean."""
        return values - np.einsum("i,i->", self.weights, values) / self.weights.sum()

    def direction(self, j: int) -> Floats:
        """How what is left moves, if the slope of a column of the basis falls by 1."""
        return self.centred(self.put_back(self.basis[j].copy(), self._effects[j]))


def projections_of(
    scatter: Scatter, model: Model, reports: Reports, wanted: Mapping[Key, int], pool: Pool
) -> Iterator[tuple[Layout, Projection, list[str]]]:
    """Each fit that has a `wanted` sample, with the names of its slopes. The rows are all kept.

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
            fitted = [j for j, name in enumerate(model.numeric) if not isnan(slopes[name])]
            yield layout, Projection(problem, fitted, model), [model.numeric[j] for j in fitted]
