"""From a study to a line for each unit of one level."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ..._base.arrays import Floats, Ints
from ..._base.arrow import compute, floats, take, values, whole
from ..._base.errors import InputError
from ..._base.notes import Note, note
from ..._base.threads import Pool
from ..._compiled.reduction.jobs import Job
from ..._data.grouping.by_groups import as_integers
from ..._data.grouping.samples import Shard
from ..._inference.doubts import is_weak
from ..._inference.intervals import normal_quantile
from ..._options.model import RESIDUAL, Model
from ..._options.style import CONFIDENCE
from ..._pipeline.levels import Levels
from ..._pipeline.study import Study
from ..._report.results import Remark, Results, notes_with
from ..._report.tidy import free_names
from ..moments import Method, solving
from ..moments.notes import not_identified
from . import EffectOptions
from .form import EffectForm, label_column
from .prediction import Prediction, predict, ranks

_ENOUGH_GROUPS = 30  # With fewer, the error of the variances matters to the intervals.


def _cell_table(shard: Shard, _: None, pool: Pool) -> pa.Table | None:
    return shard.cell_table


def _are_in_order(columns: Sequence[pa.ChunkedArray]) -> bool:
    """Whether cells are sorted by some integer ids already, as they often are."""
    if any(column.type != pa.int64() or column.null_count for column in columns):
        return False
    in_order: Any = True
    for ids in (values(whole(column), np.int64) for column in reversed(columns)):
        in_order = (ids[1:] > ids[:-1]) | ((ids[1:] == ids[:-1]) & in_order)
    return bool(in_order.all())


def _sorted_cells(study: Study) -> tuple[pa.Table, Ints]:
    """The innermost groups that have rows, by sample and then by their ids; and their samples."""
    model, by, pc = study.model, len(study.model.by), compute()
    tables = study.samples.shards.map(_cell_table, None)
    cells = pa.concat_tables(table for table in tables if table is not None)
    cells = cells.drop_columns(["sum2", "sum3", "sum4", "dropped"])
    if pc.min(cells["count"]).as_py() == 0:
        cells = cells.filter(pc.greater(cells["count"], 0))
    if model.weights is not None:
        cells = cells.filter(pc.greater(cells.column(by + len(model.levels)), 0))
    ids = cells.column_names[by : by + len(model.levels)]
    for i, name in enumerate(model.levels):
        # Integers that a file could only hold as text become integers.
        integers = as_integers(whole(cells[ids[i]])) if name in study.findings.untyped else None
        if integers is not None:
            cells = cells.set_column(by + i, ids[i], integers)
    samples = np.zeros(len(cells), np.int64)
    if by:
        samples = study.samples.groups.find([whole(column) for column in cells.columns[:by]])
    cells = cells.append_column("sample", [samples])
    keys = ["sample", *ids] if by else ids
    if not _are_in_order([cells[name] for name in keys]):
        cells = cells.sort_by([(name, "ascending") for name in keys])
    cells = cells.combine_chunks()
    return cells, cells["sample"].to_numpy()


def _starts(samples: Ints, ids: Sequence[pa.Array]) -> list[Ints]:
    """For each level: the cells at which its units start, and then the number of cells."""
    is_start, starts = np.concatenate([[True], samples[1:] != samples[:-1], [True]]), []
    for column in ids:
        is_start[1:-1] |= (
            compute().not_equal(column[1:], column[:-1]).to_numpy(zero_copy_only=False)
        )
        starts.append(np.flatnonzero(is_start))
    return starts


def _predicted(
    cells: pa.Table, starts: Sequence[Ints], variances: Sequence[float], depth: int, model: Model
) -> Prediction:
    """The prediction for one sample's cells."""
    rows = whole(cells["count"]).to_numpy().astype(np.float64)
    centres, origin = floats(whole(cells["centre"])), cells["centre"][0].as_py()
    means = centres - origin
    means += floats(whole(cells["sum1"])) / rows
    sizes = [np.diff(np.searchsorted(inner, outer)) for outer, inner in pairwise(starts)]
    weights = None
    if model.weights is not None:
        weights = floats(whole(cells.column(len(model.by + model.levels))))[starts[0][:-1]]
    found = predict(rows, means, sizes, variances, weights, depth)
    for located in found.mean, found.shrunken_mean:
        located += origin
    return found


