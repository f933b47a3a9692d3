"""The note that precision weights would estimate a variance far better."""

import numpy as np
import pytest

import fastmoments as fm
from helpers import codes, message
from naive.inference import has_note

pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


def severe(rng, groups):
    return np.ceil(rng.lognormal(1, 1.25, groups)).astype(int)


def pareto(rng, groups):
    return np.minimum(rng.pareto(1, groups) + 1, 3000).astype(int)


def two_sizes(rng, groups):
    return np.where(rng.random(groups) < 0.9, 2, 100)


def estimate(sizes, variances, seed=0, **keywords):
    panel = fm.simulate(sizes, variances=variances, seed=seed)
    return panel, fm.estimate_csr(panel.y, panel.offsets, **keywords)


def cut_of(result, level):
    (found,) = (n for n in result.notes if (n.code, n.level) == ("noisy_weighting", level))
    return found.figures["cut"]


def by_panel(sizes, variances, panels, **keywords):
    rows = fm.simulate([sizes[0] * panels, *sizes[1:]], variances=variances).to_arrow()
    ids = [name for name in rows.column_names if name != "y"]
    rows = rows.append_column("panel", [np.asarray(rows[ids[0]]) // sizes[0]])
    return fm.estimate_table(rows, "y", ids, by="panel", order=2, **keywords)


@pytest.mark.parametrize("sizes", [severe, pareto, two_sizes])
@pytest.mark.parametrize("variance", [0.01, 0.05])
def test_the_cut_is_that_of_the_textbook_variances(sizes, variance):
    panel, result = estimate([50_000, sizes], [variance, 1])
    v = variance + 1 / np.diff(panel.offsets[0])
    expected = 1 - 1 / np.sqrt(np.mean(v**2) * np.mean(v**-2))
    assert cut_of(result, "group") == pytest.approx(expected, abs=0.06)
    assert f"about {cut_of(result, 'group'):.0%}" in message(result, "noisy_weighting")


@pytest.mark.parametrize(
    ("sizes", "variances"), [([4000, severe], [0.1, 1]), ([100, 20, severe], [1, 0.05, 1])]
)
@pytest.mark.slow
def test_the_cut_is_what_precision_achieves(sizes, variances):
    def spread(weighting):
        table = by_panel(sizes, variances, 200, weighting=weighting)
        return np.asarray(table["mu2"]).reshape(200, -1)[:, -2].std()

    _, result = estimate(sizes, variances)
    achieved = 1 - spread("precision") / spread("group")
    assert cut_of(result, result[-2].name) == pytest.approx(achieved, abs=0.08)


@pytest.mark.parametrize("groups", [20, 100])
@pytest.mark.parametrize(("sizes", "variance"), [((4, 8), 1), ((4, 8), 0.05), (severe, 1)])
def test_it_is_quiet_where_the_weightings_hardly_differ(groups, sizes, variance):
    assert has_note(by_panel([groups, sizes], [variance, 1], 500), "noisy_weighting").mean() < 0.02


@pytest.mark.parametrize("keywords", [{"weighting": "precision"}, {"estimator": "leave-out"}])
def test_it_is_quiet_where_the_advice_does_not_apply(keywords):
    assert "noisy_weighting" not in codes(estimate([5000, severe], [0.01, 1], **keywords)[1])


def test_anova_is_judged_by_its_own_weights():
    panel, result = estimate([5000, pareto], [1, 1], weighting="anova")
    n = np.diff(panel.offsets[0])
    v = 1 + 1 / n
    expected = 1 - n.sum() / np.sqrt(np.sum((n * v) ** 2) * np.sum(v**-2))
    assert cut_of(result, "group") == pytest.approx(expected, abs=0.03)


def test_a_negative_variance_is_not_to_be_reported_if_the_weighting_is_noisy():
    def advice(sizes):
        results = (estimate([3000, sizes], [1e-4, 1], seed)[1] for seed in range(20))
        return message(next(r for r in results if r[0].mu2 < 0), "negative_variance")

    assert "Report the variance as it is" in advice(5)
    assert "Report the variance as it is" not in advice(pareto)


@pytest.mark.filterwarnings("error")
def test_it_is_a_remark_that_does_not_warn():
    assert "noisy_weighting" in codes(estimate([20_000, severe], [0.1, 1], order=2)[1])
