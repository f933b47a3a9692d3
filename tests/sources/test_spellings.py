"""Ids that look alike are noticed from the distinct ids, whatever the source or engine."""

import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from fastmoments._data.grouping import samples
from helpers import assert_same
from input_helpers import CLEAN, SOURCES, assumed, changed, frame, is_clean, scores

OTHERS = [f"unit {i}" for i in range(20)]
LONG = "x" * 200


def panel(*ids):
    names = np.repeat(np.array([ids[0], *OTHERS, *ids[1:]], object), 5)
    return pa.table({"g": names, "y": np.random.default_rng(0).exponential(size=len(names))})


def on_ids(result):
    return [n.message for n in result.notes if n.message.startswith("Some ids in")]


@pytest.mark.parametrize(
    ("ids", "words"),
    [
        (("1", "1.0"), "'1' and '1.0' are two groups"),
        (("1e+05", "100000"), "'100000' and '1e+05' are two groups"),
        (("2020-01-01", "2020-01-01 00:00:00"), "spelled in two ways"),
        (("Leeds", "LEEDS"), "'LEEDS' and 'Leeds' are two groups"),
        ((LONG + "a", LONG + "A"), "spelled in two ways"),
        (("1.23457E+11",), "look rounded"),
    ],
)
def test_every_source_gives_the_note(ids, words, tmp_path, small_blocks):
    small_blocks()
    table = panel(*ids)
    pq.write_table(table, tmp_path / "a.parquet")
    csv.write_csv(table, tmp_path / "a.csv")
    mixed = table.take(np.random.default_rng(0).permutation(len(table)))
    coded = table.set_column(0, "g", table["g"].dictionary_encode())
    (note,) = on_ids(fm.estimate(table, "y", "g"))
    assert words in note
    for data in mixed, coded, table.to_pydict(), tmp_path / "a.parquet", tmp_path / "a.csv":
        assert on_ids(fm.estimate(data, "y", "g")) == [note]
    first, second = (fm.summarize(part, "y", "g") for part in (table[:50], table[50:]))
    assert on_ids(first.merge(second).estimate()) == [note]


@pytest.mark.parametrize("source", SOURCES)
def test_labels_of_dummies_are_checked_too(source, tmp_path):
    table = changed(kind=["public", "private"] * 9 + ["Public", "private"])
    result = scores(SOURCES[source](table, tmp_path), covariates="kind")
    assert "'Public' and 'public' are two groups" in assumed(result)


def test_ids_that_differ_get_no_note():
    assert not on_ids(fm.estimate(panel("1", "1.5", "10", "Leeds", "Lees"), "y", "g"))


def test_only_distinct_ids_are_checked(monkeypatch):
    seen = {}
    monkeypatch.setattr(samples, "id_findings", lambda name, ids: seen.update({name: ids}) or [])
    table = panel("a").append_column("inner", [np.tile([*"xxyyz"], 21)])
    fm.estimate(table, "y", ["g", "inner"])
    assert (len(seen["g"]), sorted(seen["inner"].to_pylist())) == (21, [*"xyz"])


