"""`correct_fit` for pairs. Both outcomes of a pair go through one fit, so they share its B."""

from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Floats
from ..._compiled.compiler.members import Unit
from ..._compiled.reduction.derivation import Census, LevelOutputs
from ..._compiled.reduction.jobs import Job
from ..._data.covariates.correction import Correction
from ..._data.covariates.probes import MU2
from ..._engines.shards import Summed
from ..._inference.jackknife import Noise
from ..._pipeline.fit_review import with_correction
from ..._pipeline.study import Study
from ..moments.correcting import corrected_outputs, estimator_of, shifts, with_inverses
from .formulas import RESCALING, OfSum


def _outputs(
    levels: list[LevelOutputs], sample: Unit, censuses: list[Census]
) -> list[LevelOutputs]:
    corrected, factor = corrected_outputs(levels, sample, censuses), sample.trace.setting(RESCALING)
    return [level | {"rescaled_mu2": level["mu2"] * factor} for level in corrected]


def _correction(study: Study, job: Job, role: int) -> Study:
    """The study with the correction of each pair's first outcome, or of its second."""
    assert study.model.pairing is not None
    pairs = study.model.pairing.positions
    keys = [(label, pairs[i % len(pairs)][role]) for i, (label, _) in enumerate(study.keys)]
    assert isinstance(job.formulas, OfSum)
    return with_correction(study, estimator_of(job._replace(formulas=job.formulas.estimator)), keys)


def corrected(study: Study, summed: list[Summed]) -> tuple[Study, list[Summed]]:
    """The study with its correction, and the sums of jobs that apply it."""
    study = _correction(study, summed[0].job, 0)
    if study.correction is None:
        return study, summed
    jobs = (with_inverses(each.job, study.correction)._replace(finish=_outputs) for each in summed)
    return study, study.samples.sums(*jobs)


def _shifts(both: tuple[Correction, Correction], loadings: list[Floats], *groups: Any) -> Floats:
    return shifts(both[0], loadings[0], *groups) + shifts(both[1], loadings[1], *groups)


def fit_errors(study: Study, job: Job, full: Floats, units: Floats) -> dict[str, Any]:
    """The keywords that add the fit's error to a jackknife of `Covariances`, in its `units`."""
    if (of_y := study.correction) is None:
        return {}
    of_z = _correction(study, job._replace(finish=None), 1).correction
    assert of_z is not None
    _, rho, var_y, var_z = np.hsplit(full / units, 4)
    product, zeros = np.sqrt(var_y * var_z)[:, None], np.zeros_like(of_y.loadings[:, :, MU2])

    # A slope of y moves the covariance by half of what the same slope of z does to z's variance.
    by_y, by_z = of_y.loadings[:, :, MU2], of_z.loadings[:, :, MU2]
    rho_by_y = by_z / 2 / product - (rho / var_y)[:, None] * by_y / 2
    rho_by_z = by_y / 2 / product - (rho / var_z)[:, None] * by_z / 2
    columns = [by_z / 2, rho_by_y, by_y, zeros], [by_y / 2, rho_by_z, zeros, by_z]
    loadings = [np.nan_to_num(np.dstack(each) * units[:, None]) for each in columns]

    # The noise of a covariance and of a correlation follows from that of the variances, as it
    # would for normal effects with one correlation at all levels.
    noise_y, noise_z = (np.sqrt((each.noise[:, :, MU2] ** 2).sum(axis=1)) for each in (of_y, of_z))
    squared, both = np.nan_to_num(rho**2).clip(max=1), np.sqrt(noise_y * noise_z / 2)
    sds = [both * np.sqrt(1 + squared), both * (1 - squared) / product[:, 0], noise_y, noise_z]
    deviations = np.nan_to_num(np.hstack(sds) * units) * np.eye(full.shape[1])[:, None]
    shift = partial(_shifts, (of_y, of_z), loadings) if any(of_y.scores) else None
    return {"noise": Noise(deviations, np.arange(study.size)), "shift": shift}
