"""`estimate_csr` on Arrow's lists gives what `estimate` gives on their rows."""

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._data.sources import csr
from fastmoments._data.sources.columns import Findings
from helpers import assert_same, codes

RNG = np.random.default_rng(0)
GROUPS = [(RNG.normal() + RNG.normal(size=n)).tolist() for n in RNG.integers(0, 8, 120)]
NESTED = [GROUPS[start : start + 4] for start in range(0, 120, 4)]
HOLES = [
    None if i % 9 == 0 else [None, *own] if i % 4 == 0 else own for i, own in enumerate(GROUPS)
]
FLOATS = pa.list_(pa.float64())


def from_rows(lists, weights=None, **keywords):
    rows = []
    for i, outer in enumerate(lists):
        for j, inner in enumerate(outer or ()):
            values = inner if isinstance(inner, list) else [inner]
            rows += [{"a": i, "b": j, "y": y, "w": weights and weights[i]} for y in values]
    levels = ["a", "b"] if isinstance(next(filter(None, lists))[0], list) else ["a"]
    table = pa.Table.from_pylist(rows)
    return fm.estimate(table, "y", levels, weights=weights and "w", **keywords), levels


ARRAYS = {
    "plain": pa.array(GROUPS),
    "large": pa.array(GROUPS, pa.large_list(pa.float32())),
    "view": pa.array(GROUPS, pa.list_view(pa.float64()))[::-1],
    "fixed": pa.array([own[:3] for own in GROUPS if own[2:]], pa.list_(pa.float64(), 3))[5:],
    "sliced": pa.array(GROUPS)[7:90],
    "nested": pa.array(NESTED, pa.large_list(FLOATS))[3:],
    "nulls": pa.array(HOLES)[1:],
    "values under nulls": pa.ListArray.from_arrays(
        pa.array(GROUPS).offsets, pa.array(GROUPS).values, mask=pa.array(np.arange(120) % 5 == 0)
    ),
    "chunked": pa.chunked_array([HOLES[:50], [], [[], None], HOLES[50:]], FLOATS)[3:],
    "chunked and nested": pa.chunked_array([NESTED[:11], NESTED[11:]]),
}


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("weighted", [False, True])
def test_lists(kind, weighted, monkeypatch):
    monkeypatch.setattr(csr, "_SMALL_CHUNK", 0)
    lists = ARRAYS[kind]
    keywords = {"se": True, "weights": [i % 7 for i in range(len(lists))] if weighted else None}
    right, names = from_rows(lists.to_pylist(), **keywords)
    found = fm.estimate_csr(lists, names=names, **keywords)
    assert (found.n_obs, found.n_dropped) == (right.n_obs, right.n_dropped)
    for own, other in zip(found.levels, right.levels, strict=True):
        assert (own.count, own.mu2, own.mu4) == pytest.approx((other.count, other.mu2, other.mu4))
        assert own.se == pytest.approx(other.se, nan_ok=True)


def test_values_are_not_copied():
    values = np.arange(200_000.0)
    lists = pa.ListArray.from_arrays(np.arange(0, 200_001, 4), values)
    empty = pa.ListArray.from_arrays(pa.array([0, None, 4, 200_000]), values)
    for given in lists[5:], empty, pa.chunked_array([lists, lists[9:]]):
        assert all(
            np.shares_memory(y, values) for y, _ in csr.grouped_parts(given, None, Findings())
        )


def test_lists_of_python_polars_and_pandas():
    right = fm.estimate_csr(pa.array(GROUPS))
    assert_same(fm.estimate_csr(GROUPS), right)
    assert_same(fm.estimate_csr(pa.chunked_array([GROUPS[:9], GROUPS[9:]])), right)
    for library in "polars", "pandas":
        assert_same(fm.estimate_csr(pytest.importorskip(library).Series(GROUPS)), right)


def test_lists_of_durations():
    result = fm.estimate_csr(
        pa.array([[1000, 3000], [5000, None, 9000]], pa.list_(pa.duration("ms")))
    )
    assert (result["residual"].mu2, "reading" in codes(result)) == (5.0, True)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (([1.0, 2.0],), "as offsets"),
        ((np.ones((2, 2, 2)),), "as offsets"),
        ((pa.array(GROUPS), [0, 120]), "Leave offsets out"),
        ((pa.array([["a"], ["b"]]),), "not a number"),
        ((pa.chunked_array([], FLOATS),), "can be estimated"),
        ((pa.chunked_array([[[1.0, 2.0]], [[3.0, np.inf]]]),), r"y\[3\] is infinite"),
    ],
)
def test_bad_lists(arguments, error, monkeypatch):
    monkeypatch.setattr(csr, "_SMALL_CHUNK", 0)
    with pytest.raises(fm.InputError, match=error):
        fm.estimate_csr(*arguments)
