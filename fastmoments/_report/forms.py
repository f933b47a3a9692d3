"""How an analysis's results are laid out. Renderers know an analysis by its `Form` alone.

A result has some *lines* for each sample, such as one for each level or each lag. *Keys* name
a line, and *columns* hold its numbers. A *fact* is a column that all of a sample's lines share.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from math import inf, nan
from typing import Any, Literal, NamedTuple

from .._base.notes import Note
from .._data.labels import plain
from .._inference.intervals import interval
from .._options.style import CONFIDENCE
from . import words
from .words import Labels

Row = dict[str, Any]  # One line's columns and facts. "_codes" has those of its notes.
Shown = tuple[str, str]  # A value in words, and its standard error.


class Column(NamedTuple):
    """A column of the tidy table."""

    name: str
    title: str = ""
    kind: Literal["number", "count", "p-value", "text", "names", "map"] = "number"
    dimension: int = 0  # Doubling the outcome multiplies it by 2 to this power.
    location: bool = False  # Whether adding to the outcome adds as much to it.
    shown: bool = False  # In tables for people, unless others are chosen.
    plotted: bool = False
    normal: float | None = None  # Its value for a normal distribution, if that is fixed.
    possible: tuple[float, float] = (-inf, inf)  # The values that a distribution can have.
    short: str = ""  # A title for a narrow column.
    with_interval: bool = False  # Whether tidy tables hold its interval, given a "_df".
    of_sample: bool = False  # Whether all of a sample's lines share it.

    @property
    def heading(self) -> str:
        """Its title in a table for a paper."""
        return words.capitalized(self.short or self.title or self.name.replace("_", " "))

    @property
    def is_shape(self) -> bool:
        """Whether it divides a higher moment by a power of the variance."""
        return self.normal is not None

    def beside(self, suffix: str) -> Column:
        """The column that holds its "_se", "_df" or the like."""
        if suffix.endswith("_p"):
            return Column(self.name + suffix, kind="p-value")
        return Column(self.name + suffix, dimension=0 if suffix == "_df" else self.dimension)

    def spell(self, value: Any, decimals: int | None = None) -> str:
        """A value in words. Ratios are too noisy to deserve a fourth digit."""
        if self.kind == "count":
            return words.count(value)
        if self.kind == "p-value":
            return words.p_value(value, decimals)
        is_ratio = self.shown and not self.dimension
        return words.number(value, 3 if is_ratio or self.is_shape else 4, decimals)

    def is_unusable(self, row: Row) -> bool:
        """Whether an estimate, or its test, divides by a variance that may be zero."""
        known = words.is_known(row.get(self.name))
        return (
            (self.is_shape or self.kind == "p-value") and known and "weak_variance" in row["_codes"]
        )

    def is_impossible(self, row: Row) -> bool:
        """Whether no distribution has this value, or this skewness and kurtosis together."""
        if not words.is_known(row.get(self.name)):
            return False
        if self.is_shape:
            return "impossible_moments" in row["_codes"]
        least, most = self.possible
        return not least <= row[self.name] <= most

    def interval(self, row: Row, confidence: float = CONFIDENCE) -> tuple[float, float]:
        """A line's confidence interval. Without degrees of freedom it is the normal one."""
        estimate, se, df = (row.get(self.name + suffix) for suffix in ("", "_se", "_df"))
        if estimate is None or se is None:
            return nan, nan
        return interval(self.name, estimate, se, df, confidence, row.get)

    def at_a_glance(self, row: Row) -> Shown:
        """A line's value and its standard error."""
        if self.is_unusable(row):
            return words.UNUSABLE if self.is_shape else words.ABSENT, ""
        if words.is_known(row[self.name]) and f"{self.name}_se" in row:
            return self.spell(row[self.name]), words.standard_error(row[f"{self.name}_se"])
        return self.spell(row[self.name]), ""


NOTES_COLUMN = Column("notes", kind="text")


class Section(NamedTuple):
    """One sample's result: the one kind of result that renderers see."""

    form: Form
    y: str
    by: Mapping[str, Any]
    keys: Mapping[str, Sequence[Any]]  # These and the columns have a value for each line.
    columns: Mapping[str, Sequence[Any]]
    facts: Mapping[str, Any]
    notes: Sequence[Note]
    by_labels: Mapping[str, str | None] = {}  # A file's labels for the values of `by`.
    base: Mapping[str, Any] = {}  # The by-value that it is compared with, if any.
    base_labels: Mapping[str, str | None] = {}

    def lines(self) -> Iterator[tuple[tuple[Any, ...], Row]]:
        """Each line's keys, and its row. A note on no line's level concerns them all."""
        levels = self.keys["level"] if self.form.by_level else ()
        for line, keys in enumerate(zip(*self.keys.values(), strict=True)):
            row = {**self.facts, **{name: values[line] for name, values in self.columns.items()}}
            own = (note for note in self.notes if note.level not in levels or note.level == keys[0])
            row["_codes"] = {note.code for note in own}
            yield keys, row

    @property
    def place(self) -> str:
        """Its by-values in a phrase."""
        return ", ".join(
            f"{words.label(name)} = {words.by_value(value, self.by_labels.get(name))}"
            for name, value in self.by.items()
        )

    def described(self) -> dict[str, Any]:
        """All but the lines, as strict JSON holds it."""
        by = {name: plain(value) for name, value in self.by.items()}
        described: dict[str, Any] = {"by": by, "y": self.y, "notes": list(map(asdict, self.notes))}
        if self.by_labels:
            described["by_labels"] = self.by_labels
        if covariates := self.facts.get("covariates"):
            described["covariates"] = covariates
        described |= {name: self.facts.get(name) for name in self.form.described_facts}
        return dict(words.strict(described))


