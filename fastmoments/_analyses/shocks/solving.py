"""From a study to the moments of its shocks: the sums, their errors, and the checks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._engines.shards import Summed
from ..._inference.hypotheses import normal_theory, tested
from ..._inference.jackknife import Jackknife
from ..._inference.statistics import STATISTICS
from ..._pipeline.in_time import check_range, on_each, require_rows
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, Vector
from ..lags.waves import Waves, waves_of
from ..moments.serial_check import LEAST_ERRORS, LEAST_SHARE
from . import SHOCKS, notes
from .check import LagCheck
from .dropout import on_dropout
from .kernels import GROUPS_USED, ROWS_USED
from .sums import SHOCK_STATISTICS, GroupCounts, ShockSums
from .windows import next_lags, windows_of

MOST_WAVES = 20_000  # In one sample.


def _job(study: Study, waves: Waves, lags: Ints) -> ShockSums:
    windows, options = windows_of(study.samples, waves, lags), study.options
    layers = 1 if study.model.weights is None else 5
    return ShockSums(windows, int(options.order), layers, for_jackknife=options.se)


def _typical_changes(study: Study, job: ShockSums, sums: Floats) -> Floats:
    """Each sample's root mean square of a and b, which is refused if it is out of range."""
    persons, aa, bb = (job.waves.by_sample(job.total(sums, x).sum(1)) for x in ("", "aa", "bb"))
    spread = np.sqrt((aa + bb) / np.maximum(2 * persons, 1))
    centres = job.waves.by_sample(np.abs(job.windows.centres).max(axis=(1, 2)), np.maximum)
    check_range(study, np.maximum(spread, centres), np.arange(study.size))
    return np.where(spread > 0, spread, 1.0)[:, None]


def _add_errors(levels: Levels, summed: Summed, samples: Ints, size: Floats) -> None:
    """The tests take the jackknife's variances, since nothing is assumed of the other shock."""
    study, values = levels.study, levels.values
    full = np.hstack([values[name] for name in SHOCK_STATISTICS])
    dimensions = np.repeat([STATISTICS[name].dimension for name in SHOCK_STATISTICS], len(SHOCKS))
    jackknife = Jackknife(
        study.samples,
        [summed],
        full,
        scale=size[samples] ** -dimensions,
        groups=np.where(values["count"].any(axis=1), summed.job.waves.units[samples], 0),
        parents=samples,
        keep=levels.keep(),
    )
    levels.take_errors(jackknife)
    values |= tested(values | normal_theory(values | {"raw_variance": values["positive_mu2"]}))


def _check_of_lags(study: Study, job: ShockSums, size: Floats) -> Iterator[Remark]:
    """Set the pooled variances beside those from the next longer windows."""
    waves, lags = job.waves, next_lags(job.waves, study.options.serial_lags)
    check = LagCheck(job, _job(study, waves, lags))
    (summed,) = study.samples.sums(check)
    mu2, next_mu2 = check.variances(waves.by_sample(check.solved(check.in_lanes(summed.sums))))
    if study.options.min_count:  # The note must not show what rests on too few groups.
        groups = _groups_by_wave(study, check.longer, summed.sums[:, job.width :])
        next_mu2[study.too_few(waves.by_sample(groups, np.maximum))] = np.nan
    gap = mu2 - next_mu2
    material = np.abs(gap) > LEAST_SHARE * np.abs(mu2)
    se = np.where(np.isnan(gap), np.nan, np.inf)  # No error is needed for a small gap.
    if material.any():
        se = np.where(material, Jackknife(study.samples, [summed], gap, scale=size**-2).se, se)
    return notes.on_lags(study, lags, mu2, next_mu2, se, np.abs(gap) > LEAST_ERRORS * se)


def _groups_by_wave(study: Study, job: ShockSums, sums: Floats) -> Floats:
    """The outermost groups behind each shock of each wave, or 0 if it has too few persons.

    Persons stand in for them where no note and no `min_count` depends on the difference.
    """
    options = study.options
    groups = persons = job.total(sums, "")
    if len(study.model.levels) > 1 and (options.min_count or (options.se and options.each_time)):
        (counted,) = study.samples.sums(GroupCounts(job.windows, job.order, 1, for_jackknife=True))
        groups = counted.sums[:, : len(SHOCKS)]
    return np.where(persons >= job.order, groups, 0.0)


def _fewest(groups: Floats) -> Floats:
    """Over the shocks that have any groups."""
    return np.asarray(np.where(groups > 0, groups, np.inf).min(axis=-1))


@np.errstate(all="ignore")  # What is not identified is NaN.
def solve(study: Study) -> Results:
    """A result for each by-group and outcome, and with `each_time` for each of their waves."""
    options, waves = study.options, waves_of(study)
    require_rows(study, waves.rows, "No shock can be estimated.")
    if (most_waves := int(np.diff(waves.bounds).max())) > MOST_WAVES:
        raise notes.too_many_waves(study, most_waves, MOST_WAVES)
    job = _job(study, waves, np.full(study.size, options.serial_lags))
    (summed,) = study.samples.sums(job)
    size, by_wave = _typical_changes(study, job, summed.sums), job.by_wave(summed.sums)
    values, counts = job.values(waves.by_sample(by_wave)), waves.by_sample(summed.sums)
    estimable = values["count"] > 0
    if not estimable.any() and not study.hidden.any():
        raise notes.no_shocks(study, most_waves)
    on_samples = list(notes.on_rows(study, waves.rows, counts[:, ROWS_USED]))
    on_samples.append(Remark(np.ones(study.size, bool), [*waves.timeline.scale.notes(study.model)]))
    checks = list(_check_of_lags(study, job, size)) if options.se else []
    for check in *checks, on_dropout(study, job, summed.sums):
        on_samples.append(check._replace(applies=check.applies & estimable.any(axis=1)))

    groups_by_wave = _groups_by_wave(study, job, summed.sums)
    if options.each_time:
        shown, samples, at = waves.split(study, groups_by_wave.max(axis=1) > 0)
        exists, results = at[:, None] >= 0, np.full(len(by_wave), -1)
        has_waves = waves.rows[samples] > 0  # Even a result at no time counts its shared groups.
        results[np.maximum(at, waves.bounds[samples])[has_waves]] = np.flatnonzero(has_waves)
        summed = summed._replace(job=replace(job, results=results, dense=bool(options.compare)))
        values = job.values(np.where(exists, by_wave[at], 0.0))
        groups = fewest = _fewest(groups_by_wave[at] * exists)
    else:  # For `min_count`, each shock needs one wave that has enough.
        shown, samples, groups = study, np.arange(study.size), counts[:, GROUPS_USED]
        fewest = _fewest(waves.by_sample(groups_by_wave, np.maximum))
    values["count_used"] = values["count"]
    levels = Levels(shown.resting_on(fewest), SHOCKS, values)
    facts: dict[str, Vector] = {
        "estimator": "shocks",
        "serial_lags": np.full(shown.size, options.serial_lags),
        "_title": "Shocks to",
        "_assumption": notes.assumption(study),
        "_counted": "units" if options.each_time else "units, summed over waves",
    }
    if options.se:
        _add_errors(levels, summed, samples, size)

    levels.blank_higher_orders()
    remarks = list(notes.on_estimates(levels, estimable[samples]))
    remarks += levels.plausibility(assumes_independence=False)
    if options.se:
        left_out = np.minimum(groups, waves.units[samples])
        remarks += levels.standard_errors(np.where(values["count"].any(axis=1), left_out, np.inf))
    remarks += (on_each(remark, samples) for remark in on_samples)
    return levels.results({}, facts, remarks)
