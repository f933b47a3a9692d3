"""What a fit takes from each level's cumulants, and what it adds to their errors."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, Words
from ..._base.threads import Pool
from ..._options.model import Model
from .fit import Key, Reports
from .probes import KAPPA4, MEAN, MU2, POWERS, SETS, Estimator, Prober, sets_of
from .projection import projections_of
from .scatter import Scatter

_MOST_ROUNDS = 12
_NOISE = 0.08  # Rounds go on until the probes' noise is below this share of the standard error.
_SINGULAR = 0.03  # The least eigenvalue of a matrix B that is inverted.
_STEP = 1e-6  # Of a difference quotient, as a share of the residuals' range.
_SET_ROWS, _FEWEST_SETS = 1 << 24, 64  # For adjusted means: rows in all probes, and the fewest.


class Request(NamedTuple):
    """What to find out."""

    estimator: Estimator
    samples: Mapping[Key, int]  # The numbers of those that are wanted.
    probed: Numbers  # For every sample, whether to correct its cumulants.
    corrects: bool  # If not, only the errors of a common fit's means are wanted.
    order: int
    se: bool


class Correction(NamedTuple):
    """For every sample. A *quantity* is one of mu2, mu3, kappa4 and the mean.

    Attributes
    ----------
    probed
        Whether its cumulants are corrected.
    inverses, offsets
        Shaped (samples, orders, levels, levels) and (samples, orders, levels). The corrected
        cumulants are `inverses @ cumulants + offsets`. NaN marks an order that is not identified.
    noise
        Shaped (rows, samples, quantities, levels). Summed over the rows, its products are what
        the fit adds to the covariances of the samples that share it.
    fits
        A number for each sample's fit.
    scores, loadings
        Without a group, a sample's quantities move by the product of the group's scores and the
        loadings, which are shaped (samples, slopes, quantities, levels). A sample has its groups'
        hashes in order, and their scores. One whose slopes' error is in the noise has none.
    slope_errors
        The clustered standard errors of each sample's slopes, by name.
    """

    probed: Numbers
    inverses: Floats
    offsets: Floats
    noise: Floats
    fits: Ints
    scores: dict[int, tuple[Words, Floats]]
    loadings: Floats
    slope_errors: list[dict[str, float] | None]

    def lacks(self, order: int) -> Numbers:
        """For each sample and each order up to some: whether it is not identified."""
        return np.isnan(self.inverses[:, : order - 1, 0, 0])

    def at(self, samples: Ints) -> "Correction":
        """That of some samples, which may repeat."""
        chosen, first = samples.tolist(), (values[samples] for values in self[:3])
        scores = {i: self.scores[old] for i, old in enumerate(chosen) if old in self.scores}
        noise, errors = self.noise[:, samples], [self.slope_errors[old] for old in chosen]
        return Correction(*first, noise, self.fits[samples], scores, self.loadings[samples], errors)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each order's matrix times its cumulants. One that is not identified stays so, alone."""
    found = np.einsum("...lm,...m->...l", matrices, np.nan_to_num(vectors))
    return np.where(np.isnan(vectors), np.nan, found)


def _inverses(totals: Floats) -> Floats:
    """Those of the matrices B, from the probes' totals before and after the fit, by level probed."""
    before, after = totals[..., :MEAN, :].transpose(1, 2, 3, 4, 0)
    moved = (after - before) / before.diagonal(axis1=-2, axis2=-1)[..., None, :]
    matrices = (eye := np.eye(len(totals))) + np.where(np.isfinite(moved), moved, 0.0)
    singular = (np.abs(np.linalg.eigvals(matrices)).min(axis=-1) < _SINGULAR)[..., None, None]
    singular |= singular[:, [MU2]]
    return np.where(singular, np.nan, np.linalg.inv(np.where(singular, eye, matrices)))


