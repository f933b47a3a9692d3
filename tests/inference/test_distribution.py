"""Johnson's curves have the moments that they were given, by SciPy's own reckoning."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import fastmoments as fm

stats = pytest.importorskip("scipy.stats")


@pytest.fixture
def level(wages):
    return fm.estimate(wages, "lwage", "nr")["residual"]


@pytest.mark.parametrize(
    ("skewness", "kurtosis"),
    [(0, 3), (0, 6), (0, 1.8), (0, 3.001), (0, 1.1), (2, 9), (-2, 9), (-2.3, 18.7), (1, 2.5)],
)
def test_the_moments_are_the_levels(level, skewness, kurtosis):
    found = replace(level, mu2=4.0, skewness=skewness, kurtosis=kurtosis).distribution()
    z = np.linspace(-8, 8, 16_001)
    x = np.where(z < 0, found.ppf(stats.norm.cdf(z)), found.isf(stats.norm.sf(z)))
    moments = [np.average(x**power, weights=stats.norm.pdf(z)) for power in (1, 2, 3, 4)]
    assert moments == pytest.approx([0, 4, 8 * skewness, 16 * kurtosis], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("true", [stats.johnsonsu(1, 2), stats.lognorm(0.5)], ids=["SU", "SL"])
def test_a_member_of_the_family_is_recovered(level, true):
    mean, variance, skewness, excess = map(float, true.stats("mvsk"))
    found = replace(level, mu2=variance, skewness=skewness, kurtosis=excess + 3).distribution()
    shares = [0.01, 0.3, 0.99]
    assert found.ppf(shares) == pytest.approx(true.ppf(shares) - mean, rel=1e-4)


def test_what_has_no_distribution_says_why(level, wages):
    with pytest.raises(fm.InputError, match="kurtosis"):
        replace(level, skewness=2.0, kurtosis=4.0).distribution()
    with pytest.raises(fm.InputError, match="order"):
        fm.estimate(wages, "lwage", "nr", order=3)[0].distribution()
    with pytest.raises(fm.InputError, match="variance"):
        fm.estimate(wages, "lwage", ["educ", "nr"], se=True)[0].distribution()


def test_the_density_plot_shows_the_tails(level, wages, command, tmp_path):
    pytest.importorskip("matplotlib")
    figure = fm.estimate(wages, "lwage", "nr").plot(kind="density")
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "linear", "log", "log"]
    (x, johnson), (_, normal) = (line.get_data() for line in figure.axes[3].lines)
    assert johnson == pytest.approx(level.distribution().pdf(x))
    assert normal == pytest.approx(stats.norm.pdf(x, scale=level.sd))
    line = "estimate", "--example", "wages", "--kind", "density"
    assert command(*line, "--plot", tmp_path / "a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "--plot" in command(*line)[2]


def warnings_of(level):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        level.distribution()
    assert all(each.category is fm.MomentsWarning and each.filename == __file__ for each in caught)
    return " ".join(str(each.message) for each in caught)


def test_a_shape_that_is_too_uncertain_warns(wages):
    risk = fm.shocks(wages, "lwage", "nr", "year", se=True, serial_lags=1, categorical="year")
    assert "too uncertain to fix a curve" in warnings_of(risk["transitory"])
    for shape in "normal", "laplace":
        panel = fm.simulate([20_000, 5], distributions=shape)
        assert not warnings_of(fm.estimate_csr(panel.y, panel.offsets, se=True)[0])


def test_a_curve_that_ends_warns_with_its_ends(level):
    uniform = replace(level, mu2=1.0, skewness=0.0, kurtosis=1.8)
    ends = re.search(r"bounded: it runs from (\S+) to (\S+)\.", warnings_of(uniform)).groups()
    assert list(map(float, ends)) == pytest.approx([-(3**0.5), 3**0.5], rel=0.06)
    assert not warnings_of(replace(uniform, kurtosis=2.99))  # Its ends are over 30 SDs out.
