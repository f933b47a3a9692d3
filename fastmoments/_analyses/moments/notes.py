"""Which notes the estimates of the levels get, and why a moment cannot be estimated."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from math import isnan, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Numbers
from ..._base.notes import NOTES, Note, NoteOnEach, note
from ..._base.wording import listed
from ..._inference.doubts import CHECKED, is_noisy
from ..._inference.statistics import STATISTICS
from ..._options.model import RESIDUAL
from ..._pipeline.in_time import on_untimed
from ..._pipeline.levels import Levels
from ..._report.results import Remark
from . import Method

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


class _Lack(NamedTuple):
    """What one level lacks, and what its sizes would allow."""

    name: str
    orders: tuple[int, ...]
    has_mu4: bool
    has_pooled: bool


def members_of(level: str) -> str:
    """Words for the units of a level."""
    return "rows" if level == RESIDUAL else f"{level!r} units"


def _reason(level: _Lack, position: int, order: int) -> list[str]:
    """The sentences on why a level cannot give a moment, which is the first that it lacks."""
    if order == 4 and level.has_mu4:
        return ["singular"]
    if position == 0:
        return ["few_units"]
    if order == 4:
        return ["small_parents", "use_pooled"] if level.has_pooled else ["no_two_parents"]
    if order == 3:
        return ["small_parents"]
    if level.name == RESIDUAL:
        return ["single_rows"]
    return ["single_members"]


@lru_cache(maxsize=256)  # Many small by-groups lack the same things.
def _notes(levels: Sequence[_Lack], groups: int) -> list[Note]:
    notes = []
    for i, (name, lacking, _, _) in enumerate(levels):
        causes: dict[int, list[int]] = {}
        for order in lacking[:1] if 2 in lacking else lacking:
            innermost = max(j for j, level in enumerate(levels) if order in level.orders)
            causes.setdefault(innermost, []).append(order)
        messages = []
        for cause, orders in causes.items():
            titles = [STATISTICS[f"mu{k}"].title for k in (lacking if 2 in orders else orders)]
            reason = _reason(levels[i], i, orders[0]) if cause == i else ["inner_cause"]
            sentences = note(
                "not_identified",
                name,
                ["moments", *reason],
                moments=listed(titles),
                cause=levels[cause].name,
                parent=levels[i - 1].name,
                members=members_of(name),
                order=orders[0],
                groups=groups,
                or_move=", or put it further out if the order looks reversed" if i > 1 else "",
            )
            messages.append(sentences.message)
        if messages:
            notes.append(Note("not_identified", name, " ".join(messages)))
    return notes


def _under_independence(levels: Levels, order: int, sample: int) -> list[Note]:
    values, lacks = levels.values, []
    for level, name in enumerate(levels.names):
        moments = {k: values[f"mu{k}"].item(sample, level) for k in range(2, order + 1)}
        lacking = tuple([k for k, moment in moments.items() if moment != moment])
        allowed = (values[what].item(sample, level) > 0 for what in ("has_mu4", "has_pooled"))
        lacks.append(_Lack(name, lacking, *allowed))
    return _notes(tuple(lacks), min(int(values["count"][sample, 0]), 4))


def _spacing(levels: Levels, level: int) -> dict[str, Any]:
    """With `serial_lags`, the facts for a note on the innermost groups or their rows."""
    lags, names = levels.study.options.serial_lags, levels.names
    if lags is None or level < len(names) - 2:
        return {}
    return {"lags": lags, "inner": names[-2], "time": levels.study.model.time}


def _under_leave_out(levels: Levels, order: int, sample: int) -> Iterator[Note]:
    names, values = levels.names, levels.values
    for i in np.flatnonzero(np.isnan(values[f"mu{order}"][sample])).tolist():
        name, parent, spacing = names[i], names[i - 1], _spacing(levels, i)
        needed = f"at least {order} {members_of(name)}"
        if name != RESIDUAL:
            needed += f" that each hold at least {order} {members_of(names[i + 1])}"
        say = ["inner_leave_out" if i else "leave_out"]
        say.append("try_lower" if order > 2 else "try_independent")
        if spacing:
            needed = f"one {parent!r} unit" if name == RESIDUAL else f"{order} {name!r} units"
            needed += f" of one {parent!r} unit" if i and name != RESIDUAL else ""
            say = ["no_spaced_rows", "fewer_lags"]
        if values["count_used"][sample, i]:
            say = ["extreme_weights"]
        yield note(
            "not_identified", name, say, order=order, needed=needed, parent=parent, **spacing
        )


def not_identified(levels: Levels, method: Method) -> Iterator[Remark]:
    """A note for each level that lacks a moment."""
    values, order = levels.values, method.order
    # Without the variance there is no higher moment. But pairs give a fourth and no third.
    lacking = np.isnan(np.maximum(values[f"mu{order}"], values[f"mu{min(order, 3)}"]))
    if correction := levels.study.correction:  # Where that is the cause, it has its own note.
        lacking[correction.lacks(order).any(axis=1)] = False
    if np.count_nonzero(lacking):
        notes = _under_leave_out if method.leaves_out else _under_independence
        yield Remark(lacking.any(axis=1), partial(notes, levels, order), "not_identified")


_CLEAR_CORRELATION, _CLEAR_SPREAD = 0.1, 0.3


def _causes(levels: Levels, sample: int, level: int) -> Iterator[str]:
    """What the check saw at a level, and at those inside it, that breaks the model."""
    names, values = levels.names, levels.values
    for i in range(max(level - 1, 0), len(names)):
        correlation = values["check_size_correlation"].item(sample, i)
        if abs(correlation) > max(_CLEAR_CORRELATION, 3 / sqrt(values["count"].item(sample, i))):
            yield (
                f"the means of {members_of(names[i])} go with their sizes "
                f"(correlation {correlation:.2f})"
            )
        spread = values["check_spread_cv"].item(sample, i)
        if i and i >= level and spread > _CLEAR_SPREAD:
            yield (
                f"the variance of {names[i]!r} differs between {members_of(names[i - 1])} "
                f"(by {spread:.0%} of its mean)"
            )


def _gap(name: str, values: dict[str, float]) -> tuple[str, dict[str, float]]:
    """The words for a statistic on which the two estimators differ, and its figures."""
    figures = {n: values[n] for n in (name, f"check_{name}", f"check_{name}_se")}
    here, leave_out, se = figures.values()
    words = f"{STATISTICS[name].title} is {here:.3g} here and {leave_out:.3g} by leave-out"
    same = values[f"check_same_units_{name}"]
    if isnan(same) or values["check_count_used"] == values["count"]:
        return f"{words} (SE of the difference {se:.2g})", figures
    figures[f"check_same_units_{name}"] = same
    return f"{words} ({same:.3g} here on the same units)", figures


def _mismatch(levels: Levels, method: Method, sample: int, level: int) -> Note:
    """It tells of the gaps that the choice of units does not explain, if there are any."""
    values = {name: float(found.item(sample, level)) for name, found in levels.values.items()}
    differing = [name for name in CHECKED if values[f"_{name}_differs"] > 0]
    failing = [name for name in differing if not values[f"check_other_units_{name}"]]
    gaps = [_gap(name, values) for name in failing or differing]
    facts: dict[str, Any] = {name: x for _, figures in gaps for name, x in figures.items()}
    facts["gaps"] = ", and its ".join(words for words, _ in gaps)
    name = levels.names[level]
    if not failing:
        used, count = int(values["check_count_used"]), int(values["count"])
        return note("model_mismatch", name, ["other_units"], used=used, count=count, **facts)
    remedy = "estimator='leave-out'"
    if values["check_order"] < 4:
        remedy += f", order={values['check_order']:.0f}"
    if not method.rule.counts_alike:
        remedy += " with no weighting"
    causes = listed([*_causes(levels, sample, level)] or ["spread or size goes with the effects"])
    return note("model_mismatch", name, ["fails", "cause"], causes=causes, remedy=remedy, **facts)


def _noisy_weighting(levels: Levels, noisy: Numbers) -> Iterator[Remark]:
    for level, name in enumerate(levels.names):
        if noisy[:, level].any():
            cut = 1 - 1 / np.fmax(levels.values["precision_gain"][:, level], 1)
            notes = NoteOnEach("noisy_weighting", name, (), {"cut": cut})
            yield Remark(noisy[:, level], notes, notes.code)  # type: ignore[arg-type]


def _left_out(levels: Levels, order: int, sample: int, level: int) -> Note:
    names = levels.names
    used, count = (int(levels.values[n].item(sample, level)) for n in ("count_used", "count"))
    which = []
    if names[level] != RESIDUAL:
        which.append(f"with at least {order} {members_of(names[level + 1])}")
    if level:
        which.append(f"in {members_of(names[level - 1])} that have at least {order} of them")
    say = ["units", "lower"] if order > 2 else ["units"]
    words: dict[str, Any] = {"members": members_of(names[level]), "which": ", ".join(which)}
    if spacing := _spacing(levels, level):
        say = ["too_short", *(["small_parents"] if level else []), "fewer_lags"]
        say = ["their_rows"] if names[level] == RESIDUAL else say
        words |= spacing | {"order": order, "parent": names[level - 1]}
    return note("units_left_out", names[level], say, used=used, count=count, **words)


def remarks(levels: Levels, method: Method) -> Iterator[Remark]:
    """All notes on the estimates, and on choices that cost exact unbiasedness."""
    values = levels.values
    used, counts = values["count_used"], values["count"]
    yield from not_identified(levels, method)
    noisy = is_noisy(values) if "precision_gain" in values else None
    yield from levels.plausibility(not method.leaves_out, noisy)
    if noisy is not None and np.count_nonzero(noisy):
        yield from _noisy_weighting(levels, noisy)
    if method.se:
        yield from levels.standard_errors(np.where(used > 0, used, counts)[:, 0])
    if method.leaves_out:
        some = (used > 0) & (used < counts)
        yield from levels.by_level(units_left_out=(some, partial(_left_out, levels, method.order)))
    elif method.se:
        failed = np.any([values[f"_{name}_differs"] > 0 for name in CHECKED], axis=0)
        yield from levels.by_level(model_mismatch=(failed, partial(_mismatch, levels, method)))
    if method.printed and method.order == 4:
        yield Remark(np.ones(len(counts), bool), [note("biased", levels.names[0])])
    if method.needs_pilot:
        yield Remark(np.ones(len(counts), bool), [note("estimated_weights")])
    if method.serial_lags is not None:
        yield on_untimed(levels.study, values["timed_count"][:, -1])
