"""Two crossed effects, from dense matrices of every statistic's loadings on every latent term."""

import numpy as np


def cumulants(a, b, y, variances, residual=None):
    """Orders 2 to 4 of each component. With the `residual`'s, there is an interaction."""
    pairs, cell = np.unique(np.column_stack([a, b]), axis=0, return_inverse=True)
    in_cell = np.eye(len(pairs))[cell.ravel()]
    averaging = (in_cell / in_cell.sum(axis=0)).T
    first, second = (1.0 * (ids[:, None] == np.unique(ids)) for ids in pairs.T)
    interaction = [] if residual is None else [np.eye(len(pairs))]
    terms = [first, second, *interaction, averaging]  # The loadings of the cells' means.

    def powers(weights, order):
        return np.array([((weights @ loadings) ** order).sum(axis=1) for loadings in terms])

    def normalised(weights):
        return weights / weights.sum(axis=-1, keepdims=True)

    noise = variances[2:] @ powers(np.eye(len(pairs)), 2)[2:]
    r = normalised(first.T / (variances[1] + noise))
    s = normalised(second.T / (variances[0] + noise))
    statistics = []
    for means in r, s:
        precision = 1 / (variances @ powers(means, 2))
        statistics.append((1.0, (means - normalised(precision) @ means) * precision[:, None]))
    d = np.eye(len(pairs)) - first @ r - second @ s + normalised(1 / noise)
    q = (1 - (first @ r).diagonal()) * (1 - (second @ s).diagonal())
    statistics.append((q, d / (variances @ powers(d, 2))[:, None]))

    found = []
    for order in 2, 3, 4:
        system = np.array([(q * powers(x, order)).sum(axis=1) for q, x in statistics])
        sums = np.array([np.sum(q * (x @ averaging @ y) ** order) for q, x in statistics])
        if order == 4:
            sums -= [3 * np.sum(q * (found[0] @ powers(x, 2)) ** 2) for q, x in statistics]
        known = [] if residual is None else [residual[order - 2]]
        found.append([*np.linalg.solve(system[:, :3], sums - system[:, 3:] @ known), *known])
    return np.array(found)
