"""Standard errors. The jackknife sees one outcome at a time, so a pair's are bundled as one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.arrays import Floats
from ..._base.threads import Pool
from ..._compiled.reduction.jobs import Job
from ..._compiled.reduction.nested import Nested
from ..._compiled.reduction.sums import Portion, SummedBlock, Totals
from ..._data.grouping.samples import Shard
from ..._engines.shards import Samples, Shards
from ..._inference.jackknife import Jackknife
from ..._pipeline.study import Study
from .pairs import OUTCOMES_PER_PAIR, SCALES, covariances, mismatches, spread_of

_OUTCOME = "outcome"  # The setting that says which of a shard's outcomes a job sums.


class _Bundle(Nested):
    """One outcome's cells, which carry those of all."""

    outcomes: Sequence[Nested]


def _on_bundle(step: Callable[..., Any], first: int, shard: Shard, *arguments: Any) -> Any:
    bundles = [_Bundle(*cells) for cells in shard.outcomes[first : first + 1]]
    for bundle in bundles:  # A shard without cells has no outcomes.
        bundle.outcomes = shard.outcomes
    return step(shard._replace(outcomes=bundles, dropped=shard.dropped[:, :1]), *arguments)


class _BundledShards(NamedTuple):
    shards: Shards
    first: int  # The pair's first outcome.

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        return self.shards.map(partial(_on_bundle, step, self.first), argument)


class _JobInBundle(Job):
    def _its(self, portion: Portion) -> Portion:
        outcomes = cast(_Bundle, portion.cells).outcomes
        return portion._replace(cells=outcomes[int(self.settings[_OUTCOME])])

    def totals(self, portion: Portion, pool: Pool) -> Totals:
        return super().totals(self._its(portion), pool)

    def blocks(self, portion: Portion, pool: Pool) -> list[SummedBlock]:
        return super().blocks(self._its(portion), pool)


def _job_for(job: Job, outcome: int, outcomes: int) -> Job:
    """The job for one outcome's variances, with that outcome's part of each setting."""
    settings = {
        name: value[outcome::outcomes] if isinstance(value, np.ndarray) else value
        for name, value in job.settings.items()
    }
    settings[_OUTCOME] = outcome
    return _JobInBundle(*job)._replace(names=("mu2",), solved=("mu2",), settings=settings)


def _estimates(levels: int, scales: Sequence[float], *solved: Floats) -> Floats:
    """Side by side: the covariances, the correlations, and the two outcomes' variances."""
    of_y, of_z, *of_sums = (variances[:, :levels] for variances in solved)
    covariance = covariances(of_y, of_z, of_sums, scales)
    return np.hstack([covariance, covariance / np.sqrt(of_y) / np.sqrt(of_z), of_y, of_z])


@np.errstate(all="ignore")
def standard_errors(study: Study, job: Job, pair: int, variances: Floats) -> list[Floats]:
    """Those of `_estimates`, each shaped (by-groups, levels).

    `variances` has the pair's, shaped (computed outcomes, by-groups, levels).
    """
    model, first, (of_y, of_z, *_) = study.model, pair * OUTCOMES_PER_PAIR, variances
    in_use = np.unique(mismatches(of_y, of_z, SCALES).argmin(axis=1)).tolist()
    needed = [0, 1, *(2 + scale for scale in in_use)]
    first_job, *jobs = (_job_for(job, first + i, len(model.outcomes)) for i in needed)
    shards, one_outcome = (
        _BundledShards(study.samples.shards, first),
        replace(model, outcomes=("",)),
    )
    samples = Samples(shards, one_outcome, first_job, study.findings.categories)
    summed = [samples.take_first(), *samples.sums(*jobs)]

    combine = partial(_estimates, levels := of_y.shape[1], [SCALES[scale] for scale in in_use])
    sd_y, sd_z = (np.where(sd > 0, sd, 1.0) for sd in map(spread_of, (of_y, of_z)))
    units = np.hstack([sd_y * sd_z, np.ones_like(sd_y), sd_y**2, sd_z**2]).repeat(levels, axis=1)
    full = combine(*variances[needed])
    return np.hsplit(Jackknife(samples, summed, full, scale=1 / units, combine=combine).se, 4)
