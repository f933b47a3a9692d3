"""Find samples by their by-values and their outcome, without a scan for each look-up."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import date
from functools import cached_property
from itertools import product
from typing import Any

from .._data.labels import plain
from .vectors import Vector, Vectors, part_of

OUTCOME = None  # Stands for the outcome among the names of the `by` columns.


def _other_spelling(value: Any) -> Any:
    """A value as text, or text as the truth value or number that it spells, as in a CSV file."""
    if not isinstance(value, str):
        return None if value is None else str(plain(value))
    for kind in int, float:
        with suppress(ValueError):
            return kind(value)
    return {"true": True, "false": False}.get(value.lower())


class _Column:
    """The values of one column, and the other keys that stand for them."""

    def __init__(self, values: list[Any], labels: list[str | None]) -> None:
        self.values, self._labels, self._distinct = values, labels, set(values)

    @cached_property
    def _aliases(self) -> Mapping[Any, list[Any]]:
        labelled, spelled = defaultdict(list), defaultdict(list)
        for value, label in dict(zip(self.values, self._labels, strict=True)).items():
            labelled[label].append(value)
            spelled[_other_spelling(value)].append(value)
        return {**spelled, **labelled, None: []}

    def meant_by(self, key: Any) -> list[Any]:
        """A key means the value that equals it; or else those that it labels, or else spells."""
        if not isinstance(key, Hashable):
            return []
        key = key if key == key else None  # NaN is a missing value.
        if key in self._distinct:
            return [key]
        is_date = isinstance(key, date) and key not in self._aliases  # A text file's are text.
        return self.meant_by(str(key)) if is_date else self._aliases.get(key, [])


class Lookup:
    """Each index is built when a key first needs it."""

    def __init__(self, vectors: Vectors) -> None:
        def whole(vector: Vector) -> list[Any]:
            return part_of(vector, 0, vectors.size)

        self._by = list(vectors.by)
        self._columns = {OUTCOME: _Column(whole(vectors.y), whole(None))} | {
            name: _Column(whole(values), whole(vectors.by_labels.get(name)))
            for name, values in vectors.by.items()
        }
        self._indexes: dict[tuple[str | None, ...], Mapping[Any, list[int]]] = {}

    def _named(self, key: Any) -> Mapping[str | None, Any]:
        """A key's values, under their columns. A by-value goes before an outcome of its name."""
        if isinstance(key, Mapping):
            is_free = "outcome" not in self._by
            return {OUTCOME if is_free and n == "outcome" else n: v for n, v in key.items()}
        values = key if isinstance(key, tuple) else (key,)
        columns = [*self._by, OUTCOME][: len(values)]
        if not 0 < len(values) <= len(columns):
            return {}
        if isinstance(values[-1], str) and not self._columns[columns[-1]].meant_by(values[-1]):
            columns[-1] = OUTCOME
        return dict(zip(columns, values, strict=True))

    def samples(self, key: Any) -> list[int]:
        """The numbers of the samples that a key of `Results` matches, in order."""
        wanted = self._named(key)
        if not wanted.keys() <= self._columns.keys():
            return []
        names, columns = tuple(wanted), [self._columns[name] for name in wanted]
        if names not in self._indexes:
            index = defaultdict(list)
            for sample, values in enumerate(zip(*(c.values for c in columns), strict=True)):
                index[values].append(sample)
            self._indexes[names] = index
        meant = product(*map(_Column.meant_by, columns, wanted.values()))
        return sorted(sample for values in meant for sample in self._indexes[names].get(values, ()))
