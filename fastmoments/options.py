"""What a caller asks for, checked once."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypedDict

from .errors import InputError

WEIGHTINGS = ("group", "observation", "anova")
ORDERS = (4, 3, 2)
FOURTH_MOMENTS = ("auto", "within", "pooled", "printed")
MISSING = ("drop", "raise")
STATISTICS = (
    *("mu2", "mu3", "mu4", "kappa4"),
    *("sd", "skewness", "kurtosis", "excess_kurtosis", "variance_share"),
)
RESIDUAL = "residual"
MAX_LEVELS = 10  # Id columns. The work for each outer group grows as the cube of this.

Names = str | Sequence[str]


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known. Use {', '.join(map(repr, choices))}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but None or a whole number."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and int(value) >= least):  # type: ignore[call-overload]
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")


def as_names(argument: str, value: Names | None) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    if value is None:
        return ()
    ordered = hasattr(value, "__iter__") and not isinstance(value, str | set | frozenset)
    names = tuple(value) if ordered else (value,)
    for position, name in enumerate(names):
        if not isinstance(name, str):
            raise InputError(
                f"{argument} takes a column's name or a list of names, not {type(name).__name__}."
            )
        if name in names[:position]:
            raise InputError(f"{argument} lists {name!r} twice. Give each column once.")
    return tuple(map(str, names))


def check_levels(names: Sequence[str]) -> None:
    """Refuse levels that a result could not hold."""
    if not names:
        raise InputError("No levels were given. Name the id columns, outermost first.")
    if len(names) > MAX_LEVELS:
        raise InputError(f"{len(names)} levels were given; the limit is {MAX_LEVELS}.")
    if RESIDUAL in names:
        raise InputError(f"The innermost level is always named {RESIDUAL!r}. Rename that id.")


@dataclass(frozen=True)
class Method:
    """How to estimate."""

    weighting: str = "group"
    order: int = 4
    fourth_moment: str = "auto"
    se: bool = False
    min_count: int | None = None

    def __post_init__(self) -> None:
        check_choice("weighting", self.weighting, WEIGHTINGS)
        check_choice("order", self.order, ORDERS)
        check_choice("fourth_moment", self.fourth_moment, FOURTH_MOMENTS)
        check_choice("se", self.se, (False, True))
        check_count("min_count", self.min_count)

    @property
    def printed(self) -> bool:
        """Whether the paper is followed to the letter."""
        return self.fourth_moment == "printed"

    def check_depth(self, ids: int) -> None:
        """Refuse `printed` where the paper has no such formula."""
        if self.printed and (ids != 1 or self.weighting == "anova"):
            raise InputError(
                "fourth_moment='printed' exists only for two levels (one id), with weighting "
                "'group' or 'observation'. Use fourth_moment='auto'."
            )


@dataclass(frozen=True)
class Model:
    """Which columns play which part. `categorical` is a subset of `covariates`."""

    outcomes: tuple[str, ...]
    levels: tuple[str, ...]
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        y: Names,
        levels: Names,
        by: Names | None = None,
        covariates: Names | None = None,
        categorical: Names | None = None,
    ) -> Model:
        """Check a caller's arguments. A categorical column is a covariate, listed or not."""
        factors = as_names("categorical", categorical)
        terms = tuple(dict.fromkeys(as_names("covariates", covariates) + factors))
        model = cls(
            as_names("y", y), as_names("levels", levels), as_names("by", by), terms, factors
        )
        if not model.outcomes:
            raise InputError("No outcome was given. Name its column as y.")
        check_levels(model.levels)
        for name in model.outcomes:
            if name in model.ids + terms:
                raise InputError(f"{name!r} is the outcome, so it cannot be an id or a covariate.")
        for name in set(model.by) & set(model.levels):
            raise InputError(f"{name!r} is in both by and levels. Keep it in one of them.")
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

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns whose values name a cell."""
        return self.by + self.levels

    @property
    def numeric(self) -> tuple[str, ...]:
        """The covariates that are not categorical."""
        return tuple(name for name in self.covariates if name not in self.categorical)


class ReadingKeywords(TypedDict, total=False):
    """Keywords that override what is guessed about a file. See docs/input.md."""

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_rows: int | None
    na_values: Names | None
    keep_na_ids: bool
    sheet: str | int | None


@dataclass(frozen=True)
class Reading:
    """How to read rows. `progress` receives the rows so far and the share of the input done."""

    missing: str = "drop"
    threads: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    na_values: Names | None = None
    keep_na_ids: bool = False
    sheet: str | int | None = None
    progress: Callable[[int, float], None] | None = None

    @classmethod
    def of(cls, missing: str, threads: int | None, keywords: Any) -> Reading:
        """Check a caller's arguments."""
        for name in keywords.keys() - ReadingKeywords.__annotations__.keys():
            hint = ". By-groups need estimate_table." if name in ("by", "min_count") else ""
            raise TypeError(f"unexpected keyword argument {name!r}{hint}")
        return cls(missing, threads, **keywords)

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, MISSING)
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_count("threads", self.threads)
        check_count("skip_rows", self.skip_rows, least=0)
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise InputError(f"delimiter={mark!r} must be one ASCII character, such as ';'.")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"encoding={self.encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
            ) from None
