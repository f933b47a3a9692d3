"""What is past a limit is refused quickly and for the true reason, and messages are safe."""

import gzip
import json
import os
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from fastmoments._base import threads
from helpers import python
from input_helpers import CASES, CLEAN, SOURCES, changed, is_clean, need, saved, scores, sheet_of

MODEL = ["--y", "score", "--levels", "school", "--order", "2"]
ROWS, LONG = 200_000, 200_000  # Text of that length in that many rows would take 40 GB.

# Runs the command on each path in one process, each time with little memory and time to spare.
CAPPED = """
import contextlib, io, json, resource, sys, time
import numpy as np, openpyxl, pandas, pyarrow as pa, fastmoments as fm
from fastmoments._cli.main import main

def command(path):
    main(["estimate", path, "--y", "score", "--levels", "school", "--order", "2", "--threads", "1"])

def in_memory(name):
    rows, labels = np.arange(200_000), [letter * 200_000 for letter in "abcd"]
    ids = {
        "objects": lambda: [labels[row % 4] for row in rows],
        "categories": lambda: pandas.Categorical.from_codes(rows % 4, pandas.Index(labels, object)),
        "runs": lambda: pa.RunEndEncodedArray.from_arrays(np.arange(1, 5) * 50_000, labels),
    }[name]()
    print(fm.estimate({"school": ids, "score": rows % 7}, "score", "school", order=2, threads=1))

paths, printed = json.loads(sys.argv[1]), {}
with contextlib.redirect_stdout(io.StringIO()):
    command(paths.pop("warm"))
for name, path in paths.items():
    used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (used + 2**30, -1))
    seconds = 200 if name == "memory" else 30  # That case has to unpack gigabytes.
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + seconds, -1))
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        command(path) if path else in_memory(name)
    printed[name] = text.getvalue()
print(json.dumps(printed))
"""


def sheet_with(folder, name, row):
    clean, path = SOURCES["excel"](CLEAN, folder), folder / f"{name}.xlsx"
    with zipfile.ZipFile(clean) as old, zipfile.ZipFile(path, "w") as new:
        for part in old.namelist():
            new.writestr(part, old.read(part).replace(b"</sheetData>", row + b"</sheetData>"))
    return path


