"""Tests of zero skewness, of zero excess kurtosis, and of normality."""

from math import erfc
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._base.arrays import Floats
from .._compiled.reduction.jobs import Values


class Hypothesis(NamedTuple):
    """What a test is of."""

    title: str
    order: int
    df: int


HYPOTHESES = {
    "skewness": Hypothesis("zero skewness", 3, 1),
    "kurtosis": Hypothesis("zero excess kurtosis", 4, 1),
    "normality": Hypothesis("normality", 4, 2),
}
_MOST_CORRELATION = 0.95  # Its estimate is rough, and near 1 would make any result significant.
_SURPLUS_FACTORS = {"null_mu3": 2.5, "null_excess": 5.0}  # Simulations chose them.
_INFORMATIVE = 1.1  # Weights that raise the variance of mu3 by this factor go with the outcome.
Figure = TypeVar("Figure")


class WeightPattern(NamedTuple, Generic[Figure]):
    """What a level's sampling weights w do to its tests. Without any, these are 1, 0 and 1."""

    weight_effect: Figure  # Kish's: the mean of w^2 over the squared mean of w.
    # The mean and the variance, under the weights w^2, of the units' standardised means.
    weight_shift: Figure
    weight_stretch: Figure


def _p_value(statistic: Floats, df: int) -> Floats:
    """Of a chi-squared statistic with 1 or 2 degrees of freedom."""
    if df == 2:
        return np.exp(-statistic / 2)
    roots = np.sqrt(statistic / 2)
    return np.fromiter(map(erfc, roots.ravel().tolist()), np.float64).reshape(roots.shape)


def _z(estimate: Floats, variance: Floats) -> Floats:
    return np.where(variance > 0, estimate / np.sqrt(variance), np.nan)


def for_unequal_spread(pooled: Values, own: Values) -> Values:
    """The variances under the null, from those with pooled noise and with each unit's `own`.

    The two agree if all units have one spread. Otherwise `own` is larger, but not by enough: it
    takes each unit's spread as known, and a few rows mostly understate a large one.
    """
    null = {"null_both": pooled["null_both"], "least_mu3": pooled["null_mu3"]}
    for name, factor in _SURPLUS_FACTORS.items():
        null[name] = pooled[name] + factor * np.fmax(own[name] - pooled[name], 0.0)
    return null


def for_informative_weights(null: Values, pattern: Values) -> Values:
    """The variances under the null, given those for weights that ignore the outcome.

    A group adds w^2 times the square of a Hermite polynomial of its standardised mean. Large
    weights in a tail add the most, but a sample has few such groups, and often none. So the
    squares are averaged over a normal curve with the shift of a `WeightPattern`. Its stretch
    counts by half, since real weights level off in the tails, and never narrows the curve.
    """
    shift, stretch = pattern["weight_shift"], pattern["weight_stretch"]
    weighted = (pattern["weight_effect"] > 1 + 1e-9) & np.isfinite(shift + stretch)
    if not weighted.any():
        return null
    points, masses = hermegauss(5)  # They are exact up to the ninth power.
    z = shift[..., None] + np.sqrt((1 + stretch.clip(1)) / 2)[..., None] * points
    cubic, quartic = (z**3 - 3 * z) / np.sqrt(6), (z**4 - 6 * z**2 + 3) / np.sqrt(24)
    third, fourth, both = (
        np.where(weighted, np.average(product, axis=-1, weights=masses), 0.0)
        for product in (cubic**2, quartic**2, cubic * quartic)
    )
    return null | {
        "informative": third > _INFORMATIVE,
        "null_mu3": null["null_mu3"] * np.maximum(third, 1.0),
        "null_excess": null["null_excess"] * np.maximum(fourth, 1.0),
        "null_both": null["null_both"] + both * np.sqrt(null["null_mu3"] * null["null_excess"]),
    }


def normal_theory(values: Values) -> Values:
    """What `tested` needs of an estimator that assumes too little for exact variances.

    They are the jackknife's, but no less than those of so many normal values.
    """
    raw, used, square = values["raw_variance"], values["count_used"], values["mu2"] ** 2
    # As in its interval, the error of a kurtosis is in proportion to it, and has Student's t.
    df = values["kurtosis_df"]
    t_over_z = 1 + 1.21 / df + 1.44 / df**2  # Of the quantiles at 5%, by Fisher's series.
    se_if_normal = values["kurtosis_se"] * t_over_z * 3 / values["kurtosis"]
    effective = used / values.get("weight_effect", 1.0)
    least = {"null_mu3": 6 * raw**3 / effective, "null_excess": 24 * raw**4 / effective}
    least["null_both"] = np.zeros_like(raw)
    if "weight_effect" in values:
        least = for_informative_weights(least, values)
    return least | {
        "excess": values["excess_kurtosis"] * square,
        "null_mu3": np.maximum(values["mu3_se"] ** 2, least["null_mu3"]),
        "null_excess": np.maximum((se_if_normal * square) ** 2, least["null_excess"]),
    }


def _variance_if_symmetric(values: Values) -> Floats:
    """Of mu3: the jackknife's, which allows heavy tails.

    A sample can miss the tails of inner levels. So it is no less than what those levels
    and unequal sizes add, under the null, to the variance for so many normal values.
    Informative weights make it miss the level's own tail as well. Then the least is the whole
    variance under normality, times what heavy tails add to it: those that the excess kurtosis
    shows beyond the squared skewness, which any skewed shape has.
    """
    raw, jackknife = values["raw_variance"], values["mu3_se"] ** 2
    least = values.get("least_mu3", values["null_mu3"]) - 6 * raw**3 / values["count_used"]
    if "informative" in values:
        excess = np.fmax(values["excess"] / raw**2 - values["mu3"] ** 2 / raw**3, 0.0)
        tails = 1 + 1.5 * excess + 5 / 9 * excess**2  # (6 + 9 k4 + k6) / 6, with k6 = 10/3 k4^2.
        least = np.where(values["informative"], values["null_mu3"] * tails, least)
    return np.where(least > jackknife, least, jackknife)


def tested(values: Values) -> Values:
    """Each test's statistic and p-value, from the variances that hold under its null.

    The `excess` is the excess kurtosis times the squared variance.
    """
    third = _z(values["mu3"], values["null_mu3"])
    fourth = _z(values["excess"], values["null_excess"])
    fourth[np.isnan(values["kappa4_se"])] = np.nan  # Such few groups bear no test either.
    both = values["null_both"] / np.sqrt(values["null_mu3"]) / np.sqrt(values["null_excess"])
    correlation = both.clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    statistics = {
        "skewness": _z(values["mu3"], _variance_if_symmetric(values)) ** 2,
        "kurtosis": fourth**2,
        "normality": third**2 + (fourth - correlation * third) ** 2 / (1 - correlation**2),
    }
    found = {}
    for name, statistic in statistics.items():
        found[f"_{name}_statistic"] = statistic
        found[f"{name}_p"] = _p_value(statistic, HYPOTHESES[name].df)
    return found
