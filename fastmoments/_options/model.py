"""Which columns play which role."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, get_args

from .._base.errors import InputError
from .checks import Names, as_names, check_choice
from .formulas import refuse_formula

Fit = Literal["pooled", "within"]
RESIDUAL = "residual"
MAX_LEVELS = 10  # Id columns. The work for each outer group grows as the cube of this.
SPREADSHEET = "excel"  # The `time_format` of days that count from the end of 1899.
LAST_YEAR = 2068  # The latest that `strptime` reads from two digits.
MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
STATA_PERIODS = {"%tm": "month", "%tq": "quarter", "%th": "half"}  # Counted from 1960.
_TAKES = {
    "where": "a condition as text, such as 'age >= 25'",
    "time_format": "text, such as '%Y%m'",
}


class ColumnType(NamedTuple):
    """What all of a column's values say, where a single batch could not tell."""

    name: str
    kind: str  # "number", "date", "text", or another of Arrow's types.
    day_first: bool | None = None  # Of dates such as 01/02/2000.
    order: tuple[str, ...] = ()  # Of ordered categories.
    unit: str = "day"  # Of a time: also "month", "quarter", "half" or "label".
    times: tuple[Any, ...] = ()  # Of a time that counts by a list,
    steps: tuple[int, ...] = ()  # and the step of each.
    problem: str = ""  # The error to raise if an order or a step is needed.
    doubt: str = ""  # The note to give if the order is used.
    last_year: int = LAST_YEAR  # The latest for which two digits stand,
    is_short_span: bool = False  # and whether the years lie so close that their order is clear.
    on_clock: bool = False  # Whether times with UTC offsets count by what their clocks show.


class Pairing(NamedTuple):
    """How a model whose outcomes are pairs comes by them."""

    outcomes: tuple[str, ...]  # Those that are read, and freed of their covariates.
    positions: tuple[tuple[int, int], ...]  # Among those, of each pair's two.


def check_levels(names: Sequence[str]) -> None:
    """Refuse levels that a result could not hold."""
    if not names:
        raise InputError("No levels were given. Name the id columns, outermost first.")
    if len(names) > MAX_LEVELS:
        raise InputError(f"{len(names)} levels were given; the limit is {MAX_LEVELS}.")
    if RESIDUAL in names:
        raise InputError(f"The innermost level is always named {RESIDUAL!r}. Rename that id.")