def repeating(path, start, byte, megabytes):
    return saved(
        path, gzip.compress(start) + gzip.compress(byte * (2**20 // len(byte))) * megabytes
    )


def looping(folder):
    (folder / "inner").mkdir(parents=True)
    for name in "ab":
        (folder / "inner" / name).symlink_to(folder)
    return folder


def with_long_labels(folder):
    rows = np.arange(ROWS)
    coded = pa.DictionaryArray.from_arrays(rows % 4, [letter * LONG for letter in "abcd"])
    table = pa.table({"school": coded, "score": rows % 7})
    paths = {name: folder / f"long.{name}" for name in ("arrow", "parquet", "late", "stata")}
    with pa.ipc.new_file(paths["arrow"], table.schema) as writer:
        writer.write_table(table)
    pq.write_table(table, paths["parquet"], store_schema=False)
    short = changed(table[:4], school=pa.DictionaryArray.from_arrays(rows[:4], [*"abcd"]))
    with pq.ParquetWriter(paths["late"], table.schema, store_schema=False) as writer:
        writer.write_table(short), writer.write_table(table)
    labels = [letter * LONG for letter in "abcd"]
    data = need("pandas").DataFrame({"school": labels, "score": rows[:4] * 1.0})
    data.to_stata(paths["stata"], version=118, write_index=False, convert_strl=["school"])
    saved(paths["stata"], repeated_in_stata(paths["stata"].read_bytes(), ROWS // 4))
    return paths


def repeated_in_stata(content, times):
    """A file with its rows repeated. pandas would copy each row's text in writing them."""
    start, end = content.index(b"<data>") + 6, content.index(b"</data>")
    longer = bytearray(content[:start] + content[start:end] * times + content[end:])
    np.frombuffer(longer, "<u8", 1, content.index(b"<N>") + 3)[:] *= times
    places = np.frombuffer(longer, "<u8", 14, content.index(b"<map>") + 5)
    places[places > start] += len(longer) - len(content)
    return bytes(longer)


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("needs Linux's limits on resources")
    need("pandas"), need("pyreadstat")
    folder, head = tmp_path_factory.mktemp("limits"), b"school,score\n1,2\n"
    cell = b'<c r="%b"><v>1</v></c>'
    (folder / "self").mkdir()
    (folder / "self/a.csv").symlink_to("a.csv")
    paths = {
        "warm": CASES / "17_case.csv",
        "last row": sheet_with(folder, "a0", b'<row r="1048576">%b</row>' % cell % b"XFD1048576"),
        "far row": sheet_with(
            folder, "a1", b'<row r="2000000000">%b</row>' % cell % b"A2000000000"
        ),
        "far column": sheet_with(folder, "a2", b'<row r="22">%b</row>' % cell % b"XFE22"),
        "farther column": sheet_with(folder, "a3", b'<row r="22">%b</row>' % cell % b"ZZZZZZ22"),
        "line": repeating(folder / "line.gz", head, b"x", 4000),
        "quote": repeating(folder / "quote.gz", head + b'"', b"1,2\n", 4000),
        "header": repeating(folder / "header.gz", b"school,score,", b"x,", 4000),
        "loop": looping(folder / "loop"),
        "loop in a glob": folder / "loop/**/*.csv",
        "link to itself": folder / "self",
        **with_long_labels(folder),
        **dict.fromkeys(["objects", "categories", "runs"], ""),
    }
    # Each of these rows is a group with an id of a megabyte.
    tail = gzip.compress(b"x" * 2**20 + b",1\n")
    rows = b"".join(gzip.compress(b"%d" % row) + tail for row in range(4000))
    paths["memory"] = saved(folder / "memory.gz", gzip.compress(head) + rows)
    done = python("-c", CAPPED, json.dumps({name: str(path) for name, path in paths.items()}))
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("far row", "beyond Excel's limit of 1,048,576 rows"),
        ("far column", "and 16,384 columns"),
        ("farther column", "and 16,384 columns"),
        ("line", "line.gz is too long: the limit is 64 MB"),
        ("quote", "never closes within 64 MB"),
        ("header", "header.gz is too long: the limit is 16 MB"),
        ("loop", "a link that loops"),
        ("loop in a glob", "a link that loops"),
        ("link to itself", "symbolic links"),
        ("memory", "Out of memory"),
    ],
)
@pytest.mark.slow
def test_one_line_gives_the_reason(capped, case, reason):
    assert reason in capped[case]
    assert (capped[case][:19], capped[case].count("\n")) == ("fastmoments: error:", 1)


@pytest.mark.slow
def test_a_sheet_may_reach_excels_last_cell(capped):
    assert "30.76" in capped["last row"]


@pytest.mark.parametrize(
    "case", ["arrow", "parquet", "late", "stata", "objects", "categories", "runs"]
)
@pytest.mark.slow
def test_long_labels_are_not_copied_to_each_row(capped, case):
    assert f"{ROWS + 4 * (case == 'late'):,}" in capped[case]
    assert "error:" not in capped[case]


def test_an_absurd_number_of_threads_is_capped(small_blocks):
    small_blocks()
    assert threads.Pool(10**30).threads == max(8, 2 * os.cpu_count())
    assert is_clean(scores(CLEAN, threads=10**30))


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "12800000 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "800000 100000"}, 4),
        ("0::/a", {"b/cpu.max": "400000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "300000"}, 3),
        ("3:cpu,cpuacct:/a", {"cpu,cpuacct/a/cpu.cfs_quota_us": "500000"}, 5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1"}, 64),
        ("nonsense", {"cpu.max": "nonsense"}, 64),
    ],
)
def test_the_default_threads_respect_a_cpu_quota(groups, files, expected, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {name.replace("quota", "period"): "100000" for name in files if "quota" in name}
    for name, text in {**files, "proc/self/cgroup": groups}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        saved(tmp_path / name, f"{text}\n")
    monkeypatch.setattr(threads, "_SYSTEM", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in "OMP_NUM_THREADS", "NUMBA_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    assert (threads.Pool(None).threads, threads.Pool(7).threads) == (expected, 7)


ESCAPE = "\x1b]0;x\x07\x9b2J\u202e"


def is_safe(text):
    return text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "content",
    [
        "",
        f"school,sc{ESCAPE}ore\n1,2\n",
        f"school,score\n1,{ESCAPE}\n",
        f"school,score\n1,2,{ESCAPE}\n",
        f"school,score\n1,2\n1,3\nschool,score\n2,5\na{ESCAPE},1\nA{ESCAPE},1\n",
    ],
)
def test_names_of_files_and_fields_cannot_steer_a_terminal(content, tmp_path, command):
    path = saved(tmp_path / f"a{ESCAPE}.csv", content)
    for line in [path, *MODEL], [*MODEL[:2], path, "--se", path], [path, *MODEL, "--output", path]:
        printed = "".join(command("estimate", *line)[1:])
        assert (is_safe(printed), "\\x1b" in printed) == (True, True)


def test_nor_can_those_of_sheets(tmp_path):
    (sheet := sheet_of(CLEAN)).title = "a\x9b2J\u202e"
    sheet.parent.save(tmp_path / "a.xlsx")
    with pytest.raises(fm.InputError, match=r"a\\x9b2J") as caught:
        scores(tmp_path / "a.xlsx", sheet="b")
    assert is_safe(str(caught.value))


def test_nor_can_names_in_notes_and_warnings():
    names = [f"{name}{ESCAPE}" for name in ("g", "y", "x", "by")]
    rows = np.arange(20)
    columns = [rows % 5, [None, *rows[1:] % 3], [ESCAPE, "b"] * 10, rows // 19]
    data = dict(zip(names, columns, strict=True))
    with pytest.warns(fm.MomentsWarning) as caught:
        table = fm.estimate_table(data, names[1], names[0], covariates=names[2], by=names[3])
    result = fm.estimate(data, names[1], names[0], covariates=names[2])
    texts = [
        str(result),
        *(note.message for note in result.notes),
        *(str(w.message) for w in caught),
    ]
    assert [text for text in [*texts, *map(str, table["notes"])] if not is_safe(text)] == []
