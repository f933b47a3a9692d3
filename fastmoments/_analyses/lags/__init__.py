"""`lags`: how rows of one group covary, and how they change, at each distance in time."""

from dataclasses import dataclass

from ..._options.estimating import Options
from ..._pipeline.analysis import Analysis, on_demand


@dataclass(frozen=True, kw_only=True)
class LagOptions(Options):
    """Which lags are wanted.

    Options
    -------
    max_lag
        The longest lag wanted. Without it, a group of n rows has n (n - 1) / 2 pairs.
    each_time
        Give the covariance of each pair of waves, such as years, and each wave's variance, in
        place of the averages over time.
    """

    max_lag: int | None = None
    each_time: bool = False


ANALYSIS = Analysis(
    "lags",
    "Show how rows of one group covary and change at each distance in time.",
    "series",
    LagOptions,
    on_demand(f"{__name__}.solving", "solve"),
    on_demand(f"{__name__}.form", "LagForm"),
    refuses={
        "order": "it always gives the variance, skewness and kurtosis of the change",
        "compare": "by-groups need not have the same lags. Plot them together instead",
    },
)
