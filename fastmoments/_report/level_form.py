"""The form of all results that give the moments of some levels."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from .._base.wording import plural
from .._inference.doubts import CHECKED
from .._inference.hypotheses import HYPOTHESES
from .._inference.rater_intervals import F_COLUMNS
from .._inference.statistics import (
    EVERY_STATISTIC,
    FIRST_NINE,
    STATISTICS,
    Statistic,
    shown_statistics,
)
from .._options.model import RESIDUAL
from .._options.style import CONFIDENCE
from . import words
from .forms import NOTES_COLUMN, Column, Form, Row, Section, Shown
from .words import Labels

_MOST_SLOPES = 20
_STATISTICS = {
    name: Column(
        name,
        statistic.title,
        dimension=statistic.dimension,
        location=name == "mean",
        shown=statistic.shown,
        plotted=statistic.shown and statistic.in_papers and not statistic.dimension,
        normal=statistic.normal,
        possible=statistic.possible,
        short=statistic.short,
        with_interval=statistic.with_interval,
        of_sample=statistic.of_sample,
    )
    for name, statistic in EVERY_STATISTIC.items()
}
_NINE = [_STATISTICS[name] for name in FIRST_NINE]
_LATER = [column for name, column in _STATISTICS.items() if name not in FIRST_NINE]
_DIFFERENCES = ("_diff", "_diff_se", "_diff_p")
# Their intervals are printed, as they are far from two standard errors each way.
_LOPSIDED = ("mu2", "kurtosis", "icc_agreement", "icc_consistency")


def _interval(name: str, row: Row) -> Shown:
    column = _STATISTICS[name]
    return words.UNUSABLE if column.is_unusable(row) else words.interval(*column.interval(row)), ""


def _is_printed(statistic: Statistic, name: str, position: int) -> bool:
    """The residual has no units to correlate. Of crossed factors, the first is the one rated."""
    if statistic.name not in STATISTICS:
        return position == 0
    return name != RESIDUAL or statistic.name not in ("icc", "reliability")


def _level_cells(name: str, row: Row, position: int) -> dict[str, Shown]:
    """A level's cells, by the title of their line. What people report comes first."""
    order, is_partial = row["_order"], row["estimator"] == "leave-out"
    cells: dict[str, Shown] = {}
    for statistic in sorted(shown_statistics(order), key=lambda each: each.dimension > 2):
        if statistic.name not in row:  # Not every analysis, nor every stored result, has them all.
            continue
        shown = {statistic.title: _STATISTICS[statistic.name].at_a_glance(row)}
        if statistic.name in _LOPSIDED and f"{statistic.name}_df" in row:
            title = f"{CONFIDENCE:.0%} interval for {statistic.title}"
            shown[title] = _interval(statistic.name, row)
        cells |= shown if _is_printed(statistic, name, position) else dict.fromkeys(shown, ("", ""))
        test = "normality" if statistic.name == "kurtosis" else statistic.name
        if statistic.order == order and f"{test}_p" in row:  # Only that of the highest order.
            p_value = Column(f"{test}_p", kind="p-value").at_a_glance(row)
            cells[f"p-value: {HYPOTHESES[test].title}"] = p_value

    texts = {}
    if order == 4 and is_partial:
        spread = words.number(row.get("spread_cv"), 3) if position else ""
        texts["CV of variance between parents"] = spread
    elif order == 4 and (row.get("_options") or {}).get("fourth_moment", "auto") != "auto":
        texts["fourth moment by"] = row["fourth_moment"] or ""
    texts[row.get("_counted", "units")] = words.count(row["count"])
    if is_partial:
        texts["units used"] = words.count(row["count_used"])
    if row.get("size_max"):
        sizes = f"{row['size_min']:,} / {row['size_mean']:,.1f} / {row['size_max']:,}"
        texts["rows per unit (min / mean / max)"] = "" if name == RESIDUAL else sizes
    return cells | {title: (text, "") for title, text in texts.items()}


def _meaning(name: str, section: Section) -> str:
    """Which mean the "mean" is, or the "design_effect" is for. They need not be the same."""
    if name == "design_effect":
        return "design effect for the mean of all rows"
    if section.facts.get("_adjusted_mean"):
        return "mean adjusted for the covariates"
    weighting = section.facts.get("weighting") if "icc" in section.columns else None
    if weighting == "group":
        return "mean of group means"
    return f"mean under {weighting} weighting" if weighting else "mean"


def _error(se: float | None, title: str = "") -> str:
    return f" ({title}{words.number(se, 2)})" if words.is_known(se) else ""


