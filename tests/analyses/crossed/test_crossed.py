"""`crossed`. Coverage and the rate of `sorting` are measured in benchmarks/accuracy/crossed.py."""

import json
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._analyses.crossed import design, gathering
from fastmoments._analyses.crossed import errors as crossed_errors
from helpers import DATA, MOMENTS, assert_same_table, codes, errors, figures, outside, shuffled
from naive import crossed as naive_crossed

FACTORS = ["a", "b"]
GOLDEN = json.loads((DATA / "golden_time_crossed.json").read_text())
PINGOUIN = json.loads((DATA / "pingouin_icc.json").read_text())
ICCS = list(PINGOUIN["item"])


def drawn(sizes, crossed, **keywords):
    keywords = {"distributions": "exponential"} | keywords
    return fm.simulate(sizes, crossed=crossed, **keywords).to_arrow()


def crossed(rows, factors=FACTORS, **keywords):
    return fm.crossed(rows, "y", factors, **keywords)


def arrays(rows):
    return [rows[name].to_numpy() for name in ("a", "b", "y")]


def message(result, code):
    return next(note.message for note in result.notes if note.code == code)


def few_repeats(generator, cells):
    return np.where(np.arange(cells) % 16, 1, 3)


# Sizes, and variances for the weights.
DESIGNS = {
    "single rows": ([9, (1, 5)], [1.0, 2, 3]),
    "few repeats": ([9, (2, 5), few_repeats], [2.0, 0, 1]),
    "interaction": ([9, (1, 5), (1, 5)], [1.0, 2, 0.5, 4]),
    "small cells": ([9, (1, 5), (1, 3)], [1.0, 2, 0.5, 4]),
}


@pytest.mark.parametrize(
    "panel", [p for p in GOLDEN if "a" in p["columns"]], ids=lambda p: p["name"]
)
def test_exact_values(panel):
    rows = dict(zip(panel["columns"], np.array(panel["rows"]).T, strict=True))
    for case in panel["cases"]:
        expected = [case["expected"][name] for name in MOMENTS]
        assert_allclose(figures(crossed(rows, **case["options"]), MOMENTS).T, expected, 1e-9)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_estimator_of_the_loadings(name, seed):
    sizes, variances = DESIGNS[name]
    rows, names = drawn(sizes, 6, seed=seed), ("mu2", "mu3", "kappa4")
    result, (a, b, y), residual = crossed(rows, variances=variances), arrays(rows), None
    if len(variances) == 4:
        by_cell = fm.estimate({"cell": 6 * a + b, "y": y}, "y", "cell")
        assert_allclose(figures(result, MOMENTS)[-1], figures(by_cell, MOMENTS)[-1], 1e-10)
        residual = figures(by_cell, names)[-1]
    expected = naive_crossed.cumulants(a, b, y, np.array(variances), residual)
    assert_allclose(figures(result, names).T, expected, 1e-8)


@pytest.mark.parametrize("name", DESIGNS)
def test_orders_2_and_3_are_exactly_unbiased(name):
    """Over the terms of one component, the estimates add up to 1 for it and 0 for the others."""
    sizes, variances = DESIGNS[name]
    a, b, _ = arrays(drawn(sizes, 6))
    components = [*[a, b, 6 * a + b][: len(variances) - 1], np.arange(len(a))]
    for level, units in enumerate(components):
        terms = {f"y{unit}": 1.0 * (units == unit) for unit in np.unique(units)}
        results = fm.crossed({"a": a, "b": b} | terms, list(terms), FACTORS, variances=variances)
        total = sum(figures(result, ("mu2", "mu3")) for result in results)
        assert_allclose(total.T, [np.eye(len(components))[level]] * 2, atol=1e-11)


def test_a_large_panel_shows_its_true_shapes():
    shapes = ["exponential", "uniform", "laplace", "normal"]
    panel = fm.simulate([20_000, (2, 8), (1, 4)], crossed=5000, distributions=shapes)
    for level in crossed(panel.to_arrow(), se=True):
        for name in "mu2", "skewness", "kurtosis":
            truth = panel.truth[level.name][name]
            assert abs(getattr(level, name) - truth) < 3.5 * level.se[name] < 0.5 * max(truth, 1)