@dataclass(frozen=True)
class Model:
    """Which columns play which role. `categorical` is a subset of `covariates`.

    Options
    -------
    y
        The outcome's column, or a term such as `log(wage)`. Where several may be given,
        each drops its own missing rows.
    levels
        The id columns, outermost first. A unit is named by its whole path of ids.
    by
        Columns whose values split the rows into separate samples. A sample that is too
        small to estimate gets NaN, and a note that says why.
    covariates
        Columns or terms, such as `age^2`, whose least-squares fit is taken out first. Without
        `correct_fit`, the estimates are then consistent but not unbiased.
    categorical
        Covariates that enter as dummies, or interactions such as `industry:year`. They need
        not be in `covariates` too.
    weights
        The column of sampling weights, which are constant within an outermost group.
    time
        The column of times, or a term: whole numbers, dates, months, quarters, evenly spaced
        fractions, numbered labels or ordered categories. Dates that lie whole months or weeks
        apart count in their common step, and others by their rank. Rows may come in any order
        and with gaps, but an innermost group has at most one at each time.
    time_format
        How `time` and the dates that `where` looks at are spelled, such as "%Y%m" or
        "%d/%m/%Y". "%q" is a quarter, and "excel" stands for a spreadsheet's day numbers.
    where
        Keep only the rows that meet a condition, such as 'age >= 25'. Text and dates go in
        quotes.
    fit
        Where the covariates' slopes come from: all variation, or only that within the
        innermost groups. Either way, the groups' effects stay in what is left.
    common_fit
        Fit one set of slopes and dummies to all by-groups, with an intercept for each. Their
        means are then adjusted means, as in an analysis of covariance.
    """

    outcomes: tuple[str, ...] = field(default=(), metadata={"keyword": "y"})
    levels: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    time: str | None = None
    where: str | None = None
    fit: Fit = "pooled"
    time_format: str | None = None
    common_fit: bool = False
    cluster: str | None = field(default=None, metadata={"option": False})  # See `Options`.
    joint: bool = field(default=False, metadata={"option": False})
    shows_units: bool = field(default=False, metadata={"option": False})  # Results name them.
    outermost: int = field(default=1, metadata={"option": False})  # See `Analysis`.
    pairing: Pairing | None = field(default=None, metadata={"option": False})
    # For each outcome that is read: another one without which its rows count as missing, or None.
    only_with: tuple[str | None, ...] = field(default=(), metadata={"option": False})
    types: tuple[ColumnType, ...] = field(default=(), compare=False, metadata={"option": False})

    @classmethod
    def of(cls, y: Names, levels: Names, by: Names | None = None, **others: Any) -> Model:
        """Check a caller's arguments. A categorical column is a covariate, listed or not."""
        refuse_formula(y, levels)
        factors = as_names("categorical", others.pop("categorical", None))
        terms = tuple(
            dict.fromkeys(as_names("covariates", others.pop("covariates", None)) + factors)
        )
        named = as_names("y", y), as_names("levels", levels), as_names("by", by)
        if isinstance(pattern := others.get("time_format"), str):
            others["time_format"] = re.sub("%[-#]", "%", pattern)  # Padding is always optional.
        model = cls(*named, terms, factors, **others)
        check_choice("fit", model.fit, get_args(Fit))
        check_choice("common_fit", model.common_fit, (False, True))
        for argument in "weights", "time", "time_format", "where":
            if not isinstance(value := others.get(argument), str | None):
                what = _TAKES.get(argument, "a column's name")
                raise InputError(f"{argument} takes {what}, not {type(value).__name__}.")
        if model.fit == "within" and not terms:
            raise InputError("fit='within' says how to fit covariates. Name some, or drop it.")
        if (pattern := model.time_format) is not None:
            if model.time is None and model.where is None:
                raise InputError("time_format says how time is spelled. Name a time, or drop it.")
            if pattern != SPREADSHEET and not any(code in pattern for code in ("%Y", "%y", "%G")):
                raise InputError(
                    f"time_format={pattern!r} has no year. Write %Y for the year, %m for the "
                    "month, %d for the day and %q for the quarter, as in '%Y%m'."
                )
        if not model.outcomes:
            raise InputError("No outcome was given. Name its column as y.")
        check_levels(model.levels)
        for name in model.outcomes:
            if name in model.ids + terms:
                raise InputError(f"{name!r} is the outcome, so it cannot be an id or a covariate.")
        for name in set(model.by) & set(model.levels):
            raise InputError(f"{name!r} is in both by and levels. Keep it in one of them.")
        if model.time in model.levels:
            raise InputError(f"{model.time!r} is both time and a level. Leave it out of levels.")
        return model

    @classmethod
    def for_offsets(cls, names: Names | None, count: int) -> Model:
        """The model of an outcome and `count` arrays of offsets, which have no column names."""
        numbered = [f"level_{i + 1}" for i in range(count)] if count > 1 else "group"
        levels = as_names("names", numbered if names is None else names)
        if len(levels) != count:
            raise InputError(f"names lists {len(levels)} levels, but there are {count}. Name each.")
        check_levels(levels)
        return cls(("y",), levels)

    def type_of(self, name: str) -> ColumnType | None:
        """A column's type, if it had to be decided from the whole source."""
        return next((decided for decided in self.types if decided.name == name), None)

    @property
    def as_read(self) -> Model:
        """The model of the rows, before any outcomes are paired."""
        return replace(self, outcomes=self.pairing.outcomes, pairing=None) if self.pairing else self

    @property
    def tags(self) -> tuple[str, ...]:
        """The weight, cluster and time. Cells are kept apart by them, but they name no unit."""
        return tuple(name for name in (self.weights, self.cluster, self.time) if name is not None)

    @property
    def cluster_position(self) -> int:
        """That of the cluster among the `ids`."""
        return len(self.by + self.levels) + (self.weights is not None)

    @property
    def left_out(self) -> str:
        """The column whose units the jackknife leaves out."""
        return self.cluster or self.levels[0]

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns whose values name a cell."""
        return self.by + self.levels + self.tags

    @property
    def unit_ids(self) -> list[slice]:
        """Which of the levels' ids name a unit of each level: its own, and those around it."""
        return [slice(i if i < self.outermost else 0, i + 1) for i in range(len(self.levels))]

    @property
    def untimed_ids(self) -> tuple[str, ...]:
        """The ids that are sure to be columns. The time may be a term."""
        return self.ids if self.time is None else self.ids[:-1]

    @property
    def numeric(self) -> tuple[str, ...]:
        """The covariates that are not categorical."""
        return tuple(name for name in self.covariates if name not in self.categorical)
