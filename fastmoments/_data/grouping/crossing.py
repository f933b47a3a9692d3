"""Notice inner ids that name the same people in several outer units.

A unit is named by its whole path, so a worker at two firms is two units. That is
right for labels that are merely reused, such as class 1 to 4 in every school,
and wrong for identities. Labels that recur are taken for identities if they carry
their effects with them (see `label_effects`), and otherwise unless

- each is shared widely, as days are among destinations;
- they coincide as often as draws from a small pool would;
- outer units overlap nearly as far as their sizes allow, as when each counts from 1; or
- enough of them recur to show that they carry next to nothing, as house numbers do.

Large data are judged on a sample of labels or, if those are few, of outermost groups.
It is chosen by hash, so the verdict does not depend on how the data were cut.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers, Words
from ..._base.notes import Note, note
from ..._compiled.kernels.cell_sums import CENTRE, COUNT, SUM1
from ..._compiled.kernels.numbering import ODD
from ..._options.model import Model
from .cells import Cells
from .index import KeyIndex
from .keys import hashes, keys_at
from .label_effects import Carried, carried_share

SAMPLE_CELLS = 1 << 15  # A sample holds half this many to this many cells, on average.
_FEWER_FOR_EFFECTS = 4  # The test of effects takes a sample that is so many times smaller.
_ENOUGH_LABELS = 30  # With fewer in its sample, it looks at that of outermost groups too.
_ALPHA = 0.005  # Of that test, for all outcomes together.
_STRETCH = 1 << 15  # Keys that stay in the cache while they are hashed.
_WIDELY_SHARED = 10  # Other units with the same label, for the average unit.
_SMALL_POOL = 400  # Labels. The days of a year are just under it.
_NUMBERED_OVERLAP = 0.5  # As a share of the greatest possible overlap.
_LITTLE_CARRIED = 0.07  # A person carries more of the variance than this to another firm.


class LabelSample(NamedTuple):
    """The cells that are in the sample for one level, out of `cells` in all.

    The arrays have a column for each such cell.

    Attributes
    ----------
    draws
        The numbers by which it was sampled: its label's, and its outermost group's.
    paths
        Hashes of its by-group, then its unit at each outer level, and last its label alone.
    counts, means
        A row for each outcome.
    may_be_identities
        False for dates.
    """

    cells: int
    draws: Words
    paths: Words
    counts: Floats
    means: Floats
    may_be_identities: bool

    def at(self, chosen: Ints) -> "LabelSample":
        """Some of the cells."""
        if len(chosen) == self.draws.shape[1]:
            return self
        return self._replace(**{name: getattr(self, name).take(chosen, axis=1) for name in _ARRAYS})


_ARRAYS = ("draws", "paths", "counts", "means")
Crossings = dict[str, LabelSample]  # By inner level.


def _one_in(cells: int) -> int:
    """A power of two: one label in this many is sampled."""
    return 1 << (cells // SAMPLE_CELLS).bit_length()


def _draws(words: Words) -> Words:
    """A quick hash of some ids. Words that are left off make no difference."""
    draws = words[0] * np.uint64(pow(int(ODD), 2, 2**64))
    for power, word in enumerate(words[1:], 3):
        draws += word * np.uint64(pow(int(ODD), power, 2**64))
    draws += ODD
    return draws


def _sampled(draws: Words, cells: int) -> Numbers:
    """True for the draws that are in the sample. More cells only narrow it."""
    return draws <= np.uint64(2**64 // _one_in(cells) - 1)


def _wanted(of_labels: Words, of_groups: Words, cells: int) -> Ints:
    """The positions of the cells that are in either sample."""
    in_groups = _sampled(of_groups, _FEWER_FOR_EFFECTS * cells)
    return np.flatnonzero(_sampled(of_labels, cells) | in_groups)


def narrowed(samples: Crossings, cells: int) -> Crossings:
    """A shard's samples, less what `crossed_notes` would discard if all shards hold `cells`."""
    return {name: s.at(_wanted(s.draws[0], s.draws[1], cells)) for name, s in samples.items()}


