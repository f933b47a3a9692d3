"""Folders whose log says which files hold the rows: Delta tables and Spark's streams."""

import datetime
import json
import pickle
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from fastmoments._data.sources.finding import find_paths
from helpers import assert_same, assert_same_table
from input_helpers import CASES, CLEAN, assumed, changed, is_clean, need, scores

SCHOOLS = CLEAN["school"].to_pylist()


def test_a_partitioned_delta_table_after_a_delete(tmp_path):
    deltalake = need("deltalake")
    table = changed(school=[f"a/b c%{school}é" for school in SCHOOLS])
    deltalake.write_deltalake(tmp_path, table, partition_by=["school"])
    deltalake.write_deltalake(tmp_path, changed(table, score=[999.0] * 20), mode="append")
    deltalake.DeltaTable(tmp_path).delete("score > 900")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    for data in tmp_path, tmp_path / "*", tmp_path / "**" / "*.parquet":
        assert is_clean(scores(data))
    assert scores(sorted(tmp_path.glob("school=*"))[:2]).n_obs == 8
    assert "may hold rows that it has deleted" in assumed(scores([*tmp_path.glob("*=*/*")]))


def test_a_delta_table_needs_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(fm.InputError, match=r'pip install "\.\[delta\]"'):
        scores(CASES / "02_delta")


@pytest.mark.parametrize(
    ("kind", "mark"), [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/a.commit")]
)
def test_other_table_formats_are_refused_by_name(kind, mark, tmp_path):
    for path in tmp_path / "t" / mark, tmp_path / "t/data/a.parquet":
        path.parent.mkdir(parents=True)
        pq.write_table(CLEAN, path)
    for data in "", "t", "t/data", "t/data/*.parquet":
        with pytest.raises(fm.InputError, match=f"Apache {kind} table"):
            scores(tmp_path / data)


@pytest.mark.parametrize(
    "values",
    [
        [9, 10],
        [0.5, None],
        [True, False],
        ["NULL", "01"],
        [datetime.date(2020, 1, 2), datetime.date(2021, 1, 2)],
        [datetime.datetime(2020, 1, 2, hour, tzinfo=datetime.UTC) for hour in (3, 4)],
    ],
    ids=lambda values: type(values[0]).__name__,
)
def test_delta_partitions_keep_their_types(values, tmp_path):
    table, folder = changed(part=values * 10), tmp_path / "my table"
    need("deltalake").write_deltalake(folder, table, partition_by=["part"])
    expected = fm.estimate_table(table, "score", "school", by="part", order=2)
    for data in folder, folder / "*" / "*.parquet", pickle.loads(pickle.dumps(find_paths(folder))):
        found = fm.estimate_table(data, "score", "school", by="part", order=2)
        assert found["part"].to_pylist() == expected["part"].to_pylist()
        assert_same_table(found, expected)
    parts = (fm.summarize(data, "score", ["part", "school"]) for data in (folder, table))
    assert fm.Summary.merge(*parts).n_obs == 2 * table["part"].drop_null().length()


def test_a_column_that_was_added_to_a_delta_table_is_missing_in_older_rows(tmp_path):
    write = need("deltalake").write_deltalake
    later = changed(retest=CLEAN["score"], x=[float(i % 3) for i in range(20)])
    write(tmp_path, CLEAN, partition_by=["school"])
    write(tmp_path, later, mode="append", schema_mode="merge")
    rows = pa.concat_tables([CLEAN, later], promote_options="default")
    for y, more in ("retest", {}), ("score", {"covariates": "x"}), ("score", {"where": "x > 0"}):
        result, expected = (fm.estimate(d, y, "school", order=2, **more) for d in (tmp_path, rows))
        assert_same(result, expected)
        assert result.n_dropped == expected.n_dropped
    assert fm.estimate(tmp_path, "retest", "school", order=2).n_dropped == 20


def test_a_delta_table_that_allows_deletion_vectors_but_has_none(tmp_path):
    allowed = {"delta.enableDeletionVectors": "true"}
    need("deltalake").write_deltalake(tmp_path, CLEAN, configuration=allowed)
    assert is_clean(scores(tmp_path))


def log(folder, batch, *names):
    """As Spark writes it, from where the folder once lay."""
    entries = (json.dumps({"path": f"file:///old%20place/{n}", "action": "add"}) for n in names)
    (folder / "_spark_metadata").mkdir(exist_ok=True)
    (folder / "_spark_metadata" / batch).write_text("\n".join(["v1", *entries]))


@pytest.mark.parametrize(("suffix", "write"), [("parquet", pq.write_table), ("csv", csv.write_csv)])
def test_only_the_files_that_a_stream_committed_count(suffix, write, tmp_path):
    (inner := tmp_path / "day=1").mkdir()
    for name, rows in {"a": CLEAN[:8], "b": CLEAN[8:], "failed": CLEAN, "expired": CLEAN}.items():
        write(rows, inner / f"{name}.{suffix}")
    log(tmp_path, "8", f"day=1/expired.{suffix}")
    log(tmp_path, "9.compact", f"day=1/a.{suffix}")
    log(tmp_path, "10", f"day=1/b.{suffix}")
    log(tmp_path, "11")
    log(tmp_path, ".12.tmp", f"day=1/failed.{suffix}")
    for data in tmp_path, inner, tmp_path / "*", tmp_path / "**" / f"*.{suffix}":
        assert is_clean(scores(data))
    assert "never committed" in assumed(scores([*inner.iterdir()]))
    (tmp_path / "other").mkdir()  # No stream writes to such a folder.
    write(CLEAN, tmp_path / "other" / f"c.{suffix}")
    assert is_clean(scores(tmp_path / "other"))


def test_a_stream_whose_log_has_a_gap_or_no_file_is_refused(tmp_path):
    pq.write_table(CLEAN, tmp_path / "a.parquet")
    log(tmp_path, "0")
    with pytest.raises(fm.InputError, match="lists none of these files"):
        scores(tmp_path)
    log(tmp_path, "2", "a.parquet")
    with pytest.raises(fm.InputError, match="Batch 1 is missing"):
        scores(tmp_path)
