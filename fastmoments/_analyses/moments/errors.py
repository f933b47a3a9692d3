"""What `se=True` adds: standard errors, tests, and the check of the model against leave-out."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np

from ..._base.arrays import Floats
from ..._compiled.reduction.jobs import Job, Values
from ..._compiled.reduction.refitting import Gaps
from ..._engines.shards import Samples, Summed
from ..._inference.doubts import CHECKED, differs, gap_counts, is_weak
from ..._inference.hypotheses import (
    for_informative_weights,
    for_unequal_spread,
    normal_theory,
    tested,
)
from ..._inference.jackknife import Jackknife
from ..._inference.statistics import STATISTICS
from ..._pipeline.levels import Levels
from . import Method
from .equations import AUTO, SLOPES, within
from .leave_out import LeaveOut, highest_order
from .null_variances import NullCovariance, NullVariances, cumulants_from, estimated_cumulant, slope
from .same_units import on_units_of_leave_out

_CHECK_OUTPUTS = (*CHECKED, "count_used", "spread_cv", "size_correlation")
_ENOUGH_TO_CHECK = 0.25  # The share of a level's units that the check must use, at some order.


def _by_level(name: Callable[[int], Hashable], values: Floats) -> dict[Hashable, Floats]:
    """Some values as a setting for each level, whose name is `name(level)`."""
    return {name(level): column for level, column in enumerate(values.T[::-1])}


def _null_jobs(summed: Summed, values: Values, method: Method) -> list[Job]:
    """For the variances of mu3 and kappa4 if their level is normal: with pooled and own noise."""
    job: Job = summed.job
    for name, slopes in job.values(summed.sums, SLOPES).items():
        job = job.with_settings(_by_level(partial(slope, name), slopes))
    # A level whose shape is not known counts as normal.
    skewness, excess = (
        np.where(is_weak(values), 0.0, np.nan_to_num(values[name]))
        for name in ("skewness", "excess_kurtosis")
    )
    variance = np.nan_to_num(values["positive_mu2"])
    for order, cumulants in cumulants_from(variance, skewness, excess).items():
        job = job.with_settings(_by_level(partial(estimated_cumulant, order), cumulants))
    both = (NullVariances(method.rule, own_noise) for own_noise in (False, True))
    return [job._replace(formulas=formulas, names=NullCovariance._fields) for formulas in both]


def _check_job(job: Job, orders: Floats) -> Job:
    """The job for leave-out, with an order for each level."""
    checking = job._replace(formulas=LeaveOut(), names=_CHECK_OUTPUTS, solved=CHECKED)
    return checking.with_settings(_by_level(highest_order, orders))


def _leave_out(
    samples: Samples, summed: Summed, orders: Floats, counts: Floats
) -> tuple[Summed, Values]:
    """Lower each level's order until leave-out uses enough of its units."""
    while True:
        found = summed.job.values(summed.sums, _CHECK_OUTPUTS)
        too_few = (found["count_used"] < counts * _ENOUGH_TO_CHECK) & (orders > 2)
        if not too_few.any():
            return summed, found | {"order": orders}
        orders = np.where(too_few, orders - 1, orders)
        (summed,) = samples.sums(_check_job(summed.job, orders))


def _held(job: Job, values: Values, solved: tuple[str, ...]) -> Job:
    """The job for replicates, each of which uses the equations that the whole sample chose."""
    held = job.with_settings({AUTO: 0.0, **_by_level(within, values["within"])})
    return held._replace(solved=solved)


def _scales(values: Values, names: tuple[str, ...]) -> Floats:
    """Factors that free each statistic of the outcome's unit of measurement."""
    raw_variance = np.nan_to_num(values["raw_variance"]).clip(0)
    with_inner_levels = raw_variance[:, ::-1].cumsum(axis=1)[:, ::-1]
    sd = np.sqrt(np.where(with_inner_levels > 0, with_inner_levels, 1.0))
    of_rows = np.broadcast_to(sd[:, :1], sd.shape)  # What levels share then has the same bits.
    rows = [STATISTICS[name] for name in names]
    return np.hstack([(of_rows if row.of_sample else sd) ** -row.dimension for row in rows])


def _side_by_side(values: Values) -> Floats:
    return np.hstack([values[name] for name in CHECKED])


