"""The passes that covariates add: a look at their values, the fit, and a check of what it cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._base.errors import InputError
from .._base.notes import Note, note
from .._base.threads import Pool, Stage
from .._data.covariates import freedom
from .._data.covariates.factors import Design, size_of
from .._data.covariates.fit import Fit, Fitter, Key, Reports
from .._data.covariates.report import FitReport
from .._data.covariates.residuals import changed_between_passes
from .._data.covariates.rounding import Covariates, WatchedSource, lost_in_rounding
from .._data.covariates.scatter import Scatter, ScatterSums, merge_scatters, scatter_of
from .._data.labels import INTEGER
from .._data.rows import read_rows
from .._data.sources import roles
from .._data.sources.columns import Findings
from .._data.sources.fingerprint import Fingerprint
from .._data.sources.id_checks import id_notes
from .._data.sources.source import Source
from .._data.sources.types import decoded
from .._data.terms.lookup import columns_needed, terms_of
from .._engines.parts import Parts
from .._options.model import RESIDUAL, Model


class _Job(NamedTuple):
    design: Design
    fit: Fit | None = None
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


def _labelled_slopes(model: Model, findings: Findings) -> Iterator[Note]:
    """A note for each numeric covariate whose codes have labels.

    Two neighbouring codes, such as 0 and 1, need none: their slope is a dummy's.
    """
    for name in model.numeric:
        labels = {
            int(code): label
            for column, code, label in sorted(findings.categories.labels)
            if column == name and INTEGER.fullmatch(code)
        }
        if labels and sorted(labels) != [first := min(labels), first + 1]:
            yield note("labelled_slope", covariate=name, label=labels[first], value=first)


def _overlaps(read: _Read, job: _Job, pool: Pool) -> tuple[dict[Key, freedom.Overlap], Fingerprint]:
    assert job.fit is not None
    return freedom.overlaps_of(read.scatter, job.design, job.fit, pool), read.fingerprint


class FirstStage:
    """Fits the covariates of some parts. Its `model` says which of them are categorical."""

    def __init__(self, parts: Parts, model: Model, findings: Findings) -> None:
        dummies = {*model.categorical, *roles.dummies(parts.each(_evidence, model), findings)}
        self.model = replace(model, categorical=tuple(n for n in model.covariates if n in dummies))
        self._parts, self._findings = parts, findings
        self.fit, self.reports, self._fingerprint, _ = _fitted(parts, self.model)
        for name, labels in zip(self.model.categorical, self.fit.labels[1:], strict=True):
            findings.assumed.update(id_notes(name, decoded(labels[-1])))

    def check_rows(self, fingerprints: Iterable[Fingerprint]) -> None:
        """Refuse a later pass whose parts had other rows than those that were fitted."""
        if not self._fingerprint.matches(sum(fingerprints, Fingerprint())):
            raise changed_between_passes()

    def _look_again(self, samples: Sequence[tuple[list[int], int]]) -> dict[Key, freedom.Overlap]:
        """The third pass, if the units and parameters of any sample call for one."""
        depths = [freedom.depth_at_risk(*sample, self.model.outermost) for sample in samples]
        if self.model.fit == "within" or not any(depths):
            return {}
        fewest = min(counts[0] for (counts, _), depth in zip(samples, depths, strict=True) if depth)
        # A sample of the first id's groups is a sample of whole units only if they hold all levels.
        one_in = max(fewest // freedom.SAMPLED_GROUPS, 1) if self.model.outermost == 1 else 1
        design = Design(self.model, max(depths), one_in)
        overlaps, fingerprint = self._parts.merged(_read, _merge, _overlaps, _Job(design, self.fit))
        self.check_rows([fingerprint])
        return dict(overlaps)

    def _absorbed(
        self, counts: list[int], overlap: freedom.Overlap | None
    ) -> tuple[str, str] | None:
        """A categorical that absorbs a level of several units, and the innermost such level."""
        for level, covariate in np.argwhere(overlap.nested)[::-1] if overlap else ():
            if counts[level] > 1:
                return self.model.categorical[covariate], self.model.levels[level]
        return None

    def _notes(
        self, counts: list[int], report: FitReport, overlap: freedom.Overlap | None
    ) -> Iterator[Note]:
        spent = freedom.spent(overlap, report.kept, counts, self.model.outermost) if overlap else []
        if self.model.fit == "within":
            spent = [*[0.0] * len(self.model.levels), report.parameters]
        names = (*self.model.levels, RESIDUAL)
        freedoms = freedom.freedoms(counts, self.model.outermost)
        for name, used, available in zip(names, spent, freedoms, strict=False):
            if available and used >= freedom.LARGE_SHARE * available * (1 - 1e-9):
                used = min(used, available)
                may_fit_within = name != RESIDUAL and self.model.fit != "within"
                say = "spent", "fewer_or_within" if may_fit_within else "fewer"
                share = float(used / available)
                figures = {"spent": round(used), "available": available, "share": share}
                yield note("degrees_of_freedom", name, say, **figures)

    def review(
        self, keys: Sequence[Key], counts: Sequence[list[int]], fits: Sequence[FitReport]
    ) -> dict[int, list[Note]]:
        """Refuse dummies that absorb a level, and note by sample where the fit takes much of one.

        A small by-group can be absorbed by chance, and then gets only the note.
        """
        fitted = [i for i, fit in enumerate(fits) if fit.coefficients and counts[i][-1]]
        overlaps = self._look_again([(counts[i], fits[i].parameters) for i in fitted])
        absorbed = [
            self._absorbed(counts[i], overlaps.get(keys[i])) for i in fitted if counts[i][-2] > 1
        ]
        if absorbed and absorbed[0] and all(absorbed):
            covariate, level = absorbed[0]
            raise InputError(
                f"The dummies of {covariate!r} absorb the level {level!r}: each of their "
                "categories lies in one of its units, so no effect is left to estimate. For slopes "
                f"from variation within the groups, leave {covariate!r} out of the covariates and "
                "use fit='within' (--fit within)."
            )
        labelled = list(_labelled_slopes(self.model, self._findings))
        return {
            i: [*self._notes(counts[i], fits[i], overlaps.get(keys[i])), *labelled] for i in fitted
        }
