"""`estimate`: the moments of every level. docs/method.md has the mathematics.

In the formulas, levels count outward: 0 is the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from ..._base.errors import InputError
from ..._options.estimating import FitOptions, LevelOptions, Variances
from ..._options.model import Model
from ..._pipeline.analysis import Analysis, on_demand
from .weightings import WEIGHTINGS, Weighting

WeightingName = Literal["group", "observation", "anova", "precision"]
Estimator = Literal["independent", "leave-out"]
FourthMoment = Literal["auto", "within", "pooled", "printed"]
LONGEST_TIME = 2**62 - 2  # No two times are further apart, so more `serial_lags` change nothing.


def _weightings(wanted: Callable[[Weighting], bool]) -> str:
    return " or ".join(repr(name) for name, rule in WEIGHTINGS.items() if wanted(rule))


@dataclass(frozen=True, kw_only=True)
class Method(FitOptions, LevelOptions):
    """How to estimate.

    Options
    -------
    estimator
        Whether to assume independent effects of equal spread, or to leave that out. "leave-
        out" stays unbiased where spread or size goes with the effects, as for 0/1 outcomes,
        but describes only the units that have `order` members.
    weighting
        How the members of a unit count. "group" counts them alike. "observation" centres on
        the mean of the rows. "anova" also weights members by size (Henderson I).
        "precision" weights them by the precision of their means, which is the least noisy
        where sizes are unequal.
    variances
        For precision weights: one for each level, from the outermost to the residual.
        Without them they are estimated first, and the moments are only nearly unbiased.
    fourth_moment
        The second equation for the fourth moment. "within" needs parents of 4 members,
        "pooled" does not, and "auto" chooses from the sizes. "printed" reproduces the
        paper's formula, which is biased.
    serial_lags
        The longest distance in time at which a group's residuals may depend on each other.
        Only rows that are further apart then inform its lasting effect. It needs `time`, and
        implies the leave-out estimator.
    """

    estimator: Estimator = "independent"
    weighting: WeightingName = field(default="group", metadata={"choices": WEIGHTINGS})
    variances: Variances | None = None
    fourth_moment: FourthMoment = "auto"
    serial_lags: int | None = field(default=None, metadata={"least": 0})

    def __post_init__(self) -> None:
        super().__post_init__()
        asked, remedy = "estimator='leave-out'", "the estimator"
        if self.serial_lags is not None:
            object.__setattr__(self, "estimator", "leave-out")
            object.__setattr__(self, "serial_lags", min(int(self.serial_lags), LONGEST_TIME))
            asked, remedy = "serial_lags implies leave-out, which", "serial_lags"
        if self.leaves_out and not self.rule.counts_alike:
            raise InputError(
                f"{asked} counts all members of a unit alike. Drop "
                f"weighting={self.weighting!r}, or drop {remedy}."
            )
        if self.leaves_out and self.fourth_moment != "auto":
            raise InputError(
                f"{asked} has one way to the fourth moment. Drop "
                f"fourth_moment={self.fourth_moment!r}, or drop {remedy}."
            )
        if self.variances is not None and not self.rule.assumes_variances:
            raise InputError(
                f"weighting={self.weighting!r} has no use for variances. Drop variances, or use "
                f"weighting={_weightings(lambda rule: rule.assumes_variances)}."
            )

    @property
    def rule(self) -> Weighting:
        """The weighting itself."""
        return WEIGHTINGS[self.weighting]

    @property
    def leaves_out(self) -> bool:
        """Whether the estimator is leave-out."""
        return self.estimator == "leave-out"

    @property
    def printed(self) -> bool:
        """Whether the paper is followed to the letter."""
        return self.fourth_moment == "printed"

    @property
    def needs_pilot(self) -> bool:
        """Whether the variances that the weights assume must be estimated first."""
        return self.rule.assumes_variances and self.variances is None

    def check_model(self, model: Model) -> None:
        """Refuse what has no meaning for a model's levels or weights."""
        super().check_model(model)
        if self.serial_lags is not None and model.time is None:
            raise InputError(
                "serial_lags needs each row's time: name the column of years, waves or dates as "
                "time (--time). Summaries and offsets hold no times."
            )
        if self.printed and (len(model.levels) != 1 or not self.rule.in_paper):
            raise InputError(
                "fourth_moment='printed' exists only for two levels (one id), with weighting "
                f"{_weightings(lambda rule: rule.in_paper)}. Use fourth_moment='auto'."
            )
        if self.correct_fit and model.covariates and self.printed:
            raise InputError(
                "The paper has no correction for a fit. Drop fourth_moment='printed', or drop "
                "correct_fit."
            )
        if self.correct_fit and model.covariates and self.serial_lags is not None:
            raise InputError(
                "correct_fit assumes that the residuals are independent, and serial_lags that "
                "they are not. Drop one of them."
            )
        if self.printed and model.weights is not None:
            raise InputError(
                "The paper has no sampling weights. Drop fourth_moment='printed', or drop weights."
            )


ANALYSIS = Analysis(
    "estimate",
    "Estimate each level's moments from rows.",
    "cells",
    Method,
    on_demand(f"{__name__}.solving", "solve"),
    on_demand("fastmoments._report.level_form", "LevelForm"),
    first_job=on_demand(f"{__name__}.solving", "first_job"),
)
