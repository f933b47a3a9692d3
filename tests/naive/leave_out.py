"""The leave-out estimator from its definition, in Fractions: every tuple is written out."""

from fractions import Fraction
from itertools import permutations
from math import nan, prod

# Each figure's terms: a coefficient, and the j of each T_j in the tuple.
FIGURES = {
    "mu2": [(1, 2, 0), (-1, 1, 1)],
    "mu3": [(1, 3, 0, 0), (-3, 2, 1, 0), (2, 1, 1, 1)],
    "mu4": [(1, 4, 0, 0, 0), (-4, 3, 1, 0, 0), (6, 2, 1, 1, 0), (-3, 1, 1, 1, 1)],
    "square": [(1, 2, 2, 0, 0), (-2, 2, 1, 1, 0), (1, 1, 1, 1, 1)],
}


def _mean(unit):
    return sum(map(_mean, unit)) / len(unit) if isinstance(unit, list) else Fraction(unit)


def _powers(unit, order):
    """T_0 to T_order."""
    if not isinstance(unit, list):
        return [Fraction(unit) ** j for j in range(order + 1)]
    products = [list(map(prod, permutations(map(_mean, unit), j))) for j in range(order + 1)]
    return [Fraction(sum(own), len(own)) for own in products]


def _figure(terms, members):
    total = weight = 0
    for chosen in permutations(members, len(terms[0]) - 1):
        w = prod(w for w, _ in chosen)
        for factor, *orders in terms:
            total += w * factor * prod(t[j] for (_, t), j in zip(chosen, orders, strict=True))
        weight += w
    return total / weight


def estimate(panel, order=4, weights=None):
    """mu2, mu3, mu4, kappa4 and count_used of each level."""
    weights = list(map(Fraction, weights or [1] * len(panel)))
    parents, levels = [(1, list(zip(weights, panel, strict=True)))], []
    while parents:
        sums, weight, used = dict.fromkeys(FIGURES, 0), 0, 0
        for factor, members in parents:
            able = [(w, m) for w, m in members if not isinstance(m, list) or len(m) >= order]
            if len(able) < order:
                continue
            able = [(w, _powers(m, order)) for w, m in able]
            weight, used = weight + factor * len(able), used + len(able)
            for name, terms in FIGURES.items():
                known = len(terms[0]) - 1 <= order
                sums[name] += factor * len(able) * _figure(terms, able) if known else nan
        mu2, mu3, mu4, square = (own / weight if used else nan for own in sums.values())
        levels.append([*map(float, (mu2, mu3, mu4, mu4 - 3 * square)), used])
        parents = [
            (factor * w, [(1, inner) for inner in member])
            for factor, members in parents
            for w, member in members
            if isinstance(member, list)
        ]
    return levels
