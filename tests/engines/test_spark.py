"""Spark against the local engine, on one local session that also serves Spark Connect."""

import inspect
import os
import shutil
import socket
import sys
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
import pipeline_helpers
from analyses import test_common as common
from analyses import test_common_in_time
from fastmoments import _analyses
from fastmoments._engines.spark_zones import arrow_type
from helpers import assert_same, assert_same_table, environment
from panels import pupils, timed_pupils
from pipeline_helpers import (
    EVERY_ROLE,
    LEVELS,
    OTHER_KEYWORDS,
    SUMMING_QUERY,
    assert_equal_to_local,
    assert_joint_errors_equal_to_local,
)

pyspark = pytest.importorskip("pyspark")
if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
    pytest.skip("Spark needs Java", allow_module_level=True)

from pyspark.sql import SparkSession, functions  # noqa: E402

from fastmoments._engines import spark as engine  # noqa: E402

ROWS = pupils()
pytestmark = [
    pytest.mark.spark,
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
    # PySpark leaves its sockets for the collector.
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
    ),
]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {
        "spark.master": "local[2, 2]",  # Two threads, and two tries for a task.
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": str(port),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.local.dir": str(folder),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "200",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SPARK_REMOTE", "SPARK_CONNECT_MODE_ENABLED", "SPARK_CONF_DIR"):
            patch.delenv(name, raising=False)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
        session = SparkSession.builder.config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two files, which Spark reads as two partitions."""
    path = tmp_path_factory.mktemp("rows")
    pq.write_table(ROWS[:600], path / "0.parquet")
    pq.write_table(ROWS[600:], path / "1.parquet")
    return str(path)


@pytest.fixture
def frame(spark, folder):
    yield spark.read.parquet(folder)
    assert not spark.sparkContext._jsc.getPersistentRDDs(), "Something stayed cached."
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()


@contextmanager
def setting(spark, name, value):
    before = spark.conf.get(name)
    spark.conf.set(name, value)
    try:
        yield
    finally:
        spark.conf.set(name, before)


@pytest.fixture
def handed(monkeypatch):
    """What Spark has handed to Python, at each attempt."""
    hold, attempts = engine._SparkCluster.hold, []

    def noting(cluster, task):
        attempts.append("sums" if isinstance(cluster, engine._SummedCluster) else "rows")
        return hold(cluster, task)

    monkeypatch.setattr(engine._SparkCluster, "hold", noting)
    return attempts


@pytest.fixture
def remote(spark):
    """A Spark Connect client of the same session."""
    pytest.importorskip("grpc_status")
    from pyspark.sql.connect.session import SparkSession as Remote

    session = Remote(f"sc://127.0.0.1:{spark.conf.get('spark.connect.grpc.binding.port')}")
    yield session
    session.client.close()


CHOICES = {
    "anova": {"weighting": "anova", "threads": 2, **OTHER_KEYWORDS},
    "precision": {"weighting": "precision", "weights": "w", **EVERY_ROLE},
    "leave-out": {"estimator": "leave-out", "weights": "w", **EVERY_ROLE, "fit": "within"},
}
FOR_A_TERM = {"weighting": "precision", "variances": [2, 0.5, 1], "order": 3, "na_values": 2}
FOR_A_TIME = {"time": "month", "time_format": "%Y%m"}


@pytest.mark.parametrize("name", CHOICES)
def test_equal_to_local(frame, name):
    assert_equal_to_local(frame, ROWS, **CHOICES[name])


def test_spark_sums_the_rows_if_no_option_needs_them(frame, handed):
    assert_equal_to_local(frame, ROWS, by="region", weights="w", se=True)
    assert handed == ["sums"]


def test_clusters_and_joint_errors(spark):
    assert_joint_errors_equal_to_local(lambda t: spark.createDataFrame(t).repartition(3), calls=2)


def test_sparks_sums_keep_the_digits(spark, handed):
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(40), rng.integers(1, 60, 40))
    y = rng.exponential(size=40)[group] + rng.exponential(size=len(group))
    outcomes = {
        "large_mean": y + 1e12,
        "far_groups": y + 1e9 * rng.normal(size=40)[group],
        "first_outlier": np.r_[1e7 + 0.1, y[1:]],
        "tiny": y * -1e-30,
        "gaps": pa.array(np.where(y < 1, np.nan, y), mask=y > 4),
        "single": y.astype(np.float32),
        "whole": np.rint(9 * y).astype(np.int64) + 2**55,
        "yes": y > 2,
        "constant_groups": 0.1 * group**2,
        "constant": np.full(len(y), 1e9 + 0.3),
    }
    rows = pa.table({"group": group, **outcomes})
    frame = spark.createDataFrame(rows).coalesce(2)
    with pytest.warns(fm.MomentsWarning):
        found, expected = (fm.estimate_table(d, list(outcomes), "group") for d in (frame, rows))
    assert handed == ["sums"]
    assert_same_table(found, expected)
    for name in "mu2", "mu3", "mu4":  # With no absolute tolerance, so that zeros are exact.
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-11)


def test_rounding_does_not_pile_up_in_long_sums_of_few_values(spark, handed):
    y = "if(id % 1000 < 200, 0.1D, 0.8D) + 1.37D * (id % 3)"
    frame = spark.range(0, 1_500_000, 1, 1).selectExpr("id % 3 AS g", f"{y} AS y")
    residual = fm.estimate(frame, "y", "g", weighting="observation")["residual"]
    assert handed == ["sums"]
    size = 500_000
    assert residual.mu2 == pytest.approx(0.7**2 * 0.2 * 0.8 * size / (size - 1), rel=1e-13, abs=0)


@pytest.mark.parametrize("keywords", [{"by": "narrow"}, {"weights": "narrow"}], ids=str)
def test_rows_are_read_where_sums_would_lose_digits(spark, handed, keywords):
    """The first rows, and most, vary 10,000 times as much as those that matter."""
    y = "if(id < 9000, sin(id), 3 + 1e-4 * sin(id + id div 10))"
    columns = "id div 10 AS g", "int(id >= 9000) AS narrow", f"{y} AS y"
    frame = spark.range(0, 9200, 1, 2).selectExpr(*columns)
    found, expected = (fm.estimate_table(d, "y", "g", **keywords) for d in (frame, frame.toArrow()))
    assert handed == ["sums", "rows"]
    np.testing.assert_allclose(found["mu4"], expected["mu4"], rtol=1e-9)


def test_ids_of_sums_are_read_as_those_of_rows(spark, handed):
    names = ["a", "A", "\u00e9", "e\u0301", "", "#REF!", None, "b"]
    position = np.arange(400)
    rows = pa.table(
        {
            "name": [names[i % 8] for i in position],
            "code": np.array([0.0, -0.0, np.nan, 1.5, 2])[position % 5],
            "y": np.sin(position) + position % 8,
        }
    )
    frame, levels = spark.createDataFrame(rows).coalesce(2), ["name", "code"]
    caseless = frame.withColumn("name", functions.collate("name", "UTF8_LCASE"))
    with pytest.warns(fm.MomentsWarning):
        expected, *results = (fm.estimate(d, "y", levels) for d in (rows, frame, caseless))
    for result in results:
        assert_same(result, expected)
        assert result.notes == expected.notes
    assert (expected["name"].count, expected.n_dropped) == (4, 200)
    assert handed == ["sums", "rows"]


def test_text_and_missing_codes_are_read_from_the_rows(frame, handed):
    as_text = frame.withColumn("y", functions.col("y").cast("string"))
    assert_same(fm.estimate(as_text, "y", LEVELS), fm.estimate(ROWS, "y", LEVELS))
    assert_same(*(fm.estimate(d, "year", LEVELS, na_values=2) for d in (frame, ROWS)))
    assert handed == ["rows", "rows"]


def test_few_cells_make_few_tasks_among_200_partitions(spark, frame, monkeypatch):
    shuffle, parts = engine._SparkCluster.shuffle, []

    def noting(cluster, *arguments):
        parts.append(cluster._parts)
        shuffle(cluster, *arguments)

    monkeypatch.setattr(engine._SparkCluster, "shuffle", noting)
    with setting(spark, "spark.sql.shuffle.partitions", "200"):
        assert_same(fm.estimate(frame, "y", LEVELS), fm.estimate(ROWS, "y", LEVELS))
    assert parts == [1]


@pytest.fixture
def no_cache(frame, monkeypatch):
    def refuse(*_):
        raise pyspark.errors.AnalysisException("PERSIST TABLE is not supported on serverless.")

    monkeypatch.setattr(type(frame), "persist", refuse)


@pytest.mark.usefixtures("no_cache")
@pytest.mark.parametrize("keywords", [{}, {"covariates": "x"}], ids=str)
def test_where_caching_is_refused(frame, keywords):
    assert_same(*(fm.estimate(d, "z", LEVELS, se=True, **keywords) for d in (frame, ROWS)))


@pytest.mark.usefixtures("no_cache")
@pytest.mark.parametrize(
    ("change", "error"),
    [("fewer", "one pass"), ("infinite", "not finite")],
)
def test_rows_that_change_without_a_cache_are_an_error(spark, tmp_path, monkeypatch, change, error):
    changed, shuffle = tmp_path / "changed", engine._SparkCluster.shuffle

    def rows(batches):
        for batch in batches:
            ids = batch["id"].to_numpy()
            y = np.sin(ids)
            if changed.exists() and change == "fewer":
                ids, y = ids[1:], y[1:]
            elif changed.exists() and ids[0] == 0:
                y[0] = np.inf
            yield pa.record_batch({"g": ids // 10, "y": y})

    def changing(*arguments):
        changed.touch()
        shuffle(*arguments)

    monkeypatch.setattr(engine._SparkCluster, "shuffle", changing)
    with pytest.raises(fm.InputError, match=error):
        fm.estimate(spark.range(0, 200, 1, 2).mapInArrow(rows, "g long, y double"), "y", "g")


def test_a_term_as_the_outcome(frame):
    result, expected = (fm.estimate(d, "log(year)", LEVELS, **FOR_A_TERM) for d in (frame, ROWS))
    assert_same(result, expected)
    assert result.notes == expected.notes


def test_a_time_format(spark):
    columns = "id div 5 AS g", "sin(id) + id div 5 AS y", "202401 + id % 5 AS month"
    frame = spark.range(0, 200, 1, 2).selectExpr(*columns)
    tables = (fm.lags(d, "y", "g", **FOR_A_TIME) for d in (frame, frame.toArrow()))
    assert_same_table(*tables)


def test_no_keyword_is_untried():
    refusing = {"missing", "scheduler", "nulls"}  # Bad input has its test; `nulls` reads no row.
    tried = refusing.union(FOR_A_TERM, FOR_A_TIME, *CHOICES.values(), VARIANTS["serial_lags"][1])
    tried |= {"cluster", "joint", "correct_fit", "common_fit"}  # Each pair has a test of its own.
    for function in (fm.estimate, fm.estimate_table):
        parameters = inspect.signature(function).parameters.values()
        assert {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} <= tried


@pytest.mark.filterwarnings("ignore")  # PySpark's advice on its pandas API.
def test_categoricals_of_pandas_on_spark_keep_their_labels(spark):
    pd = pytest.importorskip("pandas")
    try:
        import pyspark.pandas as ps
    except ImportError:
        pytest.skip("pandas on Spark needs an older pandas, as in the job of lowest versions")
    rng = np.random.default_rng(0)
    ids, kind = np.arange(600) // 6, rng.integers(0, 3, 600)
    frame = pd.DataFrame({"y": rng.normal(size=600) + 4 * (kind == 1)}).assign(
        id=pd.Categorical(np.where(ids % 20, ids, np.nan)),
        kind=pd.Categorical.from_codes(kind, [30, 10, 20], ordered=True),
        arm=pd.Categorical.from_codes(ids % 2, ["treated", "control"]),
    )
    for keywords in {}, {"covariates": "kind", "by": "arm"}, {"where": "kind >= 10"}:
        with setting(spark, "spark.sql.ansi.enabled", "false"):
            found = fm.estimate_table(ps.from_pandas(frame), "y", "id", **keywords)
        assert_same_table(found, fm.estimate_table(frame, "y", "id", **keywords))


def test_the_correction_for_a_common_fit(frame):
    keywords = {"by": "region", "covariates": ["x", "kind"], "common_fit": True, "se": True}
    tables = (
        fm.estimate_table(d, "z", LEVELS, correct_fit=True, **keywords) for d in (frame, ROWS)
    )
    assert_same_table(*tables)


def test_lags_and_effects(spark, tmp_path):
    rows = timed_pupils()
    rows.to_parquet(path := str(tmp_path / "rows.parquet"))
    pipeline_helpers.assert_listings_equal_to_local(spark.read.parquet(path), rows)


def test_awkward_names_types_and_partitions(frame):
    odd = frame.repartition(4, "kind").select(
        functions.concat(functions.lit("s"), "school").alias("the.`school`"),
        functions.timestamp_seconds("class").alias("Y"),
        functions.col("z").cast("decimal(20, 6)").alias("y"),
        functions.array("x").alias("unused"),
    )
    levels = ["the.`school`", "Y"]
    expected = fm.estimate(odd.toArrow(), "y", levels)
    assert_same(fm.estimate(odd, "y", levels), expected)
    # From the rows, some of whose partitions are empty.
    assert_same(fm.estimate(odd, "y", levels, na_values="none"), expected)


def test_a_summary_is_summed_on_spark(frame):
    summary = fm.summarize(frame.repartition(engine.FAN_IN + 2), "z", LEVELS, by="region")
    assert_same_table(summary.estimate_table(), fm.estimate_table(ROWS, "z", LEVELS, by="region"))


def test_the_manuals_query(spark, frame):
    frame.withColumnRenamed("z", "score").createOrReplaceTempView("scores")
    summary = fm.Summary.from_arrow(spark.sql(SUMMING_QUERY).toArrow(), "score", LEVELS)
    assert_same(summary.estimate(se=True), fm.estimate(ROWS, "z", LEVELS, se=True))


def test_a_task_that_fails_once_is_retried(frame, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()

    def failing(batches):
        for number, batch in enumerate(batches):
            if number == 2 and pyspark.TaskContext.get().partitionId() == 0 and fuse.exists():
                fuse.unlink()
                raise OSError("The disk hiccups, after some rows were passed on.")
            yield batch

    result = fm.estimate(frame.mapInArrow(failing, frame.schema), "y", LEVELS, where="year >= 0")
    assert not fuse.exists()
    assert_same(result, fm.estimate(ROWS, "y", LEVELS))


def test_what_reaches_the_driver_does_not_grow_with_the_groups(spark, frame, monkeypatch):
    fetch, received = type(frame)._collect_as_arrow, []

    def counting(*arguments, **keywords):
        batches = fetch(*arguments, **keywords)
        received[-1] += sum(batch.nbytes for batch in batches)
        return batches

    monkeypatch.setattr(type(frame), "_collect_as_arrow", counting)
    for groups in (100, 200_000):  # The cells of the second take several rows of a message.
        received.append(0)
        rows = spark.range(0, 4 * groups, 1, 2).selectExpr(f"id % {groups} AS g", "sin(id) AS y")
        with setting(spark, "spark.sql.adaptive.coalescePartitions.enabled", "false"):  # 2 shards.
            assert fm.estimate(rows, "y", "g", se=True)["g"].count == groups
    assert 0 < received[1] < 1.1 * received[0]


def test_bad_input_gets_its_own_error(spark, frame):
    infinite = frame.withColumn("y", functions.expr("if(x > 2, double('inf'), y)"))
    with pytest.raises(fm.InputError, match=r"'y' is infinite.*Spark's partition \d"):
        fm.estimate(infinite, "y", LEVELS)
    by_file = frame.withColumn("w", functions.spark_partition_id() + 1)
    with pytest.raises(fm.InputError, match=r"'w'.*school"):  # Only a shard can see this.
        fm.estimate(by_file, "y", LEVELS, weights="w")
    with pytest.raises(fm.InputError, match=r"'x' is -.*Spark's partition"):
        fm.estimate(frame, "y", LEVELS, weights="x")
    with pytest.raises(fm.InputError, match="no rows"):
        fm.estimate(frame.limit(0), "y", LEVELS)
    with pytest.raises(fm.InputError, match=r"'z'.*missing"):
        fm.estimate(frame, "z", "school", missing="raise")
    with pytest.raises(fm.InputError, match=r"only one row at each time.*year = "):
        fm.estimate(frame, "y", LEVELS, time="year")
    with pytest.raises(fm.InputError, match="no rows"):
        fm.estimate(frame.limit(0), "y", LEVELS, covariates="x")
    with pytest.raises(fm.InputError, match="Did you mean 'school'"):
        fm.estimate(frame, "y", "shool")
    with pytest.raises(fm.InputError, match="Leave scheduler out"):
        fm.estimate(frame, "y", LEVELS, scheduler="unused")
    with pytest.raises(fm.InputError, match="streaming"):
        fm.estimate(spark.readStream.format("rate").load(), "value", "timestamp")
    with pytest.raises(fm.InputError, match="call toArrow"):
        fm.Summary.from_arrow(frame, "y", LEVELS)


@pytest.mark.usefixtures("frame")
def test_spark_connect(remote, folder):
    result = fm.estimate(remote.read.parquet(folder), "z", LEVELS, se=True, covariates="x")
    assert_same(result, fm.estimate(ROWS, "z", LEVELS, se=True, covariates="x"))


def test_a_connect_client_that_is_newer_than_its_server(remote, folder, monkeypatch, handed):
    frame = remote.read.parquet(folder)
    monkeypatch.setattr(remote, "version", "4.0.1")
    monkeypatch.setattr(
        type(frame), "repartitionById", lambda *_: pytest.fail("It came in 4.1."), raising=False
    )
    assert_same(fm.estimate(frame, "z", LEVELS), fm.estimate(ROWS, "z", LEVELS))
    assert handed == ["sums"]


@pytest.mark.parametrize("old", ["client", "server"])
def test_spark_3_is_refused(spark, frame, monkeypatch, old):
    holder, name = (pyspark, "__version__") if old == "client" else (spark, "version")
    monkeypatch.setattr(holder, name, "3.5.6-amzn-1")
    with pytest.raises(fm.InputError, match=r"needs version 4\.0 or later.* 3\.5\.6"):
        fm.estimate(frame, "y", LEVELS)


def test_time_zones_mean_what_they_do_to_spark(spark):
    java = spark._jvm.java.time.ZoneId
    offsets = ["+08", "-8", "+0530", "+5:30", "-03:3", "+08:00:00", "-033000"]
    offsets += ["GMT+8", "UTC-03:30", "UT+1", "GMT-0", "Z", "UT"]
    names = ["UTC", "Etc/GMT+8", "Europe/Paris", *java.SHORT_IDS.keySet()]
    instants = [datetime(2024, month, 15, tzinfo=UTC) for month in (1, 7)]
    columns = [
        f"string(convert_timezone('UTC', '{zone}', timestamp_ntz'{instant:%Y-%m-%d}'))"
        for zone in offsets + names
        for instant in instants
    ]
    clocks = iter(spark.range(1).selectExpr(*columns).first())
    for zone in offsets + names:
        for shown in pa.array(instants).cast(arrow_type(pa.timestamp("us", zone))).to_pylist():
            assert f"{shown:%Y-%m-%d %H:%M:%S}" == next(clocks), zone


@pytest.mark.parametrize(
    ("zone", "label"),
    [
        ("+08", "2024-01-01 00:00:00+08:00"),
        ("GMT+8", "2024-01-01 00:00:00+08:00"),
        ("-13:33:33", "2024-01-01 13:33:33+00:00"),
    ],
)
def test_timestamps_in_the_sessions_time_zone(spark, zone, label):
    columns = "id div 5 AS g", "sin(id) + id div 5 AS y", "timestamp'2024-01-01' AS start"
    time = "make_timestamp(2024, 1 + int(id % 5), 1, 0, 0, 0) AS t"
    with setting(spark, "spark.sql.session.timeZone", zone):
        frame = spark.range(0, 200, 1, 1).selectExpr(*columns, time, "id % 5 AS month")
        found = fm.lags(frame, "y", "g", time="t", by="start")
        expected = fm.lags(frame.toArrow(), "y", "g", time="month")
    assert str(found["start"][0].as_py()) == label
    notes = ["notes", "note_codes"]
    assert_same_table(found.drop_columns(["start", *notes]), expected.drop_columns(notes))


VARIANTS = {name: (name, {}) for name in _analyses.all_analyses()} | test_common_in_time.VARIANTS


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_analysis_gives_the_local_result(spark, variant):
    name, keywords = VARIANTS[variant]
    analysis = common.ANALYSES[name]
    frame = spark.createDataFrame(common.ROWS).repartition(2)
    roles = common.every_role(analysis) | keywords
    found, expected = (common.table_of(analysis, rows, **roles) for rows in (frame, common.ROWS))
    assert_same_table(found, expected, rtol=1e-8)
