"""The results of several by-groups or outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from .._base.arrays import Floats
from .._base.arrow import take
from .._base.errors import MomentsWarning
from .._base.notes import NOTES, Note
from .._data.labels import plain
from .exports import Exports
from .forms import Form, Section
from .level_form import LevelForm
from .lookup import Lookup
from .moments import Moments, moments_of
from .records import Frozen
from .vectors import Coded as Coded  # Analyses take these three from here.
from .vectors import Remark as Remark
from .vectors import Vector as Vector
from .vectors import Vectors, part_of
from .words import strict

_MOST_PRINTED = 60  # Results. Of more, a terminal or a notebook shows only the first.

if TYPE_CHECKING:  # Before Python 3.13, only type checkers know of defaults.
    import typing_extensions

    Member = typing_extensions.TypeVar("Member", bound="Moments | Result", default=Moments)
else:
    Member = TypeVar("Member")


class Result(Exports):
    """One by-group's result, from an analysis that does not give `Moments`.

    Its `keys` name its lines, and its `columns` hold their numbers, as in the tidy table.
    A line's keys pick it out: `r["math", "reading", "school"]["correlation"]`.
    """

    def __init__(self, section: Section) -> None:
        self._section, self.y, self.notes = section, section.y, tuple(section.notes)
        self.by, self.keys = Frozen(section.by.items()), Frozen(section.keys.items())
        self.columns: Mapping[str, Sequence[float]] = Frozen(section.columns.items())

    @cached_property
    def _lines(self) -> dict[tuple[Any, ...], Mapping[str, float]]:
        lines = self._section.lines()
        return {keys: Frozen((name, row[name]) for name in self.columns) for keys, row in lines}

    def __getitem__(self, key: Any) -> Mapping[str, float]:
        if (line := self._lines.get(key if isinstance(key, tuple) else (key,))) is None:
            raise KeyError(f"No line has {key!r}. They are by {list(self.keys)}.")
        return line

    def __iter__(self) -> Iterator[Mapping[str, float]]:
        return iter(self._lines.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for strict JSON: None stands for NaN."""
        form = self._section.form
        names = [name for name in form.declared if name in self.columns]
        lines = [
            dict(zip(self.keys, map(plain, keys), strict=True))
            | {name: strict(row[name]) for name in names}
            for keys, row in self._section.lines()
        ]
        return self._section.described() | {form.name: lines}

    def _sections(self) -> list[Section]:
        return [self._section]

    def _with_estimates(self, values: Mapping[Any, float]) -> Result:
        return Result(self._as_vectors().with_estimates(values).section(0))


def _restored(form: type[Form], sections: list[dict[str, Any]]) -> Results[Any]:
    """Pickles name this function, the form's class and the fields of `Section`."""
    layout = form()
    return Results(Vectors.of([Section(layout, **fields) for fields in sections]))


