"""The moments of permanent and of transitory shocks."""

from typing import Any, Literal, Unpack, overload

from .._analyses.shocks import ANALYSIS, ShockOptions
from .._options.checks import Names
from .._options.estimating import Compare, Order
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.run import analyse
from .._report.moments import Moments
from .._report.results import Results
from .documenting import documented
from .keywords import TimedKeywords


class _Keywords(TimedKeywords, total=False):
    serial_lags: int


@overload
def shocks(
    data: Any,
    y: str,
    levels: Names | None = None,
    time: str | None = None,
    *,
    by: None = None,
    each_time: Literal[False] = False,
    **more: Unpack[_Keywords],
) -> Moments: ...
@overload
def shocks(
    data: Any,
    y: Names,
    levels: Names | None = None,
    time: str | None = None,
    *,
    by: Names | None = None,
    each_time: bool = False,
    **more: Unpack[_Keywords],
) -> Results: ...
@documented(ANALYSIS.keywords)
def shocks(
    data: Any,
    y: Names,
    levels: Names | None = None,
    time: str | None = None,
    *,
    serial_lags: int = ShockOptions.serial_lags,
    each_time: bool = ShockOptions.each_time,
    by: Names | None = None,
    min_count: int | None = None,
    compare: Compare | None = None,
    order: Order = ShockOptions.order,
    se: bool = ShockOptions.se,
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
    time_format: str | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Any:
    """Estimate the variance, skewness and kurtosis of permanent and of transitory shocks.

    The model is `y = person + time effect + random walk + transitory shock`, where a person
    is an innermost group. The walk's steps are the permanent shocks, and their moments are
    for one unit of time. Nothing is assumed of the person or time effects. With one id
    column, `mu2`, `mu3`, `mu4` and `kappa4` are exactly unbiased. The times must be waves
    that persons share, but they may be uneven, and persons may miss some.

    `se=True` also checks `serial_lags` against the next larger value.

    Returns
    -------
    Moments or Results
        The levels are "permanent" and "transitory". Their `count` is the persons used, summed
        over the waves. With `by`, several outcomes or `each_time`, there is a `Moments` for each.

    Raises
    ------
    InputError
        For unusable input, or if no shock at all can be estimated.

    See Also
    --------
    estimate : With `serial_lags`, the lasting effect where there is no random walk.
    lags : Whether the covariances level off.

    Examples
    --------
    >>> import fastmoments as fm
    >>> r = fm.shocks(fm.datasets.load("wages"), "lwage", "nr", "year")
    >>> round(r["permanent"].mu2, 3), round(r["transitory"].mu2, 3)
    (0.028, 0.08)
    """
    return analyse(ANALYSIS, **locals())._returned()
