"""The result of one estimation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from math import nan
from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InputError
from .._base.notes import Note
from .._data.labels import plain
from .._inference.covariances import Errors
from .._inference.doubts import CHECKED
from .._inference.hypotheses import HYPOTHESES
from .._inference.intervals import interval
from .._inference.rater_intervals import F_COLUMNS
from .._inference.statistics import EVERY_STATISTIC, FIRST_NINE
from .._options.checks import check_choice
from .._options.style import ALIASES, CONFIDENCE
from .estimates import Estimate, Estimates
from .exports import Exports
from .forms import Row, Section
from .level_form import LEVELS
from .records import Check, Comparable, Comparison, Difference, Frozen, Level, WaldTest, needs_se
from .words import strict

_LEVEL_COUNTS = ("count", "size_min", "size_max", "count_used")
_SAMPLE_COUNTS = ("n_obs", "n_dropped", "n_filtered")
_OF_SAMPLE = tuple(name for name, row in EVERY_STATISTIC.items() if row.of_sample)
_OF_LEVEL = tuple(name for name in EVERY_STATISTIC if name not in _OF_SAMPLE)
_LATER = (*_OF_LEVEL[len(FIRST_NINE) :], *F_COLUMNS)
_OTHER_FACTS = ("covariates", "se_method", "clustered_by", "_slopes", "serial_lags")
_OTHER_FACTS += ("_title", "_assumption", "_counted", "_over_time", "_adjusted_mean")  # type: ignore[assignment]
_OTHER_COLUMNS = ("mean_df", "design_effect_se", "design_effect_df")  # That all levels share.
_DIFFERENCE = ("_diff", "_diff_se", "_diff_p")


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Comparable, Exports):
    """The moments of every level. It holds none of the input rows.

    Attributes
    ----------
    y, estimator, weighting, weights, order
        The outcome's name, and how it was estimated.
    n_obs, n_dropped
        Rows used, and rows left out for a missing value.
    mean
        The centre that the weighting uses. Under "group" it is the mean of group
        means. With covariates, it is that of the residuals, or with `common_fit` an adjusted mean.
    mean_se
        Its standard error, clustered by the outermost groups. With `se=True` it is the jackknife's.
    design_effect
        The variance of the mean of all rows, over that of as many independent rows.
    levels
        From the outermost to "residual". `r["school"]` and `r[0]` pick one.
    notes
        What to know before using the numbers.
    coefficients
        Of the covariates, NaN where collinear; None without covariates.
    coefficient_se
        With `correct_fit` and `se`, the clustered standard errors of the numeric slopes.
    explained
        The share of the outcome's variance that the covariates took out, or None.
    time
        The column against which serial correlation was checked, or None.
    n_filtered
        Rows that `where` removed, from this by-group.
    """

    y: str
    weighting: str
    order: int
    n_obs: int
    n_dropped: int
    mean: float
    levels: tuple[Level, ...]
    notes: tuple[Note, ...]
    coefficients: Mapping[str, float] | None = None
    _covariance: bytes | None = None
    _by: Mapping[str, Any] = field(default_factory=Frozen)
    explained: float | None = None
    n_filtered: int = 0
    estimator: str = "independent"
    weights: str | None = None
    time: str | None = None
    _by_labels: Mapping[str, str | None] | None = None
    _comparison: Comparison | None = None
    mean_se: float = nan
    design_effect: float = nan
    _facts: Mapping[str, Any] | None = None  # The other facts that tables show.
    coefficient_se: Mapping[str, float] | None = None
    _options: Mapping[str, Any] | None = field(default=None, compare=False)  # Of the call.
    _errors: Errors | None = field(default=None, compare=False)

    @property
    def by(self) -> Mapping[str, Any]:
        """The by-values of its sample, by column."""
        return self._by

    def interval(self, statistic: str, *, confidence: float = CONFIDENCE) -> tuple[float, float]:
        """A confidence interval for the "mean" or the "design_effect". It needs `se=True`."""
        check_choice("statistic", statistic, _OF_SAMPLE)
        facts = {"mean_se": self.mean_se, **(self._facts or {})}
        if f"{statistic}_df" not in facts:
            raise needs_se("An interval")
        se, df = facts[f"{statistic}_se"], facts[f"{statistic}_df"]
        return interval(statistic, getattr(self, statistic), se, df, confidence)

    def _position(self, level: str | int) -> int:
        names = [each.name for each in self.levels]
        if not isinstance(level, str):
            return range(len(names))[level]
        if level not in names:
            raise KeyError(f"There is no level {level!r}. The levels are {names}.")
        return names.index(level)

    def __getitem__(self, level: str | int) -> Level:
        return self.levels[self._position(level)]

    def __iter__(self) -> Iterator[Level]:
        return iter(self.levels)

    def __len__(self) -> int:
        return len(self.levels)

    def __contains__(self, level: object) -> bool:
        return any(level in (each.name, each) for each in self.levels)

    def covariance(self, terms: Sequence[tuple[str | int, str] | str] | None = None) -> Floats:
        """The covariance of some estimates. A term is a (level, statistic) pair, or "mean".

        By default level by level, and within a level the nine from `mu2` to `variance_share`.
        """
        estimates = Estimates(self._sections())
        if (errors := estimates.errors(0)) is None:
            raise InputError(
                "This result holds no covariance. Pass joint=True, or estimate fewer by-groups at "
                "once."
            )
        if terms is None:
            terms = [(level, name) for level in range(len(self.levels)) for name in FIRST_NINE]
        at = []
        for level, name in ((0, term) if isinstance(term, str) else term for term in terms):
            check_choice("statistic", name := ALIASES.get(name, name), errors.names)
            line = 0 if name in _OF_SAMPLE else self._position(level)
            at.append(estimates.place(Estimate(0, line, name)))
        places = np.array(at, np.int64)
        matrix, known = np.full((len(at), len(at)), nan), np.flatnonzero(places >= 0)
        if len(known):
            matrix[np.ix_(known, known)] = errors.covariance.of(places[known], np.eye(len(known)))
        return matrix

    def _with_estimates(self, values: Mapping[Any, float]) -> Moments:
        levels, own = list(self.levels), dict[str, Any]()
        for (_, line, name), value in values.items():
            later, changed = dict(levels[line]._later), dict[str, Any]()
            if name in _OF_SAMPLE and not line:
                own[name] = value
            elif name in later:
                changed["_later"] = tuple((later | {name: value}).items())
            elif name in FIRST_NINE:
                changed[name] = value
            levels[line] = replace(levels[line], **changed)
        return replace(self, levels=tuple(levels), **own)

    @property
    def _is_withheld(self) -> bool:
        """Whether it is under `min_count`. Its counts are then 0, but are shown as unknown."""
        return any(note.code == "suppressed" for note in self.notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for strict JSON: None stands for NaN."""
        names = ("y", "weighting", "order", "n_obs", "n_dropped", "mean", "levels", "coefficients")
        names += ("notes", "estimator", "weights", "explained", "n_filtered")  # type: ignore[assignment]
        values = {name: getattr(self, name) for name in names}
        values["levels"] = [_level_dict(level, self._is_withheld) for level in self.levels]
        values["notes"] = list(map(asdict, self.notes))
        if self._is_withheld:
            values |= dict.fromkeys(_SAMPLE_COUNTS)
        if self.coefficient_se:
            values["coefficient_se"] = self.coefficient_se
        if self._by_labels:
            values["by_labels"] = self._by_labels
        if comparison := self._comparison:
            pairs = zip(self.levels, comparison.levels, strict=True)
            values["comparison"] = {
                "base": {comparison.column: plain(comparison.base)},
                "shared": comparison.shared,
                "levels": [{"name": level.name, **differences} for level, differences in pairs],
            }
        if "serial_lags" in (self._facts or {}):
            values["serial_lags"] = (self._facts or {})["serial_lags"]
        values |= {"mean_se": self.mean_se, "design_effect": self.design_effect}
        for name in (name for name in _OF_SAMPLE if f"{name}_df" in (self._facts or {})):
            values.setdefault(f"{name}_se", (self._facts or {}).get(f"{name}_se"))
            values[f"{name}_low"], values[f"{name}_high"] = self.interval(name)
        for level, level_values in zip(self.levels, values["levels"], strict=True):
            for name in (name for name in level.se or () if EVERY_STATISTIC[name].with_interval):
                level_values[f"{name}_low"], level_values[f"{name}_high"] = level.interval(name)
        return dict(strict(values))

    def _sections(self) -> list[Section]:
        return [section_of(self)]


