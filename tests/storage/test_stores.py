"""URLs, against a mock of S3 on loopback."""

import gzip
import io
import json
import pickle
import traceback
import zipfile
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import csv

import fastmoments as fm
from fastmoments._data.sources import slices
from fastmoments._storage import object_stores
from fastmoments._storage.urls import Url
from fastmoments._storage.writing import atomic_write
from helpers import assert_same, assert_same_table, codes
from mock_gcs import transcoded
from mock_store import KEY, SECRET, Bucket, serving
from panels import pupils
from pipeline_helpers import LEVELS

pytest.importorskip("moto.server")

ROWS = pupils()
EXPECTED = fm.estimate(ROWS, "z", LEVELS)
MODEL = ["--y", "z", "--levels", "school,class"]


@pytest.fixture(scope="module")
def server():
    with serving() as own:
        yield own


@pytest.fixture
def bucket(server):
    own = Bucket(server)
    yield own
    server.fault = None
    own.client.close()


def written(write, *arguments, **keywords):
    write(*arguments, stream := io.BytesIO(), **keywords)
    return stream.getvalue()


def parquet(table=ROWS, **keywords):
    return written(pq.write_table, table, **keywords)


def text(table=ROWS):
    return written(csv.write_csv, table)


def zipped(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("rows.csv", text())


def arrow_file(stream):
    with pa.ipc.new_file(stream, ROWS.schema) as writer:
        writer.write_table(ROWS)


FILES = {
    "rows.parquet": lambda: parquet(row_group_size=300, write_page_index=True),
    "no extension, 100% größer": parquet,
    "rows.csv": text,
    "rows.csv.gz": lambda: gzip.compress(text()),
    "rows.parquet.gz": lambda: gzip.compress(parquet()),
    "rows.zip": lambda: written(zipped),
    "rows.arrow": lambda: written(arrow_file),
    "rows.dta": lambda: written(
        ROWS.select([*LEVELS, "z"]).to_pandas().set_axis(["school", "room", "z"], axis=1).to_stata
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file(bucket, name):
    levels = LEVELS
    if name.endswith(".dta"):
        pytest.importorskip("pyreadstat")
        levels = ["school", "room"]  # Stata reserves the word "class".
    assert_same(fm.estimate(bucket.put(name, FILES[name]()), "z", levels), EXPECTED)


def test_large_row_groups_and_two_passes(bucket, small_blocks):
    small_blocks()
    url, choices = bucket.put("rows.parquet", parquet()), {"covariates": ["x", "kind"], "se": True}
    assert_same(*(fm.estimate(data, "z", LEVELS, **choices) for data in (url, ROWS)))


def test_folders_globs_and_lists(bucket, tmp_path):
    for year in range(5):
        rows = ROWS.filter(np.asarray(ROWS["year"]) == year).drop_columns("year")
        bucket.put(f"rows/year={year}/part-0.parquet", parquet(rows))
    for clutter in ("_SUCCESS", "README.md", "year=1/.part-0.parquet.crc", "_temporary/0.parquet"):
        bucket.put(f"rows/{clutter}", b"Not data.")
    bucket.put("rows/year=1/", b"")  # What a console leaves for a folder.
    expected = fm.estimate_table(ROWS, "z", LEVELS, by="year")
    for key in ("", "rows", "rows/", "rows/*", "*/year=[0-4]/part-?.parquet", "rows/**/*.parquet"):
        assert_same_table(fm.estimate_table(bucket.url(key), "z", LEVELS, by="year"), expected)
    (local := tmp_path / "year 0.parquet").write_bytes(bucket.get("rows/year=0/part-0.parquet"))
    several = [
        local.as_uri(),
        bucket.url("rows/year%3D1"),
        bucket.url("rows/year=[2-4]", "", "s3a"),
    ]
    assert_same(fm.estimate(several, "z", LEVELS), EXPECTED)


def test_mistaken_urls(bucket):
    url = bucket.put("rows/a.parquet", parquet())
    bucket.put("notes/README.md", b"Not data.")
    for data, complaint in [
        (bucket.url("rows/b.parquet"), f"No file matches 's3://{bucket.name}/rows/b.parquet'"),
        (bucket.url("rows/*.csv"), "No file matches"),
        (bucket.url("notes"), "holds no data files"),
        (url.replace(bucket.name, "absent"), "s3://absent/rows/a.parquet"),
        ([url, bucket.url("rows")], "given twice"),
        (Path(url), "as text, not as a Path"),
        (bucket.put("cut.parquet", parquet()[:-9]), "Cannot read .*cut.parquet"),
        (bucket.put("two.parquet", parquet() * 2), "several Parquet files joined"),
    ]:
        with pytest.raises(fm.InputError, match=complaint):
            fm.estimate(data, "z", LEVELS)


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/0", "metadata/v1.metadata.json"])
def test_tables_that_keep_old_rows_are_not_read_as_folders(bucket, log):
    files = [bucket.put(f"lake/t/data/{i}.parquet", parquet(ROWS[i::2])) for i in (0, 1)]
    bucket.put(f"lake/t/{log}", b"{}")
    for key in ("lake", "lake/t", "lake/t/data/*.parquet"):
        with pytest.raises(fm.InputError, match=r"lake/t is .* table.*old rows"):
            fm.estimate(bucket.url(key), "z", LEVELS)
    assert "assumed" in codes(fm.estimate(files, "z", LEVELS))


@pytest.mark.parametrize("fault", ["busy", "deny"])
def test_only_a_refusal_to_show_a_log_is_taken_for_none(bucket, server, fault):
    bucket.put("t/year=1/0.parquet", parquet())
    bucket.put("t/_delta_log/0.json", b"{}")
    server.fault = lambda request: "_delta_log" in request.url and fault
    if fault == "deny":
        assert_same(fm.estimate(bucket.url("t/year=1"), "z", LEVELS), EXPECTED)
    else:
        with pytest.raises(fm.InputError, match=r"Cannot read .*t/_delta_log"):
            fm.estimate(bucket.url("t/year=1"), "z", LEVELS)


def test_the_log_of_a_stream_is_obeyed(bucket):
    for name in "committed", "failed":
        bucket.put(f"out/day=1/{name}.csv", text())
    bucket.put("out/_spark_metadata/0", b'v1\n{"path":"s3a://lake/out/day=1/committed.csv"}')
    for key in "", "out", "out/day=1", "out/*/*.csv":
        assert_same(fm.estimate(bucket.url(key), "z", LEVELS), EXPECTED)


@pytest.mark.parametrize("name", ["rows.csv", "rows.csv.gz", "rows.parquet"])
@pytest.mark.usefixtures("server")  # It clears the environment of proxies and credentials.
def test_an_object_that_is_served_decompressed_is_read_whole(name, tmp_path):
    content = parquet(compression="none") if name.endswith("parquet") else text()
    (tmp_path / name).write_bytes(content)
    with transcoded(tmp_path / name) as url:
        assert_same(fm.estimate(url, "z", LEVELS), EXPECTED)


def test_parquet_is_read_by_column_ranges(bucket, server):
    noise = np.random.default_rng(0).normal(size=(21, 20_000))
    wide = pa.table({"g": np.arange(20_000) % 50} | {f"x{i}": x for i, x in enumerate(noise)})
    data = parquet(wide, row_group_size=5000)
    url, server.sent = bucket.put("wide.parquet", data), 0
    assert_same(fm.estimate(url, "x7", "g"), fm.estimate(wide, "x7", "g"))
    assert noise[0].nbytes < server.sent < 0.1 * len(data)


@pytest.mark.parametrize("fault", ["deny", "cut"])
@pytest.mark.parametrize("name", ["rows.parquet", "rows.csv", "rows.arrow"])
def test_a_read_that_fails_at_any_point_is_an_error(bucket, server, name, fault):
    url = bucket.put(name, parquet() if name.endswith("parquet") else FILES[name]())
    for failing in count():
        reads = count()

        def fail(request, reads=reads, failing=failing):
            return fault if request.range and next(reads) >= failing else None

        server.fault = fail
        try:
            result = fm.estimate(url, "z", LEVELS)
        except fm.InputError as error:
            assert f"Cannot read s3://{bucket.name}/{name}" in str(error)  # noqa: PT017
        else:
            break
    assert 3 < next(reads) == failing  # It ended only when no read failed.
    assert_same(result, EXPECTED)


def test_a_connection_that_drops_once_is_made_again(bucket, server):
    url, reads = bucket.put("rows.parquet", parquet()), count()
    server.fault = lambda request: request.range and next(reads) == 2 and "drop"
    assert_same(fm.estimate(url, "z", LEVELS), EXPECTED)
    assert next(reads) > 3


def test_a_file_that_is_replaced_midway_is_an_error(bucket, server):
    first, second = (b"g,y\n" + row * 2000 for row in (b"1,2\n2,4\n", b"1,3\n2,5\n"))
    url, reads = bucket.put("rows.csv", first), count()

    def replace(request):
        if request.range and next(reads) == 4:
            bucket.put("rows.csv", second)

    server.fault = replace
    with pytest.raises(fm.InputError, match="changed while it was being read"):
        fm.estimate(url, "y", "g")


def test_credentials_come_from_the_environment_or_the_url(bucket, server):
    bucket.put("rows.parquet", parquet())
    for login, key in ("", KEY), (f"OTHERKEY:{SECRET}@", "OTHERKEY"):
        server.signatures.clear()
        assert_same(fm.estimate(bucket.url("rows.parquet", login), "z", LEVELS), EXPECTED)
        assert {f"Credential={key}/" in signature for signature in server.signatures} == {True}


def test_credentials_are_in_no_message(bucket, server, command):
    def url(key):
        return bucket.url(key, f"{KEY}:{SECRET}@")

    def assert_clean(message):
        assert bucket.name in message
        assert not [part for part in (KEY, *SECRET.split("/")[1:], "token0123") if part in message]

    bucket.put("bad.csv", b"school,class,z\n1,1,two\n")
    bucket.put("rows.csv", text())
    signed = url("rows.csv") + "&sig=token0123"
    unknown = url("rows.csv").replace("s3:", "nosuch:")
    for fault, call in [
        (None, lambda: fm.estimate(url("absent.csv"), "z", LEVELS)),
        (None, lambda: fm.estimate(url("bad.csv"), "z", LEVELS)),
        (None, lambda: fm.estimate(signed, "z", LEVELS)),
        (None, lambda: fm.estimate(unknown, "z", LEVELS)),
        (None, lambda: fm.Summary.load(url("rows.csv"))),
        (lambda request: "deny", lambda: fm.estimate(url("rows.csv"), "z", LEVELS)),
        (lambda request: request.range and "deny", lambda: fm.Summary.load(url("rows.csv"))),
        (lambda request: "deny", lambda: fm.summarize(ROWS, "z", LEVELS).save(url("a.parquet"))),
    ]:
        server.fault = fault
        with pytest.raises(fm.InputError) as caught:
            call()
        assert_clean("".join(traceback.format_exception(caught.value)))
    server.fault = None
    for flags in (
        ["--output", url("a.xlsx")],
        ["--output", url("a.parquet"), "--format", "csv"],
        ["--output", url("rows.csv")],
        ["--plot", url("a.gif")],
        ["--order", url("a")],
        ["--se", url("a")],
    ):
        status, _, error = command("estimate", url("rows.csv"), *MODEL, *flags)
        assert status
        assert_clean(error)
    status, out, _ = command("estimate", url("rows.csv"), *MODEL, "--format", "json")
    assert_clean(out + bucket.name * (status == 0))


@pytest.mark.parametrize(
    ("text", "shown", "top"),
    [
        ("S3A://k:1/a+b@b/x@y?region=r", "s3://b/x@y", "s3://k:1%2Fa%2Bb@b/?region=r"),
        ("gs://b/part-?.csv", "gs://b/part-?.csv", "gs://b/"),
        ("hdfs://host:8020/a@b", "hdfs://host:8020/a@b", "hdfs://host:8020/"),
        (
            "abfs://c@account.example/x?sig=a%2F",
            "abfs://c@account.example/x",
            "abfs://c@account.example/?sig=a%2F",
        ),
    ],
)
def test_urls_are_taken_apart(text, shown, top):
    assert (str(Url.of(text)), Url.of(text).top) == (shown, top)


def test_a_path_is_sent_to_a_worker_without_its_connection(bucket):
    path = object_stores.located(bucket.put("rows.parquet", parquet()))
    assert_same(fm.estimate(path, "z", LEVELS), EXPECTED)
    sent = pickle.dumps(path)
    assert SECRET.encode() not in sent
    assert_same(fm.estimate(pickle.loads(sent), "z", LEVELS), EXPECTED)


def test_results_are_written_to_urls(bucket, command):
    line = ["estimate", bucket.put("rows.parquet", parquet()), *MODEL, "--output"]
    assert command(*line, bucket.url("out/a.json"))[:2] == (0, "")
    assert json.loads(bucket.get("out/a.json"))["n_obs"] == EXPECTED.n_obs
    assert command(*line, bucket.url("out/a.parquet"))[:2] == (0, "")
    assert_same_table(pq.read_table(io.BytesIO(bucket.get("out/a.parquet"))), EXPECTED.to_arrow())
    for target in bucket.url("out"), bucket.url("a.json").replace(bucket.name, "absent"):
        assert "a folder that exists" in command(*line, target)[2]
    assert bucket.keys() == ["out/a.json", "out/a.parquet", "rows.parquet"]


def test_a_running_total_in_a_store(bucket, server, command):
    total, new = bucket.url("total.parquet"), bucket.url("new.parquet")
    fm.summarize(ROWS[:500], "z", LEVELS).save(total)
    day = bucket.put("day.parquet", parquet(ROWS[500:]))
    assert command("summarize", day, *MODEL, "--output", new) == (0, "", "")
    before, line = bucket.get("total.parquet"), ["combine", total, new, "--output", total]
    server.fault = lambda request: request.method == "PUT" and "deny"
    status, _, error = command(*line)
    assert (status, "Cannot write" in error, bucket.get("total.parquet")) == (1, True, before)
    server.fault = None
    assert command(*line) == (0, "", "")
    assert_same(fm.Summary.load(total).estimate(), EXPECTED)
    assert bucket.keys() == ["day.parquet", "new.parquet", "total.parquet"]


@pytest.mark.parametrize("by_draft", [False, True])
def test_an_upload_that_fails_midway_leaves_the_old_object(bucket, server, monkeypatch, by_draft):
    if by_draft:  # As on stores that show a file while it is written.
        monkeypatch.setattr(object_stores, "_WHOLE_OR_ABSENT", ())
    url = bucket.put("a.bin", b"old")
    server.fault = lambda request: request.args.get("partNumber") == "2" and "deny"
    with pytest.raises(fm.InputError, match="Cannot write"), atomic_write(url) as stream:
        stream.write(bytes(11 << 20))
    assert (bucket.keys(), bucket.get("a.bin")) == (["a.bin"], b"old")
    with atomic_write(url) as stream:
        stream.write(b"new")
    assert (bucket.keys(), bucket.get("a.bin")) == (["a.bin"], b"new")


def test_files_in_a_store_on_dask(bucket, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(slices, "SMALLEST_PART", 1)
    bucket.put("rows/large.parquet", parquet(ROWS[20:], row_group_size=100))
    bucket.put("rows/small.parquet", parquet(ROWS[:20]))
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        result = fm.estimate(bucket.url("rows"), "z", LEVELS, scheduler=cluster.scheduler_address)
    assert_same(result, EXPECTED)
