"""The moments of every level: from any source, and from offsets."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa

from .._analyses.moments import ANALYSIS, Estimator, FourthMoment, Method, WeightingName
from .._base.arrays import Numbers
from .._base.threads import Pool
from .._compiled.reduction.nested import BadRowsError, Nested
from .._data.grouping.samples import Shard, no_drops
from .._data.sources import csr
from .._data.sources.columns import Findings
from .._engines.shards import HeldShards, OneShard
from .._options.checks import Names
from .._options.estimating import Compare, Order
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.analysis import Call
from .._pipeline.run import analyse
from .._pipeline.study import Study
from .._report.moments import Moments
from .._report.results import Results, warn, with_options
from .documenting import documented
from .keywords import TimedKeywords


class _Keywords(TimedKeywords, total=False):
    correct_fit: bool
    weighting: WeightingName
    fourth_moment: FourthMoment
    estimator: Estimator
    variances: Sequence[float] | None
    time: str | None
    serial_lags: int | None


@overload
def estimate(
    data: Any, y: str, levels: Names | None = None, *, by: None = None, **more: Unpack[_Keywords]
) -> Moments: ...
@overload
def estimate(
    data: Any,
    y: Names,
    levels: Names | None = None,
    *,
    by: Names | None = None,
    **more: Unpack[_Keywords],
) -> Results: ...
@documented(ANALYSIS.keywords)
def estimate(
    data: Any,
    y: Names,
    levels: Names | None = None,
    *,
    by: Names | None = None,
    min_count: int | None = None,
    compare: Compare | None = None,
    weighting: WeightingName = Method.weighting,
    order: Order = Method.order,
    fourth_moment: FourthMoment = Method.fourth_moment,
    estimator: Estimator = Method.estimator,
    variances: Sequence[float] | None = None,
    se: bool = Method.se,
    cluster: str | None = None,
    joint: bool = False,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    weights: str | None = None,
    time: str | None = None,
    covariates: Names | None = None,
    categorical: Names | None = None,
    fit: Fit = Model.fit,
    common_fit: bool = False,
    correct_fit: bool = False,
    where: str | None = None,
    scheduler: str | None = None,
    time_format: str | None = None,
    serial_lags: int | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Any:
    """Estimate the central moments of every latent level of nested data.

    The model is `y = mean + one effect for each level + residual`, with all terms
    independent and identically distributed within their level. `mu2`, `mu3`, `mu4`
    and `kappa4` are exactly unbiased, however unbalanced the design. The method
    extends Ben-Moshe and Genesove, "Unbiased Estimation of Central Moments in
    Unbalanced Two- and Three-Level Models" (arXiv 2602.03469).

    `se=True` also checks the model against the leave-out estimator. `time` changes no
    estimate, but adds a note if the residuals are serially correlated.

    Returns
    -------
    Moments or Results
        A `Moments` prints as a table. `r["school"]` is a `Level`, with `variance`, `icc`,
        `skewness`, `kurtosis` and so on, and `r.notes` says what to know before using them.
        With `by` or several outcomes, a `Results` holds a `Moments` for each.

    Raises
    ------
    InputError
        For unusable input, or if no variance at all can be estimated.

    See Also
    --------
    estimate_table : The same as an Arrow table.
    shocks, lags : For residuals that are correlated in time.
    crossed : For two factors that are not nested.
    correlations : How the effects on several outcomes go together.
    effects : Each unit's own effect.
    format_table, plot_table : Tables for a paper, and plots.

    Examples
    --------
    >>> import fastmoments as fm
    >>> r = fm.estimate(fm.datasets.load("wages"), y="lwage", levels="nr")
    >>> round(r["nr"].mu2, 4), round(r["residual"].kurtosis, 1)
    (0.1339, 18.7)
    """
    return analyse(ANALYSIS, **locals())._returned()


@documented(ANALYSIS.keywords)
def estimate_table(
    data: Any,
    y: Names,
    levels: Names | None = None,
    *,
    by: Names | None = None,
    min_count: int | None = None,
    compare: Compare | None = None,
    weighting: WeightingName = Method.weighting,
    order: Order = Method.order,
    fourth_moment: FourthMoment = Method.fourth_moment,
    estimator: Estimator = Method.estimator,
    variances: Sequence[float] | None = None,
    se: bool = Method.se,
    cluster: str | None = None,
    joint: bool = False,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    weights: str | None = None,
    time: str | None = None,
    covariates: Names | None = None,
    categorical: Names | None = None,
    fit: Fit = Model.fit,
    common_fit: bool = False,
    correct_fit: bool = False,
    where: str | None = None,
    scheduler: str | None = None,
    time_format: str | None = None,
    serial_lags: int | None = None,
    nulls: bool = False,
    **reading: Unpack[ReadingKeywords],
) -> pa.Table:
    """Estimate several outcomes in several by-groups, from one read of the data.

    Parameters
    ----------
    nulls
        Put null in place of NaN, which DuckDB and polars sort above every number.

    Returns
    -------
    pyarrow.Table
        A row for each by-group, outcome and level: the `by` columns, `y`, `level`, `count`,
        the statistics from `mu2` to `variance_share`, any standard errors, `notes`,
        `note_codes` and `has_doubt`.

    See Also
    --------
    estimate : The model, and a result that prints as a table.
    format_table, plot_table : They take this table, or some of its rows.

    Examples
    --------
    >>> import fastmoments as fm
    >>> t = fm.estimate_table(fm.datasets.load("wages"), ["lwage", "hours"], "nr", order=2)
    >>> t["y"].to_pylist(), t["count"].to_pylist()
    (['lwage', 'lwage', 'hours', 'hours'], [545, 4360, 545, 4360])
    """
    keywords = {name: value for name, value in locals().items() if name != "nulls"}
    return analyse(ANALYSIS, **keywords).to_arrow(nulls=nulls)


def _rows_in(groups: Numbers, offsets: list[Numbers]) -> int:
    """How many rows some outermost groups hold."""
    starts, stops = groups, groups + 1
    for level in offsets:
        starts, stops = level[starts], level[stops]
    return int((stops - starts).sum())


def _shard(model: Model, y: Numbers, offsets: list[Numbers], weights: Any, start: int) -> Shard:
    """The outermost groups from number `start` on. The weights are those of all groups."""
    groups, dropped = len(offsets[0]) - 1, no_drops(1, model)
    if weights is not None:
        weights = weights[start : start + groups]
        if not weights.min(initial=1) > 0:
            dropped[..., -1] = _rows_in(np.flatnonzero(~(weights > 0)), offsets)
    data = Nested([*reversed(offsets), np.array([0, groups])], y=y, weights=weights)
    return Shard((start,), [], [data], dropped)


def _all_values(parts: Sequence[tuple[Numbers, Any]]) -> Numbers:
    return np.concatenate([values for values, _ in parts]) if parts[1:] else parts[0][0]


def _from_offsets(
    y: Any, offsets: Any, weights: Any, names: Any, missing: Missing, threads: Any, **keywords: Any
) -> Results:
    """Rows that are grouped already need no pass to find their cells."""
    method, reading, strict = Method(**keywords), Reading(missing, threads), missing == "raise"
    findings = Findings()
    parts = csr.grouped_parts(y, offsets, findings)
    model = Model.for_offsets(names, len(parts[0][1]))
    bounds = list(accumulate((len(arrays[0]) - 1 for _, arrays in parts), initial=0))
    if weights is not None:
        model = replace(model, weights="weights")
        weights = csr.weight_array(weights, bounds[-1], strict)
    method.check_model(model)
    try:
        with Pool(threads) as pool:
            shards = HeldShards(
                OneShard(_shard(model, *part, weights, start), pool)
                for part, start in zip(parts, bounds, strict=False)
            )
            rows = sum(len(values) for values, _ in parts)
            study = Study.of(ANALYSIS, model, method, shards, findings, rows=rows)
            results = ANALYSIS.solve(study)
    except BadRowsError:
        csr.refuse_bad_rows(_all_values(parts), parts[0][1])
        raise
    if strict and study.dropped[0, 0]:
        csr.refuse_missing(_all_values(parts))
    warn(results, stacklevel=3)
    return with_options(results, ANALYSIS.keywords_of(Call(model, method, reading)))


@documented(ANALYSIS.keywords)
def estimate_csr(
    y: Any,
    offsets: Any = None,
    *,
    weighting: WeightingName = Method.weighting,
    order: Order = Method.order,
    fourth_moment: FourthMoment = Method.fourth_moment,
    estimator: Estimator = Method.estimator,
    variances: Sequence[float] | None = None,
    se: bool = Method.se,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    names: Names | None = None,
    weights: Any = None,
) -> Moments:
    """Estimate from values that are grouped already, in one pass and with no copy.

    Parameters
    ----------
    y
        A one-dimensional array of numbers. NaN is missing. Without `offsets`, an Arrow
        array with a list of values for each group, or lists of lists for more levels.
    offsets
        For two levels, n + 1 positions in `y`, from 0 to `len(y)`. For more, a list
        of such arrays, outermost first, each indexing the units of the next. A unit
        without rows is not counted.
    names
        A name for each offsets array: by default "group", or "level_1", "level_2", ...
    weights
        An array with a sampling weight for each outermost group.

    Returns
    -------
    Moments
        As from `estimate`.

    See Also
    --------
    estimate : The model, and rows in any order.
    simulate : It gives such values and offsets.

    Examples
    --------
    >>> import fastmoments as fm
    >>> r = fm.estimate_csr([1, 3, 4, 6, 11, 13], [0, 2, 4, 6], order=2)
    >>> round(r["group"].mu2, 2), r["residual"].mu2
    (25.33, 2.0)
    """
    result: Moments = _from_offsets(**locals())._result(0)
    return result