def _level_dict(level: Level, withheld: bool) -> dict[str, Any]:
    values = {field.name: getattr(level, field.name) for field in fields(level)}
    values["check"] = level.check and dict(vars(level.check))
    values |= dict(values.pop("_later"))
    del values["_is_weak"]
    return values | dict.fromkeys(_LEVEL_COUNTS) if withheld else values


def _check_of(row: Row) -> Check:
    def by_statistic(pattern: str) -> Frozen[float]:
        return Frozen((name, row[pattern.format(name)]) for name in CHECKED)

    return Check(
        order=row["check_order"] or 0,
        count_used=row["check_count_used"] or 0,
        estimate=by_statistic("{}"),
        leave_out=by_statistic("check_{}"),
        se=by_statistic("check_{}_se"),
        differs=tuple(name for name in CHECKED if row[f"_{name}_differs"] > 0),
        spread_cv=row["check_spread_cv"],
        size_correlation=row["check_size_correlation"],
    )


def _level_of(name: str, row: Row, is_weak: bool) -> Level:
    optional: dict[str, Any] = {}
    if "mu2_se" in row:
        statistics = [statistic for statistic in _OF_LEVEL if f"{statistic}_se" in row]
        optional["se"] = Frozen((statistic, row[f"{statistic}_se"]) for statistic in statistics)
        optional["df"] = Frozen((statistic, row[f"{statistic}_df"]) for statistic in statistics)
        optional["tests"] = Frozen(
            (test, WaldTest(row[f"_{test}_statistic"], hypothesis.df, row[f"{test}_p"]))
            for test, hypothesis in HYPOTHESES.items()
            if f"{test}_p" in row
        )
    if "check_order" in row:
        optional["check"] = _check_of(row)
    return Level(
        name,
        row["count"] or 0,
        *[row[statistic] for statistic in FIRST_NINE],
        fourth_moment=row.get("fourth_moment"),
        size_min=row.get("size_min") or 0,
        size_mean=row.get("size_mean", nan),
        size_max=row.get("size_max") or 0,
        count_used=row.get("count_used", row["count"]) or 0,
        spread_cv=row.get("spread_cv", nan),
        _later=tuple([(later, row[later]) for later in _LATER if later in row]),
        _is_weak=is_weak,
        **optional,  # type: ignore[misc]
    )


