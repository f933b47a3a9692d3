"""Call each kernel once, with the types that ordinary input has."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from .._api.crossed import crossed
from .._api.estimate import estimate, estimate_csr, estimate_table
from .._api.lags import lags
from .._api.shocks import shocks
from .._base.arrays import Numbers
from .._base.errors import MomentsWarning
from .._compiled.reduction.nested import BLOCK_ROWS
from .._data.covariates.dummies import MOST_DIRECT
from .._data.grouping.batches import LARGE
from .._data.sources.fingerprint import stable_hashes
from .._inference.replicates import MANY_GROUPS
from .._simulation import simulate
from ..datasets import path

_OUTCOME_TYPES = (np.float64, np.float32, np.int64)


def _run_first_stage() -> None:
    row = np.arange(8 * MOST_DIRECT)
    y, x = np.random.default_rng(0).normal(size=(2, len(row)))
    rows = {"y": y, "x": x, "group": row // 4, "few": row % 3, "many": row % (MOST_DIRECT + 3)}
    for categorical in "few", "many":  # The direct solver, and the iterative one.
        estimate(rows, "y", "group", order=2, covariates="x", categorical=categorical, fit="within")


def _run_large_batches() -> None:
    row = np.arange(LARGE)
    y, mixed = np.random.default_rng(0).normal(size=LARGE), row * 7919 % (LARGE // 4)
    text = pa.array([f"an id of several words {i}" for i in range(LARGE // 4)])
    for ids in [mixed], [mixed // 4, mixed], [text.take(mixed)], [text.take(row // 4)]:
        columns = {f"level {depth}": column for depth, column in enumerate(ids)}
        estimate({"y": y, **columns}, "y", list(columns), order=2)


def _panel(persons: int, waves: int) -> dict[str, Numbers]:
    person, wave = np.indices((persons, waves)).reshape(2, -1)
    y, x = np.random.default_rng(0).normal(size=(2, len(person)))
    return {"y": y, "x": x, "person": person, "wave": wave, "cohort": person % 2}


def _run_studies() -> None:
    rows = _panel(2000, 5)
    fit: dict[str, Any] = {"order": 2, "covariates": "x", "categorical": "wave"}
    estimate(rows, "y", "person", fit="within", **fit)
    estimate_table(rows, "y", "person", by="cohort", **fit)
    estimate(_panel(LARGE // 8, 8), "y", "person", where="x > 0")
    rows = _panel(MANY_GROUPS, 5)  # The jackknife has its own way with so many groups.
    estimate(rows, ["y", "x"], "person", joint=True)
    for dtype in _OUTCOME_TYPES:
        estimate_csr(rows["y"].astype(dtype), np.arange(0, len(rows["y"]) + 1, 5), se=True)
    lags(rows, "y", "person", "wave", se=True)


def _run_series() -> None:
    rows = _panel(100, 8)
    estimate(rows, "y", ["cohort", "person"], time="wave", serial_lags=1)
    shocks(rows, "y", "person", "wave", se=True)
    rows["y"][0] = np.nan
    backward = {name: column[::-1].copy() for name, column in rows.items()}
    backward["wave"] **= 3  # Too sparse for a grid.
    lags(backward, "y", "person", "wave", by="cohort", se=True)


def run_every_kernel() -> None:
    """Strided arrays and narrow integers in `estimate_csr` still compile at first use."""
    with warnings.catch_warnings(action="ignore", category=MomentsWarning):  # The data are noise.
        _run_all()


def _run_all() -> None:
    panel = simulate([8, 4, 4])
    for dtype in _OUTCOME_TYPES:
        estimate_csr(panel.y.astype(dtype), panel.offsets, se=True)
        estimate_csr(np.zeros(BLOCK_ROWS + 2, dtype), [0, 1, BLOCK_ROWS + 2])
    estimate(path("flights"), "speed", ["dest", "day"])
    rows = panel.to_arrow().append_column("x", [np.arange(len(panel.y))])
    shuffled = rows.take(np.random.default_rng(0).permutation(len(rows)))
    for table in (rows, shuffled):
        estimate(table, "y", panel.names, se=True, covariates="x")
    _run_large_batches()
    _run_first_stage()
    _run_studies()
    _run_series()
    crossed(simulate([6, 4], crossed=5).to_arrow(), "y", ["a", "b"], se=True)
    lags(path("wages"), "lwage", "nr", "year", se=True)
    stable_hashes(pa.array(["text"], pa.large_string()))  # As Dask does.