def _probed(
    prober: Prober, estimates: Floats, model: Model, order: int
) -> tuple[Floats, Floats, Floats]:
    """The inverses, the offsets and the noise, from as many rounds of probes as are needed."""
    layout, levels = prober.layout, estimates.shape[-1]
    latent = [*layout.units, layout.cells][: levels - 1]  # Crossed factors have an interaction.
    kinds = dict(
        enumerate([*(partial(prober.unit_probes, units) for units in latent), prober.row_probes])
    )
    for level in range(levels):  # A within fit takes nothing from the units' effects.
        if np.isnan(estimates[:, MU2, level]).all() or (
            model.fit == "within" and level < len(latent)
        ):
            del kinds[level]
    totals = np.zeros((levels, 2, *estimates.shape))
    draws, samples = np.zeros((2, 0, *estimates.shape)), layout.cell_samples
    for salt in range(_MOST_ROUNDS):
        for level, kind in list(kinds.items()):
            probes, is_exact = kind(salt)
            totals[level] += prober.estimates(probes, through_fit=True).sum(axis=1)
            if is_exact:
                del kinds[level]
        inverses = _inverses(totals)
        sds = np.sqrt(np.fmax(_times(inverses[:, MU2], estimates[:, MU2]), 0.0)).T[:, samples]
        probes = [partial(prober.normal_draw, latent, sds, salt * SETS + i) for i in range(SETS)]
        draws = np.concatenate([draws, prober.estimates(probes, through_fit=True)], axis=1)

        before, after = draws[..., :MEAN, :]
        errors = _times(inverses, after) - before
        shares = np.nan_to_num(errors.var(axis=0) / (errors + before).var(axis=0)).mean(axis=0)
        is_noisy = shares.max(axis=1) > _NOISE**2 * len(errors)
        if not is_noisy[MU2]:
            kinds.clear()
        if not is_noisy[: order - 1].any():
            break
    offsets = np.zeros_like(estimates[:, :MEAN])
    offsets[:, KAPPA4] = -np.nan_to_num(errors.mean(axis=0))[:, KAPPA4]
    noise = np.zeros_like(draws[0])
    noise[:, :, :MEAN] = (errors - errors.mean(axis=0)) / np.sqrt(len(errors) - 1)
    return inverses, offsets, noise


def _by_cluster(scores: Floats, clusters: Words) -> Floats:
    """From the cells' scores to the clusters', with the usual factor for their number."""
    distinct, numbers = np.unique(clusters, return_inverse=True)
    sums = np.zeros((len(distinct), scores.shape[1]))
    np.add.at(sums, numbers, scores)
    return sums * np.sqrt(len(sums) / np.float64(len(sums) - 1))


def _loadings(prober: Prober, left: Floats) -> Floats:
    """How estimates move with each slope of the basis: (slopes, samples, quantities, levels)."""
    step = _STEP * np.sqrt(prober.fit.weights.sum())

    def moved(j: int, by: float) -> Floats:
        return left + by * prober.fit.direction(j)

    slopes = range(len(prober.fit.basis))
    up, down = (prober.estimates([partial(moved, j, by) for j in slopes]) for by in (step, -step))
    return (up - down) / (2 * step)