def _on_rows(facts: Mapping[str, Any]) -> str:
    filtered = f", {facts['n_filtered']:,} filtered out" if facts.get("n_filtered") else ""
    return f"{facts['n_obs']:,} rows used, {facts['n_dropped']:,} dropped{filtered}"


class LevelForm(Form):
    """A line for each level. A caller gets each sample as a `Moments`."""

    name, title, by_level = "moments", "Moments of", True
    keys = (Column("level", kind="text"),)
    columns = (
        Column("count", "units", "count"),
        *_NINE,
        *(column.beside("_se") for column in _NINE),
        *(Column(f"{test}_p", kind="p-value") for test in HYPOTHESES),
        Column("size_min", kind="count"),
        Column("size_mean"),
        Column("size_max", kind="count"),
        Column("n_obs", "rows", "count"),
        Column("n_dropped", kind="count"),
        _STATISTICS["mean"],
        Column("weighting", kind="text"),
        Column("fourth_moment", kind="text"),
        NOTES_COLUMN,
    )
    later_columns = (
        Column("coefficients", kind="map"),
        Column("estimator", kind="text"),
        Column("count_used", "units used", "count"),
        Column("spread_cv"),
        Column("explained"),
        Column("n_filtered", kind="count"),
        *(column.beside("_df") for column in _NINE),
        Column("check_order", kind="count"),
        Column("check_count_used", kind="count"),
        *(
            Column(f"check_{name}{suffix}", dimension=STATISTICS[name].dimension)
            for suffix in ("", "_se")
            for name in CHECKED
        ),
        Column("check_spread_cv"),
        Column("check_size_correlation"),
        Column("weights", kind="text"),
    )
    last_columns = (
        Column("shared", kind="count"),
        *(column.beside(suffix) for column in _NINE for suffix in _DIFFERENCES),
        Column("covariates", kind="names"),
        Column("serial_lags", kind="count"),
        Column("se_method", kind="text"),
        Column("clustered_by", kind="text"),
        *(column for column in _LATER if column.name != "mean"),
        *(column.beside(end) for column in _LATER for end in ("_se", "_df", *_DIFFERENCES)),
        *map(Column, F_COLUMNS),
        Column("coefficient_se", kind="map"),
    )

    @property
    def needed(self) -> list[str]:
        """A user may have dropped any others."""
        return ["level", "count", "mu2"]

    def usual(self) -> list[Column]:
        """The units, the spread, any crossed factors' ICCs, the shape, and its test."""
        narrow = [each for each in STATISTICS.values() if each.shown and each.in_papers]
        spread, higher = ([s.name for s in narrow if (s.order > 2) == high] for high in (0, 1))
        names = ["count", *spread, "icc_agreement", "icc_consistency", *higher, "normality_p"]
        return [self.declared[name] for name in names]

    def at_a_glance_together(self, first: Section) -> list[Column]:
        """The variance and the ratios. A comparison is often of the means above all."""
        columns = [column for column in self.usual() if column.dimension <= 2]
        return [*columns, _STATISTICS["mean"]] if "mean_diff" in first.columns else columns

    def definitions(self, section: Section, shown: Container[str]) -> str:
        """See `Form`."""
        meanings = [_meaning(name, section) for name in ("mean", "design_effect") if name in shown]
        meanings = [f"the {meaning}" for meaning in meanings if meaning != "mean"]
        if "count" in shown and section.facts.get("estimator") == "shocks":
            meanings.append("units that count once in each wave")
        return f"The table gives {' and '.join(meanings)}." if meanings else ""

    def also_shown(self, sections: Sequence[Section]) -> list[Column]:
        """Leave-out describes only some units."""
        is_partial = any(section.facts.get("estimator") == "leave-out" for section in sections)
        return [self.declared["count_used"]] if is_partial else []

    def pooled(self, sections: Sequence[Section]) -> Section:
        """Each outcome's rows in all by-groups, and nothing that differs by group."""
        whole, skipped = super().pooled(sections), int(bool(sections[0].facts.get("_over_time")))
        samples = {(each.y, *list(each.by.values())[skipped:]): each for each in sections}
        totals = defaultdict[str, Counter[str]](Counter)
        for each in samples.values():  # The times of one sample have the same rows.
            totals[each.y].update({n: each.facts[n] or 0 for n in ("n_obs", "n_dropped")})
        facts = {**whole.facts, "n_filtered": 0, "explained": None, "coefficients": None}
        if any(each.facts["n_obs"] is not None for each in sections):  # Else all are withheld.
            facts |= max(totals.values(), key=lambda total: total["n_obs"])
        if len({_on_rows(total) for total in totals.values()}) > 1:
            facts["_on_rows"] = "; ".join(
                f"{words.label(y)}: {_on_rows(n)}" for y, n in totals.items()
            )
        ran = [se for each in sections for se in each.columns.get("check_mu2_se", ())]
        kept = [name for name in whole.columns if not name.startswith(("mean", "design"))]
        columns: dict[str, Any] = {**dict.fromkeys(kept, ()), "check_mu2_se": ran}
        return whole._replace(facts=facts, columns=columns)

    def heading(self, section: Section) -> list[str]:
        """The rows that were used, and how."""
        facts, (title,) = section.facts, super().heading(section)
        heading = [(facts.get("_title") or self.title) + title.removeprefix(self.title)]
        if facts["n_obs"] is None:  # It is withheld.
            return heading
        phrases = [facts.get("_on_rows") or _on_rows(facts)]
        if facts["estimator"] == "leave-out":
            phrases.append("leave-out estimator")
        elif facts.get("weighting") not in (None, "none"):
            phrases.append(f"{facts['weighting']} weighting")
        if facts.get("serial_lags"):
            phrases.append(f"serial dependence up to {plural(facts['serial_lags'], 'lag')}")
        if facts.get("weights"):
            phrases.append(f"sampling weights from {words.label(facts['weights'])}")
        heading.append("; ".join(phrases))
        row, phrases = {name: values[0] for name, values in section.columns.items() if values}, []
        for column in _STATISTICS["mean"], _STATISTICS["design_effect"]:
            is_of_residuals = facts.get("coefficients") and not facts.get("_adjusted_mean")
            if words.is_known(row.get(column.name)) and not (column.location and is_of_residuals):
                number = words.number(row[column.name], 4 if column.location else 3)
                se = _error(row.get(f"{column.name}_se"), "SE ")
                phrases.append(f"{_meaning(column.name, section)} {number}{se}")
        if words.is_known(share := facts["explained"]):
            heading.append(
                f"The covariates explained {share:.1%} of the variance, and this is the rest"
            )
        return [*heading, words.capitalized("; ".join(phrases))] if phrases else heading

    def at_a_glance(self, section: Section) -> list[list[Shown]]:
        """A column for each level."""
        if not section.facts["n_obs"]:
            return []
        levels = [
            {"": (words.label(name), "")} | _level_cells(name, row, position)
            for position, ((name,), row) in enumerate(section.lines())
        ]
        titles = dict.fromkeys(title for cells in levels for title in cells)
        return [
            [(title, ""), *(cells.get(title, ("", "")) for cells in levels)] for title in titles
        ]

    def remarks(self, section: Section) -> Iterator[str]:
        """The standard errors, the model check and the slopes."""
        facts = section.facts
        if "mu2_se" in section.columns and facts["n_obs"]:
            yield f"{words.IN_PARENTHESES} {self.errors(section, Labels({}))}."
            ran = any(map(words.is_known, section.columns.get("check_mu2_se", ())))
            if ran and not any(note.code == "model_mismatch" for note in section.notes):
                yield "The model check found no clear difference from the leave-out estimates."
        if section.columns.get("icc_agreement") and facts["n_obs"]:
            first, second = map(words.label, section.keys["level"][:2])
            yield f"The ICCs are for {first} as rated by {second}. to_markdown() has both."
        if fit := facts.get("coefficients"):
            # The intercept and the slopes come first. The others are of dummies.
            count = min(len(facts.get("_slopes", fit)) + 1, _MOST_SLOPES, len(fit))
            errors, first_few = facts.get("coefficient_se") or {}, islice(fit.items(), count)
            shown = [f"{name} {words.number(v)}{_error(errors.get(name))}" for name, v in first_few]
            more = [f"{len(fit) - count:,} more in .coefficients"] if len(fit) > count else []
            yield f"Coefficients: {'; '.join(shown + more)}." if count > 1 else ""

    def caveat(self, section: Section) -> str:
        """What is assumed and has not been checked, and how to check it."""
        facts = section.facts
        if not facts["n_obs"] or "_assumption" in facts:
            return str(facts.get("_assumption", ""))
        if "mu2_se" not in section.columns and facts["estimator"] != "leave-out":
            ways = "se=True (--se)" if facts["_time"] else "se=True (--se) and time="
            return f"Assumes independent effects of equal spread. Check with {ways}."
        if facts["_time"]:
            return ""
        return "Assumes no serial correlation within groups. Check with time= (--time)."

    def method(self, section: Section) -> dict[str, str]:
        """Tables from before there were two estimators name none."""
        lags = section.facts.get("serial_lags")
        return {
            "Estimator": section.facts.get("estimator") or "independent",
            "Weighting": section.facts.get("weighting") or "none",
            "Serial lags": words.count(lags) if lags else "none",
        }


LEVELS = LevelForm()
