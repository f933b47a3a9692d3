"""Dask against the local engine, on a cluster of two worker processes on loopback."""

import json
import os
import pickle
import signal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
import pipeline_helpers
from fastmoments._data.covariates import dummies
from fastmoments._data.sources import slices
from fastmoments._data.sources.fingerprint import stable_hashes
from fastmoments._data.sources.source import Source
from fastmoments._options.reading import Reading
from helpers import WEIGHTINGS, assert_same, assert_same_table, codes
from panels import pupils, timed_pupils

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
engine = pytest.importorskip("fastmoments._engines.dask")

LEVELS = ["school", "class"]
# A worker that is killed or closed leaves its sockets for the collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, **settings
    ) as own:
        yield own


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as own:
        yield own


def panel(groups=60):
    """As a frame whose rows all have a class, and whose `y` lies further from zero."""
    frame = pupils(groups).to_pandas().dropna(subset="class").astype({"class": int})
    return frame.drop(columns="wave").assign(y=frame["y"] + 1e9).reset_index(drop=True)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_equal_to_local(client, weighting):
    frame, keywords = panel(), {"se": True, "weighting": weighting}
    result = fm.estimate(dd.from_pandas(frame, 5), "y", LEVELS, **keywords)
    assert_same(result, fm.estimate(frame, "y", LEVELS, **keywords))


@pytest.mark.parametrize(
    "more",
    [
        {"weighting": "precision", "weights": "w"},
        {
            "estimator": "leave-out",
            "fit": "within",
            "covariates": ["x", "log(x)", "kind"],
            "where": "year != 2 or x > 1",
        },
    ],
)
def test_by_groups_and_covariates(client, more):
    frame = panel()
    keywords = {"by": "region", "se": True, "covariates": ["x", "kind"], "categorical": "year"}
    keywords |= more
    table = fm.estimate_table(dd.from_pandas(frame, 11), ["y", "z"], LEVELS, **keywords)
    expected = fm.estimate_table(frame, ["y", "z"], LEVELS, **keywords)
    assert_same_table(table, expected)
    for fit, local in zip(*(t["coefficients"].to_pylist() for t in (table, expected)), strict=True):
        assert dict(fit) == pytest.approx(dict(local), rel=1e-9)


@pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")
@pytest.mark.parametrize(
    ("function", "y", "more"),
    [
        (fm.estimate, "z", {"levels": LEVELS, "weights": "w"}),
        (fm.estimate, "z", {"levels": LEVELS, "by": "region", "common_fit": True}),
        (fm.correlations, ["z", "y"], {"levels": LEVELS, "fit": "within"}),
        (fm.crossed, "z", {"factors": ["school", "year"], "order": 2}),
    ],
)
def test_the_correction_for_a_fit(client, function, y, more):
    frame = pupils(30).to_pandas()
    keywords = {"covariates": ["x", "kind"], "correct_fit": True, "se": True, **more}
    tables = (
        function(rows, y, **keywords).to_arrow() for rows in (dd.from_pandas(frame, 3), frame)
    )
    assert_same_table(*tables)


@pytest.mark.parametrize("method", pipeline_helpers.METHODS, ids=str)
def test_every_method_with_every_role(method):
    frame = pupils().to_pandas()
    with dask.config.set(scheduler="synchronous"):
        pipeline_helpers.assert_equal_to_local(
            dd.from_pandas(frame, 3), frame, **method, **pipeline_helpers.EVERY_ROLE
        )


def test_the_other_keywords():
    frame = pupils().to_pandas()
    with dask.config.set(scheduler="synchronous"):
        pipeline_helpers.assert_equal_to_local(
            dd.from_pandas(frame, 3), frame, **pipeline_helpers.OTHER_KEYWORDS
        )


def test_clusters_and_joint_errors(client):
    pipeline_helpers.assert_joint_errors_equal_to_local(lambda t: dd.from_pandas(t.to_pandas(), 4))


def test_lags_and_effects(client):
    frame = timed_pupils()
    pipeline_helpers.assert_listings_equal_to_local(dd.from_pandas(frame, 3), frame)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