@pytest.mark.parametrize("sizes", [[40, (1, 7)], [40, (1, 7), (1, 4)]])
def test_swapping_the_factors_swaps_the_results(sizes):
    rows = drawn(sizes, 15)
    one, other = crossed(rows, se=True), crossed(rows, ["b", "a"], se=True)
    swapped = [1, 0, *range(2, len(one))]
    assert_allclose(figures(other)[swapped], figures(one), 1e-9)
    assert_allclose(figures(other, ICCS)[swapped], figures(one, ICCS), 1e-9)
    assert_allclose(errors(other)[swapped], errors(one), 1e-8)
    terms = [("a", "mu2"), ("b", "mu3"), ("residual", "mu2")]
    assert_allclose(other.covariance(terms), one.covariance(terms), 1e-8)


@pytest.mark.parametrize("sizes", [[12, (1, 7)], [12, (1, 7), (1, 4)]])
def test_either_factor_may_be_the_one_that_is_swept(sizes):
    """With as many units of each, it is the first. With more of the second, it is that."""
    rows = drawn(sizes, 12, seed=2)
    one, other = crossed(rows, se=True), crossed(rows, ["b", "a"], se=True)
    assert one["a"].count == one["b"].count
    assert_allclose(errors(other)[[1, 0]], errors(one)[:2], 1e-8)
    (a, b, y), variances = arrays(drawn([5, (3, 7)], 12)), np.array([1.0, 2, 3])
    found = crossed({"a": a, "b": b, "y": y}, variances=variances)
    expected = naive_crossed.cumulants(a, b, y, variances)
    assert_allclose(figures(found, ("mu2", "mu3", "kappa4")).T, expected, 1e-8)


@pytest.mark.parametrize(
    ("file", "y", "factors", "variances"),
    [
        ("insteval", "y", ["s", "d"], [0.1018, 0.2698, 1.392]),
        ("penicillin", "diameter", ["plate", "sample"], [0.7169, 3.731, 0.3024]),
        ("machines", "score", ["Worker", "Machine"], [22.86, 46.39, 13.91, 0.9246]),
    ],
)
def test_real_data(file, y, factors, variances):
    result = fm.crossed(outside(f"crossed/{file}.csv"), y, factors, se=True)
    assert [float(f"{level.mu2:.4g}") for level in result] == variances
    assert not {"sorting", "crossed_ids"} & set(codes(result))


@pytest.mark.parametrize("factors", [["item", "rater"], ["rater", "item"]])
def test_the_iccs_are_pingouins(factors):
    result = fm.crossed(PINGOUIN["rows"], "score", factors, se=True)
    for target in factors:
        for name, expected in PINGOUIN[target].items():
            low, high = result[target].interval(name)
            assert getattr(result[target], name) == pytest.approx(expected, rel=1e-10)
            assert 0 <= low < expected < high <= 1


def test_the_icc_of_a_mean_follows_the_sizes():
    rows = drawn([30, (2, 6), (1, 3)], 8)
    result, (a, b, _) = crossed(rows), arrays(rows)
    target, rater, both, residual = (level.mu2 for level in result)
    sizes = [np.unique(b[a == unit], return_counts=True)[1] for unit in range(30)]
    error = np.mean([np.mean(rater + both + residual / n) / len(n) for n in sizes])
    assert result["a"].icc_agreement_mean == pytest.approx(target / (target + error))


