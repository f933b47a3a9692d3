"""The ICC, reliability, design effect and the mean's error, against values found in other ways."""

import json

import numpy as np
import pytest

import fastmoments as fm
from helpers import DATA
from panels import schools


def group_means(rows, name="school"):
    ids, y = np.unique(rows[name], return_inverse=True)[1], rows["y"].to_numpy()
    return np.bincount(ids, y) / np.bincount(ids), np.bincount(ids)


@pytest.mark.parametrize("targets", ["item", "rater"])
def test_balanced_data_give_pingouins_one_way_iccs(targets):
    stored = json.loads((DATA / "pingouin_icc.json").read_text())
    level = fm.estimate(stored["rows"], "score", targets, order=2)[0]
    for name in "icc", "reliability":
        assert getattr(level, name) == pytest.approx(stored[f"{targets}, one way"][name], rel=1e-10)


@pytest.mark.parametrize("keywords", [{}, {"weighting": "precision"}, {"estimator": "leave-out"}])
def test_three_levels_against_the_covariance_matrix_of_the_rows(keywords):
    rows = schools(25)
    result = fm.estimate(rows, "y", ["school", "class"], order=2, **keywords)
    school, room = rows["school"].to_numpy(), rows["class"].to_numpy()
    same_school = np.equal.outer(school, school)
    same_class = same_school & np.equal.outer(room, room)
    a, b, e = (level.variance for level in result)
    assert min(a, b, e) > 0
    matrix = a * same_school + b * same_class + e * np.eye(len(rows))

    assert result.design_effect == pytest.approx(matrix.sum() / matrix.trace())
    correlations = np.unique(matrix[same_school] / (a + b + e))
    assert [level.icc for level in result] == pytest.approx(correlations)

    # A unit's best mean is that of generalised least squares.
    inner = [matrix[np.ix_(own, own)] for own in np.unique(same_school, axis=0)]
    of_schools = np.mean([1 / np.linalg.inv(block).sum() for block in inner])
    of_classes = np.mean(b + e / np.unique(same_class, axis=0).sum(axis=1))
    expected = a / of_schools, b / of_classes
    assert (result[0].reliability, result[1].reliability) == pytest.approx(expected)


def test_sampling_weights_enter_the_average_variance_of_a_units_mean():
    rows = schools(25)
    school, room = rows["school"].to_numpy(), rows["class"].to_numpy()
    weights = 1.0 / np.bincount(school) ** 2
    rows = rows.append_column("w", [weights[school]])
    result = fm.estimate(rows, "y", ["school", "class"], order=2, weights="w")
    a, b, e = (level.variance for level in result)
    sizes = [np.unique(room[school == unit], return_counts=True)[1] for unit in range(25)]
    of_means = [a + 1 / np.sum(1 / (b + e / n)) for n in sizes]
    assert result[0].reliability == pytest.approx(a / np.average(of_means, weights=weights))


def test_four_levels_in_by_groups_with_missing_rows():
    rows = fm.simulate([12, (2, 3), (2, 3), (2, 4)], names=["a", "b", "c"], seed=3).to_arrow()
    a, b, c, y = (rows[name].to_numpy() for name in ("a", "b", "c", "y"))
    y = np.where(np.arange(len(y)) % 7 == 0, np.nan, y)
    data = {"a": a, "b": b, "c": c, "y": y, "half": a % 2}
    for half, result in enumerate(fm.estimate(data, "y", ["a", "b", "c"], by="half", order=2)):
        ids = np.column_stack([a, b, c])[(a % 2 == half) & ~np.isnan(y)]
        same = [*np.logical_and.accumulate(ids.T[:, None] == ids.T[..., None]), np.eye(len(ids))]
        taus = [max(level.mu2, 0) for level in result]
        for level in range(3):
            matrix = sum(tau * each for tau, each in zip(taus[level:], same[level:], strict=True))
            blocks = (matrix[np.ix_(own, own)] for own in np.unique(same[level], axis=0))
            variance = np.mean([1 / np.linalg.inv(block).sum() for block in blocks])
            assert result[level].reliability == pytest.approx(taus[level] / variance)


@pytest.mark.parametrize("se", [False, True])
def test_the_error_of_a_mean_of_group_means(se):
    means, _ = group_means(schools())
    result = fm.estimate(schools(), "y", "school", se=se)
    assert result.mean_se == pytest.approx(means.std(ddof=1) / len(means) ** 0.5)


def test_the_error_of_the_mean_of_all_rows_is_the_sandwich():
    means, sizes = group_means(schools())
    scores = sizes * (means - np.average(means, weights=sizes)) / sizes.sum()
    result = fm.estimate(schools(), "y", "school", weighting="observation")
    assert result.mean_se == pytest.approx(np.sqrt(scores @ scores * 40 / 39))


def test_a_cluster_trial_gets_welchs_test_of_the_cluster_means():
    stats = pytest.importorskip("scipy.stats")
    rows = schools()
    rows = rows.append_column("arm", [rows["school"].to_numpy() % 3 == 0])
    means, treated = group_means(rows)[0], np.arange(40) % 3 == 0
    welch = stats.ttest_ind(means[treated], means[~treated], equal_var=False)
    row = fm.estimate_table(rows, "y", "school", by="arm", compare="arm").to_pylist()[-1]
    assert row["mean_diff"] == pytest.approx(means[treated].mean() - means[~treated].mean())
    assert row["mean_diff"] / row["mean_diff_se"] == pytest.approx(welch.statistic)
    assert row["mean_diff_p"] == pytest.approx(welch.pvalue, abs=0.02)


@pytest.mark.slow
def test_intervals_cover():
    icc, size, covered = 0.2, 10, []
    truth = icc, icc / (icc + (1 - icc) / size), 1 + (size - 1) * icc, 0
    for seed in range(300):
        panel = fm.simulate([60, size], variances=[icc, 1 - icc], seed=seed)
        r = fm.estimate_csr(panel.y, panel.offsets, order=2, se=True)
        ends = [*map(r[0].interval, ["icc", "reliability"])]
        ends += map(r.interval, ["design_effect", "mean"])
        covered.append([low < true < high for (low, high), true in zip(ends, truth, strict=True)])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 4, abs=0.04)
