"""The moments of two crossed effects."""

from collections.abc import Sequence
from typing import Any, Unpack, overload

from .._analyses.crossed import ANALYSIS, CrossedOptions
from .._options.checks import Names
from .._options.estimating import Order
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.run import analyse
from .._report.moments import Moments
from .._report.results import Results
from .documenting import documented
from .keywords import CommonKeywords


class _Keywords(CommonKeywords, total=False):
    correct_fit: bool
    variances: Sequence[float] | None


@overload
def crossed(
    data: Any, y: str, factors: Names | None = None, *, by: None = None, **more: Unpack[_Keywords]
) -> Moments: ...
@overload
def crossed(
    data: Any,
    y: Names,
    factors: Names | None = None,
    *,
    by: Names | None = None,
    **more: Unpack[_Keywords],
) -> Results: ...
@documented(ANALYSIS.keywords)
def crossed(
    data: Any,
    y: Names,
    factors: Names | None = None,
    *,
    variances: Sequence[float] | None = None,
    order: Order = CrossedOptions.order,
    se: bool = CrossedOptions.se,
    by: Names | None = None,
    min_count: int | None = None,
    where: str | None = None,
    covariates: Names | None = None,
    categorical: Names | None = None,
    fit: Fit = Model.fit,
    common_fit: bool = False,
    correct_fit: bool = False,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    scheduler: str | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Any:
    """Estimate the central moments of two crossed effects, such as raters and items.

    The model is `y = mean + one effect for each factor + interaction + residual`, with all
    terms independent. The design may be sparse or complete. The interaction is fitted if at
    least a quarter of the rows share their cell with another. With `variances`, `mu2` and `mu3`
    are exactly unbiased. Fourth moments are nearly so.

    `se=True` also checks for sorting, in which the effects that meet are correlated.

    Returns
    -------
    Moments or Results
        The levels are the two factors, any interaction, as in "a:b", and "residual". Each factor
        has `icc_agreement` and `icc_consistency` for one rating of its units, and
        `icc_agreement_mean` and `icc_consistency_mean` for the mean of their ratings. With `by`
        or several outcomes, a `Results` holds a `Moments` for each.

    Raises
    ------
    InputError
        For unusable input, for factors that are nested, or if no variance can be estimated.

    See Also
    --------
    estimate : For nested levels.

    Examples
    --------
    >>> import fastmoments as fm
    >>> panel = fm.simulate([5000, (4, 12)], crossed=2000, variances=[1, 2, 3])
    >>> r = fm.crossed(panel.to_arrow(), "y", ["a", "b"])
    >>> [round(level.mu2) for level in r]
    [1, 2, 3]
    """
    return analyse(ANALYSIS, **locals())._returned()