@pytest.mark.parametrize("kind", ["large", "long text", "category", "date", "float", "index"])
def test_ids_on_local_schedulers(scheduler, kind):
    frame = panel(20)
    school = frame["school"]
    ids = {
        "large": school.astype("Int64") + 2**53,
        "long text": "s" * 70 + school.astype(str),
        "category": school.astype(str).astype("category"),
        "date": school.astype("M8[s]"),
        "float": school / 2,
        "index": school,
    }[kind]
    frame["school"] = (
        ids if kind == "index" else ids.mask(frame.index < 60)
    )  # Nulls in some parts only.
    frame = frame.set_index("school") if kind == "index" else frame
    parts = dd.from_pandas(frame, 7, sort=False)
    with dask.config.set(scheduler=scheduler):
        result = fm.estimate(parts[parts["year"] < 4], "z", LEVELS, covariates="x")
    assert_same(result, fm.estimate(frame[frame["year"] < 4], "z", LEVELS, covariates="x"))


def test_empty_partitions_and_empty_frames():
    frame = panel(10)
    parts = dd.concat([dd.from_pandas(part, 1) for part in (frame[:0], frame, frame[:0])])
    keywords = {"covariates": ["x", "kind"], "se": True}
    assert_same(
        fm.estimate(parts, "z", LEVELS, **keywords), fm.estimate(frame, "z", LEVELS, **keywords)
    )
    with pytest.raises(fm.InputError, match="no rows"):
        fm.estimate(dd.from_pandas(frame[:0], 1), "z", LEVELS, **keywords)


def test_files_on_a_scheduler(cluster, tmp_path, command):
    table = pa.Table.from_pandas(panel())
    for i, kind in enumerate(["int32", "int64", "uint8"]):
        part = table[i * 400 : (i + 1) * 400]
        pq.write_table(
            part.set_column(0, "school", part["school"].cast(kind)), tmp_path / f"{i}.parquet"
        )
    line = [
        "estimate",
        tmp_path,
        "--y",
        "y",
        "--levels",
        "school,class",
        "--se",
        "--format",
        "json",
    ]
    (status, out, _), (_, local, _) = (
        command(*line, "--scheduler", cluster.scheduler_address),
        command(*line),
    )
    assert status == 0
    for level, expected in zip(json.loads(out)["levels"], json.loads(local)["levels"], strict=True):
        assert (level["count"], level["mu4"]) == pytest.approx(
            (expected["count"], expected["mu4"]), rel=1e-9
        )
        assert level["se"] == pytest.approx(expected["se"], rel=1e-9)

    (tmp_path / "3.csv").write_text("school,class,y\n1,1,2\n")
    status, _, error = command(*line, "--scheduler", cluster.scheduler_address)
    assert (status, "cannot be matched safely" in error) == (1, True)
    (tmp_path / "3.csv").write_text("school,class,y\n1,1,two\n")
    status, _, error = command(*line, "--scheduler", cluster.scheduler_address)
    assert (status, "'two', not a number, in row 1" in error) == (1, True)


@pytest.fixture
def large_file(tmp_path, monkeypatch):
    """Where to put a file that counts as large, and the parts that it was then cut into."""
    parts, cut = [], engine.parts_for
    monkeypatch.setattr(slices, "SMALLEST_PART", 1)
    monkeypatch.setattr(engine, "parts_for", lambda *given: parts.extend(cut(*given)) or parts)
    (tmp_path / "wave=1").mkdir()
    return tmp_path / "wave=1" / "rows.parquet", parts


def test_a_large_file_is_split_by_row_groups(cluster, large_file):
    (path, parts), frame = large_file, panel()
    frame.to_parquet(path, row_group_size=100)
    choices = {"se": True, "covariates": ["x", "kind"], "by": "wave"}
    table = fm.estimate_table(path, "z", LEVELS, scheduler=cluster.scheduler_address, **choices)
    assert_same_table(table, fm.estimate_table(path, "z", LEVELS, **choices))
    assert len(parts) == 4  # Two for each thread.
    groups = [group for part in parts for group in part.row_groups]
    assert groups == list(range(pq.read_metadata(path).num_row_groups))

    frame[:500].to_parquet(path, row_group_size=100)
    with pytest.raises(fm.InputError, match="changed while it was being read"):
        Source(parts[0], Reading())


