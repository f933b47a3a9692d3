"""What a program needs of a tidy table: nulls, the notes' codes, and how it was made."""

import csv
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from fastmoments._base.notes import doubts


def metadata(table):
    return json.loads(table.schema.metadata[b"fastmoments"])


def test_nulls_replace_nan_and_nothing_else(wages):
    results = fm.estimate(wages, "lwage", "nr", by="educ", se=True, min_count=5)
    plain, nulled = results.to_arrow(), results.to_arrow(nulls=True)
    assert nulled.schema.equals(plain.schema, check_metadata=True)
    keywords = {"se": True, "min_count": 5, "nulls": True}
    assert fm.estimate_table(wages, "lwage", "nr", by="educ", **keywords).equals(nulled)
    assert (
        fm.summarize(wages, "lwage", "nr", by="educ").estimate_table(**keywords)["mu2"].null_count
        == 8
    )
    assert np.isinf(nulled["kurtosis_high"].to_numpy()).any()
    assert (plain["mu2"].null_count, nulled["mu2"].null_count) == (0, 8)
    for name in plain.column_names:
        assert nulled[name].to_pylist() == [v if v == v else None for v in plain[name].to_pylist()]


def test_a_query_does_not_fire_on_a_withheld_estimate(command, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    line = ["estimate", "--example", "wages", "--by", "educ", "--min-count", "5", "--output"]
    found = []
    for flags in [], ["--nulls"]:
        command(*line, tmp_path / "a.parquet", *flags)
        table = duckdb.from_arrow(pq.read_table(tmp_path / "a.parquet"))
        found += table.aggregate("count_if(mu2 > 1000)").fetchall()[0]
    assert found == [8, 0]


@pytest.mark.parametrize("keywords", [{}, {"se": True, "min_count": 3, "covariates": "exper"}])
def test_codes_and_doubts_are_those_of_each_level(wages, keywords):
    results = fm.estimate(wages, "lwage", "nr", by="educ", **keywords)
    expected = [
        sorted({note.code for note in result.notes if note.level in (None, level.name)})
        for result in results
        for level in result
    ]
    table = results.to_arrow()
    assert table["note_codes"].type == pa.list_(pa.string())
    assert table["note_codes"].to_pylist() == expected
    assert table["has_doubt"].to_pylist() == [bool({*doubts()} & {*codes}) for codes in expected]
    assert len({tuple(codes) for codes in expected}) > 3
    for source in table, results:
        written = csv.DictReader(fm.format_table(source, "csv").splitlines())
        assert [row["note_codes"].split() for row in written] == expected


def test_tables_without_a_column_of_notes_have_their_samples_codes(wages):
    table = fm.effects(wages, "lwage", "nr", by="educ")
    by_value = {
        s["by"]["educ"]: {n["code"] for n in s["notes"]} for s in metadata(table)["samples"]
    }
    assert [set(codes) for codes in table["note_codes"].to_pylist()] == [
        by_value[value] for value in table["educ"].to_pylist()
    ]
    assert set(table["has_doubt"].to_pylist()) == {True, False}


def test_a_by_column_keeps_its_name(wages):
    table = fm.estimate_table(
        wages.append_column("has_doubt", wages["union"]), "lwage", "nr", by="has_doubt"
    )
    assert table["has_doubt"].to_pylist() == [0, 0, 1, 1]
    assert table["result_has_doubt"].type == pa.bool_()
    assert fm.format_table(table, labels={"has_doubt": "Mine"}).startswith("| Mine ")


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (fm.estimate, {"levels": "nr", "weighting": "anova", "order": np.int64(3)}),
        (fm.estimate, {"levels": "nr", "by": "union", "compare": {"union": 1}, "na_values": [-9]}),
        (fm.crossed, {"factors": ["nr", "year"], "where": "educ > 9"}),
        (fm.lags, {"levels": "nr", "time": "year", "categorical": "year"}),
        (fm.effects, {"levels": "nr", "variances": np.array([1.0, 2.0])}),
    ],
)
def test_the_options_in_the_metadata_give_the_table_again(wages, function, keywords):
    def table_of(found):
        return found if isinstance(found, pa.Table) else found.to_arrow()

    table = table_of(function(wages, "lwage", **keywords))
    assert metadata(table)["version"] == fm.__version__
    again = table_of(function(wages, **metadata(table)["options"]))
    assert fm.format_table(again, "csv") == fm.format_table(table, "csv")


def test_results_are_not_taken_for_a_summary(wages, tmp_path):
    table = fm.summarize(wages, "lwage", "nr", by="union").estimate_table(by=[], where="nr > 99")
    assert [metadata(table)["options"][name] for name in ("by", "where")] == [[], "nr > 99"]
    pq.write_table(table, tmp_path / "a.parquet")
    with pytest.raises(fm.InputError, match="holds results, not a summary"):
        fm.Summary.load(tmp_path)