class Results(Exports, Sequence[Member]):
    """A result for each by-group and outcome, which together print as one table.

    It is a sequence of `Moments`, and has their exports and their plot. A by-value also indexes
    it, as does a value's label or an outcome: `r["north"]`, `r[1984]`, `r["north", "wage"]` or
    `r[{"race": 1, "outcome": "wage"}]`. That gives one result, or the `Results` of all that match;
    type checkers assume one. None is the missing by-value. A whole number that is also a position
    counts as the position, with a warning if that makes a difference.
    """

    def __init__(self, vectors: Vectors) -> None:
        self._vectors = vectors

    def __reduce__(self) -> tuple[Any, ...]:
        sections = [
            dict(zip(Section._fields[1:], each[1:], strict=True)) for each in self._sections()
        ]
        return _restored, (type(self._vectors.form), sections)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Results) and self.to_dict() == other.to_dict()

    def __len__(self) -> int:
        return self._vectors.size

    def __iter__(self) -> Iterator[Member]:
        return map(self._result, range(len(self)))

    def __reversed__(self) -> Iterator[Member]:
        return map(self._result, reversed(range(len(self))))

    def _result(self, sample: int) -> Any:
        section = self._vectors.section(sample)
        return moments_of(section) if isinstance(section.form, LevelForm) else Result(section)

    def _some(self, samples: Iterable[int]) -> Results[Member]:
        return Results(Vectors.of(list(map(self._vectors.section, samples))))

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self._vectors)

    @cached_property
    def _positions(self) -> dict[Any, int]:
        """Where each value of the first `by` column first occurs."""
        values = part_of(next(iter(self._vectors.by.values())), 0, len(self))
        return {value: i for i, value in reversed(list(enumerate(values)))}

    @overload
    def __getitem__(self, key: int) -> Member: ...
    @overload
    def __getitem__(self, key: slice) -> Results[Member]: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, key: object) -> Member: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            chosen = range(len(self))[key]
            return self._some(chosen) if chosen else []
        by = list(self._vectors.by)
        is_whole = isinstance(key, Integral) and not isinstance(key, bool)
        if is_whole and -len(self) <= key < len(self):
            if by and self._positions.get(key, key) != key:
                message = f"[{key}] gives the result at that position. For {by[0]} = {key}, use "
                warnings.warn(f"{message}[{{{by[0]!r}: {key}}}].", MomentsWarning, stacklevel=2)
            return self._result(int(key) % len(self))
        if not (found := self._lookup.samples(key)):
            error = IndexError if is_whole else KeyError
            raise error(f"No result has {key!r}. They are by {[*by, 'outcome']}.")
        return self._result(found[0]) if len(found) == 1 else self._some(found)

    def to_dict(self) -> list[dict[str, Any]]:
        """For each result, its by-values and then plain values that are ready for strict JSON."""
        return [{"by": {n: plain(v) for n, v in r.by.items()}} | r.to_dict() for r in self]

    def covariance(self, terms: Sequence[tuple[Any, ...]]) -> Floats:
        """The covariance of some estimates of `Moments`. Across results it needs `joint=True`.

        A term is (result, level, statistic), as `("north", "school", "mu2")`, or (result, "mean").
        """

        def read(results: Any, key: Any, *term: Any) -> Any:
            is_of_sample = term[-1] in ("mean", "design_effect")
            return getattr(results[key] if is_of_sample else results[key][term[0]], term[-1])

        return self.derive(lambda results: [read(results, *term) for term in terms]).covariance

    def _with_estimates(self, values: Mapping[Any, float]) -> Results[Member]:
        return Results(self._vectors.with_estimates(values))

    def _as_vectors(self) -> Vectors:
        return self._vectors

    def _sections(self) -> list[Section]:
        return list(map(self._vectors.section, range(len(self))))

    def _shown(self) -> tuple[list[Section], int]:
        count = len(self) if len(self) <= _MOST_PRINTED else _MOST_PRINTED // 4
        return list(map(self._vectors.section, range(count))), len(self) - count

    def _returned(self) -> Any:
        """What a public function returns: the only result if there can be no others, or all."""
        return self if self._vectors.by or len(self) > 1 else self._result(0)


def joined(results: Results, count: int, y: str) -> Results:
    """One result, named `y`, from each run of `count` samples that share their by-values."""

    def merged(remark: Remark) -> Remark:
        applies = np.reshape(remark.applies, (-1, count))

        def notes(run: int) -> list[Note]:
            samples = run * count + np.flatnonzero(applies[run])
            return list(dict.fromkeys(n for sample in samples.tolist() for n in remark.on(sample)))

        return Remark(applies.any(axis=1), notes, remark.code)

    old, firsts = results._vectors, np.arange(0, len(results), count)
    by, labels = ({n: take(v, firsts) for n, v in some.items()} for some in (old.by, old.by_labels))
    new = old._replace(y=y, by=by, by_labels=labels, bounds=old.bounds[::count])
    facts = {n: fact[::count] if type(fact) is list else fact for n, fact in old.facts.items()}
    return Results(new._replace(facts=facts, remarks=list(map(merged, old.remarks))))


def with_options(results: Results, options: Mapping[str, Any]) -> Results:
    """Results that remember the keywords of their call, for their tables' metadata."""
    vectors = results._vectors
    return Results(vectors._replace(facts={**vectors.facts, "_options": options}))


def notes_with(results: Results[Any], codes: Iterable[str]) -> Iterator[tuple[Note, int]]:
    """The notes that have one of some codes, each with its sample."""
    wanted = set(codes)
    for remark in results._vectors.remarks:
        if remark.code is None or remark.code in wanted:
            for sample in np.flatnonzero(remark.applies).tolist():
                yield from ((note, sample) for note in remark.on(sample) if note.code in wanted)


def warn(results: Results, stacklevel: int) -> None:
    """Warn for each note whose code warns, or with many results once for each such code."""
    by_code: dict[str, list[Remark]] = {}
    for remark in results._vectors.remarks:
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
