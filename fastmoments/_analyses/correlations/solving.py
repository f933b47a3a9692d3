"""From a study of the pairs' computed outcomes to a result for each by-group."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Numbers
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._base.wording import listed
from ..._compiled.reduction.jobs import Job
from ..._data.labels import Tally
from ..._inference.doubts import ENOUGH_GROUPS, is_weak
from ..._options.model import Model
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, joined, notes_with
from ..moments import solving
from ..moments.expectations import assumed_variance
from ..moments.notes import members_of, not_identified
from . import CorrelationOptions
from .pairs import OUTCOMES_PER_PAIR, SCALES, covariances, mismatches, spread_of

Pair = tuple[str, str]
_MOST_BITS_LOST = 30
_ROUNDING = 1e-9  # A correlation so little beyond 1 is 1.


def first_job(model: Model, options: CorrelationOptions) -> Job:
    """The sums for the variances of the computed outcomes."""
    return solving.first_job(model, options.method)


def _named_by_pairs(study: Study, pairs: Sequence[Pair]) -> Study:
    """Have the notes speak of pairs, and not of the terms that were computed from them."""
    names = [f"{y} & {z}" for y, z in pairs for _ in range(OUTCOMES_PER_PAIR)]
    renamed = dict(zip(study.model.outcomes, names, strict=True))
    counts = study.tally.items()
    tally = Tally({(by, term and renamed.get(term, term)): n for (by, term), n in counts})
    return replace(study, model=replace(study.model, outcomes=tuple(names)), tally=tally)


def _by_outcome(values: Numbers) -> Numbers:
    """From (samples, levels) to (computed outcomes, pairs of all by-groups, levels)."""
    return values.reshape(-1, OUTCOMES_PER_PAIR, values.shape[1]).swapaxes(0, 1)


@np.errstate(all="ignore")
def _with_common_weights(job: Job, pilot: Floats) -> Job:
    """Precision weights from the mean of each pair's variance shares."""
    variances = np.fmax(_by_outcome(pilot)[:2], 0.0)
    shares = np.nan_to_num(variances / variances.sum(axis=2, keepdims=True)).sum(axis=0)
    ratios = np.where(shares[:, -1:] > 0, shares / shares[:, -1:], 1.0)
    outward = ratios.repeat(OUTCOMES_PER_PAIR, axis=0).T[::-1]
    return job.with_settings({assumed_variance(m): ratio for m, ratio in enumerate(outward)})


def _add_estimates(levels: Levels, job: Job, pairs: Sequence[Pair]) -> None:
    """Give each sample its pair's covariances and correlations, with any standard errors."""
    study, values = levels.study, levels.values
    of_y, of_z, *of_sums = variances = _by_outcome(values["mu2"])
    bits_lost = mismatches(of_y, of_z, SCALES).min(axis=1)
    for lost in np.flatnonzero(bits_lost > _MOST_BITS_LOST).tolist():
        (y, z), sd_y, sd_z = pairs[lost % len(pairs)], spread_of(of_y), spread_of(of_z)
        raise InputError(
            f"The SDs of {y!r} and {z!r}, about {sd_y.item(lost):.0e} and {sd_z.item(lost):.0e}, "
            "are too unlike for their covariance to keep its digits. Rescale one of them."
        )
    covariance = covariances(of_y, of_z, of_sums, SCALES)
    correlation = covariance / np.sqrt(_by_outcome(values["positive_mu2"])[:2]).prod(axis=0)
    correlation = np.where(abs(abs(correlation) - 1) < _ROUNDING, np.sign(correlation), correlation)
    found = {"covariance": covariance, "correlation": correlation}
    if study.options.se:
        from .errors import standard_errors

        errors = np.empty((4, *covariance.shape))
        for pair in range(len(pairs)):
            rows = slice(pair, None, len(pairs))
            errors[:, rows] = standard_errors(study, job, pair, variances[:, rows])
        errors[1, np.isnan(correlation)] = np.nan
        found |= {"covariance_se": errors[0], "correlation_se": errors[1]}
        values["mu2_se"] = np.full_like(values["mu2"], np.nan)
        _by_outcome(values["mu2_se"])[:2] = errors[2:]
    values |= {name: array.repeat(OUTCOMES_PER_PAIR, axis=0) for name, array in found.items()}


def _once_for_each_outcome(applies: Numbers, pairs: Sequence[Pair]) -> Numbers:
    """Of a mask on the variances, (samples, levels), only each outcome's first pair that has it."""
    levels = applies.shape[1]
    by_pair = applies.reshape(-1, len(pairs), OUTCOMES_PER_PAIR, levels)
    once, said = np.zeros_like(by_pair), dict[str, Numbers]()
    for number, pair in enumerate(pairs):
        for role, outcome in enumerate(pair):
            before = said.setdefault(outcome, np.zeros((len(by_pair), levels), bool))
            once[:, number, role] = by_pair[:, number, role] & ~before
            before |= once[:, number, role]
    return once.reshape(applies.shape)


