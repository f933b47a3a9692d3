"""What all analyses share that give the moments of some levels: their notes and their results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Floats, Ints, Numbers
from .._base.notes import Note, NoteOnEach, note
from .._base.wording import listed
from .._compiled.reduction.jobs import Values
from .._inference.covariances import Errors, Keep
from .._inference.differences import differences_of
from .._inference.doubts import ENOUGH_GROUPS, bears_no_test, is_impossible, is_weak
from .._inference.hypotheses import HYPOTHESES
from .._inference.statistics import EVERY_STATISTIC, FIRST_NINE, STATISTICS, Estimates
from .._report.results import Remark, Results, Vector
from .influence import on_influential_groups, on_lost_digits, watched_statistics
from .study import Study

if TYPE_CHECKING:
    from .._inference.jackknife import Influence, Jackknife

NoteMaker = Callable[[int, int], Note]  # The note for a sample and a level.
_TEST_COLUMNS = {name for test in HYPOTHESES for name in (f"{test}_p", f"_{test}_statistic")}


def _one_note(make: NoteMaker, level: int, sample: int) -> list[Note]:
    return [make(sample, level)]


@dataclass(eq=False)
class Levels:
    """The estimates of some levels, on their way to results.

    `values` holds arrays of shape (samples, levels): what `statistics_of` gives, any other
    statistic, "count", and "null_se", the standard error that a variance would have if it were 0.
    Any "_se" comes with its "_df". Other columns of `LevelForm` are shown if they are there.
    `present` is false for a level that a sample lacks.
    """

    study: Study
    names: Sequence[str]
    values: Values
    present: Numbers | None = None
    errors: Errors | None = None  # This and the next come from `take_errors`.
    influential: Mapping[tuple[int, int, str], Influence] = field(default_factory=dict)

    @staticmethod
    @np.errstate(all="ignore")
    def statistics_of(
        mu2: Floats,
        mu3: Floats,
        mu4: Floats,
        kappa4: Floats,
        nested: bool = False,
        positive: Floats | None = None,
    ) -> Values:
        """The statistics that follow from the moments, and "positive_mu2". Levels run last.

        Only `nested` levels, outermost first, have an ICC. `positive` is `mu2` where
        that is above its rounding error, and else NaN.
        """
        total = mu2.sum(axis=-1, keepdims=True)
        if positive is None:
            positive = np.where(mu2 > 1e-13 * np.abs(np.nan_to_num(total)), mu2, np.nan)
        estimates = Estimates(mu2, mu3, mu4, kappa4, positive, total, mu2.cumsum(axis=-1))  # type: ignore[arg-type]
        rows = [row for row in STATISTICS.values() if nested or row.name != "icc"]
        found: dict[str, Any] = {row.name: row.formula(estimates) for row in rows if row.formula}
        return found | {"positive_mu2": positive}

    @property
    def statistics(self) -> list[str]:
        """The names of those that there are, in the order of their table."""
        return [name for name in EVERY_STATISTIC if name in self.values]

    def _columns(self, name: str) -> Ints:
        """A statistic's column of the jackknife for each level. Those that are equal share one."""
        count, statistics = len(self.names), self.statistics
        columns = np.arange(count) + count * statistics.index(name)
        if name == "excess_kurtosis":
            return self._columns("kurtosis")
        if name == "icc":
            columns[0] = self._columns("variance_share")[0]
        return columns[:1].repeat(count) if EVERY_STATISTIC[name].of_sample else columns

    def keep(self, width: int | None = None) -> Keep:
        """For a jackknife of some `width`, whose first columns are `statistics`, by level."""
        columns = len(self.statistics) * len(self.names)
        watched, repeats = np.zeros((self.study.size, width or columns), bool), list[int]()
        names, least_ratio = watched_statistics(self.study)
        watched[:, np.hstack(list(map(self._columns, names)))] = True
        if self.study.options.joint:
            repeats += set(range(columns)).difference(*map(self._columns, self.statistics))
        return self.study.keep(columns, watched, repeats)._replace(least_ratio=least_ratio)

    def take_errors(self, jackknife: Jackknife) -> None:
        """Add the errors of a jackknife that was given `keep`, and has a target for each result."""
        count, statistics = len(self.names), self.statistics
        by_suffix = {"_se": jackknife.se, "_df": jackknife.df}
        if (bases := self.study.bases) is not None:
            shared, by_suffix["_diff_variance"] = jackknife.with_bases(
                bases, count * len(statistics)
            )
            self.values["shared"] = shared[:, None].repeat(count, 1)
        for suffix, found in by_suffix.items():
            for i, name in enumerate(statistics):
                own = found[:, i * count : (i + 1) * count]
                is_shared = EVERY_STATISTIC[name].of_sample
                self.values[name + suffix] = own[:, :1].repeat(count, 1) if is_shared else own
        if self.study.model.cluster is not None:
            self.values["clusters"] = jackknife.count[:, None].repeat(count, 1)
        if jackknife.covariance is not None:
            places = {name: jackknife.places[:, self._columns(name)] for name in statistics}
            self.errors = jackknife.errors(places)
        self.influential = {
            (each.target, each.column % count, statistics[each.column // count]): each
            for each in jackknife.influential
        }

    def blank_higher_orders(self) -> None:
        """NaN for what was not asked for. Every sum is made, so the rest keeps its very bits."""
        if (order := self.study.options.order) == 4:
            return
        beyond = [name for name, statistic in STATISTICS.items() if statistic.order > order]
        names = [name + suffix for name in beyond for suffix in ("", "_se", "_df")]
        for test, hypothesis in HYPOTHESES.items():
            names += [f"_{test}_statistic", f"{test}_p"] if hypothesis.order > order else []
        for name in self.values.keys() & names:
            self.values[name][:] = np.nan

    def by_level(self, **kinds: tuple[Numbers, NoteMaker]) -> Iterator[Remark]:
        """Remarks level by level. Each code has a mask of (samples, levels), and its maker."""
        found = {code: kind for code, kind in kinds.items() if np.count_nonzero(kind[0])}
        for level in range(len(self.names) if found else 0):
            for code, (mask, make) in found.items():
                yield Remark(mask[:, level], partial(_one_note, make, level), code)

    def plausibility(
        self, assumes_independence: bool = True, noisy: Numbers | None = None
    ) -> Iterator[Remark]:
        """Notes on estimates that no distribution has, or that have no ratios.

        `noisy` marks the levels whose variance another weighting would estimate far better.
        """
        values, options, mu2 = self.values, self.study.options, self.values["mu2"]
        say: Sequence[str]
        kinds: list[tuple[str, Numbers, Sequence[str], str]] = []  # Each ends with its figure.
        if np.count_nonzero(lacking := np.isnan(values["positive_mu2"])):
            advice = np.full(mu2.shape, "report", object)
            advice[False if noisy is None else noisy] = "noisy"
            for sample, notes in self.study.overfitted.items():
                spent = np.isin(self.names, [str(each.level) for each in notes])
                advice[sample, spent] = "overfitted"
            for sentence in "report", "noisy", "overfitted":
                applies = (mu2 < 0) & (advice == sentence)
                kinds.append(("negative_variance", applies, ["estimate", sentence], "mu2"))
            kinds.append(("zero_variance", (mu2 >= 0) & lacking, (), "mu2"))
        if options.order > 3:
            yield from on_lost_digits(self.names, values)
            cause = "noisy_or_dependent" if assumes_independence else "noisy"
            say = "estimate", cause, "advice" if options.se else "advise_se"
            kinds.append(("impossible_moments", is_impossible(values), say, "kurtosis"))
        if options.order > 2:
            say = "estimate", "skewness" if options.order == 3 else "both", "moments"
            kinds.append(("weak_variance", is_weak(values), say, "mu2"))
        kinds = [kind for kind in kinds if np.count_nonzero(kind[1])]
        for level, name in enumerate(self.names if kinds else ()):
            for code, applies, sentences, figure in kinds:
                notes_on = NoteOnEach(code, name, sentences, {figure: values[figure][:, level]})
                yield Remark(applies[:, level], notes_on, code)  # type: ignore[arg-type]

    def standard_errors(self, groups: Floats) -> Iterator[Remark]:
        """Notes on standard errors that are absent, or rough for want of outermost `groups`."""
        values, outer = self.values, self.study.model.left_out
        if "clusters" in values:
            groups = np.where(
                np.isinf(groups), groups, np.minimum(groups, values["clusters"][:, 0])
            )
        absent = {s: np.isnan(values[f"{s}_se"]) & ~np.isnan(values[s]) for s in FIRST_NINE}

        def lacking(sample: int, level: int) -> Note:
            names = listed([name for name, mask in absent.items() if mask.item(sample, level)])
            return note("se_not_available", self.names[level], statistics=names, outer=outer)

        any_absent = np.logical_or.reduce([*absent.values()])
        yield from self.by_level(se_not_available=(any_absent, lacking))
        rough = ["variances", "skewness", "kurtosis"][: self.study.options.order - 1]
        fewest, level = 0, outer if outer in self.names else None
        for position, enough in enumerate(list(ENOUGH_GROUPS.values())[: len(rough)]):
            statistics = listed(rough[position:])
            few = note("few_groups", level, enough=enough, outer=outer, statistics=statistics)
            yield Remark((fewest <= groups) & (groups < enough), [few], few.code)
            fewest = enough
        if self.influential:
            yield from on_influential_groups(self.study, self.names, values, self.influential)

    def _on_means(self) -> list[Remark]:
        """Blank what cannot be said of the means after a fit, and say why."""
        study, values = self.study, self.values
        if not (study.first_stage and study.model.by and "mean" in values):
            return []
        if not study.model.common_fit:
            may_compare = np.full(study.size, study.options.joint)  # With `derive`.
            if study.bases is not None:
                may_compare |= study.bases >= 0
            return [Remark(may_compare, [why := note("means_not_compared")], why.code)]
        if not study.options.se and "mean_se" in values:  # It would lack the slopes' error.
            values["mean_se"] = np.full_like(values["mean"], np.nan)
        lacking = np.array([not fit.adjusts_means for fit in study.fits])
        for name in values.keys() & {"mean", "mean_se", "mean_df"}:
            values[name] = np.where(lacking[:, None], np.nan, values[name])
        why = note("not_identified", say=["adjusted_mean"])
        return [Remark(lacking & (study.counts[:, -1] > 0), [why], why.code)]

    def results(
        self, columns: Mapping[str, Vector], facts: Mapping[str, Vector], remarks: Iterable[Remark]
    ) -> Results:
        """The values that the form declares or that are private, with more columns and facts.

        The facts name the "estimator". They may have a "weighting"; "se_method" and
        "clustered_by", if the errors are not the jackknife's over the outermost groups; and for
        print, a "_title" in place of "Moments of", what is "_counted" in place of "units", and the
        "_assumption" to keep in mind.
        """
        study, fits, declared = self.study, self.study.fits, self.study.analysis.form.declared
        remarks = [*remarks, *self._on_means()]
        chosen = {n: v for n, v in self.values.items() if n in declared or n[0] == "_"}
        known = {
            "n_obs": study.counts[:, -1],
            "n_dropped": np.add.reduce(study.dropped, 1),
            "n_filtered": np.array([fit.filtered for fit in fits] or [0] * study.size),
            "explained": [fit.explained for fit in fits] or None,
            "_order": int(study.options.order),
            "_time": study.model.time,
        }
        if any(fit.coefficients for fit in fits):
            known["coefficients"] = [fit.coefficients for fit in fits]
            known["_slopes"] = study.model.numeric
            known["_adjusted_mean"] = study.model.common_fit
        if study.correction and any(study.correction.slope_errors):
            known["coefficient_se"] = study.correction.slope_errors
        if study.model.weights is not None:
            known["weights"] = study.model.weights
        if study.options.se:
            known |= {"se_method": "jackknife", "clustered_by": study.model.left_out}
            untested = bears_no_test(self.values, "skewness")
            for name in chosen.keys() & _TEST_COLUMNS:
                chosen[name] = np.where(untested, np.nan, chosen[name])
        if (bases := study.bases) is not None:
            chosen |= differences_of(self.values, bases, study.hidden)
            if study.first_stage and not study.model.common_fit:
                for name in chosen.keys() & {"mean_diff", "mean_diff_se", "mean_diff_p"}:
                    chosen[name] = np.full_like(chosen[name], np.nan)
            shared = chosen.pop("shared")[:, 0]
            withheld = (bases < 0) | study.hidden[bases] | ((shared > 0) & study.too_few(shared))
            known["shared"] = np.where(withheld, np.nan, shared)
        chosen, lines = {**chosen, **columns}, len(self.names)
        keys: dict[str, Vector] = {"level": list(self.names) * study.size}
        if (present := self.present) is not None:
            chosen = {n: v[present] if isinstance(v, np.ndarray) else v for n, v in chosen.items()}
            keys["level"], lines = list(compress(keys["level"], present.flat)), present.sum(axis=1)
        return study.results(lines, keys, chosen, {**known, **facts}, remarks, errors=self.errors)
