"""What all matplotlib figures share. None is registered with pyplot, so no state changes."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from .._base.errors import require

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's.
MARKERS = "osDP*"
GREY = "0.4"


def figure_class() -> Any:
    """matplotlib's Figure, or the error that says how to install it."""
    return require("matplotlib.figure", "plot", "Plotting").Figure


def _as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def new_figure(width: float, height: float) -> Any:
    """An empty figure of that many inches."""
    figure = figure_class()(figsize=(width, height), dpi=150, layout="constrained")
    figure._repr_png_ = partial(_as_png, figure)  # Notebooks show it even without pyplot.
    return figure


def plain_text(label: str) -> str:
    """A label that matplotlib will not read as mathematics."""
    return label.replace("$", r"\$")


def add_legend(figure: Any, styles: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """Put a legend under the panels, from each name and the style of its line."""
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **style) for _, style in styles]
    widths, room = [len(name) + 8 for name, _ in styles], int(12 * figure.get_figwidth())
    lines = 1 if sum(widths) <= room else -(-len(styles) // max(room // max(widths), 1))
    layout = {"loc": "outside lower center", "ncols": -(-len(styles) // lines), "frameon": False}
    legend = figure.legend(handles, [""] * len(styles), **layout)
    for text, (name, _) in zip(legend.get_texts(), styles, strict=True):
        # Given at once, older matplotlib drops a name that starts with _.
        text.set_text(plain_text(name))
