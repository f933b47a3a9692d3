"""The biases of `shocks` where its model fails. Rewrites their table in docs/accuracy.md."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastmoments as fm
from benchmarks.harness import Run, started, table

YEARS, PERMANENT, TRANSITORY = 10, 0.025, 0.05  # The last two are variances.
SHOCKS, STATISTICS = ("permanent", "transitory"), ("mu2", "skewness", "kurtosis")
HEADINGS = [f"{shock} {name}" for shock in SHOCKS for name in ("variance", *STATISTICS[1:])]


def walk(persons: int, kind: str, rng: Any, **keywords: Any) -> fm.Simulation:
    """A panel whose two shocks have one shape."""
    keywords |= {"distributions": kind, "walk_distribution": kind, "random_walk": PERMANENT}
    return fm.simulate([persons, YEARS], variances=[0.1, TRANSITORY], seed=rng, **keywords)


def fading(persons: int, kind: str, rng: Any, rho: float) -> fm.Simulation:
    """The same, but the persistent part is an AR(1) of the permanent shocks."""
    panel = walk(persons, kind, rng)
    keywords: dict[str, Any] = {"sizes": [persons, YEARS], "distributions": kind, "seed": rng}
    persistent = fm.simulate(
        **keywords, variances=[0, PERMANENT / (1 - rho**2)], autocorrelation=rho
    )
    panel.y[:] = persistent.y + fm.simulate(**keywords, variances=[0.1, TRANSITORY]).y
    return panel


def shocks(panel: fm.Simulation, se: bool) -> Any:
    """Without the warnings that noisy panels earn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.MomentsWarning)
        return fm.shocks(panel.to_arrow(), "y", "group", "time", se=se, threads=1)


def is_noted(result: Any) -> bool:
    """Whether the check of `serial_lags` fails."""
    return any(note.code == "serial_correlation" for note in result.notes)


def publish_biases(run: Run) -> None:
    """One large panel for each departure, and small ones for how often the check sees it."""
    designs: dict[str, Callable[..., fm.Simulation]] = {
        "the model holds": walk,
        "AR(1) of 0.95": partial(fading, rho=0.95),
        "AR(1) of 0.9": partial(fading, rho=0.9),
        "spread differs": partial(walk, spread_varies=0.3),
    }
    rng, rows = np.random.default_rng(0), []
    for name, design in designs.items():
        panel = design(run.size(1_000_000), "exponential", rng)
        result, cells = shocks(panel, se=False), []
        for shock in SHOCKS:
            for statistic in STATISTICS:
                digits = {"mu2": 4, "skewness": 2, "kurtosis": 1}[statistic]
                found, truth = getattr(result[shock], statistic), panel.truth[shock][statistic]
                cells.append(f"{found:.{digits}f} ({truth:.{digits}f})")
        small = (design(10_000, "exponential", rng) for _ in range(2 if run.tiny else 50))
        noted = np.mean([is_noted(shocks(each, se=True)) for each in small])
        rows.append([name, *cells, f"{noted:.0%}"])
    header = ["departure", *HEADINGS, "`serial_correlation`"]
    run.publish("accuracy.md", "shock biases", table(header, rows))


if __name__ == "__main__":
    with started(__doc__) as this_run:
        publish_biases(this_run)
