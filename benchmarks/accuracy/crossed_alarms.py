"""How often the `crossed_ids` note appears, for labels that are reused and that are crossed."""

import warnings
from itertools import product
from typing import Any

import numpy as np

import fastmoments as fm
from benchmarks.harness import started, table

MOST_FALSE_ALARMS = 0.04
# Outer units, and the most labels in each.
SIZES = ((12, 500), (500, 12), (300, 2), (30, 4), (5, 5), (3, 40))
SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "lognormal": lambda rng, size: (rng.lognormal(size=size) - np.exp(0.5)) / 2.16,
}


def _rows(rng: np.random.Generator, outer: int, labels: int, shape: str, carried: float) -> Any:
    """Larger outer units have larger effects, and later labels have fewer rows."""
    draw, effects = SHAPES[shape], np.sort(SHAPES[shape](rng, outer))
    parent, label = np.indices((outer, labels)).reshape(2, -1)
    kept = label < np.linspace(max(labels / 2, 2), labels, outer)[parent]
    parent, label = parent[kept], label[kept]
    means = effects[parent] + np.sqrt(carried) * draw(rng, labels)[label]
    means += np.sqrt(1 - carried) * draw(rng, len(label))
    unit = np.repeat(np.arange(len(label)), np.where(label < labels / 2, 4, 1))
    return {"outer": parent[unit], "label": label[unit], "y": means[unit] + draw(rng, len(unit))}


def note_rate(sizes: tuple[int, int], shape: str, carried: float, panels: int) -> float:
    """The share of panels with the note, if labels carry a share of the inner level's variance."""
    rng, noted = np.random.default_rng(0), 0
    for _ in range(panels):
        rows = _rows(rng, *sizes, shape, carried)
        result = fm.estimate(rows, "y", ["outer", "label"], order=2, threads=1)
        noted += any(note.code == "crossed_ids" for note in result.notes)
    return noted / panels


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.MomentsWarning)
    with started(__doc__) as run:
        cases = list(product((0.0, 0.3), SHAPES))
        rates = {
            sizes: [
                note_rate(sizes, shape, carried, 3 if run.tiny else 100 if carried else 500)
                for carried, shape in cases
            ]
            for sizes in SIZES
        }
    titles = [f"{'crossed' if carried else 'reused'}, {shape}" for carried, shape in cases]
    lines = ([*sizes, *(f"{rate:.1%}" for rate in found)] for sizes, found in rates.items())
    print(table(["outer units", "labels", *titles], lines))
    most = max(max(found[: len(SHAPES)]) for found in rates.values())
    raise SystemExit(most > MOST_FALSE_ALARMS and not run.tiny)
