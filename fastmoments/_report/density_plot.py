"""Each level's distribution beside the normal of the same variance."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np

from .._base.errors import InputError, require
from .entries import Entry, all_lines
from .figures import COLOURS, GREY, add_legend, new_figure, plain_text
from .forms import Row
from .records import distribution_of

_TAIL = 5e-4  # The share that may lie beyond each end of the scale.
_MOST_CURVES = len(COLOURS)


def _draw(axes: Sequence[Any], name: str, row: Row, colour: str, is_alone: bool) -> None:
    """On the plain scale, and under it on the logarithmic one, which shows the tails."""
    names = "mu2", "skewness", "kurtosis"
    mu2, skewness, kurtosis = (np.nan if row.get(n) is None else row[n] for n in names)
    johnson = distribution_of(name, mu2, skewness, kurtosis, "weak_variance" in row["_codes"])
    normal = require("scipy.stats", "scipy", "A distribution").norm(0, mu2**0.5)
    ends = [end for each in (johnson, normal) for end in each.ppf([_TAIL, 1 - _TAIL])]
    x = np.linspace(min(ends), max(ends), 600)
    for panel in axes:
        panel.plot(x, johnson.pdf(x), color=colour, linewidth=1.5)
        dashed = {"color": GREY if is_alone else colour, "linestyle": "--", "linewidth": 1}
        panel.plot(x, normal.pdf(x), **dashed)
    axes[1].set_yscale("log")
    axes[1].set_ylim(normal.pdf(0) * 1e-4, 2 * axes[0].get_ylim()[1])


def density_plot(entries: Sequence[Entry]) -> Any:
    """A column of two panels for each level, and a curve for each result."""
    if "kurtosis" not in entries[0].section.columns:
        raise InputError("kind='density' needs the moments of levels, as estimate gives them.")
    if len(entries) > _MOST_CURVES:
        raise InputError(
            f"A density plot holds up to {_MOST_CURVES} results. Choose some by index."
        )
    levels, several = all_lines(entries), len({entry.outcome for entry in entries}) > 1
    figure = new_figure(3.6 * max(len(levels), 2), 5.6)
    panels = figure.subplots(2, len(levels), sharex="col", squeeze=False)
    reasons = []
    for level, axes in zip(levels, panels.T, strict=True):
        for entry, colour in zip(entries, COLOURS, strict=False):
            try:
                if level in entry.lines:
                    _draw(axes, level, entry.lines[level], colour, len(entries) == 1)
            except ImportError:
                raise
            except InputError as error:
                reasons.append(str(error))
                why = fill(plain_text(f"{entry.place}: {error}".removeprefix(": ")), 44)
                height = 0.97 - 0.24 * len(axes[0].texts)
                axes[0].text(
                    0.02, height, why, transform=axes[0].transAxes, va="top", size="x-small"
                )
        axes[0].set_title(plain_text(level), fontsize="medium")
        axes[1].set_xlabel("Effect" if several else plain_text(f"Effect on {entries[0].outcome}"))
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
    if not any(panel.lines for panel in panels[0]):
        raise InputError(" ".join(dict.fromkeys(reasons)))
    panels[0, 0].set_ylabel("Density")
    panels[1, 0].set_ylabel("Density, log scale")
    title = "Johnson curves with the estimated moments. Four moments do not fix a distribution."
    figure.suptitle(title, fontsize="medium", color=GREY)
    names = [
        ", ".join(filter(None, [e.place, e.outcome if several else ""])) or "estimate"
        for e in entries
    ]
    legend = [(name, {"color": colour}) for name, colour in zip(names, COLOURS, strict=False)]
    add_legend(
        figure, [*legend, ("normal of the same variance", {"color": GREY, "linestyle": "--"})]
    )
    return figure
