"""Intervals for the ICCs of crossed factors, which are McGraw and Wong's (1996) if balanced.

An ICC is T / (T + E), for the targets' variance T and an error variance E. The targets' means
have the variance T + N. With the true ratio T/E, that estimate over the one of N + (T/E)·E, which
rests on the other mean squares, is taken to follow an F distribution.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .statistics import EVERY_STATISTIC

Line = Callable[[str], Any]  # Gives a column's value or values, or None if there is no such column.
F_PARTS = ("_df1", "_df2", "_noise")  # An ICC's columns for the F's degrees of freedom, and N/E.
F_COLUMNS = [name + end for name in EVERY_STATISTIC if name.startswith("icc_") for end in F_PARTS]


@lru_cache(maxsize=256)
def f_quantiles(confidence: float, df1: float, df2: float) -> Floats:
    """The two quantiles of F between which it lies with some probability."""
    steps = np.linspace(-5, 5, 2001)
    logs = np.sqrt(2 / df1 + 2 / df2) * np.sinh(steps)  # Of F, with most points near its centre.
    log_density = df1 / 2 * logs - (df1 + df2) / 2 * np.logaddexp(np.log(df2 / df1), logs)
    density = np.exp(log_density - log_density.max()) * np.cosh(steps)
    below = (density.cumsum() - density / 2) / density.sum()
    return np.exp(np.interp([(1 - confidence) / 2, (1 + confidence) / 2], below, logs))


def rater_ends(statistic: str, line: Line, confidence: float) -> Floats | None:
    """The low ends and the high ends, NaN where there is no F; or None for other statistics."""
    name = "icc_agreement" if statistic == "variance_share" else statistic  # They are the same.
    if line(name + F_PARTS[0]) is None:
        return None
    icc, df1, df2, noise = (np.asarray(line(name + end), np.float64) for end in ("", *F_PARTS))
    quantiles, known = np.full((*icc.shape, 2), np.nan), (df1 > 0) & (df2 > 0)
    pairs = zip(df1[known].tolist(), df2[known].tolist(), strict=True)
    quantiles[known] = np.reshape([f_quantiles(confidence, *pair) for pair in pairs], (-1, 2))
    odds = (icc / (1 - icc) + noise) / quantiles.T[::-1] - noise
    ends: Floats = 1 - 1 / (1 + odds.clip(np.where(icc >= 0, 0, -1)))
    consistency = name.replace("agreement", "consistency")
    if name != consistency and (most := rater_ends(consistency, line, confidence)) is not None:
        ends = np.where(most < ends, most, ends)  # Agreement is never the higher in truth.
        ends[1] = np.maximum(ends[1], icc)
    return ends
