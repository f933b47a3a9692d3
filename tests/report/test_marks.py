"""Doubtful figures look doubtful, in tables and in plots."""

import numpy as np
import pytest

import fastmoments as fm


@pytest.fixture(scope="module")
def weak():
    panel = fm.simulate([60, 4, 5], variances=[1, 0.003, 1], distributions="laplace", seed=3)
    result = fm.estimate_csr(panel.y, panel.offsets, se=True)
    assert result[1].kurtosis > 100
    return result


def drawn(result):
    pytest.importorskip("matplotlib")
    figure = result.plot() if isinstance(result, fm.Moments) else fm.plot_table(result)
    return figure.axes, [text.get_text() for text in figure.legends[0].get_texts()]


def signs(axes, name):
    return [x for line in axes.lines if line.get_label() == name for x in line.get_xdata()]


def test_ratios_to_a_weak_variance_are_unusable_in_tables(weak):
    for text in weak.to_markdown(notes=False), weak.to_latex(notes=False):
        assert text.count("unusable") == 2
        assert "the variance is near zero" in text
        assert f"{weak[1].kurtosis:.0f}" not in text
    assert repr(weak[1].kurtosis) in fm.format_table(weak, "csv")


def test_ratios_to_a_weak_variance_are_left_off_the_scale(weak):
    (_, skewness, kurtosis), legend = drawn(weak)
    assert kurtosis.get_ylim()[1] < weak[1].kurtosis / 4
    assert weak[1].skewness < skewness.get_ylim()[0]
    assert signs(kurtosis, "unusable: variance near zero") == [1]
    assert "unusable: variance near zero" in legend


def test_an_interval_without_an_end_runs_to_the_edge(wages):
    result = fm.estimate(wages[:400], "lwage", "nr", se=True)
    low, high = result[1].interval("kurtosis")
    (*_, kurtosis), legend = drawn(result)
    (segment,) = kurtosis.collections[1].get_segments()
    assert high == np.inf
    assert tuple(segment[:, 1]) == pytest.approx((low, kurtosis.get_ylim()[1]))
    assert 1 in signs(kurtosis, "no upper end")
    assert "no upper end" in legend


def test_an_arm_that_is_cut_is_not_the_shorter_one(wages):
    result = fm.estimate(wages, "lwage", "nr", se=True)
    (low, high), estimate = result[1].interval("kurtosis"), result[1].kurtosis
    (*_, kurtosis), legend = drawn(result)
    assert estimate - low < kurtosis.get_ylim()[1] - estimate < high - estimate
    assert "ends off the scale" in legend


def test_impossible_values_are_hollow(wages):
    (share, _, kurtosis), legend = drawn(fm.estimate_table(wages, "lwage", "nr", by="union"))
    assert np.round(signs(kurtosis, "impossible value")).tolist() == [1]
    assert not signs(share, "impossible value")
    assert "impossible value" in legend


def test_a_dot_without_its_interval_says_so():
    result = fm.estimate_csr([1, 2, 4, 11, 12, 15], [0, 3, 6], se=True)
    (share, *_), legend = drawn(result)
    assert signs(share, "no interval") == [0, 1]
    assert "no interval" in legend


def test_the_footnote_states_the_method(wages):
    result = fm.estimate(wages, "lwage", "nr", estimator="leave-out", weights="educ")
    assert "Estimator: leave-out. Weighting: group. Sampling weights: educ." in result.to_latex()
    assert "Sampling" not in fm.estimate(wages, "lwage", "nr").to_latex()
