"""How the effects on several outcomes go together."""

from collections.abc import Sequence
from typing import Any, Unpack

from .._analyses.correlations import ANALYSIS, CorrelationOptions
from .._analyses.moments import Estimator, WeightingName
from .._options.checks import Names
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.run import analyse
from .._report.results import Result, Results
from .documenting import documented


@documented(ANALYSIS.keywords)
def correlations(
    data: Any,
    y: Names,
    levels: Names | None = None,
    *,
    by: Names | None = None,
    se: bool = False,
    cluster: str | None = None,
    joint: bool = False,
    estimator: Estimator = CorrelationOptions.estimator,
    weighting: WeightingName = CorrelationOptions.weighting,
    variances: Sequence[float] | None = None,
    weights: str | None = None,
    covariates: Names | None = None,
    categorical: Names | None = None,
    fit: Fit = Model.fit,
    common_fit: bool = False,
    correct_fit: bool = False,
    where: str | None = None,
    min_count: int | None = None,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    scheduler: str | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Results[Result]:
    """Estimate how the latent effects on two or more outcomes go together at each level.

    Covariances are exactly unbiased. Correlations are their ratios, so they are consistent,
    and may fall outside -1 to 1. Each pair uses the rows that have both of its outcomes.

    Returns
    -------
    Results
        It prints as a matrix for each level. `to_arrow()` has a row for each pair and level:
        `y_1`, `y_2`, `level`, `covariance`, `correlation`, with `se=True` their `_se`, and `n_obs`.
        It holds a `Result` for each by-group: `r[0]["math", "reading", "school"]["correlation"]`.

    See Also
    --------
    estimate : Each outcome's variances.

    Examples
    --------
    >>> import fastmoments as fm
    >>> found = fm.correlations(fm.datasets.load("wages"), ["lwage", "union"], "nr")
    >>> [round(value, 2) for value in found.to_arrow()["correlation"].to_pylist()]
    [0.23, 0.06]
    """
    results: Results[Any] = analyse(ANALYSIS, **locals())
    return results
