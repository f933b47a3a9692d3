"""Measure what a fit does to an estimator, by putting known effects through both.

A *probe* is a made-up outcome. One kind is 1 on the rows of some units of a level, and 0 elsewhere.
Comparing its estimates after the fit with those before tells how much of that level's cumulants
appears in each level's estimate: a column of the matrix B. The other kind is a draw of normal
effects, which shows the noise that the fit adds, and what it adds to the fourth cumulant.
docs/method.md has the algebra.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import NormalDist

import numpy as np

from ..._base.arrays import Floats, Words
from ..._base.arrow import recycled
from ..._base.threads import Pool
from ..._compiled.kernels.probe_rows import TABLE_BITS, draw_rows
from .projection import Layout, Projection, mixed

# For a layout, a function from outcomes (probes, rows) to (probes, samples, quantities, levels).
Estimator = Callable[[Layout], Callable[[Floats], Floats]]
MU2, MU3, KAPPA4, MEAN = range(4)  # The quantities,
POWERS = np.array([[2], [3], [4], [1]])  # and the power of the outcome's unit in each.

EXACT_ROWS = 1000  # Up to so many rows, each latent variable has a probe of its own,
_EXACT_UNITS = 32  # as has each unit of a level with so few.
SETS = 16  # Probes of each kind in one round. With fewer, a set's fourth cumulant is near 0.
_BATCH = 1 << 17  # Small probes are estimated together, up to so many rows.

Probe = Callable[[], Floats]


@cache
def _normal_table() -> Floats:
    shares = (np.arange(1 << TABLE_BITS) + 0.5) / (1 << TABLE_BITS)
    quantiles = np.array([NormalDist().inv_cdf(share) for share in shares.tolist()])
    return quantiles / quantiles.std()


def _salted(hashes: Words, *salts: int) -> Words:
    return mixed([hashes, *(np.array([salt], np.uint64) for salt in salts)])


def _drawn(hashes: Words, table: Floats) -> Floats:
    return table[hashes >> np.uint64(64 - TABLE_BITS)]


def sets_of(hashes: Words, most: int, salt: int = 0) -> Floats:
    """Deal units into sets at random, or give each its own if there are at most so many."""
    distinct, numbers = np.unique(hashes, return_inverse=True)
    if len(distinct) <= most:
        return numbers.astype(np.float64)
    return _drawn(_salted(hashes, 0, salt), np.arange(1 << TABLE_BITS) % float(most))


class Prober:
    """Runs the probes of one fit."""

    def __init__(self, layout: Layout, fit: Projection, estimator: Estimator, pool: Pool) -> None:
        self.layout, self.fit, self._estimator, self._pool = layout, fit, estimator(layout), pool
        self.rows, self._zeros = len(fit.outcome), np.zeros(len(layout.cells))

    def estimates(self, probes: Sequence[Probe], through_fit: bool = False) -> Floats:
        """Those of some outcomes. `through_fit` adds a first axis, for before and after the fit."""

        @np.errstate(all="ignore")
        def run(batch: Sequence[Probe]) -> Floats:
            outcomes = (
                np.array([probe() for probe in batch]) if len(batch) > 1 else batch[0]()[None]
            )
            before = self._estimator(outcomes)
            if not through_fit:
                return before
            for outcome in outcomes:
                self.fit(outcome)
            return np.array([before, self._estimator(outcomes)])

        size = max(_BATCH // self.rows, 1)
        batches = [probes[start : start + size] for start in range(0, len(probes), size)]
        return np.concatenate(self._pool.each(run, batches), axis=-4)

    def on_rows(self, effects: Floats) -> Floats:
        """An outcome with a value for each cell."""
        return self._outcome(self.layout.cells, _normal_table(), effects, self._zeros)

    def _outcome(self, seeds: Words, table: Floats, effects: Floats, scales: Floats) -> Floats:
        values = recycled(self.rows, np.float64)
        draw_rows(seeds, self.layout.offsets[0], table, effects, scales, values)
        return values

    def unit_probes(self, units: Words, salt: int) -> tuple[list[Probe], bool]:
        """Probes that hold each unit of a level once, and whether each holds only one."""
        count = 1 + np.count_nonzero(np.diff(np.sort(units)))
        is_exact = self.rows <= EXACT_ROWS or count <= _EXACT_UNITS
        sets = sets_of(units, size := count if is_exact else SETS, salt)

        def probe(chosen: int) -> Floats:
            return self.on_rows((sets == chosen).astype(np.float64))

        return [partial(probe, chosen) for chosen in range(size)], is_exact

    def row_probes(self, salt: int) -> tuple[list[Probe], bool]:
        """The same for the rows."""
        if self.rows <= EXACT_ROWS:
            return [row.copy for row in np.eye(self.rows)], True
        seeds, sets = _salted(self.layout.cells, 1, salt), np.arange(1 << TABLE_BITS) % SETS
        tables = (sets == np.arange(SETS)[:, None]).astype(np.float64)
        return [
            partial(self._outcome, seeds, t, self._zeros, self._zeros + 1) for t in tables
        ], False

    def normal_draw(self, latent: Sequence[Words], sds: Floats, salt: int) -> Floats:
        """Normal effects of each level, whose `sds` are shaped (levels, cells)."""
        table, effects = _normal_table(), self._zeros
        for level, (units, sd) in enumerate(zip(latent, sds, strict=False)):
            effects = effects + sd * _drawn(_salted(units, 2 + level, salt), table)
        return self._outcome(_salted(self.layout.cells, 99, salt), table, effects, sds[-1])
