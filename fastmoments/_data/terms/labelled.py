"""The order of labels: the one that their source declares, or that of a number within them."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from ..._options.model import ColumnType
from .dates import read_date

# A minus is a sign only where it does not join the number to a word, as in wave-1.
_NUMBER = re.compile(r"((?<![^\W_])-\d{1,15}|\d{1,15})")
_TWO_YEARS = re.compile(r"(?<![\d/-])(\d{4}|\d\d)[-/_\u2013](\d{4}|\d\d)(?![\d/-])")


def _first_year(found: re.Match[str]) -> str:
    follows = f"{int(found[1]) + 1:02}".endswith(found[2])
    return found[1] if follows else found[0]


def label_numbers(labels: Collection[Any], are_dates: bool = False) -> dict[str, int]:
    """The number of each label, if they differ in just one, as wave1 and wave10 do.

    A school year such as 2012-13 has the number of its first year. Labels that `are_dates` get
    numbers only if all of them are such years.
    """
    if not all(isinstance(label, str) for label in labels):
        return {}
    plain = {label: _TWO_YEARS.sub(_first_year, label.strip()) for label in labels}
    if are_dates and (len(plain) < 2 or any(label.strip() == plain[label] for label in plain)):
        return {}
    parts = [_NUMBER.split(text) for text in plain.values()]  # Words and numbers alternate.
    if len(set(map(len, parts))) != 1 or len(parts[0]) == 1:
        return {}
    varying = [i for i, column in enumerate(zip(*parts, strict=True)) if len(set(column)) > 1] or [
        1
    ]
    if len(varying) > 1 or varying[0] % 2 == 0:
        return {}
    return {label: int(own[varying[0]]) for label, own in zip(plain, parts, strict=True)}


def _one_order(orders: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    """The only order that agrees with all that were declared; empty if there is not just one."""
    sorter = TopologicalSorter[str]()
    for order in orders:
        for value in order:
            sorter.add(value)
        for earlier, later in pairwise(dict.fromkeys(order)):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError:
        return ()
    found: list[str] = []
    while sorter.is_active():
        if len(ready := sorter.get_ready()) > 1:
            return ()
        found += ready
        sorter.done(*ready)
    return tuple(found)


def _values_of(labels: Sequence[str], pattern: str | None) -> list[list[float]]:
    """The labels' values under each reading, as numbers or as dates, that fits all of them."""
    readings = []
    for day_first in False, True:
        spans = [read_date(label, day_first, pattern) for label in labels]
        readings += [[span.start for span in spans if span]] if all(spans) else []
    with suppress(ValueError):
        readings.append([float(label.replace(",", ".")) for label in labels])
    return readings


def _looks_alphabetical(order: Sequence[str]) -> bool:
    """Whether labels are sorted as text, against their numbers or more of them than by chance."""
    if list(order) != sorted(order):
        return False
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label) for label in order]
    initials = {label[0] for label in order if label[:2].isalpha() and len(label) > 2}
    return padded != sorted(padded) or len(initials) > 4


def with_order(
    decided: ColumnType, orders: Collection[tuple[str, ...]], pattern: str | None
) -> ColumnType:
    """The type of ordered categories. It gets no `order` where their values are to be used.

    That is so for numbers and dates that rise along the order, since they also tell its gaps.
    """
    name, remedy = decided.name, "For another order, declare it on categories that are text."
    if not orders:
        lost = f"The order of the categories of {name!r} was not saved, so they go by their values."
        return decided._replace(doubt=f"{lost} {remedy}")
    rising = (any(v == sorted(v) for v in _values_of(order, pattern)) for order in orders)
    if all(rising):
        return decided
    order = _one_order(orders)
    looks = f"The order of the categories of {name!r} looks alphabetical"
    if all(list(own) == sorted(own) and _values_of(own, pattern) for own in orders):
        return decided._replace(doubt=f"{looks}, so they go by their values instead. {remedy}")
    if not order:
        return decided._replace(
            problem=f"The parts of the data do not agree on one order for the categories of "
            f"{name!r}. Give every file or partition the same categories."
        )
    doubt = f"{looks} ({', '.join(order[:4])}), and was used as it is. {remedy}"
    return decided._replace(
        kind="text", order=order, problem="", doubt=doubt if _looks_alphabetical(order) else ""
    )
