"""The simulated designs of the accuracy benchmark, and a quick way to estimate thousands."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import fastmoments as fm

SHAPES = {"normal": "normal", "skewed": "exponential", "heavy-tailed": "laplace"}
LEVELS = ("group", "residual")
_MOST_GROUPS = 500_000  # In one batch.


def _severe(rng: np.random.Generator, groups: int) -> Any:
    return np.ceil(rng.lognormal(1, 1.25, groups)).astype(int)


SIZES = {"mild": (4, 8), "severe": _severe}
VIOLATIONS: dict[str, dict[str, Any]] = {
    "none": {},
    "spread varies": {"spread_varies": 0.3},
    "spread goes with the effect": {"spread_with_effect": 0.3},
    "size goes with the effect": {"size_with_effect": 0.7, "spread_with_effect": 0.3},
    "0/1 outcome": {"rates": [0.1, 0.1, 0.1, 0.7]},
    "serial correlation": {"autocorrelation": 0.3},
}


class Batch(NamedTuple):
    """Many panels of one design, drawn as one. Each is a by-group of consecutive groups."""

    drawn: fm.Simulation
    groups: int

    def rows(self) -> pa.Table:
        """With a column that numbers the panels."""
        rows = self.drawn.to_arrow()
        return rows.append_column("panel", [np.asarray(rows["group"]) // self.groups])

    def truth(self, name: str) -> Any:
        """A statistic of each level."""
        return np.array([level[name] for level in self.drawn.truth.values()])

    def estimate(self, **keywords: Any) -> pa.Table:
        """The tidy table."""
        with warnings.catch_warnings(action="ignore", category=fm.MomentsWarning):
            return fm.estimate_table(self.rows(), "y", "group", by="panel", **keywords)


def by_level(table: pa.Table, name: str) -> Any:
    """A column, shaped (panels, levels)."""
    return np.asarray(table[name]).reshape(-1, len(LEVELS))


class Design(NamedTuple):
    """Two levels. The residual has variance 1."""

    effect: str
    residual: str
    groups: int
    imbalance: str
    variance: float = 1.0
    violation: str = "none"

    def batches(self, panels: int) -> Iterator[Batch]:
        """The same panels in every run."""
        rng, step = np.random.default_rng(list(repr(self).encode())), _MOST_GROUPS // self.groups
        keywords = dict(VIOLATIONS[self.violation])
        if "rates" not in keywords:
            shapes = [SHAPES[self.effect], SHAPES[self.residual]]
            keywords |= {"distributions": shapes, "variances": [self.variance, 1]}
        for done in range(0, panels, step):
            sizes = [self.groups * min(step, panels - done), SIZES[self.imbalance]]
            yield Batch(fm.simulate(sizes, seed=rng, **keywords), self.groups)


class Measure(NamedTuple):
    """One figure of the study, and one row of docs/accuracy.csv."""

    design: Design
    method: str
    level: str
    statistic: str
    measure: str
    value: float
    panels: int