def _chosen(labels: Words, outermost: Words) -> Ints:
    """`_wanted`, from the cells' keys."""
    cells, found = labels.shape[1], []
    if _one_in(cells) == 1:
        return np.arange(cells)
    for start in range(0, cells, _STRETCH):
        some = slice(start, start + _STRETCH)
        found.append(start + _wanted(_draws(labels[:, some]), _draws(outermost[:, some]), cells))
    return np.concatenate(found)


def sample_labels(cells: Cells, model: Model) -> Crossings:
    """What `crossed_notes` needs of one shard."""
    count, by = cells.paths.count, len(model.by)
    if len(model.levels) < 2 or not count:
        return {}
    columns, samples = cells.paths.index.columns(), {}
    for position, name in enumerate(model.levels[1:], by + 1):
        chosen = _chosen(columns[position], columns[by])
        sums = np.array([cells.sums(i).take(chosen, axis=0) for i in range(len(model.outcomes))])
        # A cell without a usable row is no unit. That covers those that lack an id.
        if not (has_rows := sums[..., COUNT].any(axis=0)).all():
            chosen, sums = chosen[has_rows], sums[:, has_rows]
        counts = sums[..., COUNT].copy()
        means = sums[..., CENTRE] + sums[..., SUM1] / np.maximum(counts, 1.0)
        ids = [keys_at(words, chosen) for words in columns[: position + 1]]
        paths = np.zeros((position - by + 2, len(chosen)), np.uint64)
        for row, depth in enumerate(range(by, position + 1)):
            paths[row] = hashes(ids[:depth]) if depth else 0
        paths[-1] = hashes(ids[-1:])
        draws = np.array([_draws(ids[-1]), _draws(ids[by])])
        is_date = pa.types.is_temporal(cells.paths.writers[position].kind)
        samples[name] = LabelSample(count, draws, paths, counts, means, not is_date)
    return samples


def _together(first: Words, second: Words | None = None) -> Words:
    """A hash of one or two hashes."""
    return first if second is None else (first ^ (first >> np.uint64(32))) * ODD + second


def _codes(*rows: Words) -> tuple[Ints, Ints]:
    """A number for each combination of some hashes, and a position at which each number stands."""
    index = KeyIndex(1)
    codes = index.number([_together(*rows)[None]])
    positions = np.empty(index.count, np.int64)
    positions[codes] = np.arange(len(codes))
    return codes, positions


def _tally(*rows: Words) -> tuple[Ints, Ints]:
    """For each distinct combination of some hashes, one of its positions and its count."""
    codes, positions = _codes(*rows)
    return positions, np.bincount(codes)


def _distinct(values: Words) -> int:
    ordered = np.sort(values)
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + min(len(values), 1)


def _units(sample: LabelSample) -> LabelSample:
    """The cells of each unit as one."""
    parents, labels = sample.paths[-2:]
    if _distinct(_together(parents, labels)) == len(labels):
        return sample
    units, positions = _codes(parents, labels)
    counts = np.array([np.bincount(units, rows) for rows in sample.counts], np.float64)
    totals = np.array([np.bincount(units, sums) for sums in sample.counts * sample.means])
    draws, paths = sample.draws[:, positions], sample.paths[:, positions]
    means = totals / np.maximum(counts, 1.0)
    return sample._replace(draws=draws, paths=paths, counts=counts, means=means)


def _pairs(counts: Ints) -> float:
    return float((counts * (counts - 1.0)).sum()) / 2  # `@` would wake the threads of BLAS.


def _overlap(groups: Words, outer: Words, labels: Words) -> float:
    """The labels that pairs of outer units share, over the most that their sizes allow."""
    kept, _ = _tally(outer, labels)
    groups, outer, labels = groups[kept], outer[kept], labels[kept]
    shared = _pairs(_tally(groups, labels)[1])
    # Two units can share as many labels as the smaller has. So within a by-group,
    # each unit's size counts once for every unit that is larger.
    units, sizes = _tally(outer)
    order = np.lexsort([-sizes, groups[units]])
    ranked = groups[units][order]
    larger = np.arange(len(order)) - np.searchsorted(ranked, ranked)
    return shared / max(int(sizes[order] @ larger), 1)


