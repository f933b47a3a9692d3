"""The usual plot: a dot and an interval for each estimate."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf, isfinite, isnan, nan
from typing import Any, NamedTuple, get_args

from .._base.errors import InputError
from .._inference.intervals import normal_quantile
from .._inference.statistics import STATISTICS
from .._options.checks import check_choice
from .._options.style import PlotKind, Style
from . import words
from .density_plot import density_plot
from .entries import Entry, Tables, all_lines, applies, entries_of
from .figures import COLOURS, GREY, MARKERS, add_legend, figure_class, new_figure, plain_text
from .forms import Column, Row
from .grid import chosen_columns
from .words import Labels

_MOST_TICKS = 12
_MOST_REACH = 3  # How far an interval may stretch the scale, in spans of the estimates.

# How each sign is drawn, here and in the legend.
_SIGNS: dict[str, dict[str, Any]] = {
    "no upper end": {"marker": r"$\infty$", "markersize": 9, "markeredgewidth": 0},
    "ends off the scale": {"marker": "^", "markersize": 5},
    "no interval": {"marker": "$?$", "markersize": 8, "markeredgewidth": 0},
    "impossible value": {"marker": "o", "markerfacecolor": "white"},
    "unusable: variance near zero": {"marker": "x", "markersize": 6},
}


class _Point(NamedTuple):
    """One level's estimate in one by-group. Any of its numbers may be NaN."""

    x: float
    y: float = nan
    low: float = nan
    high: float = nan
    impossible: bool = False
    unusable: bool = False
    lacks_interval: bool = False  # Although one was asked for. A bare dot would look precise.


def _point(x: float, row: Row, column: Column, confidence: float) -> _Point:
    name, y = column.name, row.get(column.name)
    if y is None or not isfinite(y) or column.is_unusable(row):
        return _Point(x, unusable=column.is_unusable(row))
    low, high = column.interval(row, confidence)
    lacks_interval = f"{name}_se" in row and (isnan(low) or isnan(high))
    return _Point(x, y, low, high, column.is_impossible(row), lacks_interval=lacks_interval)


def _scale(points: Sequence[_Point], column: Column) -> tuple[float, float]:
    """Limits that hold every usable estimate, and each interval that would not flatten them.

    An arm that is cut stays as long as the other, or it would look like the shorter one.
    """
    anchors = [end for end in column.possible if isfinite(end)] or [column.normal or 0.0]
    held = [*anchors, *(point.y for point in points if isfinite(point.y))]
    unit = 0.0 if column.dimension else max(1.0, abs(column.normal or 0))
    reach = _MOST_REACH * max(max(held) - min(held), unit)
    least, most = min(held) - reach, max(held) + reach
    for point in points:
        ends = [end for end in (point.low, point.high) if least <= end <= most]
        held += [*ends, 2 * point.y - ends[0]] if len(ends) == 1 else ends
    low, high = min(held), max(held)
    margin = 0.1 * (high - low) or 1.0
    return low - margin, high + margin


def _colour(level: int) -> str:
    return COLOURS[level % len(COLOURS)]


def _dots(level: int, few: bool = True) -> dict[str, Any]:
    marker = MARKERS[level % len(MARKERS)]
    return {
        "color": _colour(level),
        "marker": marker,
        "linestyle": "",
        "markersize": 5 if few else 2,
    }


def _draw_signs(axes: Any, points: Sequence[_Point], level: int, few: bool) -> Iterator[str]:
    """Draw what a dot and a line cannot say, and yield the name of each sign that occurs."""
    bottom, top = axes.get_ylim()
    above = top + 0.03 * (top - bottom)
    places = {
        "no upper end": [(p.x, above) for p in points if p.high == inf],
        "ends off the scale": [(p.x, top) for p in points if top < p.high < inf],
        "no interval": [(p.x, above) for p in points if p.lacks_interval],
        "impossible value": [(p.x, p.y) for p in points if p.impossible],
        "unusable: variance near zero": [(p.x, bottom) for p in points if p.unusable],
    }
    for sign, marked in places.items():
        style = _dots(level, few) | _SIGNS[sign]
        if sign == "impossible value":
            style["marker"] = _dots(level)["marker"]
        if marked:
            axes.plot(*zip(*marked, strict=True), **style, clip_on=False, zorder=3, label=sign)
            yield sign
    if below := [p.x for p in points if p.low < bottom]:
        style = _dots(level, few) | {"marker": "v"}
        axes.plot(below, [bottom] * len(below), **style, clip_on=False, zorder=3)
        yield "ends off the scale"


