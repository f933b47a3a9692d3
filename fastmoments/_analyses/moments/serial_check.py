"""The check for serial correlation that `time` adds to an estimate.

Under the model, half the variance of a change is the residual variance, whatever the lag.
The check compares the two at the shortest lag, with the jackknife's SE of their difference.
It leaves out one innermost group at a time: the model makes their residuals independent,
and there may be many of them in few outermost groups. Time is linear in the rows.

With `serial_lags`, both sides use only rows that are further apart than that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Floats, Numbers
from ..._base.notes import NOTES, Note, note
from ..._base.threads import Pool
from ..._compiled.reduction.sums import Groups, GroupSums, PlainSums, Portion, SummedBlock, Totals
from ..._engines.shards import Samples, Summed
from ..._engines.timeline import Timeline, cuts_of, timeline_of
from ..._inference.jackknife import Jackknife
from ..._options.model import RESIDUAL
from ..._pipeline.study import Study
from ..lags import kernels as pair_kernels
from ..lags.census import USABLE_GROUPS, USABLE_PAIRS, LagSearch, census_of
from ..lags.pairs import PairSums
from . import serial_kernels as kernels
from .serial_kernels import SERIAL_FIELDS

LEAST_ERRORS, LEAST_SHARE = 3.0, 0.1  # A difference counts beyond both: SEs, and of the variance.
LARGE_CORRELATION = 1 / 3  # A check that could not have seen this one says so.
REACH = 64  # Usable lags are sought among rows that are at most this many places apart.
PROFILE_LAGS = 24  # So many of the shortest show whether the covariances level off.
_FLAT_SHARE = 0.03  # Of the variance: a lag that is this near to the later ones is level with them.
_FLAT_SLOPE = 0.5  # Level lags keep less than this share of the slope just before them.
_SLOPE_ERRORS = 2.5  # A slope counts beyond so many SEs, which take the lags as independent.
_NEARLY_ONE = 0.99
_BLOCK_ROWS = 1 << 18


@dataclass(frozen=True)
class _SerialSums(PlainSums):
    """The sums of `serial_kernels`, at one lag of each sample."""

    pairs: PairSums  # Gives a sample its lag, and the centre of its changes.
    near: int
    wanted: Numbers  # True for the samples to sum.
    width = SERIAL_FIELDS

    def cuts(self, groups: Groups) -> Sequence[int]:
        return cuts_of(groups, _BLOCK_ROWS) if self.wanted[groups.sample] else ()

    def blocks(self, portion: Portion, pool: Pool) -> list[SummedBlock]:
        """The check leaves out innermost groups, whatever the clusters."""
        return super().blocks(portion._replace(clusters=None), pool)

    def _sums(self, groups: Groups, by_cell: bool) -> Floats:
        series, lag = self.pairs.timeline.series(groups), self.pairs.bounds[groups.sample]
        weights = series.cell_weights
        sums = self.empty(len(weights) if by_cell else 1)
        settings = self.pairs.lags.item(lag), self.near, self.pairs.centres.item(lag, 1)
        kernels.sum_serial(series.times, series.y, series.cells, weights, *settings, sums)
        return sums

    def block_totals(self, groups: Groups) -> Totals:
        return Totals(np.array([groups.sample]), self._sums(groups, by_cell=False))

    def group_sums(self, groups: Groups) -> GroupSums:
        sums = self._sums(groups, by_cell=True)
        return groups.group_sums(sums, present=sums[:, kernels.FREEDOM] > 0)

    def solve(self, sums: Floats, targets: Numbers) -> Floats:
        """The difference, half the variance of the change, and the residual variance."""
        weight = sums[:, kernels.WEIGHT]
        mean, square = sums[:, kernels.CHANGE1] / weight, sums[:, kernels.CHANGE2] / weight
        half_change = np.maximum(square - mean * mean, 0.0) / 2
        residual = sums[:, kernels.RESIDUAL_SQUARES] / sums[:, kernels.FREEDOM]
        return np.column_stack([half_change - residual, half_change, residual])


class _Check(NamedTuple):
    """Each sample's check. `se` is 0 where it could change no verdict, and was not computed."""

    half_change: Floats
    residual: Floats
    se: Floats
    fails: Numbers
    detectable: Floats  # The least correlation at the lag that is expected to fail it.


@np.errstate(all="ignore")
def _checked(samples: Samples, summed: Summed) -> _Check:
    full, sums = summed.solve(), summed.sums.T
    difference, half_change, residual = full.T
    material = np.abs(difference) > LEAST_SHARE * residual
    # A correlation r at the lag alone scales the two sides by 1 - r and by 1 - overlap r.
    overlap = sums[kernels.OVERLAP] / sums[kernels.FREEDOM]
    # The SE of one side alone, with a wide margin, spares large samples the jackknife.
    rough_se = np.sqrt(sums[kernels.CHANGE4] / sums[kernels.WEIGHT] / sums[kernels.PAIRS]) / 2
    may_be_weak = 5 * LEAST_ERRORS * rough_se > LARGE_CORRELATION * (1 - overlap) * residual
    wanted, se = material | (may_be_weak & (overlap < _NEARLY_ONE)), np.zeros(len(full))
    if wanted.any():
        summed = summed._replace(job=replace(summed.job, wanted=wanted))
        scale = 1 / np.where(wanted & (residual > 0), residual, 1.0)[:, None]
        se = np.where(wanted, Jackknife(samples, [summed], full, scale=scale).se[:, 0], 0.0)
    least = np.maximum(LEAST_ERRORS * se / residual, LEAST_SHARE)
    fails = material & (np.abs(difference) > LEAST_ERRORS * se)
    return _Check(half_change, residual, se, fails, least / (1 - overlap + least * overlap))


