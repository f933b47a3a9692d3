"""The passes that covariates add: a look at their values, the fit, and a check of what it cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from .._base.threads import Pool, Stage
from .._data.covariates import freedom
from .._data.covariates.factors import Design, size_of
from .._data.covariates.fit import Fit, Fitter, Key, Reports
from .._data.covariates.residuals import changed_between_passes
from .._data.covariates.rounding import Covariates, WatchedSource, lost_in_rounding
from .._data.covariates.scatter import Scatter, ScatterSums, merge_scatters, scatter_of
from .._data.rows import read_rows
from .._data.sources import roles
from .._data.sources.columns import Findings
from .._data.sources.fingerprint import Fingerprint
from .._data.sources.id_checks import id_notes
from .._data.sources.source import Source
from .._data.sources.types import decoded
from .._data.terms.lookup import columns_needed, terms_of
from .._engines.parts import Parts, Step
from .._options.model import Model

if TYPE_CHECKING:
    from .._data.covariates.correction import Correction, Request


class _Job(NamedTuple):
    design: Design
    known: Any = None  # What a later pass needs of the fit.
    shake: bool = False  # See `rounding`.
    left_out: Mapping[Key, Sequence[int]] = {}


class _Read(NamedTuple):
    scatter: Scatter
    fingerprint: Fingerprint
    has_rounded: bool  # Whether a numeric covariate has float32 values.


class _Solved(NamedTuple):
    fit: Fit
    reports: Reports
    fingerprint: Fingerprint
    covariates: dict[Key, Covariates]  # Only where their precision is in question.


def _evidence(source: Source, model: Model, pool: Pool) -> dict[str, roles.Evidence]:
    if source.reads_once:
        raise changed_between_passes()
    terms = terms_of(model, partial(source.column_names, model.untimed_ids))  # These are numbers.
    names = [name for name in model.numeric if name not in terms]
    return source.evidence(names, model.untimed_ids) if names else {}


def _read(source: Source, job: _Job, pool: Pool) -> _Read:
    sums = ScatterSums(job.design)
    stages = Stage(partial(scatter_of, job.design)), Stage(sums.add, in_order=True)
    model = job.design.model
    slopes_only = Model(covariates=model.numeric)
    names = columns_needed(slopes_only, partial(source.column_names, model.untimed_ids))
    watched = WatchedSource(source, names, job.shake)
    read_rows(cast(Source, watched), model, pool, *stages)
    return _Read(sums.finish(), source.fingerprint, watched.has_rounded)


def _merge(reads: Sequence[_Read], job: _Job, pool: Pool) -> _Read:
    scatter = merge_scatters((read.scatter for read in reads), job.design)
    fingerprint = sum((read.fingerprint for read in reads), Fingerprint())
    return _Read(scatter, fingerprint, any(read.has_rounded for read in reads))


def _solve(read: _Read, job: _Job, pool: Pool) -> _Solved | None:
    """None if the shortcut by pattern turns out not to apply."""
    patterned, units = read.scatter.patterned, size_of(read.scatter.labels[-1])
    if patterned and not patterned.is_valid(job.design, units):
        return None
    fitter = Fitter(read.scatter, job.design, pool, job.left_out)
    covariates = fitter.covariates
    if not job.shake:
        pairs = covariates.items() if read.has_rounded else ()
        covariates = {key: found for key, found in pairs if found.nearly_collinear}
    return _Solved(fitter.fit, fitter.reports, read.fingerprint, covariates)


def _fitted(parts: Parts, model: Model) -> _Solved:
    """One pass, as a rule. Units that recur and float32 columns that are collinear add more."""
    within = model.fit == "within"
    job = _Job(Design(model, len(model.levels) if within else 0, by_pattern=within))
    solve = partial(parts.merged, _read, _merge, _solve)
    solved: _Solved | None = solve(job)
    if solved is None:
        job = _Job(job.design._replace(by_pattern=False))
        solved = solve(job)
    if solved and solved.covariates:
        shaken = solve(job._replace(shake=True))
        left_out = {
            key: lost_in_rounding(stored, shaken.covariates[key])
            for key, stored in solved.covariates.items()
            if shaken and key in shaken.covariates
        }
        if any(left_out.values()):
            solved = solve(job._replace(left_out=left_out))
    if solved is None:
        raise changed_between_passes()
    return solved


def _overlaps(read: _Read, job: _Job, pool: Pool) -> tuple[dict[Key, freedom.Overlap], Fingerprint]:
    return freedom.overlaps_of(read.scatter, job.design, job.known, pool), read.fingerprint


def _correction(read: _Read, job: _Job, pool: Pool) -> tuple[Correction, Fingerprint]:
    from .._data.covariates.correction import correction_of

    reports, request = job.known
    return correction_of(read.scatter, job.design.model, reports, request, pool), read.fingerprint


class FirstStage:
    """Fits the covariates of some parts. Its `model` says which of them are categorical."""

    def __init__(self, parts: Parts, model: Model, findings: Findings) -> None:
        dummies = {*model.categorical, *roles.dummies(parts.each(_evidence, model), findings)}
        self.model = replace(model, categorical=tuple(n for n in model.covariates if n in dummies))
        self._parts = parts
        self.fit, self.reports, self._fingerprint, _ = _fitted(parts, self.model)
        for name, labels in zip(self.model.categorical, self.fit.labels[1:], strict=False):
            findings.assumed.update(id_notes(name, decoded(labels[-1])))

    def fit_of(self, key: Key) -> Key:
        """The key of a sample's fit."""
        return ((), key[1]) if self.model.common_fit else key

    def correction(self, request: Request) -> Correction:
        """Read the rows once more, and hold them in one task."""
        design = Design(self.model, len(self.model.levels), keeps_rows=True)
        found: Correction = self._again(design, _correction, (self.reports, request))
        return found

    def check_rows(self, fingerprints: Iterable[Fingerprint]) -> None:
        """Refuse a later pass whose parts had other rows than those that were fitted."""
        if not self._fingerprint.matches(sum(fingerprints, Fingerprint())):
            raise changed_between_passes()

    def overlaps(self, depth: int, groups: int) -> dict[Key, freedom.Overlap]:
        """The third pass, down to some depth, where each fit has at least so many groups."""
        # A sample of the first id's groups is a sample of whole units only if they hold all levels.
        one_in = max(groups // freedom.SAMPLED_GROUPS, 1) if self.model.outermost == 1 else 1
        found: dict[Key, freedom.Overlap] = self._again(
            Design(self.model, depth, one_in), _overlaps, self.fit
        )
        return found

    def _again(self, design: Design, last: Step, known: Any) -> Any:
        found, fingerprint = self._parts.merged(_read, _merge, last, _Job(design, known))
        self.check_rows([fingerprint])
        return found
