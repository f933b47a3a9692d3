"""What every result can be turned into."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self, Unpack

import pyarrow as pa

from .._base.arrow import compute
from .._base.errors import require
from .._options.checks import Names, check_choice
from .._options.style import CONFIDENCE, PlotKind, Style, StyleKeywords
from .derived import Derived, derive
from .forms import Section
from .vectors import Vectors


def _without_nan(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type != pa.float64():
        return column
    return compute().if_else(compute().is_nan(column), None, column)


class Exports(ABC):
    """The ways out of any result. Each format is imported when it is asked for."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def _as_vectors(self) -> Vectors:
        return Vectors.of(self._sections())

    def to_arrow(self, *, nulls: bool = False) -> pa.Table:
        """The tidy table, with a row for each level, or other line, of each result.

        `nulls` puts null in place of NaN, which DuckDB and polars sort above every number.
        """
        from .tidy import tidy_table

        check_choice("nulls", nulls, (False, True))
        table = tidy_table(self._as_vectors())
        if not nulls:
            return table
        return pa.table(list(map(_without_nan, table.columns)), schema=table.schema)

    @abstractmethod
    def _with_estimates(self, values: Mapping[Any, float]) -> Any:
        """A copy with other values for some `estimates.Estimate`s."""

    def derive(self, function: Callable[[Self], Any]) -> Derived:
        """Estimate any function of the estimates, with its errors by the delta method.

        It needs `se=True`, and `joint=True` if the function reads several results.

        Parameters
        ----------
        function
            Takes a result like this one, and returns a number or a sequence of numbers. It may
            call an optimiser. It is called about twice for each estimate that it reads, with that
            estimate moved a little and the others as they are.

        Returns
        -------
        Derived
            It has `estimate`, `se`, `covariance`, `interval()`, and `test()` of all being zero.

        Examples
        --------
        >>> import fastmoments as fm
        >>> r = fm.estimate(fm.datasets.load("wages"), "lwage", "nr", se=True)
        >>> variation = r.derive(lambda r: r["nr"].sd / r.mean)
        >>> round(variation.estimate, 3), round(variation.se, 3)
        (0.222, 0.009)
        """
        return derive(self, function)

    def to_pandas(self) -> Any:
        """`to_arrow`, as a pandas DataFrame."""
        require("pandas", "pandas", "to_pandas")
        return self.to_arrow().to_pandas()

    def to_markdown(self, **style: Unpack[StyleKeywords]) -> str:
        """A table for a report. The keywords are those of `format_table`."""
        from .formats import formatted

        return formatted({None: self._sections()}, "markdown", Style.of(style))

    def to_latex(self, **style: Unpack[StyleKeywords]) -> str:
        """A booktabs table for a paper. The keywords are those of `format_table`."""
        from .formats import formatted

        return formatted({None: self._sections()}, "latex", Style.of(style))

    def plot(
        self,
        *,
        confidence: float = CONFIDENCE,
        labels: Mapping[str, str] | None = None,
        statistics: Names | None = None,
        kind: PlotKind = "estimates",
    ) -> Any:
        """A matplotlib Figure. The keywords are those of `plot_table`."""
        from .plots import plot

        style = Style.of({"labels": labels, "statistics": statistics})
        return plot({None: self._sections()}, confidence, style, kind)

    def _shown(self) -> tuple[list[Section], int]:
        """The sections to print, and how many more there are."""
        return self._sections(), 0

    def __repr__(self) -> str:
        from .text import at_a_glance, text

        return text(at_a_glance(*self._shown()))

    def _repr_html_(self) -> str:
        from .text import at_a_glance, html

        return html(at_a_glance(*self._shown()))
