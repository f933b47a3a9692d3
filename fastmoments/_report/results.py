"""The results of all samples, held by columns. A `Section` is made only when it is asked for."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Unpack

import numpy as np
import pyarrow as pa

from .._base.arrays import Ints, Numbers
from .._base.arrow import take
from .._base.errors import MomentsWarning, require
from .._base.notes import NOTES, Note
from .._data.labels import plain
from .._options.checks import Names
from .._options.style import CONFIDENCE, PlotKind, Style, StyleKeywords
from .forms import Form, Section

_MOST_PRINTED = 60  # Results. Of more, a terminal or a notebook shows only the first.


class Coded(NamedTuple):
    """Text that takes few values: `words[code]` for each of `codes`."""

    words: Sequence[str | None]
    codes: Numbers


# A value for each line or each sample, as an array of any shape, a list or `Coded`; or else one
# value for all. Counts may be floats, in which case NaN is withheld.
Vector = Any


def part_of(vector: Vector, start: int, stop: int) -> list[Any]:
    """Some of a vector's values."""
    if type(vector) is np.ndarray:
        return (vector.ravel() if vector.size == stop - start else vector.flat[start:stop]).tolist()
    if type(vector) is Coded:
        return [vector.words[code] for code in vector.codes.flat[start:stop].tolist()]
    if type(vector) is list:
        return vector[start:stop]
    return (
        vector[start:stop].to_pylist()
        if isinstance(vector, pa.Array)
        else [vector] * (stop - start)
    )


def _blanked(vector: Vector, hidden: Numbers) -> Vector:
    """A vector without its values where `hidden` is true. One value for all tells nothing."""
    if isinstance(vector, np.ndarray):
        return np.where(hidden.reshape(vector.shape), np.nan, vector)
    if isinstance(vector, Coded):
        codes = np.where(hidden, len(vector.words), vector.codes.ravel())
        return Coded([*vector.words, None], codes)
    if isinstance(vector, list):
        return [None if hide else value for value, hide in zip(vector, hidden, strict=True)]
    return vector


class Remark(NamedTuple):
    """Notes on some samples: the same on each, or a function of the sample's number."""

    applies: Any  # True for those samples.
    notes: Sequence[Note] | Callable[[int], Iterable[Note]]
    code: str | None = None  # If all its notes have one. Only then can it warn.

    def on(self, sample: int) -> Iterable[Note]:
        """The notes on a sample to which it applies."""
        return self.notes(sample) if callable(self.notes) else self.notes


class Exports(ABC):
    """The ways out of any result. Each format is imported when it is asked for."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    @abstractmethod
    def to_arrow(self) -> pa.Table:
        """The tidy table."""

    def to_pandas(self) -> Any:
        """`to_arrow`, as a pandas DataFrame."""
        require("pandas", "pandas", "to_pandas")
        return self.to_arrow().to_pandas()

    def to_markdown(self, **style: Unpack[StyleKeywords]) -> str:
        """A table for a report. The keywords are those of `format_table`."""
        from .formats import formatted

        return formatted({None: self._sections()}, "markdown", Style.of(style))

    def to_latex(self, **style: Unpack[StyleKeywords]) -> str:
        """A booktabs table for a paper. The keywords are those of `format_table`."""
        from .formats import formatted

        return formatted({None: self._sections()}, "latex", Style.of(style))

    def plot(
        self,
        *,
        confidence: float = CONFIDENCE,
        labels: Mapping[str, str] | None = None,
        statistics: Names | None = None,
        kind: PlotKind = "estimates",
    ) -> Any:
        """A matplotlib Figure. The keywords are those of `plot_table`."""
        from .plots import plot

        style = Style.of({"labels": labels, "statistics": statistics})
        return plot({None: self._sections()}, confidence, style, kind)

    def _shown(self) -> tuple[list[Section], int]:
        """The sections to print, and how many more there are."""
        return self._sections(), 0

    def __repr__(self) -> str:
        from .text import at_a_glance, text

        return text(at_a_glance(*self._shown()))

    def _repr_html_(self) -> str:
        from .text import at_a_glance, html

        return html(at_a_glance(*self._shown()))


def _restored(form: type[Form], sections: list[dict[str, Any]]) -> Results:
    """Pickles name this function, the form's class and the fields of `Section`."""
    layout = form()
    return Results._of([Section(layout, **fields) for fields in sections])


