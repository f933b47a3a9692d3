"""`simulate` draws what it says it draws."""

import numpy as np
import pytest

import fastmoments as fm
from helpers import STATISTICS

SHAPES = ["normal", "uniform", "laplace", "student", "exponential", "lognormal"]


@pytest.mark.parametrize("first", range(0, 6, 2))
def test_estimates_recover_the_truth(first):
    shapes = (SHAPES * 2)[first : first + 3]
    panel = fm.simulate([60_000, (2, 5), (2, 6)], distributions=shapes, variances=[2, 1, 0.5])
    result = fm.estimate_csr(panel.y, panel.offsets, se=True)
    assert abs(result.mean) < 0.03
    for level in result:
        for name in STATISTICS:
            assert abs(getattr(level, name) - panel.truth[level.name][name]) < 4 * level.se[name]


def test_sizes_and_seeds():
    sizes = [3, [1, 2, 3], (2, 4), lambda rng, units: np.arange(units) + 1]
    panel = fm.simulate(sizes, names=["a", "b", "c"], seed=5)
    a, b, c = map(np.diff, panel.offsets)
    assert (a.tolist(), set(b) <= {2, 3, 4}, c.tolist()) == (
        [1, 2, 3],
        True,
        [*range(1, len(c) + 1)],
    )
    assert panel.to_arrow().column_names == ["a", "b", "c", "y"]
    assert np.array_equal(panel.y, fm.simulate(sizes, seed=5).y)
    assert not np.array_equal(panel.y, fm.simulate(sizes, seed=6).y)


@pytest.mark.parametrize(
    ("sizes", "keywords"),
    [
        ([5], {}),
        ([5, 0], {}),
        ([2, (4, 3)], {}),
        ([5, [1, 2]], {}),
        ([5, 2.5], {}),
        ([5, 3], {"variances": [1]}),
        ([5, 3], {"variances": -1}),
        ([5, 3], {"distributions": "cauchy"}),
        ([5, 3], {"autocorrelation": 1}),
        ([5, 3], {"autocorrelation": 0.5, "names": "time"}),
        ([5, 3], {"size_with_effect": 2}),
        ([5, 3], {"size_with_effect": 0.5, "variances": [0, 1]}),
        ([5, 3], {"spread_varies": "much"}),
        ([5, 3], {"spread_with_effect": 0.3, "distributions": "student"}),
        ([5, 3], {"rates": [0.5, 1.5]}),
        ([5, 3, 2], {"rates": [0.1, 0.5]}),
        ([5, 3], {"rates": [0.1, 0.5], "variances": 2}),
    ],
)
def test_bad_designs(sizes, keywords):
    with pytest.raises(fm.InputError, match=next(iter(keywords), "size")):
        fm.simulate(sizes, **keywords)


def test_a_seed_keeps_its_released_draws():
    panel = fm.simulate(
        [3, (1, 3), (2, 4)],
        distributions=["laplace", "student", "exponential"],
        variances=[2, 1, 3],
    )
    assert (len(panel.y), panel.y[0], panel.y[-1]) == pytest.approx(
        (12, 0.3127285197767842, -3.382898248746799), rel=1e-12
    )
    assert panel.time is None


def residual_moments(panel):
    """mu2, mu3, mu4 and the mean squared variance, from the first four rows of each group."""
    a, b, c, d = (panel.y[panel.offsets[-1][:-1] + i] for i in range(4))
    mu2, mu3 = (a - b) * (a - c), (a - b) * (a - c) * (a - d)
    square = (a - b) ** 2 * (c - d) ** 2 / 4
    return np.array([mu2, mu3, (a - b) ** 4 / 2 - 3 * square, square])


@pytest.mark.parametrize(
    "keywords",
    [
        {"spread_varies": 0.3, "distributions": "exponential"},
        {
            "spread_with_effect": 0.3,
            "distributions": ["normal", "exponential"],
            "variances": [4, 2],
        },
        {"spread_with_effect": 0.4, "spread_varies": 0.1, "distributions": "uniform"},
        {"spread_with_effect": 0.15, "distributions": ["laplace", "uniform"]},
        {"spread_with_effect": -0.5, "distributions": "exponential"},
        {"spread_with_effect": 0.3, "size_with_effect": 0.8},
        {"rates": [0.1, 0.1, 0.1, 0.7]},
        {"rates": [0.05, 0.4], "size_with_effect": -0.9},
    ],
)
def test_the_residual_has_its_true_moments_when_spread_differs(keywords):
    panel = fm.simulate([200_000, (4, 9)], **keywords)
    sizes, truth = np.diff(panel.offsets[0]), panel.truth["residual"]
    draws = residual_moments(panel) * sizes / sizes.mean()
    square = truth["mu2"] ** 2 * (1 + truth["spread_cv"] ** 2)
    error = draws.mean(axis=1) - [truth["mu2"], truth["mu3"], truth["mu4"], square]
    assert np.all(np.abs(error) < 4 * draws.std(axis=1) / np.sqrt(len(sizes)))
    assert truth["kappa4"] == pytest.approx(truth["mu4"] - 3 * square)


