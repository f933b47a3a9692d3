"""`shocks` and `serial_lags` from their definitions, by listing every tuple.

A person is a dict from time to value. A panel is a list of persons, or of such lists.
"""

from itertools import combinations, pairwise, permutations
from math import nan, prod

import numpy as np
import pyarrow as pa

MOMENTS = ("mu2", "mu3", "mu4", "kappa4")


def persons_in(unit):
    return [unit] if isinstance(unit, dict) else [p for member in unit for p in persons_in(member)]


def table_of(panel, weights=None):
    """Columns id0, id1 and so on, t, y and w."""

    def rows(unit, path):
        if isinstance(unit, dict):
            ids = {f"id{level}": number for level, number in enumerate(path)}
            w = weights[path[0]] if weights else 1.0
            return [ids | {"t": t, "y": float(y), "w": w} for t, y in unit.items()]
        return [row for i, member in enumerate(unit) for row in rows(member, (*path, i))]

    return pa.Table.from_pylist(rows(panel, ()))


def _average(term, tuples):
    """Each tuple has members that are a weight and a value."""
    weights = [prod(w for w, _ in members) for members in tuples]
    terms = [term(*(value for _, value in members)) for members in tuples]
    return np.average(terms, weights=weights) if tuples else nan


def _cumulants(pairs):
    def mean(term, size):
        return _average(term, list(permutations(pairs, size)))

    def product(p, q):
        return (p[0] - q[0]) * (p[1] - q[1])

    mixed = mean(lambda p, q, r, s: (p[0] - q[0]) ** 2 * product(r, s), 4) / 4
    return np.array(
        [
            mean(product, 2) / 2,
            mean(lambda p, q, r: product(p, q) * (p[0] - r[0]), 3),
            mean(lambda p, q: product(p, q) * (p[0] - q[0]) ** 2, 2) / 2 - 6 * mixed,
            mean(lambda p, q, r, s: product(p, q) * product(r, s), 4) / 4,
        ]
    )


def windows(waves, lags):
    """For each shock and time: the times of a, those of b, and the span."""

    def before(t):
        return max((s for s in waves if s < t - lags), default=None)

    def after(t):
        return min((s for s in waves if s > t + lags), default=None)

    return {
        "permanent": {t: (t, s, after(t), before(s), t - s) for s, t in pairwise(waves)},
        "transitory": {t: (t, before(t), t, after(t), 1) for t in waves},
    }


def shocks(panel, lags=0, order=4, weights=None):
    """By shock, and by time or "pooled": the `MOMENTS` and the count."""
    weighted = zip(weights or [1] * len(panel), panel, strict=True)
    persons = [(w, person) for w, unit in weighted for person in persons_in(unit)]
    found = {}
    for shock, by_time in windows(sorted({t for _, p in persons for t in p}), lags).items():
        waves, sizes = {}, []
        for time, (t, u, v, x, span) in by_time.items():
            pairs = [(w, (p[t] - p[u], p[v] - p[x])) for w, p in persons if {t, u, v, x} <= {*p}]
            if len(pairs) < order:
                continue
            moments = _cumulants(pairs)
            if shock == "transitory":
                moments = (moments + _cumulants([(w, ab[::-1]) for w, ab in pairs])) / 2
            waves[time] = (*moments / [span, span, span, span**2], len(pairs))
            sizes.append(span * sum(w for w, _ in pairs))
        rows = np.array([*waves.values()])
        waves["pooled"] = (*np.average(rows[:, :4], 0, sizes), rows[:, 4].sum())
        found[shock] = {
            time: [mu2, mu3, kappa4 + 3 * square, kappa4, count]
            for time, (mu2, mu3, kappa4, square, count) in waves.items()
        }
    return found


def _spaced_tuples(person, lags, order):
    sets = combinations(sorted(person), order)
    spaced = [times for times in sets if all(b - a > lags for a, b in pairwise(times))]
    return [
        [(1, [person[t] ** j for j in range(5)]) for t in ordering]
        for times in spaced
        for ordering in permutations(times)
    ]


def _moments(tuples_of):
    """`tuples_of(k)` lists the tuples for order k, whose members' values are T0 to T4."""

    def mean(*powers):
        def term(*members):
            return prod(member[j] for member, j in zip(members, powers, strict=False))

        return _average(term, tuples_of(len(powers)))

    mu4 = mean(4, 0, 0, 0) - 4 * mean(3, 1, 0, 0) + 6 * mean(2, 1, 1, 0) - 3 * mean(1, 1, 1, 1)
    square = mean(2, 2, 0, 0) - 2 * mean(2, 1, 1, 0) + mean(1, 1, 1, 1)
    mu3 = mean(3, 0, 0) - 3 * mean(2, 1, 0) + 2 * mean(1, 1, 1)
    return [mean(2, 0) - mean(1, 1), mu3, mu4, mu4 - 3 * square]


def _mean(unit):
    return np.mean([*unit.values()] if isinstance(unit, dict) else [*map(_mean, unit)])


def _powers(unit, lags, order):
    """T0 to T4, or None if the unit does not qualify."""
    if isinstance(unit, dict):
        tuples = [[value[1] for _, value in each] for each in _spaced_tuples(unit, lags, order)]
    else:
        tuples = list(permutations(map(_mean, unit), order))
    return [np.mean([prod(each[:j]) for each in tuples]) for j in range(5)] if tuples else None


def spaced(panel, lags, order=4, weights=None):
    """For each level, outermost first: the `MOMENTS` and the count used."""
    by_depth = {}

    def visit(unit, depth, weight):
        if isinstance(unit, dict):
            if tuples := _spaced_tuples(unit, lags, order):
                moments = _moments(lambda _: tuples)
                by_depth.setdefault(depth, []).append((weight, len(unit), moments))
            return
        each = weights if weights and not depth else [1] * len(unit)
        powers = (_powers(member, lags, order) for member in unit)
        members = [(w, found) for w, found in zip(each, powers, strict=True) if found]
        if len(members) >= order:
            moments = _moments(lambda size: list(permutations(members, size)))
            by_depth.setdefault(depth, []).append((weight, len(members), moments))
        for w, member in zip(each, unit, strict=True):
            visit(member, depth + 1, weight * w)

    visit(panel, 0, 1)
    levels = []
    for _, parents in sorted(by_depth.items()):
        w, counts, moments = map(np.array, zip(*parents, strict=True))
        levels.append([*np.average(moments, 0, w * counts), counts.sum()])
    return np.array(levels)
