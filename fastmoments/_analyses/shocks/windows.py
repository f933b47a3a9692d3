"""The windows of each wave's shocks, and centres for their differences."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, read_only
from ..._compiled.reduction.sums import Groups
from ..._engines.shards import Samples
from ..._pipeline.in_time import medians
from ..lags.kernels import EXAMPLES
from ..lags.waves import Waves, growing_blocks
from . import SHOCKS
from .kernels import PERMANENT, find_examples


class Windows(NamedTuple):
    """Each array's first axes are the waves of all samples, and the shocks."""

    waves: Waves
    ends: Numbers  # The four waves of a window: a is the first less the second, and b likewise.
    centres: Floats  # Of a and b.
    spans: Floats  # The time over which a shock builds up.


def next_lags(waves: Waves, lags: int) -> Ints:
    """For each sample, the least `serial_lags` above this one that changes a window."""
    found = np.full(len(waves.bounds) - 1, lags + 1)
    for sample in np.unique(waves.samples).tolist():
        times = waves.times[waves.of(sample)] - waves.times[waves.bounds[sample]]
        after = np.searchsorted(times, times + lags, "right")
        if (has_after := after < len(times)).any():
            found[sample] = (times[after[has_after]] - times[has_after]).min()
    return found


def _ends(times: Ints, lags: int) -> Ints:
    """`Windows.ends` for one sample. A wave that does not exist has the number after the last."""
    now, times = np.arange(len(times)), times - times[0]
    previous, before = now - 1, np.searchsorted(times, times - lags) - 1
    before_previous = np.where(previous < 0, -1, before[previous])
    after = np.searchsorted(times, times + lags, "right")
    ends = np.array([[now, previous, after, before_previous], [now, before, now, after]])
    return ends.transpose(2, 0, 1) % (len(times) + 1)


def _examples(groups: Groups, windows: Windows) -> Floats:
    """Look at ever more groups, until each window has its examples."""
    ends = read_only(windows.ends[windows.waves.of(groups.sample)])
    wanted = EXAMPLES * int((ends < len(ends)).all(axis=-1).sum())
    examples = np.full((len(ends), len(SHOCKS), 2, EXAMPLES), np.nan)
    taken, values = np.zeros((len(ends), len(SHOCKS)), np.int64), np.full(len(ends) + 1, np.nan)
    for some in growing_blocks(groups):
        if not wanted:
            break
        series, wave_at, first = windows.waves.series(some)
        tables = wave_at, first, ends, values, np.zeros_like(taken)
        wanted -= find_examples(
            series.times, series.y, series.cells, series.groups, *tables, taken, examples, wanted
        )
    return examples


def windows_of(samples: Samples, waves: Waves, lags: Ints) -> Windows:
    """The windows under each sample's `serial_lags`. A wild group does not move the centres."""
    shape = len(waves.times), len(SHOCKS)
    ends, centres, spans = np.empty((*shape, 4), np.uint32), np.zeros((*shape, 2)), np.ones(shape)
    for sample in np.unique(waves.samples).tolist():
        own = waves.of(sample)
        ends[own] = _ends(waves.times[own], lags[sample])
        spans[own, PERMANENT][1:] = np.diff(waves.times[own])
    windows = Windows(waves, ends, centres, spans)
    for sample, parts in enumerate(samples.each_sample(_examples, windows)):
        if parts:
            centres[waves.of(sample)] = medians(np.concatenate(parts, axis=-1))
    return windows