def _on_variances(levels: Levels, method: Method, variances: Floats) -> Iterator[Remark]:
    """The notes on variances that were estimated."""
    mu2, groups = levels.values["mu2"], levels.study.counts[:, 0]
    is_known = ~np.isnan(mu2).any(axis=1)

    def negative(sample: int, level: int) -> Note:
        estimate = mu2.item(sample, level)
        return note("negative_variance", levels.names[level], ["effects"], mu2=estimate)

    def weak(sample: int, level: int) -> Note:
        estimate = mu2.item(sample, level)
        return note("weak_variance", levels.names[level], ["estimate", "effects"], mu2=estimate)

    def few(sample: int) -> list[Note]:
        return [note("few_groups", levels.names[0], ["effects"], groups=groups.item(sample))]

    def taken_as_known(sample: int) -> list[Note]:
        pairs = zip(levels.names, variances[sample], strict=True)
        shown = ", ".join(f"{name} {variance:.4g}" for name, variance in pairs)
        return [note("estimated_weights", say=["effects"], variances=shown)]

    yield from not_identified(levels, method)
    yield from levels.by_level(
        negative_variance=(mu2 < 0, negative), weak_variance=(is_weak(levels.values), weak)
    )
    yield Remark(is_known & (groups < _ENOUGH_GROUPS), few, "few_groups")
    yield Remark(is_known, taken_as_known)


def _columns(predictions: Sequence[Prediction]) -> dict[str, Floats]:
    """The samples' predictions end to end, with their intervals and their ranks."""
    by_sample = [(*found, ranks(found.effect)) for found in predictions]
    arrays = np.hstack(by_sample) if len(by_sample) > 1 else by_sample[0]
    columns = dict(zip((*Prediction._fields, "rank"), arrays, strict=True))
    effect, reach = columns["effect"], normal_quantile(CONFIDENCE) * columns["effect_sd"]
    return columns | {"effect_low": effect - reach, "effect_high": np.add(effect, reach, out=reach)}


def _method(options: EffectOptions) -> Method:
    return Method(weighting="precision", order=2, variances=options.variances)


def first_job(model: Model, options: EffectOptions) -> Job:
    """The sums for the variances."""
    return solving.first_job(model, _method(options))


def solve(study: Study) -> Results:
    """Each by-group uses its own variances, unless they were given."""
    model, given, level = study.model, study.options.variances, study.options.level
    depth = len(model.levels) if level is None else model.levels.index(level) + 1
    method = _method(study.options)
    _, levels = solving.estimated(study, method)
    if not study.counts.any():
        raise InputError(note("not_identified", outcome=model.outcomes[0]).message)
    variances = np.maximum(levels.values["mu2"], 0.0)
    variances = variances if given is None else np.broadcast_to(given, variances.shape)

    cells, samples = _sorted_cells(study)
    ids = [whole(column) for column in cells.columns[len(model.by) :][: len(model.levels)]]
    if model.weights is None:  # Then each cell is an innermost group.
        starts = [*_starts(samples, ids[:-1]), np.arange(len(samples) + 1)]
    else:
        starts = _starts(samples, ids)
    predictions = []
    spans = pairwise(np.searchsorted(samples, np.arange(len(variances) + 1)).tolist())
    for (start, stop), assumed in zip(spans, variances.tolist(), strict=True):
        if start < stop:
            inside = [s[s.searchsorted(start) : s.searchsorted(stop) + 1] for s in starts]
            inside = [s - start for s in inside] if start else inside
            predictions.append(_predicted(cells[start:stop], inside, assumed, depth, model))

    firsts = starts[depth - 1][:-1]
    if len(firsts) < len(samples):
        samples, ids = samples[firsts], [take(column, firsts) for column in ids[:depth]]
    names = free_names(model.levels[:depth], Prediction._fields[:-1], "id_")
    labelled = study.findings.categories.labels_of(
        dict(zip(model.levels[:depth], ids, strict=False))
    )
    labels = {label_column(names[model.levels.index(n)]): found for n, found in labelled.items()}
    results = study.results(
        np.diff(np.searchsorted(samples, np.arange(len(variances) + 1))),
        dict(zip(names, ids, strict=False)),
        _columns(predictions) | labels,
        {"variances": variances.tolist(), "levels": model.levels[:depth]},
        _on_variances(levels, method, variances) if given is None else (),
        form=EffectForm(labels),
    )
    if np.isnan(variances).any(axis=1).all() and not study.hidden.any():
        causes = list(notes_with(results, ["not_identified"]))
        why = " ".join(found.message for found, sample in causes if sample == causes[0][1])
        raise InputError(
            f"Effects need the variance of every level. {why} If you know them, give variances "
            f"(--variances), from {model.levels[0]!r} to {RESIDUAL!r}."
        )
    return results
