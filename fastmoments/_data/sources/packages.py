"""The reader for Stata, SPSS and SAS files.

pyreadstat reads the header of every file, and can read all rows too, but through Python objects.
pandas (for Stata) and polars-readstat (for SPSS and SAS) are many times quicker, and take over
wherever they give the stored values unchanged.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.arrow import compute, whole
from ..._base.errors import InputError, require
from ..._storage.object_stores import version_of
from .categories import spelled
from .columns import BATCH_ROWS, Chunk, Column, Request, Role
from .dialect import decode, wrong_encoding
from .id_checks import rounded_floats
from .types import expanded, map_distinct

# By pyreadstat's name for the format.
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_BYTES_AS_TEXT = "ISO-8859-1"  # Has a character for every byte, so decoding can be left to us.
_CHUNK_BYTES = 1 << 22  # Of a Stata file's whole rows, which then stay in the cache.
_CHUNK_ROWS = 1 << 16
_DAY = 86_400
# Each program's day zero. Then, for each type, its formats and the seconds in a stored unit.
_ORIGINS = {"Stata": "1960-01-01", "SPSS": "1582-10-14", "SAS": "1960-01-01"}
_FORMATS: dict[str, dict[str, tuple[str, float]]] = {
    "Stata": {
        "date": (r"%-?t?d.*", _DAY),
        "timestamp": (r"%-?t[cC](.*[YyDd].*)?", 0.001),
        "time": (r"%-?tcHH:MM(:SS)?", 0.001),
    },
    "SPSS": {
        "date": (r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", 1),
        "timestamp": (r"(DATETIME|YMDHMS)[\d.]*", 1),
        "time": (r"D?TIME[\d.]*", 1),
    },
    "SAS": {
        "date": (
            r"(DATE|NLDATE\w*|(WEEK|WORD)DAT[EX]|(MMDDYY|DDMMYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
            r"|MONYY|YYMON|YEAR|QTRR?|MONTH|MONNAME|(YY)?WEEK[UVW]|DAY|WEEKDAY|DOWNAME"
            r"|JULIAN|JULDAY|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE|(IS|ND|E|B)8601DA"
            r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX))[\d.]*",
            _DAY,
        ),
        "timestamp": (
            r"(DATETIME|NLDATM\w*|(DATE|MDY)AMPM|DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)"
            r"|(IS|ND|E|B)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT)[\d.]*",
            1,
        ),
        "time": (r"(TIME|HHMM|TOD|TIMEAMPM|NLTIM(E|AP)|(IS|ND|E|B)8601(T[MXZ]|LZ))[\d.]*", 1),
    },
}

_Stored = dict[str, Any]  # Consecutive rows: an Arrow or NumPy array for each column.


def _shown_as(program: str, display: str) -> str | None:
    """Whether a display format is that of a date, a timestamp or a time."""
    formats, display = _FORMATS[program], display if program == "Stata" else display.upper()
    return next((kind for kind in formats if re.fullmatch(formats[kind][0], display)), None)


def _as_displayed(numbers: pa.Array, program: str, kind: str | None, times: bool) -> pa.Array:
    """Numbers as the dates, or if asked the times of day, that they show, if none is lost."""
    if kind is None or (kind == "time" and not times):
        return numbers
    _, unit = _FORMATS[program][kind]
    stored = numbers.to_numpy(zero_copy_only=False).astype(float)
    absent = np.isnan(stored)
    stored[absent] = 0
    if not (np.abs(stored * unit) < 2.66e11).all():  # Beyond the year 9999: no date.
        return numbers
    micros = np.rint(stored * (unit * 1e6)).astype(np.int64)
    if kind == "time":
        within_a_day = ((micros >= 0) & (micros < _DAY * 10**6)).all()
        return pa.array(micros, pa.time64("us"), mask=absent) if within_a_day else numbers
    if kind == "date" and (micros % (_DAY * 10**6)).any():
        return numbers
    moments = np.datetime64(_ORIGINS[program], "us") + micros.view("m8[us]")
    return pa.array(moments.astype("M8[D]") if kind == "date" else moments, mask=absent)


@lru_cache(maxsize=256)
def _sas_rows(read: Any, path: Path, version: object) -> int | None:
    """The rows that are not deleted. It is asked once, since a compressed file is read through."""
    return read(str(path), metadataonly=True, encoding=_BYTES_AS_TEXT, output_format="dict")[
        1
    ].number_rows


class _PackageFile:
    def __init__(self, kind: str, path: Path, name: str, request: Request) -> None:
        self.kind, self.path, self.name, self.request = kind, path, name, request
        self.program = _PROGRAMS[kind]
        extra = self.program.lower()
        library = require("pyreadstat", extra, f"Reading the {self.program} file {name}")
        self._read = partial(
            getattr(library, f"read_{kind}"),
            str(path),
            output_format="dict",
            disable_datetime_conversion=True,
        )
        # Whether text comes as bytes. A portable file has its own table of characters.
        self.undecoded = bool(request.reading.encoding) and kind != "por"
        header = partial(self.read, metadataonly=True, row_limit=1 if kind == "sas7bdat" else 0)
        try:
            self.header = header()[1]
        except (library.ReadstatError, UnicodeError):  # Perhaps only a label has a bad byte.
            self.undecoded = kind != "por"
            self.header = header()[1]
        self.total = self.header.number_rows  # None if the file does not say.
        if kind == "sas7bdat":
            self.total = _sas_rows(library.read_sas7bdat, path, version_of(path))
        stored = self.header.column_names
        shown = list(map(self._decoded, stored)) if self.undecoded else stored
        self.names = [stored[i] for i in request.find(shown, name)]
        self.distinct = list(dict.fromkeys(self.names))

    def read(self, **keywords: Any) -> Any:
        return self._read(**keywords, **({"encoding": _BYTES_AS_TEXT} if self.undecoded else {}))

    def _decoded(self, text: str) -> str:
        raw, encoding = text.encode("latin-1"), self.request.reading.encoding
        try:
            return raw.decode(encoding) if encoding else decode(raw)
        except UnicodeError as error:
            raise wrong_encoding(self.name, encoding, error) from error

    def _label_text(self, text: str) -> str:
        """A label with a bad byte is no reason to refuse the rows."""
        with suppress(InputError):
            return self._decoded(text) if self.undecoded else text
        return text

    def note_value_labels(self) -> None:
        """Add the labels of the `by` columns' values to the findings."""
        for column, name in zip(self.request.names, self.names, strict=True):
            if column not in self.request.by:
                continue
            for value, label in self.header.variable_value_labels.get(name, {}).items():
                is_text = isinstance(value, str)
                code = self._label_text(value).rstrip() if is_text else spelled(value)
                self.request.findings.categories.labels.add((column, code, self._label_text(label)))

    def _is_text(self, name: str) -> bool:
        return bool(self.header.readstat_variable_types[name] == "string")

    def _by_pyreadstat(self) -> Iterator[_Stored]:
        start, rows = 0, BATCH_ROWS
        while True:
            data, _ = self.read(usecols=self.distinct, row_offset=start, row_limit=rows)
            yield data
            start += (found := len(data[self.distinct[0]]))
            if found < rows or start == self.total:
                return
            if self.kind != "dta":  # It reads earlier rows again. Doubling keeps the time linear.
                rows = start

    def _by_pandas(self) -> Iterator[_Stored] | None:
        with self.path.open("rb") as stream:
            is_utf8 = stream.read(31).endswith((b"118", b"119"))
        if is_utf8 and self.request.reading.encoding:
            return None
        try:
            from .stata_rows import stata_rows
        except ImportError:
            return None
        self.undecoded = not is_utf8
        width = self.path.stat().st_size // max(self.total, 1)
        step = min(max(_CHUNK_BYTES // width, 10_000), BATCH_ROWS)
        positions = {name: self.header.column_names.index(name) for name in self.distinct}
        starts = range(0, self.total, step)
        return stata_rows(self.path, positions, starts, is_utf8, self._note_damage)

    def _note_damage(self) -> None:
        self.request.findings.assumed.add(
            f"Some text in {self.name} is not UTF-8, and was read as Windows-1252. A damaged id "
            "makes a group of its own. Give the encoding (--encoding)."
        )

    def _by_polars(self) -> Iterator[_Stored] | None:
        if self.undecoded and not all(n.isascii() and not self._is_text(n) for n in self.distinct):
            return None
        with suppress(Exception):  # Whatever it cannot open is left to pyreadstat.
            # `scan_readstat` would run on polars' own threads, which hang in a forked child.
            reader = import_module("polars_readstat").PyPolarsReadstat(
                path=str(self.path),
                size_hint=min(_CHUNK_ROWS, BATCH_ROWS),
                n_rows=None,
                threads=1,
                missing_string_as_null=True,
                value_labels_as_strings=False,
                preserve_order=True,
            )
            schema = reader.schema()
            # It rounds and wraps numbers that are displayed as dates or times.
            as_stored = all(str(schema[name]) in ("Float64", "String") for name in self.distinct)
            # It counts rows that SAS has deleted, and finds none if SPSS left their number open.
            if as_stored and reader.get_metadata()["row_count"] == self.total:
                reader.set_with_columns(self.distinct)
                return _polars_rows(reader)
        return None

    def stored(self) -> Iterator[_Stored]:
        """The rows, from the quickest library that can read them."""
        quick = {"dta": self._by_pandas, "sav": self._by_polars, "sas7bdat": self._by_polars}
        rows = quick[self.kind]() if self.kind in quick else None
        return rows or self._by_pyreadstat()

    def _text(self, column: Column, values: Any) -> pa.Array:
        pc = compute()
        text = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
        text = pc.utf8_rtrim(whole(text).cast(pa.large_string()), " ")
        if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
            if self.undecoded:
                text = self._recoded(column, text)
            elif pc.any(pc.match_substring(text, "\ufffd")).as_py():
                self.request.findings.assumed.add(
                    f"Some text in {column.name!r} of {self.name} is not valid in the file's "
                    "encoding, so different ids may have become one. Give it (--encoding)."
                )
        return pc.if_else(pc.equal(text, ""), None, text)  # How these programs write no text.

    def _recoded(self, column: Column, text: pa.Array) -> pa.Array:
        text = map_distinct(self._decoded, text)
        if self.request.labels_matter and not self.request.reading.encoding:
            self.request.findings.assumed.add(
                f"Text in {column.name!r} was read as UTF-8 where valid, and else as Windows-1252. "
                "If it looks wrong, or must match another file's, give the encoding (--encoding)."
            )
        return text

    def _column(self, column: Column, name: str, values: Any) -> pa.Array:
        if isinstance(values, pa.DictionaryArray):
            labels = self._text(column, values.dictionary)
            coded = pa.DictionaryArray.from_arrays(values.indices, labels)
            return coded if column.role is Role.ID else expanded(coded)
        if self._is_text(name):
            return self._text(column, values)
        kind = self.header.readstat_variable_types[name]
        if not isinstance(values, pa.Array):
            values = np.array(values, float) if isinstance(values, list) else np.asarray(values)
            values = values.astype(np.float32, copy=False) if kind == "float" else values
            values = pa.array(values, from_pandas=column.role is not Role.NUMBER)
        display = self.header.original_variable_types[name] or ""
        shown_as = _shown_as(self.program, display)
        if shown_as in ("date", "timestamp"):
            self.request.findings.stored_as[column.name] = "date"
        elif period := re.match("%-?t([wmqh])", display):
            self.request.findings.stored_as[column.name] = f"%t{period[1]}"
        if column.role is Role.NUMBER:
            return values
        if kind == "float" and column.role is Role.ID:
            self.request.findings.assumed.update(rounded_floats(column.name, values))
        numbers = values.cast(pa.int64() if kind.startswith("int") else pa.float64())
        times = column.role is Role.ID and self.request.labels_matter
        return _as_displayed(numbers, self.program, shown_as, times)

    def load(self, stored: _Stored) -> Sequence[pa.Array]:
        """The requested columns of some rows."""
        pairs = zip(self.request.columns, self.names, strict=True)
        return [self._column(column, name, stored[name]) for column, name in pairs]


def _polars_rows(reader: Any) -> Iterator[_Stored]:
    newest = import_module("polars").CompatLevel.newest()  # Asks for no conversion.
    while (frame := reader.next()) is not None:
        yield {series.name: series.to_arrow(compat_level=newest) for series in frame.get_columns()}


def package_chunks(kind: str, path: Path, name: str, request: Request) -> Iterator[Chunk]:
    """Read the stored numbers, not their labels. Every kind of missing code becomes null."""
    file = _PackageFile(kind, path, name, request)
    request.note_unused(f"{file.program} files", *(() if kind == "por" else ("encoding",)))
    file.note_value_labels()
    rows = 0
    for stored in file.stored():
        rows += len(stored[file.names[0]])
        done = rows / file.total if file.total and file.total > 0 else 0.0
        yield Chunk(partial(file.load, stored), done)
    if file.total and rows < file.total:
        raise InputError(f"{name} ends after {rows:,} of its {file.total:,} rows. Copy it again.")
