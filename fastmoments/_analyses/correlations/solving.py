"""From a study of the pairs to a result for each by-group. A sample is one pair in one of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Numbers
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._base.wording import listed
from ..._compiled.reduction.jobs import Job, Settings, Values
from ..._engines.shards import Summed
from ..._inference.doubts import ENOUGH_GROUPS, is_weak
from ..._inference.jackknife import Jackknife
from ..._options.model import Model
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, joined, notes_with
from ..moments.expectations import assumed_variance
from ..moments.notes import members_of, not_identified
from ..moments.solving import estimated_by, job_for
from . import CorrelationOptions
from .formulas import OF_Y, OF_Z, RESCALING, Covariances, OfSum

Pair = tuple[str, str]
_ROUNDING = 1e-9  # A correlation so little beyond 1 is 1.
_FOR_NOTES = "positive_mu2", "s2", "raw_variance", "null_se", "has_mu4", "has_pooled", "count_used"


def first_job(model: Model, options: CorrelationOptions) -> Job:
    """The sums for the variances of each pair's first outcome."""
    job = job_for(options.method, len(model.levels), model.weights is not None)
    names = ("mu2", "count", "largest_weight", *(n for n in _FOR_NOTES if n in job.solved))
    job = job._replace(formulas=OfSum(job.formulas), names=(*names, "rescaled_mu2"), solved=names)
    return job.with_settings({OF_Y: 1.0, OF_Z: 0.0})


@np.errstate(all="ignore")
def _with_common_weights(job: Job, pilots: Sequence[Floats]) -> Job:
    """Precision weights from the mean of each pair's variance shares."""
    variances = np.fmax(pilots, 0.0)
    shares = np.nan_to_num(variances / variances.sum(axis=2, keepdims=True)).sum(axis=0)
    ratios = np.where(shares[:, -1:] > 0, shares / shares[:, -1:], 1.0)
    return job.with_settings({assumed_variance(m): ratio for m, ratio in enumerate(ratios.T[::-1])})


def _variances(study: Study) -> tuple[list[Summed], Levels, Values]:
    """The sums and the estimates of each pair's first outcome, and of its second."""
    method, samples = study.options.method, study.samples
    second: Settings = {OF_Y: 0.0, OF_Z: 1.0}
    first = samples.take_first()
    of_y, levels = estimated_by(study, method, first.job, first)
    (first,) = samples.sums(first.job.with_settings(second))
    of_z, others = estimated_by(study, method, first.job, first)
    if not method.needs_pilot:
        return [of_y, of_z], levels, others.values
    job = _with_common_weights(of_y.job, [levels.values["mu2"], others.values["mu2"]])
    summed = samples.sums(job, job.with_settings(second))
    values = [each.job.values(each.sums, job.solved) for each in summed]
    return summed, replace(levels, values=values[0]), values[1]


def _multiplier(variances: Floats) -> Floats:
    """The power of two that brings each sample's outcome to a standard deviation of about 1."""
    return np.ldexp(1.0, -np.frexp(np.sqrt(np.nansum(np.abs(variances), axis=1)))[1])


def _rescaled(summed: Summed, factor: Floats | float) -> Summed:
    """The same sums, solved for their variances times some factor."""
    job = summed.job.with_settings({RESCALING: factor})
    return summed._replace(job=job._replace(solved=("rescaled_mu2",)))


@np.errstate(all="ignore")
def _estimates(study: Study) -> tuple[Levels, Values]:
    """The pairs' estimates with the variances of their first outcomes; and those of the second."""
    (y_sums, z_sums), levels, of_z = _variances(study)
    of_y, combine = levels.values, Covariances(len(levels.names))
    study = replace(study, estimates=of_y)
    if study.first_stage and study.options.correct_fit:
        from . import correcting

        study, (y_sums, z_sums) = correcting.corrected(study, [y_sums, z_sums])
        for values, each in (of_y, y_sums), (of_z, z_sums):
            values |= each.job.values(each.sums, each.job.solved)
    a, b = _multiplier(of_y["mu2"]), _multiplier(of_z["mu2"])
    (of_sum,) = study.samples.sums(y_sums.job.with_settings({OF_Y: a, OF_Z: b}))
    summed = [_rescaled(y_sums, a**2), _rescaled(z_sums, b**2), _rescaled(of_sum, 1.0)]
    full = combine(*(each.solve() for each in summed))
    units = np.column_stack([a * b, np.ones_like(a), a**2, b**2]).repeat(combine.levels, axis=1)
    covariance = np.hsplit(full / units, 4)[0]
    correlation = covariance / np.sqrt(of_y["positive_mu2"]) / np.sqrt(of_z["positive_mu2"])
    correlation = np.where(abs(abs(correlation) - 1) < _ROUNDING, np.sign(correlation), correlation)
    of_y |= {"covariance": covariance, "correlation": correlation}
    if study.options.se:
        of_fit = correcting.fit_errors(study, y_sums.job, full, units) if study.correction else {}
        keep = study.keep(2 * combine.levels)
        jackknife = Jackknife(study.samples, summed, full, combine=combine, keep=keep, **of_fit)
        places = zip(("covariance", "correlation"), np.hsplit(jackknife.places, 4), strict=False)
        levels = replace(levels, errors=jackknife.errors(dict(places), units))
        if study.model.cluster is not None:
            of_y["clusters"] = jackknife.count[:, None].repeat(combine.levels, axis=1)
        errors = np.hsplit(jackknife.se / units, 4)
        of_y["covariance_se"], correlation_se, of_y["mu2_se"], of_z["mu2_se"] = errors
        of_y["correlation_se"] = np.where(np.isnan(correlation), np.nan, correlation_se)
    return replace(levels, study=study), of_z


