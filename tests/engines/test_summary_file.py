"""The saved format, and writes that cannot damage a file."""

import json
import os
import signal
import stat
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import DATA, assert_same, assert_same_table, codes, python
from panels import schools
from pipeline_helpers import READING_QUERY

ROWS = {
    "school": [*"aaaaabbbbbcccccddddd", None, "a"],
    "class": [1, 1, 1, 1, 2, 1, 1, 2, 2, 3, 1, 2, 3, 4, 4, 1, 1, 1, 2, 2, 1, 2],
    "score": [3, 1, 4, 1, 15, 29, 26, 35, 33, 25, 8, 19, 7, 9, 13, 52, 53, 58, 44, 46, 5, None],
}
posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")


def test_version_1_opens_for_good():
    summary = fm.Summary.load(DATA / "summary_v1.parquet")
    expected = fm.estimate(ROWS, "score", ["school", "class"], se=True)
    assert (summary.y, summary.levels) == ("score", ("school", "class"))
    assert_same(summary.estimate(se=True), expected)
    again = summary.merge(fm.summarize(ROWS, "score", ["school", "class"])).estimate()
    assert [level.count for level in again] == [4, 11, 40]


WIDE = {
    **ROWS,
    "hours": [None, *range(21)],
    "region": [*"nnnnnnnnnnssssssssss", "s", "n"],
    "w": [1.5] * 5 + [2.0] * 5 + [0.5] * 5 + [1.0] * 6 + [1.5],
}
ROLES = {
    "y": ["score", "log(hours)"],
    "levels": ["school", "class"],
    "by": "region",
    "weights": "w",
}


def wide_parts():
    table = pa.table(WIDE)
    return [fm.summarize(rows, **ROLES, where="class < 4") for rows in (table[:8], table[8:])]


def test_version_2_opens_for_good():
    summary = fm.Summary.load(DATA / "summary_v2.parquet")
    assert (summary.y, summary.by, summary.weights) == (("score", "log(hours)"), ("region",), "w")
    first, second = wide_parts()
    assert_same_table(summary.estimate_table(), first.merge(second).estimate_table())
    assert "repeated_part" in summary.merge(second).estimate_table()["notes"][0].as_py()


def test_todays_wide_files_are_version_2(tmp_path):
    fm.Summary.merge(*wide_parts()).save(tmp_path / "s.parquet")
    schema = pq.read_schema(tmp_path / "s.parquet")
    assert schema.equals(pq.read_schema(DATA / "summary_v2.parquet"), check_metadata=True)
    assert schema.names[:5] == ["by_1", "id_1", "id_2", "weight", "count"]
    assert schema.names[-2:] == ["sum4_2", "dropped_2"]


def test_a_plain_total_stays_version_1():
    old = fm.Summary.load(DATA / "summary_v1.parquet")
    total = old.merge(fm.summarize(ROWS, "score", ["school", "class"]))
    assert "repeated_part" in codes(total.estimate())
    schema, released = total.to_arrow().schema, pq.read_schema(DATA / "summary_v1.parquet")
    assert schema.equals(released)
    header, before = (json.loads(s.metadata[b"fastmoments"]) for s in (schema, released))
    assert header.items() > before.items()


@pytest.fixture
def saved(tmp_path):
    fm.summarize(ROWS, "score", ["school", "class"]).save(tmp_path / "s.parquet")
    return tmp_path / "s.parquet"


def test_todays_files_are_version_1(saved):
    assert pq.read_schema(saved).equals(
        pq.read_schema(DATA / "summary_v1.parquet"), check_metadata=True
    )


def test_sql_reads_it_as_documented(saved):
    query = READING_QUERY.replace("part.parquet", str(saved))
    rows = pytest.importorskip("duckdb").sql(query).fetchall()
    assert ("a", 1, 4, 2.25, 2.25) in rows


def rewritten(path, change=lambda table: table, **header):
    table = pq.read_table(path)
    metadata = {**json.loads(table.schema.metadata[b"fastmoments"]), **header}
    pq.write_table(
        change(table).replace_schema_metadata({"fastmoments": json.dumps(metadata)}), path
    )


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-40]), "Cannot read the summary"),
        (lambda p: p.write_bytes(b""), "Cannot read the summary"),
        (lambda p: p.write_text("a,b\n1,2\n"), "Cannot read the summary"),
        (lambda p: p.unlink(), "No file matches"),
        (lambda p: pq.write_table(schools(), p), "not a fastmoments summary"),
        (lambda p: rewritten(p, format_version=3), "version 3.*Upgrade"),
        (lambda p: rewritten(p, format_version="x"), "Cannot read the summary"),
        (lambda p: rewritten(p, lambda t: t.drop_columns("sum3")), "its columns are"),
        (
            lambda p: rewritten(p, lambda t: t.set_column(2, "count", pa.nulls(len(t), "int64"))),
            "nulls",
        ),
    ],
)
def test_a_damaged_foreign_or_newer_file_is_refused(saved, damage, complaint):
    damage(saved)
    with pytest.raises(fm.InputError, match=complaint):
        fm.Summary.load(saved)


def test_a_flipped_bit_is_noticed(saved):
    column = pq.read_metadata(saved).row_group(0).column(5)
    data = bytearray(saved.read_bytes())
    data[column.data_page_offset + column.total_compressed_size - 3] ^= 1
    saved.write_bytes(data)
    with pytest.raises(fm.InputError, match="Cannot read the summary"):
        fm.Summary.load(saved)


@posix
@pytest.mark.parametrize(
    "flag", ["summarize --output a.parquet", "estimate --output a.json", "estimate --plot a.png"]
)
@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.slow
def test_a_full_disk_or_a_kill_leaves_the_old_file(tmp_path, flag, killed):
    if "plot" in flag:
        pytest.importorskip("matplotlib.font_manager")  # It writes a cache of its own.
    target = tmp_path / flag.split()[-1]
    target.write_text("old")
    # Past the size limit a write fails, or with the signal's default action kills the process.
    script = f"""
import resource, signal, sys
from fastmoments._cli.main import main
assert main(["estimate", "--example", "wages"]) == 0
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
sys.exit(main({flag.split()} + ["--example", "wages"]))
"""
    done = python("-B", "-c", script, cwd=tmp_path)
    assert done.returncode == (-signal.SIGXFSZ if killed else 1)
    assert target.read_text() == "old"
    if not killed:
        assert done.stderr == f"fastmoments: error: {target.name}: File too large.\n"
        assert os.listdir(tmp_path) == [target.name]


@posix
def test_saving_keeps_links_and_permissions(saved, tmp_path):
    saved.chmod(0o600)
    (link := tmp_path / "link.parquet").symlink_to(saved)
    fm.summarize(schools(), "y", "school").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    assert fm.Summary.load(saved).y == "y"
