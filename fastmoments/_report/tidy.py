"""The tidy table of any results, and the way back from a table that a user kept.

Programs count on the place of each column, so new ones go at the end. What fits in no column
is in the metadata, which outlasts the taking out of rows.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Ints, Numbers
from .._base.arrow import floats, from_numpy, take
from .._base.errors import InputError
from .._base.notes import Note, NoteOnEach, doubts
from .._base.version import __version__
from .._data.labels import plain
from .._inference.intervals import intervals
from .._options.style import CONFIDENCE
from .forms import Column, Form, Section
from .vectors import Coded, Vector, Vectors, part_of

_METADATA = b"fastmoments"
_CODES = "note_codes", "has_doubt"
_BETWEEN = "; "  # Names in one cell.
_TILE = 1 << 15  # Samples whose notes are Python strings at one time.
_TYPES = {
    "count": pa.int64(),
    "text": pa.string(),
    "names": pa.string(),
    "map": pa.map_(pa.string(), pa.float64()),
}


def free_names(names: Sequence[str], taken: Container[str], prefix: str) -> list[str]:
    """A user's column names, each prefixed until it differs from those that a table uses."""
    free: list[str] = []
    for name in names:
        chosen = name
        while chosen in taken or chosen in free or (chosen != name and chosen in names):
            chosen = prefix + chosen
        free.append(chosen)
    return free


def _giving_way(name: str, by: Container[str]) -> str:
    """The name of a later column, which a `by` column may have taken."""
    if name == "coefficients" and name in by:
        return _giving_way("fit_coefficients", by)
    return _giving_way(f"result_{name}", by) if name in by else name


def _by_values(values: Vector) -> pa.Array:
    """By-values, in the type that Python's values have."""
    if isinstance(values, pa.Array):
        if values.null_count < len(values) and values.type in (pa.int64(), pa.large_string()):
            return values if values.type == pa.int64() else values.cast(pa.string())
        values = values.to_pylist()
    try:
        return pa.array(values)
    except OverflowError:
        return pa.array(values, pa.uint64())


def _array(vector: Vector, column: Column, length: int) -> pa.Array:
    kind = _TYPES.get(column.kind, pa.float64())
    if column.kind == "names":
        vector = _BETWEEN.join(vector[0] if isinstance(vector, list) else vector)
    if isinstance(vector, pa.Array | pa.ChunkedArray):
        return vector
    if isinstance(vector, Coded):
        return take(pa.array(vector.words, kind), vector.codes.ravel())
    if isinstance(vector, list):
        if column.kind == "map":
            vector = [list(value.items()) if value else None for value in vector]
        return pa.array(vector, kind)
    if not isinstance(vector, np.ndarray):
        return pa.repeat(pa.scalar(vector, kind), length)
    numbers = vector.astype(np.float64, copy=False).ravel()
    if column.kind != "count":
        return from_numpy(numbers)
    with np.errstate(invalid="ignore"):  # What is withheld is masked.
        return pa.array((numbers + 0.5).astype(np.int64), mask=np.isnan(numbers))


def _codes(noted: Mapping[str, Numbers], count: int) -> dict[str, pa.Array]:
    """For so many lines, from the lines that have each code."""
    codes = sorted(noted)
    has = np.array([noted[code] for code in codes], bool).reshape(len(codes), count).T
    offsets = np.concatenate([[0], has.sum(axis=1).cumsum()])
    values = take(pa.array(codes, pa.string()), np.nonzero(has)[1])
    return {
        "note_codes": pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values),
        "has_doubt": pa.array(has[:, np.isin(codes, doubts())].any(axis=1)),
    }


def _notes(results: Vectors, start: int, stop: int) -> pa.Table:
    """For the lines of some samples: their notes, each as "code: message", and the codes."""
    first, last = results.bounds[[start, stop]].tolist()
    owners = np.repeat(np.arange(start, stop), np.diff(results.bounds[start : stop + 1]))
    levels = np.array(
        part_of(results.keys["level"], first, last) if results.form.by_level else [], object
    )
    named, texts = set(levels), np.full(last - first, "", object)
    noted = defaultdict[str, Numbers](lambda: np.zeros(len(texts), bool))

    def add(lines: Ints, code: str, more: Any) -> None:
        noted[code][lines] = True
        again = lines[texts[lines] != ""]
        before, texts[lines] = texts[again], more
        texts[again] = before + "\n" + texts[again]

    @cache
    def at(level: str | None) -> Any:
        """A note on no line's level goes on every line."""
        return levels == level if level in named else True

    for remark in results.remarks:
        applies, notes = np.asarray(remark.applies)[owners], remark.notes
        if isinstance(notes, NoteOnEach):
            lines = np.flatnonzero(applies & at(notes.level))
            add(lines, notes.code, np.fromiter(notes.lines(owners[lines]), object, len(lines)))
        elif not callable(notes):
            for note in notes:
                lines = np.flatnonzero(applies & at(note.level))
                add(lines, note.code, f"{note.code}: {note.message}")
        else:
            bounds = (results.bounds[start : stop + 1] - first).tolist()
            for sample in np.unique(owners[applies]).tolist():
                for note in notes(sample):
                    for line in range(bounds[sample - start], bounds[sample - start + 1]):
                        if note.level not in named or levels[line] == note.level:
                            texts[line] = f"{texts[line]}\n{note.code}: {note.message}".lstrip("\n")
                            noted[note.code][line] = True
    return pa.table({"notes": pa.array(texts, pa.string())} | _codes(noted, len(texts)))


