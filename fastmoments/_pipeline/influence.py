"""The `influential_group` notes: one group, or one wild value, that decides an estimate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base.notes import Note, NoteOnEach, note
from .._base.wording import listed
from .._inference.doubts import is_weak
from .._inference.statistics import STATISTICS
from .._report.results import Remark
from .._report.words import label, number
from .study import Study, remarks_of

if TYPE_CHECKING:
    from .._compiled.reduction.jobs import Values
    from .._inference.jackknife import Influence

CODE = "influential_group"
_FEWEST = 10  # Of fewer groups, one is bound to stand out. It is then named only if it is wild.
_MOST_RESULTS = 1000  # The same holds among more results, where chance alone would name many.
_WILD = 10.0  # A group is wild if it multiplies a variance by so much.
_WILD_KURTOSIS = 100.0
_CANCELLED = 1e-10  # A fourth moment this small beside its terms has about three digits left.


def watched_statistics(study: Study) -> tuple[tuple[str, ...], float]:
    """Those whose influential groups are to be found, and the least factor that a group adds."""
    return (("mu2",), _WILD) if study.size > _MOST_RESULTS else (("mu2", "skewness", "kurtosis"), 0)


def _note(
    study: Study, level: str, found: Mapping[str, tuple[float, Influence]], groups: float
) -> Iterator[Note]:
    """On one group and one level. `found` has each statistic's estimate, and that influence."""
    estimate, first = next(iter(found.values()))
    is_wild = "mu2" in found and abs(estimate) > _WILD * abs(first.without)
    if not is_wild and groups < _FEWEST:
        return
    column, say = study.model.left_out, ["dominates"]
    who = f"The unit with {column} = {label(first.id)}"
    if study.options.min_count is not None:
        who = f"One {column!r} unit"
    figures: dict[str, float] = {}
    changes = []
    if not study.too_few(np.array(groups - 1)):
        say.append("without")
        for name, (estimate, influence) in found.items():
            figures |= {name: estimate, f"{name}_without": influence.without}
            without, full = number(influence.without, 3), number(estimate, 3)
            changes.append(f"{STATISTICS[name].title} is {without}, not {full}")
    say.append("wild" if is_wild else "advice")
    titles = listed([STATISTICS[name].title for name in found])
    yield note(
        CODE, level, say, who=who, titles=titles, changes=", and the ".join(changes), **figures
    )


def on_influential_groups(
    study: Study,
    names: Sequence[str],
    values: Values,
    influential: Mapping[tuple[int, int, str], Influence],
) -> Iterator[Remark]:
    """A note for each group and level. `influential` is by sample, level and statistic."""
    unusable = is_weak(values)
    by_group: dict[tuple[int, int, object], dict[str, tuple[float, Influence]]] = {}
    for (sample, level, name), influence in influential.items():
        estimate = values[name].item(sample, level)
        if estimate == estimate and not (STATISTICS[name].is_shape and unusable[sample, level]):
            by_group.setdefault((sample, level, influence.id), {})[name] = estimate, influence
    notes: dict[int, list[Note]] = {}
    groups = values.get("clusters", study.counts)[:, 0]
    for (sample, level, _), found in sorted(by_group.items(), key=lambda item: item[0][:2]):
        for each in _note(study, names[level], found, groups[sample]):
            notes.setdefault(sample, []).append(each)
    return remarks_of(notes, study.size)


def on_lost_digits(names: Sequence[str], values: Values) -> Iterator[Remark]:
    """A wild row's fourth power enters the sums of every level, and must cancel from most.

    Its part in the mean of a unit of n rows is 1 / n, and a level has 1 / n as many units as rows.
    """
    is_wild = values["kurtosis"][:, -1:] > _WILD_KURTOSIS
    if not np.count_nonzero(is_wild):
        return
    terms = values["mu4"][:, -1:] / values.get("size_mean", 1.0) ** 3
    lost = is_wild & (np.abs(values["mu4"]) < _CANCELLED * terms)
    for level, name in enumerate(names):
        yield Remark(lost[:, level], NoteOnEach(CODE, name, ["lost_digits"], {}), CODE)  # type: ignore[arg-type]
