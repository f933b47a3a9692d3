"""The usual plot: a dot and an interval for each estimate, with a panel for each statistic."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import pairwise
from math import inf, isfinite, isnan, nan
from statistics import median_low
from typing import Any, NamedTuple, get_args

from .._base.errors import InputError
from .._inference.intervals import normal_quantile
from .._inference.statistics import STATISTICS
from .._options.checks import check_choice
from .._options.style import PlotKind, Style
from . import words
from .density_plot import density_plot
from .entries import Entry, Tables, applies, entries_of
from .figures import COLOURS, GREY, MARKERS, add_legend, figure_class, new_figure, plain_text
from .forms import Column, Row
from .grid import chosen_columns, places_of
from .words import Labels

_MOST_TICKS = _MOST_SERIES = 12
_FAINT = {"alpha": 0.3}

# How each sign is drawn, here and in the legend.
_SIGNS: dict[str, dict[str, Any]] = {
    "no upper end": {"marker": r"$\infty$", "markersize": 9, "markeredgewidth": 0},
    "ends off the scale": {"marker": "^", "markersize": 5},
    "no interval": {"marker": "$?$", "markersize": 8, "markeredgewidth": 0},
    "impossible value": {"marker": "o", "markerfacecolor": "white"},
    "unusable: variance near zero": {"marker": "x", "markersize": 6},
}


class _Estimate(NamedTuple):
    """One line of one result, and where it is drawn."""

    entry: Entry
    row: Row
    series: str  # Its name in the legend.
    tick: str  # Its name on the axis.
    value: Any = None  # Its place on the axis, if that is a number or a date.


class _Point(NamedTuple):
    """One statistic of an `_Estimate`. Any of its numbers may be NaN."""

    x: float
    y: float = nan
    low: float = nan
    high: float = nan
    impossible: bool = False
    unusable: bool = False
    lacks_interval: bool = False  # Although one was asked for. A bare dot would look precise.
    is_rough: bool = False


def _point(x: float, estimate: _Estimate, column: Column, confidence: float) -> _Point:
    row, y = estimate.row, estimate.row.get(column.name)
    if y is None or not isfinite(y) or column.is_unusable(row):
        return _Point(x, unusable=column.is_unusable(row))
    low, high = column.interval(row, confidence)
    lacks_interval = f"{column.name}_se" in row and (isnan(low) or isnan(high))
    is_rough = bool(estimate.entry.section.form.roughness(row))
    return _Point(x, y, low, high, column.is_impossible(row), False, lacks_interval, is_rough)


def _phrase(place: Mapping[str, str], *first: str) -> str:
    named = (f"{title} = {value}" if title else value for title, value in place.items())
    return ", ".join([*first, *named])


def _arranged(entries: Sequence[Entry], labels: Labels) -> tuple[str, list[_Estimate]]:
    """The title of the horizontal axis, and the estimates of one outcome.

    The axis holds the lags, a time or a numeric by-value; or else the results; or else the lines of
    the only result. Whatever else tells two estimates apart names their series.
    """
    first, places = entries[0].section, places_of(entries, briefly=True)
    by_lag = [key for key in first.form.keys if key.kind == "count"]
    column = next(iter(entries[0].by), None)
    along, across = [], []
    for entry, place in zip(entries, places, strict=True):
        rest = {title: text for title, text in place.items() if title != column}
        value = next(iter(entry.section.by.values()), None)
        for (keys, _), (line, row) in zip(entry.section.lines(), entry.lines.items(), strict=True):
            across.append(_Estimate(entry, row, line, ", ".join(place.values()) or line))
            if by_lag and keys[0] is not None:
                along.append(_Estimate(entry, row, _phrase(place), line, keys[0]))
            elif not by_lag and column and next(iter(entry.by), None) == column:
                along.append(_Estimate(entry, row, _phrase(rest, line), place[column], value))
    if by_lag and along:
        return labels(by_lag[0].name, by_lag[0].heading), along
    is_numeric = all(map(_is_numeric, along)) and len({e.series for e in along}) <= _MOST_SERIES
    if column and len(along) == len(across) and (is_numeric or first.facts.get("_over_time")):
        return column, along
    return ", ".join(filter(None, places[0])), across


def _is_numeric(estimate: _Estimate) -> bool:
    """A code that has a label is not."""
    value = estimate.value
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and isfinite(value)
    return (is_number or isinstance(value, date)) and estimate.tick == words.label(value)


def _positions(estimates: Sequence[_Estimate]) -> dict[str, float]:
    """Where each tick stands, in order."""
    from matplotlib.dates import date2num

    if not all(map(_is_numeric, estimates)):
        return {tick: i for i, tick in enumerate(dict.fromkeys(e.tick for e in estimates))}
    at = {e.tick: date2num(e.value) if isinstance(e.value, date) else e.value for e in estimates}
    return dict(sorted(at.items(), key=lambda pair: pair[1]))


def _set_ticks(axes: Any, positions: Mapping[str, float], step: float) -> None:
    """Name as many places as have room."""
    first, last = min(positions.values()), max(positions.values())
    shown, room = {}, first
    for text, x in positions.items():
        if x >= room:
            shown[x] = plain_text(text if len(text) <= 32 else f"{text[:14]}...{text[-15:]}")
            room = x + (last - first) / _MOST_TICKS
    crowded = len(shown) * (max(map(len, shown.values())) + 1) > 32
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(list(shown), list(shown.values()), **slanted)
    margin = max(step / 2, 0.03 * (last - first))
    axes.set_xlim(first - margin, last + margin)


def _scale(points: Sequence[_Point], column: Column) -> tuple[float, float]:
    """Limits that hold the estimates, and each interval or landmark that would not flatten them.

    An arm that is cut stays as long as the other, or it would look like the shorter one.
    """
    known = [point for point in points if isfinite(point.y)]
    known = [point for point in known if not point.is_rough] or known
    landmarks = [end for end in column.possible if isfinite(end)] or [column.normal or 0.0]
    held = [point.y for point in known] or landmarks.copy()
    widths = [point.high - point.low for point in known if isfinite(point.high - point.low)]
    span, usual = max(held) - min(held), median_low(widths or [0.0])
    reach = max(span / 2, usual)
    if len(known) <= 4:  # So few dots have no pattern to hide, and a ratio has a familiar scale.
        reach = 3 * max(span, usual, 0.0 if column.dimension else 0.3) or inf
    least, most = min(held) - reach, max(held) + reach
    held += [landmark for landmark in landmarks if least <= landmark <= most]
    for point in known:
        ends = [end for end in (point.low, point.high) if isfinite(end) and least <= end <= most]
        held += [*ends, 2 * point.y - ends[0]] if len(ends) == 1 else ends
    margin = 0.1 * (max(held) - min(held)) or 1.0
    return min(held) - margin, max(held) + margin


def _draw_signs(axes: Any, points: Sequence[_Point], dots: Mapping[str, Any]) -> Iterator[str]:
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
        style = {**dots, **_SIGNS[sign]}
        if sign == "impossible value":
            style["marker"] = dots["marker"]
        if marked:
            axes.plot(*zip(*marked, strict=True), **style, clip_on=False, zorder=3, label=sign)
            yield sign
    if below := [p.x for p in points if p.low < bottom]:
        axes.plot(below, [bottom] * len(below), **{**dots, "marker": "v"}, clip_on=False, zorder=3)
        yield "ends off the scale"


def _draw_series(axes: Any, points: Sequence[_Point], **style: Any) -> None:
    bottom, top = axes.get_ylim()
    # The scale comes first, so that NaN stays NaN and an infinite end is cut.
    low = [bottom if p.low < bottom else p.low for p in points]
    high = [top if p.high > top else p.high for p in points]
    x, bars = [p.x for p in points], {"lw": style["markersize"] / 4, "alpha": style.get("alpha")}
    axes.vlines(x, low, high, [style["color"]], **bars)
    axes.plot(x, [p.y for p in points], **style, linewidth=0.8)


def _draw_panel(
    axes: Any,
    estimates: Sequence[_Estimate],
    column: Column,
    styles: Mapping[str, Mapping[str, Any]],
    confidence: float,
) -> set[str]:
    """One statistic of one outcome. Return the signs that the legend must explain."""
    positions, series = _positions(estimates), {name: list[_Point]() for name in styles}
    step = min((b - a for a, b in pairwise(positions.values())), default=1)
    is_alone = all(each.series == each.tick for each in estimates)  # Each series has its own place.
    shifts = {name: 0.4 * step * ((i + 0.5) / len(styles) - 0.5) for i, name in enumerate(styles)}
    for each in sorted(estimates, key=lambda each: positions[each.tick]):
        if applies(each.entry, each.row, column):
            x = positions[each.tick] + (0 if is_alone else shifts[each.series])
            series[each.series].append(_point(x, each, column, confidence))
    points = [point for some in series.values() for point in some]
    axes.set_ylim(_scale(points, column))
    first = estimates[0].entry.section
    is_curve = "lag" in first.keys or first.facts.get("_over_time")
    for name, some in series.items():
        style = {**styles[name], "linestyle": "-" if is_curve else ""}
        _draw_series(axes, [p for p in some if not p.is_rough], **style, label=name)
        if rough := [p for p in some if p.is_rough]:
            _draw_series(axes, rough, **styles[name], **_FAINT, label=name)
    if column.normal is not None:
        axes.axhline(column.normal, color=GREY, linestyle="--", linewidth=1, zorder=0)
    for point in (point for point in points if is_alone and not isfinite(point.y)):
        text = "unusable" if point.unusable else "no estimate"
        where = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        axes.text(point.x, 0.06, text, **where, color=GREY, rotation=90, fontsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    _set_ticks(axes, positions, step)
    firm = {name: [p for p in some if not p.is_rough] for name, some in series.items()}
    return {sign for name, some in firm.items() for sign in _draw_signs(axes, some, styles[name])}


def _styles(estimates: Sequence[_Estimate]) -> dict[str, dict[str, Any]]:
    """The dots of each series. Many series get shades in their order."""
    from matplotlib import colormaps

    names = list(dict.fromkeys(each.series for each in estimates))
    shades = [colormaps["viridis"](0.9 * i / len(names)) for i in range(len(names))]
    colours = COLOURS if len(names) <= len(COLOURS) else shades
    size = 5 if len({each.tick for each in estimates}) <= 4 * _MOST_TICKS else 2
    dots = {"linestyle": "", "markersize": size}
    return {
        name: dots | {"color": colours[i], "marker": MARKERS[i % len(MARKERS)]}
        for i, name in enumerate(names)
    }


def _usual_columns(entries: Sequence[Entry]) -> list[Column]:
    first = entries[0].section
    columns = [column for column in first.form.declared.values() if column.plotted]
    if first.form.by_level and first.facts.get("_over_time"):  # A share would hide a growing risk.
        columns = [first.form.declared["mu2"], *(column for column in columns if column.is_shape)]
    order = max(entry.section.facts.get("_order") or 4 for entry in entries)
    columns = [c for c in columns if c.name not in STATISTICS or STATISTICS[c.name].order <= order]
    if not columns:
        raise InputError(f"The results of {first.form.name} have no plot.")
    return sorted(columns, key=lambda column: column.is_shape)


def dot_plot(
    entries: Sequence[Entry], confidence: float, labels: Labels, chosen: Sequence[Column] = ()
) -> Any:
    """A row of panels for each outcome: one for each column `chosen`, or else `plotted`."""
    columns, outcomes = chosen or _usual_columns(entries), dict[str, list[Entry]]()
    for entry in entries:
        outcomes.setdefault(entry.section.y, []).append(entry)
    arranged = [_arranged(some, labels) for some in outcomes.values()]
    drawn = [each for _, estimates in arranged for each in estimates]
    styles, signs = _styles(drawn), set[str]()
    figure = new_figure(3.2 * max(len(columns), 2), 0.6 + 2.9 * len(outcomes))
    panels = figure.subplots(len(outcomes), len(columns), squeeze=False)
    for row_of_panels, (axis, estimates) in zip(panels, arranged, strict=True):
        for axes, column in zip(row_of_panels, columns, strict=True):
            signs |= _draw_panel(axes, estimates, column, styles, confidence)
            title = labels.of_column(column.name, words.capitalized(column.title) or column.heading)
            axes.set_title(plain_text(title), fontsize="medium", pad=12)
            axes.set_xlabel(plain_text(axis))
        row_of_panels[0].set_ylabel(plain_text(estimates[0].entry.outcome))

    drawn = [each for each in drawn if any(applies(each.entry, each.row, c) for c in columns)]
    named = {each.series for each in drawn if each.series not in ("", each.tick)}
    legend = [(name, style | {"markersize": 5}) for name, style in styles.items() if name in named]
    legend = legend[:: 1 + len(legend) // (3 * _MOST_SERIES)]  # The shades between are in order.
    grey = {"color": GREY, "linestyle": ""}
    if any(column.is_shape for column in columns):
        legend.append(("normal distribution", grey | {"linestyle": "--", "linewidth": 1}))
    if any(words.is_known(each.row.get(f"{c.name}_se")) for each in drawn for c in columns):
        legend.append((f"{100 * confidence:g}% interval", grey | {"marker": "|", "markersize": 11}))
    rough = {each.entry.section.form.roughness(each.row) for each in drawn} - {""}
    legend += [(reason, grey | _FAINT | {"marker": "o"}) for reason in rough]
    if legend := legend + [(sign, grey | _SIGNS[sign]) for sign in _SIGNS if sign in signs]:
        add_legend(figure, legend)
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