def test_errors_of_a_small_complete_design_are_those_of_anova():
    """A mean square has the variance 2 MS² / df. So few normal units show no heavier tails."""
    rows = drawn([4, 3, 2], 3, distributions="uniform", variances=[9, 9, 2, 1], seed=1)
    result = crossed(rows, se=True, order=2)
    a, b, both, residual = (level.mu2 for level in result)
    of_cells = residual + 2 * both
    of_a, of_b = of_cells + 6 * a, of_cells + 8 * b
    assert min(a, b, both) > 0
    assert result["a"].se["mu2"] == pytest.approx(
        np.sqrt(2 * of_a**2 / 3 + of_cells**2 / 3) / 6, 0.1
    )
    assert result["b"].se["mu2"] == pytest.approx(
        np.sqrt(2 * of_b**2 / 2 + of_cells**2 / 3) / 8, 0.1
    )
    assert result.mean_se == pytest.approx(np.sqrt(a / 4 + b / 3 + both / 12 + residual / 24))
    assert result["b"].df["mu2"] < 2.5
    assert result["b"].interval("mu2")[1] > 10 * b
    assert "'b' has only 3 units" in " ".join(note.message for note in result.notes)


@pytest.mark.slow
def test_errors_match_the_spread_over_draws_of_a_sparse_design():
    a, b, _ = arrays(drawn([400, (1, 4)], 150))
    rng, names = np.random.default_rng(0), ("mu2", "mu3", "kappa4")
    draws = {
        f"y{i}": rng.normal(size=400)[a] + rng.normal(size=150)[b] + rng.normal(0, 0.6, len(a))
        for i in range(200)
    }
    results = fm.crossed({"a": a, "b": b} | draws, list(draws), FACTORS, se=True)
    spread = np.std([figures(result, names) for result in results], axis=0)
    se = np.array([[[level.se[n] for n in names] for level in result] for result in results])
    assert_allclose(np.sqrt(np.mean(se**2, axis=0)), spread, rtol=0.25)


def test_few_cells_of_like_residuals_have_the_errors_of_k_statistics():
    """Every cell holds the same residuals, so only normal theory can give them an error."""
    a, b, row = np.indices((4, 4, 50)).reshape(3, -1)
    residual = crossed({"a": a, "b": b, "y": a + b * b + a * b + row % 2}, se=True)["residual"]
    n, variance = 50, residual.mu2
    of_one_cell = [  # Fisher's, for normal values.
        2 * variance**2 / (n - 1),
        6 * variance**3 * n / (n - 1) / (n - 2),
        24 * variance**4 * n * (n + 1) / (n - 1) / (n - 2) / (n - 3),
    ]
    found = [residual.se[name] for name in ("mu2", "mu3", "kappa4")]
    assert_allclose(found, np.sqrt(np.divide(of_one_cell, 16)), rtol=0.05)


def test_the_residuals_errors_are_those_of_leaving_out_each_cell():
    rows = drawn([40, 10, (2, 6)], 10)
    a, b, y = arrays(rows)
    by_cell = fm.estimate({"cell": 10 * a + b, "y": y}, "y", "cell", se=True)["residual"]
    found = crossed(rows, se=True)["residual"]
    for name in "mu2", "mu3", "kappa4":
        assert found.se[name] == pytest.approx(by_cell.se[name], rel=0.02)


def test_heavy_tails_widen_the_error_of_a_variance():
    """That of n independent values has the variance (m4 - m2²) / n."""
    rng, (a, b) = np.random.default_rng(0), np.indices((1500, 40)).reshape(2, -1)
    effects, residuals = rng.exponential(3, 1500), rng.exponential(1, len(a))
    y = effects[a] + rng.normal(size=40)[b] + residuals
    result = crossed({"a": a, "b": b, "y": y}, se=True)
    for name, values in ("a", effects), ("residual", residuals):
        squares = (values - values.mean()) ** 2
        expected = squares.std() / np.sqrt(len(values))
        assert result[name].se["mu2"] == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(("sizes", "raters", "sd"), [([3] * 9 + [60], 100, 3), ([3], 600, 0.3)])
