"""One cell of the grid: an analysis on many panels that depart from its model in one way."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.accuracy.designs import DEPARTURES, Departure, Layout, Panels, draw
from fastmoments._analyses import all_analyses
from fastmoments._api.tables import _sections
from fastmoments._base.notes import NOTES
from fastmoments._inference.intervals import intervals

LEAST_COVERAGE, MOST_REJECTIONS, LEAST_DOUBTS = 0.88, 0.09, 0.8
_POPULATION = 100_000  # Groups, whose latent terms give the true values.
_LAGS = (1, 2)
Truth = dict[Any, dict[str, float]]  # By level or lag, and then by statistic.


def _moments(values: Any, weights: Any) -> dict[str, float]:
    deviations = values - np.average(values, weights=weights)
    squares = deviations * deviations
    mu2, mu3, mu4 = (
        np.average(power, weights=weights)
        for power in (squares, squares * deviations, squares * squares)
    )
    return {"mu2": mu2, "skewness": mu3 / mu2**1.5, "kurtosis": mu4 / mu2**2}


def _of_levels(population: Panels) -> Truth:
    weights = population.columns["weight"]
    truth = {level: _moments(term, weights) for level, term in population.terms.items()}
    total, noise = sum(each["mu2"] for each in truth.values()), truth["residual"]["mu2"]
    for level, each in truth.items():
        each["variance_share"] = each["mu2"] / total
        if "rater" in truth and level != "residual":
            each["icc_agreement"] = each["variance_share"]
            each["icc_consistency"] = each["mu2"] / (each["mu2"] + noise)
    if "rater" not in truth:
        truth["group"]["icc"] = truth["group"]["variance_share"]
        truth["group"]["mean"] = np.average(population.columns["y"], weights=weights)
    return truth


def _of_shocks(population: Panels) -> Truth:
    terms = {"permanent": population.terms["permanent"], "transitory": population.terms["residual"]}
    return {level: _moments(term, population.columns["weight"]) for level, term in terms.items()}


def _of_lags(population: Panels) -> Truth:
    y, time, weight = (population.columns[name] for name in ("y", "time", "weight"))
    truth = {}
    for lag in _LAGS:
        later = np.flatnonzero(time >= lag)
        change = _moments(y[later] - y[later - lag], weight[later])
        truth[lag] = {f"change_{name}": value for name, value in change.items()}
        truth[lag]["covariance"] = np.cov(y[later], y[later - lag], aweights=weight[later])[0, 1]
    return truth


def _of_pairs(population: Panels) -> Truth:
    truth = {}
    for level, term in population.terms.items():
        both = np.cov(term, population.terms_of_z[level], aweights=population.columns["weight"])
        correlation = both[0, 1] / np.sqrt(both[0, 0] * both[1, 1])
        truth[level] = {"covariance": both[0, 1], "correlation": correlation}
    return truth


class Subject(NamedTuple):
    """A column of the grid."""

    function: str
    keywords: dict[str, Any]
    truth: Callable[[Panels], Truth] | None  # None if each unit has its own.
    layout: Layout = "nested"
    draws: int = 500


_NESTED = {"y": "y", "levels": "group", "se": True}
_TIMED = _NESTED | {"time": "time"}
_CROSSED = {"y": "y", "factors": ["group", "rater"], "se": True}
SUBJECTS = {
    "`estimate`": Subject("estimate", _TIMED, _of_levels),
    "leave-out": Subject("estimate", _TIMED | {"estimator": "leave-out"}, _of_levels),
    "`crossed`": Subject("crossed", _CROSSED, _of_levels, "crossed", 250),
    "`shocks`": Subject("shocks", _TIMED, _of_shocks, "walk"),
    "`lags`": Subject("lags", _TIMED | {"max_lag": max(_LAGS)}, _of_lags),
    "`correlations`": Subject("correlations", _NESTED | {"y": ["y", "z"]}, _of_pairs),
    "`effects`": Subject("effects", {"y": "y", "levels": "group"}, None, draws=200),
}


class Figure(NamedTuple):
    """A share of the draws, and a row of docs/accuracy.csv."""

    departure: str
    analysis: str
    measure: str  # "covers", "rejects" a true null, "power" against a false one, or "doubt".
    level: str
    name: str  # Of the statistic, the test or the doubt.
    share: float
    draws: int

    @property
    def shortfall(self) -> float:
        """Positive if it misses its target."""
        misses = {"covers": LEAST_COVERAGE - self.share, "rejects": self.share - MOST_REJECTIONS}
        return round(misses.get(self.measure, -1.0), 9)


def _keywords(subject: Subject, departure: Departure) -> dict[str, Any] | None:
    """Those of the call, or None if the analysis does not take what the departure needs."""
    keywords = subject.keywords | {"by": "panel", "threads": 1}
    keywords |= {"weights": "weight"} if departure.tilt else {}
    keywords |= {"categorical": "dummy"} if departure.dummies else {}
    keywords |= {"correct_fit": True} if departure.correct_fit else {}
    taken = all_analyses()[subject.function].keywords
    if departure.autocorrelation and "time" not in taken:
        return None
    return keywords if keywords.keys() <= taken.keys() else None


def _outcomes(
    table: pa.Table, truth: Truth, departure: Departure, weak: set[tuple[int, str]]
) -> Iterator[tuple[str, str, str, Any]]:
    """The measure, the level, the name, and a true or false for each draw that prints it."""
    key = "lag" if "lag" in table.column_names else "level"
    for level, true_values in truth.items():
        rows = table.filter(np.asarray(table[key]) == level)
        column = {name: np.asarray(rows[name]) for name in rows.column_names}
        is_weak = np.array([(panel, level) in weak for panel in column["panel"]], bool)
        for name, true in true_values.items():
            if name == "mean" and departure.dummies:  # It is that of the residuals.
                continue
            inputs = column[name], column[f"{name}_se"], column.get(f"{name}_df")
            low, high = intervals(name, *inputs, 0.95)
            low, high = column.get(f"{name}_low", low), column.get(f"{name}_high", high)
            unusable = is_weak & (name in ("skewness", "kurtosis", "correlation"))
            printed = ~np.isnan(low) & ~unusable
            yield "covers", level, name, ((low <= true) & (true <= high))[printed]
        for test in "skewness", "kurtosis", "normality":
            if (p := column.get(f"{test}_p")) is not None:
                measure = "rejects" if test in departure.true_hypotheses(level) else "power"
                yield measure, level, test, p < 0.05  # Without a p-value, nothing is rejected.


def _effects_covered(table: pa.Table, panels: Panels, population: Panels) -> Any:
    """For each draw, the share of its units whose interval holds their effect."""
    centre = np.average(population.terms["group"], weights=population.columns["weight"])
    first_rows = np.searchsorted(panels.columns["group"], table["group"])
    true = panels.terms["group"][first_rows] - centre
    covers = (np.asarray(table["effect_low"]) <= true) & (true <= np.asarray(table["effect_high"]))
    return np.bincount(table["panel"], covers) / np.bincount(table["panel"])


def measured(row: str, column: str, draws: int | None = None) -> list[Figure]:
    """A cell's figures, from the same panels in every run."""
    departure, subject = DEPARTURES[row], SUBJECTS[column]
    if (keywords := _keywords(subject, departure)) is None:
        return []
    rng = np.random.default_rng(list(f"{row} {subject.layout}".encode()))
    size = _POPULATION if draws is None else 20 * draws * departure.groups
    population = draw(departure, subject.layout, min(size, _POPULATION) // departure.groups, rng)
    is_slow = departure.correct_fit and subject.layout == "crossed"  # About a second a draw.
    draws = draws or (100 if is_slow else subject.draws)
    panels = draw(departure, subject.layout, draws, rng)
    with warnings.catch_warnings(action="ignore", category=fm.MomentsWarning):
        result = getattr(fm, subject.function)(
            pa.table(panels.columns).filter(panels.seen), **keywords
        )
    table = result if isinstance(result, pa.Table) else result.to_arrow()
    notes = {(each.by["panel"], note) for each in _sections(result) for note in each.notes}
    if subject.truth is None:
        outcomes = [("covers", "group", "effect", _effects_covered(table, panels, population))]
    else:
        weak = {(panel, note.level) for panel, note in notes if note.code == "weak_variance"}
        outcomes = list(_outcomes(table, subject.truth(population), departure, weak))
    figures = [
        Figure(row, column, measure, str(level), name, each.mean(), len(each))
        for measure, level, name, each in outcomes
        if len(each) >= draws / 5  # What is seldom printed cannot be measured.
    ]
    raised = Counter(code for _, code in {(panel, note.code) for panel, note in notes})
    return figures + [
        Figure(row, column, "doubt", "", code, count / draws, draws)
        for code, count in sorted(raised.items())
        if NOTES[code].doubt
    ]
