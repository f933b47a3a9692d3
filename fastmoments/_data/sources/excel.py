"""The reader for Excel workbooks, in either of its formats."""

import datetime
import io
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from ..._base.arrow import compute
from ..._base.errors import InputError, require
from .columns import BadValueError, Chunk, Column, Request, Role, find_columns, fold, has_columns
from .dialect import HEADER_SEARCH, likeliest_header
from .id_checks import EXCEL_DIGITS
from .spelling import decimal_mark, id_text, number_text, parse_numbers
from .totals import (
    is_comment,
    is_total,
    note_comments,
    note_repeated_header,
    note_subtotals,
    row_label,
)
from .types import LONG_LABEL

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # Excel's own.
_TAG = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"

SheetRow = dict[int, Any]  # The cells that are not empty, by column from 0.


class UnsavedFormula(NamedTuple):
    """A formula that may never have been worked out: its value is not saved, or is 0."""

    saved: int | None


class Merged(NamedTuple):
    """Cells that show as one, whose value is in `column` of the `first` row."""

    column: int
    first: int
    last: int


@dataclass
class Sheet:
    """Rows with their numbers from 1. `merged` is complete once they are all read."""

    rows: Iterator[tuple[int, SheetRow]]
    merged: list[Merged]
    epoch: int  # The year from which its workbook counts days.


def _xlsx_rows(sheet: Any, name: str, merged: list[Merged]) -> Iterator[tuple[int, SheetRow]]:
    # openpyxl's public rows hide formulas and merged cells, and fill every gap between cells.
    class Parser(import_module("openpyxl.worksheet._reader").WorkSheetParser):  # type: ignore[misc]
        def parse_cell(self, element: Any) -> Any:
            try:
                cell = super().parse_cell(element)
            except (ValueError, KeyError):
                if len(element.get("r", "").rstrip("0123456789")) > 3:
                    return {"column": MAX_COLUMNS + 1, "value": None}
                raise
            # Among formulas that give text, an empty value is one that was saved.
            numeric = element.get("t", "n") == "n"
            open_value = cell["value"] in (None, 0) and (numeric or len(element) == 1)
            if open_value and element.find(f"{_TAG}f") is not None:
                cell["value"] = UnsavedFormula(cell["value"])
            return cell

    book = sheet.parent
    formats = (book.epoch, book._date_formats, book._timedelta_formats)
    with sheet._get_source() as source:
        parser = Parser(source, sheet._shared_strings, True, *formats)
        for count, (number, cells) in enumerate(parser.parse(), 1):
            if max(number, count) > MAX_ROWS or any(c["column"] > MAX_COLUMNS for c in cells):
                raise InputError(
                    f"Sheet {sheet.title!r} of {name} goes beyond Excel's limit of {MAX_ROWS:,} "
                    f"rows and {MAX_COLUMNS:,} columns. Save the data as CSV or Parquet."
                )
            yield number, {c["column"] - 1: c["value"] for c in cells if c["value"] is not None}
    for span in parser.merged_cells.mergeCell if parser.merged_cells else ():
        merged.append(Merged(span.min_col - 1, span.min_row, span.max_row))


@contextmanager
def _xlsx_sheets(path: Path, name: str) -> Iterator[dict[str, Sheet]]:
    """The sheets of an .xlsx file, by title."""
    openpyxl = require("openpyxl", "excel", f"Reading the Excel file {name}")
    with path.open("rb") as stream:
        sheets = {}
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            merged: list[Merged] = []
            epoch = max(sheet.parent.epoch.year, 1900)
            sheets[sheet.title] = Sheet(_xlsx_rows(sheet, name, merged), merged, epoch)
        yield sheets