def _all_notes(results: Vectors, owners: Ints) -> pa.Table:
    """Where a table does not list the notes, each line has all of its sample's codes."""
    if not results.form.lists_notes:
        results = results._replace(bounds=np.arange(results.size + 1))
    starts = range(0, results.size, _TILE)
    notes = pa.concat_tables(_notes(results, i, min(i + _TILE, results.size)) for i in starts)
    return notes if results.form.lists_notes else notes.drop_columns("notes").take(owners)


def _intervals(form: Form, table: Mapping[str, Any]) -> Iterator[tuple[str, pa.Array]]:
    """The ends of the intervals of the columns that have them."""

    def column_of(name: str) -> Floats | None:
        return floats(table[name]) if name in table else None

    for name in (name for name, column in form.declared.items() if column.with_interval):
        if f"{name}_df" in table:
            estimate, se, df = (floats(table[name + suffix]) for suffix in ("", "_se", "_df"))
            low, high = intervals(name, estimate, se, df, CONFIDENCE, column_of)
            yield from ((f"{name}_low", from_numpy(low)), (f"{name}_high", from_numpy(high)))


def _declared(results: Vectors, columns: Sequence[Column], owners: Ints) -> dict[str, Any]:
    """Those of some columns that the results have."""
    arrays = {}
    for column in columns:
        if column.name in results.columns:
            arrays[column.name] = _array(results.columns[column.name], column, len(owners))
        elif column.name in results.facts and part_of(results.facts[column.name], 0, 1) != [()]:
            facts = _array(results.facts[column.name], column, results.size)
            arrays[column.name] = take(facts, owners)
    return arrays


def tidy_table(results: Vectors) -> pa.Table:
    """The `by` columns, the outcome, the keys and the form's columns; last, labels and bases."""
    form, text = results.form, Column("", kind="text")
    owners = np.repeat(np.arange(results.size), np.diff(results.bounds))
    notes = _all_notes(results, owners)
    if form.lists_notes:
        results = results._replace(columns={**results.columns, "notes": notes["notes"]})
    first = {"y": take(_array(results.y, text, results.size), owners)} if form.lists_notes else {}
    kinds = {key.name: key for key in form.keys}
    for name, keys in results.keys.items():
        first[name] = _array(keys, kinds.get(name, text), len(owners))
    first |= _declared(results, form.columns, owners)
    by = dict(zip(results.by, free_names(list(results.by), first, "by_"), strict=True))

    later = _declared(results, form.later_columns, owners)
    for name, labels in results.by_labels.items():
        later[f"{by[name]}_label"] = take(_array(labels, text, results.size), owners)
    for name, values in results.base.items():
        later[f"{by[name]}_base"] = take(_by_values(values), owners)
    for name, labels in results.base_labels.items():
        later[f"{by[name]}_base_label"] = take(_array(labels, text, results.size), owners)
    later |= _declared(results, form.last_columns, owners)
    later |= _intervals(form, first | later)
    later |= {name: notes[name] for name in _CODES}

    columns = {by[name]: take(_by_values(values), owners) for name, values in results.by.items()}
    columns |= first | {
        _giving_way(name, [*by.values(), *results.keys]): array for name, array in later.items()
    }
    (options,) = part_of(results.facts.get("_options"), 0, 1)
    metadata = {"kind": form.name, "version": __version__, "options": options}
    if not form.by_level:
        sections = [results.section(sample, with_lines=False) for sample in range(results.size)]
        metadata["levels"], metadata["columns"] = sections[0].facts["levels"], list(columns)
        metadata["samples"] = [section.described() for section in sections]
    return pa.table(columns, metadata={_METADATA: json.dumps(metadata, default=_for_json)})


