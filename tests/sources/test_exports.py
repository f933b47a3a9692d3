"""Files as survey tools, R, Spark and Databricks leave them."""

import datetime as dt
import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from input_helpers import CASES, CLEAN, assumed, changed, is_clean, need, saved, scores


def test_the_question_rows_of_qualtrics(tmp_path):
    text = (CASES / "qualtrics.csv").read_text()
    two_lines = saved(tmp_path / "a.csv", text.replace("How was your week?", '"How was\nit?"'))
    for path in CASES / "qualtrics.csv", two_lines:
        result = fm.estimate(path, "Q1", "team")
        assert [round(level.mu2, 3) for level in result.levels] == [0.469, 0.967]
        assert "Qualtrics" in assumed(result)


def test_a_covariate_that_is_recorded_only_at_baseline():
    with pytest.raises(fm.InputError, match=r"90 rows lack 'treated'.*copy it"):
        fm.estimate(CASES / "redcap.csv", "score", "record_id", covariates="treated")


def test_a_file_of_r():
    with pytest.raises(fm.InputError, match="from R with arrow::write_parquet"):
        fm.crossed(CASES / "ratings.rds", "score", ["subject", "rater"])


@pytest.mark.parametrize(("by", "value"), [("treated", True), ("dose", 0.5)])
def test_by_values_of_a_text_file_are_found_as_from_a_frame(by, value):
    path = CASES / "by_values.csv"
    found, typed = (
        fm.estimate(data, "y", "id", by=by)[value] for data in (path, csv.read_csv(path))
    )
    assert (found.n_obs, found[0].mu2) == (typed.n_obs, pytest.approx(typed[0].mu2))


def test_databricks_commit_log_is_obeyed(tmp_path):
    def rows(data):
        return fm.estimate(data, "y", "id", order=2).n_obs

    folder = shutil.copytree(CASES / "uncommitted", tmp_path / "day=1")
    assert rows(folder) == rows(tmp_path) == rows(folder / "*.parquet") == 400
    _, old = files = sorted(folder.glob("*.parquet"))
    assert "never committed" in assumed(fm.estimate(files, "y", "id"))
    # A later job overwrites the table, and one of its tasks is tried twice.
    for attempt in 1, 2:
        pq.write_table(
            pq.read_table(old)[:100], new := folder / f"part-0-tid-333-a-{attempt}.parquet"
        )
    commit = saved(
        folder / "_committed_333", json.dumps({"added": [new.name], "removed": [old.name]})
    )
    assert rows(folder) == 100
    saved(commit, '{"added": ["part')
    with pytest.raises(fm.InputError, match="which files Databricks committed"):
        rows(folder)


def test_a_delta_table_with_int96_in_some_files_and_file_urls(tmp_path):
    deltalake = need("deltalake")
    until = pa.array(
        [dt.datetime(2020, 1, 1), dt.datetime(9999, 12, 31)] * 10, pa.timestamp("us", "UTC")
    )
    for half in changed(until=until)[:10], changed(until=until)[10:]:
        deltalake.write_deltalake(tmp_path, half, mode="append")
    path = next(tmp_path.glob("*.parquet"))
    pq.write_table(
        pq.read_table(path), path, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert scores(tmp_path, where="until > '2021-01-01'").n_obs == 10
    log = tmp_path / "_delta_log" / f"{1:020}.json"
    saved(log, log.read_text().replace('"path":"', f'"path":"file:{tmp_path.as_posix()}/'))
    assert is_clean(scores(tmp_path))
    assert is_clean(scores(f"file:{tmp_path.as_posix()}"))


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_a_file_that_is_deleted_between_passes(passes, tmp_path, monkeypatch):
    from fastmoments._data.sources.source import Source

    csv.write_csv(changed(x=np.arange(20.0) ** 2), path := tmp_path / "a.csv")
    read, calls = Source._stamps, []

    def stamps(self):
        calls.append(None)
        if len(calls) == passes:
            path.unlink()
        return read(self)

    monkeypatch.setattr(Source, "_stamps", stamps)
    with pytest.raises(fm.InputError, match=r"Cannot read .*a\.csv"):
        scores(path, covariates="x")


def test_the_mean_of_one_group_has_no_error_in_any_order():
    rng = np.random.default_rng(0)
    for _ in range(20):
        rows = {"school": [1] * 7, "class": [1, 1, 2, 2, 2, 3, 3], "y": rng.normal(size=7)}
        for levels in "school", ["school", "class"]:
            assert np.isnan(fm.estimate(rows, "y", levels, order=2).mean_se)


def test_pupils_weights_get_advice():
    with pytest.raises(fm.InputError, match="give the school's weight"):
        scores(changed(CLEAN, w=np.arange(1.0, 21)), weights="w")
