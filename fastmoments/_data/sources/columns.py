"""What readers are asked for, what they hand back, and how names find their columns."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats
from ..._base.arrow import compute, first_true
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._options.formulas import FACTOR, without_factors
from ..._options.reading import Reading
from .categories import Categories

BATCH_ROWS = 1 << 20
REMARK = "Remark: "  # Starts an entry of `Findings.assumed` that is no guess, and so no doubt.
INFINITY_REMEDY = "Remove that row or make the value missing (the log of 0 is a common cause)."
MISSING_REMEDY = "Use missing='drop' to leave such rows out."


class Role(Enum):
    """What a column is read as."""

    NUMBER = "number"
    ID = "id"
    UNDECIDED = "undecided"  # A covariate, read once to see which of the two it is.


class Column(NamedTuple):
    """A column that the caller named."""

    name: str
    role: Role


class Operand(Column):
    """A number that only terms and conditions use. Stored integers need not become floats."""


@dataclass
class Findings:
    """What readers learn beside the rows."""

    assumed: set[str] = field(default_factory=set)  # Guesses that could change a result.
    untyped: set[str] = field(default_factory=set)  # Ids that are text for want of a type.
    categories: Categories = field(default_factory=Categories)
    # What a column's values no longer show: "ordered"; "date", or a Stata format such as "%tm",
    # for numbers; a period's frequency, as in "period[M]", for its text; or the epochs of its
    # workbooks, "1900" or "1904" or both.
    stored_as: dict[str, str] = field(default_factory=dict)

    def add(self, other: Findings) -> None:
        """Take in what was learned of another part."""
        self.assumed |= other.assumed
        self.untyped |= other.untyped
        self.categories |= other.categories
        self.stored_as |= other.stored_as


def note_on_input(text: str) -> Note:
    """The note for an entry of `Findings.assumed`."""
    if text.startswith(REMARK):
        return note("reading", text=text.removeprefix(REMARK))
    return note("assumed", guess=text)


@dataclass(frozen=True)
class Request:
    """Columns to read. `labels_matter` if ids will be shown, or matched with another file's."""

    columns: tuple[Column, ...] = ()
    reading: Reading = field(default_factory=Reading)
    labels_matter: bool = False
    findings: Findings = field(default_factory=Findings)
    available: list[str] = field(default_factory=list)  # All columns of the latest file opened.
    row_groups: range | None = None  # Of a Parquet file, if not all are wanted.
    by: tuple[str, ...] = ()  # The columns whose categories are wanted.
    surveyed: tuple[str, ...] = ()  # Others whose order is wanted, if they declare one.

    @property
    def names(self) -> list[str]:
        """The names as the caller wrote them."""
        return [column.name for column in self.columns]

    def find(self, available: Sequence[str], where: str) -> list[int]:
        """The position of each requested column among a file's."""
        self.available[:] = available
        return find_columns(self.names, available, where)

    def note_unused(self, kind: str, *used: str) -> None:
        """Note each option for the layout of a file that was given, but is not among `used`."""
        for option in ("delimiter", "encoding", "skip_rows", "sheet"):
            if option not in used and getattr(self.reading, option) is not None:
                self.findings.assumed.add(
                    f"{option} (--{option.replace('_', '-')}) does not apply to {kind}, and had "
                    "no effect there."
                )


class Chunk(NamedTuple):
    """Consecutive rows. `load` gives an array for each column, and may run on any thread."""

    load: Callable[[], Sequence[pa.Array | pa.ChunkedArray]]
    done: float = 0.0  # The share of the input that is read after this chunk.
    file: str = ""


def ready(arrays: Sequence[pa.Array | pa.ChunkedArray], done: float = 0.0) -> Chunk:
    """A chunk that is in memory already."""
    return Chunk(lambda: arrays, done)


class RowError(InputError):
    """Bad input, whose message names a row."""