def _for_json(value: Any) -> Any:
    """An option's value that is a NumPy number, a set or a date."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return sorted(value, key=str) if isinstance(value, set | frozenset) else plain(value)


def _stored_notes(text: str | None, level: str | None) -> Iterator[Note]:
    """The inverse of `_notes`. A saved or joined table keeps its notes in no other form."""
    for line in filter(None, (text or "").split("\n")):
        code, _, message = line.partition(": ")
        yield Note(code, level, message) if message else Note("", level, line)


def contents_of(table: Any) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """The columns and our metadata of an Arrow table or a frame. Anything else has neither."""
    if hasattr(table, "notna") and hasattr(table, "columns"):  # pandas
        return table.astype(object).where(table.notna(), None).to_dict("list"), {}
    if not hasattr(table, "__arrow_c_stream__"):
        return {}, {}
    table = table if isinstance(table, pa.Table) else pa.table(table)
    return table.to_pydict(), json.loads((table.schema.metadata or {}).get(_METADATA, "{}"))


def _form_of(names: Container[str], kind: str | None, forms: Sequence[Form]) -> Form:
    for form in forms:
        needed = ["y", *form.needed] if form.lists_notes else form.needed
        if kind in (None, form.name) and all(name in names for name in needed):
            return form
    raise InputError(
        f"Pass a result, or some rows of the table that {kind or 'estimate_table'} gives, with its "
        "columns."
    )


def _rows_by_sample(
    table: Mapping[str, list[Any]], naming: Sequence[str], keys: Sequence[str], length: int
) -> list[Sequence[int]]:
    """The rows of each sample. Joined tables may hold a sample more than once."""
    if not naming:
        return [range(length)]
    seen, samples = Counter[tuple[str, str]](), dict[tuple[str, int], list[int]]()
    for row in range(length):
        sample, line = (repr([table[name][row] for name in names]) for names in (naming, keys))
        seen[sample, line] += 1
        samples.setdefault((sample, seen[sample, line]), []).append(row)
    return list(samples.values())


def sections_in(kept: Any, forms: Sequence[Form]) -> list[Section]:
    """The sections that some rows of a tidy table came from."""
    table, metadata = contents_of(kept)
    names, length = list(table), len(next(iter(table.values()), ()))
    form = _form_of(names if length else (), metadata.get("kind"), forms)
    samples, options = metadata.get("samples", []), metadata.get("options") or {}
    if form.lists_notes:
        by, keys = names[: names.index("y")], [column.name for column in form.keys]
    else:  # Without the metadata, by-values cannot be told from keys.
        leading = [name for name in metadata.get("columns", names) if name in table]
        leading = leading[: leading.index(form.needed[0])]
        by_count = len(samples[0]["by"]) if samples else 0
        by, keys = leading[:by_count], leading[by_count:]
    outcome = ["y"] if form.lists_notes else []
    described = {
        (*sample["by"].values(), *(sample[y] for y in outcome)): sample for sample in samples
    }
    renamed = {_giving_way(name, [*by, *keys]): name for name in form.declared}

    sections = []
    for rows in _rows_by_sample(table, [*by, *outcome], keys, length):
        part = {name: [values[row] for row in rows] for name, values in table.items()}
        sample = described.get(tuple(plain(part[name][0]) for name in (*by, *outcome)), {})
        if samples and not sample and not form.lists_notes:
            raise InputError(f"These rows come from more than one call of {form.name}. Pass one's.")
        notes = [Note(**note) for note in sample.get("notes", ())]
        if "notes" in part and form.lists_notes:
            levels = part["level"] if form.by_level else [None] * len(rows)
            pairs = dict.fromkeys(zip(part.pop("notes"), levels, strict=True))
            notes = [note for text, level in pairs for note in _stored_notes(text, level)]
        by_labels, base, base_labels = (
            {
                name: value
                for name in by
                if (value := part.pop(_giving_way(name + suffix, by), [None])[0]) is not None
            }
            for suffix in ("_label", "_base", "_base_label")
        )
        for name in _CODES:
            part.pop(_giving_way(name, [*by, *keys]), None)
        y = part.pop("y")[0] if outcome else sample.get("y", "")
        by_values = {name: part.pop(name)[0] for name in by}
        lines = {name: part.pop(name) for name in keys}
        columns = {renamed.get(name, name): values for name, values in part.items()}
        facts = {name: values[0] for name, values in columns.items()}
        facts |= {name: sample.get(name) for name in form.described_facts}
        covariates = facts.get("covariates")
        facts["covariates"] = tuple(
            covariates.split(_BETWEEN) if covariates else sample.get("covariates", ())
        )
        facts["levels"] = metadata.get("levels")
        facts["_over_time"] = options.get("each_time") and by[:1] == [options.get("time")]
        labels = by_labels or sample.get("by_labels", {}), base, base_labels
        sections.append(Section(form, y, by_values, lines, columns, facts, notes, *labels))
    return sections