class Results(Exports, Sequence[Any]):
    """A result for each by-group and outcome, which together print as one table.

    It is a sequence of `Moments`, and has their exports and their plot. A by-value also indexes
    it, as does a value's label or an outcome: `r["north"]`, `r[1984]`, `r["north", "wage"]` or
    `r[{"race": 1}]`. That gives one result, or the `Results` of all that match. A whole number
    that is also a position counts as the position, with a warning if that makes a difference.
    """

    def __init__(
        self,
        form: Form,
        y: Vector,
        by: Mapping[str, Vector],
        bounds: Ints,
        keys: Mapping[str, Vector],
        columns: Mapping[str, Vector],
        facts: Mapping[str, Vector],
        *,
        by_labels: Mapping[str, Vector] | None = None,
        remarks: Iterable[Remark] = (),
        compared: tuple[str, Ints] | None = None,
        withheld: Remark | None = None,
    ) -> None:
        """For analyses. The arguments are the fields of `Section`, as vectors.

        `bounds` gives each sample its lines. `compared` holds a `by` column, and the number of
        each sample's base or -1. The samples to which `withheld` applies lose their numbers, and
        have its note in place of all others.
        """
        self._form, self._y, self._by, self._bounds = form, y, by, bounds
        self._keys, self._columns, self._facts = keys, dict(columns), dict(facts)
        self._by_labels, self._remarks = by_labels or {}, list(remarks)
        self._base: Mapping[str, Vector] = {}
        self._base_labels: Mapping[str, Vector] = {}
        if compared is not None:
            column, bases = compared
            positions = pa.array(bases, mask=bases < 0)
            self._base = {column: by[column].take(positions)}
            if column in self._by_labels:
                self._base_labels = {column: self._by_labels[column].take(positions)}
        if withheld is not None:
            self._hide(withheld.applies)
            shown = ~withheld.applies
            self._remarks = [each._replace(applies=each.applies & shown) for each in self._remarks]
            self._remarks.append(withheld)

    @classmethod
    def _of(cls, sections: Sequence[Section]) -> Results:
        """The inverse of `_sections`."""

        def each(field: str) -> dict[str, Vector]:
            parts = [getattr(section, field) for section in sections]
            names = dict.fromkeys(name for part in parts for name in part)
            return {name: [part.get(name) for part in parts] for name in names}

        keys, columns = (
            {
                name: [value for lines in by_sample for value in lines]
                for name, by_sample in each(field).items()
            }
            for field in ("keys", "columns")
        )
        bounds = np.cumsum([0, *(len(next(iter(section.keys.values()))) for section in sections)])
        y, form = [section.y for section in sections], sections[0].form
        results = cls(form, y, each("by"), bounds, keys, columns, each("facts"))
        results._by_labels = each("by_labels")
        results._base, results._base_labels = each("base"), each("base_labels")
        results._remarks = [Remark(np.ones(len(y), bool), lambda sample: sections[sample].notes)]
        return results

    def __reduce__(self) -> tuple[Any, ...]:
        sections = [
            dict(zip(Section._fields[1:], each[1:], strict=True)) for each in self._sections()
        ]
        return _restored, (type(self._form), sections)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Results) and self.to_dict() == other.to_dict()

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __iter__(self) -> Iterator[Any]:
        return map(self._result, range(len(self)))

    def __reversed__(self) -> Iterator[Any]:
        return map(self._result, reversed(range(len(self))))

    def _result(self, sample: int) -> Any:
        return self._form.result(self._section(sample))

    def _matching(self, key: Any) -> list[int]:
        """The samples that have some by-values, in the columns' order, and last any outcome."""
        wanted = key if isinstance(key, Mapping) else {}
        if not wanted:
            values = list(key) if isinstance(key, tuple) else [key]
            if values and isinstance(values[-1], str) and values[-1] in self._each(self._y):
                wanted = {None: values.pop()}
            if len(values) > len(self._by):
                return []
            wanted = {**wanted, **dict(zip(self._by, values, strict=False))}
        found = range(len(self))
        for column, value in wanted.items():
            if column is not None and column not in self._by:
                return []
            stored = self._each(self._y if column is None else self._by[column])
            labels = self._each(self._by_labels.get(column, Ellipsis))
            found = [i for i in found if value in (stored[i], labels[i], str(plain(stored[i])))]  # type: ignore[assignment]
        return list(found)

    def _each(self, vector: Vector) -> list[Any]:
        return part_of(vector, 0, len(self))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            chosen = range(len(self))[key]
            return self._of(list(map(self._section, chosen))) if chosen else []
        is_whole = isinstance(key, Integral) and not isinstance(key, bool)
        if is_whole and -len(self) <= key < len(self):
            if self._by and self._numbers.get(key, key) != key:
                name = next(iter(self._by))
                message = f"[{key}] gives the result at that position. For {name} = {key}, use "
                warnings.warn(f"{message}[{{{name!r}: {key}}}].", MomentsWarning, stacklevel=2)
            return self._result(int(key) % len(self))
        if not (found := self._matching(key)):
            error = IndexError if is_whole else KeyError
            raise error(f"No result has {key!r}. They are by {[*self._by, 'outcome']}.")
        return (
            self._result(found[0]) if len(found) == 1 else self._of(list(map(self._section, found)))
        )

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        """The first position of each value of the first `by` column."""
        values = self._each(next(iter(self._by.values())))
        return {value: i for i, value in reversed(list(enumerate(values)))}

    def _shown(self) -> tuple[list[Section], int]:
        count = len(self) if len(self) <= _MOST_PRINTED else _MOST_PRINTED // 4
        return list(map(self._section, range(count))), len(self) - count

    def to_dict(self) -> list[dict[str, Any]]:
        """For each result, its by-values and then plain values that are ready for strict JSON."""
        return list(map(self._form.record, self._sections()))

    def _notes(self, sample: int) -> list[Note]:
        remarks = [remark for remark in self._remarks if remark.applies[sample]]
        return [note for remark in remarks for note in remark.on(sample)]

    def _section(self, sample: int, with_lines: bool = True) -> Section:
        start, stop = self._bounds[sample : sample + 2].tolist() if with_lines else (0, 0)
        keys = {name: part_of(vector, start, stop) for name, vector in self._keys.items()}
        columns = {name: part_of(vector, start, stop) for name, vector in self._columns.items()}
        by, facts, by_labels, base, base_labels = (
            {name: part_of(v, sample, sample + 1)[0] for name, v in vectors.items()}
            if vectors
            else {}
            for vectors in (self._by, self._facts, self._by_labels, self._base, self._base_labels)
        )
        for name in self._form.counts.intersection(columns):
            columns[name] = list(map(_whole, columns[name]))
        for name in self._form.counts.intersection(facts):
            facts[name] = _whole(facts[name])
        base = {name: value for name, value in base.items() if value is not None}
        y, notes = part_of(self._y, sample, sample + 1)[0], self._notes(sample)
        return Section(self._form, y, by, keys, columns, facts, notes, by_labels, base, base_labels)

    def _sections(self) -> list[Section]:
        return list(map(self._section, range(len(self))))

    def _hide(self, hidden: Numbers) -> None:
        """Blank some samples. Unless their lines are levels, each keeps only one, without keys."""
        sizes = np.diff(self._bounds)
        lines = np.repeat(hidden, sizes)
        if not self._form.by_level:
            kept = ~lines
            kept[self._bounds[:-1][sizes > 0]] = True
            lines, positions = lines[kept], np.flatnonzero(kept)
            named = pa.array(positions, mask=lines)
            self._keys = {name: keys.take(named) for name, keys in self._keys.items()}
            self._columns = {name: values[positions] for name, values in self._columns.items()}
            self._bounds = np.searchsorted(positions, self._bounds)
        self._columns = {name: _blanked(vector, lines) for name, vector in self._columns.items()}
        self._facts = {name: _blanked(vector, hidden) for name, vector in self._facts.items()}

    def _returned(self) -> Any:
        """What a public function returns: the only result if there can be no others, or all."""
        return self if self._by or len(self) > 1 else self._result(0)

    def to_arrow(self) -> pa.Table:
        """The tidy table, with a row for each line of each result."""
        from .tidy import tidy_table

        return tidy_table(self)


