"""Confidence intervals. docs/accuracy.md shows how often they cover."""

from functools import cache, lru_cache
from math import atan, cos, exp, inf, lgamma, log, pi, sqrt, tan
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Floats
from .._base.errors import InputError
from .rater_intervals import Line, rater_ends

IntervalMethod = Literal["t", "normal"]
_AS_NORMAL = 1e6  # Degrees of freedom.
_AS_UNBOUNDED = 0.95  # From this relative error on, a kurtosis could be hundreds of times as large.
_DEGREE = 48  # Of the polynomial that stands for t's quantile.
Ends = tuple[Floats, Floats]  # The low ends of some intervals, and the high ends.


def normal_quantile(confidence: float) -> float:
    """How many standard errors a two-sided interval reaches each way."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence={confidence!r} must lie between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + confidence) / 2)


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Gauss and Legendre's points and weights, from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(64)
    return (points + 1) / 2, weights / 2


def t_quantile(confidence: float, df: float) -> float:
    """`normal_quantile` for Student's t, with any degrees of freedom from 1 up."""
    z = normal_quantile(confidence)
    if not df < _AS_NORMAL:
        return z
    # With t = sqrt(df) tan(angle), the angle has the density cos^(df - 1), up to a constant.
    # Its integral is concave, so Newton's steps rise to the answer from the normal quantile.
    # The points crowd toward the upper end, near which a fractional power is not smooth.
    even, spacing = _quadrature()
    points, weights = 1 - even**3, 3 * even**2 * spacing
    wanted = confidence * sqrt(pi) / 2 * exp(lgamma(df / 2) - lgamma((df + 1) / 2))
    angle, step = atan(z / sqrt(df)), inf
    while step > 1e-12 * angle:
        reached = angle * float(weights @ np.cos(angle * points) ** (df - 1))
        step = (wanted - reached) / cos(angle) ** (df - 1)
        angle += step
    return sqrt(df) * tan(angle)


@lru_cache(maxsize=16)
def _log_quantile(confidence: float) -> np.polynomial.Chebyshev:
    """The logarithm of `t_quantile`, as a polynomial in one over the degrees of freedom."""

    def exact(inverses: Floats) -> Any:
        return [log(t_quantile(confidence, 1 / inverse)) for inverse in inverses.tolist()]

    return np.polynomial.Chebyshev.interpolate(exact, _DEGREE, domain=(0, 1))


def t_quantiles(confidence: float, df: Floats) -> Floats:
    """`t_quantile` for many degrees of freedom at once."""
    return np.asarray(np.exp(_log_quantile(confidence)(1 / df)))


def t_p_values(t: Floats, df: Floats) -> Floats:
    """Two-sided p-values of Student's t, from the density of the angle in `t_quantile`."""
    df = np.minimum(df, _AS_NORMAL)
    start = np.arctan(np.abs(t) / np.sqrt(df))
    # Beyond this width the density is too small to count.
    width = np.minimum(pi / 2, np.sqrt(start**2 + 80 / df)) - start
    tail = sum(
        w * np.cos(start + width * x) ** (df - 1) for x, w in zip(*_quadrature(), strict=True)
    )
    log_ratio = np.array([lgamma((n + 1) / 2) - lgamma(n / 2) for n in df.ravel().tolist()])
    p_values: Floats = 2 / sqrt(pi) * np.exp(log_ratio).reshape(df.shape) * width * tail
    return np.minimum(p_values, 1.0)


def f_p_value(f: float, numerator_df: float, denominator_df: float) -> float:
    """The upper tail of Fisher's F, from the density of its logarithm."""
    a, b = numerator_df / 2, denominator_df / 2
    roots = np.linspace(0, 13, 40_001)  # The points crowd where the tail starts.
    z = log(max(f, 1e-30) * a / b) + roots**2
    density = np.exp(a * z - (a + b) * np.logaddexp(0, z) + lgamma(a + b) - lgamma(a) - lgamma(b))
    return min(float(density @ roots) * 2 * float(roots[1]), 1.0)


def _of_spread(estimate: Floats, reach: Floats, least_base: Floats | float) -> Ends:
    """Symmetric in the logarithm of the distance from a floor, since a low estimate has a low SE.

    The floor is 0, or lower for an estimate under `least_base`, which may be negative.
    """
    base = np.maximum(estimate, least_base)
    relative = np.where(reach == 0, 0.0, reach / base)
    return estimate + base * np.expm1(-relative), estimate + base * np.expm1(relative)


