"""Each unit's predicted effect."""

from collections.abc import Sequence
from typing import Any, Unpack

import pyarrow as pa

from .._analyses.effects import ANALYSIS
from .._options.checks import Names
from .._options.model import Fit, Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.run import analyse
from .documenting import documented


@documented(ANALYSIS.keywords)
def effects(
    data: Any,
    y: str,
    levels: Names | None = None,
    level: str | None = None,
    variances: Sequence[float] | None = None,
    *,
    by: Names | None = None,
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
    **reading: Unpack[ReadingKeywords],
) -> pa.Table:
    """Predict each unit's own effect, shrunken toward zero by how little its rows say.

    These are best linear predictions, as lme4's `ranef` gives them. They suit ranking
    and screening units.

    Returns
    -------
    pyarrow.Table
        A row for each unit, in order of its ids: those, `n_obs`, the `mean` of its rows,
        `effect`, `effect_sd` (which includes the error of the overall mean), `shrunken_mean`,
        the 95% interval `effect_low` to `effect_high`, `rank`, where 1 is the highest effect,
        and `conditional_sd`, which takes the overall mean as known.

    See Also
    --------
    estimate : The moments of the true effects, which vary more than their predictions.
    format_table, plot_table : They take this table.

    Examples
    --------
    >>> import fastmoments as fm
    >>> first = fm.effects(fm.datasets.load("wages"), "lwage", "nr").to_pylist()[0]
    >>> first["nr"], round(first["effect"], 3), round(first["effect_sd"], 3)
    (13, -0.345, 0.129)
    """
    return analyse(ANALYSIS, **locals()).to_arrow()
