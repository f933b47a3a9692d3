"""Time this checkout beside another, such as the last release, on the calls that both can make.

    python -m benchmarks.speed.regressions PATH_OF_THE_OTHER [PART_OF_A_NAME ...]

Each runs in a process of its own. They take turns, and each one's best time counts.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import count
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastmoments as fm

Call = Callable[[], Any]
ROUNDS, TURN = 5, 0.25  # A turn lasts at least this many seconds.
_SCRATCH = tempfile.TemporaryDirectory()
_FOLDERS = (f"{_SCRATCH.name}/{number}" for number in count())


def _panel(*sizes: Any) -> fm.Simulation:
    return fm.simulate(list(sizes), distributions="exponential")


def _lognormal(rng: np.random.Generator, groups: int) -> Any:
    return np.ceil(rng.lognormal(np.log(200) - 0.5, 1, groups)).astype(int)


def _csr(*sizes: Any, **keywords: Any) -> Call:
    panel = _panel(*sizes)
    return partial(fm.estimate_csr, panel.y, panel.offsets, **keywords)


def _table(rows: Any) -> Call:
    return partial(fm.estimate, rows, "y", "group")


@cache
def _sorted_rows() -> pa.Table:
    return _panel(1_000_000, (3, 37)).to_arrow()


@cache
def _shuffled(text: bool = False) -> pa.Table:
    rng, rows = np.random.default_rng(0), _sorted_rows()
    rows, ids = rows.take(rng.permutation(len(rows))), rng.integers(-(2**63), 2**63, 1_000_000)
    labels = pa.array([f"person-{i:07}" for i in range(len(ids))] if text else ids)
    rows = rows.append_column("cohort", [np.asarray(rows["group"]) % 1000])
    return rows.set_column(0, "group", labels.take(rows["group"]))


def _parquet() -> Call:
    pq.write_table(_sorted_rows(), path := f"{next(_FOLDERS)}.parquet")
    return _table(path)


def _waves(function: Callable[..., Any], groups: int, **keywords: Any) -> Call:
    """A call on a panel of 3 to 13 times, whose `half` splits the rows of each group."""
    rows = fm.simulate([groups, (3, 13)], autocorrelation=0.3).to_arrow()
    rows = rows.append_column("half", [np.asarray(rows["time"]) % 2])
    return partial(function, rows, "y", "group", **keywords)


def _effects(*sizes: Any) -> Call:
    panel = _panel(*sizes)
    return partial(fm.effects, panel.to_arrow(), "y", panel.names)


def _command(cold: bool) -> Call:
    line = [sys.executable, "-m", "fastmoments", "estimate", str(fm.datasets.path("wages"))]
    line += ["--y", "lwage", "--levels", "nr"]

    def run() -> None:
        # Python's bytecode is kept, as it is for an installed package.
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": _SCRATCH.name}
        env |= {"NUMBA_CACHE_DIR": next(_FOLDERS)} if cold else {}
        subprocess.run(line, env=env, cwd=_SCRATCH.name, check=True, stdout=subprocess.DEVNULL)

    return run


CALLS: dict[str, Callable[[], Call]] = {
    "CSR, sizes around 200": lambda: _csr(250_000, _lognormal),
    "CSR, sizes 3 to 37": lambda: _csr(2_500_000, (3, 37)),
    "CSR, sizes 3 to 7": lambda: _csr(10_000_000, (3, 7)),
    **{
        f"CSR, three levels, {name}": partial(_csr, 125_000, (3, 37), (3, 37), weighting=name)
        for name in ("group", "observation", "anova")
    },
    "CSR, 90% in one group": lambda: _csr(250_001, [45_000_000, *[20] * 250_000]),
    "CSR, se=True": lambda: _csr(1_000_000, (3, 37), se=True),
    "table, sorted": lambda: _table(_sorted_rows()),
    "table, shuffled 64-bit ids": lambda: _table(_shuffled()),
    "table, shuffled string ids": lambda: _table(_shuffled(text=True)),
    "table, Parquet": _parquet,
    "table, 1,000 by-groups": lambda: partial(
        fm.estimate_table, _shuffled(), "y", "group", by="cohort"
    ),
    "table, compare": lambda: _waves(fm.estimate_table, 100_000, by="half", compare="half"),
    "table, with time": lambda: _waves(fm.estimate, 200_000, time="time"),
    "lags": lambda: _waves(fm.lags, 200_000, time="time"),
    "lags, se=True": lambda: _waves(fm.lags, 100_000, time="time", se=True),
    "effects": lambda: _effects(500_000, (3, 37)),
    "effects, three levels": lambda: _effects(25_000, (3, 37), (3, 37)),
    "small, se=True": lambda: _csr(20, 5, se=True),
    "small, estimate_csr": lambda: _csr(20, 5),
    "small, estimate": lambda: _table({"y": _panel(20, 5).y, "group": np.arange(100) // 5}),
    "small, 100,000 rows": lambda: _table(_panel(5000, (3, 37)).to_arrow()),
    "200M rows, CSR": lambda: _csr(10_000_000, (3, 37)),
    "200M rows, sorted table": lambda: _table(_panel(10_000_000, (3, 37)).to_arrow()),
    "command, warm": partial(_command, cold=False),
    "command, cold": partial(_command, cold=True),
}


def _serve() -> None:
    """For each name that comes in, take a turn and print the best time."""
    warnings.simplefilter("ignore", fm.MomentsWarning)
    current, call = "", None
    for name in map(str.strip, sys.stdin):
        if name != current:
            call = None  # Let the old data go first.
            current, call = name, CALLS[name]()
        assert call is not None
        turn = [timeit(call, number=1)]
        while sum(turn) < TURN:
            turn.append(timeit(call, number=1))
        print(min(turn), flush=True)


def main(other: str, *wanted: str) -> None:
    """Print a row for each call."""
    # The harness uses this checkout's private modules, so the workers must not import it.
    from benchmarks.harness import duration, table

    workers = [
        subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": str(Path(checkout).resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in (Path(__file__).parents[2], other)
    ]

    def turn(worker: Any, name: str) -> float:
        print(name, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    print(table(["call", "this", "the other", "ratio"], []))
    for name in CALLS:
        if not wanted or any(part in name for part in wanted):
            rounds = [[turn(worker, name) for worker in workers] for _ in range(ROUNDS)]
            ours, theirs = np.min(rounds, axis=0)
            print(
                f"| {name} | {duration(ours)} | {duration(theirs)} | {ours / theirs:.2f} |",
                flush=True,
            )
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else _serve()
