"""Bias and coverage with covariates, with and without `correct_fit`. Writes docs/covariates.md."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fastmoments as fm
from benchmarks.harness import Run, started, table

PANELS = 200
CUMULANTS = ("mu2", "mu3", "kappa4")
Random = np.random.Generator


class Panel(NamedTuple):
    """Some rows, how to fit them, and the true variances of the groups and of the residual.

    The column "ideal" is what the true coefficients leave of the outcome.
    """

    rows: dict[str, Any]
    keywords: dict[str, Any]
    truth: Any


def _panel(rng: Random, rows: dict[str, Any], sds: tuple[float, float], **keywords: Any) -> Panel:
    """Add exponential effects. The fit removes the covariates' own part, so there is none."""
    group = rows["group"]
    effects, residuals = rng.exponential(size=group[-1] + 1), rng.exponential(size=len(group))
    y = sds[0] * effects[group] + sds[1] * residuals
    return Panel(rows | {"y": y, "ideal": y}, keywords, np.square(sds))


def teachers(rng: Random) -> Panel:
    """3,000 teachers by 20 pupils, 250 school dummies"""
    group = np.arange(3000).repeat(20)
    return _panel(rng, {"group": group, "school": group // 12}, (0.2, 1), categorical="school")


def small_groups(rng: Random) -> Panel:
    """6,000 groups of 3 to 8, a dummy for every 12"""
    group = np.arange(6000).repeat(rng.integers(3, 9, 6000))
    return _panel(rng, {"group": group, "area": group // 12}, (1, 1), categorical="area")


def clusters(rng: Random) -> Panel:
    """120 clusters by 10, 11 covariates, an ICC of 0.04"""
    group = np.arange(120).repeat(10)
    traits = {f"x{j}": rng.normal(size=120)[group] for j in range(11)}
    return _panel(rng, {"group": group, **traits}, (0.2, 1), covariates=list(traits))


def workers(rng: Random) -> Panel:
    """within fit: 10,000 workers by 4 years, 600 firms, a fifth move"""
    group, (first, second) = np.arange(10_000).repeat(4), rng.integers(0, 600, (2, 10_000))
    has_moved = (rng.random(10_000) < 0.2)[group] & (np.arange(len(group)) % 4 > 1)
    rows = {"group": group, "firm": np.where(has_moved, second[group], first[group])}
    return _panel(rng, rows, (1, 1.2), categorical="firm", fit="within")


def two_slopes(rng: Random) -> Panel:
    """500 groups by 8, a slope of 3 between them and 0 within"""
    group = np.arange(500).repeat(8)
    between, within = rng.normal(size=500)[group], rng.normal(size=len(group))
    rows, keywords, truth = _panel(
        rng, {"group": group, "x": between + within}, (1, 1), covariates="x"
    )
    # The pooled slope is 1.5, and each level keeps the rest of its own.
    rows |= {"y": rows["y"] + 3 * between, "ideal": rows["y"] + 1.5 * (between - within)}
    return Panel(rows, keywords, truth + 1.5**2)


def _cumulants(result: fm.Moments) -> Any:
    return np.array([[getattr(level, name) for name in CUMULANTS] for level in result])


def measured(design: Callable[[Random], Panel], panels: int) -> list[str]:
    """The default's bias and its doubt's rate; the worst level's corrected bias and coverage.

    Biases are measured from the estimates of the ideal outcome, which are exactly unbiased. That
    takes most of the simulation's own noise out of them.
    """
    plain, corrected, ideal, covered, doubts = [], [], [], [], []
    for seed in range(panels):
        rows, keywords, truth = design(np.random.default_rng(seed))
        estimate = partial(fm.estimate, rows, levels="group", threads=1)
        default, result = (
            estimate("y", **keywords),
            estimate("y", correct_fit=True, se=True, **keywords),
        )
        ideal.append(_cumulants(estimate("ideal")))
        corrected.append(_cumulants(result))
        plain.append((default[0].mu2 - ideal[-1][0, 0]) / truth[0])
        doubts.append(any(note.code == "degrees_of_freedom" for note in default.notes))
        low, high = np.transpose([level.interval("mu2") for level in result])
        covered.append((low <= truth) & (truth <= high))
    biases = np.abs(np.subtract(corrected, ideal).mean(axis=0) / np.std(corrected, axis=0))
    shown = ", ".join(f"{bias:.2f}" for bias in biases.max(axis=0))
    rates = np.mean(doubts), np.mean(covered, axis=0).min()
    return [f"{np.mean(plain):+.0%}", f"{rates[0]:.0%}", shown, f"{rates[1]:.0%}"]


def adjusted_coverage(clinics: int, panels: int) -> float:
    """Of a difference, where the arms are an SD apart in a covariate of whole clinics."""
    group, covered = np.arange(clinics).repeat(20), []
    keywords = {"by": "arm", "compare": "arm", "covariates": "x", "order": 2, "threads": 1}
    for seed in range(panels):
        rng = np.random.default_rng(seed)
        x = group % 2 + rng.normal(size=clinics)[group]
        rows = _panel(rng, {"group": group, "arm": group % 2, "x": x}, (0.4, 1)).rows
        rows["y"] += x  # There is no true difference, so the p-value tells whether 0 is covered.
        found = fm.estimate_table(rows, "y", "group", common_fit=True, correct_fit=True, **keywords)
        covered.append(found["mean_diff_p"][-1].as_py() > 0.05)
    return float(np.mean(covered))


def publish(run: Run) -> None:
    """Write the table."""
    designs, panels = (
        (teachers, small_groups, clusters, workers, two_slopes),
        2 if run.tiny else PANELS,
    )
    header = ["design", "default: bias", "default: doubt", "corrected: bias", "corrected: coverage"]
    with warnings.catch_warnings(action="ignore"):
        rows = [[design.__doc__, *measured(design, panels)] for design in designs]
        covered = [adjusted_coverage(clinics, 5 * panels) for clinics in (30, 80)]
    means = (
        f"With the arms one SD apart in a covariate, the interval of an adjusted difference "
        f"covered in {covered[0]:.0%} of {5 * panels:,} trials of 30 clinics, and "
        f"{covered[1]:.0%} with 80."
    )
    run.publish("covariates.md", "fit", f"{table(header, rows)}\n\n{means}")


if __name__ == "__main__":
    with started(__doc__) as this_run:
        publish(this_run)