class UndecidedError(InputError):
    """Some columns' types must be decided from all their values. `with_types` catches this."""

    names: Sequence[str] = ()

    @classmethod
    def of(cls, names: Sequence[str], message: str = "") -> Self:
        """The usual message is for data that can be read only once."""
        error = cls(
            message
            or f"The meaning of {names[0]!r} depends on all its values, but a stream can be "
            "read only once. Read it into a table first; or for dates, give time_format."
        )
        error.names = names
        return error


def unseen_order(name: str) -> str:
    """The note for ordered categories whose order would have taken a second pass."""
    return (
        f"The ordered categories of {name!r} went by their values, since a stream can be read only "
        "once. For their declared order, read it into a table first."
    )


class BadValueError(Exception):
    """One value cannot be used. `row` counts from the start of the rows at hand."""

    def __init__(self, column: str, row: int, problem: str, remedy: str, place: str = "") -> None:
        self.column, self.row, self.place = column, row, place
        self.problem, self.remedy = problem, remedy

    def at(self, rows_before: int, file: str) -> InputError:
        """The error to show, now that the position is known."""
        where = f"row {rows_before + self.row + 1}"
        where += (f" ({self.place})" if self.place else "") + (f" of {file}" if file else "")
        return RowError(f"Column {self.column!r} {self.problem} in {where}. {self.remedy}")


def refuse_infinity(column: str, values: Floats) -> None:
    """Raise for the first infinite value, if there is one."""
    if (infinite := np.isinf(values)).any():
        row = int(infinite.argmax())
        raise BadValueError(column, row, f"is infinite ({values[row]})", INFINITY_REMEDY)


def refuse_missing(
    names: Sequence[str], arrays: Sequence[pa.Array], among: pa.Array | None = None
) -> None:
    """Raise for the first missing value, if there is one in all rows or `among` those marked."""
    found = []
    for name, array in zip(names, arrays, strict=True):
        missing = array.is_null(nan_is_null=True)
        row = first_true(missing if among is None else compute().and_(missing, among))
        if row is not None:
            found.append((row, name))
    if found:
        row, name = min(found)
        raise BadValueError(name, row, "is missing", MISSING_REMEDY)


def fold(name: str) -> str:
    """A name without its case and outer spaces."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def has_columns(names: Sequence[str], available: Sequence[str]) -> bool:
    """Whether each name matches at least one column."""
    return set(map(fold, names)) <= set(map(fold, available))


def find_columns(names: Sequence[str], available: Sequence[str], where: str) -> list[int]:
    """The position of each name: its exact match, or else its only loose one."""
    positions: dict[int, str] = {}
    found = []
    for name in names:
        matches = [i for i, other in enumerate(available) if other == name]
        matches = matches or [i for i, other in enumerate(available) if fold(other) == fold(name)]
        if not matches:
            raise InputError(_not_found(name, available, where))
        if len(matches) > 1:
            shown = " and ".join(repr(available[i]) for i in matches)
            raise InputError(
                f"{name!r} matches more than one column of {where}: {shown}. "
                "Give the exact name, or rename one of them."
            )
        if (twin := positions.setdefault(matches[0], name)) != name:
            raise InputError(f"{twin!r} and {name!r} are the same column of {where}. Give it once.")
        found.append(matches[0])
    return found


def _not_found(name: str, available: Sequence[str], where: str) -> str:
    folded = {fold(other[:200]): other[:200] for other in available[:20_000]}
    near = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    if FACTOR.search(name):
        plain = without_factors(name)
        hint = f" For dummies, pass categorical={plain!r} (--categorical {plain})."
    elif "," in name:
        hint = " Give several columns as a list."
    elif "/" in name and has_columns(name.split("/"), available):
        hint = " List nested levels apart, as in ['a', 'b'] or --levels a,b."
    shown = ", ".join(repr(other[:40]) for other in available[:20])
    more = f" and {len(available) - 20} more" if len(available) > 20 else ""
    return f"There is no column {name!r} in {where}.{hint} Its columns are: {shown}{more}."
