"""A covariate is a number, or dummies, by one rule from every source."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import assert_same, message
from input_helpers import CLEAN, SOURCES, TYPED, assumed, changed, frame, need, scores

pytestmark = pytest.mark.usefixtures("serial_dask")
X = np.arange(20) % 3 * 2 + (np.arange(20) % 3 == 2)


def fitted(data, **keywords):
    return scores(data, covariates="x", **keywords)


def assert_number(result):
    assert_same(result, fitted(changed(x=X)))
    assert "dummies" not in message(result, "covariates")


def assert_dummies(result):
    assert_same(result, scores(changed(x=X), categorical="x"))
    assert "Entered as dummies: x" in message(result, "covariates")


@pytest.mark.parametrize("source", SOURCES)
def test_numbers_stored_as_text_are_numbers(source, tmp_path):
    data = SOURCES[source](changed(x=X.astype(str)), tmp_path)
    assert_number(result := fitted(data))
    assert ("stored as text" in assumed(result)) == (source not in ("csv", "excel"))
    assert_dummies(scores(data, categorical="x"))


@pytest.mark.parametrize("source", SOURCES)
def test_a_few_numbers_among_words_are_labels(source, tmp_path):
    result = fitted(SOURCES[source](changed(x=np.where(X, X.astype(str), "K")), tmp_path))
    assert_dummies(result)
    assert "both numbers and words" in assumed(result)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("word", ["refused", "long " * 35], ids=["short", "long"])
def test_a_stray_word_among_many_numbers_is_refused(source, word, tmp_path):
    rows = np.arange(60)
    table = pa.table({"school": rows // 4, "score": rows % 7, "x": [*map(str, rows[1:]), word]})
    with pytest.raises(fm.InputError, match=f"'{word[:7]}.*not a number.*categorical"):
        fitted(SOURCES[source](table, tmp_path))


@pytest.mark.parametrize("source", ["arrow", "csv"])
@pytest.mark.parametrize("row", [0, -1])
def test_wherever_the_stray_word_is(source, row, tmp_path, small_blocks, monkeypatch):
    small_blocks()
    monkeypatch.setattr("fastmoments._data.sources.roles._SAMPLE_ROWS", 100)
    rows = np.arange(3000)
    (text := rows.astype(str))[row] = "n.a."
    table = pa.table({"school": rows // 4, "score": rows % 7, "x": text})
    with pytest.raises(fm.InputError, match=r"'n\.a\.', not a number"):
        fitted(SOURCES[source](table, tmp_path))


@pytest.mark.parametrize("words", [False, True])
def test_the_names_of_folders(words, tmp_path):
    x = np.char.add("w" * words, X.astype(str))
    pq.write_to_dataset(changed(x=x), tmp_path, ["x"])
    (assert_dummies if words else assert_number)(fitted(tmp_path))


@pytest.mark.parametrize("kind", ["category", "period"])
@pytest.mark.parametrize("source", ["pandas", "arrow", "parquet", "feather", "dataset"])
def test_integer_categories_and_periods_are_dummies(kind, source, tmp_path):
    pandas, data = need("pandas"), frame(CLEAN)
    years = pandas.PeriodIndex((X + 2000).astype(str), freq="Y")
    data["x"] = pandas.Categorical(X) if kind == "category" else years
    if source == "dataset":
        data = need("pyarrow.dataset").dataset(TYPED["parquet"](pa.table(data), tmp_path))
    elif source != "pandas":
        data = TYPED[source](pa.table(data), tmp_path)
    assert_dummies(fitted(data))


def test_wide_integers_of_polars_are_numbers():
    polars = need("polars")
    data = polars.from_arrow(changed(x=X)).with_columns(polars.col("x").cast(polars.Int128))
    assert_number(result := fitted(data))
    assert not assumed(result)


@pytest.mark.parametrize("odd", ["text", "empty", "word"])
@pytest.mark.parametrize("place", [0, 1])
@pytest.mark.parametrize("scheduler", ["local", "dask"])
def test_one_odd_part_does_not_change_the_role(odd, place, scheduler, tmp_path):
    parts = [changed(x=X)[:16], changed(x=X)[16:]]
    own = {"text": X[16:].astype(str), "empty": pa.nulls(4, pa.string()), "word": [*"025k"]}
    parts[1] = changed(parts[1], x=own[odd])
    parts = parts[::-1] if place else parts
    if scheduler == "dask":
        frames = [need("dask").delayed(frame)(part) for part in parts]
        data = need("dask.dataframe").from_delayed(frames, frame(parts[0])[:0], verify_meta=False)
    else:
        for number, part in enumerate(parts):
            pq.write_table(part, tmp_path / f"{number}.parquet")
        data = tmp_path
    if odd == "word":
        with pytest.raises(fm.InputError, match="'k', not a number"):
            fitted(data)
    else:
        x = pa.array(X, mask=np.arange(20) >= (16 if odd == "empty" else 20))
        assert_same(fitted(data), fitted(changed(x=x)))
