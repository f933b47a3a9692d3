"""A table for a paper before its markup, with results under one another or side by side."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from numbers import Real
from typing import NamedTuple

from .._base.errors import InputError
from .._options.style import Style
from . import words
from .entries import Entry, Tables, all_lines, applies, entries_of, merged_order
from .footnotes import IMPOSSIBLE, footnotes, marks_for
from .forms import Column, Row
from .words import Labels

_MOST_ACROSS = 8  # Results.


class Cell(NamedTuple):
    """A number or some words, and the sign that points to a remark."""

    text: str = ""
    is_number: bool = False
    mark: str = ""
    doubts: str = ""  # Letters that the footnote explains.


class Line(NamedTuple):
    """A title and a cell for each column. A line without a title continues the one above."""

    title: str
    cells: Sequence[Cell]


class Band(NamedTuple):
    """Lines about one thing: a result, or side by side a level. It has a value for each key."""

    values: Sequence[str]
    heading: str  # The same in one phrase, for where there is no room for columns of keys.
    lines: Sequence[Line]


class Grid(NamedTuple):
    """All that a table shows."""

    keys: Sequence[str]
    head: Sequence[Line]
    bands: Sequence[Band]
    footnotes: Sequence[str] = ()


def _available(entries: Sequence[Entry]) -> dict[str, Column]:
    """The columns that can stand on their own, with any that the user added to a table."""
    declared, available = entries[0].section.form.declared, {}
    for row in (next(iter(entry.lines.values()), {}) for entry in entries):
        for name in (name for name in (*declared, *row) if name in row):
            column = declared.get(name) or Column(
                name, kind="count" if type(row[name]) is int else "number"
            )
            is_numeric = column.kind not in ("text", "names", "map") and isinstance(
                row[name], Real | None
            )
            if is_numeric and not name.endswith(("_se", "_df")) and "_diff" not in name:
                available[name] = column
    return {name: column for name, column in available.items() if not name.startswith("_")}


def chosen_columns(entries: Sequence[Entry], style: Style, usual: list[Column]) -> list[Column]:
    """The columns to show: by default the first two of the `usual` ones, and any with a value."""
    available = _available(entries)
    for name in style.statistics or ():
        if name not in available:
            hint = " A p-value needs se=True (--se)." if name.endswith("_p") else ""
            raise InputError(
                f"statistics has {name!r}, which the results lack.{hint} "
                f"They have: {', '.join(available)}."
            )
    columns = [available[name] for name in style.statistics or ()]
    if not columns:
        rows = [row for entry in entries for row in entry.lines.values()]
        columns = [
            column
            for position, column in enumerate(usual)
            if position < 2 or any(words.is_known(row.get(column.name)) for row in rows)
        ]
    needed = entries[0].section.form.also_shown([entry.section for entry in entries])
    after_count = 1 if columns[0].name == "count" else 0
    columns[after_count:after_count] = [column for column in needed if column not in columns]
    if style.intervals and not any(
        "_se" in name for e in entries for name in e.section.columns if name != "mean_se"
    ):
        raise InputError("Intervals need standard errors. Estimate with se=True (--se).")
    with_digits = [column.name for column in columns if column.kind != "count"]
    for name in style.digits if isinstance(style.digits, Mapping) else ():
        if name not in with_digits:
            shown = ", ".join(with_digits)
            raise InputError(f"digits has {name!r}, but the table's numbers are: {shown}.")
    return columns


def _with_error(row: Row, name: str, column: Column, style: Style, mark: str = "") -> list[Cell]:
    decimals = style.decimals(column.name)
    cells = [Cell(column.spell(row.get(name), decimals), True, mark)]
    if not words.is_known(row.get(name)) or f"{name}_se" not in row:
        return cells
    if style.intervals:
        low, high = column._replace(name=name).interval(row)
        cells.append(Cell(f"({words.interval(low, high, 3, decimals)})", True))
    else:
        cells.append(Cell(words.standard_error(row[f"{name}_se"], decimals), True))
    return cells


def _estimate_cells(row: Row, column: Column, style: Style) -> list[Cell]:
    """An estimate, and under it its standard error if it has one."""
    if column.is_unusable(row):
        return [Cell(words.UNUSABLE) if column.is_shape else Cell(words.ABSENT, True)]
    if column.kind == "p-value" and not isinstance(style.digits, Mapping):
        # One number of digits is meant for estimates, and would blunt these.
        return [Cell(column.spell(row.get(column.name)), True)]
    mark = IMPOSSIBLE if column.is_impossible(row) else ""
    return _with_error(row, column.name, column, style, mark)


def _difference_cells(row: Row, column: Column, style: Style) -> list[Cell]:
    """A difference from the base by-group, its standard error and its p-value."""
    if f"{column.name}_diff" not in row:
        return []
    cells = _with_error(row, f"{column.name}_diff", column, style)
    if words.is_known(p_value := row.get(f"{column.name}_diff_p")):
        cells.append(Cell(f"[{words.p_value(p_value)}]", True))
    return cells


def places_of(entries: Sequence[Entry], briefly: bool = False) -> list[dict[str, str]]:
    """For each entry: its name under an empty key, its by-values, and what else varies.

    `briefly` leaves out the last, unless it is needed to tell the entries apart.
    """
    briefly = briefly and len({entry.place for entry in entries}) == len(entries)
    methods = [{} if briefly else entry.method for entry in entries]
    varying = [
        t
        for t in dict.fromkeys(t for m in methods for t in m)
        if len({m.get(t) for m in methods}) > 1
    ]
    by = dict.fromkeys(column for entry in entries for column in entry.by)
    places = [
        ({"": entry.name} if entry.name else {})
        | {column: entry.by.get(column, "all") for column in by}
        | {
            f"{title} used" if title in by else title: method.get(title, "none")
            for title in varying
        }
        for entry, method in zip(entries, methods, strict=True)
    ]
    if len({tuple(place.values()) for place in places}) < len(places):
        return [
            place | {"": f"{place.get('', '')} ({number})".strip()}
            for number, place in enumerate(places, 1)
        ]
    return places


class _Series(NamedTuple):
    """An entry's estimates, or its differences from the base, and what sets it apart."""

    entry: Entry
    place: dict[str, str]
    style: Style
    marks: Mapping[str, str]  # The letter of each doubt.
    marked: Column  # The column that carries those letters.
    is_difference: bool = False

    def cells(self, line: str, column: Column) -> list[Cell]:
        """A number, and those under it. If lines are not levels, only the first has letters."""
        entry, row = self.entry, self.entry.lines.get(line)
        if row is None:
            return []
        spell = _difference_cells if self.is_difference else _estimate_cells
        found = spell(row, column, self.style) if applies(entry, row, column) else []
        letters = [letter for code, letter in self.marks.items() if code in row["_codes"]]
        if letters and column is self.marked and (entry.levels or line == next(iter(entry.lines))):
            return [(found or [Cell()])[0]._replace(doubts=",".join(letters)), *found[1:]]
        return found


