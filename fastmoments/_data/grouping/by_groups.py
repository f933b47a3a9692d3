"""Put by-groups in order, and find them by their labels, without making Python values of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Ints
from ..._base.arrow import compute, null_mask, take, values
from ..labels import INTEGER
from ..sources.categories import Orders, declared_order

LabelColumns = Sequence[pa.Array]  # An array for each `by` column.


def as_integers(ids: pa.Array) -> pa.Array | None:
    """Text ids as integers, if all of them would be spelled the same."""
    if ids.type != pa.large_string():
        return None
    matches = compute().match_substring_regex(ids, f"^({INTEGER.pattern})$")
    return None if matches.false_count else ids.cast(pa.int64())


def _order(distinct: pa.Array, orders: Orders) -> Ints:
    """As the data declare, or else sorted."""
    if orders and (declared := declared_order(orders, distinct)):
        return np.array(declared)
    integers = as_integers(distinct)
    return values(
        compute().array_sort_indices(distinct if integers is None else integers), np.int64
    )


def _ranks(ids: pa.Array, orders: Orders) -> Ints:
    """Each id's place among the distinct ones. Missing ids come last."""
    if ids.null_count == len(ids):
        return np.zeros(len(ids), np.int64)
    encoded = ids.dictionary_encode()
    order = _order(encoded.dictionary, orders)
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    ranks = places.take(values(encoded.indices, np.int32), mode="clip")
    return np.where(null_mask(ids), len(order), ranks) if ids.null_count else ranks


def _joined(parts: Sequence[LabelColumns]) -> list[pa.Array]:
    columns = []
    for chunks in zip(*parts, strict=True):
        kind = next((chunk.type for chunk in chunks if chunk.type != pa.null()), pa.null())
        columns.append(pa.concat_arrays([chunk.cast(kind) for chunk in chunks]))
    return columns


def _places(columns: LabelColumns, orders: Sequence[Orders]) -> Ints:
    """Each label's place among the distinct ones, sorted by the first column and then the next."""
    places = _ranks(columns[0], orders[0])
    for ranks in map(_ranks, columns[1:], orders[1:]):
        _, places = np.unique(places * (ranks.max() + 1) + ranks, return_inverse=True)
    return places


class ByGroups(NamedTuple):
    """All by-groups, in order. Without `by` there is one, which has no label."""

    labels: LabelColumns
    size: int
    orders: Sequence[Orders] = ()  # What the data declare for each column.

    @classmethod
    def of(
        cls, parts: Sequence[LabelColumns], orders: Sequence[Orders]
    ) -> tuple[ByGroups, list[Ints]]:
        """The by-groups of some parts, none of them empty, and where each part's are among them."""
        if not parts or not parts[0]:
            return cls([], min(len(parts), 1)), [np.zeros(1, np.int64)] * len(parts)
        columns = _joined(parts)
        places = _places(columns, orders)
        chosen = np.empty(places.max() + 1, np.int64)
        chosen[places] = np.arange(len(places))
        cuts = np.cumsum([len(part[0]) for part in parts])[:-1]
        labels = [take(column, chosen) for column in columns]
        return cls(labels, len(chosen), orders), np.split(places, cuts)

    def ranks(self) -> list[Ints]:
        """For each column, the place of each by-group's value among that column's."""
        return list(map(_ranks, self.labels, self.orders))

    def find(self, labels: LabelColumns) -> Ints:
        """Where some by-groups are."""
        if all(known.equals(other) for known, other in zip(self.labels, labels, strict=True)):
            return np.arange(self.size)
        together, (_, places) = self.of([self.labels, labels], self.orders)
        if together.size != self.size:
            raise LookupError("A shard holds a by-group that it did not hold before.")
        return places
