"""`correlations`: how the effects on several outcomes go together. `formulas` has the algebra."""

from dataclasses import dataclass, field

from ..._base.errors import InputError
from ..._base.notes import NOTES, warning
from ..._options.estimating import FitOptions, Variances
from ..._options.model import Model
from ..._pipeline.analysis import Analysis, on_demand
from ..moments import Estimator, Method, WeightingName
from ..moments.weightings import WEIGHTINGS

NOTES["impossible_correlation"] = warning(
    "correlation outside -1 to 1",
    text="The correlation of {first!r} and {second!r} at {level!r}, {correlation:.3g}, is outside "
    "-1 to 1. A ratio of unbiased estimates does this when they are noisy, or when the truth is "
    "near the limit. Report the covariance, with its standard error.",
)
NOTES["weak_variance"].sentences.update(
    correlations="The variance of {outcome!r} at {level!r}, {mu2:.3g}, is not clearly above zero. "
    "Its correlations there divide by it, and are unusable. Report the covariances, which are "
    "still unbiased."
)
NOTES["negative_variance"].sentences.update(
    correlations="The variance of {outcome!r} at {level!r} is estimated as {mu2:.3g}, so it has no "
    "correlations there. Report the covariances, which are still unbiased."
)


@dataclass(frozen=True, kw_only=True)
class CorrelationOptions(FitOptions):
    """How to estimate.

    Options
    -------
    estimator
        Whether to assume independent effects of equal spread, or to leave that out.
    weighting
        How the members of a unit count, as for `estimate`. Both outcomes of a pair get the
        same weights.
    variances
        For precision weights: one for each level, from the outermost to the residual. Only
        their ratios matter. Without them, a pair's weights come from its estimated shares.
    """

    estimator: Estimator = "independent"
    weighting: WeightingName = field(default="group", metadata={"choices": WEIGHTINGS})
    variances: Variances | None = None
    outcomes: tuple[str, ...] = field(default=(), metadata={"option": False})  # The caller's.

    @property
    def method(self) -> Method:
        """How each variance is estimated."""
        return Method(
            order=2, estimator=self.estimator, weighting=self.weighting, variances=self.variances
        )

    def check_model(self, model: Model) -> None:
        """There must be a pair of outcomes."""
        if len(model.outcomes) < 2:
            raise InputError(
                "correlations needs two or more outcomes, as in y=['math', 'reading'] or "
                "--y math,reading."
            )
        self.method.check_model(model)


ANALYSIS = Analysis(
    "correlations",
    "Estimate how several outcomes' effects go together at each level.",
    "cells",
    CorrelationOptions,
    on_demand(f"{__name__}.solving", "solve"),
    on_demand(f"{__name__}.form", "CorrelationForm"),
    refuses={
        "order": "a covariance is a second moment",
        "time": "it pairs the outcomes of one row, whatever the order of the rows",
        "time_format": "it takes no time",
        "compare": "it has no standard errors for differences between by-groups",
    },
    prepare=on_demand(f"{__name__}.pairs", "paired"),
    first_job=on_demand(f"{__name__}.solving", "first_job"),
)