def _of_kurtosis(kurtosis: Floats, reach: Floats, df: Floats) -> Ends:
    """On the scale of 1 / kurtosis, as samples tend to miss the values that raise it.

    Heavy tails still lie above that too often, so the upper end is stretched: by a factor that
    tends to 1 as the interval narrows, and by one for a kurtosis above 3 whose error rests on few
    groups. No distribution has a kurtosis below 1. If the whole interval would lie there, the
    data say next to nothing, and it has no upper end.
    """
    relative = reach / kurtosis
    low = np.where(kurtosis > 0, kurtosis / (1 + relative), kurtosis - reach)
    high = kurtosis / (1 - relative) / (1 - relative**2)
    high = high + (high - kurtosis) * 3 * (1 - 3 / np.maximum(kurtosis, 3)) / np.sqrt(df)
    is_open = (reach >= _AS_UNBOUNDED * kurtosis) | (high < 1 - 1e-9)
    return low.clip(1), np.where(is_open, inf, high.clip(1))


def _of_skewness(skewness: Floats, reach: Floats) -> Ends:
    """Longer away from zero, since a sample that misses the long tail has too low an SE as well.

    The stretch is at most twofold, and fades as the interval narrows or the skewness vanishes.
    """
    stretch = reach * np.minimum(reach, 1) * skewness.clip(-1, 1)
    return skewness - reach + stretch.clip(max=0), skewness + reach + stretch.clip(min=0)


def _ends(statistic: str, estimate: Floats, se: Floats, df: Floats, quantile: Floats) -> Ends:
    reach = quantile * se
    low, high = estimate - reach, estimate + reach
    if statistic == "skewness":
        return _of_skewness(estimate, reach)
    if statistic == "kurtosis":
        return _of_kurtosis(estimate, reach, df)
    if statistic == "excess_kurtosis":
        low, high = _of_kurtosis(estimate + 3, reach, df)
        return low - 3, high - 3
    if statistic == "variance_share":
        possible = (estimate >= 0) & (estimate <= 1)
        return np.where(possible, low.clip(0), low), np.where(possible, high.clip(max=1), high)
    if statistic.startswith("icc") or statistic == "reliability":
        if statistic != "reliability":  # With few groups it lies too low, as a variance does.
            _, high = _of_spread(estimate, reach, se * np.sqrt(df))
        low = np.where(estimate >= 0, low.clip(0), low)
        return low, np.where(estimate <= 1, high.clip(max=1), high)
    if statistic == "design_effect":
        on_log_scale = _of_spread(estimate, reach, 0.0)
        low, high = np.where(estimate > 0, on_log_scale, (low, high))
    if statistic == "mu2":
        return _of_spread(estimate, reach, se * np.sqrt(df))
    if statistic == "sd":
        low, high = _ends("mu2", estimate**2, 2 * estimate * se, df, quantile)
        return np.sqrt(low.clip(0)), np.sqrt(high)
    return low, high


@np.errstate(all="ignore")  # An end may be infinite, and what is not identified is NaN.
def intervals(
    statistic: str,
    estimates: ArrayLike,
    se: ArrayLike,
    df: ArrayLike | None,
    confidence: float,
    line: Line | None = None,
) -> Ends:
    """The intervals for some estimates of a statistic. Both ends are NaN if any input is.

    Without `df` they are the estimates, less and plus z standard errors. `line` gives the other
    columns, from which the ICCs of crossed factors take theirs.
    """
    estimates, se = np.asarray(estimates, np.float64), np.asarray(se, np.float64)
    if df is None:
        reach = normal_quantile(confidence) * se
        return estimates - reach, estimates + reach
    df = np.asarray(df, np.float64)
    kind = statistic.removeprefix("change_")  # `lags` has the statistics of a change.
    low, high = _ends(kind, estimates, se, df, t_quantiles(confidence, df))
    if line and (by_f := rater_ends(statistic, line, confidence)) is not None:
        low, high = np.where(np.isnan(by_f), (low, high), by_f)
    return low, high


def interval(
    statistic: str,
    estimate: float,
    se: float,
    df: float | None,
    confidence: float,
    line: Line | None = None,
) -> tuple[float, float]:
    """`intervals` for one estimate."""
    low, high = intervals(statistic, estimate, se, df, confidence, line)
    return float(low), float(high)