class Form:
    """The declaration of a kind of result. A subclass gives at least the first four attributes."""

    name: str  # Of the lines in JSON, and of the form in a table's metadata.
    title: str  # The outcome's name follows it.
    keys: Sequence[Column]  # Empty if the user's ids name the lines.
    columns: Sequence[Column]  # In the tidy table's order. It leaves out those that are absent.
    later_columns: Sequence[Column] = ()  # These give way to a `by` column of the same name.
    last_columns: Sequence[Column] = ()  # As do these, which follow the by-values' labels.
    by_level = False  # Whether the lines are the levels, which notes and labels can name.
    described_facts: Sequence[str] = ()  # For JSON and the table's metadata.

    @cached_property
    def declared(self) -> Mapping[str, Column]:
        """All columns by name."""
        columns = (*self.columns, *self.later_columns, *self.last_columns)
        return {column.name: column for column in columns}

    @cached_property
    def counts(self) -> set[str]:
        """The names of the columns of whole numbers."""
        return {name for name, column in self.declared.items() if column.kind == "count"}

    @property
    def lists_notes(self) -> bool:
        """Whether each tidy row has its outcome and notes. Else only the metadata has them."""
        return "notes" in self.declared

    @property
    def needed(self) -> list[str]:
        """The columns by which a table of this form is known."""
        shown = [column for column in self.columns if column.shown]
        return [column.name for column in (*self.keys, *shown)]

    def usual(self) -> list[Column]:
        """The columns of a table for a paper, unless others are chosen."""
        return [column for column in self.declared.values() if column.shown]

    def heading(self, section: Section) -> list[str]:
        """The lines above a printed table."""
        where = f" where {section.place}" if section.by else ""
        return [f"{self.title} {words.label(section.y)}{where}"]

    def at_a_glance(self, section: Section) -> list[list[Shown]]:
        """The cells of one section, if it prints alone: a head, and a title on each line."""
        return []

    def explanation(self, section: Section, labels: Labels) -> str:
        """What a reader of any table must know of its numbers."""
        return ""

    def definitions(self, section: Section, shown: Container[str]) -> str:
        """What those of the `shown` columns mean whose titles could mislead."""
        return ""

    def shown_keys(self, section: Section) -> Mapping[str, Sequence[Any]]:
        """The keys as people are to see them."""
        return section.keys

    def at_a_glance_together(self, first: Section) -> list[Column]:
        """The columns of one printed table for several sections. With none, each prints alone."""
        return self.usual()

    def pooled(self, sections: Sequence[Section]) -> Section:
        """A section that stands for several, in the lines above and below their table."""
        return sections[0]._replace(by={}, notes=[n for each in sections for n in each.notes])

    def also_shown(self, sections: Sequence[Section]) -> list[Column]:
        """Columns without which the others would mislead, and which every table shows."""
        return []

    def errors(self, section: Section, labels: Labels) -> str:
        """How the standard errors were found."""
        levels = None if self.by_level else section.facts.get("levels")  # As a tidy table has them.
        outer = section.facts.get("clustered_by") or (levels or [None])[0]
        method = section.facts.get("se_method") or "jackknife"
        return f"{method}, clustered by {labels(outer)}" if outer else method

    def remarks(self, section: Section) -> Iterator[str]:
        """The paragraphs under a printed table, before its notes."""
        yield self.explanation(section, Labels({}))
        if any(name.endswith("_se") for name in section.columns):
            yield f"{words.IN_PARENTHESES} {self.errors(section, Labels({}))}."

    def caveat(self, section: Section) -> str:
        """The last words under a printed table."""
        return ""

    def method(self, section: Section) -> dict[str, str]:
        """How the numbers were made, under titles. Tables show what differs between results."""
        return {}

    def roughness(self, row: Row) -> str:
        """Why a line's numbers are too rough to set a plot's scale, if they are."""
        return ""

    def plot(self, entries: Sequence[Any], confidence: float, labels: Labels) -> Any:
        """A matplotlib figure of some `entries.Entry`s, or None for the usual dots."""
        return None
