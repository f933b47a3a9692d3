"""Crossed effects: precision and speed beside lme4, and data that break the model.

It needs R with lme4, and takes InstEval from there. `--tiny` needs neither.
"""

import subprocess
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

import fastmoments as fm
from benchmarks.harness import Run, duration, started, table

PAGE, FACTORS = "crossed.md", ["a", "b"]
INSTEVAL_VARIANCES = [0.106, 0.274, 1.387]


def in_r(code: str) -> str:
    """What some R code prints, with lme4 loaded."""
    command = ["Rscript", "-e", f"suppressMessages(library(lme4)); {code}"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def insteval(run: Run) -> pa.Table:
    """Students' ratings of lecturers at ETH Zurich; or for a tiny run, a stand-in."""
    if run.tiny:
        return fm.simulate([60, (2, 9)], crossed=20).to_arrow()
    path = run.scratch / "insteval.csv"
    in_r(f"write.csv(with(InstEval, data.frame(a=s, b=d, y)), '{path}', row.names=FALSE)")
    return csv.read_csv(path)


def units_of(rows: pa.Table, levels: int) -> list[np.ndarray]:
    """Each row's unit of both factors, of any interaction, and of the residual."""
    a, b = (np.unique(rows[name], return_inverse=True)[1] for name in FACTORS)
    cells = np.unique(a * len(b) + b, return_inverse=True)[1]
    return [*[a, b, cells][: levels - 1], np.arange(len(a))]


def reml_sd(units: Sequence[np.ndarray], variances: Sequence[float]) -> np.ndarray:
    """The large-sample SD of REML's variances, from the inverse of its Fisher information."""
    rows, sizes = len(units[-1]), [unit.max() + 1 for unit in units[:-1]]
    starts = np.cumsum([1, *sizes])
    columns = [
        np.zeros(rows, int),
        *(u + start for u, start in zip(units, starts[:-1], strict=False)),
    ]
    ratios = np.repeat(variances[-1] / np.array(variances[:-1]), sizes)
    henderson = np.diag(np.concatenate([[0], ratios]))
    for first in columns:
        for second in columns:
            np.add.at(henderson, (first, second), 1)
    roots = np.sqrt(ratios)
    resolved = np.eye(len(roots)) - np.linalg.inv(henderson)[1:, 1:] * np.outer(roots, roots)
    # The information on the logarithms. The residual's follows from the sums of its rows.
    cuts = starts[:-1] - 1
    effects = np.add.reduceat(np.add.reduceat(resolved**2, cuts, 0), cuts, 1) / 2
    with_residual = np.add.reduceat(resolved.diagonal(), cuts) / 2 - effects.sum(axis=1)
    residual = (rows - 1) / 2 - effects.sum() - 2 * with_residual.sum()
    information = np.block([[effects, with_residual[:, None]], [with_residual, residual]])
    return np.sqrt(np.linalg.inv(information).diagonal()) * variances


def lme4_fits(
    run: Run, rows: pa.Table, outcomes: Sequence[np.ndarray], variances: Sequence[float]
) -> np.ndarray:
    """REML's variances with an interaction, for each outcome. It starts at the true ones."""
    path, (a, b, both, residual) = run.scratch / "draws.csv", variances
    drawn = {f"y{number}": y for number, y in enumerate(outcomes)}
    csv.write_csv(pa.table({name: rows[name] for name in FACTORS} | drawn), path)
    printed = in_r(
        f"d <- read.csv('{path}'); for (y in d[-(1:2)]) {{"
        "fit <- suppressMessages(lmer(y ~ (1|a) + (1|b) + (1|a:b), d[1:2], "
        f"start=sqrt(c({both}, {a}, {b}) / {residual}), control=lmerControl(calc.derivs=FALSE)));"
        "v <- VarCorr(fit); cat(v$a, v$b, v$`a:b`, sigma(fit)^2, '') }"
    )
    return np.array(printed.split(), float).reshape(-1, 4)


def uneven(mean: float) -> Any:
    """Sizes from 1 up, with a long tail."""
    return lambda rng, units: np.minimum(rng.geometric(1 / mean, units), 40)


def precision(run: Run) -> str:
    """The RMSE of each variance, over REML's."""
    rng, lines = np.random.default_rng(0), []
    sparse = fm.simulate([60 if run.tiny else 400, uneven(2.5), uneven(2)], crossed=100).to_arrow()
    designs = {
        "InstEval's": (insteval(run), INSTEVAL_VARIANCES, 400),
        "400 by 100, sparse, with repeats": (sparse, [1.0, 0.5, 0.25, 0.5], 200),
    }
    for name, (rows, variances, draws) in designs.items():
        units = units_of(rows, len(variances))
        effects = list(zip(np.sqrt(variances), units, strict=True))
        outcomes = [
            sum(rng.normal(0, sd, unit.max() + 1)[unit] for sd, unit in effects)
            for _ in range(3 if run.tiny else draws)
        ]
        ids = {factor: rows[factor] for factor in FACTORS}
        found = [
            [level.mu2 for level in fm.crossed(ids | {"y": y}, "y", FACTORS)] for y in outcomes
        ]
        peers = {"REML in theory": reml_sd(units, variances)}
        if len(variances) == 4 and not run.tiny:
            fits = lme4_fits(run, rows, outcomes, variances)
            peers["lme4 on the same draws"] = np.sqrt(np.mean((fits - variances) ** 2, axis=0))
        rmse = np.sqrt(np.mean((np.array(found) - variances) ** 2, axis=0))
        for peer, error in peers.items():
            lines.append([name, len(outcomes), peer, ", ".join(f"{r:.2f}" for r in rmse / error)])
    return table(
        ["design", "draws", "peer", "RMSE of each level's variance, over the peer's"], lines
    )


def pass_or_fail(
    rng: np.random.Generator, shape: tuple[int, int]
) -> tuple[np.ndarray, list[float]]:
    """Scores from a logistic model, and the true variances by quadrature."""

    def chances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-0.5 - first[:, None] - 1.5 * second))

    points, weights = np.polynomial.hermite_e.hermegauss(40)
    grid, weights = chances(points, points), weights / weights.sum()
    mean = weights @ grid @ weights
    effects = [weights @ (means - mean) ** 2 for means in (grid @ weights, weights @ grid)]
    scores = rng.random(shape) < chances(*map(rng.standard_normal, shape))
    return 1.0 * scores, [*effects, mean * (1 - mean) - sum(effects)]


