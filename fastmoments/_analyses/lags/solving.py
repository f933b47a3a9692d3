"""From a study to a line for each lag of each sample."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Numbers
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._engines.timeline import timeline_of
from ..._inference.doubts import ENOUGH_GROUPS
from ..._inference.jackknife import Jackknife
from ..._pipeline.in_time import check_range, on_each, on_untimed, require_rows
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, notes_with
from .census import LagSearch, census_of
from .each_time import GroupCounts, WavePairSums, wave_pairs
from .kernels import CHANGE2, OF_CHANGE, PAIRS, WEIGHT
from .pairs import LAG_STATISTICS, PairSums
from .waves import waves_of


def _no_pairs(study: Study) -> Note:
    max_lag = study.options.max_lag
    say = ["no_pairs" if max_lag is None else "no_near_pairs"]
    names = {"inner": study.model.levels[-1], "time": study.model.time}
    return note("not_identified", None, say, max_lag=max_lag, **names)


@np.errstate(all="ignore")
def _check_range(study: Study, job: PairSums, sums: Floats, samples: Ints) -> None:
    spread, centre = np.sqrt(sums[:, CHANGE2] / sums[:, WEIGHT]), job.centres[:, OF_CHANGE]
    check_range(study, np.where(sums[:, PAIRS] > 0, np.maximum(spread, np.abs(centre)), 0), samples)


def _on_errors(study: Study, lacks_se: Numbers, few: Numbers) -> Iterator[Note]:
    """The notes of one result, from a flag for each of its lines."""
    outer = study.model.left_out
    if lacks_se.any():
        yield note("se_not_available", say=["lags"], outer=outer)
    if few.any():
        which = "all" if few.all() else "some"
        yield note("few_groups", say=["lags"], which=which, enough=ENOUGH_GROUPS[2], outer=outer)


class _Lines(NamedTuple):
    """The lines of all results, each of which is one of the `targets` of some sums."""

    study: Study  # It has a row for each result.
    samples: Ints  # That of each result.
    targets: Ints
    results: Ints  # That of each line.
    lags: Ints


def _lines_by_time(study: Study, job: WavePairSums, sums: Floats) -> _Lines:
    """A result for each wave. A pair of waves that too few groups have gets no line."""
    if study.options.min_count and len(study.model.levels) > 1:
        sums = study.samples.sums(GroupCounts(**vars(job)))[0].sums
    groups, waves, later = sums[:, PAIRS], job.waves, job.later
    shown, samples, at = waves.split(study, np.ones(len(waves.times), bool))
    result_of = np.full(len(waves.times), -1)
    result_of[at[at >= 0]] = np.flatnonzero(at >= 0)
    targets = np.flatnonzero((groups > 0) & ~study.too_few(groups) & (result_of[later] >= 0))
    lags = (waves.times[later] - waves.times[later - job.lags])[targets]
    shown = shown.resting_on(np.where(at < 0, np.inf, groups[job.starts[:-1][at]]))
    return _Lines(shown, samples, targets, result_of[later[targets]], lags)


def solve(study: Study) -> Results:
    """A result without pairs gets one line, which says so."""
    options = study.options
    job: PairSums
    if options.each_time:
        waves = waves_of(study)
        job, rows, units = wave_pairs(study, waves), waves.rows, waves.units
    else:
        timeline, search = (
            timeline_of(study.samples),
            LagSearch(options.max_lag and int(options.max_lag)),
        )
        censuses = census_of(study.samples, timeline, search)
        rows, units = np.array([(census.rows, census.groups) for census in censuses], float).T
        job = PairSums.at(timeline, censuses)
    require_rows(study, rows, "There are no lags.")
    (summed,) = study.samples.sums(replace(job, known={} if options.se else None))
    parents = np.repeat(np.arange(study.size), np.diff(job.bounds))
    _check_range(study, job, summed.sums, parents)
    if isinstance(job, WavePairSums):
        lines = _lines_by_time(study, job, summed.sums)
    else:
        lines = _Lines(study, np.arange(study.size), np.arange(len(parents)), parents, job.lags)

    estimates, pairs = summed.solve(), summed.sums[:, PAIRS]
    estimates[np.setdiff1d(np.arange(len(pairs)), lines.targets)] = np.nan
    estimates[job.lags == 0, 1:] = np.nan  # Nothing changes in no time.
    columns = {"pairs": pairs, **dict(zip(LAG_STATISTICS, estimates.T, strict=True))}
    lacks_se = few = np.zeros(len(estimates), bool)
    if options.se:
        keep = study.keep(len(LAG_STATISTICS) if options.joint else 0)
        jackknife = Jackknife(
            study.samples, [summed], estimates, groups=units[parents], parents=parents, keep=keep
        )
        for end, found in ("_se", jackknife.se), ("_df", jackknife.df):
            columns |= {name + end: found[:, i] for i, name in enumerate(LAG_STATISTICS)}
        lacks_se = (np.isnan(jackknife.se) & ~np.isnan(estimates)).any(axis=1)
        few = np.minimum(units[parents], pairs) < ENOUGH_GROUPS[2]

    counts = np.bincount(lines.results, minlength=lines.study.size)
    starts, on_time = counts.cumsum() - counts, list(job.timeline.scale.notes(study.model))
    notes = {
        result: [*_on_errors(study, lacks_se[targets], few[targets]), *on_time]
        for result, targets in enumerate(np.split(lines.targets, starts[1:]))
    }
    blanks = starts[counts == 0]
    for name, column in columns.items():
        columns[name] = np.insert(column[lines.targets], blanks, 0 if name == "pairs" else np.nan)
    errors = None
    if options.joint:
        places = np.insert(jackknife.places[lines.targets], blanks, -1, axis=0)
        errors = jackknife.errors(dict(zip(LAG_STATISTICS, places.T, strict=True)))
    lags = np.insert(lines.lags, blanks, -1)
    keys = {"lag": pa.array(lags, mask=lags < 0)}
    unpaired = Remark(counts == 0, [_no_pairs(study)], "not_identified")
    remarks = unpaired, on_each(on_untimed(study, rows), lines.samples)
    results = lines.study.results(
        np.maximum(counts, 1), keys, columns, {}, remarks, notes, errors=errors
    )
    if not len(job.lags):
        dropped = [found.message for found, _ in notes_with(results, ["rows_dropped"])]
        raise InputError(" ".join(["There are no lags.", _no_pairs(study).message, *dropped[:1]]))
    return results
