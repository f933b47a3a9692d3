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

from ..._base.arrays import Floats, Ints, Numbers, Words
from ..._base.arrow import recycled
from ..._base.threads import Pool
from ..._compiled.kernels.probe_rows import TABLE_BITS, draw_rows
from .projection import Layout, Projection, mixed

# For a layout, a function from outcomes (probes, rows) to (probes, samples, quantities, levels).
Estimator = Callable[[Layout], Callable[[Floats], Floats]]
MU2, MU3, KAPPA4, MEAN = range(4)  # The quantities,
POWERS = np.array([[2], [3], [4], [1]])  # and the power of the outcome's unit in each.

EXACT_ROWS = 1000  # Up to so many rows, each latent variable has a probe of its own.
SETS = 16  # Probes of each kind in one round. With fewer, a set's fourth cumulant is near 0.
_MOST_ROUNDS = 12
# Rounds go on until the probes' noise is below this share of the standard error. That share is
# itself estimated, so it gets a wider margin where probes are cheap.
_NOISE, _NOISE_IF_CHEAP, _CHEAP_ROWS = 0.08, 0.06, 1 << 20
_SINGULAR = 0.03  # The least eigenvalue of a matrix B that is inverted.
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


def sets_of(hashes: Words, most: int, salt: int = 0) -> Ints:
    """Deal units at random into so many sets. With no more units than that, each has its own."""
    return np.unique(_salted(hashes, 0, salt), return_inverse=True)[1] % most


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each order's matrix times its cumulants. One that is not identified stays so, alone."""
    found = np.einsum("...lm,...m->...l", matrices, np.nan_to_num(vectors))
    return np.where(np.isnan(vectors), np.nan, found)


def _inverses(totals: Floats) -> Floats:
    """Those of B, from the totals of each level's probes before and after the fit."""
    before, after = np.moveaxis(totals[..., :MEAN, :], 0, -1)
    moved = (after - before) / before.diagonal(axis1=-2, axis2=-1)[..., None, :]
    matrices = (eye := np.eye(len(totals))) + np.where(np.isfinite(moved), moved, 0.0)
    singular = (np.abs(np.linalg.eigvals(matrices)).min(axis=-1) < _SINGULAR)[..., None, None]
    singular |= singular[:, [MU2]]
    return np.where(singular, np.nan, np.linalg.inv(np.where(singular, eye, matrices)))


class Prober:
    """Runs the probes of one fit."""

    def __init__(self, layout: Layout, fit: Projection, estimator: Estimator, pool: Pool) -> None:
        self.layout, self.fit, self.estimates, self._pool = layout, fit, estimator(layout), pool
        self.rows, self._zeros = len(fit.outcome), np.zeros(len(layout.cells))

    def run(self, probes: Sequence[Probe], through_fit: bool = False) -> Floats:
        """Their estimates. `through_fit` adds a first axis, for before and after the fit."""

        @np.errstate(all="ignore")
        def of_batch(batch: Sequence[Probe]) -> Floats:
            outcomes = (
                np.array([probe() for probe in batch]) if len(batch) > 1 else batch[0]()[None]
            )
            before = self.estimates(outcomes)
            if not through_fit:
                return before
            for outcome in outcomes:
                self.fit(outcome)
            return np.array([before, self.estimates(outcomes)])

        size = max(_BATCH // self.rows, 1)
        batches = [probes[start : start + size] for start in range(0, len(probes), size)]
        return np.concatenate(self._pool.each(of_batch, batches), axis=-4)

    def on_cells(self, chosen: Numbers) -> Floats:
        """An outcome that is 1 on the rows of some cells, and 0 elsewhere."""
        return self._outcome(self.layout.cells, _normal_table(), chosen * 1.0, self._zeros)

    def _outcome(self, seeds: Words, table: Floats, effects: Floats, scales: Floats) -> Floats:
        values = recycled(self.rows, np.float64)
        draw_rows(seeds, self.layout.offsets[0], table, effects, scales, values)
        return values

    def _probes(self, units: Words | None, salt: int) -> list[Probe]:
        """Probes that hold each of some units once, or else each row."""
        if units is not None:
            most = EXACT_ROWS if self.rows <= EXACT_ROWS else max(_BATCH // self.rows, SETS)
            sets = sets_of(units, most, salt)
            return [partial(self.on_cells, sets == i) for i in range(sets.max() + 1)]
        if self.rows <= EXACT_ROWS:
            return [row.copy for row in np.eye(self.rows)]
        seeds, ones = _salted(self.layout.cells, 1, salt), self._zeros + 1
        tables = (np.arange(1 << TABLE_BITS) % SETS == np.arange(SETS)[:, None]) * 1.0
        return [partial(self._outcome, seeds, table, self._zeros, ones) for table in tables]

    def _normal_draw(self, latent: Sequence[Words], sds: Floats, salt: int) -> Floats:
        """Normal effects of each level, whose `sds` are shaped (levels, cells)."""
        table, effects = _normal_table(), self._zeros
        for level, (units, sd) in enumerate(zip(latent, sds, strict=False)):
            effects = effects + sd * _drawn(_salted(units, 2 + level, salt), table)
        return self._outcome(_salted(self.layout.cells, 99, salt), table, effects, sds[-1])

    def measure(self, left: Floats, within: bool, order: int) -> tuple[Floats, Floats, Floats]:
        """The inverses, offsets and noise of a `Correction`, given what is left of the outcome."""
        (estimates,) = self.estimates(left[None])
        variances, levels = estimates[:, MU2], estimates.shape[-1]
        latent = [*self.layout.units, self.layout.cells][: levels - 1]  # Last, any interaction.
        probed = np.flatnonzero(~np.isnan(variances).all(axis=0)).tolist()
        if within:  # Such a fit takes nothing from the units' effects.
            probed = probed[-1:]
        totals, draws = np.zeros((levels, 2, *estimates.shape)), np.zeros((2, 0, *estimates.shape))
        allowed = _NOISE_IF_CHEAP if self.rows < _CHEAP_ROWS else _NOISE
        for salt in range(_MOST_ROUNDS):
            for level in probed:
                probes = self._probes([*latent, None][level], salt)
                totals[level] += self.run(probes, through_fit=True).sum(axis=1)
            inverses = _inverses(totals)
            sds = np.sqrt(np.fmax(times(inverses[:, MU2], variances), 0.0))
            draw = partial(self._normal_draw, latent, sds[self.layout.cell_samples].T)
            probes = [partial(draw, salt * SETS + i) for i in range(SETS)]
            draws = np.concatenate([draws, self.run(probes, through_fit=True)], axis=1)

            before, after = draws[..., :MEAN, :]
            errors = times(inverses, after) - before
            shares = np.nan_to_num(errors.var(axis=0) / (errors + before).var(axis=0)).mean(axis=0)
            is_noisy = shares.max(axis=1) > allowed**2 * len(errors)
            if self.rows <= EXACT_ROWS or not is_noisy[MU2]:
                probed = []  # B is good enough, but the fourth cumulant may need more draws.
            if not is_noisy[: order - 1].any():
                break
        offsets, noise = np.zeros_like(errors[0]), np.zeros_like(draws[0])
        offsets[:, KAPPA4] = -np.nan_to_num(errors.mean(axis=0))[:, KAPPA4]
        noise[:, :, :MEAN] = (errors - errors.mean(axis=0)) / np.sqrt(len(errors) - 1)
        return inverses, offsets, noise
