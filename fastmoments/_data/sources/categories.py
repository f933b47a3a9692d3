"""What a source says of a `by` column beside its values: their order, and their labels.

A value is known here by its `spelled` form, which is the same in every format and fits in JSON.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ..labels import plain

Orders = frozenset[tuple[str, ...]]  # Of one column.


def spelled(value: Any) -> str:
    """A by-value as text, composed as ids are."""
    return unicodedata.normalize("NFC", str(plain(value)))


def declared_order(orders: Orders, values: pa.Array) -> list[int] | None:
    """The positions of distinct values in order, if the orders that have them all agree."""
    positions = {spelled(value): i for i, value in enumerate(values.to_pylist())}
    found = {
        tuple(positions[value] for value in dict.fromkeys(order) if value in positions)
        for order in orders
    }
    complete = [order for order in found if len(order) == len(values)]
    return list(complete[0]) if len(complete) == 1 else None


@dataclass
class Categories:
    """All that any chunk of the data has declared. Sets make it the same in whatever order."""

    orders: set[tuple[str, tuple[str, ...]]] = field(default_factory=set)  # Column and values.
    labels: set[tuple[str, str, str]] = field(default_factory=set)  # Column, value and label.

    def __or__(self, other: Categories) -> Categories:
        return Categories(self.orders | other.orders, self.labels | other.labels)

    def orders_of(self, column: str) -> Orders:
        """All that were declared for a column."""
        return frozenset(order for name, order in self.orders if name == column)

    def _labels_by_value(self) -> dict[tuple[str, str], list[str]]:
        found: dict[tuple[str, str], list[str]] = {}
        for column, value, label in sorted(self.labels):
            found.setdefault((column, value), []).append(label)
        return found

    def agreed_labels(self) -> dict[tuple[str, str], str]:
        """By column and value, each label that no other file contradicts."""
        by_value = self._labels_by_value()
        return {key: labels[0] for key, labels in by_value.items() if len(labels) == 1}

    def labels_of(self, columns: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
        """The label of each value, or null, for the columns in which any value has one."""
        known, found = self.agreed_labels(), {}
        labelled = {column for column, _ in known}
        for name in (name for name in columns if name in labelled):
            values = columns[name].to_pylist()
            labels = [None if v is None else known.get((name, spelled(v))) for v in values]
            if any(labels):
                found[name] = pa.array(labels, pa.string())
        return found

    def disagreements(self) -> Iterator[str]:
        """A message for each column whose codes mean different things in different files."""
        examples: dict[str, str] = {}
        for (column, value), (first, *others) in reversed(self._labels_by_value().items()):
            if others:
                examples[column] = f"{value} is {first!r} in one and {others[0]!r} in another"
        for column, example in examples.items():
            yield (
                f"The files label the values of {column!r} differently: {example}. By-groups "
                "follow the stored values, so recode them if their meanings differ."
            )

    def to_json(self) -> dict[str, Any]:
        """Plain values, in one order."""
        return {"orders": sorted(self.orders), "labels": sorted(self.labels)}

    @classmethod
    def from_json(cls, saved: Any) -> Categories:
        """The inverse of `to_json`."""
        orders = {(column, tuple(values)) for column, values in saved["orders"]}
        return cls(orders, {(column, value, label) for column, value, label in saved["labels"]})
