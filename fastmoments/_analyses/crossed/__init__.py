"""`crossed`: the moments of two crossed effects. `equations` has the algebra."""

from dataclasses import dataclass

from ..._base.errors import InputError
from ..._base.notes import NOTES, doubt, remark
from ..._options.estimating import FitOptions, LevelOptions, Variances
from ..._options.model import Model
from ..._pipeline.analysis import Analysis, on_demand

NOTES["interaction"] = remark(
    fitted="An interaction is fitted, as {share:.0%} of the rows share their cell with another.",
    left_out="No interaction is fitted: that needs a quarter of the rows to share their cell with "
    "another, and {share:.0%} do. Any interaction counts as residual.",
    single="No cell has two rows, so any interaction counts as residual.",
)
NOTES["sorting"] = doubt(
    "effects look correlated",
    text="The effects of {more!r} and {fewer!r} look correlated, as for workers and firms, so "
    "these estimates are biased. They imply that the cells' means have a variance of "
    "{expected:.3g}, but it is {observed:.3g} (SE of the gap {se:.2g}). Such data need a "
    "leave-out fixed-effects tool.",
)
NOTES["not_identified"].sentences.update(
    crossed="The {moments} of the crossed effects cannot be estimated:",
    few_crossed="that needs {order} units of each factor, and {fewer!r} has {units}.",
    few_links="too few units of {more!r} meet several units of {fewer!r}.",
    nested="each {more!r} unit lies in a single {fewer!r} unit, so the factors are nested. Use "
    "estimate(data, {outcome!r}, [{fewer!r}, {more!r}]).",
    one_to_one="{fewer!r} and {more!r} name the same units. Use estimate(data, {outcome!r}, "
    "{fewer!r}).",
    few_repeats="the residual's is needed first, and too few cells hold {order} or more rows.",
)
NOTES["model_mismatch"].sentences.update(
    two_values="The outcome has two values, as pass or fail scores do, so its effects cannot be "
    "independent and add up.",
    together="The residuals of one {factor!r} unit vary together: such units differ in their "
    "spread, or in how strongly they show the other factor's effects.",
    crossed="That breaks the model: do not report a skewness or kurtosis, nor their tests. The "
    "variances, shares and ICCs hold, and their standard errors allow for it.",
)
NOTES["negative_variance"].sentences.update(
    icc_above_one="That makes an ICC of {icc:.3g}, and no ICC is above 1. Do not report either: so "
    "sparse a design suits REML, as in lme4, better than this estimator."
)
NOTES["estimated_weights"].sentences.update(
    crossed="The weights come from estimated variances, so the moments are nearly unbiased."
)
NOTES["few_groups"].sentences.update(
    crossed="{level!r} has only {units:,} units, so intervals are rough for {statistics}."
)


@dataclass(frozen=True, kw_only=True)
class CrossedOptions(FitOptions, LevelOptions):
    """How to weight the cells.

    Options
    -------
    variances
        For the weights: those of the two factors, of the interaction (0 if left out) and of the
        residual. Without them they are estimated first, and the variances and third moments
        are only nearly unbiased.
    min_count
        Blank every number of a by-group with fewer units than this of either factor.
    """

    variances: Variances | None = None
    min_count: int | None = None

    def check_model(self, model: Model) -> None:
        """There must be two factors, and a variance for each level or none."""
        if len(model.levels) == 1 and len(model.outcomes) > 1:
            raise InputError(
                f"factors takes two id columns, not {list(model.levels)}. If the columns "
                f"{list(model.outcomes)} are raters or items, reshape the data to one row for each "
                "score, with a column that names its rater (pandas' melt, Stata's reshape long)."
            )
        if len(model.levels) != 2:
            raise InputError(
                f"factors takes two id columns, not {list(model.levels)}. A third factor with few "
                "values can go in categorical (--categorical). For one id, use estimate."
            )
        for name in set(model.levels) & set(model.categorical):
            raise InputError(f"{name!r} is in both factors and categorical. Keep it in one.")
        if self.variances and len(self.variances) not in (3, 4):
            raise InputError(
                f"variances lists {len(self.variances)}. Give one for each factor, then any for "
                "the interaction, and last the residual's."
            )


ANALYSIS = Analysis(
    "crossed",
    "Estimate the moments of two crossed effects.",
    "cells",
    CrossedOptions,
    on_demand(f"{__name__}.solving", "solve"),
    on_demand("fastmoments._report.level_form", "LevelForm"),
    refuses={
        "weights": "a sampling weight belongs to an outermost group, and here each row lies in "
        "a unit of both factors",
        "time": "it has no check of serial correlation",
        "time_format": "it takes no time",
        "cluster": "its standard errors come from the model of both factors, and leave nothing out",
        "joint": "its standard errors do not measure how by-groups or outcomes go together",
        "compare": "by-groups that share units of a factor are dependent, and its standard "
        "errors do not measure by how much",
    },
    ids=("factors", "The two id columns. An id names the same unit wherever it occurs."),
    outermost=2,
)
