"""Gather each sample's cells from the shards, as a `Design` in this process."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, Words, aligned, read_only
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import CENTRE, COUNT, FIELDS, SUM1, SUM2, SUM4, add_rows
from ..._compiled.kernels.lanes import WIDTH
from ..._data.grouping.by_groups import ByGroups
from ..._data.grouping.index import KeyIndex
from ..._data.grouping.samples import Shard
from ..._data.grouping.series import vector
from ..._engines.shards import Name, OneShard
from ..._pipeline.study import Study
from .design import Design
from .kernels import find_cells

MOST_GATHERED = 20_000_000  # Cells from a cluster. They take under 1 GB, Spark's usual limit.


class CrossedCells(NamedTuple):
    """The cells that have rows, by unit of the first factor. `Design` describes the arrays."""

    offsets: Ints
    keys: Words  # Of the second factor.
    means: Floats
    repeated: Floats
    repeated_at: Ints

    @classmethod
    def of_sums(cls, offsets: Ints, keys: Words, sums: Floats) -> "CrossedCells":
        """From cells as `cell_sums` has them, of which some may be empty."""
        sizes = sums[: offsets[-1], COUNT]
        used, repeated = np.flatnonzero(sizes), np.flatnonzero(sizes > 1)
        means, at = _means(sums[: offsets[-1]])[used], np.searchsorted(used, repeated)
        return cls(np.searchsorted(used, offsets), keys[:, used], means, sums[repeated], at)

    @classmethod
    def of_rows(cls, offsets: Ints, keys: Words, y: Floats) -> "CrossedCells":
        """From each unit's rows, in any order. Some may be NaN."""
        ids, count = _numbered([keys])
        seconds, later_rows, later_cells = (vector(len(y), np.int64) for _ in range(3))
        starts, means = np.empty_like(offsets), vector(len(y), np.float64)
        given = read_only(offsets), read_only(ids), read_only(y), np.full(count, -1)
        later = find_cells(*given, (starts, seconds, means), (later_rows, later_cells))

        is_repeated = np.zeros(starts[-1], bool)
        is_repeated[later_cells[:later]] = True
        at = np.flatnonzero(is_repeated)
        codes = np.searchsorted(at, later_cells[:later])
        repeated = aligned((len(at), FIELDS))
        add_rows(read_only(means[at]), read_only(np.arange(len(at))), 0, repeated)
        add_rows(read_only(y[later_rows[:later]]), read_only(codes), 0, repeated)
        means[at], cells = _means(repeated), slice(starts[-1])
        return cls(starts, seconds[None, cells].view(np.uint64), means[cells], repeated, at)

    def of_units(self, first: int, last: int) -> "CrossedCells":
        """Those of some consecutive units, less the units that have none."""
        offsets = self.offsets[first : last + 1]
        cells = slice(offsets[0], offsets[-1])
        repeats = slice(*np.searchsorted(self.repeated_at, offsets[[0, -1]]))
        offsets = offsets[np.diff(offsets, prepend=-1) > 0] - cells.start
        repeated = self.repeated[repeats], self.repeated_at[repeats] - cells.start
        return CrossedCells(offsets, self.keys[:, cells], self.means[cells], *repeated)


def _means(sums: Floats) -> Floats:
    return sums[:, CENTRE] + sums[:, SUM1] / sums[:, COUNT]


def _joined(arrays: Sequence[Numbers]) -> Numbers:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _numbered(keys: Sequence[Words]) -> tuple[Ints, int]:
    """A number from 0 for each distinct key, and how many there are. Small ones need no hashing."""
    if len(keys) == len(keys[0]) == 1 and (largest := int(keys[0].max())) < 2 * keys[0].size:
        ids, occurs = np.ascontiguousarray(keys[0][0]).view(np.int64), np.zeros(largest + 1, bool)
        occurs[ids] = True
        return ids if occurs.all() else (occurs.cumsum() - 1)[ids], int(occurs.sum())
    index = KeyIndex(1)
    return _joined([index.number([words]) for words in keys]), index.count


@np.errstate(all="ignore")  # Values out of range are refused later.
def _cells_by_sample(shard: Shard, groups: ByGroups, _: Pool) -> tuple[Name, list[Any]]:
    """A shard's name, and its cells with the numbers of their samples."""
    found = []
    for outcome, ((rows, members, units), y, sums, _weights) in enumerate(shard.outcomes):
        assert shard.inner_keys is not None
        if sums is not None:
            every = CrossedCells.of_sums(members, shard.inner_keys, sums)
        else:
            assert y is not None
            every, units = CrossedCells.of_rows(rows, shard.inner_keys, y), members
        for group, span in zip(groups.find(shard.labels).tolist(), pairwise(units), strict=True):
            if len((cells := every.of_units(*span)).means):
                found.append((group * len(shard.outcomes) + outcome, cells))
    return shard.name, found


@np.errstate(all="ignore")
def design_of(parts: Sequence[CrossedCells], pool: Pool) -> Design:
    """Join one sample's cells, of which no two parts share a unit. `means` may be overwritten."""
    starts = [0, *accumulate(len(part.means) for part in parts)]
    placed = list(zip(parts, starts, strict=False))
    offsets = np.concatenate([[0], *(part.offsets[1:] + start for part, start in placed)])
    at = _joined([part.repeated_at + start for part, start in placed])
    seconds, count = _numbered([part.keys for part in parts])
    means, repeated = _joined([part.means for part in parts]), aligned((len(at) + WIDTH, FIELDS))
    np.concatenate([part.repeated for part in parts], out=repeated[:-WIDTH])
    inverse_sizes = np.ones(len(means))
    inverse_sizes[at] = 1 / repeated[:-WIDTH, COUNT]

    # With values of at most about 1, even the 16th powers behind the degrees of freedom fit.
    lowest, highest = means.min(), means.max()
    origin = means.mean().clip(lowest, highest)
    reach = max(highest - origin, origin - lowest, np.sqrt(repeated[:, SUM2].max()))
    unit = np.ldexp(1.0, np.frexp(reach)[1]) if np.isfinite(reach) else np.inf
    means -= origin
    means /= unit
    repeated[:, SUM1 : SUM4 + 1] /= unit ** np.arange(1, 5)
    repeated[:, CENTRE] = 0.0
    cells = offsets, seconds, inverse_sizes, means, repeated, at
    return Design(*cells, (len(offsets) - 1, count), float(origin), float(unit), pool)


def _gathered(answers: list[tuple[Name, list[Any]]]) -> dict[int, list[CrossedCells]]:
    """Each sample's parts, in an order that never changes."""
    by_sample: dict[int, list[CrossedCells]] = {}
    for _, found in sorted(dict(answers).items()):
        for sample, part in found:
            by_sample.setdefault(sample, []).append(part)
    return by_sample


def designs_of(study: Study) -> Iterator[tuple[int, Design]]:
    """The number and the design of each sample that has rows, in turn."""
    shards, cells = study.samples.shards, int(study.counts[:, 1].sum())
    if cells > MOST_GATHERED and not isinstance(shards, OneShard):
        raise InputError(
            f"crossed gathers the cells on the driver, and takes at most {MOST_GATHERED:,} from a "
            f"cluster. These rows have {cells:,}, over all by-groups and outcomes. Keep a sample "
            "of one factor's units with where (--where), or read the files on one machine, which "
            "has no such limit."
        )
    by_sample = _gathered(shards.map(_cells_by_sample, study.samples.groups))
    pool = shards.pool if isinstance(shards, OneShard) else Pool(1)
    for sample in sorted(by_sample):
        yield sample, design_of(by_sample.pop(sample), pool)
