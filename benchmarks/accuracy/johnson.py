"""How far Johnson's curves are from shapes with the same moments. Writes into docs/accuracy.md."""

from dataclasses import replace

import numpy as np
from scipy import stats

import fastmoments as fm
from benchmarks.harness import started, table

SHAPES = {  # Those of `simulate`.
    "normal": stats.norm(),
    "uniform": stats.uniform(),
    "laplace": stats.laplace(),
    "student": stats.t(10),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(0.5),
}
SHARES, SHOWN = np.arange(1, 100) / 100, (1, 5, 25, 50, 75, 95, 99)
HUMP = 2.0  # Half of the units are normal about this, and half about its negative, with an SD of 1.


def shapes() -> dict[str, tuple[float, float, np.ndarray]]:
    """Each one's skewness, kurtosis and standardised percentiles."""
    found = {}
    for name, shape in SHAPES.items():
        mean, variance, skewness, excess = map(float, shape.stats("mvsk"))
        found[name] = skewness, excess + 3, (shape.ppf(SHARES) - mean) / variance**0.5
    x, variance = np.linspace(-8, 8, 100_001), 1 + HUMP**2
    below = (stats.norm.cdf(x - HUMP) + stats.norm.cdf(x + HUMP)) / 2
    kurtosis = (HUMP**4 + 6 * HUMP**2 + 3) / variance**2
    found["two humps, 4 SDs apart"] = 0.0, kurtosis, np.interp(SHARES, below, x) / variance**0.5
    return found


if __name__ == "__main__":
    with started(__doc__) as run:
        level, rows = fm.estimate(fm.datasets.load("wages"), "lwage", "nr")[0], []
        for name, (skewness, kurtosis, truth) in shapes().items():
            curve = replace(level, mu2=1.0, skewness=skewness, kurtosis=kurtosis).distribution()
            gaps, normal = curve.ppf(SHARES) - truth, stats.norm.ppf(SHARES) - truth
            worst = f"{abs(gaps).max():.2f} ({abs(normal).max():.2f})"
            rows.append([name, *(f"{round(gaps[p - 1], 2) + 0:.2f}" for p in SHOWN), worst])
        header = ["shape", *(f"{p}%" for p in SHOWN), "largest"]
        run.publish("accuracy.md", "johnson", table(header, rows))
