"""What an analysis is handed: its samples, wherever they lie, and the way to its results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import isnan
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Ints, Numbers
from .._base.arrow import take
from .._base.errors import InputError
from .._base.notes import Note, note
from .._base.wording import listed, plural
from .._compiled.reduction.derivation import Counting
from .._compiled.reduction.jobs import Job, Values
from .._data.covariates.report import FitReport
from .._data.grouping.by_groups import as_integers
from .._data.grouping.crossing import crossed_notes
from .._data.grouping.samples import spelling_notes
from .._data.labels import Label, Tally
from .._data.sources.columns import Findings, note_on_input
from .._engines.shards import Samples, Shards
from .._inference.covariances import Errors, Keep
from .._inference.differences import bases_of
from .._options.model import Model
from .._report.forms import Form
from .._report.results import Results
from .._report.vectors import Coded, Remark, Vector, Vectors

if TYPE_CHECKING:
    from .._data.covariates.correction import Correction
    from .analysis import Analysis
    from .first_stage import FirstStage


def _on_dropped(counts: Sequence[int], outcome: str, model: Model) -> Note:
    """The note for rows without an outcome, without each level's id, and without a weight."""
    lacking = [f"{outcome!r} or a covariate" if model.covariates else repr(outcome)]
    lacking += [*map(repr, model.levels), f"a weight above 0 in {model.weights!r}"]
    causes = [f"{n:,} without {what}" for n, what in zip(counts, lacking, strict=True) if n]
    say = ["causes", "na_ids"] if any(counts[1:-1]) else ["causes"]
    return note("rows_dropped", None, say, causes=listed(causes), rows=sum(counts))


def _no_rows(outcome: str) -> Note:
    return note("not_identified", say=["no_rows"], outcome=outcome)


def _some(names: Sequence[str]) -> str:
    return listed(names if len(names) < 7 else [*names[:5], f"{len(names) - 5:,} more"])


def _on_method(report: FitReport, model: Model, treatment: str) -> Iterator[Note]:
    iteration = report.iteration
    values = (columns + 1 for _, columns in report.kept[len(model.numeric) :])
    pairs = zip(model.categorical, values, strict=True)
    applies = {
        treatment: True,
        "common": model.common_fit and model.by,
        "within": model.fit == "within",
        "dummies": model.categorical,
        "iteration": iteration,
    }
    yield note(
        "covariates",
        say=[sentence for sentence, true in applies.items() if true],
        covariates=listed(model.covariates),
        inner=model.levels[-1],
        dummies=listed([f"{name} ({plural(count, 'value')})" for name, count in pairs]),
        tolerance=iteration and iteration.tolerance,
    )
    if iteration and not iteration.error <= iteration.tolerance:
        yield note("not_converged", steps=int(iteration.steps), error=float(iteration.error))


def _on_columns_left_out(report: FitReport, model: Model) -> Iterator[Note]:
    inner, constant = model.levels[-1], set(report.constant)
    if constant:
        yield note("constant_within", inner, columns=_some(report.constant))
    named = report.coefficients.items()
    if collinear := [name for name, value in named if isnan(value) and name not in constant]:
        yield note("collinear", say=[model.fit], inner=inner, columns=_some(collinear))
    if report.iteration and (entangled := report.iteration.entangled):
        cost = "matters" if model.fit == "within" and entangled[-1] == inner else "harmless"
        yield note("collinear", say=["dummies", cost], columns=listed(entangled))


def _on_fit(study: Study, sample: int, filtered: int) -> Iterator[Note]:
    """Notes on what was done to the rows. The filter removed so many from all by-groups."""
    report, model, correction = study.fits[sample], study.model, study.correction
    if report.coefficients and study.counts[sample, -1]:
        treatment = "fit"
        if getattr(study.options, "correct_fit", False):
            treatment = "corrected" if correction and correction.probed[sample] else "negligible"
        yield from _on_method(report, model, treatment)
        yield from _on_columns_left_out(report, model)
    if filtered or model.where:  # None may go, as when `!=` has a misspelled value.
        yield note(
            "rows_filtered",
            say=["none" if not filtered else "by_groups" if model.by else "some"],
            filter=f"filter {model.where!r}" if model.where else "filter",
            rows=report.filtered,
            rows_text=plural(report.filtered, "row"),
            total=filtered,
            total_text=plural(filtered, "row"),
        )
    for term, count in sorted(report.undefined.items()):
        yield note("undefined_term", term=term, rows=count, rows_text=plural(count, "row"))


