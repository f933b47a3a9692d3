"""Sums over a part of the rows, which can be saved and merged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, Unpack, overload

import pyarrow as pa

from .._analyses.effects import ANALYSIS as EFFECTS
from .._analyses.moments import ANALYSIS, Estimator, FourthMoment, Method, WeightingName
from .._base.arrow import compute
from .._base.errors import InputError
from .._base.notes import Note
from .._base.threads import Pool
from .._data.grouping.samples import labels_needed, shard_of
from .._data.grouping.tables import from_tables
from .._data.sources.columns import Findings, note_on_input
from .._data.sources.files import as_file
from .._data.sources.finding import PathName, find_paths
from .._engines import summary_file
from .._engines.shards import OneShard
from .._engines.summary_cells import filtered, of_outcome, rolled_up, under_key
from .._engines.summary_file import Contents
from .._engines.summary_history import History, Part, notes_on_merging, parts_held, tally_of
from .._engines.summing import contents_of, joined, summed_elsewhere
from .._options.checks import Names, as_names, check_choice, check_count, options_of
from .._options.estimating import NARROWING, Compare, Order
from .._options.model import Model
from .._options.reading import Missing, Reading, ReadingKeywords
from .._pipeline.analysis import Analysis, Call
from .._pipeline.run import parts_of
from .._pipeline.study import Study
from .._report.moments import Moments
from .._report.results import Results, warn, with_options
from .._storage.writing import PathLike
from .documenting import documented

if TYPE_CHECKING:  # What `estimate` returns. Of a file, a type checker cannot know which it is.
    import typing_extensions

    Found = typing_extensions.TypeVar("Found", covariant=True, default=Moments | Results)
else:
    Found = TypeVar("Found")

_MERGED_AT_ONCE = 16  # Files. This bounds the memory that loading takes.
_Key = str | int | float | date
_NARROWING = {
    name: ANALYSIS.keywords[name]._replace(meaning=meaning) for name, meaning in NARROWING.items()
}
_KEYWORDS = {**ANALYSIS.keywords, **_NARROWING}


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
        given, kept, held = _with_parts([self, *others]), [], set[Part]()
        if skip_repeated:  # A total goes before the parts that it may hold.
            given.sort(key=lambda contents: -len(contents.history.parts))
        for contents in given:
            parts = contents.history.parts
            if not (skip_repeated and parts and held.issuperset(parts)):
                kept.append(contents)
                held.update(parts)
        with Pool(threads) as pool:
            return self._of(joined(kept, self._model, pool))

    @staticmethod
    def stack(summaries: Mapping[Any, Summary[Any]], name: str) -> Summary[Results]:
        """Set summaries beside each other, with their keys as a new first `by` column, `name`.

        `compare=name` then gives each one's differences from the first, with standard errors that
        allow for the groups that they share.
        """
        if not isinstance(summaries, Mapping) or not summaries or not isinstance(name, str):
            raise InputError("stack takes a dict of summaries, and a name for the keys' column.")
        if len(set(map(type, summaries))) > 1 or not isinstance(next(iter(summaries)), _Key):
            raise InputError("The keys of stack must be all text, all numbers or all dates.")
        keys, given = pa.array(list(summaries)), _with_parts(list(summaries.values()))
        stacked = [under_key(contents, name, keys, i) for i, contents in enumerate(given)]
        with Pool(None) as pool:
            return Summary._of(joined(stacked, stacked[0].model, pool))

    def _notes(self) -> list[Note]:
        """The notes that every result from these sums will have."""
        return [*map(note_on_input, sorted(self._assumed)), *notes_on_merging(self._history)]

    def _options(self) -> dict[str, Any]:
        """The arguments of `summarize` that it remembers."""
        names = {"y": self._model.outcomes, "levels": self.levels, "by": self.by or None}
        return names | {"weights": self.weights, "where": self._history.where}

    def _narrowed(self, by: Names | None, where: str | None, threads: int | None) -> Summary[Any]:
        """Filter first, so that `where` may name a column that `by` then drops."""
        check_count("threads", threads)
        contents = self._contents if where is None else filtered(self._contents, where, threads)
        return self._of(contents if by is None else rolled_up(contents, as_names("by", by)))

    def _clustered(self, cluster: str, by: Names | None) -> Contents:
        """With a by-column as the cluster, and so as the cells' last id."""
        if cluster not in self.by:
            raise InputError(
                f"cluster names {cluster!r}, but the summary's by-columns are {list(self.by)}. "
                f"Summarize the rows again, with {cluster!r} in by (--by)."
            )
        kept = [name for name in self.by if name != cluster] if by is None else as_names("by", by)
        contents, clusters = rolled_up(self._contents, kept), self._cells[self.by.index(cluster)]
        cells = contents.cells.add_column(len(contents.model.ids), "cluster", clusters)
        return contents._replace(cells=cells)

    def _results(
        self, analysis: Analysis, by: Names | None, where: str | None, threads: Any, **keywords: Any
    ) -> Results:
        """A result for each by-group and outcome."""
        options = analysis.options(**keywords)
        if options.cluster in (None, self.levels[0]):
            contents = self._narrowed(by, where, threads)._contents
        else:
            contents = self._narrowed(None, where, threads)._clustered(options.cluster, by)
        model, cells, assumed, history = contents
        model = replace(model, where=history.where, shows_units=analysis.view == "units")
        model = options.applied_to(model)
        findings = Findings(set(assumed), set(history.untyped), categories=history.categories)
        with Pool(threads) as pool:
            shard = shard_of(from_tables([cells], model, labels_needed(model), pool), model)
            columns = [labels.to_pylist() for labels in shard.labels if history.left_out]
            tally = tally_of(history.left_out, zip(*columns, strict=True) if model.by else [()])
            # The filter may have emptied whole by-groups.
            removed = sum(count.rows for count in history.left_out if count.term is None)
            tally[(Ellipsis,), None] = removed - sum(
                n for (_, term), n in tally.items() if term is None
            )
            shards, notes = OneShard(shard, pool), list(notes_on_merging(history))
            study = Study.of(analysis, model, options, shards, findings, +tally, notes=notes)
            results = analysis.solve(study)
        warn(results, stacklevel=3)
        keywords = analysis.keywords_of(Call(model, options, Reading()))
        unknown = options_of(Reading)  # How the rows were read is not saved.
        return with_options(results, {n: v for n, v in keywords.items() if n not in unknown})

    @documented(_KEYWORDS)
    def estimate(
        self,
        *,
        by: Names | None = None,
        where: str | None = None,
        min_count: int | None = None,
        compare: Compare | None = None,
        weighting: WeightingName = Method.weighting,
        order: Order = Method.order,
        fourth_moment: FourthMoment = Method.fourth_moment,
        estimator: Estimator = Method.estimator,
        variances: Sequence[float] | None = None,
        se: bool = Method.se,
        cluster: str | None = None,
        joint: bool = False,
        threads: int | None = None,
    ) -> Found:
        """Estimate from the sums: a `Moments`, or several as `Results`."""
        return Summary._results(analysis=ANALYSIS, **locals())._returned()

    @documented(_KEYWORDS)
    def estimate_table(
        self,
        *,
        by: Names | None = None,
        where: str | None = None,
        min_count: int | None = None,
        compare: Compare | None = None,
        weighting: WeightingName = Method.weighting,
        order: Order = Method.order,
        fourth_moment: FourthMoment = Method.fourth_moment,
        estimator: Estimator = Method.estimator,
        variances: Sequence[float] | None = None,
        se: bool = Method.se,
        cluster: str | None = None,
        joint: bool = False,
        threads: int | None = None,
        nulls: bool = False,
    ) -> pa.Table:
        """Estimate each outcome in each by-group, as `fastmoments.estimate_table` does.

        Parameters
        ----------
        nulls
            Put null in place of NaN, which DuckDB and polars sort above every number.
        """
        keywords = {name: value for name, value in locals().items() if name != "nulls"}
        return Summary._results(analysis=ANALYSIS, **keywords).to_arrow(nulls=nulls)

    @documented({**EFFECTS.keywords, **_NARROWING})
    def effects(
        self,
        level: str | None = None,
        variances: Sequence[float] | None = None,
        *,
        y: str | None = None,
        by: Names | None = None,
        where: str | None = None,
        min_count: int | None = None,
        threads: int | None = None,
    ) -> pa.Table:
        """Predict each unit's own effect, as `fastmoments.effects` does.

        Parameters
        ----------
        y
            Which outcome, if the summary has several.
        """
        options = {"level": level, "variances": variances, "min_count": min_count}
        return self._outcome(y)._results(EFFECTS, by, where, threads, **options).to_arrow()

    def _outcome(self, y: str | None) -> Summary[Any]:
        return self if y is None else self._of(of_outcome(self._contents, y))

    def save(self, path: PathLike) -> None:
        """Write a Parquet file, atomically. docs/pipelines.md gives its format."""
        summary_file.write(path, self._contents)

    @classmethod
    def load(
        cls,
        path: PathName | Sequence[PathName],
        *,
        threads: int | None = None,
        skip_repeated: bool = False,
    ) -> Self:
        """Read a file that `save` wrote, in this or any earlier release.

        A list, a glob or a folder of them is merged, with the keywords of `merge`.
        """
        paths, held = find_paths(path), list[Self]()
        for number, each in enumerate(paths, 1):
            with ExitStack() as cleanup:
                held.append(cls._of(summary_file.read(as_file(each, cleanup).path)))
            if len(held) > _MERGED_AT_ONCE or 1 < number == len(paths):
                held = [held[0].merge(*held[1:], threads=threads, skip_repeated=skip_repeated)]
        return held[0]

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


def _with_parts(summaries: Sequence[Summary[Any]]) -> list[Contents]:
    """The contents of summaries that sum the same columns, each with the list of its parts."""
    for each in summaries:
        if not isinstance(each, Summary):
            raise InputError(f"merge and stack take summaries, not {type(each).__name__}.")
        if each._model != summaries[0]._model:
            raise InputError(
                f"A summary of {summaries[0]._roles()} cannot merge with one of {each._roles()}. "
                "Give all parts the same y and levels, and the same by and weights."
            )
    held = parts_held([(each._cells, each._history) for each in summaries], summaries[0]._model)
    pairs = zip(summaries, held, strict=True)
    return [each._contents._replace(history=each._history._replace(parts=p)) for each, p in pairs]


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