def moments_of(section: Section) -> Moments:
    """The result that a section of `level_form.LEVELS` stands for."""
    facts, columns, names = section.facts, section.columns, section.keys["level"]
    rows = [dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)]
    comparison, first = None, {**facts, **rows[0]}
    for column, base in section.base.items():
        compared = [name for name in EVERY_STATISTIC if f"{name}_diff" in columns]
        differences = tuple(
            Frozen((n, Difference(*(row[n + end] for end in _DIFFERENCE))) for n in compared)
            for row in rows
        )
        label = section.base_labels.get(column)
        comparison = Comparison(column, base, label, facts["shared"], differences)
    coefficients = facts.get("coefficients")
    weak = [note.level for note in section.notes if note.code == "weak_variance"]
    return Moments(
        y=section.y,
        weighting=facts.get("weighting", "none"),
        order=facts["_order"],
        n_obs=facts["n_obs"] or 0,
        n_dropped=facts["n_dropped"] or 0,
        mean=first.get("mean", nan),
        levels=tuple(map(_level_of, names, rows, [name in weak for name in names])),
        notes=tuple(section.notes),
        coefficients=Frozen(coefficients.items()) if coefficients else None,
        coefficient_se=Frozen(errors.items()) if (errors := facts.get("coefficient_se")) else None,
        _options=facts.get("_options"),
        _covariance=facts.get("_covariance"),
        _errors=facts.get("_errors"),
        _by=Frozen(section.by.items()),
        explained=facts["explained"],
        n_filtered=facts["n_filtered"] or 0,
        estimator=facts["estimator"],
        weights=facts.get("weights"),
        time=facts["_time"],
        _by_labels=Frozen(section.by_labels.items()) if section.by_labels else None,
        _comparison=comparison,
        mean_se=first.get("mean_se", nan),
        design_effect=first.get("design_effect", nan),
        _facts=Frozen([(n, first[n]) for n in _OTHER_FACTS + _OTHER_COLUMNS if n in first]),
    )


def _row_of(level: Level, withheld: bool) -> Row:
    row = _level_dict(level, withheld)
    se, df, tests, check = (row.pop(name) or {} for name in ("se", "df", "tests", "check"))
    row |= {f"{name}_se": value for name, value in se.items()}
    row |= {f"{name}_df": value for name, value in df.items()}
    row |= {f"{name}_p": test.p_value for name, test in tests.items()}
    if check:
        row |= {f"check_{name}": value for name, value in check["leave_out"].items()}
        row |= {f"check_{name}_se": value for name, value in check["se"].items()}
        for name in "order", "count_used", "spread_cv", "size_correlation":
            row[f"check_{name}"] = None if withheld else check[name]
    return row


def section_of(result: Moments) -> Section:
    """The inverse of `moments_of`, for all that is shown. The result may be an old pickle."""
    rows = [_row_of(level, result._is_withheld) for level in result.levels]
    facts = {
        name: None if result._is_withheld else getattr(result, name) for name in _SAMPLE_COUNTS
    }
    facts |= {name: getattr(result, name) for name in ("weighting", "estimator", "explained")}
    facts |= {
        name: value
        for name in ("coefficients", "coefficient_se", "weights")
        if (value := getattr(result, name))
    }
    facts |= {"_order": result.order, "_time": result.time, "_options": result._options}
    facts |= {"_covariance": result._covariance, "_errors": result._errors}
    others = dict(result._facts or {})
    facts |= {name: others.pop(name) for name in _OTHER_FACTS if name in others}
    others |= {
        "mean": result.mean,
        "mean_se": result.mean_se,
        "design_effect": result.design_effect,
    }
    rows = [row | others for row in rows]
    base, base_labels = {}, {}
    if comparison := result._comparison:
        facts["shared"], base[comparison.column] = comparison.shared, comparison.base
        if comparison.base_label is not None:
            base_labels[comparison.column] = comparison.base_label
        for row, differences in zip(rows, comparison.levels, strict=True):
            for name, difference in differences.items():
                row |= {name + end: v for end, v in zip(_DIFFERENCE, difference, strict=True)}
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    keys, by_labels = {"level": columns.pop("name")}, result._by_labels or {}
    lines = keys, columns, facts, result.notes
    return Section(LEVELS, result.y, result._by, *lines, by_labels, base, base_labels)
