"""From a study to the moments of its crossed effects, sample by sample."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._base.wording import listed
from ..._inference.doubts import ENOUGH_GROUPS
from ..._inference.hypotheses import normal_theory, tested
from ..._inference.statistics import EVERY_STATISTIC
from ..._options.model import RESIDUAL as RESIDUAL_LEVEL
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study, remarks_of
from ..._report.results import Remark, Results, Vector
from .design import Design
from .equations import INTERACTION, ORDERS, Fit, fit_of
from .errors import Errors, errors_of
from .gathering import designs_of
from .statistics import Estimated, estimated

_MOMENTS = ("variances", "third moments", "fourth moments")
_SHAPES = ("variances", "skewness", "kurtosis")
_CELLS_TO_JUDGE = 8  # For each unit. With fewer, heavy tails look like differences in spread.


class _Sample(NamedTuple):
    estimated: Estimated
    has_interaction: bool
    notes: list[Note]
    assumed: Floats  # The variances behind its weights.


def _not_identified(study: Study, sample: int, fit: Fit, more: str, fewer: str) -> Iterator[Note]:
    """Why the lowest order that is lacking cannot be estimated. `more` is the first factor."""
    design, cumulants = fit.equations.design, fit.cumulants[: study.options.order - 1, 0]
    if not (lacking := np.flatnonzero(np.isnan(cumulants)).tolist()):
        return
    (most, least), cells, order = design.units, len(design.means), ORDERS[lacking[0]]
    if least > 1 and most == cells:
        reason = "one_to_one" if least == cells else "nested"
    elif least < order:
        reason = "few_crossed"
    elif fit.within and np.isnan(fit.within.cumulants[lacking[0]]):
        reason = "few_repeats"
    else:
        reason = "few_links"
    yield note(
        "not_identified",
        say=["crossed", reason],
        moments=listed([_MOMENTS[position] for position in lacking]),
        outcome=study.outcome(sample),
        order=order,
        fewer=fewer,
        more=more,
        units=least,
    )


def _on_method(study: Study, design: Design, fewer: str) -> Iterator[Note]:
    """Whether errors are rough, an interaction is fitted, and the weights cost any exactness."""
    options, units = study.options, design.units[1]
    orders = range(2, options.order + 1)
    rough = [_SHAPES[order - 2] for order in orders if units < ENOUGH_GROUPS[order]]
    if options.se and rough:
        yield note("few_groups", fewer, ["crossed"], units=units, statistics=listed(rough))
    say = "fitted" if design.has_interaction else "left_out" if len(design.repeats) else "single"
    yield note("interaction", None, [say], share=design.repeated_share)
    is_balanced = len(design.means) == prod(design.units) and not np.ptp(design.inverse_sizes)
    if options.variances is None and not is_balanced:
        yield note("estimated_weights", say=["crossed"])


def _on_model(design: Design, errors: Errors | None, factors: tuple[str, str]) -> Iterator[Note]:
    """Whether the data break the model on which the third and fourth moments rest."""
    together = errors.together if errors else ()
    clear = [i for i in together if len(design.means) >= _CELLS_TO_JUDGE * design.units[i]]
    if design.has_two_values:
        yield note("model_mismatch", None, ["two_values", "crossed"])
    elif clear:
        yield note("model_mismatch", None, ["together", "crossed"], factor=factors[clear[-1]])


def _plausibility(levels: Levels) -> Iterator[Remark]:
    """A negative variance may be reported, unless it lifts an ICC above 1."""
    mu2, iccs = levels.values["mu2"], levels.values["icc_consistency"]
    highest = np.fmax.reduce([*iccs.T, *levels.values["icc_consistency_mean"].T])

    def lifting(sample: int, level: int) -> Note:
        figures = {"mu2": mu2.item(sample, level), "icc": highest.item(sample)}
        return note(
            "negative_variance", levels.names[level], ["estimate", "icc_above_one"], **figures
        )

    yield from levels.by_level(negative_variance=((mu2 < 0) & (highest > 1)[:, None], lifting))
    for remark in levels.plausibility():
        is_replaced = (highest > 1) & (remark.code == "negative_variance")
        yield remark._replace(applies=remark.applies & ~is_replaced)


@np.errstate(all="ignore")  # What is not identified is NaN.
def _sample(study: Study, sample: int, design: Design) -> _Sample:
    options, (more, fewer), variances = study.options, study.model.levels, study.options.variances
    if not abs(np.log10(design.unit)) < (35 if options.se else 70):  # For its 8th or 4th power.
        raise study.out_of_range(sample, design.unit)
    # Sweeps jump among the second factor's units, which is far quicker if those are the fewer.
    if swaps := design.units[0] < design.units[1]:
        design, more, fewer = design.transposed(), fewer, more
        variances = variances and (variances[1], variances[0], *variances[2:])

    fit, errors = fit_of(design, variances, options.se), None
    notes = list(_not_identified(study, sample, fit, more, fewer))
    if not np.isnan(fit.cumulants[0, 0]):
        errors = errors_of(fit) if options.se else None
        if errors and errors.sorting:
            notes.append(note("sorting", None, (), more=more, fewer=fewer, **errors.sorting))
        notes += _on_model(design, errors, (more, fewer)) if options.order > 2 else []
        notes += _on_method(study, design, fewer)
    components = [1, 0, 2, 3] if swaps else [0, 1, 2, 3]
    if study.correction:
        from .correcting import corrected

        fit, errors = corrected(fit, errors, study.correction, sample, components)
    found, assumed = estimated(fit, errors), np.array(fit.equations.weighting[0])[components]
    return _Sample(found.swapped() if swaps else found, design.has_interaction, notes, assumed)


def _levels(study: Study, samples: dict[int, _Sample]) -> Levels:
    """Put the samples side by side. Any that are left out have no rows."""
    factors, shape = study.model.levels, (study.samples.size, 4)
    values = {name: np.zeros(shape) for name in ("count", "count_used", "size_min", "size_max")}
    present = np.ones(shape, bool)
    present[:, INTERACTION] = False
    for position, sample in samples.items():
        present[position, INTERACTION] = sample.has_interaction
        for name, found in sample.estimated.values.items():
            if name not in values:
                values[name] = np.full(shape, np.nan)
            values[name][position] = found
    if study.options.se:
        for name in [name for name in EVERY_STATISTIC if name in values]:
            for end in "_se", "_df":
                values.setdefault(name + end, np.full(shape, np.nan))
        with np.errstate(all="ignore"):
            values |= tested(values | normal_theory(values))

    counts = values["count"][:, [0, 1, -1]]  # Each factor's units, and the rows.
    study = replace(study, counts=counts, estimates=values)
    present[study.hidden, INTERACTION] = False
    for found in values.values():
        found[~present] = np.nan
    return Levels(study, (*factors, ":".join(factors), RESIDUAL_LEVEL), values, present)


def _with_correction(study: Study, levels: Levels, samples: dict[int, _Sample]) -> Levels:
    """Solve again, if anything is to be added for the fit of the covariates."""
    from ..._pipeline.fit_review import with_correction
    from .correcting import estimator

    assumed = {i: sample.assumed for i, sample in samples.items()}
    found = with_correction(levels.study, partial(estimator, assumed, study.options.order))
    if found.correction is None:
        return levels
    study = replace(study, correction=found.correction)
    levels = _levels(study, {i: _sample(study, i, design) for i, design in designs_of(study)})
    if study.options.se:
        of_means = np.square(found.correction.noise[:, :, -1, :1]).sum(axis=1)
        levels.values["mean_se"] = np.sqrt(levels.values["mean_se"] ** 2 + of_means)
    return levels


def _covariance(levels: Levels, sample: int, found: Estimated) -> bytes | None:
    """A covariance by statistic and then by level, as a `Moments` holds it: the other way round."""
    if found.covariance is None or levels.study.hidden[sample]:
        return None
    rows = [EVERY_STATISTIC[name] for name in levels.statistics]
    kept = np.flatnonzero([not row.of_sample for row in rows])
    present = np.flatnonzero(~np.isnan(levels.values["count"][sample]))
    positions = (present[:, None] + len(levels.names) * kept).ravel()
    absent = np.tile([rows[i].order > levels.study.options.order for i in kept], len(present))
    by_level = found.covariance[np.ix_(positions, positions)]
    return np.where(np.logical_or.outer(absent, absent), np.nan, by_level).tobytes()


def solve(study: Study) -> Results:
    """A result for each by-group and outcome."""
    samples = {i: _sample(study, i, design) for i, design in designs_of(study)}
    if not samples:
        raise InputError(note("not_identified", outcome=study.outcome(0)).message)
    levels = _levels(study, samples)
    if study.first_stage:
        levels = _with_correction(study, levels, samples)
    levels.blank_higher_orders()

    factors = study.model.levels
    facts: dict[str, Vector] = {"estimator": "crossed", "weighting": "precision"}
    facts["_title"] = "Crossed effects on"
    facts["_assumption"] = "Assumes independent effects. Check for sorting with se=True (--se)."
    if study.options.se:
        facts |= {"se_method": "delta method", "clustered_by": " and ".join(factors)}
        facts["_assumption"] = ""
        found = {i: _covariance(levels, i, sample.estimated) for i, sample in samples.items()}
        facts["_covariance"] = [found.get(i) for i in range(study.samples.size)]
    notes = remarks_of({i: sample.notes for i, sample in samples.items()}, study.samples.size)
    results = levels.results({}, facts, [*_plausibility(levels), *notes])
    if np.isnan(levels.values["mu2"][:, 0]).all() and not levels.study.hidden.any():
        largest = int(study.counts[:, -1].argmax())
        notes_on = [*levels.study.overfitted.get(largest, ()), *samples[largest].notes]
        raise InputError(next(n.message for n in notes_on if n.code == "not_identified"))
    return results
