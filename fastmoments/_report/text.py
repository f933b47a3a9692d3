"""Results at a glance, for a terminal or a notebook. Several stand in one compact table."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

from .._base.notes import NOTES, Note
from .._base.wording import listed
from .._options.style import Style
from . import words
from .entries import Entry, entries_of
from .forms import Column, Section, Shown
from .grid import chosen_columns, places_of, series_of
from .words import Labels

_WIDTH = 100
_MOST_NAMED = 4  # By-groups before a note.
_MOST_ALIKE = 2  # Notes of one kind that are printed in full.


class Glance(NamedTuple):
    """A table with some lines above it and below it. Its first `titles` columns hold words."""

    heading: Sequence[str]
    table: Sequence[Sequence[Shown]]
    titles: int
    remarks: Sequence[str]


def _whose(names: Sequence[str], everyone: int) -> str:
    if len(names) == everyone:
        return "all"
    if len(names) <= _MOST_NAMED:
        return "; ".join(names)
    return f"{len(names):,} of {everyone:,}, such as {'; '.join(names[: _MOST_NAMED - 1])}"


def _alike(notes: Mapping[int, Note], names: Sequence[str], kind: str) -> Iterator[str]:
    """Notes that differ only in their figures. A figure is printed with its own results alone."""
    owners: dict[str, list[str]] = {}
    for number, note in notes.items():
        owners.setdefault(note.message, []).append(names[number])
    shown = list(owners)[: _MOST_ALIKE if len(owners) <= _MOST_ALIKE else 1]
    for message in shown:
        whose = _whose(owners.pop(message), len(names))
        yield f"{kind}: {message}" if whose == "all" else f"{kind} [{whose}]: {message}"
    if rest := [name for some in owners.values() for name in some]:
        code = next(iter(notes.values())).code
        yield f"{kind} [{_whose(rest, len(names))}]: Also {code}, with other figures; see .notes."


def _notes(sections: Sequence[Section], names: Sequence[str]) -> Iterator[str]:
    """Each note once, with the results that it concerns. Doubts come first."""
    alike: dict[tuple[object, ...], dict[int, Note]] = {}
    for number, section in enumerate(sections):
        for note in section.notes:
            kind: tuple[object, ...] = note.code, note.level, note._say
            while number in alike.setdefault(kind, {}) and alike[kind][number] != note:
                kind = (*kind, "another")
            alike[kind][number] = note
    for doubts in True, False:
        for notes in alike.values():
            code = next(iter(notes.values())).code
            if (code in NOTES and NOTES[code].doubt) == doubts:
                yield from _alike(notes, names, "Doubt" if doubts else "Note")


def _remarks(whole: Section, notes: Iterator[str]) -> list[str]:
    remarks = [*whole.form.remarks(whole), *notes, whole.form.caveat(whole)]
    return [words.label(remark) for remark in remarks if remark]


def _table(
    entries: Sequence[Entry], columns: Sequence[Column], style: Style, labels: Labels
) -> tuple[list[list[Shown]], int]:
    """A line for each line of each result, and then for each of their differences."""
    series = series_of(entries, style, columns[0])
    titles = [*series[0].place, words.key(tuple(entries[0].section.keys))]
    head = [
        labels.of_column(c.name, c.short or c.title or c.name.replace("_", " ")) for c in columns
    ]
    table = [[(text, "") for text in (*titles, *head)]]
    for one in series:
        for number, line in enumerate(one.entry.lines):
            names = [*([""] * len(one.place) if number else one.place.values()), line]
            table.append([(name, "") for name in names])
            for column in columns:
                value, *beside = [cell.text for cell in one.cells(line, column)] or [""]
                table[-1].append((value, " ".join(beside)))
    return table, len(titles)


def _alone(section: Section) -> Glance:
    remarks = _remarks(section, _notes([section], [""]))
    return Glance(section.form.heading(section), section.form.at_a_glance(section), 1, remarks)


def _together(sections: Sequence[Section], more: int, style: Style) -> Glance:
    labels = Labels(style.labels)
    entries = entries_of({None: sections}, labels)
    outcomes = list(dict.fromkeys(entry.outcome for entry in entries))
    names = [", ".join(place.values()) for place in places_of(entries)]
    whole = sections[0].form.pooled(sections)._replace(y=listed(outcomes))
    title, *heading = whole.form.heading(whole)
    by = f" by {listed(list(entries[0].by))}" if entries[0].by else ""
    remarks = _remarks(whole, _notes(sections, names))
    columns = chosen_columns(entries, style, whole.form.at_a_glance_together(sections[0]))
    if definitions := whole.form.definitions(sections[0], [column.name for column in columns]):
        remarks.insert(0, definitions)
    if any(entry.base for entry in entries):
        remarks.insert(0, "Brackets hold the p-value of no difference, allowing for shared groups.")
    if style.intervals:
        remarks = [remark for remark in remarks if not remark.startswith(words.IN_PARENTHESES)]
        remarks.insert(0, "95% confidence intervals are in parentheses.")
    if more:
        heading = [
            f"These are the first {len(sections)} results. to_arrow() has the other {more:,}."
        ]
    return Glance([title + by, *heading], *_table(entries, columns, style, labels), remarks)


def at_a_glance(
    sections: Sequence[Section], more: int = 0, style: Style | None = None
) -> list[Glance]:
    """What to print for some results, after which there may be `more`."""
    first = sections[0]
    is_single = len(sections) == 1 and not first.base and style in (None, Style())
    if (is_single and first.form.by_level) or not first.form.at_a_glance_together(first):
        return list(map(_alone, sections))
    return [_together(sections, more, style or Style())]


def _lines(table: Sequence[Sequence[Shown]], titles: int) -> Iterator[str]:
    """Titles to the left, values to the right, and each standard error after its value."""
    texts = [[text for cell in line for text in cell] for line in table]
    gap = "   " if titles == 1 else "  "
    for line in (
        words.aligned(texts, "<<" * titles + "><" * (len(table[0]) - titles)) if table else ()
    ):
        cells = zip(line[::2], line[1::2], strict=True)
        yield gap.join(f"{value} {se}" if se else value for value, se in cells).rstrip()


def text(glances: Sequence[Glance]) -> str:
    """Plain text."""
    texts = []
    for heading, table, titles, remarks in glances:
        filled = [
            textwrap.fill(remark, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for remark in remarks
        ]
        paragraphs = map("\n".join, (heading, _lines(table, titles), filled))
        texts.append("\n\n".join(filter(None, paragraphs)))
    return "\n\n\n".join(texts)


def html(glances: Sequence[Glance]) -> str:
    """An HTML fragment. Its class keeps notebooks from reading dollar signs as mathematics."""
    parts = []
    for heading, table, titles, remarks in glances:
        rows: list[str] = []
        for line in table:
            tag, texts = "td" if rows else "th", [escape(" ".join(cell).strip()) for cell in line]
            cells = [f'<th style="text-align: left">{text}</th>' for text in texts[:titles]]
            cells += [f"<{tag}>{text}</{tag}>" for text in texts[titles:]]
            rows.append(f"<tr>{''.join(cells)}</tr>")
        parts.append(
            f"<p>{'<br>'.join(map(escape, heading))}</p>"
            f"<table><thead>{''.join(rows[:1])}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
            f"<p>{'<br>'.join(map(escape, remarks))}</p>"
        )
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
