"""Covariances and changes at each distance in time."""

from typing import Any, Literal, Unpack, overload

import pyarrow as pa

from .._analyses.lags import ANALYSIS, LagOptions
from .._options.checks import Names
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.run import analyse
from .._report.results import Results
from .documenting import documented


@overload
def lags(
    data: Any,
    y: Names,
    levels: Names | None = None,
    time: str | None = None,
    max_lag: int | None = None,
    *,
    each_time: Literal[True],
    **more: Any,
) -> Results: ...
@overload
def lags(*arguments: Any, joint: Literal[True], **more: Any) -> Results: ...
@overload
def lags(
    data: Any,
    y: Names,
    levels: Names | None = None,
    time: str | None = None,
    max_lag: int | None = None,
    **more: Any,
) -> pa.Table: ...
@documented(ANALYSIS.keywords)  # type: ignore[misc]
def lags(
    data: Any,
    y: Names,
    levels: Names | None = None,
    time: str | None = None,
    max_lag: int | None = None,
    *,
    each_time: bool = LagOptions.each_time,
    by: Names | None = None,
    se: bool = LagOptions.se,
    cluster: str | None = None,
    joint: bool = False,
    weights: str | None = None,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    covariates: Names | None = None,
    categorical: Names | None = None,
    fit: Fit = Model.fit,
    common_fit: bool = False,
    where: str | None = None,
    scheduler: str | None = None,
    min_count: int | None = None,
    time_format: str | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Any:
    """Find how rows of one group covary, and how they change, at each distance in time.

    The pairs of lag h are the rows of one innermost group at times t and t + h. Under
    the model of `estimate`, no statistic depends on h, and half the variance of the change
    is the residual variance.

    Returns
    -------
    pyarrow.Table
        A row for each by-group, outcome and lag that occurs. `covariance` is the sample
        covariance of a pair's two values. `change_mu2`, `change_skewness` and
        `change_kurtosis` are plain sample moments of the later less the earlier.
    Results
        With `each_time`: a result for each wave, whose lines pair it with itself (lag 0, the
        variance) and with each earlier wave. `r[1985][2]["covariance"]` is that of 1983 and 1985.
        With `joint` alone: a result for each by-group and outcome, for `derive`.

    See Also
    --------
    estimate : With `time`, it checks whether the lags matter.
    format_table, plot_table : They take this table.

    Examples
    --------
    >>> import fastmoments as fm
    >>> t = fm.lags(fm.datasets.load("wages"), "lwage", "nr", "year", categorical="year")
    >>> [round(value, 2) for value in t["covariance"].to_pylist()[::3]]
    [0.16, 0.12, 0.08]
    """
    results = analyse(ANALYSIS, **locals())
    return results if each_time or joint else results.to_arrow()
