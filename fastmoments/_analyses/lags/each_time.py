"""The sums of `lags(each_time=True)`: each pair of waves is a target, and each wave with itself.

The kernels see wave numbers in place of times, so their lags count waves.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Floats, Ints, read_only
from ..._base.errors import InputError
from ..._compiled.reduction.sums import Groups, Totals
from ..._engines.timeline import Series
from ..._pipeline.in_time import medians
from ..._pipeline.study import Study
from .kernels import EXAMPLES, PAIRS, TAKEN, count_pairs
from .pairs import PairSums
from .waves import Waves, growing_blocks

MOST_PAIRS = 100_000  # Of waves, in one sample.


@dataclass(frozen=True)
class WavePairSums(PairSums):
    """A sample's targets are in order of the later wave, and then of the lag."""

    waves: Waves
    starts: Ints  # Gives each wave the targets in which it is the later one.

    @property
    def later(self) -> Ints:
        """The later wave of each target."""
        return np.repeat(np.arange(len(self.waves.times)), np.diff(self.starts))

    def series(self, groups: Groups) -> tuple[Series, Ints]:
        """See `PairSums`."""
        own, (series, first) = self.waves.of(groups.sample), self.waves.numbered(groups)
        starts = self.starts[own.start : own.stop + 1]
        return series._replace(times=read_only(series.times - first)), read_only(starts - starts[0])


class GroupCounts(WavePairSums):
    """In place of the `PAIRS`, the number of outermost groups that have any."""

    def block_totals(self, groups: Groups) -> Totals:
        """See `PlainSums`."""
        found = self.group_sums(groups)
        found.sums[:, PAIRS] = found.present
        return Totals(found.targets, self.merge(found.sums, found.bounds))


def _examples(groups: Groups, job: WavePairSums) -> Floats:
    """Look at ever more groups, until each pair of waves has its examples."""
    targets = job.bounds[groups.sample + 1] - job.bounds[groups.sample]
    counts, examples = np.zeros((targets, 3), np.int64), np.full((targets, EXAMPLES, 2), np.nan)
    for some in growing_blocks(groups):
        if (counts[:, TAKEN] == EXAMPLES).all():
            break
        series, starts = job.series(some)
        count_pairs(*series[:4], starts, len(series.y), counts, examples)
    return examples.transpose(0, 2, 1)


def wave_pairs(study: Study, waves: Waves) -> WavePairSums:
    """The sums for all pairs of waves that are at most `max_lag` apart."""
    sizes, max_lag = np.zeros(len(waves.times), np.int64), study.options.max_lag
    for sample in np.unique(waves.samples).tolist():
        own = waves.of(sample)
        times = waves.times[own] - waves.times[own.start]
        reach = min(int(max_lag or times[-1]), times.item(-1))
        sizes[own] = np.arange(len(times)) - np.searchsorted(times, times - reach) + 1
        if sizes[own].sum() > MOST_PAIRS:
            raise InputError(
                f"The {len(times):,} distinct times in {study.model.time!r} make "
                f"{sizes[own].sum():,} pairs, and each_time takes at most {MOST_PAIRS:,}. Set a "
                "smaller max_lag (--max-lag), or count time in coarser steps, such as years."
            )
    starts = np.append(0, sizes.cumsum())
    lags, centres = np.arange(starts[-1]) - starts[:-1].repeat(sizes), np.zeros((starts[-1], 2))
    job = WavePairSums(waves.timeline, starts[waves.bounds], lags, centres, waves, starts)
    for sample, parts in enumerate(study.samples.each_sample(_examples, job)):
        if parts:
            centres[slice(*job.bounds[sample : sample + 2])] = medians(np.concatenate(parts, -1))
    return job