@pytest.mark.parametrize(("value", "missing"), [(np.inf, "drop"), (np.nan, "raise")])
def test_an_error_in_a_slice_names_the_files_row(cluster, large_file, value, missing):
    (path, parts), frame = large_file, panel()
    frame.loc[876, "y"] = value
    frame.to_parquet(path, row_group_size=100)
    with pytest.raises(fm.InputError, match=r"in row 877 of .*rows\.parquet"):
        fm.estimate(path, "y", LEVELS, missing=missing, scheduler=cluster.scheduler_address)
    assert len(parts) > 1


def test_only_files_that_would_hold_up_the_rest_are_split(tmp_path, monkeypatch):
    frame = panel()
    paths = [tmp_path / name for name in ("a.parquet", "b.parquet", "c.parquet", "d.csv")]
    for path, size in zip(paths, (100, 100, None), strict=False):
        frame.to_parquet(path, row_group_size=size)
    frame.to_csv(paths[3])
    assert slices.parts_for(paths, 50) == paths  # They are small.
    monkeypatch.setattr(slices, "SMALLEST_PART", 1)
    assert slices.parts_for(paths[:2], 1) == paths[:2]
    *cut, one_row_group, text = slices.parts_for(paths, 50)
    assert ([one_row_group, text], len(cut) > 10) == (paths[2:], True)


def test_a_delta_table_keeps_its_columns_on_a_scheduler(cluster, tmp_path):
    write = pytest.importorskip("deltalake").write_deltalake
    rows = pa.Table.from_pandas(panel(), preserve_index=False)
    write(tmp_path, rows.drop_columns("z"), partition_by=["year"])
    write(tmp_path, rows, mode="append", schema_mode="merge")
    table = fm.estimate_table(tmp_path, "z", LEVELS, by="year", scheduler=cluster.scheduler_address)
    assert table["year"].type == pa.int64()
    assert table["mu2"].to_pylist() == pytest.approx(
        fm.estimate_table(rows, "z", LEVELS, by="year")["mu2"].to_pylist()
    )


def test_what_reaches_the_client_does_not_grow_with_the_groups(client, monkeypatch):
    gather, received = client.gather, []

    def counting(*arguments, **keywords):
        values = gather(*arguments, **keywords)
        received[-1] += len(pickle.dumps(values))
        return values

    monkeypatch.setattr(client, "gather", counting)
    for groups in (100, 10_000):
        received.append(0)
        fm.estimate(dd.from_pandas(panel(groups), 4), "z", "school", se=True, covariates="x")
    assert 0 < received[1] < 1.1 * received[0]


