"""The results of all samples, held by columns. A `Section` is made only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrays import Ints, Numbers
from .._base.notes import Note
from .forms import Form, Section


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


class Vectors(NamedTuple):
    """The fields of `Section`, each as a vector over all samples or over all their lines."""

    form: Form
    y: Vector
    by: Mapping[str, Vector]
    bounds: Ints  # Sample i has the lines from bounds[i] up to bounds[i + 1].
    keys: Mapping[str, Vector]
    columns: Mapping[str, Vector]
    facts: Mapping[str, Vector]
    remarks: Sequence[Remark] = ()
    by_labels: Mapping[str, Vector] = {}
    base: Mapping[str, Vector] = {}
    base_labels: Mapping[str, Vector] = {}

    @classmethod
    def of(cls, sections: Sequence[Section]) -> Vectors:
        """The inverse of `section`."""

        def of_samples(field: str) -> dict[str, Vector]:
            parts = [getattr(section, field) for section in sections]
            names = dict.fromkeys(name for part in parts for name in part)
            return {name: [part.get(name) for part in parts] for name in names}

        def of_lines(field: str) -> dict[str, Vector]:
            found = of_samples(field).items()
            return {name: [value for lines in parts for value in lines] for name, parts in found}

        sizes = [len(next(iter(section.keys.values()))) for section in sections]
        return cls(
            sections[0].form,
            y=[section.y for section in sections],
            bounds=np.cumsum([0, *sizes]),
            remarks=[Remark(np.ones(len(sizes), bool), lambda sample: sections[sample].notes)],
            **{field: of_lines(field) for field in ("keys", "columns")},
            **{
                field: of_samples(field)
                for field in ("by", "facts", "by_labels", "base", "base_labels")
            },
        )

    @property
    def size(self) -> int:
        """The number of samples."""
        return len(self.bounds) - 1

    def section(self, sample: int, with_lines: bool = True) -> Section:
        """One sample, in Python's own types."""
        start, stop = self.bounds[sample : sample + 2].tolist() if with_lines else (0, 0)
        keys = {name: part_of(vector, start, stop) for name, vector in self.keys.items()}
        columns = {name: part_of(vector, start, stop) for name, vector in self.columns.items()}
        by, facts, by_labels, base, base_labels = (
            {n: part_of(v, sample, sample + 1)[0] for n, v in vectors.items()} if vectors else {}
            for vectors in (self.by, self.facts, self.by_labels, self.base, self.base_labels)
        )
        for name in self.form.counts.intersection(columns):
            columns[name] = list(map(_whole, columns[name]))
        for name in self.form.counts.intersection(facts):
            facts[name] = _whole(facts[name])
        base = {name: value for name, value in base.items() if value is not None}
        y = part_of(self.y, sample, sample + 1)[0]
        notes = [note for each in self.remarks if each.applies[sample] for note in each.on(sample)]
        return Section(self.form, y, by, keys, columns, facts, notes, by_labels, base, base_labels)

    def with_estimates(self, values: Mapping[Any, float]) -> Vectors:
        """With other values at some (sample, line, column)."""
        lines = int(self.bounds[-1])
        changed = {name: part_of(self.columns[name], 0, lines) for name in {at[2] for at in values}}
        for (sample, line, name), value in values.items():
            changed[name][self.bounds[sample] + line] = value
        return self._replace(columns={**self.columns, **changed})

    def compared(self, column: str, bases: Ints) -> Vectors:
        """With the number of each sample's base, or -1. They differ in one `by` column."""
        positions, labels = pa.array(bases, mask=bases < 0), self.by_labels.get(column)
        return self._replace(
            base={column: self.by[column].take(positions)},
            base_labels={} if labels is None else {column: labels.take(positions)},
        )

    def withheld(self, why: Remark) -> Vectors:
        """The samples to which a remark applies lose their numbers, and all their other notes.

        Unless their lines are levels, each also loses all lines but one, and that one's keys.
        """
        hidden, sizes = why.applies, np.diff(self.bounds)
        lines, keys, columns, bounds = (
            np.repeat(hidden, sizes),
            self.keys,
            self.columns,
            self.bounds,
        )
        if not self.form.by_level:
            kept = ~lines
            kept[bounds[:-1][sizes > 0]] = True
            lines, positions = lines[kept], np.flatnonzero(kept)
            named = pa.array(positions, mask=lines)
            keys = {name: values.take(named) for name, values in keys.items()}
            columns = {name: values[positions] for name, values in columns.items()}
            bounds = np.searchsorted(positions, bounds)
        shown = [remark._replace(applies=remark.applies & ~hidden) for remark in self.remarks]
        return self._replace(
            bounds=bounds,
            keys=keys,
            columns={name: _blanked(vector, lines) for name, vector in columns.items()},
            facts={name: _blanked(vector, hidden) for name, vector in self.facts.items()},
            remarks=[*shown, why],
        )


def _whole(count: float | None) -> int | None:
    return None if count is None or count != count else round(count)
