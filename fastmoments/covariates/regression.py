"""Solve one by-group's least squares from its strata."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError

MAX_DUMMIES = 2000  # Beside those of the largest categorical, which cost nothing.
_CHUNK = 4096
# A column is collinear if the others leave less than this share of its spread,
_COLLINEAR = 1e-10
_ROUNDING = 1e-14  # or no more than the rounding error of its values.


class Regression(NamedTuple):
    """Coefficients are NaN for collinear columns. Each categorical's first effect is 0."""

    intercept: float
    slopes: Floats
    effects: list[Floats]
    residuals: Floats  # The mean of each stratum's.
    exact: bool  # Whether the fit leaves nothing but rounding error.


def triangle(matrix: Floats) -> Floats:
    """The triangular factor of a matrix, or of each in a stack."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _means_by(codes: Ints, counts: Floats, columns: Floats) -> Floats:
    """The weighted mean of each column, for each code. The codes are sorted and have no gaps."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    totals = np.add.reduceat(columns * counts[:, None], starts)
    return np.asarray(totals / np.add.reduceat(counts, starts)[:, None])


def _between_strata(counts: Floats, means: Floats, absorbed: Ints, others: list[Ints]) -> Floats:
    """The triangular root of the scatter of dummies and means, within the absorbed categories."""
    width = sum(int(codes.max()) for codes in others) + means.shape[1]
    factor, order = np.zeros((width, width)), np.argsort(absorbed, kind="stable")
    ranked = absorbed[order]
    cuts = np.unique(np.searchsorted(ranked, ranked[::_CHUNK]))
    for start, stop in pairwise([*cuts.tolist(), len(order)]):
        rows, own = order[start:stop], ranked[start:stop] - ranked[start]
        dummies = [codes[rows, None] == np.arange(1, codes.max() + 1) for codes in others]
        block = np.hstack([*dummies, means[rows]])
        block -= _means_by(own, counts[rows], block)[own]
        factor = triangle(np.vstack([factor, block * np.sqrt(counts[rows, None])]))
    return factor


def _independent(matrix: Floats, tolerances: Floats) -> list[int]:
    """The columns that the columns before them do not explain."""
    basis, kept = np.empty(matrix.shape[::-1]), list[int]()
    for j, column in enumerate(matrix.T):
        known = basis[: len(kept)]
        for _ in range(2):  # The second projection removes the first one's rounding error.
            column = column - (known @ column) @ known
        if (length := np.linalg.norm(column)) > tolerances[j]:
            basis[len(kept)] = column / length
            kept.append(j)
    return kept


def regress(strata: Floats, within: Floats, categories: Sequence[Ints]) -> Regression:
    """Regress the last column on the others, an intercept, and dummies.

    `strata` and `within` are as `add_to_strata` leaves them, with no empty stratum.
    Each of `categories` numbers the strata's values from 0, without gaps.
    """
    counts, (origins, offsets) = strata[:, 0], np.hsplit(strata[:, 1:], 2)
    means = (origins - origins[0]) + offsets
    factors = [np.zeros(len(strata), np.int64), *categories]
    largest = int(np.argmax([codes.max() for codes in factors]))
    absorbed, others = factors[largest], factors[:largest] + factors[largest + 1 :]
    sizes = [int(codes.max()) for codes in others]
    if (dummies := sum(sizes)) > MAX_DUMMIES:
        raise InputError(
            f"The categorical covariates, without the largest, have {dummies:,} dummies; the "
            f"limit is {MAX_DUMMIES:,}. Merge some categories, or residualise the outcome first."
        )
    mean = counts @ means / counts.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.sqrt(counts @ (means - mean) ** 2 + (within**2).sum(axis=0))
        size = np.hypot(spread, np.sqrt(counts.sum()) * (origins[0] + mean))
    if not np.isfinite(size).all():
        raise InputError("The outcome or a covariate is too large to square. Rescale it.")
    tolerances = np.maximum(_COLLINEAR * spread, _ROUNDING * size)
    tolerances[-1] = _ROUNDING * max(size[-1] / 10, spread[-1])
    tolerances = np.concatenate([np.full(dummies, _COLLINEAR * np.sqrt(counts.sum())), tolerances])

    between = _between_strata(counts, means, absorbed, others)
    matrix = np.vstack([between, np.pad(within, ((0, 0), (dummies, 0)))])
    kept, outcome = _independent(matrix, tolerances), len(tolerances) - 1
    terms = [j for j in kept if j != outcome]
    factor = triangle(matrix[:, [*terms, outcome]])
    solution = np.full(outcome, np.nan)
    solution[terms] = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])

    *effects, slopes = np.split(solution, np.cumsum(sizes, dtype=np.int64))
    effects = [np.concatenate([[0.0], effect]) for effect in effects]
    residuals = means[:, -1] - means[:, :-1] @ np.nan_to_num(slopes)
    for effect, codes in zip(effects, others, strict=True):
        residuals -= np.nan_to_num(effect)[codes]
    levels = np.bincount(absorbed, counts * residuals) / np.bincount(absorbed, counts)
    effects.insert(largest, levels - levels[0])
    intercept = levels[0] + (origins[0, -1] - origins[0, :-1] @ np.nan_to_num(slopes))
    residuals -= levels[absorbed]
    return Regression(float(intercept), slopes, effects[1:], residuals, outcome not in kept)