@pytest.mark.slow
def test_errors_match_the_spread_under_rare_large_effects(monkeypatch, sizes, raters, sd):
    """Such effects reach the sorting check through uneven sizes, and a sparse design's residual."""
    monkeypatch.setattr(crossed_errors, "_CLEAR", 0.0)
    monkeypatch.setattr(crossed_errors, "_MATERIAL", 0.0)
    rng, a = np.random.default_rng(0), np.repeat(np.arange(600), np.resize(sizes, 600))
    b = np.concatenate([rng.choice(raters, size, replace=False) for size in np.bincount(a)])
    draws = {
        f"y{i}": 10.0 * (rng.random(600) < 0.05)[a] + rng.normal(0, sd, len(a)) for i in range(100)
    }
    results = fm.crossed({"a": a, "b": b} | draws, list(draws), FACTORS, se=True)
    checks = [n.figures for result in results for n in result.notes if n.code == "sorting"]
    gaps = [(check["expected"] - check["observed"], check["se"]) for check in checks]
    residuals = [(result[-1].mu2, result[-1].se["mu2"]) for result in results]
    for estimates, se in np.transpose(gaps), np.transpose(residuals):
        assert np.sqrt(np.mean(se**2)) == pytest.approx(estimates.std(), rel=0.15)


def test_the_covariance_has_the_squared_errors_and_survives_a_pickle():
    result = pickle.loads(pickle.dumps(crossed(drawn([40, (2, 7)], 15), se=True)))
    assert_allclose(result.covariance().diagonal(), errors(result).ravel() ** 2)
    assert_allclose(
        result.covariance([("b", "icc_agreement")]), result["b"].se["icc_agreement"] ** 2
    )


def test_derive_works_on_each_by_group_but_not_across_them():
    rows = drawn([80, (2, 7), (1, 3)], 15)
    results = crossed(rows.append_column("half", [arrays(rows)[0] % 2]), by="half", se=True)
    for result in results:
        share = result.derive(lambda r: r["b"].mu2 / sum(level.mu2 for level in r))
        assert share.se == pytest.approx(result["b"].se["variance_share"], rel=1e-3)
    with pytest.raises(fm.InputError, match="crossed cannot give it"):
        results.derive(lambda r: r[1]["a"].mu2 - r[0]["a"].mu2)


@pytest.mark.parametrize("sorting", [0.5, -0.5])
def test_sorting_is_noted(sorting):
    rows = drawn([2000, (2, 6)], 300, distributions="normal", sorting=sorting)
    result, (_, _, y) = crossed(rows, se=True), arrays(rows)
    (found,) = (note for note in result.notes if note.code == "sorting")
    assert found.figures["observed"] == pytest.approx(y.var(ddof=1))
    assert np.sign(found.figures["expected"] - y.var()) == np.sign(sorting)
    assert "leave-out fixed-effects" in found.message
    assert "sorting" not in codes(crossed(drawn([2000, (2, 6)], 300), se=True))


def test_the_interaction_needs_a_quarter_of_the_rows_and_may_differ_by_group():
    a, b = np.indices((7, 4)).reshape(2, -1)
    parts = []
    for repeated in 3, 4:
        rows = np.r_[0:28, 0:repeated]
        y = np.random.default_rng(0).normal(size=len(rows))
        parts.append(pa.table({"a": a[rows], "b": b[rows], "y": y, "part": [repeated] * len(y)}))
    without, fitted = crossed(pa.concat_tables(parts), by="part", se=True)
    assert [level.name for level in without] == ["a", "b", "residual"]
    assert [level.name for level in fitted] == ["a", "b", "a:b", "residual"]
    assert "19% do" in message(without, "interaction")
    assert "25% of the rows" in message(fitted, "interaction")
    assert_allclose(errors(without), errors(crossed(parts[0], se=True)))
    assert np.isnan(fitted["a"].mu3)
    assert "too few cells hold 3 or more rows" in message(fitted, "not_identified")


@pytest.mark.parametrize("factors", [["school", "pupil"], ["pupil", "school"]])
def test_nested_factors_are_an_error_that_gives_the_call(factors):
    rows = fm.simulate([8, 4, 3], names=["school", "pupil"]).to_arrow()
    with pytest.raises(fm.InputError, match=r"estimate\(data, 'y', \['school', 'pupil'\]\)"):
        crossed(rows, factors)


