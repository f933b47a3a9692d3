"""The columns of `lags`, and its plot of each statistic against the lag."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._base.arrays import Floats
from ..._inference.intervals import normal_quantile
from ..._report.entries import Entry
from ..._report.figures import COLOURS, GREY, MARKERS, add_legend, new_figure, plain_text
from ..._report.forms import NOTES_COLUMN, Column, Form, Section
from ..._report.words import Labels
from .census import USABLE_PAIRS

_STATISTICS = (
    Column("covariance", dimension=2, shown=True),
    Column("change_mu2", "change variance", dimension=2, shown=True),
    Column("change_skewness", shown=True, normal=0.0),
    Column("change_kurtosis", shown=True, normal=3.0),
)
_MOST_MARKED, _MOST_NAMED = 40, 12  # Lags with a marker each, and by-groups in the legend.
_FAINT = 0.3


def _column(section: Section, name: str) -> Floats:
    values = {**section.keys, **section.columns}.get(name)
    return np.array(values or [np.nan] * len(section.keys["lag"]), float)


def _styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Many by-groups get shades in their order."""
    from matplotlib import colormaps

    shades = colormaps["viridis"](np.linspace(0, 0.9, len(names)))
    colours = COLOURS if len(names) <= len(COLOURS) else shades
    return {
        name: {"color": colours[i], "marker": MARKERS[i % len(MARKERS)], "markersize": 4}
        for i, name in enumerate(names)
    }


def _draw_panel(
    axes: Any,
    curves: Sequence[tuple[Section, Mapping[str, Any]]],
    column: Column,
    reach: float,
    least_pairs: int,
) -> None:
    """Lags with fewer than `least_pairs` are faint, and do not set the scale."""
    name, held = column.name, [np.array([column.normal or 0.0])]
    for i, (section, style) in enumerate(curves):
        lags, y, se = (_column(section, each) for each in ("lag", name, f"{name}_se"))
        x = lags + 0.3 * ((i + 0.5) / len(curves) - 0.5)
        firm = _column(section, "pairs") >= least_pairs
        low, high, many = y - reach * se, y + reach * se, len(x) > _MOST_MARKED
        line = np.flatnonzero(firm)[np.argsort(x[firm])]
        axes.plot(x[line], y[line], **{**style, **({"marker": ""} if many else {})}, linewidth=1.2)
        axes.plot(x[~firm], y[~firm], **style, linestyle="", alpha=_FAINT)
        for some, alpha in (firm, _FAINT if many else 1), (~firm, _FAINT):
            axes.vlines(x[some], low[some], high[some], [style["color"]], linewidth=1, alpha=alpha)
        held += [y[firm], low[firm], high[firm]]
    bottom, top = np.nanmin(np.concatenate(held)), np.nanmax(np.concatenate(held))
    margin = 0.08 * (top - bottom) or 1.0
    axes.set_ylim(bottom - margin if bottom or column.is_shape else 0.0, top + margin)
    if column.is_shape:
        axes.axhline(column.normal, color=GREY, linestyle="--", linewidth=1, zorder=0)
    axes.locator_params("x", integer=True, min_n_ticks=1, nbins=8)
    axes.spines[["top", "right"]].set_visible(False)


def _figure(entries: Sequence[Entry], confidence: float, labels: Labels) -> Any:
    sections, places = [entry.section for entry in entries], [entry.place for entry in entries]
    styles = _styles(list(dict.fromkeys(places)))
    outcomes = list(dict.fromkeys(section.y for section in sections))
    pairs = np.concatenate([_column(section, "pairs") for section in sections])
    least_pairs = USABLE_PAIRS if np.nanmax(pairs, initial=0) >= USABLE_PAIRS else 0
    figure = new_figure(11.2, 0.9 + 2.7 * len(outcomes))
    lines = figure.subplots(len(outcomes), len(_STATISTICS), squeeze=False)
    for outcome, line in zip(outcomes, lines, strict=True):
        curves = [(s, styles[p]) for s, p in zip(sections, places, strict=True) if s.y == outcome]
        for axes, column in zip(line, _STATISTICS, strict=True):
            _draw_panel(axes, curves, column, normal_quantile(confidence), least_pairs)
            axes.set_title(plain_text(labels(column.name, column.heading)), fontsize="medium")
            axes.set_xlabel(plain_text(labels("lag", "Lag")))
        line[0].set_ylabel(plain_text(labels(outcome)))
    figure.suptitle("Under the model, no curve changes with the lag", fontsize="medium", color=GREY)
    legend = [(name, style) for name, style in styles.items() if name][
        :: -(-len(styles) // _MOST_NAMED)
    ]
    grey = {"color": GREY, "linestyle": ""}
    legend.append(("normal distribution", grey | {"linestyle": "--", "linewidth": 1}))
    if "covariance_se" in sections[0].columns:
        legend.append((f"{100 * confidence:g}% interval", grey | {"marker": "|", "markersize": 11}))
    if ((pairs > 0) & (pairs < least_pairs)).any():
        faint = grey | {"marker": "o", "alpha": _FAINT}
        legend.append((f"under {least_pairs} pairs; may be off the scale", faint))
    add_legend(figure, legend)
    return figure


class LagForm(Form):
    """A line for each lag."""

    name, title = "lags", "Lags of"
    keys = (Column("lag", kind="count"),)
    columns = (
        Column("pairs", kind="count", shown=True),
        *_STATISTICS,
        *(column.beside("_se") for column in _STATISTICS),
        NOTES_COLUMN,
    )

    def explanation(self, section: Section, labels: Labels) -> str:
        """See `Form`."""
        inner = labels((section.facts["levels"] or ["group"])[-1])
        return (
            f"A pair is two rows of one {inner}, and its change the later value less the earlier."
        )

    def plot(self, entries: Sequence[Entry], confidence: float, labels: Labels) -> Any:
        """A row of panels for each outcome, and a curve for each by-group."""
        return _figure(entries, confidence, labels)
