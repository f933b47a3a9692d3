"""A function for each command. One that can end in doubt returns its exit status."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from .. import datasets
from .._analyses import all_analyses
from .._analyses.effects import ANALYSIS as EFFECTS
from .._analyses.moments import ANALYSIS
from .._base.errors import InputError
from .._base.wording import listed
from .._data.sources.finding import find_paths
from .._options.checks import Option, options_of
from .._options.style import Style
from .._pipeline.analysis import Analysis, Call
from .._pipeline.run import run
from .._storage.object_stores import Location, identity, located, version_of
from . import outputs
from .arguments import flag, style_of
from .progress import progress_line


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


def _stacked(a: Namespace) -> dict[str, list[Location]]:
    """The files under each key of --stack."""
    names: dict[str, list[str]] = {}
    for word in a.files:
        key, equals, name = word.partition("=")
        if not (key and equals and name):
            raise InputError("With --stack, give each summary a key, as in today=monday.parquet.")
        names.setdefault(key, []).append(name)
    return {key: find_paths(some) for key, some in names.items()}


def _running_total(a: Namespace, inputs: list[Location]) -> Location | None:
    """The input that the merged summary replaces. One that a folder or a glob found is none."""
    if (
        a.stack or a.where or a.y or a.by is not None
    ):  # The result would hold less than the total did.
        return None
    target = identity(located(a.output))
    named = target in (identity(located(name)) for name in a.files)
    return next((path for path in inputs if named and identity(path) == target), None)


def _flags_given(a: Namespace, options: Mapping[str, Option]) -> list[str]:
    given = _given(a, options).items()
    return [flag(name) for name, value in given if value not in (None, options[name].default)]


def _analysis_of(a: Namespace) -> Analysis:
    """What `combine` is to run. A flag of the other analysis is refused."""
    chosen, other = (EFFECTS, ANALYSIS) if a.effects else (ANALYSIS, EFFECTS)
    own = options_of(chosen.options).keys() - chosen.refuses
    foreign = {name: o for name, o in options_of(other.options).items() if name not in own}
    for given in _flags_given(a, foreign)[:1]:
        raise InputError(f"{given} {'does not go with' if a.effects else 'needs'} --effects.")
    return chosen


def combine(a: Namespace) -> int:
    """Saved summaries to results, or to one summary."""
    from .._api.summary import Summary

    analysis, stacked = _analysis_of(a), _stacked(a) if a.stack else {}
    keywords = _given(a, options_of(analysis.options))
    analysis.options(**keywords)  # Bad ones are refused before the work.
    inputs = [path for paths in stacked.values() for path in paths] or _inputs(a)
    saves = outputs.output_format(a) == "parquet" and not (a.format or a.effects or a.nulls)
    total = _running_total(a, inputs) if saves else None
    others = [path for path in inputs if path != total]
    (kind, style), path, stamp = _check_outputs(a, others), a.output, total and version_of(total)
    if saves and a.min_count and not a.plot:
        raise InputError(
            "--min-count blanks results, and a summary keeps every group. Drop it, or add "
            "--format parquet to write results."
        )

    def load(paths: list[Location]) -> Summary[Any]:
        return Summary.load(paths, threads=a.threads, skip_repeated=a.skip_repeated)

    with progress_line(a.verbose):
        if stacked:
            summary: Summary[Any] = Summary.stack({k: load(v) for k, v in stacked.items()}, a.stack)
        else:
            summary = load([total, *others] if total else others)
        summary = summary._outcome(a.y)._narrowed(a.by if saves else None, a.where, a.threads)
    if saves:
        if total and version_of(total) != stamp:
            raise InputError(f"{total} changed while it was being merged, and is kept. Try again.")
        (summary if a.by is None else summary.merge(threads=a.threads)).save(path)
        if not a.plot:
            if unused := _flags_given(a, options_of(analysis.options)):
                outputs.say(
                    f"warning: {listed(unused)} had no effect, since the output is a summary. "
                    "Add --format parquet to write results."
                )
            return outputs.report(summary._notes(), a)
        kind, path = "table", None
    with progress_line(a.verbose):
        results = summary._results(analysis, a.by, None, a.threads, **keywords)
    outputs.send(results, kind, path, style, a, outputs.options_of(a) | summary._options())
    return outputs.report(results, a, unseen=a.effects and kind in ("csv", "parquet"))


def warmup(_: Namespace) -> None:
    """Fill the cache of compiled kernels."""
    from .._compiled.kernels.caching import cache_folder
    from .warmup import run_every_kernel

    if (folder := cache_folder()) is None:
        raise InputError("No cache folder is writable. Set NUMBA_CACHE_DIR to one that is.")
    run_every_kernel()
    print(f"The compiled kernels are in {folder}", file=sys.stderr)
