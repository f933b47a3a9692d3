"""The small tables and the chart of docs/accuracy.md, and the targets of its figures."""

import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import fastmoments as fm
from benchmarks.accuracy.designs import SHAPES, SIZES, VIOLATIONS, Measure
from benchmarks.accuracy.studies import MOMENTS
from benchmarks.harness import DOCS, Run, table
from fastmoments._analyses.moments.weightings import WEIGHTINGS

GROUPS = (30, 100, 1000, 10_000)
NOT_NORMAL = tuple(SHAPES)[1:]
OUTSIDE = DOCS.parent.parent / "shared" / "data"  # Data that the project may not hold.


class Grid(NamedTuple):
    """Some measures."""

    measures: Sequence[Measure]

    def where(self, **wanted: Any) -> "Grid":
        """Those with a value, or one of a tuple of values, in each field.

        Beside the fields, `shape` is the level's own, and `alike` says if both levels have it.
        """

        def matches(each: Measure) -> bool:
            design = each.design
            shape = design.residual if each.level == "residual" else design.effect
            alike = design.effect == design.residual
            fields = design._asdict() | each._asdict() | {"shape": shape, "alike": alike}
            return all(
                fields[name] in (value if isinstance(value, tuple) else [value])
                for name, value in wanted.items()
            )

        return Grid([each for each in self.measures if matches(each)])

    def values(self, **wanted: Any) -> list[float]:
        """The figures of `where`."""
        return [each.value for each in self.where(**wanted).measures]

    def value(self, **wanted: Any) -> float:
        """The only figure of `where`."""
        (value,) = self.values(**wanted)
        return value

    def ratios(self, method: str, other: str) -> list[float]:
        """One method's figures over another's, design by design."""
        pairs = zip(self.values(method=method), self.values(method=other), strict=True)
        return [ours / theirs for ours, theirs in pairs]


def _span(values: Sequence[float], spec: str = ".0%") -> str:
    ends = dict.fromkeys(format(end(values), spec) for end in (min, max) if values)
    return " to ".join(ends).replace("% to", " to")


def _of_group_effect(grid: Grid) -> Grid:
    return grid.where(measure="RMSE", level="group", groups=(100, 500))


def _noise(grid: Grid) -> str:
    grid, against = _of_group_effect(grid), {"mu2": "REML", "mu3": "precision", "mu4": "precision"}
    columns = {
        f"`{name}`, {imbalance}": (grid.where(statistic=name, imbalance=imbalance), other)
        for name, other in against.items()
        for imbalance in SIZES
    }
    rows = (
        [
            f"`{method}`",
            *(_span(each.ratios(method, other), ".2f") for each, other in columns.values()),
        ]
        for method in (*WEIGHTINGS, "leave-out")
    )
    return table(["", *columns], rows)


def _weighting_notes(grid: Grid) -> str:
    def row(imbalance: str, variance: float) -> list[str]:
        design = grid.where(imbalance=imbalance, variance=variance, level="group")
        errors = _of_group_effect(design).where(statistic="mu2")
        cuts = [1 - ratio for ratio in errors.ratios("precision", "group")]
        noted = (design.values(statistic="noisy_weighting", groups=n) for n in (20, 100, 500))
        return [f"{imbalance}, {variance:g}", _span(cuts, "z.0%"), *map(_span, noted)]

    header = ["imbalance, group variance", "`precision` cuts the RMSE by", "noted: 20 groups"]
    rows = (row(imbalance, variance) for imbalance in SIZES for variance in (1.0, 0.05))
    return table([*header, "100", "500"], rows)


def _violations(grid: Grid) -> str:
    grid = grid.where(groups=1000, imbalance="mild", effect="normal", residual="normal")

    def cell(each: Grid) -> str:
        bias, error, rmse = (each.value(measure=name) for name in ("bias", "SE of bias", "RMSE"))
        digits = 4 if rmse < 0.03 else 3 if rmse < 0.3 else 2
        shown = f"{bias:+z.{digits}f}"
        return f"{f'**{shown}**' if abs(bias) > 3 * error else shown} ({rmse:.{digits}f})"

    def rows() -> Iterator[list[str]]:
        for violation in VIOLATIONS:
            each = grid.where(violation=violation)
            noted = f"{each.value(method='group', statistic='model_mismatch'):.0%}"
            for method, title in ("group", "`independent`"), ("leave-out", "`leave-out`"):
                found = each.where(
                    method=method, level="group", measure=("bias", "SE of bias", "RMSE")
                )
                cells = [cell(found.where(statistic=name)) for name in MOMENTS]
                yield (
                    [violation, title, *cells, noted]
                    if method == "group"
                    else ["", title, *cells, ""]
                )

    return table(
        ["violation", "estimator", *(f"`{m}`" for m in MOMENTS), "`model_mismatch`"], rows()
    )


def _by_groups(grid: Grid, columns: dict[str, dict[str, Any]]) -> str:
    rows = [(f"{n:,}", grid.where(method="group", groups=n)) for n in GROUPS]
    for method in "precision", "leave-out":
        rows.append((f"100 and 1,000, `{method}`", grid.where(method=method)))
    cells = ([title, *(_span(each.values(**c)) for c in columns.values())] for title, each in rows)
    return table(["groups", *columns], cells)


