"""The windows of each wave, and centres for their differences a and b.

    permanent    a = y(t) - y(previous)    b = y(after) - y(before previous)
    transitory   a = y(t) - y(before)      b = y(t) - y(after)

The transitory shock's a and b are alike, so a third window has them `SWAPPED`. In the fourth, both
are its a: the `CHANGE` that the check of dropout compares. With `se` there are three more. The
first two recur as they are under the next larger `serial_lags`. The check of spread has the change
and a `DISTANT` one, which shares no shock with it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, aligned
from ..._compiled.reduction.sums import Groups
from ..._pipeline.in_time import medians
from ..._pipeline.study import Study
from ..lags.kernels import EXAMPLES
from ..lags.waves import Waves, growing_blocks
from .cumulants import SQUARED, WEIGHTED_SUMS
from .kernels import TILE, Tile, find_examples

PERMANENT, TRANSITORY, SWAPPED, CHANGE, LONGER_PERMANENT, LONGER_TRANSITORY, DISTANT = range(7)
FOR_MOMENTS = PERMANENT, TRANSITORY, SWAPPED
FOR_CHECK = PERMANENT, TRANSITORY, LONGER_PERMANENT, LONGER_TRANSITORY


class Windows(NamedTuple):
    """The first axes of `ends` and `centres` are the waves of all samples, and their windows."""

    waves: Waves
    ends: Ints  # Four waves: a is the first less the second, and b the third less the fourth.
    centres: Floats  # Of a and b.
    spans: Floats  # For each wave and shock, the time over which it builds up.
    next_lags: Ints  # For each sample, the least larger `serial_lags` that changes a window.
    sums: int  # How many a window has: see `cumulants`.

    def tile(self, groups: Groups, chosen: Sequence[int]) -> Tile:
        """An empty tile for the rows of some groups, and for some of the windows."""
        own, (series, first) = self.waves.of(groups.sample), self.waves.numbered(groups)
        ends, centres = self.ends[own].take(chosen, axis=1), self.centres[own].take(chosen, axis=1)
        values, marks = aligned((len(ends) + 1, TILE)), aligned((len(ends) + 1, TILE))
        values[:] = np.nan
        terms = aligned((len(chosen) * self.sums, TILE)).reshape(len(chosen), -1, TILE)
        return Tile(*series[:4], series.cell_weights, first, ends, centres, values, marks, terms)


def _ends(times: Ints, lags: int) -> Ints:
    """The first four windows of some times. The number after the last wave stands for none."""
    now = np.arange(len(times))
    previous, before = now - 1, np.searchsorted(times, times - lags) - 1
    before_previous = np.where(previous < 0, -1, before[previous])
    after = np.searchsorted(times, times + lags, "right")
    back, forth = [now, before], [now, after]
    ends = [[now, previous, after, before_previous], back + forth, forth + back, back + back]
    return np.transpose(ends, (2, 0, 1)) % (len(times) + 1)


def _examples(groups: Groups, windows: Windows) -> Floats:
    """Look at ever more groups, until each window has its examples."""
    ends = windows.ends[windows.waves.of(groups.sample)]
    wanted, taken = (ends < len(ends)).all(axis=-1), np.zeros(ends.shape[:2], np.int64)
    examples = np.full((*taken.shape, 2, EXAMPLES), np.nan)
    for some in growing_blocks(groups) if wanted.any() else ():
        find_examples(
            windows.tile(some, range(ends.shape[1])), np.zeros_like(taken), taken, examples
        )
        if (taken[wanted] == EXAMPLES).all():
            break
    return examples


def windows_of(study: Study, waves: Waves) -> Windows:
    """The windows of each sample. A wild group does not move their centres."""
    lags, shape = study.options.serial_lags, (len(waves.times), 7 if study.options.se else 4)
    ends, centres = np.empty((*shape, 4), np.int64), np.zeros((*shape, 2))
    spans, next_lags = np.ones((len(waves.times), 2)), np.full(study.size, lags + 1)
    for sample in np.unique(waves.samples).tolist():
        own = waves.of(sample)
        times = waves.times[own] - waves.times[own.start]
        spans[own, PERMANENT][1:], windows = np.diff(times), _ends(times, lags)
        after = windows[:, TRANSITORY, 3]
        if (has_after := after < len(times)).any():
            next_lags[sample] = (times[after[has_after]] - times[has_after]).min()
        distant = windows[:, [CHANGE]]
        distant[:, 0, 2:] = np.column_stack([np.append(after, len(times))[after], after])
        longer = _ends(times, next_lags[sample])[:, :SWAPPED]
        ends[own] = np.hstack([windows, longer, distant])[:, : shape[1]]
    sums = SQUARED if study.model.weights is None else WEIGHTED_SUMS
    found = Windows(waves, ends, centres, spans, next_lags, sums)
    for sample, parts in enumerate(study.samples.each_sample(_examples, found)):
        if parts:
            centres[waves.of(sample)] = medians(np.concatenate(parts, axis=-1))
    centres[:, CHANGE] = centres[:, TRANSITORY, :1]  # The two are compared.
    return found
