"""Sums over a part of the rows, which can be saved and merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, Unpack, overload

import pyarrow as pa

from .._analyses.moments import ANALYSIS, Estimator, FourthMoment, Method, WeightingName
from .._base.arrow import compute
from .._base.errors import InputError
from .._base.notes import Note, note
from .._base.threads import Pool
from .._data.grouping.samples import labels_needed, shard_of
from .._data.grouping.tables import from_tables
from .._data.sources.columns import Findings
from .._engines import summary_file
from .._engines.shards import OneShard
from .._engines.summary_file import Contents
from .._engines.summary_history import History, Part, parts_held, repeated_notes, tally_of
from .._engines.summing import contents_of, joined, summed_elsewhere
from .._options.checks import Names, check_choice, check_count, options_of
from .._options.estimating import Compare, Order
from .._options.model import Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.analysis import Call
from .._pipeline.run import parts_of
from .._pipeline.study import Study
from .._report.moments import Moments
from .._report.results import Results, warn
from .._storage.writing import PathLike
from .documenting import documented

if TYPE_CHECKING:  # What `estimate` returns. Of a file, a type checker cannot know which it is.
    import typing_extensions

    Found = typing_extensions.TypeVar("Found", covariant=True, default=Moments | Results)
else:
    Found = TypeVar("Found")


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Generic[Found]):
    """Sums for each innermost group of some rows, from `summarize`, `load` or `from_arrow`.

    Rows may be split into parts in any way. Merging the parts' summaries and
    estimating gives the result of estimating from all rows at once.

    Attributes
    ----------
    y
        The outcome's name, or a tuple of names if there are several.
    levels, by, weights
        The columns that were given for these roles.
    """

    y: str | tuple[str, ...]
    levels: tuple[str, ...]
    _cells: pa.Table
    _assumed: frozenset[str] = frozenset()
    by: tuple[str, ...] = ()
    weights: str | None = None
    _history: History = History()  # Older pickles lack it.

    @classmethod
    def _of(cls, contents: Contents) -> Self:
        model, cells, assumed, history = contents
        y = model.outcomes if len(model.outcomes) > 1 else model.outcomes[0]
        return cls(y, model.levels, cells, assumed, model.by, model.weights, history)

    @property
    def _model(self) -> Model:
        return Model.of(self.y, self.levels, self.by, weights=self.weights)

    @property
    def _contents(self) -> Contents:
        return Contents(self._model, self._cells, self._assumed, self._history)

    def _total(self, column: str, weighted: bool = False) -> int:
        counts = self._cells[column]
        if weighted and self.weights is not None:
            weights = self._cells.column(len(self.by + self.levels)).cast(pa.float64())
            counts = counts.filter(compute().greater(weights, 0))
        return sum(int(chunk.sum().as_py() or 0) for chunk in counts.chunks)

    @property
    def n_obs(self) -> int:
        """Rows that were summed, of the first outcome."""
        return self._total("count", weighted=True)

    @property
    def n_dropped(self) -> int:
        """Rows that were left out for a missing value or a weight of 0, of the first outcome."""
        return self._total("dropped") + self._total("count") - self.n_obs

    def _roles(self) -> str:
        roles = {"y": self.y, "levels": self.levels, "by": self.by, "weights": self.weights}
        return ", ".join(f"{role}={names!r}" for role, names in roles.items() if names)

    def __repr__(self) -> str:
        return f"Summary({self._roles()}, n_obs={self.n_obs})"

    def merge(
        self, *others: Summary[Any], threads: int | None = None, skip_repeated: bool = False
    ) -> Self:
        """The summary of this part's rows and the others'. Many at once is quickest.

        A part that is merged twice counts twice, and results get a `repeated_part` note.
        `skip_repeated` leaves out each summary whose parts are all held already.
        """
        check_count("threads", threads)
        check_choice("skip_repeated", skip_repeated, (False, True))
        model = self._model
        for other in others:
            if not isinstance(other, Summary):
                raise InputError(f"merge takes summaries, not {type(other).__name__}.")
            if other._model != model:
                raise InputError(
                    f"A summary of {self._roles()} cannot merge with one of {other._roles()}. "
                    "Give all parts the same y and levels, and the same by and weights."
                )
        summaries: tuple[Summary[Any], ...] = (self, *others)
        held_by_each = parts_held([(each._cells, each._history) for each in summaries], model)
        given = list(zip(summaries, held_by_each, strict=True))
        if skip_repeated:  # A total goes before the parts that it may hold.
            given.sort(key=lambda pair: -len(pair[1]))
        kept, parts = [], list[Part]()
        for summary, held in given:
            if not (skip_repeated and held and set(held) <= set(parts)):
                kept.append(summary)
                parts += held
        with Pool(threads) as pool:
            total = joined([summary._contents for summary in kept], model, pool)
        return self._of(total._replace(history=total.history._replace(parts=tuple(parts))))

    def _notes(self) -> list[Note]:
        """The notes that every result from these sums will have."""
        guesses = (note("assumed", guess=message) for message in sorted(self._assumed))
        return [*guesses, *repeated_notes(self._history.parts)]

    def _options(self) -> dict[str, Any]:
        """The arguments of `summarize` that it remembers."""
        names = {"y": self._model.outcomes, "levels": self.levels, "by": self.by or None}
        return names | {"weights": self.weights, "where": self._history.where}

    def _results(self, threads: int | None = None, **keywords: Any) -> Results:
        """A result for each by-group and outcome."""
        model, history = replace(self._model, where=self._history.where), self._history
        method = Method(**keywords)
        method.check_model(model)
        check_count("threads", threads)
        findings = Findings(set(self._assumed), set(history.untyped), categories=history.categories)
        with Pool(threads) as pool:
            shard = shard_of(from_tables([self._cells], model, labels_needed(model), pool), model)
            columns = [labels.to_pylist() for labels in shard.labels if history.left_out]
            tally = tally_of(history.left_out, zip(*columns, strict=True) if model.by else [()])
            # The filter may have emptied whole by-groups.
            removed = sum(count.rows for count in history.left_out if count.term is None)
            tally[(Ellipsis,), None] = removed - sum(
                n for (_, term), n in tally.items() if term is None
            )
            shards, notes = OneShard(shard, pool), list(repeated_notes(history.parts))
            study = Study.of(ANALYSIS, model, method, shards, findings, +tally, notes=notes)
            results = ANALYSIS.solve(study)
        warn(results, stacklevel=3)
        return results

    @documented(ANALYSIS.keywords)
    def estimate(
        self,
        *,
        weighting: WeightingName = Method.weighting,
        order: Order = Method.order,
        fourth_moment: FourthMoment = Method.fourth_moment,
        estimator: Estimator = Method.estimator,
        variances: Sequence[float] | None = None,
        se: bool = Method.se,
        threads: int | None = None,
    ) -> Found:
        """Estimate from the sums: a `Moments`, or several as `Results`."""
        return Summary._results(**locals())._returned()

    @documented(ANALYSIS.keywords)
    def estimate_table(
        self,
        *,
        min_count: int | None = None,
        compare: Compare | None = None,
        weighting: WeightingName = Method.weighting,
        order: Order = Method.order,
        fourth_moment: FourthMoment = Method.fourth_moment,
        estimator: Estimator = Method.estimator,
        variances: Sequence[float] | None = None,
        se: bool = Method.se,
        threads: int | None = None,
    ) -> pa.Table:
        """Estimate each outcome in each by-group, as `fastmoments.estimate_table` does."""
        return Summary._results(**locals()).to_arrow()

    def save(self, path: PathLike) -> None:
        """Write a Parquet file, atomically. docs/pipelines.md gives its format."""
        summary_file.write(path, self._contents)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file that `save` wrote, in this or any earlier release."""
        return cls._of(summary_file.read(path))

    def to_arrow(self) -> pa.Table:
        """The table that `save` writes, with its metadata."""
        return summary_file.to_arrow(self._contents)

    @classmethod
    def from_arrow(
        cls,
        table: Any,
        y: Names | None = None,
        levels: Names | None = None,
        *,
        by: Names | None = None,
        weights: str | None = None,
    ) -> Self:
        """Take sums that were made elsewhere, as by the SQL in docs/pipelines.md.

        `table` is an Arrow table, or any other source that `estimate` reads in this
        process. The other arguments name the roles, as in `summarize`. A table from
        `to_arrow` needs none of them.
        """
        given = any(names is not None for names in (y, levels, by, weights))
        saved = cls._of(summary_file.from_arrow(table)) if summary_file.has_header(table) else None
        if saved and not given:
            return saved
        if y is None or levels is None:
            raise InputError("The table does not say what it sums. Give y and levels.")
        model = Model.of(y, levels, by, weights=weights)
        if saved and saved._model != model:
            raise InputError(f"The table is a summary of {saved._roles()}. Give these or none.")
        return saved or cls._of(summed_elsewhere(table, model))


