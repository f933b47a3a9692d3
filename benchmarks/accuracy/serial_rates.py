"""How often the `serial_correlation` note appears. Regenerates its table in docs/lags.md."""

import warnings
from itertools import product
from typing import Any

import numpy as np

import fastmoments as fm
from benchmarks.harness import Run, started, table

MOST_FALSE_ALARMS, LEAST_POWER = 0.04, 0.9
GROUPS, AUTOCORRELATION = (100, 1000), 0.3  # The power has its target at the most groups.


def note_rate(
    sizes: list[Any], distribution: str, autocorrelation: float, panels: int, seed: int = 0
) -> float:
    """The share of simulated two-level panels that get the note."""
    rng, noted = np.random.default_rng(seed), 0
    for _ in range(panels):
        panel = fm.simulate(
            sizes, distributions=distribution, autocorrelation=autocorrelation, seed=rng
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fm.MomentsWarning)
            result = fm.estimate(panel.to_arrow(), "y", "group", time="time", order=2, threads=1)
        noted += any(note.code == "serial_correlation" for note in result.notes)
    return noted / panels


def publish_note_rates(run: Run, shapes: dict[str, str], sizes: dict[str, Any]) -> bool:
    """Write the table for some named distributions and sizes. True if every target is met."""
    panels, cases = 3 if run.tiny else 1000, list(product((0.0, AUTOCORRELATION), GROUPS))
    rates = {
        (shape, imbalance): [
            note_rate([groups, sizes[imbalance]], shapes[shape], rho, panels)
            for rho, groups in cases
        ]
        for shape, imbalance in product(shapes, sizes)
    }
    titles = [f"{f'AR(1) of {rho}' if rho else 'model holds'}, {n:,} groups" for rho, n in cases]
    rows = ([*design, *(f"{rate:.1%}" for rate in own)] for design, own in rates.items())
    run.publish("lags.md", "rates", table(["components", "imbalance", *titles], rows))
    false_alarms = max(max(own[: len(GROUPS)]) for own in rates.values())
    power = min(own[-1] for own in rates.values())
    print(f"Most false alarms: {false_alarms:.1%} (target: at most {MOST_FALSE_ALARMS:.0%})")
    print(f"Least power: {power:.1%} (target: at least {LEAST_POWER:.0%})")
    return false_alarms <= MOST_FALSE_ALARMS and power >= LEAST_POWER


if __name__ == "__main__":
    from benchmarks.accuracy.designs import SHAPES, SIZES

    with started(__doc__) as own_run:
        met = publish_note_rates(own_run, SHAPES, SIZES)
    raise SystemExit(not (met or own_run.tiny))