@contextmanager
def _xls_sheets(path: Path, name: str) -> Iterator[dict[str, Sheet]]:
    """The sheets of an .xls file, by title."""
    xlrd = require("xlrd", "excel", f"Reading the Excel file {name}")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        failed = cell.ctype == xlrd.XL_CELL_ERROR  # Its value is a code that looks like a number.
        return xlrd.error_text_from_code[cell.value] if failed else cell.value

    def rows(sheet: Any) -> Iterator[tuple[int, SheetRow]]:
        for number, row in enumerate(sheet.get_rows(), 1):
            yield number, {i: value(cell) for i, cell in enumerate(row) if cell.value != ""}

    def merged(sheet: Any) -> list[Merged]:
        return [Merged(left, top + 1, bottom) for top, bottom, left, _ in sheet.merged_cells]

    options = {"logfile": io.StringIO(), "formatting_info": True, "ragged_rows": True}
    with xlrd.open_workbook(path, **options) as book:
        epoch = 1904 if book.datemode else 1900
        yield {sheet.name: Sheet(rows(sheet), merged(sheet), epoch) for sheet in book.sheets()}


def _text(value: Any) -> str:
    """A cell as the sheet shows it, so that the number 7 and the text 7 are one id."""
    if isinstance(value, UnsavedFormula):
        value = value.saved
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


def _choose(sheets: dict[str, Sheet], name: str, request: Request) -> tuple[Sheet, list[str]]:
    """The one sheet that has the columns, read as far as its header, and that header."""
    asked, skip = request.reading.sheet, request.reading.skip_rows
    if asked is not None:
        numbered = {str(number): title for number, title in enumerate(sheets, 1)}
        title = asked if asked in sheets else numbered.get(str(asked))
        if title is None:
            raise InputError(f"{name} has no sheet {asked!r}. Its sheets are: {', '.join(sheets)}.")
        sheets = {str(title): sheets[str(title)]}
    first, last = (1, HEADER_SEARCH) if skip is None else (skip + 1, skip + 1)
    found, seen = {}, []
    for title, sheet in sheets.items():
        for number, row in sheet.rows:
            if number > last:
                break
            if number >= first:
                seen.append(texts := list(map(_text, row.values())))
                if has_columns(request.names, texts):
                    found[title] = (sheet, [_text(row.get(i)) for i in range(max(row) + 1)])
                    break
    if not found:
        find_columns(request.names, likeliest_header(seen, request.names), name)
    if len(found) > 1:
        raise InputError(
            f"Several sheets of {name} have these columns: {', '.join(map(repr, found))}. "
            "Choose one with sheet (--sheet)."
        )
    return next(iter(found.values()))


def _data_rows(
    sheet: Sheet, header: Sequence[str], positions: Sequence[int], name: str, request: Request
) -> dict[int, list[Any]]:
    """The requested cells by row number, without blank rows, repeated headers and a last total."""
    kept, labels = {}, []
    names, first = [fold(header[i]) for i in positions], positions[0]
    worded: dict[int, dict[int, str]] = {}

    for number, row in sheet.rows:
        cells = [row.get(i) for i in positions]
        label = row_label(map(_text, row.values()))[:LONG_LABEL]
        if not label and not any(isinstance(cell, UnsavedFormula) for cell in cells):
            continue
        if isinstance(row.get(first), str) and [fold(_text(c)[:255]) for c in cells] == names:
            note_repeated_header(name, request)
            continue
        kept[number] = cells
        labels.append(label)
        if words := {i: v for i, v in row.items() if isinstance(v, str) and len(v) < LONG_LABEL}:
            worded[number] = words
    if 0 < sum(map(is_comment, labels)) < len(labels):
        note_comments(name, request)
    if labels and is_total(labels.pop(), labels, name, request):
        worded.pop(kept.popitem()[0], None)
    note_subtotals(worded.values(), len(kept), positions, name, request)
    return kept


def _fill_merged(
    kept: dict[int, list[Any]], merged: Sequence[Merged], positions: Sequence[int], request: Request
) -> None:
    """Give an id to every row that its cell spans. A number may be one value, so it stays."""
    numbers = list(kept)
    for column, first, last in merged:
        if first not in kept or column not in positions:
            continue
        below = numbers[bisect_right(numbers, first) : bisect_right(numbers, last)]
        for i, ((name, role), position) in enumerate(zip(request.columns, positions, strict=True)):
            if position == column and role is Role.ID:
                for number in below:
                    kept[number][i] = kept[first][i]
            elif position == column and below:
                request.findings.assumed.add(
                    f"Some cells of {name!r} are merged across rows. The value was given to the "
                    "first row, and is missing in the others. Unmerge them, and fill in each row."
                )