@pytest.mark.parametrize("strength", [-0.7, 0.7])
def test_sizes_follow_the_effects(strength):
    plain = fm.simulate([5000, (2, 30)], variances=[1, 0])
    panel = fm.simulate([5000, (2, 30)], variances=[1, 0], size_with_effect=strength)
    sizes, effects = np.diff(panel.offsets[0]), panel.y[panel.offsets[0][:-1]]
    assert sorted(sizes) == sorted(np.diff(plain.offsets[0]))
    assert np.corrcoef(sizes, effects)[0, 1] == pytest.approx(strength, abs=0.05)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.7])
@pytest.mark.slow
def test_serial_correlation_is_stationary(rho):
    panel = fm.simulate(
        [200_000, 6], distributions="exponential", variances=[0, 2], autocorrelation=rho
    )
    y, truth = panel.y.reshape(-1, 6), panel.truth["residual"]
    assert np.allclose(np.corrcoef(y.T)[0], rho ** np.arange(6), atol=0.01)
    for k in 2, 3, 4:
        error = (y**k).mean(axis=0) - truth[f"mu{k}"]
        assert np.all(np.abs(error) < 4 * (y**k).std(axis=0) / np.sqrt(len(y)))
    assert panel.to_arrow().column_names == ["group", "time", "y"]
    assert panel.time[:8].tolist() == [0, 1, 2, 3, 4, 5, 0, 1]


def test_rates_at_two_depths():
    panel = fm.simulate([40_000, 4, 4], rates=[[0.1, 0.3], [0.3, 0.9]], names=["a", "b"])
    assert set(np.unique(panel.y)) == {0.0, 1.0}
    assert [panel.truth[name]["mu2"] for name in panel.truth] == pytest.approx([0.04, 0.05, 0.15])
    assert panel.truth["b"]["spread_cv"] == pytest.approx(0.8)
    for level in fm.estimate_csr(panel.y, panel.offsets, order=2, names=panel.names):
        assert level.mu2 == pytest.approx(panel.truth[level.name]["mu2"], abs=0.002)


def shape_of(values):
    deviations = values - values.mean()
    mu2, mu3, mu4 = (np.mean(deviations**k) for k in (2, 3, 4))
    return [mu2, mu3 / mu2**1.5, mu4 / mu2**2]


def true_shape(panel, level):
    return [panel.truth[level][name] for name in ("mu2", "skewness", "kurtosis")]


def test_a_moving_average_has_its_true_moments_and_correlations():
    keywords = {"variances": [0, 2], "distributions": "exponential", "moving_average": [0.8, -0.5]}
    panel = fm.simulate([200_000, 4], **keywords)
    y = panel.y.reshape(-1, 4)
    for time in 0, 3:
        assert shape_of(y[:, time]) == pytest.approx(true_shape(panel, "residual"), rel=0.05)
    expected = [1, (0.8 - 0.8 * 0.5) / 1.89, -0.5 / 1.89, 0]
    assert np.corrcoef(y.T)[0] == pytest.approx(expected, abs=0.01)
    assert np.corrcoef(y[:-1, -1], y[1:, 0])[0, 1] == pytest.approx(0, abs=0.01)
    assert panel.time[:5].tolist() == [0, 1, 2, 3, 0]


def test_a_random_walk_adds_shocks_that_last():
    keywords = {"sizes": [100_000, (2, 5)], "distributions": "laplace"}
    panel = fm.simulate(**keywords, random_walk=0.25, walk_distribution="exponential")
    walk = panel.y - fm.simulate(**keywords).y
    assert not walk[panel.time == 0].any()
    steps = np.diff(walk)[panel.time[1:] > 0]
    assert true_shape(panel, "permanent") == [0.25, 2, 9]
    assert shape_of(steps) == pytest.approx([0.25, 2, 9], rel=0.05)
    assert true_shape(panel, "transitory") == [1, 0, 6]
    assert panel.truth["permanent"]["variance_share"] == 0.2


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"random_walk": -1}, "must be a variance"),
        ({"random_walk": True}, "must be a variance"),
        ({"walk_distribution": "laplace"}, "needs random_walk"),
        ({"random_walk": 1, "names": "permanent"}, "names a shock"),
        ({"random_walk": 1, "rates": [0.5]}, "rates settles"),
        ({"moving_average": "0.5"}, "list of numbers"),
        ({"moving_average": 0.5, "autocorrelation": 0.5}, "not both"),
        ({"moving_average": 0.5, "names": "time"}, "With moving_average"),
    ],
)
def test_bad_keywords_for_time_are_refused(keywords, words):
    with pytest.raises(fm.InputError, match=words):
        fm.simulate([5, 3], **keywords)
