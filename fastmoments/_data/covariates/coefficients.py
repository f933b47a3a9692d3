"""The error of the fit's coefficients, and how it passes into the estimates.

The residuals are uncorrelated with each covariate over all rows, but not within each level. So
an estimate moves with a coefficient to first order, and so with each group that informs it. A
group's *score* is its sum of the residuals times a column of an orthonormal basis. Leaving the
group out lowers that column's coefficient by about so much.
"""

from functools import partial

import numpy as np

from ..._base.arrays import Floats, Words
from .probes import MEAN, Prober, sets_of

_STEP = 1e-7  # Of a difference quotient, as a share of the residuals' range.
_COLLINEAR = 1e-10  # A smaller share of the largest eigenvalue counts as 0.
_SET_ROWS, _FEWEST_SETS = 1 << 24, 64  # For adjusted means: rows in all probes, and the fewest.


def influences(prober: Prober, left: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """The cells' scores, and each estimate's derivative, for each column of the basis.

    The basis has the numeric covariates, and then the dummies of categoricals with few values.
    `left` is what the fit leaves of the outcome, and `errors` are its residuals.
    """
    fit, starts = prober.fit, prober.layout.offsets[0][:-1]
    base, step = prober.estimates(left[None]), _STEP * np.sqrt(fit.weights.sum())
    scores, slopes, products = [np.zeros((0, len(starts)))], [base[:0]], []
    for column, direction in fit.columns():
        weighted, by = fit.weights * column, step / (np.sqrt(fit.inner(column, column)) or 1.0)
        scores.append(np.add.reduceat(weighted * errors, starts)[None])
        slopes.append((prober.estimates((left + by * direction)[None]) - base) / by)
        products.append([total for codes in fit.few for total in np.bincount(codes, weighted)])

    numeric, to_basis = len(fit.basis), np.eye(len(products))
    if fit.few:  # The dummies are not orthonormal yet.
        values, vectors = np.linalg.eigh(products[numeric:])
        is_used = values > _COLLINEAR * fit.weights.sum()
        to_basis[numeric:, numeric:] = vectors * np.where(is_used, values, np.inf) ** -0.5
    by_cell = np.einsum("jc,jk->ck", np.concatenate(scores), to_basis)
    return by_cell, np.einsum("j...,jk->k...", np.concatenate(slopes), to_basis)


def clustered(scores: Floats, clusters: Words) -> Floats:
    """From the cells' scores to the clusters', with the usual factor for their number."""
    numbers = np.unique(clusters, return_inverse=True)[1]
    sums = np.column_stack([np.bincount(numbers, column) for column in scores.T])
    return sums * np.sqrt(len(sums) / np.float64(len(sums) - 1))


def slope_errors(scores: Floats, by_cluster: list[Floats], root: Floats) -> Floats:
    """The slopes' standard errors. Two crossed kinds of cluster have both counted the cells."""
    to_slopes = np.linalg.inv(root).T
    of_cells, *variances = (
        np.square(each[:, : len(root)] @ to_slopes).sum(axis=0) for each in (scores, *by_cluster)
    )
    together = sum(variances) - of_cells * (len(variances) - 1)
    return np.sqrt(np.max([together, *variances], axis=0))


def noise_of_means(prober: Prober, errors: Floats) -> Floats:
    """How all coefficients move the adjusted means, given the errors of each set of clusters."""
    sets = sets_of(prober.layout.clusters, max(_SET_ROWS // prober.rows, _FEWEST_SETS))

    def fitted_part(chosen: int) -> Floats:
        own = errors * prober.on_cells(sets == chosen)
        return prober.fit.centred(prober.fit(own.copy()) - own)

    noise = prober.run([partial(fitted_part, chosen) for chosen in range(sets.max() + 1)])
    noise[:, :, :MEAN] = 0.0
    return noise * np.sqrt(len(noise) / np.float64(len(noise) - 1))
