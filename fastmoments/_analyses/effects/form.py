"""The columns of `effects`, and its plot: a caterpillar, and the spread of the means."""

from collections.abc import Iterable, Mapping, Sequence
from math import sqrt
from typing import Any

import numpy as np

from ..._base.arrays import Floats
from ..._base.errors import InputError
from ..._inference.intervals import normal_quantile
from ..._report import words
from ..._report.entries import Entry
from ..._report.figures import COLOURS, GREY, new_figure, plain_text
from ..._report.forms import Column, Form, Section
from ..._report.words import Labels

_SHRUNKEN, _RAW = COLOURS[:2]
_MOST_SAMPLES, _MOST_DRAWN, _MOST_NAMED, _LONGEST_NAME = 6, 500, 40, 28
_PANEL_INCHES, _NAME_INCHES = 3.2, 0.15
_WARNING = (
    "Neither kind of mean has the effects' true spread: raw ones add noise, and shrunken ones "
    "vary too little.\nFor the variance, skewness and kurtosis of the effects, use estimate."
)


def label_column(name: str) -> str:
    """The column that holds the value labels of an id."""
    return f"{name}_label"


def _units(entry: Entry) -> int:
    return len(entry.section.columns["effect"])


def _short(name: str) -> str:
    return plain_text(name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}...")


def _draw_caterpillar(axes: Any, section: Section, unit: str, confidence: float) -> None:
    """The effects from the highest down, each with its interval."""
    effects, sds = (np.array(section.columns[name], float) for name in ("effect", "effect_sd"))
    places = np.unique(np.linspace(0, len(effects) - 1, _MOST_DRAWN).round().astype(int))
    shown = np.argsort(-effects, kind="stable")[places]
    centres, reach = effects[shown], normal_quantile(confidence) * sds[shown]
    few = len(places) <= 100
    bars = {"color": _SHRUNKEN, "linewidth": 1.0 if few else 0.3, "alpha": 1.0 if few else 0.6}
    name = f"{100 * confidence:g}% interval"
    axes.hlines(places + 1, centres - reach, centres + reach, **bars, label=name)
    axes.plot(
        centres, places + 1, "o", color="black", ms=3.5 if few else 1, label="predicted effect"
    )
    axes.axvline(0, color=GREY, linestyle="--", linewidth=1, zorder=0)
    margin = max(0.7, 0.02 * len(effects))
    axes.set_ylim(len(effects) + margin, 1 - margin)
    if len(effects) <= _MOST_NAMED:
        keys = list(zip(*section.keys.values(), strict=True))
        axes.set_yticks(places + 1, [_short(words.key(keys[i])) for i in shown], fontsize="small")
        axes.set_ylabel(unit)
    else:
        thinned = f" ({len(places):,} are drawn)" if len(places) < len(effects) else ""
        axes.set_ylabel(f"{unit}, highest first{thinned}")
        axes.locator_params("y", integer=True, nbins=5)
    axes.legend(frameon=False, loc="lower right", fontsize="small", markerscale=1 if few else 3)


def _draw_spreads(axes: Any, raw: Floats, shrunken: Floats, true_sd: float | None) -> None:
    bins = np.histogram_bin_edges([raw, shrunken], int(np.clip(sqrt(len(raw)), 5, 60)))
    for values, colour, name in (raw, _RAW, "raw"), (shrunken, _SHRUNKEN, "shrunken"):
        sd = words.number(float(values.std(ddof=1)) if len(values) > 1 else None, 3)
        axes.hist(values, bins, histtype="step", color=colour, lw=1.4, label=f"{name}: SD {sd}")
    if true_sd is not None:
        axes.plot([], [], " ", label=f"implied by the variances: SD {words.number(true_sd, 3)}")
    axes.set(ylabel="Units", ylim=(0, 1.35 * axes.get_ylim()[1]))
    axes.locator_params("y", integer=True)
    axes.legend(frameon=False, loc="upper left", fontsize="small")