def remarks_of(notes: Mapping[int, Sequence[Note]], samples: int) -> Iterator[Remark]:
    """Some samples' notes, as a remark for each code."""
    by_code: dict[str, dict[int, list[Note]]] = {}
    for sample, found in notes.items():
        for each in found:
            by_code.setdefault(each.code, {}).setdefault(sample, []).append(each)
    for code, by_sample in by_code.items():
        applies = np.zeros(samples, bool)
        applies[list(by_sample)] = True
        yield Remark(applies, by_sample.__getitem__, code)


@dataclass(frozen=True, eq=False)
class Study:
    """The rows of one call, read, filtered and freed of their covariates.

    It never changes. Its arrays have a row for each sample, and so for each result.
    """

    analysis: Analysis
    model: Model
    options: Any
    samples: Samples  # On which sums are run.
    counts: Floats  # How many units each level has, and last how many rows.
    dropped: Ints  # How many rows, for each cause as in `Shard`.
    findings: Findings
    tally: Tally  # The rows that the filter and the terms cost.
    first_stage: FirstStage | None
    notes: Sequence[Note]  # On every sample that has rows.
    groups_used: Floats | float = np.inf  # See `resting_on`.
    estimates: Values | None = None  # The levels', by which the fit's effect on them is judged.
    correction: Correction | None = None  # See `fit_review.with_correction`.
    review_fit: Callable[[Study], Mapping[int, Sequence[Note]]] | None = None  # With covariates.

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        model: Model,
        options: Any,
        shards: Shards,
        findings: Findings | None = None,
        tally: Tally | None = None,
        first_stage: FirstStage | None = None,
        notes: Sequence[Note] = (),
        rows: int | None = None,
    ) -> Study:
        """Visit the shards for the first time, to learn which samples they hold.

        `rows` is the length of an outcome that is summed as it lies, with its missing values.
        """
        if analysis.first_job:
            job = analysis.first_job(model, options)
        else:
            job = Job(Counting(), len(model.levels), model.weights is not None, ("count",))
        findings = findings or Findings()
        samples = Samples(shards, model, job, findings.categories)
        if not samples.size:
            raise InputError(f"Nothing can be estimated. {_no_rows(model.outcomes[0]).message}")
        counts, dropped = job.values(samples.first[0].sums, ("count",))["count"], samples.dropped
        if rows is not None:
            dropped[0, 0] = rows - int(counts[0, -1]) - dropped[0, -1]
        on_rows = findings, tally or Tally(), first_stage, notes
        return cls(analysis, model, options, samples, counts, dropped, *on_rows)

    @property
    def size(self) -> int:
        """How many results there are."""
        return len(self.counts)

    @cached_property
    def outcome_numbers(self) -> Ints:
        """The position of each sample's outcome in the model."""
        return np.arange(self.size) % len(self.model.outcomes)

    def outcome(self, sample: int) -> str:
        """The name of a sample's outcome."""
        return self.model.outcomes[self.outcome_numbers[sample]]

    def too_few(self, groups: Floats) -> Numbers:
        """The rule of `min_count`: true where a figure from so many groups must not be shown."""
        return groups < (self.options.min_count or 0)

    def resting_on(self, groups: Floats) -> Study:
        """The study of estimates that use only so many of each sample's outermost groups."""
        return self if self.options.min_count is None else replace(self, groups_used=groups)

    @cached_property
    def hidden(self) -> Numbers:
        """True for the samples that `min_count` withholds."""
        fewest = self.counts[:, : self.analysis.outermost].min(axis=1)
        return self.too_few(np.minimum(fewest, self.groups_used))

    @cached_property
    def bases(self) -> Ints | None:
        """With `compare`: the sample that each is compared with, or -1."""
        if getattr(self.options, "compare", None) is None:
            return None
        return bases_of(
            self.options.compare, self.samples.groups, self.model, self.findings.categories
        )

    def keep(
        self, columns: int, watched: Numbers | None = None, repeats: Sequence[int] = ()
    ) -> Keep:
        """What a jackknife must keep so that results hold the covariance of its first `columns`."""
        return Keep(columns, self.options.joint, watched, repeats)

    def split(self, parents: Ints, name: str, values: pa.Array) -> Study:
        """A study with a result for each of some values, such as times, within each sample.

        Result `i` lies in the sample `parents[i]`, and `values[i]` is its first by-value.
        """
        same = {each.name: getattr(self, each.name) for each in fields(self)}
        same |= {"counts": self.counts[parents], "dropped": self.dropped[parents]}
        return _SplitStudy(**same, whole=self, parents=parents, name=name, values=values)

    @cached_property
    def keys(self) -> list[tuple[Label, int]]:
        """Each sample's by-values, as they were read, and the number of its (first) outcome."""
        columns = [column.to_pylist() for column in self.samples.groups.labels]
        labels = zip(*columns, strict=True) if columns else [()]
        pairing, numbers = self.model.pairing, range(len(self.model.outcomes))
        firsts = [first for first, _ in pairing.positions] if pairing else numbers
        return [(label, i) for label in labels for i in firsts]

    @cached_property
    def fits(self) -> list[FitReport]:
        """What the filter, the terms and the fit did to each sample. Empty if there are none."""
        if not (self.first_stage or self.tally or self.model.where):
            return []
        reports = {}
        if stage := self.first_stage:
            reports = {key: stage.reports.get(stage.fit_of(key), FitReport()) for key in self.keys}
        for (label, term), count in self.tally.items():
            for outcome, name in enumerate(self.model.as_read.outcomes):
                report = reports.get((label, outcome), FitReport())
                if term is None:
                    report = report._replace(filtered=count)
                elif term == name or term in self.model.covariates or self.model.pairing:
                    report = report._replace(undefined={**report.undefined, term: count})
                reports[label, outcome] = report
        return [reports.get(key, FitReport()) for key in self.keys]

    @cached_property
    def overfitted(self) -> Mapping[int, Sequence[Note]]:
        """By sample, a note for each level of which the fit has taken much."""
        return self.review_fit(self) if self.review_fit else {}

    def out_of_range(self, sample: int, size: float) -> InputError:
        """The error for values of about some size, whose powers leave the range of float64."""
        return InputError(
            f"The values of {self.outcome(sample)!r} are too {'small' if size < 1 else 'large'} "
            "for their powers to fit in float64. Rescale them, and check for a code such as 1e300 "
            "that means missing."
        )

    def _remarks(
        self, on_estimates: Iterable[Remark], later: Mapping[int, Sequence[Note]]
    ) -> Iterator[Remark]:
        """An analysis's remarks, and then those on the rows, which all analyses share."""
        model, facts, has_rows = self.model, self.samples.facts, self.counts[:, -1] > 0
        everywhere = np.ones(len(has_rows), bool)
        for remark in on_estimates:
            yield remark._replace(applies=remark.applies & has_rows)
        if notes := [*crossed_notes([shard.crossings for shard in facts], model), *self.notes]:
            yield Remark(has_rows, notes)
        if fits := self.fits:
            filtered = sum(count for (_, term), count in self.tally.items() if term is None)
            if self.hidden.any():  # The total must not give away what is withheld.
                shown = {self.keys[i][0] for i in np.flatnonzero(~self.hidden)}
                withheld = {self.keys[i][0]: fits[i].filtered for i in np.flatnonzero(self.hidden)}
                filtered -= sum(count for label, count in withheld.items() if label not in shown)
            yield Remark(everywhere, lambda i: _on_fit(self, i, filtered))
        if np.count_nonzero(has_rows) < len(has_rows):
            yield Remark(~has_rows, lambda i: [_no_rows(self.outcome(i))], "not_identified")
        if np.count_nonzero(dropped := self.dropped):
            yield Remark(
                dropped.any(axis=1),
                lambda i: [_on_dropped(dropped[i].tolist(), self.outcome(i), model)],
                "rows_dropped",
            )
        guesses = self.findings.assumed
        if spellings := [shard.spellings for shard in facts if any(shard.spellings)]:
            guesses |= spelling_notes(spellings)
        if self.findings.categories.labels:
            guesses.update(self.findings.categories.disagreements())
        if guesses:
            yield Remark(everywhere, list(map(note_on_input, sorted(guesses))))
        for notes_by_sample in filter(None, (self.overfitted, later)):
            yield from remarks_of(notes_by_sample, len(has_rows))

    @cached_property
    def by(self) -> dict[str, pa.Array]:
        """Each sample's by-values. Integers that a file could only hold as text become integers."""
        by, outcomes = {}, len(self.model.outcomes)
        for name, values in zip(self.model.by, self.samples.groups.labels, strict=False):
            integers = as_integers(values) if name in self.findings.untyped else None
            by[name] = values if integers is None else integers
            if outcomes > 1:
                by[name] = take(by[name], np.repeat(np.arange(len(values)), outcomes))
        return by

    def results(
        self,
        lines: Ints | int,
        keys: Mapping[str, Vector],
        columns: dict[str, Vector],
        facts: Mapping[str, Vector] | None = None,
        remarks: Iterable[Remark] = (),
        later_notes: Mapping[int, Sequence[Note]] | None = None,
        form: Form | None = None,
        errors: Errors | None = None,
    ) -> Results:
        """Results with so many `lines` for each sample, and the vectors of `Results`.

        The by-values, `min_count` and the notes on the rows are seen to here. Those follow the
        `remarks`, and come before any `later_notes`, which are by sample. A `form` replaces the
        analysis's own. `errors` are for `derive`.
        """
        size, outcomes, by = self.size, self.model.outcomes, self.by
        if isinstance(lines, int):
            bounds = np.arange(0, size * lines + 1, lines)
        else:
            bounds = np.concatenate([[0], np.cumsum(lines)])
        y = Coded(outcomes, self.outcome_numbers) if len(outcomes) > 1 else outcomes[0]
        facts = {"levels": self.model.levels, "covariates": self.model.covariates, **(facts or {})}
        if isinstance(self, _SplitStudy):
            facts["_over_time"] = True
        if errors is not None:
            facts["_errors"] = errors.by_result(bounds, self.hidden)
        if self.model.cluster is not None:
            facts["clustered_by"] = self.model.cluster
        categories = self.findings.categories
        labels = categories.labels_of(by) if categories.labels else {}
        remarks = list(self._remarks(remarks, later_notes or {}))
        form = form or self.analysis.form
        vectors = Vectors(form, y, by, bounds, keys, columns, facts, remarks, labels)
        if self.bases is not None:
            vectors = vectors.compared(self.options.compare.column, self.bases)
        if (least := self.options.min_count) is not None:
            units = [f"{name!r} units" for name in self.model.levels[: self.analysis.outermost]]
            why = note("suppressed", min_count=least, units=" or ".join(units))
            vectors = vectors.withheld(Remark(self.hidden, [why], why.code))
        return Results(vectors)


@dataclass(frozen=True, eq=False, kw_only=True)
class _SplitStudy(Study):
    """See `Study.split`. Sums still run on the samples of the `whole` study."""

    whole: Study
    parents: Ints
    name: str
    values: pa.Array

    @cached_property
    def outcome_numbers(self) -> Ints:
        return self.whole.outcome_numbers[self.parents]

    @cached_property
    def keys(self) -> list[tuple[Label, int]]:
        return [self.whole.keys[parent] for parent in self.parents.tolist()]

    @cached_property
    def overfitted(self) -> Mapping[int, Sequence[Note]]:
        notes = self.whole.overfitted
        return {i: notes.get(parent, ()) for i, parent in enumerate(self.parents.tolist())}

    @cached_property
    def by(self) -> dict[str, pa.Array]:
        inherited = {name: take(column, self.parents) for name, column in self.whole.by.items()}
        return {self.name: self.values} | inherited

    @cached_property
    def bases(self) -> Ints | None:
        if (bases := self.whole.bases) is None:
            return None
        pairs = list(zip(self.parents.tolist(), self.values.to_pylist(), strict=True))
        positions = {pair: i for i, pair in enumerate(pairs)}
        return np.array([positions.get((bases[parent], value), -1) for parent, value in pairs])
