"""A source's batches as the columns of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Ints, read_only
from .._base.arrow import compute, floats, take
from .._base.errors import InputError
from .._base.threads import Pool, Stage
from .._options.model import Model
from .labels import Tally
from .sources.columns import BadValueError, Column, Findings, Role, UndecidedError
from .sources.fingerprint import Fingerprint
from .sources.source import Source
from .sources.spelling import nulled
from .sources.tags import weight_ids
from .terms.lookup import condition_of, formula_guesses, terms_of
from .terms.times import TimeReader

if TYPE_CHECKING:
    from .terms.deciding import Survey


class Rows(NamedTuple):
    """A batch of a model's columns. Numbers are NaN, and ids null, where they are missing."""

    outcomes: list[Floats]
    numeric: list[Floats]
    ids: list[pa.Array]  # One for each of `Model.ids`, so the tags come last.
    categories: list[pa.Array]
    weights: Floats | None
    done: float  # The share of the input that has been read.

    def at(self, positions: Ints) -> Rows:
        """Some of the rows."""
        return Rows(
            [read_only(column[positions]) for column in self.outcomes],
            [read_only(column[positions]) for column in self.numeric],
            [take(column, positions) for column in self.ids],
            [take(column, positions) for column in self.categories],
            None if self.weights is None else self.weights[positions],
            self.done,
        )


class Receipt(NamedTuple):
    """What one pass has learned of a source, beside its rows."""

    rows: int
    fingerprint: Fingerprint
    findings: Findings
    tally: Tally


def _distinct(model: Model) -> list[str]:
    """The outcomes, each once. One may be listed again with another `only_with`."""
    return list(dict.fromkeys(model.outcomes))


def _columns(model: Model) -> list[Column]:
    columns = [Column(name, Role.NUMBER) for name in (*_distinct(model), *model.numeric)]
    columns += [Column(name, Role.ID) for name in model.by + model.levels + model.categorical]
    columns += [] if model.weights is None else [Column(model.weights, Role.NUMBER)]
    return columns + [Column(name, Role.ID) for name in (model.cluster, model.time) if name]


def _with_ids(times: pa.Array, levels: Sequence[pa.Array]) -> pa.Array:
    """Text times, less those of rows without an id, which may be a footer's words."""
    for ids in levels:
        if ids.null_count and times.type == pa.large_string():
            times = nulled(times, ids.is_null())
    return times


def _rows(model: Model, times: TimeReader | None, arrays: Sequence[pa.Array], done: float) -> Rows:
    """Name the arrays of `_columns`."""
    rest = iter(arrays)
    named = {name: floats(next(rest)) for name in _distinct(model)}
    outcomes = [
        read_only(np.where(np.isnan(named[other]), np.nan, named[name])) if other else named[name]
        for name, other in zip_longest(model.outcomes, model.only_with)
    ]
    numeric = [floats(next(rest)) for _ in model.numeric]
    ids = [next(rest) for _ in model.by + model.levels]
    categories = [next(rest) for _ in model.categorical]
    weights = None
    if model.weights is not None:
        weights = floats(next(rest))
        ids.append(weight_ids(model.weights, weights))
    if model.cluster is not None:
        ids.append(next(rest))
    if times is not None:
        ids.append(times(_with_ids(next(rest), ids[len(model.by) :][: len(model.levels)])))
    return Rows(outcomes, numeric, ids, categories, weights, done)


def _on_kept(function: Callable[[Any], Any], item: tuple[pa.Array | None, Any] | None) -> Any:
    """Run a stage on the rows that are kept, if there are any. An error counts all rows."""
    if item is None:
        return None
    kept, value = item
    try:
        return kept, function(value)
    except BadValueError as error:
        if kept is not None:
            error.row = compute().indices_nonzero(kept)[error.row].as_py()
        raise