def series_of(entries: Sequence[Entry], style: Style, marked: Column) -> list[_Series]:
    """Each entry's estimates, and then the differences of those that have a base."""
    marks, pairs = marks_for(entries, style), list(zip(entries, places_of(entries), strict=True))
    series = [_Series(entry, place, style, marks, marked) for entry, place in pairs]
    for entry, place in pairs:
        if less := {by: f"{entry.by[by]} less {value}" for by, value in entry.base.items()}:
            series.append(_Series(entry, place | less, style, {}, marked, is_difference=True))
    return series


def _lines(title: str, stacks: Sequence[Sequence[Cell]]) -> Iterator[Line]:
    """Numbers that stand beside each other, and what stands under them."""
    for i, line in enumerate(zip_longest(*stacks, fillvalue=Cell())):
        yield Line("" if i else title, line)


def _words(title: str, texts: Sequence[str]) -> Line:
    return Line(title, list(map(Cell, texts)))


def _as_rows(series: Sequence[_Series], key: str, titles: dict[Column, str]) -> Grid:
    bands = []
    for one in series:
        lines: list[Line] = []
        for label in one.entry.lines:
            lines += _lines(label, [one.cells(label, column) for column in titles])
        phrases = (f"{by} = {v}" if by in one.entry.by else v for by, v in one.place.items())
        bands.append(Band(list(one.place.values()), ", ".join(phrases), lines))
    return Grid(list(series[0].place), [_words(key, list(titles.values()))], bands)


