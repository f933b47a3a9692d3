"""From a study to the moments of its shocks: the sums, their errors, and the checks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.arrays import Floats, Ints
from ..._compiled.reduction.jobs import Values
from ..._engines.shards import Summed
from ..._inference.hypotheses import normal_theory, tested
from ..._inference.jackknife import Jackknife
from ..._inference.statistics import FIRST_NINE, STATISTICS
from ..._pipeline.in_time import check_range, on_each, require_rows
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, Vector
from ..lags.waves import waves_of
from ..moments.serial_check import LEAST_ERRORS, LEAST_SHARE
from . import SHOCKS, notes
from .checks import on_dropout, on_spread
from .cumulants import AA, BB, CANCELLED, ONE, SQUARED, A, B
from .sums import GROUPS_USED, ROWS_USED, GroupCounts, ShockSums
from .sweep import LONGER_MU2, MU2, WEIGHT
from .windows import FOR_CHECK, FOR_MOMENTS, windows_of

MOST_WAVES = 20_000  # In one sample.


def _typical_changes(study: Study, job: ShockSums, sums: Floats) -> Floats:
    """Each sample's root mean square of a and b, which is refused if it is out of range."""
    waves = job.windows.waves
    total = waves.by_sample(job.by_window(sums)[:, : len(SHOCKS)].sum(axis=1)).T
    spread = np.sqrt((total[AA] + total[BB]) / np.where(total[ONE] > 0, 2 * total[ONE], 1.0))
    centres = waves.by_sample(np.abs(job.windows.centres).max(axis=(1, 2)), np.maximum)
    check_range(study, np.maximum(spread, centres), np.arange(study.size))
    return np.where(spread > 0, spread, 1.0)[:, None]


def _by_wave(job: ShockSums, sums: Floats) -> Floats:
    """What adds up over waves, for each shock: the fields of `sweep`, the persons, and two sums.

    Those are of the average variance of a and b, and of the estimate's if a and b are independent.
    """
    s, persons = job.by_window(sums)[:, : len(SHOCKS)].T, job.persons(sums)[:, : len(SHOCKS)].T
    w, w2 = s[ONE], s[SQUARED if len(s) > SQUARED else ONE]
    pairs = np.where(w * w - w2 > CANCELLED * w * w, w * w - w2, np.nan)
    of_a, of_b = (np.maximum(w * s[xx] - s[x] ** 2, 0) / pairs for x, xx in [(A, AA), (B, BB)])
    more = np.where(persons >= job.order, [persons, w * (of_a + of_b) / 2, of_a * of_b * w2], 0.0)
    return np.concatenate([job.solve(sums, slice(None)), more.T], axis=-1)


def _values(by_result: Floats, order: int) -> Values:
    """The estimates for one unit of time, from rows of `_by_wave` or their sums."""
    weight, *moments, count, raw_variance, null_variance = np.moveaxis(by_result, -1, 0)
    asked = np.where(np.array([2, 3, 4, 4]) <= order, 1.0, np.nan)[:, None, None]
    mu2, mu3, kappa4, square = np.array(moments) / weight * asked
    found = Levels.statistics_of(mu2, mu3, kappa4 + 3 * square, kappa4)
    return {name: found[name] for name in (*FIRST_NINE, "positive_mu2")} | {
        "raw_variance": raw_variance / weight,
        "null_se": np.sqrt(null_variance) / weight,
        "count": count,
        "count_used": count,
    }


def _add_errors(levels: Levels, summed: Summed, samples: Ints, size: Floats) -> None:
    """The tests take the jackknife's variances, since nothing is assumed of the other shock."""
    study, values = levels.study, levels.values
    full = np.hstack([values[name] for name in FIRST_NINE])
    dimensions = np.repeat([STATISTICS[name].dimension for name in FIRST_NINE], len(SHOCKS))
    jackknife = Jackknife(
        study.samples,
        [summed],
        full,
        scale=size[samples] ** -dimensions,
        groups=np.where(values["count"].any(axis=1), summed.job.windows.waves.units[samples], 0),
        parents=samples,
        keep=levels.keep(),
    )
    levels.take_errors(jackknife)
    # The permanent kurtosis owes its error mostly to the transitory shocks, and not to its size.
    kurtosis = np.where([True, False], 3.0, values["kurtosis"])
    null = normal_theory(values | {"raw_variance": values["positive_mu2"], "kurtosis": kurtosis})
    values |= tested(values | null)


