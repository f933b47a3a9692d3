"""The size and the power of the tests of shape. Rewrites their table in docs/accuracy.md."""

import warnings

import numpy as np
import pyarrow as pa

import fastmoments as fm
from benchmarks.accuracy.designs import Departure, draw
from benchmarks.harness import started, table

PANELS, TESTS = 1000, ("skewness", "kurtosis", "normality")
SHAPES = {"normal": "normal", "heavy-tailed": "laplace", "skewed": "exponential"}
# The groups' share of the variance, and the rest of the design.
DESIGNS = {
    "30 groups, ICC 0.5": (0.5, Departure(groups=30, rows=5)),
    "100 groups, ICC 0.5": (0.5, Departure(groups=100, rows=5)),
    "1,000 groups, ICC 0.2": (0.2, Departure(groups=1000, rows=5)),
    "the same, residual SD exp(0.3 z)": (0.2, Departure(groups=1000, rows=5, spread=0.3)),
    "the same, residual SD exp(0.5 z)": (0.2, Departure(groups=1000, rows=5, spread=0.5)),
    "400 groups, ICC 0.5, informative weights": (0.5, Departure(groups=400, rows=5, tilt=0.5)),
}


def rejections(icc: float, design: Departure, shape: str, panels: int) -> str:
    """The percentage of panels in which each test rejects, for effects of some shape."""
    rng = np.random.default_rng(0)
    columns, terms, _, _ = draw(design, "nested", panels, rng)
    effects = draw(design._replace(shape=shape), "nested", panels, rng)
    y = np.sqrt(icc) * effects.terms["group"] + np.sqrt(1 - icc) * terms["residual"]
    rows = pa.table(columns | {"y": y, "weight": effects.columns["weight"]})
    weights = "weight" if design.tilt else None
    found = fm.estimate_table(rows, "y", "group", by="panel", se=True, weights=weights)
    shares = (np.mean(np.asarray(found[f"{test}_p"])[::2] < 0.05) for test in TESTS)
    return ", ".join(f"{100 * share:.0f}" for share in shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.MomentsWarning)
    with started(__doc__) as run:
        lines = []
        for title, (icc, design) in DESIGNS.items():
            shapes = ["normal"] if design.tilt else SHAPES.values()  # `draw` tilts only these.
            cells = [rejections(icc, design, shape, 2 if run.tiny else PANELS) for shape in shapes]
            lines.append([title, *cells, *[""] * (len(SHAPES) - len(cells))])
        run.publish("accuracy.md", "tests", table(["design", *SHAPES], lines))
