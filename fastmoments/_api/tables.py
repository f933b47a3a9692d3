"""Tables for a paper, and plots, of any results."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack, get_args

from .._analyses import all_analyses
from .._base.errors import InputError
from .._options.checks import Names, check_choice, options_of
from .._options.style import CONFIDENCE, PlotKind, Style, StyleKeywords
from .._report import formats, plots, tidy
from .._report.entries import Tables
from .._report.exports import Exports
from .._report.forms import Section
from .documenting import documented

Format = Literal["markdown", "latex", "csv", "text"]


def _sections(table: Any) -> list[Section]:
    if isinstance(table, Exports):
        return table._sections()
    return tidy.sections_in(table, [analysis.form for analysis in all_analyses().values()])


def _tables(tables: Any) -> Tables:
    """The sections of a result or a table, or of each in a list or a dict."""
    if isinstance(tables, list | tuple) and tables:
        tables = {f"({number})": table for number, table in enumerate(tables, 1)}
    if isinstance(tables, Mapping) and tables:
        return {str(name): _sections(table) for name, table in tables.items()}
    return {None: _sections(tables)}


@documented(options_of(Style))
def format_table(table: Any, format: Format = "markdown", **style: Unpack[StyleKeywords]) -> str:
    """Write results as a table for a report or a paper, or as CSV.

    Parameters
    ----------
    table
        A result, or some rows of a table that any function here gave, in Arrow or as a pandas or
        polars frame. A list of these, or a dict by their headings, is set side by side.
    format
        "markdown", "latex" (which needs booktabs), "text" (as results print) or "csv".
        CSV holds one whole table with every digit, and takes none of the keywords below.

    Returns
    -------
    str
        The table and its footnotes. Names and labels stay text: none is read as markup.

    See Also
    --------
    plot_table : It draws the same results.

    Examples
    --------
    >>> import fastmoments as fm
    >>> r = fm.estimate(fm.datasets.load("wages"), "lwage", "nr")
    >>> print(fm.format_table(r, statistics="sd", digits=2).splitlines()[2])
    | nr       | 0.37 |
    """
    check_choice("format", format, get_args(Format))
    tables, checked = _tables(table), Style.of(style)
    if format != "csv":
        return formats.formatted(tables, format, checked)
    if checked != Style() or None not in tables:
        raise InputError(
            "CSV holds one whole table with every digit. To choose what is shown, or to set "
            "results side by side, use 'markdown' or 'latex'."
        )
    if isinstance(table, Exports):
        return formats.csv_of(table.to_arrow())
    return formats.comma_separated(tidy.contents_of(table)[0])


def plot_table(
    table: Any,
    *,
    confidence: float = CONFIDENCE,
    labels: Mapping[str, str] | None = None,
    statistics: Names | None = None,
    kind: PlotKind = "estimates",
) -> Any:
    """Draw results, across their by-groups or beside each other. It needs the extra `plot`.

    Parameters
    ----------
    table
        Anything that `format_table` takes.
    confidence
        Of the intervals, which are drawn where the results have standard errors.
    labels
        As in `format_table`.
    statistics
        The columns to draw, one to a panel, such as `["variance", "kurtosis"]`.
    kind
        "estimates", or "density" for each level's `Level.distribution` beside the normal of the
        same variance. That needs the extra `scipy` too.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`. It is not registered with pyplot.

    See Also
    --------
    format_table : The same results as a table.

    Examples
    --------
    >>> import fastmoments as fm
    >>> r = fm.estimate(fm.datasets.load("wages"), "lwage", "nr", se=True)
    >>> [axes.get_title() for axes in fm.plot_table(r).axes]
    ['Variance share', 'Skewness', 'Kurtosis']
    """
    style = Style.of({"labels": labels, "statistics": statistics})
    return plots.plot(_tables(table), confidence, style, kind)