def _as_columns(series: Sequence[_Series], key: str, titles: dict[Column, str]) -> Grid:
    """A band for each level or other line. Those of a single result stand side by side instead."""

    def statistics(across: Sequence[tuple[_Series, str]]) -> Iterator[Line]:
        for column, title in titles.items():
            yield from _lines(title, [one.cells(label, column) for one, label in across])

    labels = all_lines([one.entry for one in series])
    if len(series) == 1:
        head = [_words(title, [value] * len(labels)) for title, value in series[0].place.items()]
        lines = list(statistics([(series[0], label) for label in labels]))
        return Grid([], [*head, _words(key, labels)], [Band([], "", lines)])
    head = [_words(title, [one.place[title] for one in series]) for title in series[0].place]
    bands = [Band([n], n, list(statistics([(one, n) for one in series]))) for n in labels]
    return Grid([key], head, bands)


def _are_by_time(entries: Sequence[Entry]) -> bool:
    """Whether all start with one `by` column, which is a time or has many values."""
    column, *others = {next(iter(entry.by), None) for entry in entries}
    is_long = entries[0].section.facts.get("_over_time") or len(entries) > _MOST_ACROSS
    return bool(column and is_long and not others)


def _by_time(series: Sequence[_Series], key: str, titles: dict[Column, str]) -> Grid:
    """The first `by` column runs down, in a band for each level and statistic."""
    time = next(iter(series[0].entry.by))
    samples: dict[tuple[tuple[str, str], ...], dict[str, _Series]] = {}
    for one in series:
        rest = tuple(item for item in one.place.items() if item[0] != time)
        samples.setdefault(rest, {})[one.place[time]] = one
    times, bands = merged_order(samples.values()), []
    values = {one.place[time]: next(iter(one.entry.section.by.values())) for one in series}
    if len(set(map(type, values.values()))) == 1 and not isinstance(values[times[0]], str | None):
        times.sort(key=values.__getitem__)  # Text keeps its order, which may be a declared one.
    for label in all_lines([one.entry for one in series]):
        for column, title in titles.items():
            lines: list[Line] = []
            for at in times:
                stacks = [s[at].cells(label, column) if at in s else [] for s in samples.values()]
                lines += _lines(at, stacks)
            bands.append(Band([label, title], f"{label}: {title}", lines))
    head = [
        _words(title or time, [dict(sample)[title] for sample in samples])
        for title in series[0].place
        if title != time
    ]
    return Grid([key, ""], head, bands)


def grid_of(tables: Tables, style: Style) -> Grid:
    """Lay out some sections. Several tables stand side by side unless the style says otherwise."""
    labels = Labels(style.labels)
    entries = entries_of(tables, labels)
    first = entries[0].section
    columns = chosen_columns(entries, style, first.form.usual())
    titles = {column: labels.of_column(column.name, column.heading) for column in columns}
    headings = {column.name: column.heading for column in first.form.keys}
    key = ", ".join(labels(name, headings.get(name)) for name in first.keys)
    places = places_of(entries)
    side_by_side = style.layout == "columns" or (style.layout is None and None not in tables)
    lay_out = _as_columns if side_by_side else _as_rows
    if side_by_side and None not in tables and _are_by_time(entries):
        lay_out = _by_time
    grid = lay_out(series_of(entries, style, columns[0]), key, titles)
    bands = [band for band in grid.bands if band.lines]
    cells = {cell for band in bands for line in band.lines for cell in line.cells}
    signs = {cell.text[:1] if cell.is_number else cell.text for cell in cells}
    signs |= {cell.mark for cell in cells} | {column.name for column in columns}
    if len({place.get("") for place in places}) == len(places) > 1:  # The names are enough.
        places = [{"": place[""]} for place in places]
    below = footnotes(entries, places, signs, style, labels)
    labels.check_all_used(first.form.declared)
    return grid._replace(bands=bands, footnotes=below)