def _computed(name: str, cells: Sequence[Any], request: Request) -> list[Any]:
    """Cells with the saved value of each formula."""
    formulas = {
        row: cell.saved for row, cell in enumerate(cells) if isinstance(cell, UnsavedFormula)
    }
    remedy = "Open the file in Excel or LibreOffice, recalculate, and save it."
    for row, saved in formulas.items():
        if saved is None:
            raise BadValueError(name, row, "has a formula without a saved value", remedy)
    if formulas and not any(cell for cell in cells if not isinstance(cell, UnsavedFormula)):
        request.findings.assumed.add(
            f"Every formula in {name!r} has the saved value 0, which some programs write without "
            f"calculating. {remedy}"
        )
    return [formulas.get(row, cell) for row, cell in enumerate(cells)]


def _ids(name: str, cells: Sequence[Any], request: Request) -> pa.Array:
    codes: dict[str, int] = {}  # Many cells may share one long string.
    indices = pa.array([codes.setdefault(_text(cell), len(codes)) for cell in cells], pa.int32())
    if any(isinstance(cell, int | float) and abs(cell) >= 10**EXCEL_DIGITS for cell in cells):
        request.findings.assumed.add(
            f"Ids in {name!r} are numbers of more than {EXCEL_DIGITS} digits, which Excel rounds. "
            "Different ids may have become one: store them as text, from the original data."
        )
    labels = id_text(pa.array(list(codes), pa.large_string()), request.reading)
    return pa.DictionaryArray.from_arrays(indices, labels)


def _convert(column: Column, cells: Sequence[Any], request: Request) -> pa.Array:
    (name, role), reading = column, request.reading
    if role is not Role.UNDECIDED:
        cells = _computed(name, cells, request)
    if role is Role.ID:
        return _ids(name, cells, request)
    stored = [isinstance(cell, int | float) for cell in cells]
    texts = (_text(int(c) if isinstance(c, bool) else c).strip()[:LONG_LABEL] for c in cells)
    shown = number_text(pa.array(texts, pa.large_string()), reading)
    if role is Role.UNDECIDED:
        return shown
    pc = compute()
    typed = pc.if_else(stored, None, shown)  # Only what was typed as text needs a decimal mark.
    mark = reading.decimal or decimal_mark(name, [typed], tuple, ";", request)
    numbers = [float(cell) if keep else None for cell, keep in zip(cells, stored, strict=True)]
    numbers = pc.if_else(shown.is_null(), None, pa.array(numbers, pa.float64()))
    return pc.coalesce(numbers, parse_numbers(name, typed, mark))


def excel_chunks(is_xlsx: bool, path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read the one sheet that has the columns."""
    request.findings.untyped.update(request.names)
    request.note_unused("Excel files", "sheet", "skip_rows")
    opener = _xlsx_sheets if is_xlsx else _xls_sheets
    with opener(path, name) as sheets:
        sheet, header = _choose(sheets, name, request)
        positions = request.find(header, name)
        kept = _data_rows(sheet, header, positions, name, request)
    _fill_merged(kept, sheet.merged, positions, request)
    for column in request.names:
        if str(sheet.epoch) not in (epochs := request.findings.stored_as.get(column, "")):
            request.findings.stored_as[column] = f"{epochs} {sheet.epoch}".strip()

    def load() -> list[pa.Array]:
        columns = zip(request.columns, zip(*kept.values(), strict=True), strict=True)
        try:
            return [_convert(column, cells, request) for column, cells in columns]
        except BadValueError as error:
            error.place = f"sheet row {list(kept)[error.row]}"
            raise

    if kept:
        yield Chunk(load, 1.0)
