"""`cluster` and `joint`, against refits that leave out each group or cluster."""

import pickle

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments._inference import replicates, shared_groups
from helpers import codes, message, outside, shuffled
from panels import towns

NAMES = ("mu2", "mu3", "kappa4", "skewness", "excess_kurtosis", "icc")
HELD = {"fourth_moment": "within"}


def estimates(found):
    """Of one result or several: each level's `NAMES`, and the mean."""
    results = [found] if isinstance(found, fm.Moments) else found
    numbers = []
    for r in results:
        numbers += [getattr(level, name) for level in r.levels for name in NAMES]
        numbers[-1] = r.mean  # The residual's ICC is always 1.
    return numbers


def changes(table, column, call, read=estimates):
    """A row for each unit of a column, of the estimates without it."""
    ids = np.asarray(table[column])
    return np.array([read(call(table.filter(ids != unit))) for unit in np.unique(ids)])


def by_refits(*arguments):
    rows = changes(*arguments)
    return np.atleast_2d(np.cov(rows.T)) * (len(rows) - 1) ** 2 / len(rows)


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.isfinite(expected).all()
    assert_allclose(found / scale, expected / scale, atol=1e-7)


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize(
    ("levels", "more"),
    [
        ("street", HELD),
        ("street", HELD | {"weights": "w", "by": "wave"}),
        (["street", "block"], HELD | {"by": "wave", "weighting": "anova"}),
        ("street", {"serial_lags": 1, "time": "place", "by": "wave"}),
        (["street", "block"], {"estimator": "leave-out", "weights": "w", "time": "year"}),
    ],
)
def test_covariances_equal_those_of_refits(levels, more, cluster):
    table, outcomes = towns(), ["y", "z"]
    table = table.append_column(
        "place", [np.asarray(table["year"]) + 6 * np.asarray(table["block"])]
    )
    found = fm.estimate(table, outcomes, levels, joint=True, cluster=cluster, **more)
    expected = by_refits(
        table, cluster or "street", lambda t: fm.estimate(t, outcomes, levels, **more)
    )
    assert_same_covariance(found.derive(estimates).covariance, expected)

    separate = fm.estimate(table, outcomes, levels, se=True, cluster=cluster, **more)[-1]
    terms = [(level.name, name) for level in separate for name in NAMES]
    terms[-1] = "mean"
    for last in found[-1], separate:
        assert_same_covariance(last.covariance(terms), expected[-len(terms) :, -len(terms) :])
        assert last.mean_se == pytest.approx(np.sqrt(expected[-1, -1]))
        assert last["street"].se["mu3"] ** 2 == pytest.approx(expected.diagonal()[1 - len(terms)])


