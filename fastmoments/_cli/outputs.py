"""Check where results are to go before the work. After it, send them there, and tell of doubts.

Each format is imported when it is asked for, which keeps the command's start quick.
"""

import json
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from .._base.errors import InputError, printable
from .._base.notes import NOTES, Note, doubts
from .._base.version import __version__
from .._options.style import CONFIDENCE, STYLED, Style, StyleKeywords
from .._report.figures import figure_class
from .._report.moments import Moments
from .._report.results import Results, notes_with
from .._storage.object_stores import Location, StoredPath, identity, located
from .._storage.writing import atomic_write, refuse_read_only

_BY_SUFFIX = {
    ".json": "json",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".parquet": "parquet",
}
_PICTURES = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
_DATA = (".xlsx", ".xls", ".dta", ".sav", ".sas7bdat", ".feather", ".arrow", ".gz", ".tsv", ".html")
# Arguments that say where things are, or how they are run and shown. They change no number.
_NOT_OPTIONS = {
    *("command", "files", "example", "scheduler", "threads"),
    *(
        "format",
        "output",
        "plot",
        "kind",
        "strict",
        "verbose",
        "nulls",
        *StyleKeywords.__annotations__,
    ),
}


def _suffix(path: str | None) -> str:
    return located(path or "").suffix.lower()


def output_format(arguments: Namespace) -> str:
    """The format that was asked for, or else the one that the file's name suggests."""
    if arguments.format == "parquet" and _suffix(arguments.output) != ".parquet":
        raise InputError("--format parquet needs an --output whose name ends in .parquet.")
    if arguments.format not in (None, "parquet") and _suffix(arguments.output) == ".parquet":
        raise InputError(f"{located(arguments.output)} would not be Parquet. Leave out --format.")
    if not arguments.format and _suffix(arguments.output) in _DATA:
        raise InputError(
            f"Cannot write {located(arguments.output)}. Use one of {', '.join(_BY_SUFFIX)} or .txt."
        )
    return arguments.format or _BY_SUFFIX.get(_suffix(arguments.output), "table")


def _has_no_place(target: Location) -> bool:
    """Whether a file's name is a folder's, or its folder is absent. A store needs only a bucket."""
    if not isinstance(target, StoredPath):
        return target.is_dir() or not target.parent.is_dir()
    target.store.path(target.key)  # A URL that cannot be opened is refused now.
    with suppress(InputError):  # A job may be allowed to write, and not to look.
        return target.is_dir() or not StoredPath(target.store, "").is_dir()
    return False


def check_targets(targets: Sequence[str | None], inputs: Sequence[Location]) -> None:
    """Refuse a file that cannot be written, or whose loss would be the user's data."""
    taken = set(map(identity, inputs))
    for target in (located(target) for target in targets if target and target != "-"):
        if identity(target) in taken:
            raise InputError(f"{target} is an input or another output. Write to a different file.")
        if _has_no_place(target):
            raise InputError(f"Cannot write {target}. Name a file in a folder that exists.")
        if not isinstance(target, StoredPath):
            refuse_read_only(target)
        taken.add(identity(target))


def check_plot(path: str | None) -> None:
    """Fail now if the figure could not be drawn later."""
    if path:
        if _suffix(path)[1:] not in _PICTURES:
            endings = ", ".join(_PICTURES)
            raise InputError(f"Cannot draw {located(path)}. End its name in one of: {endings}.")
        figure_class()


def options_of(arguments: Namespace) -> dict[str, Any]:
    """The choices that the numbers depend on, with their defaults, named as the keywords are."""
    return {name: value for name, value in vars(arguments).items() if name not in _NOT_OPTIONS}


