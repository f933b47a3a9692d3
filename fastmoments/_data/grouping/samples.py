"""Arrange cells into nested samples: one for each by-group and outcome."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints, Words, aligned
from ..._base.arrow import from_numpy
from ..._base.errors import InputError
from ..._base.threads import Pool
from ..._compiled.kernels.cell_sums import COUNT, DROPPED, FIELDS
from ..._compiled.kernels.lanes import WIDTH
from ..._compiled.reduction.nested import Nested, TimedRows
from ..._options.model import Model
from ..labels import plain
from ..sources.id_checks import IdFinding, id_findings
from .by_groups import LabelColumns
from .cells import Cells
from .clusters import group_in_words, ordered, refuse_missing_clusters
from .crossing import Crossings, sample_labels
from .keys import KeyWriter, all_runs, is_missing, keys_at
from .rounded_weights import nearly_equal, with_even_weights
from .tables import from_tables, to_table


class Spellings(NamedTuple):
    """What one shard knows of how its text ids are spelled.

    Outermost ids that look alike are sent to one shard, and their members with them, so
    a shard can judge the levels alone. By-groups span shards, so their ids are passed on.
    """

    findings: Sequence[IdFinding] = ()
    by: Mapping[str, pa.Array] = {}


def check_spellings(cells: Cells, model: Model) -> Spellings:
    """Look at one shard. Ids that are not text cost nothing."""
    findings, by = list[IdFinding](), {}
    for column, name in enumerate(model.by + model.levels):
        if (ids := cells.paths.distinct_text(column)) is None:
            continue
        if name in model.by:
            by[name] = ids
        else:
            findings += id_findings(name, ids)
    return Spellings(findings, by)


def spelling_notes(shards: Sequence[Spellings]) -> set[str]:
    """The `assumed` messages on all shards' ids: one for each column and kind of finding."""
    findings = [finding for shard in shards for finding in shard.findings]
    for name in {name for shard in shards for name in shard.by}:
        ids = pa.concat_arrays([shard.by[name] for shard in shards if name in shard.by])
        findings += id_findings(name, ids)
    # The first message in the alphabet stays, in whatever order the shards came.
    findings.sort(key=IdFinding.message, reverse=True)
    return set({(found.column, found.kind): found.message() for found in findings}.values())


class Shard(NamedTuple):
    """Some whole outermost groups.

    The name follows from which groups these are, so it is the same wherever and
    whenever they are gathered, and no other shard has it. Their order may differ.

    Attributes
    ----------
    labels
        Of each by-group that the shard holds.
    outcomes
        The data of each outcome, with a sample for each by-group. None if there are no cells.
    dropped
        Shaped (by-groups, outcomes, causes): rows without an outcome, without each level's
        id, and without a positive weight.
    outermost
        With `by`, the key of each outermost group's own id, which may recur in other by-groups.
        With `cluster` or `joint`, the rank of its cluster or of its id takes the key's place.
    series
        Each outcome's rows in order of time, if the model has a time.
    cell_table
        The cells with their ids, if the model shows its units.
    inner_keys
        With crossed factors, the key of each cell's second id, in the order of `outcomes`.
    clusters
        With `cluster`, the bounds of the clusters among the outermost groups.
    ids, left_out_ids
        Give the ids of the outermost groups at some positions; and those of their clusters, if any.
    """

    name: tuple[int, ...]
    labels: LabelColumns
    outcomes: Sequence[Nested]
    dropped: Ints
    spellings: Spellings = Spellings()
    crossings: Crossings = {}  # noqa: RUF012  (It is never changed.)
    outermost: Words | None = None
    series: Sequence[TimedRows] = ()
    cell_table: pa.Table | None = None
    inner_keys: Words | None = None
    clusters: Ints | None = None
    ids: Callable[[Ints], pa.Array] = from_numpy
    left_out_ids: Callable[[Ints], pa.Array] = from_numpy


def no_drops(groups: int, model: Model) -> Ints:
    """`Shard.dropped` where no row is."""
    return np.zeros((groups, len(model.outcomes), len(model.levels) + 2), np.int64)


def labels_needed(model: Model) -> int:
    """How many of a model's id columns must keep their values. Errors about tags show them all."""
    return len(model.ids if model.tags or model.shows_units else model.by)


def _weights_in(words: Words) -> Floats:
    """Each cell's weight. A missing one is 0."""
    return words[0].view(np.float64)


class _RoundedWeightsError(Exception):
    """Some groups' weights vary, but only by rounding."""


def _weight_of_groups(
    model: Model,
    writers: Sequence[KeyWriter],
    columns: Sequence[Words],
    starts: Ints,
    counts: Floats,
) -> Floats:
    """The weight of each outermost group, whose cells lie between `starts`.

    Only cells with rows that are used count: a wave without an answer often lacks a weight too.
    """
    weight_words = columns[len(model.by + model.levels)]
    weights, used = _weights_in(weight_words), counts > 0
    highest: Floats = np.maximum.reduceat(np.where(used, weights, 0.0), starts[:-1])
    lowest = np.minimum.reduceat(np.where(used, weights, np.inf), starts[:-1])
    if not (lowest < highest).any():
        return highest
    if not (varies := ~nearly_equal(lowest, highest)).any():
        raise _RoundedWeightsError

    group = int(varies.argmax())
    first, cells = starts[group], slice(starts[group], starts[group + 1])
    label = group_in_words(first, columns, writers, model)
    lacks_one = (is_missing(weight_words[:, cells]) & used[cells]).any()
    low = "missing" if lacks_one else repr(plain(float(lowest[group])))
    raise InputError(
        f"The weight {model.weights!r} varies within the group {label}: it is {low} in some rows "
        f"and {plain(float(highest[group]))!r} in others. Each {model.levels[0]!r} unit needs a "
        "single weight, since weights apply to whole outermost groups. In a panel, give one wave's "
        "weight to all of a person's rows. For pupils in schools, give the school's weight, not "
        "the pupils'; if some kinds of pupil were oversampled, estimate each apart with by."
    )


