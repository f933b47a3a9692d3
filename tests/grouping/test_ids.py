"""Rows share a group exactly when their ids are equal."""

import datetime
import decimal
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from fastmoments._base.arrays import read_only
from fastmoments._compiled.kernels.numbering import KEY_TILE, ODD, number_keys
from fastmoments._data.grouping.index import Paths
from fastmoments._data.grouping.keys import runs
from helpers import assert_same, message
from panels import schools

DAY = datetime.date(2020, 1, 1)
TRIPLES = {
    "int8": np.array([-128, 127, -1], np.int8),
    "int64": np.array([-(2**63), 2**63 - 1, 0]),
    "uint64": np.array([2**64 - 1, 2**63, 2**63 + 1], np.uint64),
    "beyond float64": [2**53, 2**53 + 1, 2**53 + 2],
    "beyond int64": [2**64, 2**64 + 1, -1],
    "float32": np.array([0.1, 0.2, np.inf], np.float32),
    "neighbouring floats": [1.0, 1 + 2**-52, -1.0],
    "text": ["\0\0", " ", "\0"],
    "text with one start": ["abcdefg", "abcdefgh", "abcdefgh\x01"],
    "long text": ["x" * 63, "x" * 64, "x" * 500 + "y"],
    "numpy text": np.array(["é", "e", "É"]),
    "string views": pa.array(["a" * 20, "a" * 21, "b"], pa.string_view()),
    "bytes": [b"\xff", b"\xff\0", b"a"],
    "dates": [DAY, DAY.replace(day=2), DAY.replace(year=1900)],
    "months": np.array(["2020-01", "2020-02", "2021-01"], "M8[M]"),
    "timestamps": np.array([1, 2, 3], "M8[ns]"),
    "decimals": [decimal.Decimal(text) for text in ("1.1", "1.11", "11")],
    "uuids": [uuid.UUID(int=i << 100) for i in (1, 2, 3)],
}
Y = np.random.default_rng(0).exponential(size=300)