def _draw_panel(
    axes: Any, levels: Mapping[int, Sequence[_Point]], column: Column, few: bool
) -> set[str]:
    """One statistic of each level. Return the signs that the legend must explain."""
    bottom, top = _scale([point for points in levels.values() for point in points], column)
    axes.set_ylim(bottom, top)
    for level, points in levels.items():
        x, y = [p.x for p in points], [p.y for p in points]
        # The scale comes first, so that NaN stays NaN and an infinite end is cut.
        low = [bottom if p.low < bottom else p.low for p in points]
        high = [top if p.high > top else p.high for p in points]
        axes.vlines(x, low, high, _colour(level), linewidth=1.2 if few else 0.4)
        axes.plot(x, y, **_dots(level, few))
    if column.normal is not None:
        axes.axhline(column.normal, color=GREY, linestyle="--", linewidth=1, zorder=0)
    axes.spines[["top", "right"]].set_visible(False)
    return {sign for i, points in levels.items() for sign in _draw_signs(axes, points, i, few)}


def _say_what_is_absent(axes: Any, points: Sequence[_Point]) -> None:
    """Where each level has a place of its own, there is room for words."""
    for point in (point for point in points if not isfinite(point.y)):
        text = "unusable" if point.unusable else "no estimate"
        where = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        axes.text(point.x, 0.06, text, **where, color=GREY, rotation=90, fontsize="small")