def summary_of(data: Any, call: Call) -> Summary:
    """Sum rows where they lie."""
    with parts_of(data, replace(call.model, shows_units=True), call.reading) as parts:
        return Summary._of(contents_of(parts, call.model))


class _Keywords(ReadingKeywords, total=False):
    weights: str | None
    threads: int | None
    missing: Missing
    where: str | None


@overload
def summarize(
    data: Any, y: str, levels: Names, *, by: None = None, **more: Unpack[_Keywords]
) -> Summary[Moments]: ...
@overload
def summarize(
    data: Any, y: Names, levels: Names, *, by: Names | None = None, **more: Unpack[_Keywords]
) -> Summary[Results]: ...
@documented(ANALYSIS.keywords)
def summarize(
    data: Any,
    y: Names,
    levels: Names,
    *,
    by: Names | None = None,
    weights: str | None = None,
    threads: int | None = None,
    missing: Missing = Reading.missing,
    where: str | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Summary:
    """Sum a part of the rows, to be merged with other parts and estimated later.

    Returns
    -------
    Summary
        Sums for each innermost group. It has `merge`, `save` and `estimate`.

    See Also
    --------
    estimate : The same from all rows at once, and with covariates and time.

    Examples
    --------
    >>> import fastmoments as fm
    >>> wages = fm.datasets.load("wages")
    >>> first, second = (fm.summarize(p, "lwage", "nr") for p in (wages[:999], wages[999:]))
    >>> round(first.merge(second).estimate()["nr"].mu2, 4)
    0.1339
    """
    for keyword in reading.keys() - options_of(Reading).keys():
        raise TypeError(f"unexpected keyword argument {keyword!r}")
    model = Model.of(y, levels, by, weights=weights, where=where)
    return summary_of(data, Call(model, None, Reading(missing, threads, **reading)))