def _check_of_lags(study: Study, summed: Summed, size: Floats) -> Iterator[Remark]:
    """Set the pooled variances beside those from the next longer windows.

    Longer windows lose the first and last waves, and risk may change with time. So both sets of
    variances are pooled over the same waves, with the same weights.
    """
    job, waves = replace(summed.job, swept=FOR_CHECK), summed.job.windows.waves
    pooled = waves.by_sample(job.solve(summed.sums, slice(None)))
    mu2, next_mu2 = (pooled[..., field] / pooled[..., WEIGHT] for field in (MU2, LONGER_MU2))
    if study.options.min_count:  # The note must not show what rests on too few groups.
        groups = _groups_by_wave(study, job, summed.sums, FOR_CHECK[::-1])[:, ::-1]
        next_mu2[study.too_few(waves.by_sample(groups, np.maximum))] = np.nan
    gap = mu2 - next_mu2
    material = np.abs(gap) > LEAST_SHARE * np.abs(mu2)
    se = np.where(np.isnan(gap), np.nan, np.inf)  # No error is needed for a small gap.
    if material.any():
        jackknife = Jackknife(study.samples, [summed._replace(job=job)], gap, scale=size**-2)
        se = np.where(material, jackknife.se, se)
    differs = np.abs(gap) > LEAST_ERRORS * se
    return notes.on_lags(study, job.windows.next_lags, mu2, next_mu2, se, differs)


def _groups_by_wave(study: Study, job: ShockSums, sums: Floats, windows: tuple[int, ...]) -> Floats:
    """The outermost groups behind the first two `windows`, or 0 if there are too few persons.

    Persons stand in for them where no note and no `min_count` depends on the difference.
    """
    options = study.options
    groups = persons = job.persons(sums)[:, windows[:2]]
    if len(study.model.levels) > 1 and (options.min_count or (options.se and options.each_time)):
        groups = study.samples.sums(GroupCounts(job.windows, job.order, {}, windows))[0].sums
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
    job = ShockSums(windows_of(study, waves), int(options.order), {} if options.se else None)
    (summed,) = study.samples.sums(job)
    size, by_wave = _typical_changes(study, job, summed.sums), _by_wave(job, summed.sums)
    values, counts = _values(waves.by_sample(by_wave), job.order), waves.by_sample(summed.sums)
    estimable = values["count"] > 0
    if not estimable.any() and not study.hidden.any():
        raise notes.no_shocks(study, most_waves)
    on_samples = list(notes.on_rows(study, waves.rows, counts[:, ROWS_USED]))
    on_samples.append(Remark(np.ones(study.size, bool), [*waves.timeline.scale.notes(study.model)]))
    checks = [on_dropout(study, job, summed.sums)]
    if options.se:
        checks += *_check_of_lags(study, summed, size), on_spread(study, job, summed.sums, values)
    for check in checks:
        on_samples.append(check._replace(applies=check.applies & estimable.any(axis=1)))

    groups_by_wave = _groups_by_wave(study, job, summed.sums, FOR_MOMENTS)
    if options.each_time:
        shown, samples, at = waves.split(study, groups_by_wave.max(axis=1) > 0)
        exists, results = at[:, None] >= 0, np.full(len(by_wave), -1)
        has_waves = waves.rows[samples] > 0  # Even a result at no time counts its shared groups.
        results[np.maximum(at, waves.bounds[samples])[has_waves]] = np.flatnonzero(has_waves)
        summed = summed._replace(job=replace(job, results=results, dense=bool(options.compare)))
        values = _values(np.where(exists[..., None], by_wave[at], 0.0), job.order)
        groups = fewest = _fewest(groups_by_wave[at] * exists)
    else:  # For `min_count`, each shock needs one wave that has enough.
        shown, samples, groups = study, np.arange(study.size), counts[:, GROUPS_USED]
        fewest = _fewest(waves.by_sample(groups_by_wave, np.maximum))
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
