"""`correct_fit` and `common_fit` for a job: its estimates of the probes, and its corrected ones.

The correction is part of the job's formulas, so every replicate of the jackknife has it too.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._base.threads import Pool
from ..._compiled.compiler.members import Unit
from ..._compiled.compiler.tracing import exceeds, only_if
from ..._compiled.reduction.derivation import Census, LevelOutputs
from ..._compiled.reduction.jobs import Job, Values
from ..._compiled.reduction.nested import Nested
from ..._compiled.reduction.sums import Portion
from ..._data.covariates.correction import Correction
from ..._data.covariates.probes import KAPPA4, MEAN, MU3, POWERS, Estimator
from ..._data.covariates.projection import Layout
from ..._data.sources.fingerprint import stable_hashes
from ..._engines.shards import Summed
from ..._inference.jackknife import Noise
from ..._pipeline.fit_review import CUMULANTS, with_correction
from ..._pipeline.levels import Levels
from .equations import with_design, with_statistics

_STEP = 1e-6  # Of a difference quotient, beside a cumulant's natural size.


def _setting(order: int, level: int, of_level: int | None = None) -> Hashable:
    """An entry of an inverse, or without `of_level` an offset. Here the outermost level is 0."""
    return "correction", order, level, of_level


def corrected_outputs(
    levels: list[LevelOutputs], sample: Unit, censuses: list[Census]
) -> list[LevelOutputs]:
    """Some formulas' outputs with corrected cumulants, and with all that follows from those."""
    if "mu2" not in levels[0]:
        return levels
    setting, inward, corrected = sample.trace.setting, levels[::-1], []
    for position, level in enumerate(inward):
        new = dict(level)
        for order, name in enumerate(CUMULANTS):
            new[name] = setting(_setting(order, position))
            for i, other in enumerate(inward):  # Another level's NaN must not spread.
                known = only_if(exceeds(other[name] ** 2, -1.0), other[name])
                new[name] += setting(_setting(order, position, i)) * (
                    level[name] if i == position else known
                )
        moved = new["kappa4"] - level["kappa4"]
        new["mu4"] += moved + (new["mu2"] ** 2 - level["mu2"] ** 2) * 3.0
        new["raw_variance"] += new["mu2"] - level["mu2"]
        new["null_se"] *= setting(_setting(0, position, position))
        if "excess" in level:
            new["excess"] += moved
        corrected.append(new)
    found = with_design(with_statistics(corrected[::-1]), sample, censuses)
    means = {name: levels[0][name] for name in ("mean", "mean_se")}
    return [level | means for level in found]


def _estimates(job: Job, layout: Layout, probes: Floats) -> Floats:
    """Those of some probes, as one job. Each probe's samples follow those of the probe before."""
    count, offsets = len(probes), layout.offsets
    if count > 1:
        shifted = (bounds[1:] + bounds[-1] * np.arange(count)[:, None] for bounds in offsets)
        offsets = [np.append(0, bounds) for bounds in shifted]
    weights = None if layout.weights is None else np.tile(layout.weights, count)
    samples = np.tile(layout.samples, count)
    sums = job.totals(Portion(samples, Nested(offsets, probes.ravel(), weights=weights)), Pool(1))
    solved = job.solve(sums.sums, samples)[:, : len(POWERS) * (job.top + 1)]
    return solved.reshape(count, len(layout.samples), len(POWERS), job.top + 1)


def estimator_of(job: Job) -> Estimator:
    """The estimates of some probes under a job's formulas and settings."""
    wanted = (*CUMULANTS, "mean")
    return partial(partial, _estimates, job._replace(names=wanted, solved=wanted))


def with_inverses(job: Job, correction: Correction) -> Job:
    """The job that applies a correction."""
    inverses, offsets = correction.inverses, correction.offsets
    settings = {_setting(*at): inverses[:, *at] for at in np.ndindex(inverses.shape[1:])}
    settings |= {_setting(*at): offsets[:, *at] for at in np.ndindex(offsets.shape[1:])}
    return job._replace(finish=corrected_outputs).with_settings(settings)


def corrected(summed: Summed, levels: Levels) -> tuple[Summed, Levels]:
    """Corrected estimates, if they are asked for, and the sums of the job that gives them."""
    job, study = summed.job, replace(levels.study, estimates=levels.values)
    study = with_correction(study, estimator_of(job))
    if study.correction and study.options.correct_fit:
        (summed,) = study.samples.sums(with_inverses(job, study.correction))
        levels.values |= summed.job.values(summed.sums, job.solved)
    return summed, replace(levels, study=study)


def _slopes(summed: Summed, names: tuple[str, ...], raw_variances: Floats) -> Floats:
    """How some outputs move with each quantity: (samples, quantities, levels, columns)."""
    job, (size, levels) = summed.job, raw_variances.shape
    slopes = np.zeros((size, len(POWERS), levels, len(names), levels))
    slopes[:, MEAN, 0, names.index("mean")] = 1.0
    for order, level in np.ndindex(len(CUMULANTS), levels) if job.finish else ():
        name, step = _setting(order, level), _STEP * raw_variances[:, level] ** (1 + order / 2)
        up, down = (
            job.with_settings({name: job.settings[name] + by}).values(summed.sums, names)
            for by in (step, -step)
        )
        for i, output in enumerate(names):
            slopes[:, order, level, i] = (up[output] - down[output]) / (2 * step[:, None])
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0).reshape(size, len(POWERS), levels, -1)


def shifts(
    correction: Correction, loadings: Floats, portion: Portion, targets: Ints, groups: Ints
) -> Floats:
    """How the estimates move through the slopes when each of some groups is left out."""
    moves, hashes = np.zeros((len(groups), loadings.shape[-1])), stable_hashes(portion.ids(groups))
    for target in np.unique(targets).tolist():
        if found := correction.scores[target]:
            (known, scores), rows = found, np.flatnonzero(targets == target)
            places = np.searchsorted(known, hashes[rows]).clip(max=len(known) - 1)
            own = scores[places] * (known[places] == hashes[rows])[:, None]  # Some have no rows.
            moves[rows] = np.einsum("gj,jc->gc", own, loadings[target, : own.shape[1]])
    return moves


@np.errstate(all="ignore")
def fit_errors(levels: Levels, summed: Summed, width: int) -> dict[str, Any]:
    """The keywords that add the fit's error to a jackknife whose first columns are `statistics`."""
    if (correction := levels.study.correction) is None:
        return {}
    slopes = _slopes(summed, tuple(levels.statistics), np.abs(levels.values["raw_variance"]))
    slopes = np.pad(slopes, [(0, 0), (0, 0), (0, 0), (0, width - slopes.shape[-1])])
    noise = Noise(np.einsum("srql,sqlc->rsc", correction.noise, slopes), correction.fits)
    loadings = np.einsum("sjql,sqlc->sjc", correction.loadings, slopes)
    shift = partial(shifts, correction, loadings) if any(correction.scores) else None
    return {"noise": noise, "shift": shift}


def null_variances(correction: Correction, values: Values) -> Values:
    """Those of the tests, with the fit's noise. It was drawn for normal effects, as they need."""
    added = np.square(correction.noise).sum(axis=1)
    orders = {"null_mu3": MU3, "null_excess": KAPPA4}
    return {name: values[name] + added[:, order] for name, order in orders.items()}
