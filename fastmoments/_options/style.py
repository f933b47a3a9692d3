"""What a table for a paper shows, and in which words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

from .._base.errors import InputError
from .checks import Checked, Names, as_names, check_count

STYLED = ("markdown", "latex")  # The formats that a style applies to.
Layout = Literal["rows", "columns"]
PlotKind = Literal["estimates", "density"]
CONFIDENCE = 0.95  # Of intervals, unless another is asked for.
ALIASES = {"variance": "mu2"}  # Other names for statistics.
_MOST_DIGITS = 17


class StyleKeywords(TypedDict, total=False):
    """The keywords that shape a Markdown or LaTeX table; see `format_table`."""

    statistics: Names | None
    digits: int | Mapping[str, int] | None
    labels: Mapping[str, str] | None
    notes: bool | Names | None
    footnote: str | None
    layout: Layout | None
    intervals: bool | None
    slopes: bool | None


@dataclass(frozen=True)
class Style(Checked):
    """Checked `StyleKeywords`. None leaves a choice to the table.

    Options
    -------
    statistics
        The numeric columns to show, in order, such as sd,kurtosis.
    digits
        Decimal places: one number, or one for each statistic, as in mu2=4,kurtosis=1. By default
        there are 4 significant digits, 3 for ratios and 2 for standard errors.
    labels
        Your text for an outcome, level, statistic, `by` column or by-value, as in nr=Person or
        union:1=Member. In Python it is a dict, such as `{"nr": "Person"}`.
    notes
        In place of a mark for each doubt: full for every note in full, some codes, or none. In
        Python, False is none.
    footnote
        Your own words under the table.
    layout
        Whether results stand under one another, in rows, or side by side, in columns.
    intervals
        Show 95% confidence intervals in place of standard errors.
    slopes
        List the numeric covariates' slopes under the table, with their standard errors. They
        need `correct_fit` and `se`.
    """

    statistics: Sequence[str] | None = None
    digits: int | Mapping[str, int] | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] | None = None  # The codes to give in full, or "full" for all.
    footnote: str | None = None
    layout: Layout | None = None
    intervals: bool = False
    slopes: bool = False

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Style:
        """Check what can be checked without the results."""
        for name in keywords.keys() - StyleKeywords.__annotations__:
            raise TypeError(f"got an unexpected keyword argument {name!r}")
        given = {name: value for name, value in keywords.items() if value is not None}
        if "statistics" in given:
            given["statistics"] = tuple(
                map(_unaliased, as_names("statistics", given["statistics"]))
            )
            if not given["statistics"]:
                raise InputError("statistics is empty. Name at least one, such as 'mu2'.")
        if (notes := given.pop("notes", True)) is not True:
            given["notes"] = () if notes is False else as_names("notes", notes)
        if not isinstance(given.get("footnote", ""), str):
            raise InputError("footnote takes the text to put under the table.")
        _check_digits(given.get("digits"))
        if isinstance(given.get("digits"), Mapping):
            given["digits"] = {_unaliased(name): n for name, n in given["digits"].items()}
        _check_labels(given.get("labels", {}))
        return cls(**given)

    def decimals(self, name: str) -> int | None:
        """The decimal places chosen for a statistic, if any."""
        return self.digits.get(name) if isinstance(self.digits, Mapping) else self.digits


def _unaliased(name: str) -> str:
    return ALIASES.get(name, name)


def _check_digits(digits: Any) -> None:
    for value in digits.values() if isinstance(digits, Mapping) else [digits]:
        check_count("digits", value, least=0)
        if value is not None and value > _MOST_DIGITS:
            raise InputError(f"digits={value} is too many. Use at most {_MOST_DIGITS}.")


def _check_labels(labels: Any) -> None:
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for pair in labels.items() for text in pair
    ):
        raise InputError(
            "labels takes a dict from names to text, such as {'nr': 'Person', 'union:1': 'Member'}."
        )
