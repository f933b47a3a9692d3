"""Sections with the names that a reader is to see."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._base.errors import InputError
from .._options.model import RESIDUAL
from . import words
from .forms import Column, Row, Section
from .words import Labels

Tables = Mapping[str | None, Sequence[Section]]  # Under the names that the user gave them.


@dataclass
class Entry:
    """One sample of one table."""

    section: Section
    name: str  # Of its table, if there are several.
    by: Mapping[str, str]
    base: Mapping[str, str]  # The by-value that it is compared with, if any.
    outcome: str
    levels: Mapping[str, str]  # The label of each line, if the lines are levels.
    method: Mapping[str, str]  # What was estimated, and how.

    @cached_property
    def lines(self) -> dict[str, Row]:
        """Each line's row, under its label."""
        lines = {}
        for keys, row in self.section.lines():
            label = self.levels.get(keys[0]) or words.key(keys)
            while label in lines:  # Ids that hold commas can be spelled alike.
                label += " "
            lines[label] = row
        return lines

    @property
    def place(self) -> str:
        """Its table's name and its by-values, in a phrase."""
        by = (f"{name} = {value}" for name, value in self.by.items())
        return ", ".join(filter(None, [self.name, *by]))


def _distinct(names: Iterable[str], labels: Labels) -> dict[str, str]:
    """The label of each name. Two with one label would be taken for one."""
    shown = {name: labels(name) for name in names}
    for text, count in Counter(shown.values()).items():
        if count > 1:
            raise InputError(f"labels gives {text!r} to two names in one result. Keep them apart.")
    return shown


def _by_values(
    values: Mapping[str, Any], in_file: Mapping[str, str | None], labels: Labels
) -> dict[str, str]:
    """By-values under their columns' labels: in the user's words, or else in the file's."""
    shown = {}
    for column, title in _distinct(values, labels).items():
        value = words.label(values[column])
        shown[title] = labels(f"{column}:{value}", in_file.get(column) or value)
    return shown


def entries_of(tables: Tables, labels: Labels) -> list[Entry]:
    """The samples of the tables, in order. Levels with one label line up across them."""
    entries = []
    for name, sections in tables.items():
        for section in sections:
            section = section._replace(keys=section.form.shown_keys(section))
            by = _by_values(section.by, section.by_labels, labels)
            base = _by_values(section.base, section.base_labels, labels)
            levels = _distinct(section.keys["level"] if section.form.by_level else (), labels)
            shown = "" if name is None else words.label(name)
            outcome = labels(section.y)
            method = {"Outcome": outcome} | section.form.method(section)
            if weights := section.facts.get("weights"):
                method["Sampling weights"] = labels(weights)
            entries.append(Entry(section, shown, by, base, outcome, levels, method))
    if len({entry.section.form.name for entry in entries}) > 1:
        raise InputError("These tables come from different analyses. Pass those of one.")
    return entries


def merged_order(orders: Iterable[Iterable[str]]) -> list[str]:
    """One order for several lists of names. A new name goes before the next that is known."""
    order: list[str] = []
    for names in orders:
        known, new, before = set(order), list[str](), dict[str, list[str]]()
        for name in names:
            if name in known:
                before[name], new = new, []
            else:
                new.append(name)
        order = [name for old in order for name in (*before.get(old, ()), old)] + new
    return order


def all_lines(entries: Iterable[Entry]) -> list[str]:
    """Every entry's lines in one order."""
    return merged_order(entry.lines for entry in entries)


def applies(entry: Entry, row: Row, column: Column) -> bool:
    """A figure of the whole sample stands once, and the residual has no units to correlate."""
    if column.of_sample:
        return row is next(iter(entry.lines.values()))
    if column.name.startswith("icc_"):  # Only the two crossed factors have these.
        return words.is_known(row.get(column.name))
    if column.name not in ("icc", "reliability"):
        return True
    rows = zip(entry.section.keys.get("level", ()), entry.lines.values(), strict=False)
    return not any(level == RESIDUAL and own is row for level, own in rows)
