"""Lags and predicted effects from their definitions, sharing no code with the package."""

from collections import defaultdict
from itertools import permutations

import numpy as np


def pairs_by_lag(rows):
    """`rows` are (ids, time, y, weight). A pair is (outermost id, weight, earlier, later)."""
    groups, pairs = defaultdict(list), defaultdict(list)
    for path, time, y, weight in rows:
        groups[path].append((time, y, weight))
    for path, own in groups.items():
        for (first, earlier, weight), (second, later, _) in permutations(own, 2):
            if second > first:
                pairs[second - first].append((path[0], weight, earlier, later))
    return dict(sorted(pairs.items()))


def statistics(pairs):
    if len(pairs) < 2:
        return [np.nan, 0.0 if pairs else np.nan, np.nan, np.nan]
    weights, earlier, later = np.array([pair[1:] for pair in pairs], float).T
    change = later - earlier
    change -= np.average(change, weights=weights)
    mu2, mu3, mu4 = (np.average(change**k, weights=weights) for k in (2, 3, 4))
    return [np.cov(earlier, later, aweights=weights)[0, 1], mu2, mu3 / mu2**1.5, mu4 / mu2**2]


def jackknife(replicates):
    return np.std(replicates, axis=0) * np.sqrt(len(replicates) - 1)


def lags(rows, se=False):
    """A line for each lag: the lag, its pairs, four statistics, and with `se` theirs."""
    outermost, lines = {path[0] for path, *_ in rows}, []
    for lag, pairs in pairs_by_lag(rows).items():
        lines.append([lag, len(pairs), *statistics(pairs)])
        if se:
            refits = [statistics([p for p in pairs if p[0] != left]) for left in outermost]
            lines[-1].extend(jackknife(refits))
    return np.array(lines)


def effects(paths, y, variances, weights=None):
    """For each level, each unit's effect, its SD and its true mean, by dense matrix algebra."""
    units = [sorted({path[:depth] for path in paths}) for depth in range(1, len(variances))]
    every = [unit for own in units for unit in own]
    design = np.array([[path[: len(unit)] == unit for unit in every] for path in paths], float)
    prior = np.diag([variances[len(unit) - 1] for unit in every])
    inverse = np.linalg.inv(design @ prior @ design.T + variances[-1] * np.eye(len(y)))
    say = inverse.sum(axis=0) * (1.0 if weights is None else weights)
    mean, gain = say @ y / say.sum(), prior @ design.T @ inverse
    effect = dict(zip(every, gain @ (y - mean), strict=True))
    of_rows = gain - np.outer(gain.sum(axis=1), say / say.sum())  # Each prediction's loadings.
    of_effects = of_rows @ design - np.eye(len(every))  # Those of its error.
    error = of_effects @ prior @ of_effects.T + variances[-1] * of_rows @ of_rows.T
    sd = dict(zip(every, np.sqrt(np.diag(error)), strict=True))
    return [
        {u: (effect[u], sd[u], mean + sum(effect[u[: i + 1]] for i in range(len(u)))) for u in own}
        for own in units
    ]