_INFINITE = {"measure": "infinite intervals"}
_COVERAGE: dict[str, dict[str, Any]] = {
    "variance": {"measure": "coverage", "statistic": "mu2"},
    "skewness": {"measure": "coverage", "statistic": "skewness"},
    "kurtosis, normal": {"measure": "coverage", "statistic": "kurtosis", "shape": "normal"},
    "kurtosis, not normal": {"measure": "coverage", "statistic": "kurtosis", "shape": NOT_NORMAL},
    "no upper end, mild": _INFINITE | {"imbalance": "mild"},
    "no upper end, severe": _INFINITE | {"imbalance": "severe"},
}
_NORMALITY = {"measure": "rejections", "statistic": "normality"}
_LAPLACE = _NORMALITY | {"level": "group", "shape": "heavy-tailed"}
_TESTS: dict[str, dict[str, Any]] = {
    "size: skewness": {
        "measure": "rejections",
        "statistic": "skewness",
        "shape": ("normal", "heavy-tailed"),
    },
    "size: kurtosis": {"measure": "rejections", "statistic": "kurtosis", "shape": "normal"},
    "size: normality": _NORMALITY | {"shape": "normal"},
    "power, mild": _LAPLACE | {"imbalance": "mild"},
    "power, severe": _LAPLACE | {"imbalance": "severe"},
    "interval disagrees": {"measure": "disagreements"},
    "`model_mismatch`": {"statistic": "model_mismatch"},
}


def _beside_lme4() -> str:
    def shown(variances: Sequence[float]) -> str:
        return ", ".join(f"{value:.4g}" for value in variances)

    rows = []
    for model in json.loads((OUTSIDE / "reference.json").read_text()).values():
        if "reml_variance" in model:
            with warnings.catch_warnings(action="ignore", category=fm.MomentsWarning):
                data = OUTSIDE / model["file"], model["y"], model["levels"]
                found = [fm.estimate(*data, weighting=w, order=2) for w in ("precision", "group")]
            title = f"{Path(model['file']).stem}: {', '.join(model['levels'])}"
            ours = (shown([level.mu2 for level in result]) for result in found)
            rows.append([title, shown(model["reml_variance"]), *ours])
    return table(["data and ids", "lme4", "`precision`", "`group`"], rows)


def _chart(grid: Grid, path: Path) -> None:
    figure = Figure(figsize=(8, 3), dpi=110, layout="constrained")
    grid = grid.where(
        method="group", level="group", statistic="kurtosis", imbalance="mild", alike=True
    )
    for axes, shape in zip(figure.subplots(1, len(SHAPES), sharey=True), SHAPES, strict=True):
        low, median, high = (
            grid.values(effect=shape, measure=f"error, percentile {p}") for p in (5, 50, 95)
        )
        truth = fm.simulate([1, 1], distributions=SHAPES[shape]).truth["group"]["kurtosis"]
        places = range(len(GROUPS))
        axes.axhline(truth, color="0.5", linestyle="--", linewidth=1)
        axes.vlines(places, [truth + e for e in low], [truth + e for e in high], color="#0072b2")
        axes.plot(places, [truth + e for e in median], "o", color="#0072b2")
        axes.set_xticks(places, [f"{n:,}" for n in GROUPS])
        axes.set(title=shape, xlabel="groups", xlim=(-0.5, len(GROUPS) - 0.5))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("kurtosis of the group effect")
    figure.savefig(path)


def _targets(grid: Grid) -> str:
    """From 100 groups up. Both levels have one shape, unless the target says otherwise."""
    ratios = _of_group_effect(grid).where(statistic="mu2").ratios("precision", "REML")
    noted = grid.where(statistic="noisy_weighting")
    quiet = noted.values(imbalance="mild") + noted.values(variance=1.0)
    grid = grid.where(method="group", groups=GROUPS[1:])
    holds = grid.where(violation="none")
    alike, mild = holds.where(alike=True), {"imbalance": "mild"}
    spread = grid.values(violation="spread goes with the effect", statistic="model_mismatch")
    targets = [
        ("RMSE of precision over REML's", ratios, 0, 1.1),
        ("coverage, variance", alike.values(**_COVERAGE["variance"]), 0.91, 1),
        ("coverage, skewness", alike.values(**_COVERAGE["skewness"]), 0.88, 1),
        ("coverage, normal kurtosis", alike.values(**_COVERAGE["kurtosis, normal"]), 0.92, 1),
        ("coverage, other kurtosis", alike.values(**_COVERAGE["kurtosis, not normal"]), 0.85, 1),
        ("no upper end, 1,000 mild", alike.values(groups=1000, **_INFINITE, **mild), 0, 0.15),
        ("size, any other level", holds.values(**_TESTS["size: normality"]), 0.03, 0.08),
        ("power, 100 mild", holds.values(groups=100, **_LAPLACE, **mild), 0.4, 1),
        ("noisy_weighting, where it is not", quiet, 0, 0.04),
        ("model_mismatch, model holds", alike.values(statistic="model_mismatch"), 0, 0.04),
        ("model_mismatch, spread goes with the effect", spread, 0.9, 1),
    ]
    rows = (
        [name, _span(each, ".1%"), _span([low, high]), low <= min(each) and max(each) <= high]
        for name, each, low, high in targets
    )
    return table(["figure", "measured", "target", "met"], rows)


def publish(run: Run, grid: Grid) -> None:
    """Rewrite the page's tables and its chart, and print the targets."""
    holds = grid.where(violation="none")
    run.publish("accuracy.md", "noise", _noise(holds))
    run.publish("accuracy.md", "weighting notes", _weighting_notes(holds))
    run.publish("accuracy.md", "violations", _violations(grid))
    run.publish("accuracy.md", "coverage", _by_groups(holds.where(alike=True), _COVERAGE))
    run.publish("accuracy.md", "tests", _by_groups(holds, _TESTS))
    if OUTSIDE.exists():
        run.publish("accuracy.md", "lme4", _beside_lme4())
    _chart(holds, run.docs / "accuracy.png")
    print(_targets(grid), end="\n\n")