def _noise_of_means(prober: Prober, errors: Floats) -> Floats:
    """How the coefficients move the adjusted means, given the errors of each set of clusters."""
    sets = sets_of(prober.layout.clusters, max(_SET_ROWS // prober.rows, _FEWEST_SETS))

    def fitted_part(chosen: float) -> Floats:
        own = errors * prober.on_rows((sets == chosen).astype(np.float64))
        return prober.fit.centred(prober.fit(own.copy()) - own)

    noise = prober.estimates([partial(fitted_part, chosen) for chosen in np.unique(sets)])
    noise[:, :, :MEAN] = 0.0
    return noise * np.sqrt(len(noise) / np.float64(len(noise) - 1))


class _Corrector:
    """Fills in a `Correction`, one fit at a time."""

    def __init__(self, request: Request, model: Model) -> None:
        self._request, self._model = request, model
        size, levels = len(request.probed), len(model.levels) + min(model.outermost, 2)
        self.found = Correction(
            probed=request.probed,
            inverses=np.tile(np.eye(levels), (size, MEAN, 1, 1)),
            offsets=np.zeros((size, MEAN, levels)),
            noise=np.zeros((0, size, len(POWERS), levels)),
            fits=np.arange(size),
            scores={},
            loadings=np.zeros((size, len(model.numeric), len(POWERS), levels)),
            slope_errors=[None] * size,
        )

    def add(self, prober: Prober, names: list[str]) -> None:
        """Work in units of the residuals' range, which keeps high powers in range."""
        found, request, samples = self.found, self._request, prober.layout.samples
        errors = prober.fit.outcome
        effects = prober.fit.errors(errors)
        left = prober.fit.put_back(errors.copy() if request.se else errors, effects)
        unit, found.fits[samples], noise = float(np.ptp(left)) or 1.0, samples[0], []
        left /= unit
        if request.probed[samples].any():
            (estimates,) = prober.estimates([lambda: left])
            inverses, offsets, drawn = _probed(prober, estimates, self._model, request.order)
            found.inverses[samples], found.offsets[samples] = (
                inverses,
                offsets * unit ** POWERS[:MEAN],
            )
            noise.append(drawn)
        if not request.se:
            return
        errors /= unit
        has_dummies = self._model.common_fit and self._model.categorical
        if has_dummies:  # These probes move the slopes too.
            noise.append(_noise_of_means(prober, errors))
        if names:
            loadings = _loadings(prober, left)
            loadings[:, :, :MEAN] = (
                _times(found.inverses[samples], loadings[:, :, :MEAN]) * request.corrects
            )
            loadings[:, :, MEAN] *= not has_dummies
            noise += self._add_slopes(prober, names, np.nan_to_num(loadings), unit)
        if noise:
            self._add_noise(samples, np.nan_to_num(np.concatenate(noise)), unit)

    def _add_slopes(
        self, prober: Prober, names: list[str], loadings: Floats, unit: float
    ) -> list[Floats]:
        """Note the slopes' errors. Return them as noise unless the jackknife can follow them."""
        layout, fit, model = prober.layout, prober.fit, self._model
        weighted, rows = fit.weights * fit.outcome, layout.offsets[0][:-1]
        scores = np.column_stack([np.add.reduceat(weighted * x, rows) for x in fit.basis])
        ways = [layout.clusters, *layout.units[1 : model.outermost]]
        summed = [_by_cluster(scores, clusters) for clusters in ways]
        to_slopes = np.linalg.inv(fit.root).T * unit
        variances = [((each @ to_slopes) ** 2).sum(axis=0) for each in summed]
        twice = ((scores @ to_slopes) ** 2).sum(axis=0) * (len(ways) - 1)  # Cells, in both factors.
        errors = np.sqrt(np.max([sum(variances) - twice, *variances], axis=0)).tolist()
        by_name = dict.fromkeys(model.numeric, np.nan) | dict(zip(names, errors, strict=True))
        for sample in layout.samples.tolist():
            self.found.slope_errors[sample] = by_name if self._request.corrects else None
        if len(layout.samples) > 1 or model.outermost > 1:
            root = np.linalg.qr(np.nan_to_num(np.vstack(summed)), mode="r")
            return [np.einsum("rj,j...->r...", root, loadings)]
        starts = layout.cell_bounds(len(layout.offsets) - 2)[:-1]
        order = np.argsort(hashes := layout.units[0][starts])
        self.found.scores[sample] = hashes[order], np.add.reduceat(scores, starts)[order]
        self.found.loadings[sample, : len(names)] = loadings[:, 0] * unit**POWERS
        return []

    def _add_noise(self, samples: Ints, noise: Floats, unit: float) -> None:
        """Keep no more rows than there are columns."""
        flat = np.asarray(np.linalg.qr(noise.reshape(len(noise), -1), mode="r"))
        if (more := len(flat) - len(self.found.noise)) > 0:
            padded = np.pad(self.found.noise, [(0, more), (0, 0), (0, 0), (0, 0)])
            self.found = self.found._replace(noise=padded)
        self.found.noise[: len(flat), samples] = flat.reshape(-1, *noise.shape[1:]) * unit**POWERS


@np.errstate(all="ignore")  # What is not identified is NaN.
def correction_of(
    scatter: Scatter, model: Model, reports: Reports, request: Request, pool: Pool
) -> Correction:
    """From a scatter that has kept its rows."""
    corrector = _Corrector(request, model)
    for layout, fit, names in projections_of(scatter, model, reports, request.samples, pool):
        corrector.add(Prober(layout, fit, request.estimator, pool), names)
    return corrector.found
