"""From a study to the moments of its shocks: the sums, their errors, and the check of the lags."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers
from ..._engines.shards import Summed
from ..._engines.timeline import timeline_of
from ..._inference.covariances import Keep
from ..._inference.hypotheses import normal_theory, tested
from ..._inference.jackknife import Jackknife
from ..._inference.statistics import STATISTICS
from ..._pipeline.in_time import check_range
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, Vector
from ..moments.serial_check import LEAST_ERRORS, LEAST_SHARE
from . import SHOCKS, notes
from .check import LagCheck
from .kernels import GROUPS_USED, ROWS, ROWS_USED
from .sums import GroupCounts, ShockSums
from .windows import Waves, times_of, windows_of

MOST_WAVES = 20_000


def _waves(study: Study) -> Waves:
    timeline = timeline_of(study.samples)
    found = times_of(study.samples, timeline)
    times = np.unique(np.concatenate([some for _, some in found]))
    if len(times) > MOST_WAVES:
        raise notes.too_many_waves(study, len(times), MOST_WAVES)
    if not len(times):
        raise notes.no_shocks(study, 0)
    in_sample = np.zeros((study.samples.size, len(times)), bool)
    for sample, some in found:
        in_sample[sample, np.searchsorted(times, some)] = True
    return Waves(timeline, times, in_sample)


def _job(study: Study, waves: Waves, lags: Ints) -> ShockSums:
    layers = 1 if study.model.weights is None else 5
    return ShockSums(windows_of(study.samples, waves, lags), int(study.options.order), layers)


def _typical_changes(study: Study, summed: Summed) -> Floats:
    """Each sample's root mean square of a and b, which is refused if it is out of range."""
    powers = summed.job.powers(summed.sums).sum(axis=(1, 2))
    spread = np.sqrt((powers[:, 0, 2] + powers[:, 2, 0]) / np.maximum(2 * powers[:, 0, 0], 1))
    size = np.maximum(spread, np.abs(summed.job.windows.centres).max(axis=(1, 2)))
    check_range(study, size, np.arange(len(size)))
    return np.where(spread > 0, spread, 1.0)[:, None]


