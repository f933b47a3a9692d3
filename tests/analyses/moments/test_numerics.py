"""Invariances, and data that cost careless sums their digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from helpers import MOMENTS, WEIGHTINGS, assert_same, codes, figures, flatten, ragged, shuffled
from naive import general as naive_general
from naive import paper as naive_paper
from panels import schools

LEVELS = ["school", "class"]
each_weighting = pytest.mark.parametrize("weighting", WEIGHTINGS)


def all_routes(y, offsets, **keywords):
    """The same rows through offsets, a sorted table, and a table with its groups interleaved."""
    yield fm.estimate_csr(y, offsets, **keywords)
    names = [f"id{i}" for i in range(len(offsets))]
    table = fm.Simulation(y, offsets, tuple(names), {}).to_arrow()
    yield fm.estimate(table, "y", names, **keywords)
    position = np.arange(len(y)) - np.repeat(offsets[-1][:-1], np.diff(offsets[-1]))
    yield fm.estimate(table.take(np.argsort(position, kind="stable")), "y", names, **keywords)


@each_weighting
@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_labels_do_not_matter(weighting, seed):
    table = schools(seed=seed)
    expected = fm.estimate(table, "y", LEVELS, weighting=weighting)
    mixed = shuffled(table, seed)
    assert_same(fm.estimate(mixed, "y", LEVELS, weighting=weighting), expected)
    codebook = np.random.default_rng(seed).permutation(1000)
    relabelled = {
        "y": mixed["y"],
        "school": [f"s{codebook[i]}" for i in mixed["school"].to_pylist()],
        "class": np.asarray(mixed["class"]) % 6,  # Labels recur in other schools.
    }
    assert_same(fm.estimate(relabelled, "y", LEVELS, weighting=weighting), expected)


@each_weighting
@pytest.mark.parametrize(
    "sizes", [[30, (1, 60)], [12, (1, 6), (1, 9)], [6, (2, 5), (1, 4), (1, 5)]]
)
def test_shift_and_scale(weighting, sizes):
    panel = fm.simulate(sizes, distributions="exponential")
    y = (panel.y + 1e9) - 1e9  # Rounded as the shifted input is.
    expected = figures(fm.estimate_csr(y, panel.offsets, weighting=weighting), MOMENTS)
    for result in all_routes(y + 1e9, panel.offsets, weighting=weighting):
        assert_allclose(figures(result, MOMENTS), expected, rtol=1e-9)
    for scale in (1e-9, -3.0, 1e30):
        for result in all_routes(y * scale, panel.offsets, weighting=weighting):
            assert_allclose(
                figures(result, MOMENTS), expected * scale ** np.array([2, 3, 4, 4]), 1e-9
            )


@pytest.mark.parametrize("sizes", [[9, 5], [6, 4, 3], [5, 4, 2, 4]])
def test_balanced_designs_have_one_answer(sizes):
    panel = fm.simulate(sizes, distributions="lognormal")
    first, *rest = (fm.estimate_csr(panel.y, panel.offsets, weighting=w) for w in WEIGHTINGS)
    for result in rest:
        assert_same(result, first)


@each_weighting
@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.3, -7e-200])
def test_constant_data_give_exactly_zero(weighting, value):
    panel = fm.simulate([9, (1, 7), (1, 1500)])
    for result in all_routes(np.full(len(panel.y), value), panel.offsets, weighting=weighting):
        assert not figures(result, MOMENTS).any()
        assert result.mean == value
        assert codes(result) == ["zero_variance"] * 3


@pytest.mark.parametrize("weighting", WEIGHTINGS[:2])
@pytest.mark.parametrize("size", [6, 40, 3000, 100_000])
@pytest.mark.parametrize("where", [0, 2])
def test_a_far_outlier_in_a_first_row_leaves_eight_digits(weighting, size, where):
    rng = np.random.default_rng(size)
    panel = [(rng.integers(0, 9, n) / 8 + n % 7).tolist() for n in (size, 5, size, 7, 4, 9)]
    panel[where][0] = 1e7 + 0.1
    expected = naive_paper.two_levels(panel, weighting, mended=True)
    # One outlier is all residual, so the outer moments are small differences of its powers.
    outer = (1e7 / size) ** np.array([2, 3, 4])
    for result in all_routes(*flatten(panel), weighting=weighting, fourth_moment="within"):
        found = figures(result, MOMENTS[:3])
        assert_allclose(found[1], expected[1], rtol=1e-9)
        assert (abs(found[0] - expected[0]) <= 1e-8 * np.maximum(np.abs(expected[0]), outer)).all()


@each_weighting
@pytest.mark.slow
def test_an_outlying_first_group_among_many(weighting):
    panel = fm.simulate([200_000, (2, 5)], distributions="exponential")
    y, (offsets,) = panel.y.copy(), panel.offsets
    y[: offsets[1]] += 1e6
    backward = fm.estimate_csr(y[::-1], len(y) - offsets[::-1], weighting=weighting)
    assert_same(fm.estimate_csr(y, offsets, weighting=weighting), backward, rtol=1e-8)


@each_weighting
@pytest.mark.parametrize("fourth", ["within", "pooled"])
@pytest.mark.parametrize("place", [0, 3])
def test_one_huge_group_among_small_ones(weighting, fourth, place):
    means, sizes = [3, 50, 8, 21, 4, 13], [4, 7, 2, 5, 1, 9]
    sizes[place] = 3_000_000  # Its fourth power overflows int64.
    expected = naive_general.estimate(means, weighting, fourth, rows=sizes)
    keywords = {"weighting": weighting, "fourth_moment": fourth}
    result = fm.estimate_csr(np.repeat(means, sizes), np.cumsum([0, *sizes]), **keywords)
    assert_allclose(figures(result, MOMENTS)[0], expected[0], rtol=1e-8)


@each_weighting
@pytest.mark.parametrize(
    "sizes", [[60, (1, 40)], [14, (1, 12), (1, 25)], [7, (1, 6), (1, 5), (1, 5)]]
)
def test_cutting_the_work_changes_only_rounding(weighting, sizes, small_blocks):
    panel = fm.simulate(sizes, distributions="exponential", seed=3)
    expected = fm.estimate_csr(panel.y, panel.offsets, weighting=weighting, se=True)
    small_blocks()
    for result in all_routes(panel.y, panel.offsets, weighting=weighting, se=True):
        assert_same(result, expected)


def test_the_same_bits_for_any_thread_count(small_blocks):
    small_blocks()
    panel = fm.simulate([40, (1, 9), (1, 30)])
    results = [list(all_routes(panel.y, panel.offsets, se=True, threads=n)) for n in (1, 2, 5)]
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(("scale", "word"), [(1e100, "large"), (1e200, "large"), (1e-100, "small")])
def test_values_whose_powers_do_not_fit_are_refused(scale, word):
    panel = fm.simulate([20, (3, 8)])
    with pytest.raises(fm.InputError, match=f"too {word}"):
        fm.estimate_csr(panel.y * scale, panel.offsets)


def test_errors_need_twice_the_powers_of_estimates():
    panel = fm.simulate([20, (3, 8)])
    expected = fm.estimate_csr(panel.y, panel.offsets)[1].kurtosis
    assert fm.estimate_csr(panel.y * 1e-45, panel.offsets)[1].kurtosis == pytest.approx(expected)
    with pytest.raises(fm.InputError, match="too small"):
        fm.estimate_csr(panel.y * 1e-45, panel.offsets, se=True)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("depth", [1, 2])
def test_sums_follow_the_weight_away_from_a_light_and_far_first_group(cut, depth, small_blocks):
    """Its mean is the first origin, within a tile of cells and between merged rows alike."""
    panel = ragged(np.random.default_rng(0), depth, 8, 3, 4)
    panel[0], weights = np.full([2] * depth, 1e6).tolist(), [2.0**-100, *[1] * 7]
    expected = figures(fm.estimate_csr(*flatten(panel[1:]), fourth_moment="pooled"), MOMENTS)
    if cut:
        small_blocks()
    result = fm.estimate_csr(*flatten(panel), weights=weights, fourth_moment="pooled")
    assert_allclose(figures(result, MOMENTS), expected, rtol=1e-6)