def _unit(section: Section, labels: Labels) -> str:
    """The label of the level whose effects are shown."""
    return labels((section.facts["levels"] or list(section.keys))[-1])


def _draw_sample(line: Any, entry: Entry, confidence: float, labels: Labels) -> None:
    section, variances = entry.section, entry.section.facts["variances"]
    raw, shrunken = (np.array(section.columns[name], float) for name in ("mean", "shrunken_mean"))
    _draw_caterpillar(line[0], section, plain_text(_unit(section, labels)), confidence)
    _draw_spreads(line[1], raw, shrunken, variances and sqrt(sum(variances[: len(section.keys)])))
    outcome = entry.outcome or "the outcome"
    if any(note.code == "covariates" for note in section.notes):
        outcome = f"residuals of {outcome}"
    line[0].set_xlabel(plain_text(f"Effect on {outcome}"))
    line[1].set_xlabel(plain_text(f"Mean of {outcome}"))
    line[0].set_title(plain_text(entry.place), fontsize="medium", loc="left")
    for axes in line:
        axes.locator_params("x", nbins=6)
        axes.spines[["top", "right"]].set_visible(False)


class EffectForm(Form):
    """A line for each unit, named by its ids. `labelled` names the columns of their labels."""

    name, title, keys = "effects", "Effects on", ()
    columns = (
        Column("n_obs", "rows", "count", shown=True),
        Column("mean", dimension=1, location=True, shown=True),
        Column("effect", dimension=1, shown=True),
        Column("effect_sd", "effect SD", dimension=1, shown=True),
        Column("shrunken_mean", dimension=1, location=True, shown=True),
    )
    last_columns: Sequence[Column] = (
        Column("effect_low", "95% low", dimension=1, shown=True),
        Column("effect_high", "95% high", dimension=1, shown=True),
        Column("rank", kind="count", shown=True),
        Column("conditional_sd", "conditional SD", dimension=1),
    )
    described_facts = ("variances",)

    def __init__(self, labelled: Iterable[str] = ()) -> None:
        self.last_columns = (*self.last_columns, *(Column(name, kind="text") for name in labelled))

    def shown_keys(self, section: Section) -> Mapping[str, Sequence[Any]]:
        """Each id, with its value label if it has one."""
        shown = dict(section.keys)
        for name, ids in section.keys.items():
            if (labels := section.columns.get(label_column(name))) is not None:
                pairs = zip(ids, labels, strict=True)
                shown[name] = [words.by_value(id_, label) if label else id_ for id_, label in pairs]
        return shown

    def explanation(self, section: Section, labels: Labels) -> str:
        """See `Form`."""
        return (
            f"Each effect is the best linear prediction for one {_unit(section, labels)}, and its "
            "SD and interval include the error of the overall mean. Neither the means nor the "
            "predictions have the true spread."
        )

    def plot(self, entries: Sequence[Entry], confidence: float, labels: Labels) -> Any:
        """A row of two panels for each of the first by-groups that have predictions."""
        known = [e for e in entries if any(map(words.is_known, e.section.columns["effect"]))]
        if not (drawn := known[:_MOST_SAMPLES]):
            raise InputError("None of these rows has a prediction to draw.")
        named = (units if units <= _MOST_NAMED else 0 for units in map(_units, drawn))
        heights = [max(_PANEL_INCHES, 0.6 + _NAME_INCHES * units) for units in named]
        figure = new_figure(9.6, 0.8 + sum(heights))
        lines = figure.subplots(len(drawn), 2, squeeze=False, height_ratios=heights)
        for entry, line in zip(drawn, lines, strict=True):
            _draw_sample(line, entry, confidence, labels)
        if len(drawn) < len(entries):
            shown = f"{len(drawn)} of {len(entries):,} by-groups"
            figure.suptitle(shown, fontsize="medium", color=GREY)
        figure.supxlabel(_WARNING, fontsize="medium")
        return figure
