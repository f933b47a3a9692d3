"""Test whether an inner label carries its effect from one outer unit to the next.

Each unit's mean is taken about the mean of its parent's units. If labels are merely reused,
two units of one label have independent deviations, whatever their sizes and spreads. So the
labels' totals have a sum of squares that is about that of the deviations. The ratio of the two
is taken as a chi-squared over its degrees of freedom, which follow from its variance.
"""

from math import erfc, inf, sqrt
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints

_LEAST_SHARE = 0.02  # Of the variance within parents. Less is no reason to change the model.
_ROUNDING = 1e-12


class Carried(NamedTuple):
    """The share of some units' variance that goes with their labels, if it is clear; else 0."""

    share: float = 0.0
    se: float = inf  # If the labels carry nothing.


def carried_share(parents: Ints, labels: Ints, means: Floats, alpha: float) -> Carried:
    """A share is clear if its p-value is below `alpha`.

    `parents` and `labels` are codes. No label occurs twice in one parent.
    """
    sizes = np.bincount(parents)[parents]
    deviations = means - np.bincount(parents, means)[parents] / sizes
    if not (largest := np.abs(deviations).max()) > _ROUNDING * np.abs(means).max():
        return Carried()
    deviations /= largest
    squares, has_siblings = deviations * deviations, sizes > 1
    label_squares, counts = np.bincount(labels, squares), np.bincount(labels, has_siblings)
    expected, totals = squares.sum(), np.bincount(labels, deviations)
    # A parent's deviations add up to 0, which ties the labels' totals to each other.
    ties = (squares / np.maximum(sizes - 1, 1)).sum() / expected
    variance = 2 * ((label_squares**2).sum() - (squares**2).sum()) * (1 + ties)
    if not variance > _ROUNDING * expected**2:
        return Carried()
    ratio, spread = (totals**2).sum() / expected, variance / expected**2 / 9
    deviate = (ratio ** (1 / 3) - 1 + spread) / sqrt(spread)  # Wilson and Hilferty's.
    others = (counts * (counts - 1)).sum() / counts.sum()  # With the average unit's label.
    share = float((ratio - 1) / others)
    p_value = erfc(deviate / sqrt(2)) / 2
    is_clear = p_value < alpha and share >= _LEAST_SHARE
    return Carried(min(share, 1.0) if is_clear else 0.0, 3 * sqrt(spread) / others)
