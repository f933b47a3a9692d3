"""Find the lags that occur, with a few pairs of each to centre its sums on.

A sample's first rows mostly show every lag that matters. The others are searched only for lags
that those leave open.
"""

from __future__ import annotations

from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, read_only
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.reduction.sums import Groups, Portion
from ..._engines.shards import Samples
from ..._engines.timeline import Timeline, cuts_of, row_bounds
from ..._pipeline.in_time import medians, units_with_rows
from . import kernels
from .kernels import EXAMPLES, FOUND

NO_WAVES = read_only(np.zeros(0, np.int64))  # The kernels' `starts`, if all times are pooled.
USABLE_PAIRS = 50  # A lag with fewer says little, and its standard errors are too noisy to tell.
USABLE_GROUPS = 10  # With fewer cells of several rows, the standard error itself is too noisy.
LONGEST_LAG = 100_000  # The longest lag, in the largest step that divides all lags.
FIRST_ROWS, BLOCK_ROWS = 1 << 13, 1 << 18


class LagSearch(NamedTuple):
    """Which lags to look for: those above `near`, up to `max_lag`.

    With `reach`, only rows that are at most so many more places apart than `near` are paired,
    and lags that are too long are passed over. That takes linear time.
    """

    max_lag: int | None = None
    near: int = 0
    reach: int | None = None
    only_shortest: bool = False  # Whether the lags after the first usable one may be missed.


class LagCensus(NamedTuple):
    """The lags that occur in a sample, or in a part of it.

    `pairs` and `cells` may stop counting once they are enough to make a lag usable.
    """

    lags: Ints = np.zeros(0, np.int64)
    pairs: Ints = np.zeros(0, np.int64)
    # The earlier value and the change of a few pairs of each lag, and then NaN.
    examples: Floats = np.zeros((0, EXAMPLES, 2))
    cells: int = 0  # Those that have several rows.
    groups: int = 0  # Outermost ones that have rows, or clusters.
    rows: int = 0

    def only(self, positions: Ints) -> LagCensus:
        """The same, for some of the lags."""
        lags, pairs = self.lags[positions], self.pairs[positions]
        return self._replace(lags=lags, pairs=pairs, examples=self.examples[positions])

    @property
    def usable(self) -> Ints:
        """The positions of the lags that have enough pairs."""
        return np.flatnonzero((self.pairs >= USABLE_PAIRS) & (self.cells >= USABLE_GROUPS))

    @property
    def centres(self) -> Floats:
        """The medians of the examples, which a wild group does not move."""
        return medians(self.examples.transpose(0, 2, 1)).copy()


def _joined(first: LagCensus, second: LagCensus) -> LagCensus:
    lags = np.union1d(first.lags, second.lags)
    pairs, both = np.zeros(len(lags), np.int64), np.full((len(lags), 2, EXAMPLES, 2), np.nan)
    for number, part in enumerate((first, second)):
        positions = np.searchsorted(lags, part.lags)
        pairs[positions] += part.pairs
        both[positions, number] = part.examples
    examples = both.reshape(len(lags), 2 * EXAMPLES, 2)
    kept = np.argsort(np.isnan(examples), axis=1, kind="stable")[:, :EXAMPLES]
    units = first.cells + second.cells, first.groups + second.groups, first.rows + second.rows
    return LagCensus(lags, pairs, np.take_along_axis(examples, kept, axis=1), *units)


def _counted(timeline: Timeline, search: LagSearch, groups: Groups) -> LagCensus:
    """The lags of some groups."""
    series = timeline.series(groups)
    times, sizes = series.times, np.diff(series.cells)
    starts, stops = series.cells[:-1][sizes > 0], series.cells[1:][sizes > 0]
    longest, step = int((times[stops - 1] - times[starts]).max(initial=0)), 1
    longest = min(longest, search.max_lag or longest)
    if longest > LONGEST_LAG:  # Days that are counted in seconds are still few.
        step = int(np.gcd.reduce(np.delete(np.diff(times), starts[1:] - 1)))
        times = read_only(times // step)
    if longest // step > LONGEST_LAG and search.reach is None:
        raise InputError(
            f"Rows of one group are up to {longest:,} apart in time, which makes too many lags. "
            f"Set max_lag (--max-lag) to at most {LONGEST_LAG * step:,}, or count time in coarser "
            "steps, such as days or waves."
        )
    counts = np.zeros((min(longest // step, LONGEST_LAG) + 1, 3), np.int64)
    examples = np.full((len(counts), EXAMPLES, 2), np.nan)
    reach = len(times) if search.reach is None else search.reach + search.near // step
    kernels.count_pairs(
        times, series.y, series.cells, series.groups, NO_WAVES, reach, counts, examples
    )
    lags = np.flatnonzero(counts[:, FOUND])
    lags, cells = lags[lags * step > search.near], int(np.count_nonzero(sizes > 1))
    return LagCensus(lags * step, counts[lags, FOUND], examples[lags], cells)


def _longest_open(found: LagCensus, search: LagSearch, span: int) -> int:
    """The longest lag of which more pairs could matter. There is none if it is at most `near`."""
    usable, longest = found.lags[found.usable], min(span, search.max_lag or span)
    if search.only_shortest and len(usable):
        return int(usable[0]) - 1
    return longest - int(np.count_nonzero(usable[::-1] == longest - np.arange(len(usable))))


def _of_sample(groups: Groups, timeline: Timeline, search: LagSearch, pool: Pool) -> LagCensus:
    bounds = row_bounds(groups)
    cut = min(groups.start + int(np.searchsorted(bounds, bounds[0] + FIRST_ROWS)), groups.stop)
    found, rest = _counted(timeline, search, groups._replace(stop=cut)), groups._replace(start=cut)
    if cut < groups.stop:
        longest = _longest_open(found, search, timeline.span_in(groups.portion))
        if longest > search.near:
            cuts = pairwise([*cuts_of(rest, BLOCK_ROWS), rest.stop])
            blocks = (rest._replace(start=start, stop=stop) for start, stop in cuts)
            count = partial(_counted, timeline, search._replace(max_lag=longest))
            found = reduce(_joined, pool.map(count, blocks), found)
    return found._replace(groups=units_with_rows(groups), rows=int(bounds[-1] - bounds[0]))


def _find_lags(
    portion: Portion, task: tuple[Timeline, LagSearch, Numbers], pool: Pool
) -> dict[int, LagCensus]:
    timeline, search, wanted = task
    chosen = (groups for groups in portion.by_sample() if wanted[groups.sample])
    return {groups.sample: _of_sample(groups, timeline, search, pool) for groups in chosen}


def census_of(
    samples: Samples, timeline: Timeline, search: LagSearch, wanted: Any = True
) -> list[LagCensus]:
    """The lags of each sample. One that is not `wanted` gets none."""
    task = timeline, search, np.broadcast_to(wanted, samples.size)
    found: dict[int, LagCensus] = {}
    for parts in samples.each_portion(_find_lags, task).values():
        for sample, part in parts.items():
            found[sample] = _joined(found[sample], part) if sample in found else part
    return [found.get(sample, LagCensus()) for sample in range(samples.size)]