def _once_for_each_outcome(applies: Numbers, pairs: Sequence[Pair]) -> Numbers:
    """Of a mask of (samples, two outcomes, levels), only each outcome's first pair that has it."""
    by_pair = applies.reshape(-1, len(pairs), *applies.shape[1:])
    once, said = np.zeros_like(by_pair), dict[str, Numbers]()
    for number in np.flatnonzero(by_pair.any(axis=(0, 2, 3))).tolist():
        for role, outcome in enumerate(pairs[number]):
            before = said.setdefault(outcome, np.zeros_like(by_pair[:, 0, 0]))
            once[:, number, role] = by_pair[:, number, role] & ~before
            before |= once[:, number, role]
    return once.reshape(applies.shape)


def _on_variances(levels: Levels, of_z: Values, pairs: Sequence[Pair]) -> Iterator[Remark]:
    """Notes on the variances by which no correlation can be divided."""
    both = levels.values, of_z
    mu2 = np.stack([values["mu2"] for values in both], axis=1)
    weak = np.stack([is_weak(values) | np.isnan(values["positive_mu2"]) for values in both], axis=1)

    def remark(code: str, applies: Numbers, level: int) -> Remark:
        def notes(sample: int) -> Iterator[Note]:
            for role in np.flatnonzero(applies[sample, :, level]).tolist():
                outcome, value = pairs[sample % len(pairs)][role], mu2.item(sample, role, level)
                yield note(code, levels.names[level], ["correlations"], outcome=outcome, mu2=value)

        return Remark(applies[:, :, level].any(axis=1), notes, code)

    kinds = {"negative_variance": mu2 < 0, "weak_variance": (mu2 >= 0) & weak}
    kinds = {code: _once_for_each_outcome(applies, pairs) for code, applies in kinds.items()}
    for level in range(len(levels.names)):
        yield from (remark(code, applies, level) for code, applies in kinds.items())


def _on_estimates(levels: Levels, of_z: Values, pairs: Sequence[Pair]) -> Iterator[Remark]:
    values, names, options = levels.values, levels.names, levels.study.options
    used, pair_of = values["count_used"], np.arange(levels.study.size) % len(pairs)

    def impossible(sample: int, level: int) -> Note:
        (y, z), value = pairs[pair_of[sample]], values["correlation"].item(sample, level)
        return note("impossible_correlation", names[level], first=y, second=z, correlation=value)

    def left_out(sample: int, level: int) -> Note:
        used, count = (round(values[name].item(sample, level)) for name in ("count_used", "count"))
        which = "that leave-out can use" + (", in the first pair" if len(pairs) > 1 else "")
        facts = {"members": members_of(names[level]), "which": which}
        return note("units_left_out", names[level], ["units"], used=used, count=count, **facts)

    yield from not_identified(levels, options.method)
    yield from _on_variances(levels, of_z, pairs)
    yield from levels.by_level(
        impossible_correlation=(abs(values["correlation"]) > 1, impossible),
        units_left_out=((pair_of[:, None] == 0) & (used > 0) & (used < values["count"]), left_out),
    )
    if options.method.needs_pilot:
        yield Remark(np.ones(len(used), bool), [note("estimated_weights")])
    if options.se:
        yield from _on_errors(levels)


def _on_errors(levels: Levels) -> Iterator[Remark]:
    values, outer, enough = levels.values, levels.study.model.left_out, ENOUGH_GROUPS[2]
    statistics = "covariance", "correlation"
    absent = {name: np.isnan(values[f"{name}_se"]) & ~np.isnan(values[name]) for name in statistics}

    def lacking(sample: int, level: int) -> Note:
        names = listed([f"a {name}" for name, mask in absent.items() if mask[sample, level]])
        return note("se_not_available", levels.names[level], statistics=names, outer=outer)

    yield from levels.by_level(se_not_available=(np.any([*absent.values()], axis=0), lacking))
    level = outer if outer in levels.names else None
    few = note("few_groups", level, enough=enough, outer=outer, statistics="correlations")
    yield Remark(values.get("clusters", values["count_used"])[:, 0] < enough, [few], few.code)


def solve(study: Study) -> Results:
    """A result has a line for each pair and level."""
    options, pairs = study.options, list(combinations(study.options.outcomes, 2))
    levels, of_z = _estimates(study)
    values, by_groups = levels.values, study.size // len(pairs)
    used = np.where(values["count_used"] > 0, values["count_used"], study.counts)[:, 0]
    fewest = used.reshape(by_groups, -1).min(axis=1)  # A by-group is shown whole or not at all.
    study = levels.study.resting_on(fewest.repeat(len(pairs)))

    lines = [(*pair, level) for pair in pairs for level in levels.names] * by_groups
    keys = zip(("y_1", "y_2", "level"), zip(*lines, strict=True), strict=True)
    values["n_obs"] = study.counts[:, -1:].repeat(len(levels.names), axis=1)
    is_first = np.arange(study.size) % len(pairs) == 0  # Each has all of its by-group's lines.
    results = study.results(
        is_first * len(pairs) * len(levels.names),
        {name: pa.array(column, pa.string()) for name, column in keys},
        {name: values[name].ravel() for name in study.analysis.form.declared if name in values},
        {"estimator": options.estimator, "weighting": options.weighting},
        _on_estimates(levels, of_z, pairs),
        errors=levels.errors,
    )
    results = joined(results, len(pairs), listed(options.outcomes))
    if np.isnan(values["covariance"]).all() and not study.hidden.any():
        largest = int(study.counts[:, -1].argmax()) // len(pairs)
        reasons = [n.message for n, i in notes_with(results, ["not_identified"]) if i == largest]
        raise InputError(" ".join(["No covariance can be estimated.", *reasons[-1:]]))
    return results
