"""What a fit takes from each level's cumulants, and what it adds to their errors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers, Words
from ..._base.threads import Pool
from ..._options.model import Model
from .coefficients import clustered, influences, noise_of_means, slope_errors
from .fit import Key, Reports
from .probes import MEAN, POWERS, Estimator, Prober, times
from .projection import projections_of
from .scatter import Scatter


class Request(NamedTuple):
    """What to find out."""

    estimator: Estimator
    samples: Mapping[Key, int]  # The numbers of those that are wanted.
    probed: Numbers  # For every sample, whether to correct its cumulants.
    corrects: bool  # If not, only the errors of a common fit's means are wanted.
    order: int
    se: bool


class Correction(NamedTuple):
    """Each field has an entry for every sample. The *quantities* are mu2, mu3, kappa4 and the mean.

    Attributes
    ----------
    probed, fits
        Whether its cumulants are corrected, and a number for its fit.
    inverses, offsets
        Shaped (orders, levels, levels) and (orders, levels). The corrected cumulants are
        `inverses @ cumulants + offsets`. NaN marks an order that is not identified.
    noise
        Shaped (rows, quantities, levels). Summed over the rows, its products are what the fit
        adds to the covariances of the samples that share it.
    scores, loadings
        Without a group, the quantities move by the product of the group's scores and the
        loadings, which are shaped (columns, quantities, levels). The groups come in the order
        of their hashes, which are given too. There are none if that error is part of the noise.
    slope_errors
        The clustered standard errors of the slopes, by name.
    """

    probed: Numbers
    fits: Ints
    inverses: Floats
    offsets: Floats
    noise: Floats
    loadings: Floats
    scores: list[tuple[Words, Floats] | None]
    slope_errors: list[dict[str, float] | None]

    def lacks(self, order: int) -> Numbers:
        """For each sample and each order up to some: whether it is not identified."""
        return np.isnan(self.inverses[:, : order - 1, 0, 0])

    def at(self, samples: Ints) -> "Correction":
        """That of some samples, which may repeat."""
        arrays, lists = self[:-2], self[-2:]
        chosen = [each[samples] for each in arrays] + [[each[i] for i in samples] for each in lists]
        return Correction._make(chosen)


def _with_rows(stored: Floats, samples: Ints, rows: Floats) -> Floats:
    """Put some rows in as those of the samples, which are their second axis, and make room."""
    if (more := len(rows) - stored.shape[1]) > 0:
        stored = np.pad(stored, [(0, 0), (0, more), (0, 0), (0, 0)])
    stored[samples, : len(rows)] = rows.swapaxes(0, 1)
    return stored


def _with_fit(found: Correction, prober: Prober, model: Model, request: Request) -> Correction:
    """Fill in the samples of one fit. In units of the residuals' range, no power overflows."""
    layout, fit, samples = prober.layout, prober.fit, prober.layout.samples
    errors, effects = fit.outcome, fit.residuals(fit.outcome)
    left = fit.put_back(errors.copy() if request.se else errors, effects)
    unit, noise = float(np.ptp(left)) or 1.0, [np.zeros((0, len(samples), *found.noise.shape[2:]))]
    left /= unit
    found.fits[samples], scales = samples[0], unit**POWERS
    if request.probed[samples].any():
        inverses, offsets, drawn = prober.measure(left, model.fit == "within", request.order)
        found.inverses[samples], found.offsets[samples] = inverses, offsets * scales[:MEAN]
        noise.append(drawn)
    if not request.se:
        return found

    errors /= unit
    scores, loadings = influences(prober, left, errors)
    of_cumulants = times(found.inverses[samples], loadings[:, :, :MEAN])
    loadings[:, :, :MEAN] = of_cumulants if request.corrects else 0.0
    if model.common_fit and len(fit.few) < len(model.categorical):
        noise.append(noise_of_means(prober, errors))
        loadings[:, :, MEAN] = 0.0
    if len(loadings := np.nan_to_num(loadings)):
        kinds = layout.clusters, *layout.units[1 : model.outermost]
        by_cluster = [clustered(scores, clusters) for clusters in kinds]
        of_slopes = (slope_errors(scores, by_cluster, fit.root) * unit).tolist()
        named = dict.fromkeys(model.numeric, np.nan) | dict(zip(fit.names, of_slopes, strict=True))
        for sample in samples if request.corrects else ():
            found.slope_errors[sample] = named
        if len(samples) > 1 or model.outermost > 1:  # No jackknife follows these coefficients.
            root = np.linalg.qr(np.nan_to_num(np.vstack(by_cluster)), mode="r")
            noise.append(np.einsum("rj,j...->r...", root, loadings))
        else:
            order = np.argsort(hashes := layout.units[0][layout.group_starts])
            found.scores[samples[0]] = (
                hashes[order],
                np.add.reduceat(scores, layout.group_starts)[order],
            )
            found = found._replace(loadings=_with_rows(found.loadings, samples, loadings * scales))
    rows = np.nan_to_num(np.concatenate(noise))
    fewer = np.linalg.qr(
        rows.reshape(len(rows), np.prod(rows.shape[1:])), mode="r"
    )  # With the same products.
    rows = np.reshape(fewer, (-1, *rows.shape[1:])) * scales
    return found._replace(noise=_with_rows(found.noise, samples, rows))


@np.errstate(all="ignore")  # What is not identified is NaN.
def correction_of(
    scatter: Scatter, model: Model, reports: Reports, request: Request, pool: Pool
) -> Correction:
    """From a scatter that has kept its rows."""
    size, levels = len(request.probed), len(model.levels) + min(model.outermost, 2)
    no_rows = np.zeros((size, 0, len(POWERS), levels))
    unchanged = np.tile(np.eye(levels), (size, MEAN, 1, 1)), np.zeros((size, MEAN, levels))
    found = Correction(
        request.probed, np.arange(size), *unchanged, no_rows, no_rows, [None] * size, [None] * size
    )
    for layout, fit in projections_of(scatter, model, reports, request.samples, request.se, pool):
        found = _with_fit(found, Prober(layout, fit, request.estimator, pool), model, request)
    return found