@pytest.mark.parametrize("role", ["outer", "inner", "by"])
def test_spellings_in_different_partitions_meet(role):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    frame = panel("Leeds", "LEEDS").to_pandas().assign(one=0, row=lambda f: f.index // 2)
    levels = {"outer": ["g"], "inner": ["one", "g"], "by": ["row"]}[role]

    def notes(data):
        results = fm.estimate_table(data, "y", levels, by="g" if role == "by" else None)
        return {text for text in map(str, results["notes"].to_pylist()) if "two ways" in text}

    with dask.config.set(scheduler="synchronous"):
        assert notes(dd.from_pandas(frame, npartitions=5)) == notes(frame) != set()


def test_long_labels_group_by_value_across_dictionaries(small_blocks):
    small_blocks()
    rng = np.random.default_rng(0)
    labels = np.array([LONG, LONG + "b", "short", None])
    chunks = [pa.array(rng.choice(labels, 97), pa.string()) for _ in range(4)]
    y = rng.exponential(size=4 * 97)
    plain = {"y": y, "g": pa.chunked_array(chunks)}
    coded = {"y": y, "g": pa.chunked_array([chunk.dictionary_encode() for chunk in chunks])}
    expected = fm.estimate(plain, "y", "g")
    assert_same(fm.estimate(pa.table(coded), "y", "g"), expected)
    assert_same(fm.summarize(pa.table(coded), "y", "g").estimate(), expected)


@pytest.mark.parametrize(
    "ids",
    [
        ("St. Mary's", "St. Mary\u2019s"),
        ("Baden-Baden", "Baden\u2013Baden"),
        ("New York", "New\u00a0York"),
        ("New York", "New\nYork"),
        ("Leeds", "Leeds\0"),
        ("Leeds", "\x1b[31mLeeds\x1b[0m"),
        ("Leeds", "Leeds "),
        ("Acme Inc", "Acme Inc."),
        ("12", "\uff11\uff12"),
        ("12", "012"),
        ("12", "1.200000000000000000e+01"),
        ("12", "// 12"),
        ("1/2/2020", "01/02/2020 0:00"),
        ("2020-01-01 08:30:00", "2020-01-01T08:30:00"),
        ("Århus", "ÅRHUS"),
    ],
)
def test_more_spellings_of_one_id(ids):
    result = fm.estimate(panel(*ids), "y", "g")
    assert result[0].count == 22
    assert "spelled in two ways" in on_ids(result)[0]


@pytest.mark.parametrize("source", ["csv", "excel", "dta", "sav", "pandas", "polars", "parquet"])
def test_unicode_forms_are_one_id(source, tmp_path):
    result = fm.estimate(SOURCES[source](panel("Zo\u00eb", "Zoe\u0308"), tmp_path), "y", "g")
    assert (result[0].count, on_ids(result)) == (21, [])


@pytest.mark.parametrize("source", ["excel", "dta", "sav", "pandas", "lists", "parquet"])
def test_floats_past_their_precision(source, tmp_path):
    ids = np.asarray(CLEAN["school"], float)
    assert "become one" in assumed(scores(SOURCES[source](changed(school=ids + 2**53), tmp_path)))
    assert not assumed(scores(SOURCES[source](changed(school=ids + 2**40), tmp_path)))


@pytest.mark.parametrize(("end", "noted"), [("000", True), ("001", False)])
def test_long_numbers_that_excel_has_cut(end, noted):
    ids = [f"12345678901234{school}{end}" for school in CLEAN["school"].to_pylist()]
    assert ("zeros after 15 digits" in assumed(scores(changed(school=ids)))) == noted


def test_objects_in_polars_are_grouped_by_value():
    polars = pytest.importorskip("polars")
    ids = [uuid.UUID(int=school) for school in CLEAN["school"].to_pylist()]
    data = polars.from_arrow(CLEAN).with_columns(school=polars.Series(ids, dtype=polars.Object))
    assert is_clean(scores(data))
    bare = polars.Series([object() for _ in ids], dtype=polars.Object)
    with pytest.raises(fm.InputError, match="objects that cannot be ids"):
        scores(data.with_columns(school=bare))


@pytest.mark.parametrize("kind", ["Timestamp", "Timedelta", "zoned", "datetime64"])
def test_times_as_objects_keep_their_nanoseconds(kind):
    pandas = pytest.importorskip("pandas")
    others = {
        "zoned": lambda n: pandas.Timestamp(n, tz="Europe/Oslo"),
        "datetime64": lambda n: np.datetime64(n, "ns"),
    }
    make = others.get(kind) or getattr(pandas, kind)
    ids = [make(school) for school in CLEAN["school"].to_pylist()]
    for column in ids, pandas.Series(ids, dtype=object):
        assert is_clean(scores({"school": column, "score": CLEAN["score"]}))


@pytest.mark.parametrize(
    ("kind", "display", "step"),
    [
        ("sav", "TIME8", 86_400),
        ("sav", "DTIME11", 86_400),
        ("sav", "DATE11", 1),
        ("sav", "DATETIME20", 0.25),
        ("sav", "MOYR8", 1),
        ("dta", "%td", 0.25),
        ("dta", "%tc", 0.25),
        ("dta", "%tcHH:MM:SS", 86_400_000),
        ("dta", "%td", 10**7),
        ("xport", "TIME8.", 86_400),
        ("xport", "DATE9.", 0.25),
    ],
)
def test_a_display_format_changes_no_value(kind, display, step, tmp_path):
    data = frame(changed(school=np.asarray(CLEAN["school"], float) * step))
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    write(data, path := str(tmp_path / f"a.{kind}"), variable_format=dict.fromkeys(data, display))
    assert is_clean(scores(path))
    assert is_clean(fm.summarize(path, "score", "school").estimate(order=2))


@pytest.mark.usefixtures("serial_dask")
def test_text_with_nul_is_not_split_between_partitions():
    table = panel("a\0b", "a\0c", "a")
    table = table.take(np.random.default_rng(0).permutation(len(table)))
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame(table), npartitions=7)
    assert_same(result := fm.estimate(parts, "y", "g"), fm.estimate(table, "y", "g"))
    assert result[0].count == 23
    arrays = {"y": table["y"], "g": np.array(table["g"].to_pylist())}
    assert_same(fm.estimate(arrays, "y", "g"), result)
