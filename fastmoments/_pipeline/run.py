"""Take some data through an analysis: choose an engine, read, fit, sum, solve and warn."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from .._base.errors import InputError
from .._base.logs import LOG, logged
from .._data.labels import Tally
from .._data.sources.columns import Findings
from .._data.sources.frames import is_dask_frame, is_spark_frame
from .._engines.column_types import with_types
from .._engines.parts import Parts, opened
from .._options.model import Model
from .._options.reading import Reading
from .._report.results import Results, warn, with_options
from .analysis import Analysis, Call
from .study import Study


def parts_of(data: Any, model: Model, reading: Reading) -> AbstractContextManager[Parts]:
    """The rows on the engine that suits them, for the length of a `with` block."""
    if is_spark_frame(data):
        if reading.scheduler is not None:
            raise InputError(
                "scheduler is the address of a Dask scheduler, and a Spark DataFrame runs on its "
                "own session. Leave scheduler out."
            )
        from .._engines import spark

        return spark.opened(data, model, reading)
    if reading.scheduler is not None or is_dask_frame(data):
        from .._engines import dask

        return dask.opened(data, model, reading)
    return opened(data, model, reading)


def _solved(analysis: Analysis, parts: Parts, call: Call, model: Model) -> Results:
    """The passes of one call, under a model whose columns' types may have been decided."""
    call = call._replace(model=model)
    if analysis.prepare:
        call = analysis.prepare(parts, call)
    model, findings, tally, stage = call.model, Findings(), Tally(), None
    if model.covariates:
        from .first_stage import FirstStage

        with logged("Fit the covariates"):
            stage = FirstStage(parts, model.as_read, findings)
        model = replace(model, categorical=stage.model.categorical)
    with logged("Read and group the rows"):
        shards, receipts = parts.shards(model, stage.fit if stage else None)
    rows = sum(receipt.rows for receipt in receipts)
    LOG.info("Rows read: %d", rows)
    if stage:
        stage.check_rows(receipt.fingerprint for receipt in receipts)
    for receipt in receipts:
        findings.add(receipt.findings)
        tally.update(receipt.tally)
    filtered = sum(count for (_, term), count in tally.items() if term is None)
    if filtered and filtered == rows:
        raise InputError(
            f"None of the {filtered:,} rows meets the condition {model.where!r}. Check its "
            "values: text must match in every letter."
        )
    with logged("Solve"):
        study = Study.of(analysis, model, call.options, shards, findings, tally, stage)
        if stage:
            from .fit_review import notes_on_fit

            study = replace(study, review_fit=notes_on_fit)
        results = analysis.solve(study)
    del study.samples.shards  # Notes that are worded later keep the study, but need no cells.
    return results


def run(analysis: Analysis, data: Any, call: Call) -> Results:
    """A result for each by-group and outcome."""
    with parts_of(data, call.model, call.reading) as parts:
        results = with_types(parts, call.model, partial(_solved, analysis, parts, call))
    return with_options(results, analysis.keywords_of(call))


def analyse(
    analysis: Analysis, data: Any, reading: Mapping[str, Any] | None = None, **keywords: Any
) -> Results:
    """`run` for a public function, which hands over all its arguments. It warns at its caller."""
    results = run(analysis, data, analysis.checked({**keywords, **(reading or {})}))
    warn(results, stacklevel=3)
    return results
