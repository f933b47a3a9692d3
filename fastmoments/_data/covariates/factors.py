"""Give codes to the values of factors: in each batch on its own, and then across batches."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ..._base.arrays import Ints, read_only
from ..._base.arrow import recycled, take, values
from ..._compiled.kernels.dummy_sums import code_integers, order_by_code
from ..._compiled.kernels.least_squares import Codes
from ..._options.model import Model
from ..grouping.index import Paths
from ..grouping.keys import runs
from ..rows import Rows
from ..sources.types import IdType

_GLANCE_EVERY = 1009  # A prime, which no panel's number of periods divides.
_NO_CODES = read_only(np.zeros(0, np.int32))

Id = TypeVar("Id")  # An id column, or its name.
CodeLabels = list[pa.Array]  # Some id columns, with a row for each code. No columns: one code.


class Design(NamedTuple):
    """What a pass sums. If `depth` is not 0, the units of that many levels are the last factor.

    With `one_in` above 1, only about one in so many outermost groups is looked at. With
    `by_pattern`, units whose rows stand together take the shortcut of `patterns`. With
    `keeps_rows`, no strata are joined.
    """

    model: Model
    depth: int = 0
    one_in: int = 1
    by_pattern: bool = False
    keeps_rows: bool = False

    def _factors(self, ids: Sequence[Id], categories: Sequence[Id]) -> list[list[Id]]:
        model, by = self.model, list(ids[: len(self.model.by)])
        apart = [] if model.common_fit else by
        intercepts = [by] if model.common_fit and by and model.fit == "pooled" else []
        units = [list(ids[: len(by) + self.depth])] if self.depth else []
        if self.keeps_rows and model.cluster:  # It splits no unit.
            units[0].append(ids[model.cluster_position])
        return [apart, *([*apart, column] for column in categories), *intercepts, *units]

    def names(self) -> list[list[str]]:
        """The id columns of each factor. All start with those of the first."""
        return self._factors(self.model.ids, self.model.categorical)

    def ids(self, rows: Rows) -> list[list[pa.Array]]:
        """Those columns of a batch."""
        return self._factors(rows.ids, rows.categories)


def size_of(labels: CodeLabels) -> int:
    """How many codes a factor has."""
    return len(labels[0]) if labels else 1


def _coded_integers(
    ids: Sequence[pa.Array], outer: tuple[Codes, CodeLabels] | None
) -> tuple[Codes, CodeLabels] | None:
    """`coded` without hashing, if the last ids are integers that lie close together."""
    if ids[-1].type != pa.int64() or ids[-1].null_count:
        return None
    integers = values(ids[-1], np.int64)
    # A few of the values mostly show the range, which spares a reading of them all.
    for some in np.append(integers[::_GLANCE_EVERY], integers[-1]), integers:
        lowest = int(some.min())
        if (span := int(some.max()) - lowest + 1) > len(integers):
            break
        outer = outer or coded(ids[:-1], len(integers))
        if (places := span * size_of(outer[1])) > len(integers):
            break
        within = read_only(outer[0]) if places > span else _NO_CODES
        table, firsts = np.full(places, -1, np.int32), np.empty(places, np.int64)
        codes = recycled(len(integers), np.int32)
        if count := code_integers(integers, lowest, span, within, table, codes, firsts):
            return codes, [take(column, firsts[:count]) for column in ids]
    return None


def coded_factors(
    factors: Sequence[Sequence[pa.Array]], count: int
) -> tuple[list[Codes], list[CodeLabels]]:
    """`coded` for the by-groups, and for other factors whose ids start with theirs."""
    found = [groups := coded(factors[0], count)]
    for ids in factors[1:]:
        found.append(coded(ids, count, groups if len(ids) == len(factors[0]) + 1 else None))
    return [codes for codes, _ in found], [labels for _, labels in found]


def coded(
    ids: Sequence[pa.Array], count: int, outer: tuple[Codes, CodeLabels] | None = None
) -> tuple[Codes, CodeLabels]:
    """A code for each of `count` rows, and what the codes stand for.

    `outer` is the same for all but the last ids, if that is known.
    """
    if not ids:
        return np.broadcast_to(np.int32(0), count), []
    if found := _coded_integers(ids, outer):
        return found
    paths = Paths(len(ids), len(ids))
    keys = paths.keys(ids)
    bounds, keys = runs(keys, most=count // 3) or (None, keys)
    codes = paths.index.number(keys).astype(np.int32)
    return codes if bounds is None else codes.repeat(np.diff(bounds)), paths.labels()


def sorting(codes: Codes, size: int) -> tuple[Ints, Ints]:
    """The positions that sort codes below `size` stably, and where each code starts and ends."""
    order, bounds = np.empty(len(codes), np.int64), np.zeros(size + 1, np.int64)
    order_by_code(read_only(np.ascontiguousarray(codes)), bounds, order)
    return order, bounds


class Codebook:
    """The codes of one factor, across batches or parts."""

    def __init__(self, names: Sequence[str]) -> None:
        self._paths, self._kinds = Paths(len(names), len(names)), list(map(IdType, names))

    @property
    def size(self) -> int:
        """How many codes there are."""
        return self._paths.count if self._kinds else 1

    def codes(self, labels: CodeLabels) -> Ints:
        """The code of each label. New ones are added."""
        if not labels or not len(labels[0]):
            return np.zeros(size_of(labels), np.int64)
        ids = [kind.match(column) for kind, column in zip(self._kinds, labels, strict=True)]
        return self._paths.number(ids)

    def labels(self) -> CodeLabels:
        """What each code stands for."""
        return self._paths.labels()
