"""What `estimate_csr` takes, and what it refuses."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import assert_same, message

PANEL = fm.simulate([50, (1, 70)], distributions="exponential")
Y, (OFFSETS,) = np.round(PANEL.y * 10) + 40, PANEL.offsets


def read_only(array):
    return np.frombuffer(array.tobytes(), array.dtype)


@pytest.mark.parametrize(
    "y",
    [
        Y.astype(np.float32),
        Y.astype(np.int64),
        Y.astype(np.uint8),
        Y.astype(">f8"),
        Y.astype(np.float16),
        Y.astype(object),
        np.repeat(Y, 2)[::2],
        read_only(Y),
        Y.tolist(),
        pa.array([0.0, *Y])[1:],
    ],
    ids=lambda y: str(getattr(y, "dtype", type(y).__name__)),
)
@pytest.mark.slow
def test_types_and_layouts_of_y(y):
    assert_same(fm.estimate_csr(y, OFFSETS), fm.estimate_csr(Y, OFFSETS), rtol=1e-12)


@pytest.mark.parametrize(
    "offsets",
    [
        OFFSETS.astype(np.int32),
        OFFSETS.astype(np.uint64),
        OFFSETS.astype(">i2"),
        np.repeat(OFFSETS, 2)[::2],
        OFFSETS.tolist(),
        [OFFSETS],
        pa.array(OFFSETS),
    ],
)
def test_types_and_layouts_of_offsets(offsets, small_blocks):
    small_blocks()
    assert fm.estimate_csr(Y, offsets) == fm.estimate_csr(Y, OFFSETS)


def test_nested_arrow_lists_and_names():
    nested = pa.array([[[1.0, 2], [4, 8]], [[3, 9], [20, 21, 25]]])
    offsets = [nested.offsets, nested.values.offsets]
    result = fm.estimate_csr(nested.values.values, offsets, names=["school", "class"])
    assert [(level.name, level.count) for level in result] == [
        ("school", 2),
        ("class", 4),
        ("residual", 9),
    ]
    with pytest.raises(fm.InputError, match="names lists 1 levels, but there are 2"):
        fm.estimate_csr(nested.values.values, offsets, names="school")


def test_units_without_rows_are_not_counted():
    panel = fm.simulate([8, (2, 5), (2, 6)])
    outer, inner = panel.offsets
    padded = [np.repeat(2 * outer + (outer > 0), 2), np.repeat(inner, 2)]
    for weighting in ("group", "anova"):
        expected = fm.estimate_csr(panel.y, panel.offsets, se=True, weighting=weighting)
        assert_same(fm.estimate_csr(panel.y, padded, se=True, weighting=weighting), expected)


@pytest.mark.parametrize(
    "wrap", [np.asarray, np.ma.masked_invalid, lambda y: pa.array(y, from_pandas=True)]
)
def test_missing_values_are_dropped_and_counted(wrap):
    gone = np.random.default_rng(0).random(len(Y)) < 0.1
    gone[: OFFSETS[2] + 1] = gone[-1] = True
    y = wrap(np.where(gone, np.nan, Y))
    result, kept = (
        fm.estimate_csr(y, OFFSETS),
        fm.estimate_csr(Y[~gone], np.r_[0, np.cumsum(~gone)][OFFSETS]),
    )
    assert (result.n_obs, result.n_dropped) == (kept.n_obs, gone.sum())
    assert result[0].count == kept[0].count <= 48
    assert result[0].mu4 == pytest.approx(kept[0].mu4)
    assert f"{gone.sum()} without 'y'" in message(result, "rows_dropped")
    with pytest.raises(fm.InputError, match=r"y\[0\] is missing"):
        fm.estimate_csr(y, OFFSETS, missing="raise")


def test_a_mask_hides_the_value_under_it():
    masked = np.ma.masked_array([1, 2, 999, 4, 7], [0, 0, 1, 0, 0])
    assert fm.estimate_csr(masked, [0, 3, 5])["residual"].mu2 == 2.5


@pytest.mark.parametrize("row", [0, 1, 700, len(Y) - 1])
@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_infinity_is_an_error(row, value):
    y = Y.copy()
    y[row] = value
    with pytest.raises(fm.InputError, match=rf"y\[{row}\] is infinite"):
        fm.estimate_csr(y, OFFSETS)


@pytest.mark.parametrize(
    ("y", "offsets", "complaint"),
    [
        ([1, 2, 3], [1, 3], "starts at 1"),
        ([1, 2, 3], [0, 2], "ends at 2, but y has 3"),
        ([1, 2, 3], [0, 9, 3], r"offsets\[2\] is 3, less than the 9"),
        ([1, 2, 3], [0, -1, 3], r"offsets\[1\] is -1"),
        ([1, 2, 3], [0.0, 3.0], "integers"),
        ([1, 2, 3], [], "integers"),
        ([1, 2, 3], None, "integers"),
        ([1, 2, 3], [[0, 1, 3], [0, 2]], "outermost first"),
        ([1, 2, 3], [[0, 7, 2], [0, 1, 3]], r"offsets\[0\]\[2\] is 2"),
        ([[1, 2], [3, 4]], [0, 2], "one-dimensional"),
        ([[1, 2], [3]], [0, 2], "flat array"),
        (["1", "b"], [0, 2], r"y\[1\] holds 'b'"),
        ([1j, 2], [0, 2], "complex"),
        ([], [0], "no rows"),
        ([np.nan, np.nan], [0, 2], "no rows"),
        ([1, 2, 3], [0, 1, 2, 3], "every 'group' unit holds one row"),
    ],
)
def test_bad_input(y, offsets, complaint):
    with pytest.raises(fm.InputError, match=complaint):
        fm.estimate_csr(y, offsets)


@pytest.mark.parametrize("cut", [False, True])
def test_no_corrupt_offset_gets_through(cut, small_blocks):
    if cut:
        small_blocks()
    panel, rng = fm.simulate([12, (3, 9), (1, 9)]), np.random.default_rng(0)
    for wrong in rng.choice([-1, -(2**63), 2**63 - 1, 2**53 + 1, len(panel.y) + 1, 10**9], 150):
        offsets = [array.copy() for array in panel.offsets[rng.integers(2) :]]
        victim = offsets[rng.integers(len(offsets))]
        victim[rng.integers(1, len(victim) - 1) :][:-1][: rng.integers(1, 12)] = wrong
        with pytest.raises(fm.InputError, match="offsets"):
            fm.estimate_csr(panel.y, offsets, se=True)


def test_nothing_as_long_as_y_is_allocated():
    y, offsets = np.ones(8_000_000, np.float32), np.arange(0, 8_000_001, 4, dtype=np.int32)
    fm.estimate_csr(y[:40], offsets[:11])
    tracemalloc.start()
    fm.estimate_csr(y, offsets, threads=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(y)


@pytest.mark.parametrize(
    "keywords",
    [
        {"weighting": "size"},
        {"order": 5},
        {"fourth_moment": "x"},
        {"threads": 0},
        {"missing": "x"},
        {"se": "no"},
    ],
)
def test_unknown_choices_are_named(keywords):
    with pytest.raises(fm.InputError, match=next(iter(keywords))):
        fm.estimate_csr(Y, OFFSETS, **keywords)
