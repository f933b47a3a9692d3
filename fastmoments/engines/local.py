"""Run in this process, on a pool of threads. All cells form one shard."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..covariates.fit import changed_between_passes, fit_of
from ..estimator.nesting import BadRowsError, Nested
from ..grouping.samples import Sample, samples
from ..options import Method, Model, Names, Reading
from ..results.moments import Moments
from ..sources import csr
from ..sources.columns import Findings
from ..sources.source import Source
from ..threads import Pool
from .steps import finish, read_cells, read_scatter


class OneShard:
    """Samples that are all at hand."""

    def __init__(self, found: Iterable[Sample], pool: Pool) -> None:
        self._samples, self._pool = list(found), pool

    def __len__(self) -> int:
        return 1

    def map(self, step: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """See `steps.Shards`."""
        return [step(self._samples, arguments[0], self._pool)]


def run(data: Any, model: Model, method: Method, reading: Reading) -> list[Moments]:
    """Estimate from rows in any source."""
    labels_matter = bool(model.by or model.covariates)
    with Source(data, reading, labels_matter) as source, Pool(reading.threads) as pool:
        fit = None
        if model.covariates:
            if source.reads_once:
                raise changed_between_passes()
            model = source.with_roles(model)
            fit = fit_of(read_scatter(source, model, pool), model)
        rows = source.rows
        shard = OneShard(samples(read_cells(source, model, fit, len(model.by), pool)), pool)
        if fit and source.rows != rows:
            raise changed_between_passes()
        return finish(shard, model, method, source.findings, fit.coefficients if fit else {})


def run_csr(y: Any, offsets: Any, names: Names | None, method: Method, reading: Reading) -> Moments:
    """Estimate from rows that are grouped already."""
    values = csr.outcome_array(y)
    arrays = csr.offset_arrays(offsets, len(values))
    model = Model.for_offsets(names, len(arrays))
    method.check_depth(len(arrays))
    data = Nested(arrays[::-1], 0, len(arrays[0]) - 1, y=values)
    sample = Sample((), 0, data, np.zeros(1 + len(arrays), np.int64))
    try:
        with Pool(reading.threads) as pool:
            (result,) = finish(OneShard([sample], pool), model, method, Findings(), {})
    except BadRowsError:
        csr.refuse_bad_rows(values, arrays)
        raise
    if result.n_dropped and reading.missing == "raise":
        csr.refuse_missing(values)
    return result
