"""`effects`: each unit's predicted effect. `prediction` has the algebra."""

from dataclasses import dataclass

from ..._base.errors import InputError
from ..._base.notes import NOTES
from ..._options.estimating import Options, Variances
from ..._options.model import Model
from ..._pipeline.analysis import Analysis, on_demand

NOTES["few_groups"].sentences.update(
    effects="With only {groups:,.0f} {level!r} units the variances are uncertain. The SDs and "
    "intervals take them as known, and may be too small."
)
NOTES["weak_variance"].sentences.update(
    effects="The SDs and intervals of its effects take it as known, and may be far too small."
)


@dataclass(frozen=True, kw_only=True)
class EffectOptions(Options):
    """Whose effects to predict, and with which variances.

    Options
    -------
    level
        The id whose units are wanted; by default the innermost.
    variances
        One for each level, from the outermost to the residual. By default they are
        estimated with precision weights, and negative ones count as 0.
    """

    level: str | None = None
    variances: Variances | None = None

    def check_model(self, model: Model) -> None:
        """There must be one outcome, and the level must be one of the model's."""
        if len(model.outcomes) > 1:
            raise InputError(f"effects takes one outcome at a time, not {list(model.outcomes)}.")
        if self.level is not None and self.level not in model.levels:
            raise InputError(
                f"level={self.level!r} is not one of the levels, {list(model.levels)}."
            )
        super().check_model(model)


ANALYSIS = Analysis(
    "effects",
    "Predict each unit's own effect.",
    "units",
    EffectOptions,
    on_demand(f"{__name__}.solving", "solve"),
    on_demand(f"{__name__}.form", "EffectForm"),
    refuses={
        "se": "each effect has its effect_sd, and a unit cannot be left out of its own prediction",
        "cluster": "its effect_sd comes from the model, and leaves nothing out",
        "joint": "its table has no standard errors to join",
        "order": "a linear prediction needs only the variances",
        "time": "a prediction does not depend on the order of a unit's rows",
        "time_format": "it takes no time",
        "compare": "by-groups need not have the same units",
    },
    first_job=on_demand(f"{__name__}.solving", "first_job"),
)