def _levels_off_after(lags: Numbers, half: Floats, se: Floats, pairs: Floats) -> int | None:
    """The last lag before half the variance of the change, and so the covariance, stays level.

    At least two lags must be level, and no fewer than come before them. They may not scatter or
    slope by more than noise. Lest noise hide a drift, they must also be far flatter than the
    step that leads to them.
    """
    for first in range(1, min(len(lags) // 2, len(lags) - 2) + 1):
        later, weights = half[first:], pairs[first:]
        level = np.average(later, weights=weights)
        distances = lags[first:] - np.average(lags[first:], weights=weights)
        shares = weights * distances / (weights * distances**2).sum()  # Of a least-squares slope.
        slope, slope_se = abs((shares * later).sum()), np.sqrt(np.square(shares * se[first:]).sum())
        step = abs(half[first] - half[first - 1]) / (lags[first] - lags[first - 1])
        slight = _FLAT_SHARE * level
        scatters = (np.abs(later - level) > np.maximum(LEAST_ERRORS * se[first:], slight)).any()
        drifts = slope > max(_SLOPE_ERRORS * slope_se, 2 * slight / (lags[-1] - lags[first]))
        if not (scatters or drifts) and slope + slope_se < _FLAT_SLOPE * step:
            return int(lags[first - 1])
    return None


def _remedies(
    samples: Samples, timeline: Timeline, near: int, failed: Numbers
) -> dict[int, tuple[str, dict[str, float]]]:
    """For each sample that failed: the sentence that names its remedy, and the facts for it."""
    chosen = []
    for census in census_of(samples, timeline, LagSearch(near=near, reach=REACH), failed):
        usable = census.usable
        chosen.append(census.only(np.union1d(usable[:PROFILE_LAGS], usable[-1:])))
    job = PairSums.at(timeline, chosen)
    (summed,) = samples.sums(job)
    covariance, mu2, _, kurtosis = summed.solve().T
    pairs = summed.sums[:, pair_kernels.PAIRS]
    se = mu2 / 2 * np.sqrt(np.nan_to_num(kurtosis - 1).clip(0) / pairs)
    remedies = {}
    for sample in np.flatnonzero(failed).tolist():
        first, last = job.bounds[sample], job.bounds[sample + 1] - 1
        facts = {"longest": job.lags.item(last), "covariance": covariance.item(last)}
        facts["pairs"] = int(pairs[last])
        some = slice(first, min(last + 1, first + PROFILE_LAGS))
        if lag := _levels_off_after(job.lags[some], mu2[some] / 2, se[some], pairs[some]):
            remedies[sample] = "levels_off", facts | {"serial_lags": lag}
        else:
            remedies[sample] = "drifts" if last - first >= 2 else "few_lags", facts
    return remedies


def _verdicts(study: Study, timeline: Timeline, variances: Floats) -> dict[int, Note]:
    model, samples, near = study.model, study.samples, int(study.options.serial_lags or 0)
    varies = variances[:, -1] > 0
    large = varies & (study.counts[:, -2] >= USABLE_GROUPS)
    censuses = census_of(samples, timeline, LagSearch(None, near, REACH, only_shortest=True), large)
    shortest = PairSums.at(timeline, [census.only(census.usable[:1]) for census in censuses])
    usable, names = np.diff(shortest.bounds) > 0, {"inner": model.levels[-1], "time": model.time}
    limits = {"groups": USABLE_GROUPS, "pairs": USABLE_PAIRS}
    unchecked = note("time_not_checked", RESIDUAL, (), **names, **limits)
    notes = dict.fromkeys(np.flatnonzero(varies & ~usable).tolist(), unchecked)
    if not usable.any():
        return notes

    check = _checked(samples, *samples.sums(_SerialSums(shortest, near, usable)))
    remedies = _remedies(samples, timeline, near, check.fails) if check.fails.any() else {}
    for sample in np.flatnonzero(usable).tolist():
        facts: dict[str, Any] = {"shortest": shortest.lags.item(shortest.bounds[sample]), **names}
        if np.isnan(check.se[sample]):
            notes[sample] = unchecked
        elif check.fails[sample]:
            remedy, on_lags = remedies[sample]
            say = ["beyond" if near else "change", remedy]
            say += [] if model.time in model.categorical else ["trend"]
            for name in "half_change", "residual", "se":
                facts[name] = getattr(check, name).item(sample)
            facts["lasting"] = float(variances[sample, :-1].sum())  # The model's covariance.
            notes[sample] = note("serial_correlation", RESIDUAL, say, **facts, **on_lags)
        elif (detectable := check.detectable.item(sample)) >= _NEARLY_ONE:
            notes[sample] = note("serial_check_weak", RESIDUAL, ["blind"], **facts)
        elif detectable > LARGE_CORRELATION:
            notes[sample] = note("serial_check_weak", RESIDUAL, detectable=detectable, **facts)
    return notes


def serial_notes(study: Study, variances: Floats) -> dict[int, list[Note]]:
    """By sample, a note for each that fails the check or is too small for it.

    How the times were counted is said where it bears on the estimates or on a doubt, and
    wherever they look like dates that were taken for numbers.
    """
    timeline = timeline_of(study.samples)
    verdicts = _verdicts(study, timeline, variances)
    notes = {sample: [verdict] for sample, verdict in verdicts.items()}
    concerned = [sample for sample, verdict in verdicts.items() if NOTES[verdict.code].doubt]
    if study.options.serial_lags or timeline.scale.likely_format:
        concerned = np.flatnonzero(study.counts[:, -1]).tolist()
    on_time = list(timeline.scale.notes(study.model))
    for sample in concerned if on_time else ():
        notes.setdefault(sample, []).extend(on_time)
    return notes
