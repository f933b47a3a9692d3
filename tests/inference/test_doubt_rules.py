"""Each doubt is raised just where its rule says, in many panels on both sides of its limits."""

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import codes
from naive.inference import as_rows, has_note


def assert_straddles(values, limit, margin=0.15):
    """Some lie just under the limit and some just over it, so that a wrong limit shows."""
    ratios = np.asarray(values) / limit
    assert ((ratios > 1 - margin) & (ratios < 1)).any()
    assert ((ratios > 1) & (ratios < 1 + margin)).any()


def by_panel(y, **keywords):
    return fm.estimate_table(as_rows(y), "y", "group", by="panel", **keywords)


def outer(table, name):
    return np.asarray(table[name])[::2]


def serial_gaps(y):
    """Half the variance of a change less the residual variance, in SEs and as a share of that."""
    groups, changes = y.shape[1], np.diff(y)
    means = np.array([changes.mean(axis=2), (changes**2).mean(axis=2), y.var(axis=2, ddof=1)])

    def gap(change, squared_change, residual):
        return (squared_change - change**2) / 2 - residual

    without_each = gap(*(means.sum(axis=2, keepdims=True) - means) / (groups - 1))
    se = without_each.std(axis=1) * np.sqrt(groups - 1)
    whole = np.abs(gap(*means.mean(axis=2)))
    return whole / se, whole / means[2].mean(axis=1)


@pytest.mark.parametrize(("groups", "autocorrelation"), [(20, 0.3), (20, -0.3), (300, 0.13)])
def test_serial_correlation(groups, autocorrelation):
    y = fm.simulate([60 * groups, 8], autocorrelation=autocorrelation).y.reshape(60, groups, 8)
    errors, share = serial_gaps(y)
    if groups == 20:
        assert_straddles(errors[share > 0.1], 3)
    else:
        assert_straddles(share[errors > 3], 0.1)
    noted = has_note(by_panel(y, time="time", order=2), "serial_correlation").any(axis=1)
    np.testing.assert_array_equal(noted, (errors > 3) & (share > 0.1))


def faint_effects(variance=0.13, distributions="normal"):
    drawn = fm.simulate([300 * 40, 5], variances=[variance, 1], distributions=distributions)
    return drawn.y.reshape(300, 40, 5)


def noise_of_anova(y):
    """The SE of the difference of two independent mean squares, under no effects."""
    _, groups, size = y.shape
    of_mean = y.var(axis=2, ddof=1).mean(axis=1) / size
    return of_mean * np.sqrt(2 / (groups - 1) + 2 / (groups * (size - 1)))


def noise_of_leave_out(y):
    """The SE of the variance of independent means, each with its own estimated variance."""
    _, groups, size = y.shape
    of_means = y.var(axis=2, ddof=1) / size
    return np.sqrt(2 * (of_means**2).mean(axis=1) / (groups - 1))


@pytest.mark.parametrize(
    ("estimator", "noise"), [("independent", noise_of_anova), ("leave-out", noise_of_leave_out)]
)
def test_a_variance_is_weak_under_three_times_its_noise(estimator, noise):
    y = faint_effects()
    variance = y.mean(axis=2).var(axis=1, ddof=1) - y.var(axis=2, ddof=1).mean(axis=1) / 5
    assert_straddles(variance / noise(y), 3)
    noted = has_note(by_panel(y, estimator=estimator), "weak_variance")[:, 0]
    np.testing.assert_array_equal(noted, (variance > 0) & (variance < 3 * noise(y)))


def test_a_variance_is_weak_under_twice_its_standard_error():
    y = faint_effects(2, "exponential")
    table = by_panel(y, se=True)
    variance, se = outer(table, "mu2"), outer(table, "mu2_se")
    assert (variance > 3 * noise_of_anova(y)).all()
    assert_straddles(variance / se, 2)
    np.testing.assert_array_equal(has_note(table, "weak_variance")[:, 0], variance < 2 * se)


