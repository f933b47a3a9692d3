"""From a study to the moments of its levels: the sums, any pilot, and the results."""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._base.arrays import Floats
from ..._base.errors import InputError
from ..._compiled.reduction.derivation import CENSUS_OUTPUTS, WEIGHT_SCALE
from ..._compiled.reduction.jobs import Job, Settings, Values
from ..._engines.shards import Samples, Summed
from ..._options.model import RESIDUAL, Model
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study, remarks_of
from ..._report.results import Coded, Results, Vector
from . import Method, notes
from .equations import AUTO, MEAN_REFERENCE, SLOPES, Independent, loading, within
from .expectations import assumed_variance
from .leave_out import LeaveOut, highest_order

_PILOT_ROUNDS = 2
_PILOT_OUTPUTS = ("mu2", "largest_weight", "count")
_ORDINARY_WEIGHTS = 1e10  # Larger or smaller ones are rescaled, lest their powers overflow.


def _assuming(variances: Floats | tuple[float, ...]) -> Settings:
    """Variances by level, outermost first, as settings. Only their ratios matter."""
    return {assumed_variance(m): tau / variances[-1] for m, tau in enumerate(variances[::-1])}


@lru_cache(maxsize=64)  # A simulation asks for the same one again and again.
def job_for(method: Method, top: int, weighted: bool) -> Job:
    """The job that solves for what results need. Variances that are not given start at 1."""
    formulas = LeaveOut() if method.leaves_out else Independent(method.rule, method.printed)
    uses_p = float(method.fourth_moment in ("within", "printed"))
    settings: dict[Hashable, float | Floats] = {AUTO: float(method.fourth_moment == "auto")}
    settings[MEAN_REFERENCE] = 0.0
    for level in range(top + 1):
        settings |= {loading(level, inner): np.nan for inner in range(level)}
        settings |= {within(level): uses_p, highest_order(level): float(method.order)}
    if method.rule.assumes_variances:
        settings |= _assuming(method.variances or (1.0,) * (top + 1))
    solved = formulas.outputs + CENSUS_OUTPUTS
    names = solved if method.leaves_out else solved + SLOPES
    return Job(formulas, top, weighted, names, solved=solved).with_settings(settings)


def first_job(model: Model, method: Method) -> Job:
    """That of `job_for`, or where the variances must be estimated first, the pilot's."""
    job = job_for(method, len(model.levels), model.weights is not None)
    return job._replace(names=_PILOT_OUTPUTS) if method.needs_pilot else job


def _solved(samples: Samples, summed: Summed, names: tuple[str, ...]) -> tuple[Summed, Values]:
    """Solve. If sampling weights turn out to be extreme, rescale them and sum again."""
    job = summed.job
    values = job.values(summed.sums, names)
    if job.weighted:
        largest = values["largest_weight"][:, 0]
        scaled = largest * job.settings[WEIGHT_SCALE]
        if ((scaled > _ORDINARY_WEIGHTS) | ((scaled > 0) & (scaled < 1 / _ORDINARY_WEIGHTS))).any():
            scale = np.ldexp(1.0, -np.frexp(largest)[1].clip(-1020, 1020))
            (summed,) = samples.sums(job.with_settings({WEIGHT_SCALE: scale}))
            values = summed.job.values(summed.sums, names)
    return summed, values


def _after_pilot(study: Study, job: Job, summed: Summed) -> Summed:
    """Estimate the variances, and again under weights from those, and sum `job` under the last."""
    variances = np.ones((study.samples.size, job.top + 1))
    for rounds_left in reversed(range(_PILOT_ROUNDS)):
        summed, values = _solved(study.samples, summed, _PILOT_OUTPUTS)
        found = np.where(values["mu2"] > 0, values["mu2"], 0.0)
        variances = np.where(found[:, -1:] > 0, found, variances)
        following = (summed.job if rounds_left else job).with_settings(summed.job.settings)
        with np.errstate(all="ignore"):  # Values out of range are refused later.
            (summed,) = study.samples.sums(following.with_settings(_assuming(variances.T)))
    return summed


def _check_range(study: Study, squares: Floats, power: int) -> None:
    """Refuse values whose powers leave the range of float64, or lose digits near its edge."""
    limit = 1e280 ** (2 / power)
    fits = (squares < limit) & (squares > 1 / limit)
    if np.count_nonzero(fits) == fits.size:
        return
    fits |= (squares <= 0) | (study.counts[:, -1:] == 0)
    for sample, level in np.argwhere(~fits)[:1]:
        raise study.out_of_range(sample, squares[sample, level])


def estimated(study: Study, method: Method) -> tuple[Summed, Levels]:
    """The sums, and the estimates of every level of every sample."""
    job = job_for(method, len(study.model.levels), study.model.weights is not None)
    return estimated_by(study, method, job, study.samples.take_first())


def estimated_by(study: Study, method: Method, job: Job, first: Summed) -> tuple[Summed, Levels]:
    """`estimated` under some job. `first` has its sums, or with a pilot at least the pilot's."""
    summed = _after_pilot(study, job, first) if method.needs_pilot else first
    summed, values = _solved(study.samples, summed, job.solved)
    _check_range(study, values["s2"], 2 * method.order if method.se else method.order)
    return summed, Levels(study, (*study.model.levels, RESIDUAL), values)