def _identities(paths: Words, one_in: int) -> Ints | None:
    """How many units carry each label of the sample, if the labels look like identities."""
    groups, *outers, labels = paths
    if len(labels) > (_WIDELY_SHARED + 1) * _distinct(_together(groups, labels)):
        return None  # A quick form of the first rule.
    _, units = _tally(groups, labels)
    shared = _pairs(units)
    if not shared or 2 * shared > _WIDELY_SHARED * len(labels):
        return None
    # Two draws from a pool of n labels agree once in n times. The 1 is for caution.
    pool = one_in * _pairs(_tally(groups)[1]) / (shared + 1)
    if pool < _SMALL_POOL:
        return None
    if any(_overlap(groups, outer, labels) >= _NUMBERED_OVERLAP for outer in outers):
        return None
    return units


def _share_of(units: LabelSample) -> Carried:
    """The most that labels clearly carry of any outcome."""
    groups, *_, parents, labels = units.paths
    if not len(labels):
        return Carried()
    parent_codes, label_codes = _codes(parents)[0], _codes(groups, labels)[0]
    shares, alpha = [], _ALPHA / len(units.means)
    for counts, means in zip(units.counts, units.means, strict=True):
        used = slice(None) if counts.all() else counts > 0
        if counts.any():
            shares.append(carried_share(parent_codes[used], label_codes[used], means[used], alpha))
    return max(shares, default=Carried())


def _carried(units: LabelSample, cells: int) -> Carried:
    """`_share_of` the sample of labels, or else that of outermost groups."""
    if _one_in(_FEWER_FOR_EFFECTS * cells) == 1:
        return _share_of(units)
    of_labels, of_groups = _sampled(units.draws, _FEWER_FOR_EFFECTS * cells)
    by_label = units.at(np.flatnonzero(of_labels))
    if _distinct(by_label.paths[-1]) >= _ENOUGH_LABELS:
        return _share_of(by_label)
    by_group = _share_of(units.at(np.flatnonzero(of_groups)))
    return by_group if by_group.share else _share_of(by_label)


def _on_identities(model: Model, name: str, outer: str, units: Ints, one_in: int) -> Note:
    recurring, labels = int((units > 1).sum()), len(units)
    facts: dict[str, Any] = {"percent": float(f"{100 * recurring / labels:.2g}")}
    if one_in == 1:
        facts = {"recurring": recurring, "labels": labels, "units": int(units.sum())}
    say = "counted" if one_in == 1 else "sampled", "if_identities"
    where = " (counted in each by-group)" if model.by else ""
    return note("crossed_ids", name, say, outer=outer, where=where, **facts)


def crossed_notes(shards: Sequence[Crossings], model: Model) -> Iterator[Note]:
    """A note for each level whose labels look like identities, from every shard's sample."""
    for outer, name in pairwise(model.levels):
        if not (samples := [shard[name] for shard in shards if name in shard]):
            continue
        sample, cells = samples[0], sum(sample.cells for sample in samples)
        if len(samples) > 1:
            arrays: Any = {n: np.hstack([getattr(each, n) for each in samples]) for n in _ARRAYS}
            sample = narrowed({name: sample._replace(**arrays)}, cells)[name]
        if _distinct(sample.paths[-1]) == sample.paths.shape[1]:  # No label recurs.
            continue
        with np.errstate(all="ignore"):  # Values out of range are refused elsewhere.
            units = _units(sample)
            share, se = _carried(units, cells)
        paths = units.paths.compress(_sampled(units.draws[0], cells), axis=1)
        found = None
        if units.may_be_identities and paths.size:
            found = _identities(paths, _one_in(cells))
        if found is not None:
            if max(share, se) > _LITTLE_CARRIED:
                yield _on_identities(model, name, outer, found, _one_in(cells))
        elif share:
            percent = float(f"{100 * share:.2g}")
            yield note("crossed_ids", name, ("carried", "advice"), outer=outer, percent=percent)
