"""Each sample's crossed cells as CSR arrays, gathered in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, Words, aligned
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import CENTRE, COUNT, FIELDS, SUM1, SUM2, SUM4
from ..._compiled.kernels.lanes import WIDTH
from ..._data.grouping.by_groups import ByGroups
from ..._data.grouping.index import KeyIndex
from ..._data.grouping.samples import Shard
from ..._engines.shards import OneShard
from ..._pipeline.study import Study
from .kernels import Pair, transpose

MOST_GATHERED = 20_000_000  # Cells from a cluster. They take under 1 GB, Spark's usual limit.
BLOCK_CELLS = 1 << 17  # At least, for one thread.
_MOST_BLOCKS = 16
_CELLS_PER_SUM = 8  # At least, in a block: each has sums for all units of the second factor.


class _ShardCells(NamedTuple):
    """The cells with rows that one shard has of one sample, by unit of the first factor."""

    cell_counts: Ints  # Of each of those units.
    keys: Words  # Of the second factor.
    sizes: Floats
    means: Floats
    repeated: Floats


@dataclass(eq=False)
class Design:
    """One sample's cells. Its values are the outcome's, less `origin` and over `unit`.

    Attributes
    ----------
    offsets, seconds
        Give each unit of the first factor its cells, and each cell its unit of the second.
    inverse_sizes, means
        Of the cells.
    repeated, repeated_at
        The cells of two or more rows, as `Nested` holds cells, and their places among all.
    units
        How many each factor has.
    """

    offsets: Ints
    seconds: Ints
    inverse_sizes: Floats
    means: Floats
    repeated: Floats
    repeated_at: Ints
    units: tuple[int, int]
    origin: float
    unit: float
    pool: Pool

    @property
    def repeats(self) -> Floats:
        """The sizes of the cells of two or more rows."""
        return self.repeated[:-WIDTH, COUNT]

    @cached_property
    def repeated_share(self) -> float:
        """The share of the rows that are not alone in their cell."""
        return float(self.repeats.sum() / self.rows[0].sum())

    @property
    def has_interaction(self) -> bool:
        """Whether enough rows tell it from the residual."""
        return self.repeated_share >= 0.25

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """For each factor, how many cells each unit has."""
        return np.diff(self.offsets), np.bincount(self.seconds)

    @cached_property
    def rows(self) -> list[Floats]:
        """For each factor, how many rows each unit has."""
        return list(map(np.add, self.cells, self.over_repeated(self.repeats - 1)))

    def over_repeated(self, values: Floats) -> list[Numbers]:
        """For each factor, each unit's sum of a value of its repeated cells."""
        firsts = np.searchsorted(self.offsets, self.repeated_at, side="right") - 1
        owners = zip((firsts, self.seconds[self.repeated_at]), self.units, strict=True)
        return [np.bincount(units, values, count) for units, count in owners]

    def transposed(self) -> "Design":
        """The same cells, with the factors swapped."""
        offsets = np.concatenate([[0], np.cumsum(self.cells[1])])
        moves, firsts = np.empty_like(self.seconds), np.empty_like(self.seconds)
        transpose(self.offsets, self.seconds, offsets[:-1].copy(), moves, firsts)

        def moved(values: Floats) -> Floats:
            in_order = np.empty_like(values)
            in_order[moves] = values
            return in_order

        inverse_sizes, means = self.pool.each(moved, [self.inverse_sizes, self.means])
        cells = offsets, firsts, inverse_sizes, means, self.repeated, moves[self.repeated_at]
        return Design(*cells, self.units[::-1], self.origin, self.unit, self.pool)

    def by_unit(self, values: Floats) -> Pair:
        """For each factor, each unit's sum of a value of its cells."""
        of_second: Numbers = np.bincount(self.seconds, values)
        return np.add.reduceat(values, self.offsets[:-1]), of_second

    @cached_property
    def _blocks(self) -> list[tuple[np.uint64, np.uint64]]:
        """Ranges of the first factor's units. They depend on the data alone, as the sums must."""
        cells = len(self.means)
        count = min(cells // max(BLOCK_CELLS, _CELLS_PER_SUM * self.units[1]), _MOST_BLOCKS)
        cuts = np.searchsorted(self.offsets, np.linspace(0, cells, max(count, 1) + 1))
        return list(pairwise(cuts.view(np.uint64)))

    def sweep(
        self, kernel: Callable[..., None], columns: int, totals: int, *arguments: Any
    ) -> tuple[Pair, Floats]:
        """Run a kernel that makes so many sums for each unit, and so many totals."""
        offsets, seconds = self.offsets.view(np.uint64), self.seconds.view(np.uint64)
        cells = offsets[:-1], offsets[1:], seconds, self.inverse_sizes, self.means
        of_first = np.zeros((self.units[0], columns))

        def sweep_block(units: tuple[np.uint64, np.uint64]) -> Pair:
            of_second, of_all = np.zeros((self.units[1], columns)), np.zeros(totals)
            kernel(units, cells, (of_first, of_second), of_all, *arguments)
            return of_second, of_all

        of_second, of_all = zip(*self.pool.each(sweep_block, self._blocks), strict=True)
        return (of_first, reduce(np.add, of_second)), reduce(np.add, of_all)


def _shard_cells(offsets: Ints, keys: Words, sums: Floats) -> _ShardCells:
    sizes = sums[:, COUNT]
    means = sums[:, CENTRE] + sums[:, SUM1] / sizes
    used = np.flatnonzero(sizes) if not sizes.all() else slice(None)
    counts = np.add.reduceat(sizes > 0, offsets[:-1], dtype=np.int64)
    repeated = sums[sizes > 1]
    return _ShardCells(counts[counts > 0], keys[:, used], sizes[used], means[used], repeated)


@np.errstate(all="ignore")  # Values out of range are refused later.
def _cells_by_sample(
    shard: Shard, groups: ByGroups, pool: Pool
) -> tuple[tuple[int, ...], list[Any]]:
    """A shard's name, and its cells with the numbers of their samples."""
    found = []
    for outcome, nested in enumerate(shard.outcomes):
        assert nested.cells is not None
        assert shard.inner_keys is not None
        _, cells_of_units, units_of_groups = nested.offsets
        spans = pairwise(units_of_groups.tolist())
        for group, (first, last) in zip(groups.find(shard.labels).tolist(), spans, strict=True):
            offsets = cells_of_units[first : last + 1]
            cells = slice(offsets[0], offsets[-1])
            keys, sums = shard.inner_keys[:, cells], nested.cells[cells]
            of_shard = _shard_cells(offsets - offsets[0], keys, sums)
            if len(of_shard.sizes):
                found.append((group * len(shard.outcomes) + outcome, of_shard))
    return shard.name, found


def _joined(arrays: Sequence[Numbers]) -> Numbers:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


@np.errstate(all="ignore")
def _design(shard_cells: Sequence[_ShardCells], pool: Pool) -> Design:
    counts, keys, *values = zip(*shard_cells, strict=True)
    sizes, means, sums = map(_joined, values)
    index = KeyIndex(1)
    seconds = _joined([index.number([words]) for words in keys])
    offsets = np.concatenate([[0], np.cumsum(_joined(counts))])

    # With values of at most about 1, even the 16th powers behind the degrees of freedom fit.
    lowest, highest = means.min(), means.max()
    origin = means.mean().clip(lowest, highest)
    reach = max(highest - origin, origin - lowest, np.sqrt(sums[:, SUM2].max(initial=0)))
    unit = np.ldexp(1.0, np.frexp(reach)[1]) if np.isfinite(reach) else np.inf
    means -= origin
    means /= unit
    repeated = aligned((len(sums) + WIDTH, FIELDS))
    repeated[:-WIDTH] = sums
    repeated[:, SUM1 : SUM4 + 1] /= unit ** np.arange(1, 5)
    repeated[:, CENTRE] = 0.0
    units = len(offsets) - 1, index.count
    cells = offsets, seconds, 1 / sizes, means, repeated, np.flatnonzero(sizes > 1)
    return Design(*cells, units, float(origin), float(unit), pool)


def designs_of(study: Study) -> Iterator[Design | None]:
    """The design of each sample in turn, or None if it has no rows."""
    shards, cells = study.samples.shards, int(study.counts[:, 1].sum())
    if cells > MOST_GATHERED and not isinstance(shards, OneShard):
        raise InputError(
            f"crossed gathers the cells on the driver, and takes at most {MOST_GATHERED:,} from a "
            f"cluster. These rows have {cells:,}, over all by-groups and outcomes. Keep a sample "
            "of one factor's units with where (--where), or read the files on one machine, which "
            "has no such limit."
        )
    by_sample: list[list[_ShardCells]] = [[] for _ in range(study.samples.size)]
    for _, found in sorted(
        shards.map(_cells_by_sample, study.samples.groups), key=lambda pair: pair[0]
    ):
        for sample, of_shard in found:
            by_sample[sample].append(of_shard)
    pool = shards.pool if isinstance(shards, OneShard) else Pool(1)
    for shard_cells in by_sample:
        yield _design(shard_cells, pool) if shard_cells else None