def test_many_shards_send_one_sample_of_inner_labels_between_them(monkeypatch):
    compute, received = engine._DaskCluster._compute, []

    def counting(cluster, tasks):
        values = compute(cluster, tasks)
        received[-1] += len(pickle.dumps(values))
        return values

    monkeypatch.setattr(engine._DaskCluster, "_compute", counting)
    for cells in (50_000, 400_000):
        received.append(0)
        row, rng = np.arange(2 * cells), np.random.default_rng(0)
        firm = rng.integers(cells // 20, size=cells)[row % cells]
        rows = pa.table({"firm": firm, "worker": row % cells // 2, "y": np.sin(row)}).to_pandas()
        with dask.config.set(scheduler="synchronous"):
            result = fm.estimate(dd.from_pandas(rows, 10), "y", ["firm", "worker"])
        assert "crossed_ids" in codes(result)
        assert result.notes == fm.estimate(rows, "y", ["firm", "worker"]).notes
    assert 0 < received[1] < 1.1 * received[0]


def test_a_worker_killed_in_mid_run(client, tmp_path):
    frame, fuse = panel(), tmp_path / "fuse"
    fuse.touch()

    class Killer(distributed.WorkerPlugin):
        """Kills one worker as it starts on the shuffled cells, so that its parts are lost."""

        has_shuffled = False

        def transition(self, key, start, finish, **_):
            self.has_shuffled |= "shuffle" in str(key)
            if finish == "executing" and self.has_shuffled and str(key).startswith("call"):
                try:
                    fuse.unlink()
                except FileNotFoundError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    before = set(client.run(os.getpid).values())
    client.register_plugin(Killer(), name="killer")
    result = fm.estimate(dd.from_pandas(frame, 6), "y", LEVELS, se=True)
    assert before - set(client.run(os.getpid).values())
    assert_same(result, fm.estimate(frame, "y", LEVELS, se=True))


def failing_while(folder, rows):
    """Each attempt uses up one file of the folder, and fails, until there is none."""

    def read(part):
        for fuse in folder.iterdir() if part.index[0] == rows.index[0] else ():
            fuse.unlink()
            raise OSError("The store is busy.")
        return part

    return dd.from_pandas(rows, 3).map_partitions(read, meta=rows[:0])


@pytest.mark.parametrize("call", [fm.estimate, fm.summarize])
def test_a_task_that_fails_is_run_again(client, tmp_path, call):
    for number in range(engine.RETRIES):
        (tmp_path / str(number)).touch()
    rows = panel().reset_index(drop=True)
    assert call(failing_while(tmp_path, rows), "y", LEVELS).n_obs == len(rows)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("more", [{}, {"covariates": "x"}], ids=str)
def test_an_error_does_not_stick_to_later_calls(client, tmp_path, more):
    for number in range(engine.RETRIES + 1):
        (tmp_path / str(number)).touch()
    rows = panel().reset_index(drop=True)
    data = failing_while(tmp_path, rows)
    with pytest.raises(OSError, match="busy") as kept:  # As a notebook keeps its last traceback.
        fm.estimate(data, "y", LEVELS, **more)
    assert_same(fm.estimate(data, "y", LEVELS, **more), fm.estimate(rows, "y", LEVELS, **more))
    del kept


def test_the_shuffle_key_depends_on_the_id_alone():
    texts = ["a", "a\0b", "a\0c", "", None, "a" * 100]
    together = stable_hashes(pa.array(texts, pa.large_string()))
    alone = [stable_hashes(pa.array(["z", text], pa.large_string())[1:])[0] for text in texts]
    assert together.tolist() == alone
    assert len(set(alone)) == len(texts)


def test_text_with_nul_stays_one_group():
    frame = panel(20)
    frame["school"] = "s\0" + frame["school"].astype(str)
    with dask.config.set(scheduler="synchronous"):
        result = fm.estimate(dd.from_pandas(frame, 7), "z", LEVELS)
    assert result["school"].count == 20
    assert_same(result, fm.estimate(frame, "z", LEVELS))


def test_the_checks_on_a_fit_see_all_parts(monkeypatch):
    frame = panel(30)
    frame["district"] = frame["school"] // 2
    parts, keywords = dd.from_pandas(frame, 4), {"categorical": ["district", "year"]}
    monkeypatch.setattr(dummies, "MOST_DIRECT", 0)
    with dask.config.set(scheduler="synchronous"):
        result = fm.estimate(parts, "z", LEVELS, where="x > -2", **keywords)
        with pytest.raises(fm.InputError, match="absorb the level 'school'"):
            fm.estimate(parts, "z", LEVELS, categorical="school")
        calls = iter(range(1000))
        drifting = parts.map_partitions(lambda part: part.assign(z=part["z"] + next(calls)))
        with pytest.raises(fm.InputError, match="same rows"):
            fm.estimate(drifting, "z", LEVELS, covariates="x")
    expected = fm.estimate(frame, "z", LEVELS, where="x > -2", **keywords)
    assert_same(result, expected)
    assert result.notes == expected.notes
    assert {"degrees_of_freedom", "rows_filtered"} <= {note.code for note in result.notes}


def test_one_odd_part_does_not_turn_numbers_into_dummies(cluster, tmp_path):
    frame = panel(10)
    frame[:80].to_parquet(tmp_path / "0.parquet")
    frame[80:].astype({"x": str}).to_parquet(tmp_path / "1.parquet")
    result = fm.estimate(tmp_path, "z", LEVELS, covariates="x", scheduler=cluster.scheduler_address)
    assert_same(result, fm.estimate(frame, "z", LEVELS, covariates="x"))
