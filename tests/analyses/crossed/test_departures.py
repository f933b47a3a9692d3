"""`crossed` on data that break its model: the variances' errors hold, and shapes get a doubt."""

import numpy as np
import pytest

import fastmoments as fm
from helpers import codes

pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


def pass_or_fail(rng, shape):
    """Scores from a logistic model, and the true variances by quadrature."""

    def chances(first, second):
        return 1 / (1 + np.exp(-0.5 - first[:, None] - 1.5 * second))

    points, weights = np.polynomial.hermite_e.hermegauss(40)
    grid, weights = chances(points, points), weights / weights.sum()
    mean = weights @ grid @ weights
    effects = [weights @ (means - mean) ** 2 for means in (grid @ weights, weights @ grid)]
    scores = rng.random(shape) < chances(*map(rng.standard_normal, shape))
    return 1.0 * scores, [*effects, mean * (1 - mean) - sum(effects)]


def unequal_raters(rng, shape, spread=0.4):
    residuals = rng.normal(size=shape) * np.exp(spread * rng.normal(size=shape[1]))
    scores = rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1]) + residuals
    return scores, [1, 1, np.exp(2 * spread**2)]


def crossed(*outcomes, **keywords):
    a, b = np.indices(outcomes[0].shape[:2]).reshape(2, -1).repeat(outcomes[0][0, 0].size, axis=1)
    columns = {f"y{number}": y.ravel() for number, y in enumerate(outcomes)}
    return fm.crossed({"a": a, "b": b} | columns, list(columns), ["a", "b"], **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "shape"),
    [(pass_or_fail, (49, 164)), (unequal_raters, (60, 120))],
)
def test_every_variance_share_and_icc_is_covered(draw, shape):
    rng = np.random.default_rng(0)
    outcomes, (variances, *_) = zip(*(draw(rng, shape) for _ in range(300)), strict=True)
    truths = {(i, "mu2"): variance for i, variance in enumerate(variances)}
    truths |= {(i, "variance_share"): each / sum(variances) for i, each in enumerate(variances)}
    for i in 0, 1:
        truths[i, "icc_consistency"] = variances[i] / (variances[i] + variances[2])
    results = crossed(*outcomes, se=True)
    for (level, name), truth in truths.items():
        low, high = np.transpose([result[level].interval(name) for result in results])
        assert np.mean((low < truth) & (truth < high)) >= 0.9, (level, name)
    assert all("model_mismatch" in codes(result) for result in results)


@pytest.mark.parametrize("draw", [pass_or_fail, unequal_raters])
def test_errors_are_near_the_sum_of_two_jackknives(draw):
    def anova(y):
        (n, m), rows, columns = y.shape, y.mean(axis=1), y.mean(axis=0)
        residual = np.sum((y - rows[:, None] - columns + y.mean()) ** 2) / (n - 1) / (m - 1)
        return rows.var(ddof=1) - residual / m, columns.var(ddof=1) - residual / n, residual

    y, _ = draw(np.random.default_rng(0), (200, 120))
    variance = sum(
        (units - 1) * np.var([anova(np.delete(y, unit, axis)) for unit in range(units)], axis=0)
        for axis, units in enumerate(y.shape)
    )
    found = [level.se["mu2"] for level in crossed(y, se=True)]
    assert found == pytest.approx(np.sqrt(variance), rel=0.1)


@pytest.mark.parametrize("attempts", [1, 3])
def test_two_values_are_a_doubt_for_shapes_without_errors_too(attempts):
    rng = np.random.default_rng(0)
    scores = np.stack([pass_or_fail(rng, (30, 40))[0] for _ in range(attempts)], axis=-1)
    assert "do not report a skewness or kurtosis" in " ".join(str(crossed(7 + 2 * scores)).split())
    assert "model_mismatch" not in codes(crossed(scores, order=2))
    scores[0, 0, 0] = 0.5
    assert "model_mismatch" not in codes(crossed(scores))


@pytest.mark.slow
def test_unequal_raters_who_each_see_few_of_the_subjects():
    rng, a = np.random.default_rng(0), np.arange(1500).repeat(4)
    b = np.concatenate([rng.choice(120, 4, replace=False) for _ in range(1500)])
    draws = {
        f"y{i}": rng.normal(size=1500)[a] + rng.normal(size=120)[b] + rng.normal(0, sd[b])
        for i, sd in enumerate(np.exp(0.4 * rng.normal(size=(600, 120))))
    }
    results = fm.crossed({"a": a, "b": b} | draws, list(draws), ["a", "b"], se=True)
    low, high = np.transpose([result["residual"].interval("mu2") for result in results])
    assert np.mean((low < np.exp(0.32)) & (np.exp(0.32) < high)) >= 0.9


def test_the_doubt_names_the_factor_whose_units_differ_and_is_rare_under_the_model():
    rng = np.random.default_rng(0)
    result = crossed(unequal_raters(rng, (40, 50))[0], se=True)
    assert any("residuals of one 'b' unit" in note.message for note in result.notes)
    alike = crossed(*(unequal_raters(rng, (40, 50), 0.0)[0] for _ in range(60)), se=True)
    assert sum("model_mismatch" in codes(result) for result in alike) <= 2
