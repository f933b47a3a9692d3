"""From a study to a line for each lag of each sample."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Numbers
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._engines.timeline import timeline_of
from ..._inference.doubts import ENOUGH_GROUPS
from ..._inference.jackknife import Jackknife
from ..._pipeline.in_time import check_range, on_untimed
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, notes_with
from .census import LagCensus, LagSearch, census_of
from .kernels import CHANGE2, OF_CHANGE, PAIRS, WEIGHT
from .pairs import LAG_STATISTICS, PairSums


def _no_pairs(study: Study) -> Note:
    max_lag = study.options.max_lag
    say = ["no_pairs" if max_lag is None else "no_near_pairs"]
    names = {"inner": study.model.levels[-1], "time": study.model.time}
    return note("not_identified", None, say, max_lag=max_lag, **names)


@np.errstate(all="ignore")
def _check_range(study: Study, job: PairSums, sums: Floats) -> None:
    spread, centre = np.sqrt(sums[:, CHANGE2] / sums[:, WEIGHT]), job.centres[:, OF_CHANGE]
    samples = np.repeat(np.arange(study.size), np.diff(job.bounds))
    check_range(study, np.maximum(spread, np.abs(centre)), samples)


def _notes(study: Study, census: LagCensus, pairs: Floats, lacks_se: Numbers) -> Iterator[Note]:
    outer, enough = study.model.levels[0], ENOUGH_GROUPS[2]
    if lacks_se.any():
        yield note("se_not_available", say=["lags"], outer=outer)
    if study.options.se and (few := np.minimum(census.groups, pairs) < enough).any():
        which = "all" if few.all() else "some"
        yield note("few_groups", say=["lags"], which=which, enough=enough, outer=outer)


def solve(study: Study) -> Results:
    """A sample without pairs gets one line, which says so."""
    samples, max_lag = study.samples, study.options.max_lag
    timeline = timeline_of(samples)
    censuses = census_of(samples, timeline, LagSearch(max_lag and int(max_lag)))
    job = PairSums.at(timeline, censuses)
    (summed,) = samples.sums(job)
    _check_range(study, job, summed.sums)
    estimates, counts = summed.solve(), np.diff(job.bounds)
    columns = {
        "pairs": summed.sums[:, PAIRS],
        **dict(zip(LAG_STATISTICS, estimates.T, strict=True)),
    }
    lacks_se = np.zeros(len(estimates), bool)
    if study.options.se:
        groups = np.repeat([census.groups for census in censuses], counts)
        se = Jackknife(samples, [summed], estimates, groups=groups).se
        columns |= {f"{name}_se": found for name, found in zip(LAG_STATISTICS, se.T, strict=True)}
        lacks_se = (np.isnan(se) & ~np.isnan(estimates)).any(axis=1)

    on_time = list(timeline.scale.notes(study.model))
    by_lag = (np.split(column, job.bounds[1:-1]) for column in (columns["pairs"], lacks_se))
    by_sample = enumerate(zip(censuses, *by_lag, strict=True))
    notes = {sample: [*_notes(study, *found), *on_time] for sample, found in by_sample}
    blanks = job.bounds[:-1][counts == 0]
    lags = np.insert(job.lags, blanks, 0)
    for name, column in columns.items():
        columns[name] = np.insert(column, blanks, 0 if name == "pairs" else np.nan)
    keys = {"lag": pa.array(lags, mask=lags == 0)}
    unpaired = Remark(counts == 0, [_no_pairs(study)], "not_identified")
    untimed = on_untimed(study, np.array([census.rows for census in censuses]))
    results = study.results(np.maximum(counts, 1), keys, columns, {}, [unpaired, untimed], notes)
    if not len(job.lags):
        dropped = [found.message for found, _ in notes_with(results, ["rows_dropped"])]
        raise InputError(" ".join(["There are no lags.", _no_pairs(study).message, *dropped[:1]]))
    return results