class _Entries(NamedTuple):
    """The results of one call: each sample, or with `each_time` some waves of each."""

    samples: Ints
    waves: Ints  # All 0 if the waves are pooled.
    wave_count: int

    def of(self, by_sample: Numbers) -> Numbers:
        """From an array with some numbers for each wave of each sample."""
        by_wave = by_sample.reshape(-1, self.wave_count, by_sample[0].size // self.wave_count)
        return by_wave[self.samples, self.waves]

    def remark(self, remark: Remark) -> Remark:
        """A remark on samples, as one on each of their results."""
        samples = self.samples
        return Remark(remark.applies[samples], lambda i: remark.on(samples.item(i)), remark.code)


def _add_errors(
    study: Study, levels: Levels, summed: Summed, entries: _Entries, size: Floats
) -> dict[str, Vector]:
    """The tests take the jackknife's variances, since nothing is assumed of the other shock."""
    values, solved = levels.values, tuple(levels.statistics)
    summed = summed._replace(job=replace(summed.job, solved=solved, for_jackknife=True))
    dimensions = np.repeat([STATISTICS[name].dimension for name in levels.statistics], len(SHOCKS))
    scale = size ** -np.tile(dimensions, entries.wave_count)
    joint = len(dimensions) if study.size == 1 and not study.options.each_time else 0
    jackknife = Jackknife(study.samples, [summed], summed.solve(), scale=scale, keep=Keep(joint))
    levels.take_errors(jackknife, study.bases, entries.of)
    values |= tested(values | normal_theory(values | {"raw_variance": values["positive_mu2"]}))
    return (
        {"_covariance": levels.covariance_fact(jackknife.covariance.matrices[0])} if joint else {}
    )


def _check_of_lags(study: Study, job: ShockSums, size: Floats) -> Iterator[Remark]:
    """Set the pooled variances beside those from the next longer windows."""
    waves, least = job.windows.waves, study.options.min_count
    next_lags = waves.next_lags(study.options.serial_lags)
    check = LagCheck(job, _job(study, waves, next_lags))
    (summed,) = study.samples.sums(check)
    mu2, next_mu2 = check.variances(summed.sums, np.arange(len(next_lags)))
    if least:  # The note must not show what rests on too few groups.
        groups = _groups_by_wave(study, check.longer, summed.sums[:, job.width :])
        next_mu2[study.too_few(groups.max(axis=1))] = np.nan
    gap = mu2 - next_mu2
    material = np.abs(gap) > LEAST_SHARE * np.abs(mu2)
    se = np.where(np.isnan(gap), np.nan, np.inf)  # No error is needed for a small gap.
    if material.any():
        summed = summed._replace(job=LagCheck(replace(job, for_jackknife=True), check.longer))
        se = np.where(material, Jackknife(study.samples, [summed], gap, scale=size**-2).se, se)
    return notes.on_lags(study, next_lags, mu2, next_mu2, se, np.abs(gap) > LEAST_ERRORS * se)


def _groups_by_wave(study: Study, job: ShockSums, sums: Floats) -> Floats:
    """The outermost groups behind each shock of each wave, or 0 if it has too few persons.

    Persons stand in for them where no note and no `min_count` depends on the difference.
    """
    options = study.options
    groups = persons = job.powers(sums)[..., 0, 0]
    if len(study.model.levels) > 1 and (options.min_count or (options.se and options.each_time)):
        (counted,) = study.samples.sums(GroupCounts(job.windows, job.order, 1, for_jackknife=True))
        groups = counted.job.powers(counted.sums)[..., 0, 0]
    return np.where(persons >= job.order, groups, 0.0)


def _fewest(groups: Floats) -> Floats:
    """Over the shocks that have any groups."""
    return np.asarray(np.where(groups > 0, groups, np.inf).min(axis=-1))


def _each_wave(study: Study, waves: Waves, has_shock: Numbers) -> tuple[Study, _Entries]:
    """A result for each wave that has a shock. A sample without any keeps one, at no time."""
    has_shock[study.hidden] = False  # Not even its times are shown.
    shown = has_shock.copy()
    shown[~has_shock.any(axis=1), 0] = True
    in_samples, at_waves = np.nonzero(shown)
    entries = _Entries(in_samples, at_waves, len(waves.times))
    positions = pa.array(entries.waves, mask=~entries.of(has_shock)[:, 0])
    times = waves.timeline.scale.shown(waves.times).take(positions)
    assert study.model.time is not None
    return study.split(entries.samples, study.model.time, times), entries


@np.errstate(all="ignore")  # What is not identified is NaN.
def solve(study: Study) -> Results:
    """A result for each by-group and outcome, and with `each_time` for each of their waves."""
    options, waves, samples = study.options, _waves(study), np.arange(study.samples.size)
    (summed,) = study.samples.sums(_job(study, waves, np.full(len(samples), options.serial_lags)))
    size, counts = _typical_changes(study, summed), summed.job.counts(summed.sums)
    estimable = summed.job.values(summed.sums, samples)["count"] > 0
    if not estimable.any() and not study.hidden.any():
        raise notes.no_shocks(study, len(waves.times))
    on_samples = list(notes.on_rows(study, counts[:, ROWS], counts[:, ROWS_USED]))
    on_samples.append(Remark(samples >= 0, list(waves.timeline.scale.notes(study.model))))
    if options.se:
        checks = _check_of_lags(study, summed.job, size)
        on_samples += (
            each._replace(applies=each.applies & estimable.any(axis=1)) for each in checks
        )

    by_wave = _groups_by_wave(study, summed.job, summed.sums)
    if options.each_time:
        summed = summed._replace(job=replace(summed.job, each_time=True))
        shown, entries = _each_wave(study, waves, by_wave.max(axis=2) > 0)
        groups = fewest = _fewest(entries.of(by_wave))
    else:  # For `min_count`, each shock needs one wave that has enough.
        shown, entries = study, _Entries(samples, np.zeros_like(samples), 1)
        groups = np.where(estimable.any(axis=1), counts[:, GROUPS_USED], np.inf)
        fewest = _fewest(by_wave.max(axis=1))
    shown = shown.resting_on(fewest)
    found = summed.job.values(summed.sums, samples)
    values = {name: entries.of(v.reshape(len(samples), -1)) for name, v in found.items()}
    values["count_used"] = values["count"]
    levels = Levels(shown, SHOCKS, values)
    facts: dict[str, Vector] = {
        "estimator": "shocks",
        "serial_lags": np.full(shown.size, options.serial_lags),
    }
    facts |= {"_title": "Shocks to", "_assumption": notes.assumption(study)}
    facts["_counted"] = "units" if options.each_time else "units, summed over waves"
    if options.se:
        facts |= _add_errors(study, levels, summed, entries, size)
    levels.blank_higher_orders()

    remarks = list(notes.on_estimates(levels, estimable[entries.samples]))
    remarks += levels.plausibility(assumes_independence=False)
    if options.se:
        remarks += levels.standard_errors(groups)
    remarks += map(entries.remark, on_samples)
    return levels.results({}, facts, remarks)
