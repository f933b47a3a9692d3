"""Any function of a result's estimates, with its errors by the delta method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf, nan
from textwrap import fill
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InputError
from .._base.notes import Note, doubts
from .._inference.doubts import ENOUGH_GROUPS
from .._inference.intervals import f_p_value, intervals
from .._inference.statistics import EVERY_STATISTIC
from .._options.style import CONFIDENCE
from . import words
from .estimates import Estimate, Estimates, covariance_of
from .forms import Section
from .records import WaldTest
from .watching import estimates_read

_FINE, _COARSE = 1 / 256, 1 / 8  # Steps in standard errors. A noisy function needs the second.
_CLOSE, _TOO_FAR = 0.01, 0.25  # How far the slopes may miss a coarse move, as a share of it.
_FEW = 8  # So many estimates that may have been read are simply tried one by one.


@dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """What `derive` gives: a function's values, and their errors.

    Attributes
    ----------
    estimate, se, df
        The values, their standard errors, and the degrees of freedom of those. Each is a number or
        an array, as the function's answer was.
    covariance
        The values' covariance matrix.
    notes
        The doubts on the estimates that the function read.
    """

    estimate: Any
    se: Any
    df: Any
    covariance: Floats
    notes: tuple[Note, ...]

    def interval(self, *, confidence: float = CONFIDENCE) -> tuple[Any, Any]:
        """The low and the high ends: the estimate less and plus a t quantile of standard errors."""
        ends = intervals("", self.estimate, self.se, self.df, confidence)
        low, high = (end if np.ndim(self.estimate) else float(end) for end in ends)
        return low, high

    def test(self) -> WaldTest:
        """Wald's test that all values are zero. Those that follow from the others add no `df`.

        The p-value is that of Hotelling's F, which allows for the error of the covariance.
        """
        estimate, se = np.atleast_1d(self.estimate, self.se)
        if np.isnan(se).any():
            return WaldTest(nan, len(se), nan)
        scale = np.where(se > 0, se, 1.0)
        variances, axes = np.linalg.eigh(self.covariance / scale / scale[:, None])
        along, varies = (estimate / scale) @ axes, variances > 1e-9
        if not varies.any() or np.abs(along[~varies]).sum() > 1e-3 * (1 + np.abs(along).max()):
            raise InputError(
                "Some combination of these values has no sampling error, so they cannot be tested "
                "together. Test fewer: none that is fixed, and fewer than there are groups."
            )
        statistic, count = float(np.sum(along[varies] ** 2 / variances[varies])), int(varies.sum())
        df = min(float(np.median(np.atleast_1d(self.df)[se > 0])), 1e6)
        left = max(df - count + 1, 1.0)
        return WaldTest(statistic, count, f_p_value(statistic / count * left / df, count, left))

    def __repr__(self) -> str:
        columns = np.atleast_1d(self.estimate, self.se, *self.interval())
        rows = [("", "estimate", "SE", f"{CONFIDENCE:.0%} interval")]
        for i, (estimate, se, low, high) in enumerate(zip(*columns, strict=True)):
            spelled = words.number(estimate), words.number(se, 2), words.interval(low, high)
            rows.append((str(i) if np.ndim(self.estimate) else "", *spelled))
        lines = ["  ".join(row) for row in words.aligned(rows, ">>>>")]
        first, counts = {n.code: n for n in self.notes[::-1]}, Counter(n.code for n in self.notes)
        for code, count in counts.items():
            more = f" See .notes for {count - 1:,} more like it." if count > 1 else ""
            lines.append(fill(f"Doubt: {first[code].message}{more}", 100, subsequent_indent="  "))
        return "\n".join(lines)


class _Function:
    """A user's function, as one of some estimates."""

    def __init__(self, function: Callable[[Any], Any], result: Any, estimates: Estimates) -> None:
        self._function, self._result, self._estimates = function, result, estimates
        self.value = _numbers(function(result))
        if not np.isfinite(self.value).all():
            raise InputError(
                f"The function gives {_first_bad(self.value)} at the estimates, and derive needs "
                "finite numbers. See whether the result's notes say why an estimate is NaN."
            )

    def moved(self, chosen: Sequence[Estimate], steps: Any) -> Floats:
        """Its values when some estimates move by so many standard errors."""
        pairs = zip(chosen, np.broadcast_to(steps, len(chosen)).tolist(), strict=True)
        values = {each: self._estimates.moved(each, step) for each, step in pairs}
        where = f"when {self._estimates.in_words(chosen[0])} is {values[chosen[0]]:.6g}"
        where += " and others move too" if len(chosen) > 1 else ""
        advice = "The delta method needs a function that works on both sides of each estimate."
        try:
            found = _numbers(self._function(self._result._with_estimates(values)))
        except Exception as error:
            raise InputError(f"The function fails {where}: {error!r}. {advice}") from error
        if found.shape != self.value.shape or not np.isfinite(found).all():
            what = _first_bad(found) if found.shape == self.value.shape else f"{found.size} values"
            raise InputError(f"The function gives {what} {where}. {advice}")
        return found

    def may_use(self, suspects: Sequence[Estimate]) -> Iterator[Estimate]:
        """Halve a list of estimates, and drop each part whose moving changes nothing."""
        steps = _COARSE * np.random.default_rng(0).uniform(0.5, 1.5, len(suspects))
        try:
            if (self.moved(suspects, steps) == self.value).all():
                return
        except InputError:
            pass  # The one that is to blame is named when it moves alone.
        if len(suspects) <= _FEW:
            yield from suspects
        else:
            yield from self.may_use(suspects[: len(suspects) // 2])
            yield from self.may_use(suspects[len(suspects) // 2 :])

    def _slopes(self, chosen: Sequence[Estimate], step: float) -> Floats:
        slopes = np.zeros((self.value.size, len(chosen)))
        for j, each in enumerate(chosen):
            if ((up := self.moved([each], step)) != self.value).any():
                slopes[:, j] = (up - self.moved([each], -step)) / self._width(each, step)
        return slopes

    def _width(self, estimate: Estimate, step: float) -> float:
        return self._estimates.moved(estimate, step) - self._estimates.moved(estimate, -step)

    def gradients(self, chosen: Sequence[Estimate]) -> Floats:
        """Central differences, shaped (values, estimates), which must predict one coarse move."""
        if not chosen:
            return self._slopes(chosen, _FINE)
        steps = (
            np.random.default_rng(0).choice([-_COARSE, _COARSE], len(chosen)) / len(chosen) ** 0.5
        )
        up, down = (self.moved(chosen, sign * steps) - self.value for sign in (1, -1))
        widths = np.array(list(map(self._width, chosen, steps)))
        for step, allowed in (_FINE, _CLOSE), (_COARSE, _TOO_FAR):
            slopes = self._slopes(chosen, step)
            size, rounding = np.linalg.norm(slopes * widths, axis=1), 1e-12 * abs(self.value).max()
            predicts = abs(up - down - slopes @ widths) <= allowed * size + rounding
            if (predicts & (abs(up + down) <= 4 * size + rounding)).all():
                return slopes
        raise InputError(
            "The function has no clear slope at the estimates, which the delta method needs. If it "
            "calls an optimiser, tighten the tolerance. Avoid corners, such as abs(x) at 0."
        )


def _numbers(answer: Any) -> Floats:
    try:
        numbers = np.array(answer, np.float64)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if answer is None or numbers.ndim > 1 or not numbers.size:
        raise InputError(
            f"The function must return a number or a flat sequence of numbers, not {answer!r:.80}."
        )
    return numbers


def _first_bad(values: Floats) -> str:
    at = int(np.isfinite(values).argmin())
    return f"{values.flat[at]} in position {at}" if values.ndim else str(values)


def _concerns(note: Note, section: Section, read: Sequence[Estimate]) -> bool:
    """Whether a note casts doubt on some estimates of its result. None of them is NaN."""
    statistics = [EVERY_STATISTIC.get(each.name) for each in read]
    order = max(statistic.order if statistic else 2 for statistic in statistics)
    if note.code == "few_groups":
        return note.figures.get("enough", 0) <= ENOUGH_GROUPS[order]
    if note.code == "means_not_compared":
        return any(each.name == "mean" for each in read)
    if note.code == "not_identified" or (note.code == "impossible_moments" and order == 2):
        return False
    levels = section.keys.get("level", ())
    reads_a_share = any(statistic and statistic.possible == (0, 1) for statistic in statistics)
    on_level = note.level not in levels or note.level in [levels[each.line] for each in read]
    return note.code in doubts() and (on_level or reads_a_share)


def _doubts(sections: Sequence[Section], read: Sequence[Estimate]) -> Iterator[Note]:
    for number in dict.fromkeys(each.result for each in read):
        section, its = sections[number], [each for each in read if each.result == number]
        name = ", ".join(filter(None, [words.label(section.y), section.place]))
        for note in (note for note in section.notes if _concerns(note, section, its)):
            yield replace(note, message=f"{name}: {note.message}") if len(sections) > 1 else note


def derive(result: Any, function: Callable[[Any], Any]) -> Derived:
    """See `Exports.derive`."""
    estimates = Estimates(result._sections())
    called = _Function(function, result, estimates)
    read, suspects, again = estimates_read(result, function, estimates)
    if not np.array_equal(_numbers(again), called.value):
        raise InputError("The function gives two answers for the same estimates. Fix its seed.")
    for name in dict.fromkeys(each.name for each in suspects):
        read += called.may_use([each for each in suspects if each.name == name])

    gradients = called.gradients(read)
    used = gradients.any(axis=0)
    read, gradients = [read[j] for j in np.flatnonzero(used)], gradients[:, used]
    covariance = covariance_of(estimates, read, gradients)

    # Each estimate lends its degrees of freedom, by its part in a value's variance.
    se, df = np.reshape([(estimates.se(each), estimates.df(each)) for each in read], (-1, 2)).T
    with np.errstate(all="ignore"):
        parts = np.nan_to_num(np.square(gradients * se))
        df = np.where(parts.any(axis=1), parts.sum(axis=1) / np.nansum(parts / df, axis=1), inf)
    found = called.value, np.sqrt(np.diag(covariance).clip(0)), df
    value, se, df = found if called.value.ndim else (each.item() for each in found)
    return Derived(value, se, df, covariance, tuple(_doubts(estimates.sections, read)))