def ratings(
    rng: np.random.Generator, shape: tuple[int, int], spread: float = 0.0
) -> tuple[np.ndarray, list[float]]:
    """Normal scores, whose residuals have an SD of exp(spread·z) for each rater."""
    residuals = rng.normal(size=shape) * np.exp(spread * rng.normal(size=shape[1]))
    scores = rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1]) + residuals
    return scores, [1, 1, np.exp(2 * spread**2)]


def _covered(result: fm.Moments, variances: Sequence[float]) -> list[list[bool]]:
    """Whether the intervals hold the variances, their shares, and the ICCs of a complete design."""

    def holds(level: int, name: str, truth: float) -> bool:
        low, high = result[level].interval(name)
        return low < truth < high

    iccs = []
    for i in 0, 1:
        for name, error in ("agreement", variances[1 - i]), ("consistency", 0):
            for end, ratings in ("", 1), ("_mean", result[1 - i].count):
                truth = variances[i] / (variances[i] + (error + variances[2]) / ratings)
                iccs.append(holds(i, f"icc_{name}{end}", truth))
    shares = np.divide(variances, sum(variances))
    of_variances = [holds(i, "mu2", variance) for i, variance in enumerate(variances)]
    return [of_variances, [holds(i, "variance_share", s) for i, s in enumerate(shares)], iccs]


def coverage(run: Run) -> str:
    """The lowest coverage of each kind of interval on complete designs, and how often it doubts."""
    designs = [
        *(("pass or fail", pass_or_fail, shape) for shape in ((49, 164), (500, 120), (1000, 20))),
        ("raters' SDs exp(0.4·z)", partial(ratings, spread=0.4), (100, 120)),
        *(("normal", ratings, shape) for shape in ((50, 50), (30, 3))),
    ]
    rng, lines = np.random.default_rng(0), []
    for name, draw, shape in designs:
        (a, b), covered, doubted = np.indices(shape).reshape(2, -1), [], []
        for _ in range(2 if run.tiny else 500):
            scores, variances = draw(rng, shape)
            result = fm.crossed({"a": a, "b": b, "y": scores.ravel()}, "y", FACTORS, se=True)
            covered.append(_covered(result, variances))
            doubted.append(any(note.code == "model_mismatch" for note in result.notes))
        lowest = [np.mean(kind, axis=0).min() for kind in zip(*covered, strict=True)]
        shares = [f"{share:.0%}" for share in (*lowest, np.mean(doubted))]
        lines.append([f"{name}, {shape[0]:,} by {shape[1]}", *shares])
    return table(["design", "variances", "shares", "ICCs", "`model_mismatch`"], lines)


def sorting(run: Run) -> str:
    """How often the note on sorting appears in a sparse design."""

    def rate(correlation: float) -> str:
        draws, noted = 2 if run.tiny else 300, 0
        for seed in range(draws):
            panel = fm.simulate([600, uneven(2.5)], crossed=150, sorting=correlation, seed=seed)
            result = fm.crossed(panel.to_arrow(), "y", FACTORS, se=True, order=2)
            noted += any(note.code == "sorting" for note in result.notes)
        return f"{noted / draws:.1%}"

    return (
        f"With 600 workers and 150 firms, `sorting` appears in {rate(0.5)} of draws if their "
        f"effects correlate at 0.5, and otherwise in {rate(0.0)}."
    )


def against_lme4(run: Run) -> str:
    """InstEval, with the data in memory on both sides."""
    rows = insteval(run)
    (ours,) = run.race({"": lambda: fm.crossed(rows, "y", FACTORS)}, rounds=3).values()
    fit = "cat(system.time(lmer(y ~ (1|s) + (1|d), InstEval))[['elapsed']])"
    theirs = np.nan if run.tiny else float(in_r(fit))
    ratio = f"{theirs / ours:,.0f} times as long"
    return f"InstEval's 73,421 rows take {duration(ours)}. lme4 takes {theirs:.1f} s, {ratio}."


SECTIONS = {each.__name__: each for each in (precision, coverage, sorting, against_lme4)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.MomentsWarning)
    with started(__doc__, list(SECTIONS)) as this_run:
        for section in this_run.only or SECTIONS:
            this_run.publish(PAGE, section, SECTIONS[section](this_run))
