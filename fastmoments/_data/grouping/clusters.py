"""Put cells in the order in which the jackknife leaves them out.

With `cluster`, the groups of a cluster lie together. With `joint`, groups have one order in all
by-groups, so that their changes can be set side by side without holding them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Ints, Numbers, Words
from ..._base.errors import InputError
from ..._options.model import Model
from ..labels import plain
from .index import KeyIndex, nesting_order
from .keys import KeyWriter, all_runs, is_missing, keys_at


class Ordered(NamedTuple):
    """The keys of some cells, with each unit's members together."""

    order: Ints | None  # None if the cells were in order already.
    columns: list[Words]
    ranks: Ints | None  # Of each cell's cluster, or with `joint` of its group.


def _ranks(words: Words) -> Ints:
    """Each key's place among the distinct ones, in an order that depends on them alone."""
    index = KeyIndex(1)
    numbers = index.number([words])
    places = np.empty(index.count, np.int64)
    places[np.lexsort(index.columns()[0].view(np.int64))] = np.arange(index.count)
    return places[numbers]


def _described(
    cell: int, positions: Sequence[int], columns: Sequence[Words], writers: Sequence[KeyWriter]
) -> list[str]:
    """Some of a cell's ids, in words."""
    return [repr(plain(writers[i].ids(columns[i][:, [cell]])[0].as_py())) for i in positions]


def group_in_words(
    cell: int, columns: Sequence[Words], writers: Sequence[KeyWriter], model: Model
) -> str:
    """The by-values and the id of a cell's outermost group."""
    names = (*model.by, model.levels[0])
    values = _described(cell, range(len(names)), columns, writers)
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))


def _cluster_ranks(columns: list[Words], writers: Sequence[KeyWriter], model: Model) -> Ints:
    """A cell without a cluster goes with the other cells of its group, or else has the rank 0."""
    position, ids = model.cluster_position, columns[: len(model.by) + 1]
    ranks = np.where(is_missing(columns[position]), 0, _ranks(columns[position]) + 1)
    starts = all_runs(ids)[0]
    if len(starts) > len(ranks):
        return ranks
    highest = np.maximum.reduceat(ranks, starts[:-1]).repeat(np.diff(starts))
    for cell in np.flatnonzero((ranks > 0) & (ranks < highest) & ~is_missing(ids[-1]))[:1]:
        start = starts[np.searchsorted(starts, cell, "right") - 1]
        cells = cell, start + int((ranks[start:] == highest[cell]).argmax())
        first, second = (_described(each, [position], columns, writers)[0] for each in cells)
        raise InputError(
            f"The cluster {model.cluster!r} varies within the group "
            f"{group_in_words(cell, columns, writers, model)}: it is {first} in some rows and "
            f"{second} in others. Each {model.levels[0]!r} unit must lie in one cluster. Give a "
            "unit that moves the cluster where it starts. If ids start again in each cluster, make "
            "them unique."
        )
    return highest


def refuse_missing_clusters(
    used: Numbers, columns: Sequence[Words], writers: Sequence[KeyWriter], model: Model
) -> None:
    """Each cell that is `used` must lie in a cluster."""
    for cell in np.flatnonzero(used & is_missing(columns[model.cluster_position]))[:1]:
        raise InputError(
            f"The cluster {model.cluster!r} is missing in rows of the group "
            f"{group_in_words(cell, columns, writers, model)}. Fill it in, or leave such rows out "
            "with where (--where)."
        )


def ordered(columns: list[Words], writers: Sequence[KeyWriter], model: Model) -> Ordered:
    """Order the keys of some cells. Doing so again changes nothing."""
    (order, columns), by = nesting_order(columns), len(model.by)
    if model.cluster is None and not (model.joint and by):
        return Ordered(order, columns, None)
    ranks = (
        _ranks(columns[by]) if model.cluster is None else _cluster_ranks(columns, writers, model)
    )
    keys = ranks
    if by:
        sizes = np.diff(all_runs(columns[:by])[0])
        keys = ranks + np.repeat(np.arange(len(sizes)) * (ranks.max() + 1), sizes)
    if (keys[1:] >= keys[:-1]).all():
        return Ordered(order, columns, ranks)
    step = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
    columns = [keys_at(words, step) for words in columns]
    return Ordered(step if order is None else order[step], columns, ranks[step])