def _withholding(levels: Levels) -> Levels:
    """Leave-out, and so the check, may rest on fewer groups than a sample has."""
    study, values = levels.study, levels.values
    if "check_count_used" in values:
        unseen = study.too_few(values["check_count_used"][:, :1])
        for name in values:
            if name.startswith("check_") or name.endswith("_differs"):
                blank = 0 if name in study.analysis.form.counts else np.nan
                values[name] = np.where(unseen, blank, values[name])
    used = values["count_used"][:, 0]
    return replace(levels, study=study.resting_on(np.where(used > 0, used, np.inf)))


def _fourth_moments(values: Values, method: Method) -> Vector:
    """The equation that each level used for its fourth moment, if any."""
    if method.order < 4 or method.leaves_out:
        return None
    words = ("printed", "printed", None) if method.printed else ("pooled", "within", None)
    return Coded(words, np.where(values["size_max"], values["within"] > 0, 2))


def _with_reliability(study: Study, summed: Summed, values: Values) -> Summed:
    """Complete the reliabilities of the levels above the innermost groups."""
    from .reliability import mean_loadings

    job = summed.job.with_settings(mean_loadings(study, values["mu2"]))
    values |= job.values(summed.sums, ("reliability",))
    return summed._replace(job=job)


def _add_errors(levels: Levels, summed: Summed, method: Method) -> None:
    """The jackknife sees the mean from its own estimate, so that a large one costs no digits."""
    from .errors import add_errors

    kept = {"mean": levels.values["mean"]}
    study = levels.study
    if method.serial_lags is not None and not (study.model.cluster or study.correction):
        kept["mean_se"] = levels.values["mean_se"]  # Its jackknife sees only rows with a time.
    job = summed.job.with_settings({MEAN_REFERENCE: np.nan_to_num(kept["mean"][:, 0])})
    levels.values |= job.values(summed.sums, ("mean",))
    add_errors(levels, summed._replace(job=job), method)
    levels.values |= kept


def _nothing_estimated(study: Study, results: Results) -> InputError:
    levels, largest = study.model.levels, int(study.counts[:, -1].argmax())
    if len(levels) == 1 and 1 < study.counts[largest, 0] == study.counts[largest, 1]:
        if (lacking := int(study.dropped[largest, 0])) >= study.counts[largest, 0]:
            names = " or ".join(map(repr, (*study.model.covariates, study.outcome(largest))))
            return InputError(
                f"No variance can be estimated: {lacking:,} rows lack {names}, and without them "
                f"every {levels[0]!r} unit holds one row. If a value is recorded only once for "
                "each unit, as at baseline, copy it to the unit's other rows."
            )
        return InputError(
            f"No variance can be estimated: every {levels[0]!r} unit holds one row. If a unit's "
            "measurements are in several columns, reshape the data to one row for each (pandas' "
            "melt, Stata's reshape long). Otherwise name the column that groups the rows."
        )
    notes = results._result(largest).notes
    reasons = [n.message for n in notes if n.level in (RESIDUAL, None) and n.code != "covariates"]
    return InputError(" ".join(["No variance can be estimated.", *reasons]))


def solve(study: Study) -> Results:
    """A result for each by-group and outcome. With a time, each is checked against it."""
    method: Method = study.options
    summed, levels = estimated(study, method)
    if study.first_stage:
        from .correcting import corrected

        summed, levels = corrected(summed, levels)
    study, values = levels.study, levels.values
    columns = {"fourth_moment": _fourth_moments(values, method)}
    columns["spread_cv"] = values.get("spread_cv", np.nan)
    facts: dict[str, Vector] = {"weighting": method.weighting, "estimator": method.estimator}
    if method.serial_lags is not None:
        from . import spaced

        for name in "reliability", "design_effect":  # They assume independent residuals.
            del values[name]
        summed = spaced.replace_estimates(levels, summed.job)
        facts["serial_lags"] = np.full(study.size, method.serial_lags)
    elif len(study.model.levels) > 1:
        summed = _with_reliability(study, summed, values)
    if method.se:
        _add_errors(levels, summed, method)
    del summed  # With many by-groups, the sums are as large as the results.
    levels.blank_higher_orders()
    if method.min_count is not None:
        levels = _withholding(levels)
        study = levels.study
    remarks = list(notes.remarks(levels, method))
    if study.model.time is not None:
        from .serial_check import serial_notes

        remarks += remarks_of(serial_notes(study, values["mu2"]), study.samples.size)
    results = levels.results(columns, facts, remarks)
    if study.size > 1 and not method.se:  # Notes are worded later, from few of the values.
        for name in values.keys() - {*study.analysis.form.declared, "has_mu4", "has_pooled"}:
            del values[name]
    if not np.count_nonzero(values["mu2"] == values["mu2"]) and not study.hidden.any():
        raise _nothing_estimated(study, results)
    return results