def test_by_groups_that_share_some_groups():
    """Each by-group's changes are centred and scaled over its own groups, as for its errors."""
    table = towns(absent=0.3)
    rows = changes(table, "street", lambda t: fm.estimate(t, "y", "street", by="wave", **HELD))
    has = np.zeros((24, 3), bool)
    has[table["street"], table["wave"]] = True
    has = has[has.any(axis=1)].repeat(rows.shape[1] // 3, axis=1)
    n = has.sum(axis=0)
    deviations = has * (rows - (has * rows).sum(axis=0) / n) * np.sqrt((n - 1) / n)
    found = fm.estimate(table, "y", "street", by="wave", compare="wave", joint=True, **HELD)
    assert_same_covariance(found.derive(estimates).covariance, deviations.T @ deviations)
    difference = found.derive(lambda r: r[2]["street"].mu3 - r[0]["street"].mu3)
    assert difference.se == pytest.approx(found.to_arrow()["mu3_diff_se"][4].as_py())
    pair = found.covariance([(0, "street", "variance"), (1, "mean")])
    assert pair[0, 1] == pytest.approx(deviations[:, 0] @ deviations[:, 23])


@pytest.mark.parametrize("cluster", [None, "town"])
def test_correlations_equal_their_refits(cluster):
    def read(found):
        return [
            line[n] for result in found for line in result for n in ("covariance", "correlation")
        ]

    def call(table, **more):
        return fm.correlations(table, ["y", "z", "big"], "street", by="wave", weights="w", **more)

    table = towns()
    table = table.append_column("big", [1e6 * (np.asarray(table["y"]) ** 2 + table["x"])])
    found = call(table, joint=True, cluster=cluster).derive(read).covariance
    assert_same_covariance(found, by_refits(table, cluster or "street", call, read))


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize("each_time", [False, True])
def test_shocks_and_lags_equal_their_refits(cluster, each_time):
    table = towns()
    table = table.filter(np.asarray(table["year"]) < 6)
    levels, more = ["street", "block"], {"weights": "w", "each_time": each_time}

    def shocks(rows, **errors):
        return fm.shocks(rows, ["y", "z"], levels, "year", **more, **errors)

    def lags(rows, **errors):
        return fm.lags(rows, ["y", "z"], levels, "year", **more, **errors)

    for call, names in (shocks, ("mu2", "kappa4")), (lags, ("covariance",)):

        def read(found, names=names):
            tidy = found if isinstance(found, pa.Table) else found.to_arrow()
            numbers = np.hstack([tidy[name].to_numpy() for name in names])
            return numbers[~np.isnan(numbers)]

        found = call(table, joint=True, cluster=cluster).derive(read).covariance
        assert_same_covariance(found, by_refits(table, cluster or "street", call, read))


def test_many_groups_in_many_windows(monkeypatch):
    """The shortcut in machine code hands a wild group to the exact way."""
    rng = np.random.default_rng(1)
    group, wave, _ = np.indices((3000, 2, 4)).reshape(3, -1)
    y = rng.exponential(size=3000)[group] + rng.normal(size=len(group)) + 300 * (group == 1500)
    table = shuffled(pa.table({"g": group, "wave": wave, "y": y}).filter((group + wave) % 9 > 0))
    exact = fm.estimate(table, "y", "g", by="wave", joint=True).derive(estimates)
    monkeypatch.setattr(replicates, "MANY_GROUPS", 1000)
    monkeypatch.setattr(shared_groups, "_WINDOW_NUMBERS", 1)
    monkeypatch.setattr("fastmoments._compiled.reduction.refitting._KEPT_GROUPS", 500)
    one, two = (fm.estimate(table, "y", "g", by="wave", joint=True, threads=n) for n in (1, 2))
    assert_same_covariance(one.derive(estimates).covariance, exact.covariance)
    assert np.array_equal(one.derive(estimates).covariance, two.derive(estimates).covariance)


def test_many_clusters_equal_few_blocks(monkeypatch):
    table = towns()
    whole = fm.estimate(table, "y", "street", by="wave", cluster="town", joint=True)
    monkeypatch.setattr(replicates, "BLOCK_GROUPS", 5)
    cut = fm.estimate(table, "y", "street", by="wave", cluster="town", joint=True)
    assert_same_covariance(cut.derive(estimates).covariance, whole.derive(estimates).covariance)


def test_a_difference_does_not_cancel():
    """The shared effects drop out of a paired difference of means, however large they are."""
    rng = np.random.default_rng(2)
    group, wave, _ = np.indices((200, 3, 4)).reshape(3, -1)
    noise = rng.normal(size=len(group))
    table = {"g": group, "wave": wave, "y": noise + 1e7 * rng.normal(size=200)[group] * (wave > 0)}
    means = noise.reshape(200, 3, 4).mean(axis=2)
    expected = np.std(means[:, 2] - means[:, 1], ddof=1) / np.sqrt(200)
    found = fm.estimate(table, "y", "g", by="wave", compare={"wave": 1}, joint=True)
    last = found.to_arrow().to_pylist()[-1]
    assert last["mean_diff_se"] == pytest.approx(expected, rel=1e-5)
    assert 0 < last["mean_diff_p"] < 1
    assert found.derive(lambda r: r[2].mean - r[1].mean).se == pytest.approx(expected, rel=1e-5)


def test_the_limit_is_stated():
    group = np.arange(12_000) // 4
    table = {
        "g": group,
        "part": group // 10,
        "y": np.random.default_rng(0).normal(size=12_000) + group % 7,
    }
    with pytest.raises(fm.InputError, match="at most 4,000 estimates"):
        fm.estimate(table, "y", "g", by="part", joint=True)


def test_results_pickle_and_hold_no_rows():
    small, large = (fm.estimate(towns(n), "y", "street", by="wave", joint=True) for n in (80, 320))
    assert len(pickle.dumps(large)) < 1.1 * len(pickle.dumps(small))
    copy = pickle.loads(pickle.dumps(small))
    assert np.array_equal(copy.derive(estimates).covariance, small.derive(estimates).covariance)
    assert np.array_equal(pickle.loads(pickle.dumps(small[1])).covariance(), small[1].covariance())


def test_nothing_is_kept_of_what_min_count_withholds():
    table = towns()
    table = table.filter((np.asarray(table["wave"]) < 2) | (np.asarray(table["street"]) < 6))
    found = fm.estimate(table, "y", "street", by="wave", joint=True, min_count=10)
    errors = found[0]._errors
    shown = len(np.unique(errors.places)) * 2
    assert found[2]._errors is None
    assert np.isfinite(errors.covariance.matrices[0]).any(axis=0).sum() <= shown


def test_few_groups_counts_clusters():
    table = towns(120)
    assert "variances" not in message(fm.estimate(table, "y", "street", se=True), "few_groups")
    found = fm.estimate(table, "y", "street", cluster="town")
    assert "100 'town' units" in message(found, "few_groups")
    assert "clustered by town" in repr(found)
    assert found["street"].df["mu2"] <= 7
    assert "few_groups" in codes(fm.correlations(table, ["y", "z"], "street", cluster="town")[0])


@pytest.mark.parametrize("levels", ["street", ["street", "block"]])
def test_bad_clusters_are_refused(levels):
    table = towns()
    with pytest.raises(fm.InputError, match=r"'wave' varies within the group street = \d+: it is"):
        fm.estimate(table, "y", levels, cluster="wave")
    gaps = np.arange(len(table)) % 50 == 0
    position = table.column_names.index("town")
    lacking = table.set_column(position, "town", pa.array(table["town"].to_pylist(), mask=gaps))
    with pytest.raises(fm.InputError, match="'town' is missing in rows of the group street"):
        fm.estimate(lacking, "y", levels, cluster="town")
    # Rows that are dropped anyway need no cluster.
    lacking = lacking.append_column("v", [np.where(gaps, np.nan, table["y"])])
    expected = fm.estimate(table.filter(~gaps), "y", levels, cluster="town").covariance()
    assert_allclose(
        fm.estimate(lacking, "v", levels, cluster="town").covariance(), expected, 1e-6, 1e-20
    )


def test_a_cluster_of_single_groups_changes_nothing():
    table = towns()
    table = table.append_column("same", table["street"])
    keywords = {"covariates": "x", "correct_fit": True, "by": "wave", "joint": True}
    expected = fm.estimate(table, "y", "street", **keywords).derive(estimates).covariance
    for cluster in "same", "street":
        found = fm.estimate(table, "y", "street", cluster=cluster, **keywords)
        assert_same_covariance(found.derive(estimates).covariance, expected)


def test_summaries_and_the_command(tmp_path, command):
    table = towns()
    expected = fm.estimate(table, "y", "street", by="wave", weights="w", cluster="town", joint=True)
    summary = fm.summarize(table, "y", "street", by=["town", "wave"], weights="w")
    found = summary.estimate(cluster="town", joint=True)
    assert_same_covariance(
        found.derive(estimates).covariance, expected.derive(estimates).covariance
    )
    with pytest.raises(fm.InputError, match="with 'block' in by"):
        summary.estimate(cluster="block")

    summary.save(tmp_path / "summary.parquet")
    pq.write_table(table, tmp_path / "rows.parquet")
    flags = "--by", "wave", "--cluster", "town", "--joint", "--format", "csv"
    roles = "--y", "y", "--levels", "street", "--weights", "w"
    for words in (
        ("combine", tmp_path / "summary.parquet"),
        ("estimate", tmp_path / "rows.parquet", *roles),
    ):
        command(*words, *flags, "--output", tmp_path / "out.csv")
        written = pa.csv.read_csv(tmp_path / "out.csv")
        assert_allclose(written["mu3_se"], expected.to_arrow()["mu3_se"])


def test_clustering_by_town_triples_the_error_of_the_streets_variance():
    path = outside("real/singapore_flats.parquet")
    call = {"y": "log(resale_price)", "levels": ["street_name", "block"], "order": 2}
    plain, clustered = (fm.estimate(path, **call, se=True, cluster=c)[0] for c in (None, "town"))
    assert clustered.mu2 == pytest.approx(plain.mu2, rel=1e-12)
    assert clustered.se["mu2"] > 2 * plain.se["mu2"]
