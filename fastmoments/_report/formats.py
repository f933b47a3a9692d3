"""Results as Markdown, LaTeX and CSV."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from .._data.labels import plain
from .._options.style import Style
from .entries import Tables
from .grid import Grid, Line, grid_of
from .latex import latex_of
from .text import at_a_glance, text
from .words import aligned


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|#~$]|^[-+](?= )|(?<=^\d)[.)](?= )", r"\\\g<0>", text)
    return (
        escaped.replace("&", "&amp;")
        .replace("<", "&lt;")
        .replace(">", "&gt;")
        .replace("&lt;0.", "<0.")
    )


def _texts(grid: Grid) -> Iterator[list[str]]:
    """Each line's cells, after a column for each key."""

    def texts(values: Sequence[str], line: Line) -> list[str]:
        return [
            *values,
            line.title,
            *(cell.text + cell.mark + (cell.doubts and f" ({cell.doubts})") for cell in line.cells),
        ]

    blank = [""] * len(grid.keys)
    for i, line in enumerate(grid.head):
        yield texts(blank if i else grid.keys, line)
    for band in grid.bands:
        for i, line in enumerate(band.lines):
            yield texts(blank if i else band.values, line)


def markdown_of(grid: Grid) -> str:
    """A pipe table, then its footnotes."""
    left = len(grid.keys) + 1
    lines = [list(map(_markdown_text, line)) for line in _texts(grid)]
    lines = aligned(lines, ("<" * left).ljust(len(lines[0]), ">"), least=3)
    rule = ["-" * (len(text) - 1) + ("-" if i < left else ":") for i, text in enumerate(lines[0])]
    table = "\n".join(f"| {' | '.join(line)} |" for line in [lines[0], rule, *lines[1:]])
    return "\n\n".join([table, *map(_markdown_text, grid.footnotes)]) + "\n"


def _csv_cell(value: Any) -> Any:
    """Empty for NaN. Text that a spreadsheet would run as a formula gets a leading quote."""
    if isinstance(value, float):
        return "" if value != value else value
    is_codes = isinstance(value, list | np.ndarray) and all(isinstance(v, str) for v in value)
    cell = " ".join(value) if is_codes else plain(value)
    if isinstance(cell, str) and re.match(r"[\t\r]|\s*[-+=@]", cell):
        return cell if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", cell) else f"'{cell}"
    return cell


def comma_separated(table: Mapping[str, Sequence[Any]]) -> str:
    """All columns, with every digit, and one line for each row."""
    columns = dict(table)
    if "notes" in columns:
        notes = columns["notes"]
        columns["notes"] = [n.replace("\n", " ") if isinstance(n, str) else n for n in notes]
    lines = []
    for line in [columns, *zip(*columns.values(), strict=True)]:
        buffer = io.StringIO()
        csv.writer(buffer).writerow(map(_csv_cell, line))  # Its CR LF makes it quote both.
        lines.append(buffer.getvalue()[:-2])
    return "\n".join(lines) + "\n"


def csv_of(table: pa.Table) -> str:
    """A tidy table without its maps, which have no place in CSV."""
    flat = [field.name for field in table.schema if not pa.types.is_map(field.type)]
    return comma_separated(table.select(flat).to_pydict())


def formatted(tables: Tables, format: str, style: Style) -> str:
    """Some sections as "text", "markdown" or "latex"."""
    if format == "text":
        glances = [glance for some in tables.values() for glance in at_a_glance(some, style=style)]
        return text(glances) + "\n"
    if format == "markdown":
        return markdown_of(grid_of(tables, style))
    styles = [style]
    if not style.layout and next(iter(tables.values()))[0].form.by_level:
        styles.append(replace(style, layout="columns"))  # So few lines may fit better as columns.
    return latex_of([grid_of(tables, each) for each in styles])