def test_impossible_moments_break_pearsons_inequality():
    table = by_panel(faint_effects(0.5, ["exponential", "normal"]))
    kurtosis, least = outer(table, "kurtosis"), 1 + outer(table, "skewness") ** 2
    assert_straddles(kurtosis, least)
    np.testing.assert_array_equal(has_note(table, "impossible_moments")[:, 0], kurtosis < least)


@pytest.mark.parametrize(("order", "enough"), [(2, 100), (3, 250), (4, 500)])
def test_few_groups(order, enough):
    for groups in enough - 1, enough:
        panel = fm.simulate([groups, 5])
        result = fm.estimate_csr(panel.y, panel.offsets, se=True, order=order)
        assert ("few_groups" in codes(result)) == (groups < enough)


@pytest.fixture(scope="module")
def checked_levels():
    """From panels that break the model by a little or a lot, each with whether it is weak."""
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        panel = fm.simulate(
            [int(rng.choice([300, 12_000])), (2, 9)],
            variances=[rng.choice([0.01, 1, 2]), 1],
            spread_with_effect=rng.uniform(0, 0.4),
            size_with_effect=rng.uniform(0, 0.7),
            seed=rng,
        )
        result = fm.estimate_csr(panel.y, panel.offsets, se=True)
        noted = {(note.code, note.level) for note in result.notes}
        for level in result:
            assert (("model_mismatch", level.name) in noted) == bool(level.check.differs)
            found.append((level, ("weak_variance", level.name) in noted))
    return found


@pytest.mark.parametrize(
    ("name", "share", "least"), [("mu2", 0.1, 0), ("skewness", 0, 0.25), ("kurtosis", 0.1, 0.5)]
)
def test_a_mismatch_is_clear_and_material(checked_levels, name, share, least):
    checks = [level.check for level, _ in checked_levels]
    estimate, leave_out, se = np.transpose(
        [(c.estimate[name], c.leave_out[name], c.se[name]) for c in checks]
    )
    usable = np.array([name == "mu2" or not weak for _, weak in checked_levels])
    gap, material = np.abs(estimate - leave_out), np.maximum(share * np.abs(estimate), least)
    material = np.clip([level.se[name] for level, _ in checked_levels], material / 2, material)
    is_clear, is_material = gap > 3 * se, gap > material
    assert_straddles(gap[usable & is_material], 3 * se[usable & is_material], 0.3)
    assert_straddles(gap[usable & is_clear], material[usable & is_clear], 0.3)
    differs = [name in check.differs for check in checks]
    np.testing.assert_array_equal(differs, usable & is_clear & is_material)


def test_the_shape_of_a_weak_variance_is_no_mismatch():
    panel = fm.simulate([400, 5], spread_with_effect=1, seed=19)
    level = fm.estimate_csr(panel.y, panel.offsets, se=True)[0]
    assert level.mu2 < 2 * level.se["mu2"]
    gap = abs(level.check.estimate["skewness"] - level.check.leave_out["skewness"])
    assert gap > max(3 * level.check.se["skewness"], 0.25)
    assert "skewness" not in level.check.differs


class Query:
    """A source that gives one table until its rows have been read, and another after that."""

    def __init__(self, first, later):
        self.table, self.later = first, later

    def __arrow_c_stream__(self, requested_schema=None):
        def batches():
            yield from self.table.to_batches()
            self.table = self.later

        return pa.RecordBatchReader.from_batches(self.table.schema, batches()).__arrow_c_stream__()


def test_a_second_pass_may_reorder_rows_but_not_regroup_them():
    x, y = np.random.default_rng(0).normal(size=(2, 100))
    x[0] = y[0] = 0  # No sum of numbers can tell where this row is.
    group = np.arange(100) // 5
    rows = pa.table({"group": group, "x": x, "y": y})
    expected = fm.estimate(rows, "y", "group", covariates="x")
    reordered = fm.estimate(Query(rows, rows[::-1]), "y", "group", covariates="x")
    assert reordered[0].mu2 == pytest.approx(expected[0].mu2)
    regrouped = rows.set_column(0, "group", [np.r_[7, group[1:]]])
    with pytest.raises(fm.InputError, match="same rows"):
        fm.estimate(Query(rows, regrouped), "y", "group", covariates="x")