def _set_ticks(axes: Any, places: Sequence[str], at: Sequence[float], title: str) -> None:
    step = -(-len(places) // _MOST_TICKS)
    ticks = [plain_text(t if len(t) <= 24 else f"{t[:22]}...") for t in places[::step]]
    crowded = len(ticks) * (max(map(len, ticks)) + 1) > 32
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(at[::step], ticks, **slanted)
    axes.set(xlim=(-0.5, at[-1] + 0.5), xlabel=plain_text(title))


def _place(entry: Entry) -> str:
    return ", ".join(filter(None, [entry.name, *entry.by.values()]))


def _positions(entries: Sequence[Entry]) -> Sequence[float]:
    """Where some times stand, in units of their least distance. Text is spaced evenly."""
    times = [next(iter(entry.section.by.values())) for entry in entries]
    if any(isinstance(time, str | None) for time in times):
        return range(len(times))
    step = min((b - a for a, b in pairwise(times) if b != a), default=None)
    return [(time - times[0]) / step if step else 0 for time in times]


def _draw_outcome(
    line: Sequence[Any],
    entries: Sequence[Entry],
    titles: Mapping[Column, str],
    levels: Sequence[str],
    across: bool,
    confidence: float,
) -> set[str]:
    """A row of panels: `across` by-groups and results, or else with a place for each level."""
    places = list(map(_place, entries)) if across else levels
    signs, is_timed = set(), entries[0].section.facts.get("_over_time")
    at = _positions(entries) if is_timed else range(len(places if across else entries))
    for axes, (column, title) in zip(line, titles.items(), strict=True):
        points = {}
        for i, level in enumerate(levels):
            start = 0.4 * ((i + 0.5) / len(levels) - 0.5) if across else i
            points[i] = [
                _point(start + place, entry.lines[level], column, confidence)
                for place, entry in zip(at, entries, strict=True)
                if level in entry.lines and applies(entry, entry.lines[level], column)
            ]
        signs |= _draw_panel(axes, points, column, few=len(places) <= 4 * _MOST_TICKS)
        if not across:
            _say_what_is_absent(axes, [point for some in points.values() for point in some])
        for i, level_points in points.items() if is_timed else ():
            x, y = [point.x for point in level_points], [point.y for point in level_points]
            axes.plot(x, y, color=_colour(i), linewidth=0.8, zorder=1)
        _set_ticks(axes, places, at if across else range(len(places)), ", ".join(entries[0].by))
        axes.set_title(plain_text(title), fontsize="medium", pad=12)
    line[0].set_ylabel(plain_text(entries[0].outcome))
    return signs


def _over_time(entries: Sequence[Entry]) -> list[Entry]:
    """One entry for each time, which has a line for each level of each by-group."""
    by_time: dict[tuple[str, str], Entry] = {}
    for entry in entries:
        (name, time), *others = entry.by.items()
        joined = replace(entry, by={name: time})
        joined.lines = {}
        lines = by_time.setdefault((entry.outcome, time), joined).lines
        for level, row in entry.lines.items():
            lines[", ".join([level, *(f"{by} = {value}" for by, value in others)])] = row
    return sorted(
        by_time.values(), key=lambda entry: _sortable(next(iter(entry.section.by.values())))
    )


def _sortable(time: Any) -> tuple[bool, Any]:
    """Text keeps its order, which may be that of its categories."""
    return time is None, 0 if isinstance(time, str | None) else time


def dot_plot(
    entries: Sequence[Entry], confidence: float, labels: Labels, chosen: Sequence[Column] = ()
) -> Any:
    """A row of panels for each outcome: one for each column `chosen`, or else `plotted`."""
    if entries[0].section.facts.get("_over_time"):
        entries = _over_time(entries)
    form, levels = entries[0].section.form, all_lines(entries)
    columns = [column for column in form.declared.values() if column.plotted]
    if entries[0].section.facts.get("_over_time"):  # A share would hide whether the risk grows.
        columns = [form.declared["mu2"], *(column for column in columns if column.is_shape)]
    rows = [row for entry in entries for row in entry.lines.values()]
    order = max(row.get("_order") or 4 for row in rows)
    columns = [c for c in columns if c.name not in STATISTICS or STATISTICS[c.name].order <= order]
    if not (columns := list(chosen) or sorted(columns, key=lambda column: column.is_shape)):
        raise InputError(f"The results of {form.name} have no plot.")
    titles = {
        column: labels.of_column(column.name, words.capitalized(column.title) or column.heading)
        for column in columns
    }
    outcomes: dict[str, list[Entry]] = {}
    for entry in entries:
        outcomes.setdefault(entry.section.y, []).append(entry)
    figure = new_figure(3.2 * max(len(titles), 2), 0.6 + 2.9 * len(outcomes))
    across = any(map(_place, entries)) or len(entries) > len(outcomes)
    signs: set[str] = set()
    lines = figure.subplots(len(outcomes), len(titles), squeeze=False)
    for line, of_outcome in zip(lines, outcomes.values(), strict=True):
        signs |= _draw_outcome(line, of_outcome, titles, levels, across, confidence)
    drawn = {
        level
        for entry in entries
        for level, row in entry.lines.items()
        if any(applies(entry, row, column) for column in columns)
    }
    plain = {"color": GREY, "linestyle": ""}
    styles = [(level, _dots(i)) for i, level in enumerate(levels) if across and level in drawn]
    if any(column.is_shape for column in columns):
        styles.append(("normal distribution", plain | {"linestyle": "--", "linewidth": 1}))
    if any(words.is_known(row.get(f"{column.name}_se")) for row in rows for column in columns):
        bar = plain | {"marker": "|", "markersize": 11}
        styles.append((f"{100 * confidence:g}% interval", bar))
    if styles := styles + [(sign, plain | _SIGNS[sign]) for sign in _SIGNS if sign in signs]:
        add_legend(figure, styles)
    return figure


def plot(
    tables: Tables, confidence: float, style: Style, kind: PlotKind, check_labels: bool = True
) -> Any:
    """The figure that the sections' form draws, unless statistics or another kind are chosen."""
    check_choice("kind", kind, get_args(PlotKind))
    normal_quantile(confidence)  # It refuses a bad one, even where no interval is drawn.
    figure_class()
    labels = Labels(style.labels)
    entries = entries_of(tables, labels)
    form = entries[0].section.form
    if kind == "density":
        figure = density_plot(entries)
    elif style.statistics:
        columns = chosen_columns(entries, Style(style.statistics), [])
        figure = dot_plot(
            entries, confidence, labels, [c for c in columns if c.name in style.statistics]
        )
    else:
        figure = form.plot(entries, confidence, labels) or dot_plot(entries, confidence, labels)
    if check_labels:
        labels.check_all_used(form.declared)
    return figure
