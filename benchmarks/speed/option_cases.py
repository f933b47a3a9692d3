"""What `correct_fit`, `joint`, `cluster` and a filter on a folder's partitions cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow.parquet as pq
from numpy.testing import assert_allclose

import fastmoments as fm
from benchmarks.harness import Run
from benchmarks.speed.data import panel, skewed_panel
from benchmarks.speed.findings import OURS, Finding, costs, holds, peak_memory


def corrected_fit(run: Run) -> Iterator[Finding]:
    """A dummy for every 12.5 groups, which takes 8% of their variance unless it is corrected."""
    rows = skewed_panel(groups := run.size(250_000), (3, 37)).to_arrow()
    rows = rows.append_column("school", [rows["group"].to_numpy() * 2 // 25])
    plain = partial(fm.estimate, rows, "y", "group", categorical="school")
    calls, other = {OURS: partial(plain, correct_fit=True), "uncorrected": plain}, "uncorrected"
    truth = fm.estimate(rows, "y", "group")[0].mu2  # The dummies have no effects.
    assert_allclose(calls[OURS]()[0].mu2, truth, atol=4 / groups**0.5)
    case = "`correct_fit`, 5M rows, 20,000 dummies"
    yield costs(case, run.race(calls, rounds=3), other, 25).in_table("targets")
    peak, plain_peak = map(peak_memory, calls.values())
    yield holds("the same, memory", peak, other, plain_peak, 2).in_table("targets")


def joint_and_clusters(run: Run) -> Iterator[Finding]:
    """Ten waves of `shocks`, and towns of 100 persons who share nothing."""
    rows = panel(run.size(1_000_000))
    town = rows["person"].to_numpy() // (5 if run.tiny else 100)
    rows, other = rows.append_column("town", [town]), "`se` alone"
    waves = partial(fm.shocks, rows, "y", "person", "year", each_time=True, se=True)
    moments = partial(fm.estimate, rows, "y", "person", se=True)
    for case, alone, keywords, rtol, table in [
        ("`joint`, 10 waves of `shocks`", waves, {"joint": True}, 1e-6, "targets"),
        ("`cluster`, the same", waves, {"cluster": "town"}, 0.6, "targets"),
        ("`cluster`, `estimate`", moments, {"cluster": "town"}, 0.6, ""),
    ]:
        calls = {OURS: partial(alone, **keywords), other: alone}
        assert_allclose(*(call().to_arrow()["mu2_se"] for call in calls.values()), rtol=rtol)
        yield costs(case, run.race(calls, rounds=5), other, 2).in_table(table)


def one_day(run: Run) -> Iterator[Finding]:
    """A lake with a folder for each of 45 days. The other days' files are links to one."""
    days = np.datetime64("2025-01-01") + np.arange(45).astype("m8[D]")
    for size, groups in ("500,000", 25_000), ("5M", 250_000):
        rows, lake = skewed_panel(run.size(groups), (3, 37)).to_arrow(), run.scratch / f"{groups}"
        pq.write_table(rows.set_column(1, "y", [2 * rows["y"].to_numpy()]), f"{lake}.parquet")
        for day in days:
            (folder := lake / f"day={day}").mkdir(parents=True)
            if day == days[30]:
                pq.write_table(rows, folder / "part.parquet")
            else:
                (folder / "part.parquet").hardlink_to(f"{lake}.parquet")
        calls = {
            OURS: partial(fm.estimate, lake, "y", "group", where=f"day == '{days[30]}'"),
            "its folder": partial(fm.estimate, lake / f"day={days[30]}", "y", "group"),
        }
        assert_allclose(*([level.mu4 for level in call()] for call in calls.values()), rtol=1e-12)
        case = f"`where` on one day of 45, of {size} rows each"
        yield costs(case, run.race(calls), "its folder", 1.5).in_table("targets")


CASES = (corrected_fit, joint_and_clusters, one_day)
