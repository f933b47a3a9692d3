"""`effects` against lme4 and against dense matrix algebra."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from helpers import ROOT, shuffled
from naive import lags as naive_lags

LME4 = json.loads((ROOT / "tests" / "data" / "lme4_effects.json").read_text())
LEVELS = ["district", "school", "class"]
FIGURES = ["n_obs", "mean", "effect", "effect_sd", "shrunken_mean"]
LATER = ["effect_low", "effect_high", "rank", "conditional_sd"]
CODES = ["note_codes", "has_doubt"]
VARIANCES = [0.7, 0.2, 1.5, 1.0]


def pupils(seed=0):
    rows = shuffled(fm.simulate([6, (1, 4), (1, 3), (1, 5)], names=LEVELS, seed=seed).to_arrow())
    rows = rows.set_column(2, "class", [np.array(["a", "b", "c"])[rows["class"].to_numpy() % 3]])
    return rows.append_column("w", [1.0 + rows["district"].to_numpy() ** 2])


def paths(table, levels):
    return list(zip(*(table[name].to_pylist() for name in levels), strict=True))


def figures(table, names=FIGURES):
    return np.array([table[name].to_numpy() for name in names]).T


def note_codes(table):
    sample, *_ = json.loads(table.schema.metadata[b"fastmoments"])["samples"]
    return {note["code"] for note in sample["notes"]}


ROWS = pupils()


@pytest.mark.parametrize("name", LME4)
def test_lme4s_variances_give_its_predictions(name):
    case = LME4[name]
    for level, ranef, variance in zip(case["levels"], case["ranef"], case["condVar"], strict=True):
        found = fm.effects(
            fm.datasets.path(name), case["y"], case["levels"], level, case["variances"]
        )[: len(ranef)]
        assert_allclose(found["effect"], ranef, rtol=0, atol=1e-6)
        assert_allclose(found["conditional_sd"], np.sqrt(variance), rtol=0, atol=1e-6)


@pytest.mark.parametrize("variances", [VARIANCES, [0.0, 1.0, 0.0, 2.0]])
@pytest.mark.parametrize("weights", [None, "w"])
def test_every_level_matches_matrix_algebra(variances, weights):
    y, units = ROWS["y"].to_numpy(), paths(ROWS, LEVELS)
    w = None if weights is None else ROWS["w"].to_numpy()
    for depth, dense in enumerate(naive_lags.effects(units, y, variances, w), 1):
        found = fm.effects(ROWS, "y", LEVELS, LEVELS[depth - 1], variances, weights=weights)
        assert found.column_names == [*LEVELS[:depth], *FIGURES, *LATER, *CODES]
        assert paths(found, LEVELS[:depth]) == list(dense)
        own = [y[[path[:depth] == unit for path in units]] for unit in dense]
        expected = [(len(v), v.mean(), *rest) for v, rest in zip(own, dense.values(), strict=True)]
        assert_allclose(figures(found), expected, atol=1e-10)


def test_intervals_of_few_large_groups_cover_and_say_that_they_are_few():
    rng, draws = np.random.default_rng(0), 200
    draw, group, _ = np.indices((draws, 15, 500)).reshape(3, -1)
    truth = rng.normal(0, 0.5, draws * 15)
    rows = {"draw": draw, "id": group, "y": truth.repeat(500) + rng.normal(size=len(draw))}
    found = fm.effects(rows, "y", "id", by="draw")
    low, high = figures(found, LATER[:2]).T
    assert 0.9 < np.mean((low < truth) & (truth < high)) < 0.97
    assert "few_groups" in note_codes(found)


@pytest.mark.parametrize(("variance", "doubts"), [(0.1, {"weak_variance"}), (1.0, set())])
def test_a_variance_that_may_be_zero_is_a_doubt(variance, doubts):
    rows = fm.simulate([100, 4], variances=[variance, 1], seed=2).to_arrow()
    assert note_codes(fm.effects(rows, "y", "group")) - {"estimated_weights"} == doubts


def test_a_large_mean_moves_no_effect():
    moved = ROWS.set_column(3, "y", pc.add(ROWS["y"], 1e8))
    near, far = (fm.effects(rows, "y", LEVELS, variances=VARIANCES) for rows in (ROWS, moved))
    assert_allclose(far["effect"], near["effect"], atol=1e-7)  # The rounding of the values.


def test_default_variances_are_those_of_precision_weights():
    rows = fm.simulate([40, (1, 5), (1, 9)], names=["school", "class"]).to_arrow()
    arguments = rows, "y", ["school", "class"]
    variances = [level.mu2 for level in fm.estimate(*arguments, weighting="precision")]
    given = fm.effects(*arguments, variances=variances)
    assert_allclose(figures(fm.effects(*arguments)), figures(given), rtol=1e-12)


def test_a_negative_variance_counts_as_zero_and_warns():
    rows = {"id": [1, 1, 2, 2, 3, 3], "y": [0, 9, 1, 7, 2, 8]}
    with pytest.warns(fm.MomentsWarning, match="taken as 0") as caught:
        found = fm.effects(rows, "y", "id")
    assert caught[0].filename == __file__
    assert_allclose(figures(found, FIGURES[2:]), [[0, 0, 4.5]] * 3)


def test_without_residual_variance_nothing_shrinks():
    found = fm.effects({"id": [1, 1, 2, 3, 3, 3], "y": [1, 1, 2, 6, 6, 6]}, "y", "id")
    names = ["effect", "conditional_sd", "shrunken_mean"]
    assert_allclose(figures(found, names), [[-2, 0, 1], [-1, 0, 2], [3, 0, 6]], atol=1e-12)


def test_single_rows_need_given_variances():
    rows = {"id": [1, 2, 3], "y": [1, 2, 6]}
    with pytest.raises(fm.InputError, match=r"holds one row.*give variances"):
        fm.effects(rows, "y", "id")
    assert_allclose(fm.effects(rows, "y", "id", variances=[1, 1])["effect"], [-1, -0.5, 1.5])


def test_by_groups_are_separate_samples(wages):
    part = pa.array(np.where(wages["union"], "in", None))
    part = pc.if_else(pc.equal(wages["nr"], 13), "alone", part)
    rows = wages.append_column("part", part)
    with pytest.warns(fm.MomentsWarning, match="1 of 3"):
        found = fm.effects(rows, "lwage", "nr", by="part")
    assert pc.unique(found["part"]).to_pylist() == ["alone", "in", None]
    assert np.isnan(found["effect"][0].as_py())
    for own in pc.field("part") == "in", pc.field("part").is_null():
        alone = fm.effects(rows.filter(own), "lwage", "nr")
        assert_allclose(figures(found.filter(own)), figures(alone), atol=1e-12)


def test_rows_are_dropped_filtered_and_fitted_as_for_estimate(wages):
    nr, y, x = (wages[name].to_numpy() for name in ("nr", "lwage", "exper"))
    rows = {"nr": pa.array(nr, mask=y > 3), "y": np.where(nr == 13, np.nan, y), "x": x}
    found = fm.effects(rows, "y", "nr", covariates="x", where="x > 1")
    kept = (y <= 3) & (nr != 13) & (x > 1)
    rest = y[kept] - np.polyval(np.polyfit(x[kept], y[kept], 1), x[kept])
    expected = fm.effects({"nr": nr[kept], "y": rest}, "y", "nr")
    assert_allclose(figures(found), figures(expected), atol=1e-9)
    (sample,) = json.loads(found.schema.metadata[b"fastmoments"])["samples"]
    assert {"rows_dropped", "rows_filtered"} <= {note["code"] for note in sample["notes"]}


def test_ids_keep_their_spelling_and_give_way_to_the_tables_names(tmp_path):
    (path := tmp_path / "rows.csv").write_text("mean,id,y\n01,10,1\n01,9,2\n1,9,4\n1,9,5\n")
    found = fm.effects(path, "y", ["mean", "id"], variances=[1, 1, 1])
    assert paths(found, ["id_mean", "id"]) == [("01", 9), ("01", 10), ("1", 9)]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"level": "residual"}, "not one of the levels"),
        ({"variances": [1, 1]}, "variances"),
        ({"variances": [1, -1, 1, 1]}, "variances"),
        ({"y": ["y", "w"]}, "one outcome"),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(fm.InputError, match=message):
        fm.effects(ROWS, **{"y": "y", "levels": LEVELS, **keywords})


def test_the_command_writes_the_table_and_shows_its_notes(command, tmp_path):
    line = ("effects", "--example", "flights", "--level", "dest")
    table = fm.effects(fm.datasets.path("flights"), "speed", ["dest", "day"], "dest")
    status, _, errors = command(*line, "--output", tmp_path / "effects.parquet")
    assert (status, "estimated with precision weights" in errors) == (0, True)
    saved = pq.read_table(tmp_path / "effects.parquet")
    assert saved.equals(table)
    assert command(*line, "--format", "markdown")[1] == fm.format_table(saved)
    (sample,) = json.loads(command(*line, "--variances", "3,2,1", "--format", "json")[1])
    assert (sample["variances"], list(sample["effects"][0])) == (
        [3, 2, 1],
        ["dest", *FIGURES, *LATER],
    )


def test_intervals_and_ranks_within_each_by_group(wages):
    found = fm.effects(wages, "lwage", "nr", by="union").filter(pc.field("union") == 1)
    effect, sd = figures(found, ["effect", "effect_sd"]).T
    ends = np.transpose([effect - 1.959964 * sd, effect + 1.959964 * sd])
    assert_allclose(figures(found, LATER[:2]), ends, atol=1e-7)
    assert found["rank"].to_pylist() == [1 + (effect > each + 1e-12).sum() for each in effect]


def test_tied_effects_share_a_rank_and_unknown_ones_have_none():
    rows = {"id": np.repeat([1, 2, 3, 4], 3), "y": [0.1, 0.2, 0.7, 0.7, 0.1, 0.2, 1, 1, 1, 0, 0, 0]}
    assert fm.effects(rows, "y", "id", variances=[1, 1])["rank"].to_pylist() == [2, 2, 1, 4]
    found = fm.effects(rows | {"part": rows["id"] > 3}, "y", "id", by="part")
    assert found["rank"].to_pylist() == [2, 2, 1, None]


def test_an_id_keeps_the_name_of_a_later_column():
    found = fm.effects({"rank": [7, 8, 9], "y": [1, 6, 2]}, "y", "rank", variances=[1, 1])
    assert paths(found, ["rank", "result_rank"]) == [(7, 3), (8, 1), (9, 2)]


def test_value_labels_of_ids_are_shown(command):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = ROOT / "tests/data/cases/effects_labelled_id.dta"
    labels = pyreadstat.read_dta(path, metadataonly=True)[1].variable_value_labels["id"]
    found = fm.effects(path, "y", "id")
    assert found.column_names == ["id", *FIGURES, *LATER, "id_label", *CODES]
    assert found["id_label"].to_pylist() == [labels.get(id_) for id_ in found["id"].to_pylist()]
    assert f"1 ({labels[1]})" in fm.format_table(found)
    assert f"1 ({labels[1]})" in command("effects", path, "--y", "y", "--levels", "id")[1]


def test_the_plot_is_a_caterpillar_with_names_where_they_fit(wages):
    pytest.importorskip("matplotlib")
    table = fm.effects(wages, "lwage", "nr", variances=[0.09, 0.15])
    best = table.sort_by("rank")[:20]
    caterpillar, spreads = (figure := fm.plot_table(best)).axes
    assert_allclose(caterpillar.lines[0].get_xdata(), best["effect"])
    bars = np.array(caterpillar.collections[0].get_segments())
    assert_allclose(bars[:, :, 0], figures(best, LATER[:2]))
    assert [int(name.get_text()) for name in caterpillar.get_yticklabels()] == best[
        "nr"
    ].to_pylist()
    assert caterpillar.get_xlabel() == "Effect on lwage"
    assert spreads.get_legend().get_texts()[-1].get_text().endswith("SD 0.300")
    assert any("the effects' true spread" in text.get_text() for text in figure.texts)
    assert len(fm.plot_table(table).axes[0].get_yticklabels()) < 10


def test_axes_say_when_they_show_residuals(wages):
    pytest.importorskip("matplotlib")
    figure = fm.plot_table(fm.effects(wages, "lwage", "nr", covariates="exper"))
    assert all("residuals of lwage" in axes.get_xlabel() for axes in figure.axes)