def _on_estimates(levels: Levels, pairs: Sequence[Pair]) -> Iterator[Remark]:
    values, names, options = levels.values, levels.names, levels.study.options
    pair_of, role = np.divmod(np.arange(len(values["mu2"]))[:, None], OUTCOMES_PER_PAIR)
    pair_of, is_first = pair_of.ravel() % len(pairs), role == 0

    def on_variance(sample: int, level: int) -> Note:
        outcome, mu2 = pairs[pair_of[sample]][role.item(sample)], values["mu2"].item(sample, level)
        code = "negative_variance" if mu2 < 0 else "weak_variance"
        return note(code, names[level], ["correlations"], outcome=outcome, mu2=mu2)

    def impossible(sample: int, level: int) -> Note:
        (y, z), value = pairs[pair_of[sample]], values["correlation"].item(sample, level)
        return note("impossible_correlation", names[level], first=y, second=z, correlation=value)

    def left_out(sample: int, level: int) -> Note:
        used, count = (round(values[name].item(sample, level)) for name in ("count_used", "count"))
        which = "that leave-out can use" + (", in the first pair" if len(pairs) > 1 else "")
        facts = {"members": members_of(names[level]), "which": which}
        return note("units_left_out", names[level], ["units"], used=used, count=count, **facts)

    is_zero = (values["mu2"] >= 0) & np.isnan(values["positive_mu2"])
    used = values["count_used"]
    yield from not_identified(levels, options.method)
    yield from levels.by_level(
        negative_variance=(_once_for_each_outcome(values["mu2"] < 0, pairs), on_variance),
        weak_variance=(_once_for_each_outcome(is_zero | is_weak(values), pairs), on_variance),
        impossible_correlation=(is_first & (abs(values["correlation"]) > 1), impossible),
        units_left_out=(
            is_first & (pair_of[:, None] == 0) & (used > 0) & (used < values["count"]),
            left_out,
        ),
    )
    if options.method.needs_pilot:
        yield Remark(is_first.ravel(), [note("estimated_weights")])
    if options.se:
        yield from _on_errors(levels)


def _on_errors(levels: Levels) -> Iterator[Remark]:
    values, outer, enough = levels.values, levels.names[0], ENOUGH_GROUPS[2]
    statistics = "covariance", "correlation"
    absent = {name: np.isnan(values[f"{name}_se"]) & ~np.isnan(values[name]) for name in statistics}

    def lacking(sample: int, level: int) -> Note:
        names = listed([f"a {name}" for name, mask in absent.items() if mask[sample, level]])
        return note("se_not_available", levels.names[level], statistics=names, outer=outer)

    yield from levels.by_level(se_not_available=(np.any([*absent.values()], axis=0), lacking))
    few = note("few_groups", outer, enough=enough, outer=outer, statistics="correlations")
    yield Remark(values["count_used"][:, 0] < enough, [few], few.code)


def solve(study: Study) -> Results:
    """A result has a line for each pair and level."""
    options, outcomes = study.options, len(study.model.outcomes)
    pairs = list(combinations(options.outcomes, 2))
    study = _named_by_pairs(study, pairs)
    summed, levels = solving.estimated(study, options.method)
    job, values = summed.job, levels.values
    if options.method.needs_pilot:
        job = _with_common_weights(job, values["mu2"])
        values |= job.values(study.samples.sums(job)[0].sums, job.solved)
    _add_estimates(levels, job, pairs)
    used = np.where(values["count_used"] > 0, values["count_used"], study.counts)[:, 0]
    fewest = used.reshape(-1, outcomes).min(axis=1)  # A by-group is shown whole or not at all.
    study = study.resting_on(fewest.repeat(outcomes))

    firsts = np.arange(0, study.size, outcomes)  # Each has all of its by-group's lines.
    lines = [(*pair, level) for pair in pairs for level in levels.names]
    sizes = np.where(np.arange(study.size) % outcomes, 0, len(lines))
    keys = zip(("y_1", "y_2", "level"), zip(*lines * len(firsts), strict=True), strict=True)
    values["n_obs"] = study.counts[:, -1:].repeat(len(levels.names), axis=1)
    results = study.results(
        sizes,
        {name: pa.array(column, pa.string()) for name, column in keys},
        {
            n: values[n][::OUTCOMES_PER_PAIR].ravel()
            for n in study.analysis.form.declared
            if n in values
        },
        {"estimator": options.estimator, "weighting": options.weighting},
        _on_estimates(levels, pairs),
    )
    results = joined(results, outcomes, listed(options.outcomes))
    if np.isnan(values["covariance"]).all() and not study.hidden.any():
        largest = int(study.counts[:, -1].argmax()) // outcomes
        reasons = [n.message for n, i in notes_with(results, ["not_identified"]) if i == largest]
        raise InputError(" ".join(["No covariance can be estimated.", *reasons[-1:]]))
    return results
