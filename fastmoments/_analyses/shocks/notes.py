"""What a result of `shocks` says of its windows, and of the check of `serial_lags`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._base.arrays import Floats, Ints, Numbers
from ..._base.errors import InputError
from ..._base.notes import NOTES, Note, note
from ..._pipeline.in_time import on_untimed
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark
from ..moments import serial_check  # noqa: F401  It declares the note that gains a sentence here.
from . import SHOCKS

NOTES["not_identified"].sentences.update(
    no_window="The {level} shock cannot be estimated: it needs {order} {inner!r} units that have "
    "{window}.",
    heavy_weights="Not every moment of the {level} shock can be estimated: at some wave, two or "
    "three sampling weights dwarf all the others, and rounding would decide. Trim the weights.",
)
NOTES["units_left_out"].sentences.update(
    no_shock_here="This wave has no {level} shock: that needs {order} {inner!r} units that have "
    "{window}.",
    outside_windows="{unused:,} of the {rows:,} rows lie in no window, and are not used. A shock "
    "needs at least {window}, from one {inner!r} unit.",
    stray_times="If {time!r} has stray times between the waves, filter them out, or pass the "
    "wave's number.",
)
NOTES["serial_correlation"].sentences.update(
    more_lags="The {level} variance is {mu2:.3g} with serial_lags={lags}, but {next_mu2:.3g} with "
    "{next_lags}, at the same waves (the SE of the difference is {se:.2g}). Either transitory "
    "shocks last longer, or the persistent part is no random walk. Try serial_lags={next_lags} "
    "(--serial-lags).",
)
NOTES["model_mismatch"].sentences.update(
    spread_of_shocks="Some {inner!r} units have larger shocks than others, wave after wave. That "
    "raises the transitory kurtosis by about {bias:.2g}, and makes the tests of shape unreliable. "
    "The variances are not affected.",
)
NOTES["time_not_checked"].sentences.update(
    more_lags="serial_lags={lags} could not be checked against {next_lags}: too few {inner!r} "
    "units have the longer windows.",
)


def assumption(study: Study) -> str:
    """What the estimates rest on, and how to check it."""
    lags, time = study.options.serial_lags, study.model.time
    apart = f" more than {lags:,} apart" if lags else ""
    check = "" if study.options.se else " Check with se=True (--se)."
    return (
        f"Permanent shocks are for one unit of {time!r}. Assumes a random walk, and that "
        f"transitory shocks{apart} are independent.{check}"
    )


def _window(shock: str, lags: int) -> str:
    """The rows that a shock needs, in words."""
    if not lags:
        return f"{'four' if shock == 'permanent' else 'three'} waves in a row"
    middle = "two waves in a row" if shock == "permanent" else "a wave"
    return f"{middle}, and the nearest waves more than {lags:,} before and after"


def _no_window(study: Study, code: str, say: str, shock: str) -> Note:
    window = _window(shock, study.options.serial_lags)
    facts = {"order": int(study.options.order), "inner": study.model.levels[-1]}
    return note(code, shock, [say], window=window, **facts)


def no_shocks(study: Study, waves: int) -> InputError:
    """The error for data in which no wave has a shock."""
    time, inner = study.model.time, study.model.levels[-1]
    window = _window("transitory", study.options.serial_lags)
    return InputError(
        f"No shock can be estimated. The waves are the {waves:,} distinct times in {time!r}, and "
        f"a shock needs {study.options.order} {inner!r} units that have {window}. If each unit "
        "has its own dates, pass as time what they share: the year, or the wave's number."
    )


def too_many_waves(study: Study, waves: int, most: int) -> InputError:
    """The error for times that cannot be waves."""
    return InputError(
        f"{study.model.time!r} has {waves:,} distinct times, and shocks takes at most {most:,} "
        f"waves. Pass as time what the {study.model.levels[-1]!r} units share: the year, or the "
        "wave's number."
    )


def on_estimates(levels: Levels, estimable: Numbers) -> Iterator[Remark]:
    """Notes on shocks that are absent. `estimable` is true if any wave of the sample has one."""
    study, values = levels.study, levels.values
    unseen = values["count"] == 0

    def never(_: int, level: int) -> Note:
        return _no_window(study, "not_identified", "no_window", SHOCKS[level])

    def not_here(_: int, level: int) -> Note:
        return _no_window(study, "units_left_out", "no_shock_here", SHOCKS[level])

    def rounded(_: int, level: int) -> Note:
        return note("not_identified", SHOCKS[level], ["heavy_weights"])

    at_edge = unseen & estimable
    yield from levels.by_level(
        not_identified=(unseen & ~at_edge, never), units_left_out=(at_edge, not_here)
    )
    lost = np.isnan(values[f"mu{study.options.order}"]) & ~unseen
    yield from levels.by_level(not_identified=(lost, rounded))


def on_rows(study: Study, timed: Floats, used: Floats) -> Iterator[Remark]:
    """Notes on rows without a time, and on rows in no window."""
    model = study.model

    def outside(sample: int) -> list[Note]:
        rows, unused = int(timed[sample]), int(timed[sample] - used[sample])
        say = ["outside_windows", "stray_times"] if 2 * unused > rows else ["outside_windows"]
        window = _window("transitory", study.options.serial_lags)
        names = {"inner": model.levels[-1], "time": model.time, "window": window}
        return [note("units_left_out", None, say, unused=unused, rows=rows, **names)]

    yield on_untimed(study, timed)
    yield Remark(used < timed, outside, "units_left_out")


def on_lags(
    study: Study, next_lags: Ints, mu2: Floats, next_mu2: Floats, se: Floats, differs: Numbers
) -> Iterator[Remark]:
    """Notes on the check. The permanent variance speaks for both, if both differ."""
    lags, inner = study.options.serial_lags, study.model.levels[-1]

    def worded(code: str, sample: int) -> list[Note]:
        facts = {"lags": lags, "next_lags": next_lags.item(sample), "inner": inner}
        if code == "time_not_checked":
            return [note(code, None, ["more_lags"], **facts)]
        at = sample, int(differs[sample].argmax())
        facts |= {"mu2": mu2.item(at), "next_mu2": next_mu2.item(at), "se": se.item(at)}
        return [note(code, SHOCKS[at[1]], ["more_lags"], **facts)]

    unchecked = np.isnan(se).all(axis=1)
    for code, applies in (
        ("serial_correlation", differs.any(axis=1)),
        ("time_not_checked", unchecked),
    ):
        yield Remark(applies, partial(worded, code), code)
