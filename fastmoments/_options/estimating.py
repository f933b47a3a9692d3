"""The options that analyses share, beside those of the model and of reading."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from typing import Any, Literal, NamedTuple

from .._base.errors import InputError
from .checks import Checked
from .model import Model

Compare = str | Mapping[str, Any]
Order = Literal[4, 3, 2]
Variances = tuple[float, ...]

# What these two keywords mean for a summary.
NARROWING = {
    "by": "The by-columns to keep, if not all. The others are added up, and `[]` keeps none.",
    "where": "Keep only the groups that meet a condition on the by-columns and the ids.",
}

_VARIANCES_RULE = (
    "variances takes one number for each level, from the outermost to the residual. None may be "
    "negative, and the residual's must be positive."
)


class Base(NamedTuple):
    """A `by` column, and the value of it that others are compared with. None is its first."""

    column: str
    value: Any = None

    @classmethod
    def of(cls, compare: Any) -> Base:
        """Check a caller's `compare`."""
        if isinstance(compare, Base):
            return compare
        if isinstance(compare, str):
            return cls(compare)
        if isinstance(compare, Mapping) and len(compare) == 1:
            ((column, value),) = compare.items()
            if value is not None and isinstance(value, Hashable):
                return cls(column, value)
        raise InputError(
            f"compare={compare!r} cannot be used. Give one by column, such as 'union', or that "
            "column with the value to compare with, such as {'union': 0}."
        )


def _checked_variances(variances: Any) -> tuple[float, ...]:
    """A caller's variances, whose number is checked once the levels are known."""
    ordered = isinstance(variances, Iterable) and not isinstance(variances, str | Mapping | set)
    values = list(variances) if ordered else []
    numbers = all(isinstance(value, Real) and 0 <= float(value) < inf for value in values)
    if not values or not numbers or not values[-1] > 0:
        raise InputError(f"variances={variances!r} cannot be used. {_VARIANCES_RULE}")
    return tuple(map(float, values))


@dataclass(frozen=True, kw_only=True)
class Options(Checked):
    """What every analysis takes. Each adds its own options in a subclass.

    Options
    -------
    se
        Add standard errors, and the intervals, tests and checks that rest on them.
    cluster
        A column, such as a town, whose units the jackknife leaves out in place of the outermost
        groups. Each group must lie in one of them. It turns `se` on.
    joint
        Keep the covariance between all by-groups, outcomes and waves, for `derive`. It turns `se`
        on.
    min_count
        Blank every number of a by-group with fewer outermost units than this.
    """

    se: bool = False
    cluster: str | None = None
    joint: bool = False
    min_count: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.cluster, str | None) or self.cluster == "":
            raise InputError(f"cluster takes a column's name, not {self.cluster!r:.40}.")
        if self.joint or self.cluster is not None:
            object.__setattr__(self, "se", True)
        if (variances := getattr(self, "variances", None)) is not None:  # Several analyses take it.
            object.__setattr__(self, "variances", _checked_variances(variances))

    def applied_to(self, model: Model) -> Model:
        """The model, with what these options change in how the rows are read and arranged."""
        self.check_model(model)
        if self.cluster in model.outcomes:
            raise InputError(f"{self.cluster!r} is the outcome, so it cannot be the cluster.")
        cluster = None if self.cluster == model.levels[0] else self.cluster
        return replace(model, cluster=cluster, joint=self.joint) if cluster or self.joint else model

    def check_model(self, model: Model) -> None:
        """Refuse what has no meaning for a model."""
        count, levels = len(getattr(self, "variances", None) or ()), len(model.levels) + 1
        if count not in (0, levels):
            raise InputError(
                f"variances lists {count}, but there are {levels} levels. {_VARIANCES_RULE}"
            )


@dataclass(frozen=True, kw_only=True)
class LevelOptions(Options):
    """What every analysis takes that gives the moments of some levels.

    Options
    -------
    order
        The highest moment wanted.
    compare
        Add each by-group's differences from a base, with standard errors. Give a `by`
        column, whose first value is then the base, or `{column: value}`. It turns `se` on.
    """

    order: Order = 4
    compare: Any = None  # A `Base`, once it is checked.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.compare is not None:
            object.__setattr__(self, "compare", Base.of(self.compare))
            object.__setattr__(self, "se", True)

    def check_model(self, model: Model) -> None:
        """The base must be a by-group."""
        super().check_model(model)
        if self.compare and self.compare.column not in model.by:
            raise InputError(f"compare names {self.compare.column!r}. Name it in by (--by) too.")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Options):
    """What an analysis takes that can correct its estimates for the fit of covariates.

    Options
    -------
    correct_fit
        Correct the moments and their standard errors for what the fit of the covariates took.
        With `se`, it also gives the slopes' standard errors.
    """

    correct_fit: bool = False