def _whole(count: float | None) -> int | None:
    return None if count is None or count != count else round(count)


def joined(results: Results, count: int, y: str) -> Results:
    """One result, named `y`, from each run of `count` samples that share their by-values."""

    def merged(remark: Remark) -> Remark:
        applies = np.reshape(remark.applies, (-1, count))

        def notes(run: int) -> list[Note]:
            samples = run * count + np.flatnonzero(applies[run])
            return list(dict.fromkeys(n for sample in samples.tolist() for n in remark.on(sample)))

        return Remark(applies.any(axis=1), notes, remark.code)

    firsts = np.arange(0, len(results), count)
    return Results(
        results._form,
        y,
        {name: take(values, firsts) for name, values in results._by.items()},
        results._bounds[::count],
        results._keys,
        results._columns,
        results._facts,
        by_labels={name: take(labels, firsts) for name, labels in results._by_labels.items()},
        remarks=map(merged, results._remarks),
    )


def notes_with(results: Results, codes: Iterable[str]) -> Iterator[tuple[Note, int]]:
    """The notes that have one of some codes, each with its sample."""
    wanted = set(codes)
    for remark in results._remarks:
        if remark.code is None or remark.code in wanted:
            for sample in np.flatnonzero(remark.applies).tolist():
                yield from ((note, sample) for note in remark.on(sample) if note.code in wanted)


def warn(results: Results, stacklevel: int) -> None:
    """Warn for each note whose code warns, or with many results once for each such code."""
    by_code: dict[str, list[Remark]] = {}
    for remark in results._remarks:
        if remark.code and NOTES[remark.code].warns and remark.applies.any():
            by_code.setdefault(remark.code, []).append(remark)
    for code, remarks in by_code.items():
        noted = np.any([remark.applies for remark in remarks], axis=0)
        first = int(noted.argmax())
        messages = [
            n.message for remark in remarks if remark.applies[first] for n in remark.on(first)
        ]
        if len(results) > 1:
            many = f"{np.count_nonzero(noted):,} of {len(results):,} results have a {code} note"
            messages = [f"{many}. The first: {messages[0]}"]
        for message in messages:
            warnings.warn(message, MomentsWarning, stacklevel=stacklevel + 1)
