"""Simulated tables that many tests share."""

from collections import defaultdict
from itertools import count

import numpy as np
import pyarrow as pa

import fastmoments as fm
from helpers import shuffled

NASTY = "<b>&|$x_"  # A by-value that every format must keep as text.


def schools(groups=40, seed=1):
    """A three-level table: school, class, y."""
    names = ["school", "class"]
    sizes = [groups, (2, 6), (1, 9)]
    return fm.simulate(sizes, distributions="exponential", names=names, seed=seed).to_arrow()


def pupils(groups=60):
    """Shuffled rows with a column for every role. `y` lies far from zero, and `z` has gaps."""
    table, rng = shuffled(schools(groups)), np.random.default_rng(0)
    school, y, rows = np.asarray(table["school"]), np.asarray(table["y"]), len(table)
    x, waves = rng.normal(size=rows), defaultdict(count)
    cells = zip(school, table["class"].to_pylist(), strict=True)
    columns = {
        "school": school,
        "class": pa.array(np.asarray(table["class"]), mask=rng.random(rows) < 0.02),
        "y": y + 1e6,
        "z": pa.array(y + x, mask=rng.random(rows) < 0.1),
        "x": x,
        "year": rng.integers(0, 5, rows),
        "kind": rng.choice(["a", "b"], rows),
        "region": pa.array(np.array(["north", "south", None])[school % 3]),
        "w": school % 7 / 2,
        "wave": [next(waves[cell]) for cell in cells],
    }
    return pa.table(columns)


def timed_pupils():
    """`pupils`, with a time that counts each class's rows, and a date for it. `y` has a trend."""
    frame = pupils().to_pandas().dropna(subset="class")
    frame["wave"] = frame.groupby(["school", "class"]).cumcount() * (1 + frame["school"] // 50)
    frame["date"] = (frame["wave"] * 86_400).astype("M8[s]").dt.date
    frame["y"] += 2 * frame["wave"] - 1e6
    return frame.astype({"class": int}).reset_index(drop=True)


def workers(firms=24, seed=0):
    """Workers in firms over eight years, with gaps. A third of the firms are in one by-group."""
    rng = np.random.default_rng(seed)
    firm, worker, year = np.indices((firms, 5, 8)).reshape(3, -1)
    unit = firm * 5 + worker
    effects = 2 * rng.exponential(size=firms)[firm] + rng.exponential(size=5 * firms)[unit]
    walk = rng.exponential(size=(5 * firms, 8)).cumsum(axis=1).ravel() / 2
    y = effects + walk + rng.exponential(size=len(firm)) + worker
    columns = {"firm": firm, "worker": worker, "year": year, "y": y}
    columns |= {"z": y / 2 + rng.normal(size=len(y)), "x": rng.normal(size=len(y))}
    columns |= {"part": np.where(firm % 3, "most", NASTY), "w": 1.0 + firm % 4}
    return pa.table(columns).filter(rng.random(len(y)) < 0.93)


def with_dropout(chance=lambda change: np.where(change < 0, 0.4, 0.05), persons=2000):
    """Eight waves of shocks with variances of 0.25 and 0.5. After each change, some leave."""
    rng = np.random.default_rng(0)
    walk, transitory = rng.normal(size=(2, persons, 8))
    y = 0.5 * walk.cumsum(axis=1) + 0.5**0.5 * transitory
    leaves = rng.random((persons, 7)) < chance(np.diff(y))
    person, wave = np.nonzero(np.pad(leaves, [(0, 0), (2, 0)])[:, :8].cumsum(axis=1) == 0)
    return {"y": y[person, wave], "id": person, "t": wave}


def towns(groups=24, seed=0, absent=0.0):
    """Streets in eight towns, with two blocks or more, seen in three waves. Rows are shuffled."""
    rng = np.random.default_rng(seed)
    street, wave, block, year = np.indices((groups, 3, 4, 6)).reshape(4, -1)
    town = rng.permutation(groups)[street] % 8
    y = rng.normal(size=8)[town] + 2 * rng.exponential(size=groups)[street] + wave
    y += rng.normal(size=groups * 4)[street * 4 + block] + rng.exponential(size=len(y))
    columns = {"street": street, "block": block, "wave": wave, "year": year + 6 * wave, "y": y}
    columns |= {
        "z": y + rng.normal(size=len(y)),
        "w": 1.0 + street % 3,
        "x": rng.normal(size=len(y)),
    }
    columns["town"] = np.array([f"town {i}" for i in town])
    kept = (rng.random(len(y)) > 0.1) & (rng.random(groups * 3)[street * 3 + wave] >= absent)
    return pa.table(columns).take(rng.permutation(np.flatnonzero(kept)))
