"""How often the intervals of `effects` hold the true effect. Writes a table of docs/effects.md."""

import numpy as np

import fastmoments as fm
from benchmarks.harness import Run, started, table

GROUPS, PANELS, SIZES, TAIL = 1000, 100, (5, 25), 0.05
SHAPES = {  # Each has a variance of 1.
    "normal": lambda rng: rng.normal(size=GROUPS),
    "t, 5 df": lambda rng: rng.standard_t(5, GROUPS) / np.sqrt(5 / 3),
    "exponential": lambda rng: rng.exponential(size=GROUPS) - 1,
    "lognormal": lambda rng: (rng.lognormal(size=GROUPS) - np.e**0.5) / np.sqrt(np.e**2 - np.e),
}


def coverage(shape: str, size: int, panels: int) -> list[float]:
    """For all units, for those with the highest predictions, and for the truly highest."""
    rng, shares = np.random.default_rng(0), []
    group, top = np.arange(GROUPS).repeat(size), round(TAIL * GROUPS)
    for _ in range(panels):
        truth = SHAPES[shape](rng)
        rows = {"group": group, "y": truth[group] + rng.normal(0, 2, len(group))}
        found = fm.effects(rows, "y", "group", threads=1)
        low, high, rank = (found[name].to_numpy() for name in ("effect_low", "effect_high", "rank"))
        holds = (low <= truth) & (truth <= high)
        shares.append(
            [holds.mean(), holds[rank <= top].mean(), holds[truth.argsort()[-top:]].mean()]
        )
    return list(np.mean(shares, axis=0))


def publish(run: Run) -> None:
    """Write the table."""
    rows = []
    for shape in SHAPES:
        by_size = [coverage(shape, size, 2 if run.tiny else PANELS) for size in SIZES]
        cells = [", ".join(f"{share:.0%}" for share in shares) for shares in np.transpose(by_size)]
        rows.append([shape, *cells])
    header = ["effects", "all units", f"top {TAIL:.0%} by rank", f"true top {TAIL:.0%}"]
    run.publish("effects.md", "coverage", table(header, rows))


if __name__ == "__main__":
    with started(__doc__) as this_run:
        publish(this_run)