def _count_drops(
    dropped: Ints, sums: Floats, ids: Sequence[Words], weights: Floats | None, starts: Ints
) -> None:
    """Overwrite one outcome's `dropped`, for the by-groups whose cells lie between `starts`."""
    cause = np.zeros(len(sums), np.int64)
    for level in range(len(ids), 0, -1):
        cause[is_missing(ids[level - 1])] = level
    group = np.repeat(np.arange(len(dropped)), np.diff(starts))
    totals = np.bincount(group * dropped.shape[1] + cause, sums[:, DROPPED], dropped.size)
    dropped[:] = totals.reshape(dropped.shape)
    if weights is not None:
        dropped[:, -1] = np.add.reduceat(np.where(weights > 0, 0, sums[:, COUNT]), starts[:-1])


def shard_of(cells: Cells, model: Model, name: tuple[int, ...] = ()) -> Shard:
    """Arrange cells."""
    try:
        return _arranged(cells, model, name)
    except _RoundedWeightsError:
        table, position = to_table(cells), len(model.by + model.levels)
        words = with_even_weights(cells.paths.index.columns(), model)[position]
        weights = cells.paths.writers[position].ids(words)
        table = table.set_column(position, table.column_names[position], weights)
        return _arranged(from_tables([table], model, len(model.ids), Pool(1)), model, name)


def _arranged(cells: Cells, model: Model, name: tuple[int, ...]) -> Shard:
    if not cells.paths.count:
        return Shard(name, [], [], no_drops(0, model))
    series: Sequence[TimedRows] = ()
    if model.time is not None:
        from .series import cells_and_series

        cells, series = cells_and_series(cells, model)
        model = replace(model, time=None)
    shard = _nested(cells, model, name)
    if model.shows_units:
        shard = shard._replace(cell_table=to_table(cells))
    return shard._replace(series=series) if series else shard


def _nested(cells: Cells, model: Model, name: tuple[int, ...]) -> Shard:
    count, by, depth = cells.paths.count, len(model.by), len(model.levels)
    # The keys only tell how cells nest, and why rows were dropped.
    needs_keys = cells.paths.columns > 1 or cells.any_dropped
    keys = cells.paths.index.columns() if needs_keys else []
    order, columns, ranks = ordered(keys, cells.paths.writers, model)
    # The cells at which the units of each level start, from by-groups inward.
    starts = [
        all_runs(columns[:i])[0] if i else np.array([0, count]) for i in range(by, by + depth)
    ]
    bounds = [np.searchsorted(inner, outer) for outer, inner in pairwise(starts)] + [starts[-1]]
    offsets = [np.zeros(0, np.int64), *reversed(bounds)]
    writers, firsts = cells.paths.writers, starts[0][:-1]
    labels = [writers[i].ids(keys_at(columns[i], firsts)) for i in range(by)]

    of_cells = None if model.weights is None else _weights_in(columns[by + depth])
    outcomes, dropped = [], no_drops(len(firsts), model)
    for outcome in range(len(model.outcomes)):
        sums, weights = cells.sums(outcome), of_cells
        if order is not None:
            unordered, sums = sums, aligned((count + WIDTH, FIELDS))
            unordered.take(order, axis=0, out=sums[:count], mode="clip")
        if of_cells is not None:
            groups = all_runs(columns[: by + 1])[0]
            of_groups = _weight_of_groups(model, writers, columns, groups, sums[:count, COUNT])
            # A group with rows of two weights has two cells, of which only one is used.
            weights = of_groups if depth > 1 else of_cells
        if model.cluster is not None:
            used = (sums[:count, COUNT] > 0) & (True if of_cells is None else of_cells > 0)
            refuse_missing_clusters(used, columns, writers, model)
        if cells.any_dropped or of_cells is not None:
            ids = columns[by : by + depth]
            _count_drops(dropped[:, outcome], sums[:count], ids, of_cells, starts[0])
        outcomes.append(Nested(offsets, cells=sums, weights=weights))
    if model.outermost > 1:  # The second id names the same unit wherever it occurs.
        spellings = check_spellings(cells, model)
        return Shard(name, labels, outcomes, dropped, spellings, inner_keys=columns[by + 1])
    group_starts, index = (
        starts[1][:-1] if depth > 1 else None,
        None if columns else cells.paths.index,
    )
    outermost, clusters = None, None
    if by or ranks is not None:
        outermost = columns[by] if ranks is None else ranks.view(np.uint64)[None]
        outermost = outermost if group_starts is None else keys_at(outermost, group_starts)
        if model.cluster is not None:
            clusters = np.union1d(all_runs([outermost])[0], offsets[-1])

    def ids_in(column: int, groups: Ints) -> pa.Array:
        words = (index.columns() if index else columns)[column]
        at = groups if group_starts is None else group_starts[groups]
        if column > by:  # A cluster's first cell may be one without rows, and without a cluster.
            known = np.flatnonzero(~is_missing(words))
            at = known[np.searchsorted(known, at)]
        return writers[column].ids(keys_at(words, at))

    checks = check_spellings(cells, model), sample_labels(cells, model)
    shard = Shard(name, labels, outcomes, dropped, *checks, outermost, clusters=clusters)
    left_out = by if model.cluster is None else model.cluster_position
    return shard._replace(ids=partial(ids_in, by), left_out_ids=partial(ids_in, left_out))
