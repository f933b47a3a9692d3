"""The job with which docs/pipelines.md opens, on a lake with planted changes."""

import re
import shlex
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import ROOT, python

PAGE = (ROOT / "docs" / "pipelines.md").read_text(encoding="utf-8")
JOB, QUESTIONS, COMMANDS = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)[:3]
TODAY, EMPTY = date(2026, 3, 1), date(2026, 2, 10)
REGIONS = np.array(["north", "south", "west"] * 300 + ["tiny"] * 2)


def write(day, name="a", spread=1.0, heavy=False):
    """Customers keep their effects. `spread` widens the north's; `heavy` is the south's tail."""
    effects = np.random.default_rng(0).normal(size=len(REGIONS))
    random = np.random.default_rng([day.toordinal(), ord(name)])
    ids = np.repeat(np.arange(len(REGIONS)), 8)
    noise = random.normal(size=len(ids))
    if heavy:  # With the same variance.
        noise = np.where(REGIONS[ids] == "south", random.standard_t(5, len(ids)) * 0.6**0.5, noise)
    latency = 100 + np.where(REGIONS == "north", spread, 1)[ids] * effects[ids] + noise
    Path(f"lake/day={day}").mkdir(parents=True, exist_ok=True)
    rows = pa.table({"customer": ids, "region": REGIONS[ids], "latency": latency})
    pq.write_table(rows, f"lake/day={day}/{name}.parquet")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    names, days = {}, [TODAY - timedelta(n) for n in range(29)]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("job"))
        exec(JOB, names)
        Path("summaries").mkdir()
        for day in days:
            if day != EMPTY:
                write(day)
            names["summarize_day"](day)
        yield names


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"spread": 1.3}, [("north", "customer", "mu2_diff")]),
        ({"heavy": True}, [("south", "residual", "kurtosis_diff")]),
    ],
)
def test_it_finds_the_planted_change_and_no_other(job, change, expected):
    write(TODAY, **change)
    job["summarize_day"](TODAY)
    alerts = job["alerts"](TODAY)
    assert [(alert["region"], alert["level"]) for alert in alerts] == [e[:2] for e in expected]
    assert all(alert[e[2]] > 0.5 for alert, e in zip(alerts, expected, strict=True))


def test_after_late_rows_it_gives_what_the_lake_gives(job):
    write(late := date(2026, 2, 20), "b", spread=2)
    job["summarize_day"](late)
    found = job["beside_baseline"](TODAY).estimate_table(compare="period", min_count=30)
    rows = pq.read_table("lake")
    is_today = np.array(rows["day"].to_pylist()) == str(TODAY)
    rows = rows.append_column("period", [np.where(is_today, "today", "baseline")])
    keywords = {"by": ["period", "region"], "compare": "period", "min_count": 30}
    expected = fm.estimate_table(rows, "latency", "customer", **keywords)
    for name in "n_obs", "mu2", "mu4", "mu2_diff", "mu2_diff_se", "kurtosis_diff_p":
        np.testing.assert_allclose(found[name], expected[name], 1e-9)
    assert not {"repeated_part", "mixed_filters"} & {
        *found["note_codes"].combine_chunks().values.tolist()
    }


def test_an_empty_day_is_said_to_be(job):
    assert job["alerts"](EMPTY) == [{"problem": "no rows"}]


def test_the_first_day_has_no_baseline(job):
    assert job["alerts"](TODAY - timedelta(28)) == [{"problem": "no baseline"}]


def test_effects_show_who_moved(job):
    write(TODAY, spread=2)
    job["summarize_day"](TODAY)
    exec(QUESTIONS, names := job | {"day": TODAY})
    before, after = names["who"]["effect"].to_numpy().reshape(2, -1)
    assert np.polyfit(before, after, 1)[0] == pytest.approx(2, abs=0.15)
    assert [result.by["period"] for result in names["overall"]] == ["baseline", "today"]


def test_the_commands_do_the_same_and_a_tiny_region_passes_strict(job, command):
    summarize, combine = (
        shlex.split(line)[2:] for line in COMMANDS.replace("\\\n", "").splitlines()
    )
    assert (command(*summarize)[0], command(*combine)[0]) == (0, 0)
    expected = job["beside_baseline"](TODAY).estimate_table(compare="period", min_count=30)
    found = pq.read_table("changes.parquet")
    np.testing.assert_allclose(found["mu2_diff_se"], expected["mu2_diff_se"], 1e-9)
    assert found["mu2"].null_count == 4
    line = ["combine", "summaries", "--strict"]
    assert (command(*line)[0], command(*line, "--min-count", "30")[0]) == (3, 0)


def test_it_is_short_and_passes_mypy(tmp_path):
    assert len(JOB.splitlines()) <= 30
    pytest.importorskip("mypy")
    (tmp_path / "job.py").write_text(JOB)
    done = python("-m", "mypy", "--follow-imports=silent", tmp_path / "job.py", cwd=ROOT)
    assert done.returncode == 0, done.stdout