def test_too_few_units_or_links_give_nan_and_say_why():
    with pytest.warns(fm.MomentsWarning, match="needs 3 units of each factor, and 'b' has 2"):
        result = crossed(drawn([20, 2], 2), se=True)
    assert np.isfinite(errors(result)[:, 0]).all()
    assert np.isnan(figures(result, ("mu3", "mu4"))).all()
    assert "not_identified" not in codes(crossed(drawn([20, 2], 2), order=2))

    # In each star, one unit meets three that meet no other. No cell has both kinds of neighbour.
    stars = {"a": [0, 0, 0, 1, 2, 3], "b": [0, 1, 2, 3, 3, 3], "y": [1.0, 4, 2, 8, 5, 7]}
    with pytest.raises(fm.InputError, match="too few units of"):
        crossed(stars)
    good = drawn([8, 4], 5)
    rows = pa.concat_tables([good, pa.table(stars)])
    rows = rows.append_column("part", [[0] * len(good) + [1] * 6])
    fine, lost = crossed(rows, by="part", se=True)
    assert np.isfinite(fine["a"].se["mu2"])
    assert np.isnan(figures(lost)).all()
    assert codes(lost) == ["not_identified"]


def test_exactly_additive_and_constant_outcomes():
    a, b = np.indices((6, 5)).reshape(2, -1)
    result = crossed({"a": a, "b": b, "y": a**2 + 0.1 * b + 1e3}, se=True)
    expected = [np.var(np.arange(6) ** 2, ddof=1), 0.025, 0]
    assert_allclose([level.mu2 for level in result], expected, atol=1e-10)
    assert np.isnan(result["residual"].skewness)
    assert "negative_variance" not in codes(result)
    constant = crossed({"a": a, "b": b, "y": np.full(30, 0.1)}, se=True)
    assert [level.mu2 for level in constant] == [0, 0, 0]


def test_effects_that_dwarf_the_residual_leave_it_alone_in_a_complete_design():
    small, large = (crossed(drawn([40, 7], 7, variances=[v, v * v, 1])) for v in (1, 1e5))
    assert_allclose(figures(large, MOMENTS)[2], figures(small, MOMENTS)[2], 1e-5)


def test_missing_values_text_ids_and_outcomes_of_their_own():
    rows = drawn([30, (2, 6), (1, 3)], 8)
    a, b, y = arrays(rows)
    lacks_y, lacks_b = (a == 3) | (b == 2), np.arange(len(y)) % 11 == 0
    names = pa.array([f"{'long ' * 20 * (unit % 2)}rater {unit}" for unit in b], mask=lacks_b)
    gaps = pa.table({"a": a, "b": names, "y": np.where(lacks_y, np.nan, y), "z": y})
    with_gaps, whole = fm.crossed(shuffled(gaps), ["y", "z"], FACTORS)
    assert_allclose(figures(with_gaps), figures(crossed(rows.filter(~lacks_y & ~lacks_b))), 1e-9)
    assert_allclose(figures(whole), figures(crossed(rows.filter(~lacks_b))), 1e-9)
    assert [level.count for level in with_gaps][:2] == [29, 7]
    assert with_gaps.n_dropped == np.sum(lacks_y | lacks_b)


@pytest.mark.parametrize("spell", [int, lambda unit: 7 * unit - 2**40, " rater {}".format])
def test_rows_in_memory_give_what_the_cells_of_a_file_do(tmp_path, spell):
    rows = shuffled(drawn([60, (2, 6), (1, 2)], 8))
    a, b, y = arrays(rows)
    ids = {"a": pa.array(a, mask=a == 5), "b": list(map(spell, b.tolist())), "part": a % 3}
    rows = pa.table(ids | {"y": np.where((a == 3) | (b == 2), np.nan, y), "z": y})
    pq.write_table(rows, tmp_path / "rows.parquet")
    held, summed = (
        fm.crossed(data, ["y", "z"], FACTORS, by="part", se=True).to_arrow()
        for data in (rows, tmp_path / "rows.parquet")
    )
    assert_same_table(held, summed, rtol=1e-7)


