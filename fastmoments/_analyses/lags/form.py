"""The columns of `lags`."""

from collections.abc import Sequence
from typing import Any

from ..._report.entries import Entry
from ..._report.figures import GREY
from ..._report.forms import NOTES_COLUMN, Column, Form, Row, Section
from ..._report.plots import dot_plot
from ..._report.words import Labels
from .census import USABLE_PAIRS

_STATISTICS = (
    Column("covariance", dimension=2, shown=True, plotted=True),
    Column("change_mu2", "change variance", dimension=2, shown=True, plotted=True),
    Column("change_skewness", shown=True, plotted=True, normal=0.0),
    Column("change_kurtosis", shown=True, plotted=True, normal=3.0),
)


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
    later_columns = tuple(column.beside("_df") for column in _STATISTICS)

    def explanation(self, section: Section, labels: Labels) -> str:
        """See `Form`."""
        inner = labels((section.facts["levels"] or ["group"])[-1])
        return (
            f"A pair is two rows of one {inner}, and its change the later value less the earlier."
        )

    def roughness(self, row: Row) -> str:
        """See `Form`."""
        is_rough = 0 < (row["pairs"] or 0) < USABLE_PAIRS
        return f"under {USABLE_PAIRS} pairs; may be off the scale" if is_rough else ""

    def plot(self, entries: Sequence[Entry], confidence: float, labels: Labels) -> Any:
        """A row of panels for each outcome, and a curve for each by-group."""
        figure = dot_plot(entries, confidence, labels)
        figure.suptitle("Under the model, each curve is flat from lag 1", size="medium", color=GREY)
        return figure
