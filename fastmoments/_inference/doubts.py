"""The rules by which estimates are held in doubt. docs/method.md gives the reasons."""

import numpy as np

from .._base.arrays import Floats, Numbers
from .._compiled.reduction.jobs import Values
from .statistics import EVERY_STATISTIC

CHECKED = ("mu2", "skewness", "kurtosis")  # What the model check sets beside leave-out.
# By order: with fewer outermost groups, standard errors are too small. See docs/accuracy.md.
ENOUGH_GROUPS = {2: 100, 3: 250, 4: 500}


def is_weak(values: Values) -> Numbers:
    """Whether a variance is positive, but not clearly above zero."""
    variance = values["positive_mu2"]
    weak = variance < 3 * values["null_se"]
    return weak | (variance < 2 * values["mu2_se"]) if "mu2_se" in values else weak


def is_impossible(values: Values) -> Numbers:
    """Whether no distribution has this skewness with this kurtosis."""
    return values["kurtosis"] - 1.0 < np.fmax(np.square(values["skewness"]), 0.0)


def bears_no_test(values: Values, name: str) -> Numbers:
    """Whether a shape or a share is one that no distribution has, or its variance is weak."""
    unclear = is_weak(values) | np.isnan(values["positive_mu2"])
    if EVERY_STATISTIC[name].is_shape:
        return unclear | is_impossible(values)
    if EVERY_STATISTIC[name].possible == (0, 1):
        return unclear | (values[name] < 0) | (values[name] > 1)
    return np.zeros_like(unclear)


def is_noisy(values: Values) -> Numbers:
    """Whether precision weights would cut the standard error of a variance by a third or more."""
    return values["precision_gain"] >= 1.5


def gap_counts(values: Values, name: str, estimate: Floats, se: Floats | float) -> Numbers:
    """Whether an estimate differs from leave-out's both clearly and by enough to matter.

    `se` is that of the gap. A smaller gap matters too if it exceeds the estimate's own standard
    error, since the interval is then false.
    """
    gap, tenth = np.abs(estimate - values[f"check_{name}"]), 0.1 * np.abs(estimate)
    material = 0.25 if name == "skewness" else np.maximum(tenth, 0.5 if name == "kurtosis" else 0)
    least = np.fmin(material, np.maximum(material / 2, values[f"{name}_se"]))
    found: Numbers = (gap > 3 * se) & (gap > least)
    return found


def differs(values: Values, name: str) -> Numbers:
    """Whether the model check finds a gap. A shape counts only if the variance is clear."""
    found = gap_counts(values, name, values[name], values[f"check_{name}_se"])
    return found if name == "mu2" else found & ~is_weak(values)