def _content(
    results: Results, kind: str, style: Style, options: Mapping[str, Any], nulls: bool
) -> Any:
    """Text, or the table for a Parquet file."""
    if kind == "json":
        found, origin = results._returned(), {"version": __version__, "options": options}
        document: Any = [record | origin for record in results.to_dict()]
        if isinstance(found, Moments):  # A single sample stands alone.
            document = found.to_dict() | origin
        return json.dumps(document, indent=2, allow_nan=False) + "\n"
    from .._report import formats

    if kind in ("table", *STYLED):
        if kind == "table":  # Labels are then for the plot.
            kind, style = "text", replace(style, labels={})
        return formats.formatted({None: results._sections()}, kind, style)
    return formats.csv_of(results.to_arrow()) if kind == "csv" else results.to_arrow(nulls=nulls)


def _write(content: str | pa.Table, path: str | None, for_people: bool) -> None:
    """Text to standard output or a file, or a table to a Parquet file."""
    if not path or path == "-":
        if for_people or not hasattr(sys.stdout, "buffer"):
            sys.stdout.write(content)
        else:  # What programs read is UTF-8 in any locale, as it is in a file.
            sys.stdout.flush()
            sys.stdout.buffer.write(content.encode())
        return
    with atomic_write(path) as stream:
        if isinstance(content, str):
            stream.write(content.encode())
        else:
            import pyarrow.parquet as pq

            pq.write_table(content, stream)


def send(
    results: Results,
    kind: str,
    path: str | None,
    style: Style,
    a: Namespace,
    options: Mapping[str, Any],
) -> None:
    """Print or write the results, and draw them. JSON records the `options`."""
    _write(_content(results, kind, style, options, a.nulls), path, for_people=kind == "table")
    if plot := a.plot:
        from .._report import plots

        unchecked = kind not in STYLED  # Else the table has checked the labels, and shows more.
        figure = plots.plot({None: results._sections()}, CONFIDENCE, style, a.kind, unchecked)
        with atomic_write(plot) as stream:
            figure.savefig(stream, format=_suffix(plot)[1:])


DOUBTED = 3  # The exit status under --strict.
_MOST_SHOWN = 10  # Of one code. There may be thousands of by-groups.


def say(line: str) -> None:
    """Write a line to standard error."""
    print(f"fastmoments: {printable(line)}", file=sys.stderr)


def _name(results: Results, sample: int) -> str:
    """Words for a sample, if there are several."""
    section = results._vectors.section(sample, with_lines=False)
    names = [section.y, section.place] if section.by or len(results) > 1 else []
    return ", ".join(filter(None, names))


def _show(found: Iterable[tuple[Note, int]], results: Results | None) -> None:
    """Each note once, with the first of the samples that have it."""
    samples: dict[Note, list[int]] = {}
    for note, sample in found:
        samples.setdefault(note, []).append(sample)
    seen = Counter[str]()
    for note, (first, *others) in samples.items():
        seen[note.code] += 1
        if seen[note.code] <= _MOST_SHOWN:
            name, more = results and _name(results, first), f" and {len(others):,} more"
            whose = f" ({name}{more if others else ''})" if name else ""
            say(f"{note.code}{whose}: {note.message}")
    for code, count in seen.items():
        if count > _MOST_SHOWN:
            say(f"{code}: the results have {count - _MOST_SHOWN:,} more such notes.")


def report(noted: Results | list[Note], a: Namespace, unseen: bool = False) -> int:
    """Show the doubts of results or a summary that went into a file, and return the exit status.

    If the output leaves the notes `unseen`, all of them are shown.
    """
    writes_a_file = a.output not in (None, "", "-")
    codes = NOTES if unseen else {*(a.strict or ()), *(doubts() if writes_a_file else ())}
    if isinstance(noted, Results):
        results, found = noted, list(notes_with(noted, codes)) if codes else []
    else:
        results, found = None, [(note, 0) for note in noted if note.code in codes]
    sys.stdout.flush()
    if unseen or writes_a_file:
        _show(found, results)
    if failed := sorted({note.code for note, _ in found}.intersection(a.strict or ())):
        say(f"error: --strict, and the notes include {', '.join(failed)}. The output is complete.")
    return DOUBTED if failed else 0