@pytest.mark.parametrize("name", TRIPLES)
@pytest.mark.parametrize(
    "codes", [np.arange(300) % 3, np.arange(300) // 100, np.arange(300) // 20 % 3]
)
def test_ids_of_every_type(name, codes, small_blocks):
    small_blocks()
    values = TRIPLES[name]
    ids = values[codes] if isinstance(values, np.ndarray) else [values[i] for i in codes.tolist()]
    ids = pa.array([s.as_py() for s in ids], values.type) if isinstance(values, pa.Array) else ids
    expected = fm.estimate({"y": Y, "g": codes}, "y", "g")
    assert_same(fm.estimate({"y": Y, "g": ids}, "y", "g"), expected)
    assert_same(fm.summarize({"y": Y, "g": ids}, "y", "g").estimate(), expected)


def groups(ids, **keywords):
    result = fm.estimate({"y": Y[: len(ids)], "g": ids}, "y", "g", **keywords)
    return result[0].count, result.n_dropped


def test_booleans():
    assert groups([True, False, None, True]) == (2, 1)


def test_large_integers_stay_apart_beside_a_null():
    ids = [2**53, 2**53 + 1, None, 2**53]
    assert groups(ids) == groups(pa.array(ids)) == groups(np.array(ids, object)) == (2, 1)
    assert groups([2**53, 2**53 + 1, float("nan"), 2**53]) == (2, 1)
    assert groups(pytest.importorskip("pandas").array(ids, "Int64")) == (2, 1)


def test_a_null_is_not_a_zero():
    assert groups([0, None, 0, None, 1]) == (2, 2)


def test_zeros_are_one_group_and_nan_is_missing():
    assert groups(np.array([0.0, -0.0, np.nan, -np.nan, 1.0])) == (2, 2)


def test_dictionaries_group_by_value(tmp_path):
    unused = [f"unused {i}" for i in range(100_000)]
    chunks = [
        pa.DictionaryArray.from_arrays([0, 1, 0], ["a", "b"]),
        pa.DictionaryArray.from_arrays([0, 1, 2, 3, None], ["b", "a", "a", None, *unused]),
    ]
    plain = fm.estimate({"y": Y[:8], "g": [*"ababaa", None, None]}, "y", "g")
    assert fm.estimate({"y": Y[:8], "g": pa.chunked_array(chunks)}, "y", "g") == plain
    for i, (ids, y) in enumerate([([*"aba"], Y[:3]), ([*"baa", None, None], Y[3:8])]):
        pq.write_table(
            pa.table({"y": y, "g": pa.array(ids).dictionary_encode()}), tmp_path / f"{i}.pq"
        )
    assert fm.estimate(tmp_path, "y", "g") == plain


def numbered(keys, bits):
    slots, codes = np.zeros(1 << bits, np.uint64), np.empty(keys.shape[1], np.int64)
    records = np.ascontiguousarray(keys.T)
    known, scratch = np.empty_like(records), np.empty(KEY_TILE, np.uint64)
    number_keys(read_only(records), (), slots, 64 - bits, known, 0, scratch, codes)
    return codes, slots > 0


def test_keys_that_share_a_slot_stay_apart():
    keys = np.arange(2000, dtype=np.uint64)[None]
    homes = np.array([numbered(keys[:, [i]], 6)[1].argmax() for i in range(2000)])
    colliding = np.ascontiguousarray(keys[:, homes == 56][:, :12])  # They wrap around, too.
    assert numbered(np.hstack([colliding, colliding]), 6)[0].tolist() == [*range(12)] * 2


@pytest.mark.parametrize("shared", [0, 12345])
def test_keys_with_the_very_same_hash_stay_apart(shared):
    """The second word undoes the first. A hash of zero also looks like an empty slot."""
    first = np.arange(20, dtype=np.uint64)
    mixed = first * ODD
    keys = np.array([first, mixed ^ (mixed >> np.uint64(32)) ^ np.uint64(shared)])
    codes, taken = numbered(np.tile(keys, 20), 6)
    assert np.count_nonzero(taken != np.roll(taken, 1)) == 2
    assert codes.tolist() == [*range(20)] * 20


@pytest.mark.parametrize("shift", [0, 16, 32, 48])
def test_multiples_of_a_power_of_two_spread_over_the_table(shift):
    _, taken = numbered(np.arange(20_000, dtype=np.uint64)[None] << np.uint64(shift), 16)
    assert np.diff(np.flatnonzero(~taken)).max() < 40  # The longest run that a search walks.


@pytest.mark.parametrize("step", [1, 3, 2**32, -(2**40)])
def test_many_groups_whose_range_widens(step, small_blocks):
    small_blocks()
    rng = np.random.default_rng(0)
    codes = np.concatenate([rng.integers(-n, n, 1000) for n in (10, 300, 5000, 10**6, 50)])
    y, order = rng.normal(size=len(codes)) + codes % 5, np.argsort(codes)
    offsets = np.append(np.unique(codes[order], return_index=True)[1], len(y))
    assert_same(
        fm.estimate({"y": y, "g": codes * step}, "y", "g"), fm.estimate_csr(y[order], offsets)
    )


def test_a_null_inner_id_drops_its_row_and_empty_groups_do_not_count():
    data = {
        "a": [1, 1, 1, 2, 2, 3, 4, None],
        "b": ["x", "x", None, "x", "x", None, "x", "x"],
        "y": [1, 3, 50, 5, 7, 60, None, 70],
    }
    result = fm.estimate(data, "y", ["a", "b"])
    assert ([level.count for level in result], result.n_dropped, result.mean) == ([2, 2, 4], 4, 4)
    assert "1 without 'y', 1 without 'a' and 2 without 'b'" in message(result, "rows_dropped")


@pytest.mark.parametrize("ids", [[2, "2"], ["2", 2], [1, True], [DAY, "2020-01-01"], [b"a", "a"]])
def test_mixed_objects_are_refused(ids):
    with pytest.raises(fm.InputError, match="mixed types"):
        groups(np.array(ids, object))


def test_files_whose_ids_cannot_be_matched_are_refused(tmp_path):
    pq.write_table(pa.table({"y": [1, 2], "g": [1, 1]}), tmp_path / "a.parquet")
    (tmp_path / "b.csv").write_text("g,y\n1,3\n")
    with pytest.raises(fm.InputError, match=r"int64 in one part .* text in .*b\.csv"):
        fm.estimate(tmp_path, "y", "g")


def test_reversed_levels():
    table = schools()
    with pytest.warns(fm.MomentsWarning) as caught:
        result = fm.estimate(table, "y", ["class", "school"])
    assert any("looks reversed" in str(warning.message) for warning in caught)
    assert "looks reversed" in message(result, "not_identified", "school")
    assert np.isfinite(result["residual"].mu2)
    with pytest.raises(fm.InputError, match="looks reversed"):
        fm.estimate(table.append_column("pupil", [np.arange(len(table))]), "y", ["pupil", "school"])


@pytest.mark.parametrize("rows", [1, 64, 65, 66, 129, 1000])
@pytest.mark.parametrize("rate", [0, 0.05, 0.5, 1])
@pytest.mark.parametrize("columns", [1, 2])
def test_runs_of_equal_ids(rows, rate, columns):
    ids = (np.random.default_rng(rows).random((columns, 1, rows)) < rate).cumsum(2, np.uint64)
    starts = [0, *np.flatnonzero(np.diff(ids).any(axis=(0, 1))) + 1]
    for most in len(starts), rows + 100:
        bounds, keys = runs(list(ids), most)
        assert bounds.tolist() == [*starts, rows]
        np.testing.assert_array_equal(keys, ids[..., starts])
    assert runs(list(ids), len(starts) - 1) is None


@pytest.mark.parametrize(
    "texts",
    [
        ["ab", "cd", "ab"],
        ["", "\0", "a\0\0", "é", "abcdefg", "abcdefgh", "abcdefgh\x02", "ÿ" * 31, None],
        ["x" * 64, None, "y", "x" * 500],
    ],
)
def test_distinct_text_is_rebuilt_from_keys(texts):
    paths, ids = Paths(2), [pa.array(texts * 2, pa.large_string()), pa.array(range(2 * len(texts)))]
    paths.number(ids)
    assert sorted(paths.distinct_text(0).to_pylist()) == sorted(set(texts) - {None})
    assert paths.distinct_text(1) is None
