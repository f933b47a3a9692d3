"""A function for each command. One that can end in doubt returns its exit status."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .. import datasets
from .._analyses import all_analyses
from .._analyses.moments import ANALYSIS, Method
from .._base.errors import InputError
from .._data.sources.files import as_file
from .._data.sources.finding import find_paths
from .._options.checks import options_of
from .._options.style import Style
from .._pipeline.analysis import Analysis, Call
from .._pipeline.run import run
from .._storage.object_stores import Location, identity, located, version_of
from . import outputs
from .arguments import style_of
from .progress import progress_line

if TYPE_CHECKING:
    from .._api.summary import Summary

_MERGED_AT_ONCE = 16


def _inputs(arguments: Namespace) -> list[Location]:
    return find_paths(arguments.files or datasets.path(arguments.example))


def _given(arguments: Namespace, keywords: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in keywords if name in arguments}


def _call(analysis: Analysis, arguments: Namespace) -> Call:
    return analysis.checked(_given(arguments, analysis.keywords))


def _check_outputs(arguments: Namespace, inputs: list[Location]) -> tuple[str, Style]:
    outputs.check_targets([arguments.output, arguments.plot], inputs)
    outputs.check_plot(arguments.plot)
    kind = outputs.output_format(arguments)
    return kind, style_of(arguments, kind)


def analyse(a: Namespace) -> int:
    """Rows to the results of any analysis."""
    analysis = all_analyses()[a.command]
    call, inputs = _call(analysis, a), _inputs(a)
    kind, style = _check_outputs(a, inputs)
    with progress_line(a.verbose) as progress:
        call = call._replace(reading=replace(call.reading, progress=progress))
        results = run(analysis, inputs, call)
    outputs.send(results, kind, a.output, style, a, outputs.options_of(a))
    return outputs.report(
        results, a, unseen=kind in ("csv", "parquet") and not analysis.form.lists_notes
    )


def summarize(a: Namespace) -> int:
    """Rows to a saved summary."""
    from .._api.summary import summary_of

    call, inputs = _call(ANALYSIS, a), _inputs(a)
    if a.output == "-":
        raise InputError("A summary is a Parquet file. Give --output its path.")
    outputs.check_targets([a.output], inputs)
    with progress_line(a.verbose) as progress:
        summary = summary_of(
            inputs, call._replace(reading=replace(call.reading, progress=progress))
        )
    summary.save(a.output)
    return outputs.report(summary._notes(), a)


def _merged(paths: list[Location], a: Namespace) -> "Summary":
    from .._api.summary import Summary
    from .._engines import summary_file

    held: list[Summary] = []
    for number, path in enumerate(paths, 1):
        with ExitStack() as cleanup:
            held.append(Summary._of(summary_file.read(as_file(path, cleanup).path)))
        if len(held) > _MERGED_AT_ONCE or number == len(paths):
            held = [held[0].merge(*held[1:], threads=a.threads, skip_repeated=a.skip_repeated)]
    return held[0]


def _running_total(a: Namespace, inputs: list[Location]) -> Location | None:
    """The input that the merged summary replaces. One that a folder or a glob found is none."""
    if outputs.output_format(a) != "parquet":
        return None
    target = identity(located(a.output))
    named = target in (identity(located(name)) for name in a.files)
    return next((path for path in inputs if named and identity(path) == target), None)


def combine(a: Namespace) -> int:
    """Saved summaries to results, or to one summary."""
    keywords, inputs = _given(a, options_of(Method)), _inputs(a)
    Method(**keywords)  # Bad ones are refused before the work.
    total = _running_total(a, inputs)
    others = [path for path in inputs if path != total]
    (kind, style), path, stamp = _check_outputs(a, others), a.output, total and version_of(total)
    if kind == "parquet" and a.min_count and not a.plot:
        raise InputError("--min-count blanks results, and a summary keeps every group. Drop it.")
    with progress_line(a.verbose):
        summary = _merged([total, *others] if total else others, a)
    if kind == "parquet":
        if total and version_of(total) != stamp:
            raise InputError(f"{total} changed while it was being merged, and is kept. Try again.")
        summary.save(path)
        if not a.plot:
            return outputs.report(summary._notes(), a)
        kind, path = "table", None
    with progress_line(a.verbose):
        results = summary._results(a.threads, **keywords)
    outputs.send(results, kind, path, style, a, summary._options() | outputs.options_of(a))
    return outputs.report(results, a)


def warmup(_: Namespace) -> None:
    """Fill the cache of compiled kernels."""
    from .._compiled.kernels.caching import cache_folder
    from .warmup import run_every_kernel

    if (folder := cache_folder()) is None:
        raise InputError("No cache folder is writable. Set NUMBA_CACHE_DIR to one that is.")
    run_every_kernel()
    print(f"The compiled kernels are in {folder}", file=sys.stderr)