def _compare_on_same_units(
    samples: Samples, job: Job, checking: Summed, values: Values, position: int
) -> None:
    """Estimate a level on the units that leave-out uses, and see whether its gaps remain.

    The units explain a gap if at least half of it goes, and the rest does not count.
    """
    (summed,) = samples.sums(on_units_of_leave_out(job, position, values["check_order"]))
    same = summed.job.values(summed.sums, summed.job.names)
    leave_out = {name: values[f"check_{name}"] for name in CHECKED}
    halved, is_material = Values(), False
    for name in CHECKED:
        is_half = np.abs(same[name] - leave_out[name]) <= np.abs(values[name] - leave_out[name]) / 2
        halved[name] = (is_half & values[f"_{name}_differs"])[:, position]
        material = gap_counts(values, name, same[name], se=0.0)[:, position]
        is_material |= bool((halved[name] & material).any())

    gaps = _side_by_side(same) - _side_by_side(leave_out)
    errors = np.zeros_like(gaps)
    if is_material:  # Otherwise no gap counts, whatever its error.
        every = [summed._replace(job=_held(summed.job, same, CHECKED)), checking]
        scale, combine = _scales(values, CHECKED), Gaps(0, gaps.shape[1])
        errors = Jackknife(samples, every, gaps, scale=scale, combine=combine).se
    for name, se in zip(CHECKED, np.split(errors, len(CHECKED), axis=1), strict=True):
        remains = gap_counts(values, name, same[name], se)[:, position]
        values[f"check_same_units_{name}"][:, position] = same[name][:, position]
        values[f"check_other_units_{name}"][:, position] = halved[name] & ~remains


def _explain_gaps(samples: Samples, job: Job, checking: Summed, values: Values) -> None:
    """If the check finds gaps: the estimates on its own units, and which gaps those explain."""
    differing = np.logical_or.reduce([values[f"_{name}_differs"] for name in CHECKED])
    if not np.count_nonzero(differing):
        return
    for name in CHECKED:
        values[f"check_same_units_{name}"] = np.full(differing.shape, np.nan)
        values[f"check_other_units_{name}"] = np.zeros(differing.shape, bool)
    on_fewer_units = differing & (values["check_count_used"] < values["count"])
    for position in np.flatnonzero(on_fewer_units.any(axis=0)).tolist():
        _compare_on_same_units(samples, job, checking, values, position)


@np.errstate(all="ignore")  # What is not identified is NaN, and what is out of range is refused.
def add_errors(levels: Levels, summed: Summed, method: Method) -> None:
    """Add to the levels' values."""
    values, samples, count = levels.values, levels.study.samples, len(levels.names)
    names, job = tuple(levels.statistics), summed.job
    unwanted = np.full_like(values["mu2"], np.nan)
    full = [values[name] if STATISTICS[name].order <= method.order else unwanted for name in names]
    width = len(names) * count
    if method.leaves_out:
        refitted, every, combine = names, [summed._replace(job=job._replace(solved=names))], None
    else:
        orders = np.full_like(values["count"], method.order)
        if method.order > 2:
            checking, *nulls = samples.sums(
                _check_job(job, orders), *_null_jobs(summed, values, method)
            )
            pooled, own = (null.job.values(null.sums, NullCovariance._fields) for null in nulls)
            values |= for_informative_weights(for_unequal_spread(pooled, own), values)
        else:  # There are no tests.
            (checking,) = samples.sums(_check_job(job, orders))
            values |= dict.fromkeys(NullCovariance._fields, unwanted)
        checking, check = _leave_out(samples, checking, orders, values["count"])
        values |= {f"check_{name}": found for name, found in check.items()}
        full += [values[name] - check[name] for name in CHECKED]
        refitted = names + CHECKED
        every = [summed._replace(job=_held(job, values, refitted)), checking]
        combine = Gaps(width, len(CHECKED) * count)

    scale = _scales(values, refitted)
    keep, of_fit = levels.keep(scale.shape[1]), {}
    if correction := levels.study.correction:
        from . import correcting

        of_fit = correcting.fit_errors(levels, summed, scale.shape[1])
    jackknife = Jackknife(
        samples, every, np.hstack(full), scale=scale, combine=combine, keep=keep, **of_fit
    )
    levels.take_errors(jackknife)
    if method.leaves_out:
        values |= normal_theory(values)
    else:
        values |= correcting.null_variances(correction, values) if correction else {}
        gaps = np.split(jackknife.se[:, width:], len(CHECKED), axis=1)
        values |= {f"check_{name}_se": se for name, se in zip(CHECKED, gaps, strict=True)}
        values |= {f"_{name}_differs": differs(values, name) for name in CHECKED}
        _explain_gaps(samples, job, checking, values)
    if levels.study.model.cluster and not method.leaves_out:  # Its groups are not independent.
        clustered = normal_theory(values)
        values |= {n: np.fmax(values[n], clustered[n]) for n in ("null_mu3", "null_excess")}
    values |= tested(values)