def _read(
    source: Source,
    model: Model,
    columns: Sequence[Column],
    pool: Pool,
    first: Callable[[list[pa.Array], float], Any],
    *stages: Stage,
    check_missing: bool = True,
) -> Tally:
    """As `Source.read`, for columns of which some are a model's terms, and under its condition."""
    available = cache(partial(source.column_names, model.untimed_ids))
    terms, condition = terms_of(model, available), condition_of(model, available)
    if source.files and all(file.meets_condition for file in source.files):
        condition = None
    if not terms and condition is None:
        source.read(columns, pool, first, *stages, check_missing=check_missing)
        return Tally()
    from .terms.comparing import Comparer  # Arrow's compute functions are slow to import.
    from .terms.selection import Selection

    comparer = Comparer(model, source.reading, source.findings, again=not source.reads_once)
    strict = check_missing and source.reading.missing == "raise"
    selection = Selection(columns, terms, condition, comparer, strict)

    def selected(arrays: list[pa.Array], done: float) -> Any:
        batch = dict(zip(selection.needed, arrays, strict=True))
        if (kept := selection.kept(batch)) is not None and not kept.true_count:
            return None
        return _on_kept(lambda rows: first(selection.arrays(rows, kept), done), (kept, batch))

    later = (stage._replace(function=partial(_on_kept, stage.function)) for stage in stages)
    try:
        source.read(selection.needed, pool, selected, *later, check_missing=False)
    except InputError as error:
        if isinstance(error, UndecidedError) or source.reads_once or not selection.undecided:
            raise
        # They may be dates or words. If they are numbers, the next attempt meets the error again.
        raise UndecidedError.of(selection.undecided, str(error)) from error
    source.findings.assumed.update(comparer.notes, formula_guesses(model, terms))
    return selection.tally


def skip_excluded(source: Source, model: Model) -> None:
    """Have a source pass over the files and row groups that the model's condition rules out."""
    if model.where is not None and source.files:
        from .terms.skipping import skip

        skip(source, model)


def read_rows(source: Source, model: Model, pool: Pool, *stages: Stage) -> Receipt:
    """Pass each batch of a model's columns and terms, as `Rows`, through a pipeline.

    Rows that do not meet the model's condition are left out, and no batch is empty. Call it
    within `with_types`, since it may ask for the types of some columns.
    """
    source.note_categories(model.by + model.numeric + (model.levels if model.shows_units else ()))
    times = None
    if model.time is not None:
        times = TimeReader(model, source.findings, again=not source.reads_once)
    tally = _read(source, model, _columns(model), pool, partial(_rows, model, times), *stages)
    rows = source.rows + source.skipped.total()
    return Receipt(rows, source.fingerprint, source.findings, tally + source.skipped)


def survey_columns(source: Source, model: Model, names: Sequence[str], pool: Pool) -> list[Survey]:
    """What some columns hold in all rows, whether these meet the model's condition or not."""
    from .terms.deciding import Survey

    if source.reads_once:
        raise UndecidedError.of(names)
    totals = [Survey() for _ in names]

    def survey(arrays: list[pa.Array], done: float) -> list[Survey]:
        found = {column.name: array for column, array in zip(columns, arrays, strict=True)}
        if time is not None:
            found[time] = _with_ids(found[time], [found[name] for name in model.levels])
        return [Survey.of(found[n], n == time, model.time_format, source.reading) for n in names]

    def add(surveys: list[Survey]) -> None:
        for total, found in zip(totals, surveys, strict=True):
            total.add(found)

    # Only the time can be a term. A file's header is found by the levels too.
    time = model.time if model.time in names else None
    bare = replace(model, outcomes=(), covariates=(), where=None, by=(), time=time)
    columns = [Column(name, Role.ID) for name in dict.fromkeys([*names, *model.levels])]
    source = copy(source)
    source.files = source.readable
    source.note_orders(names)
    _read(source, bare, columns, pool, survey, Stage(add, in_order=True), check_missing=False)
    for name, total in zip(names, totals, strict=True):
        total.orders = set(source.findings.categories.orders_of(name))
        total.stored_as = {source.findings.stored_as.get(name, "")}
    return totals
