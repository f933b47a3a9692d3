"""`serial_lags`: leave-out's estimates from rows that are far enough apart to be independent."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._base.notes import NOTES, Note, note
from ..._compiled.reduction.jobs import Job
from ..._engines.shards import Summed
from ..._engines.timeline import timeline_of
from ..._inference.hypotheses import normal_theory, tested
from ..._inference.jackknife import Jackknife
from ..._inference.statistics import STATISTICS
from ..._options.model import RESIDUAL
from ..._pipeline.in_time import on_untimed
from ..._pipeline.levels import Levels
from ..._report.results import Remark, Vector
from . import Method, notes
from .spaced_sums import SpacedCells, SpacedSets

_SOLVED = tuple(name for name, statistic in STATISTICS.items() if statistic.formula is not None)
_FOR_NOTES = ("positive_mu2", "raw_variance", "null_se", "count_used", "spread_cv")

_SPACED = "{order} rows that are all more than {lags:,} apart in {time!r}"
NOTES["not_identified"].sentences.update(
    no_spaced_rows=f"With serial_lags={{lags}}, {{level!r}} cannot be estimated at order "
    f"{{order}}: it needs {{needed}} with {_SPACED}.",
    fewer_lags="Try fewer serial_lags, or a lower order.",
)
NOTES["units_left_out"].sentences.update(
    too_short="The moments of {level!r} describe {used:,} of the {count:,} {members}. The others "
    f"are too short: each needs {_SPACED}.",
    their_rows="The moments of {level!r} describe the {used:,} of the {count:,} rows that have a "
    "time, and lie in {inner!r} units that are long enough.",
    small_parents="Its {parent!r} unit must also hold {order} such units.",
    fewer_lags="Fewer serial_lags or a lower order use more.",
)


@np.errstate(all="ignore")  # What is not identified is NaN.
def _add_errors(levels: Levels, summed: Summed) -> dict[str, Vector]:
    values, samples = levels.values, levels.study.samples
    total = np.abs(np.nan_to_num(values["raw_variance"])).sum(axis=1, keepdims=True)
    sd = np.broadcast_to(np.sqrt(np.where(total > 0, total, 1.0)), values["mu2"].shape)
    scale = np.hstack([sd ** -STATISTICS[name].dimension for name in _SOLVED])
    full = np.hstack([values[name] for name in _SOLVED])
    joint = full.shape[1] if samples.size == 1 else 0
    jackknife = Jackknife(samples, [summed], full, scale=scale, joint=joint)
    levels.take_errors(jackknife)
    values |= normal_theory(values)
    values |= tested(values)
    return {"_covariance": levels.covariance_fact(jackknife.covariance())} if joint else {}


def replace_estimates(levels: Levels, plain: Job) -> dict[str, Vector]:
    """Turn the values of `plain` leave-out into those from spaced sets, and return the facts."""
    values, samples, method = levels.values, levels.study.samples, levels.study.options
    lags, order = int(method.serial_lags), int(method.order)
    job = plain._replace(
        formulas=SpacedSets(order),
        cells=SpacedCells(timeline_of(samples).scale, lags, order),
        names=(*_SOLVED, *_FOR_NOTES, "count"),
        solved=_SOLVED,
    )
    (summed,) = samples.sums(job)
    mean = values.pop("mean")  # It keeps its own standard error, which is clustered.
    found = job.values(summed.sums, job.names)
    found["timed_count"] = found.pop("count")
    values |= found
    facts = _add_errors(levels, summed) if method.se else {}
    values["mean"] = mean
    return facts | {"serial_lags": np.full(samples.size, lags)}


def _reworded(levels: Levels, method: Method, found: Note, sample: int) -> Note:
    """A note on the innermost groups or their rows, as it is when they need spaced sets."""
    names, level = levels.names, found.level
    if level is None or level not in names[-2:]:
        return found
    position, inner = names.index(level), names[-2]
    used, count = (int(levels.values[n][sample, position]) for n in ("count_used", "count"))
    facts = {"order": int(method.order), "lags": int(method.serial_lags or 0), "inner": inner}
    facts |= {"time": levels.study.model.time, "parent": names[position - 1]}
    nested = level != RESIDUAL and position > 0
    if found.code == "units_left_out":
        say = ["too_short", *(["small_parents"] if nested else []), "fewer_lags"]
        say = ["their_rows"] if level == RESIDUAL else say
        members = notes.members_of(level)
        return note(found.code, level, say, used=used, count=count, members=members, **facts)
    if used:  # The cause lies in the sampling weights.
        return found
    needed = f"one {inner!r} unit" if level == RESIDUAL else f"{method.order} {inner!r} units"
    needed += f" of one {names[position - 1]!r} unit" if nested else ""
    return note(found.code, level, ["no_spaced_rows", "fewer_lags"], needed=needed, **facts)


def remarks(levels: Levels, method: Method) -> Iterator[Remark]:
    """Leave-out's notes, with those that say which groups are too short."""

    def reworded(remark: Remark, sample: int) -> list[Note]:
        return [_reworded(levels, method, found, sample) for found in remark.on(sample)]

    for remark in notes.remarks(levels, method):
        if remark.code in ("units_left_out", "not_identified"):
            yield remark._replace(notes=partial(reworded, remark))
        else:
            yield remark
    yield on_untimed(levels.study, levels.values["timed_count"][:, -1])