def test_blocks_on_threads_keep_every_bit(monkeypatch):
    rows = drawn([300, (2, 9), (1, 3)], 12)
    whole = crossed(rows, se=True).to_arrow()
    monkeypatch.setattr(design, "BLOCK_CELLS", 50)
    one, three = (crossed(rows, se=True, threads=threads).to_arrow() for threads in (1, 3))
    assert_same_table(one, three, rtol=0)
    assert_same_table(one, whole, rtol=1e-8)


def test_a_third_factor_goes_in_categorical_unless_it_absorbs_one():
    rows = drawn([300, 20], 40)
    a, b, y = arrays(rows)
    third = np.random.default_rng(0).integers(0, 3, len(y))
    rows = pa.table(
        {"a": a, "b": b, "y": y + 5 * third, "third": third, "same": b, "topic": b // 2}
    )
    found = crossed(rows, categorical="third")
    assert_allclose(
        figures(found, ["mu2"]), figures(crossed({"a": a, "b": b, "y": y}), ["mu2"]), 0.01
    )
    assert "degrees_of_freedom" not in codes(found)
    spent = [n for n in crossed(rows, categorical="topic").notes if n.code == "degrees_of_freedom"]
    assert [(note.level, note.figures["spent"]) for note in spent] == [("b", 19)]
    with pytest.raises(fm.InputError, match="absorb the level 'b'"):
        crossed(rows, categorical="same")


def test_min_count_counts_both_factors():
    rows = drawn([30, 4], 5)
    assert codes(crossed(rows, min_count=6)) == ["suppressed"]
    assert "suppressed" not in codes(crossed(rows, min_count=5))


def test_a_cluster_has_a_limit_that_one_machine_lacks(monkeypatch, serial_dask):
    frames, rows = pytest.importorskip("dask.dataframe"), drawn([30, 4], 5)
    monkeypatch.setattr(gathering, "MOST_GATHERED", 119)
    with pytest.raises(fm.InputError, match=r"at most 119 from a cluster\. These rows have 120"):
        crossed(frames.from_pandas(rows.to_pandas(), npartitions=2))
    assert crossed(rows).n_obs == 120


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"factors": "a"}, "two id columns"),
        ({"factors": ["a", "a"]}, "'a'"),
        ({"variances": [1, 1]}, "variances lists 2"),
        ({"weights": "a"}, "takes no weights: a sampling weight"),
        ({"categorical": "b"}, "both factors and categorical"),
    ],
)
def test_bad_calls(keywords, words):
    with pytest.raises(fm.InputError, match=words):
        crossed(drawn([8, 4], 5), **keywords)


@pytest.mark.parametrize(("factor", "words"), [(1e200, "too large"), (1e-200, "too small")])
@pytest.mark.parametrize("sizes", [[8, 4], [8, 4, 2]])
def test_values_out_of_range(sizes, factor, words):
    rows = drawn(sizes, 5)
    with pytest.raises(fm.InputError, match=words):
        crossed(rows.set_column(2, "y", pc.multiply(rows["y"], factor)))


def test_simulated_designs():
    a, b, _ = arrays(drawn([7, 5], 5))
    assert len(set(zip(a, b, strict=True))) == len(a) == 35
    for sorting in 0, 0.6:
        keywords = {"crossed": 2000, "sorting": sorting, "names": ["worker", "firm"]}
        only = [fm.simulate([5000, 3], variances=v, **keywords).y for v in np.eye(3)[:2]]
        assert np.corrcoef(only)[0, 1] == pytest.approx(sorting, abs=0.04)
    for keywords in {"crossed": 3}, {"crossed": 9, "sorting": 2}, {"crossed": 9, "names": "a"}:
        with pytest.raises(fm.InputError, match=list(keywords)[-1]):
            fm.simulate([7, 5], **keywords)
