"""For type checkers: the keywords that leave the type of a function's result as it is.

A function returns `Moments` for one outcome without `by`, and otherwise `Results`. Its overloads
say so, and take their other keywords from here.
"""

from .._options.checks import Names
from .._options.estimating import Compare, Order
from .._options.model import Fit
from .._options.reading import Missing, ReadingKeywords


class CommonKeywords(ReadingKeywords, total=False):
    """Those that `estimate`, `shocks` and `crossed` share."""

    order: Order
    se: bool
    threads: int | None
    missing: Missing
    covariates: Names | None
    categorical: Names | None
    fit: Fit
    common_fit: bool
    where: str | None
    scheduler: str | None
    min_count: int | None


class TimedKeywords(CommonKeywords, total=False):
    """Those that `estimate` and `shocks` share."""

    weights: str | None
    compare: Compare | None
    cluster: str | None
    joint: bool
    time_format: str | None
