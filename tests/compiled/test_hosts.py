"""Safe inside any host process."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._base.threads import available_threads
from helpers import environment, python, shuffled
from panels import schools

LEVELS = ["school", "class"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork and CPU affinity")


def work(seed=0):
    return fm.estimate(shuffled(schools(seed=seed)), "y", LEVELS, se=True, threads=2)


@pytest.mark.slow
def test_eight_threads_at_once(small_blocks):
    small_blocks()
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(16))) == list(map(work, range(16)))


@linux
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_forked_child_after_use(small_blocks):
    small_blocks()
    expected = work()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(work, [0, 0]).get(60) == [expected] * 2


SMALL = """
import sys, numpy as np, fastmoments as fm
for dtype in sys.argv[1:]:
    y = np.array([1, 3, 4, 6, 11, 13], dtype)
    print(round(fm.estimate_csr(y, [0, 2, 4, 6], order=2)[0].mu2, 2))
"""


@pytest.mark.slow
def test_six_processes_on_one_cold_cache(tmp_path):
    # Different types at once are what could cross the entries of Numba's own cache.
    types, env = ["float64", "float32", "int64"], environment(NUMBA_CACHE_DIR=tmp_path)
    lines = [[sys.executable, "-c", SMALL, dtype] for dtype in types * 2]
    children = [
        subprocess.Popen(line, env=env, stdout=subprocess.PIPE, text=True) for line in lines
    ]
    assert [child.communicate(timeout=280)[0] for child in children] == ["25.33\n"] * 6
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert python("-c", SMALL, *types, env={"NUMBA_CACHE_DIR": tmp_path}).stdout == "25.33\n" * 3
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")} != {}


@pytest.mark.slow
def test_no_writable_cache_folder(tmp_path):
    # Files in the folders' places stop even root, whom permissions would not.
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(fm.__file__).parent, tmp_path / "fastmoments", ignore=ignored)
    (blocked := tmp_path / "fastmoments" / "_compiled" / "kernels" / "__pycache__").touch()
    env = dict.fromkeys(["NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"], blocked)
    done = python("-c", SMALL, "float64", env=env, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("25.33\n", "")
    assert not list(tmp_path.rglob("*.nbc"))
    done = python("-m", "fastmoments", "warmup", env=env, cwd=tmp_path)
    assert (done.returncode, "NUMBA_CACHE_DIR" in done.stderr) == (1, True)


def threads_used(small_blocks):
    small_blocks()
    seen, panel = set(), fm.simulate([200, 8])
    threading.setprofile(lambda *_: seen.add(threading.get_ident()))
    try:
        fm.estimate_csr(panel.y, panel.offsets)
    finally:
        threading.setprofile(None)
    return len(seen)


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_thread_caps(monkeypatch, small_blocks, name):
    assert (threads_used(small_blocks) > 0) == (available_threads() > 1)
    monkeypatch.setenv(name, "1")
    assert threads_used(small_blocks) == 0


@linux
def test_cpu_affinity(small_blocks):
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert threads_used(small_blocks) == 0
    finally:
        os.sched_setaffinity(0, allowed)


@linux
@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_hours():
    script = """
import signal, sys, threading, numpy as np, fastmoments as fm
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
def announce(*_):
    sys.setprofile(None)
    print("running", flush=True)
y = np.broadcast_to(1.0, 10**12)
fm.estimate_csr(y[:8], [0, 4, 8], order=2)  # Compiles.
threading.setprofile(announce)
fm.estimate_csr(y, np.arange(0, len(y) + 1, 10**8), order=2, threads=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], env=environment(), **pipes) as child:
        try:
            assert child.stdout.readline().startswith("running")
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


@pytest.mark.slow
def test_a_stream_is_held_a_few_batches_at_a_time(small_blocks):
    small_blocks()
    rng, schema = np.random.default_rng(0), pa.schema({"g": "int64", "y": "double"})

    def peak(batches):
        made = (
            pa.record_batch([rng.integers(0, 50, 97), rng.random(97)], schema=schema)
            for _ in range(batches)
        )
        tracemalloc.start()
        assert (
            fm.estimate(pa.RecordBatchReader.from_batches(schema, made), "y", "g").n_obs
            == 97 * batches
        )
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(5)
    assert peak(2000) < 2000 * 97 * 16 / 10


def test_it_prints_nothing_and_changes_nothing(capfd, small_blocks):
    small_blocks()
    table = shuffled(schools())
    data = {name: np.array(table[name].to_pylist(), float) for name in table.column_names}
    data["y"][::9], data["x"] = np.nan, np.sin(data["class"])
    data["school"][data["school"] == 0] = -0.0

    def state():
        settings = (np.geterr(), pa.cpu_count(), list(warnings.filters), dict(os.environ))
        handler, random = signal.getsignal(signal.SIGINT), np.random.get_state()[1].tolist()  # noqa: NPY002
        return (
            settings,
            handler,
            random,
            threading.active_count(),
            [a.tobytes() for a in data.values()],
        )

    fm.estimate(data, "y", LEVELS, se=True, covariates="x")  # Imports may add warning filters.
    before = state()
    fm.estimate(data, "y", LEVELS, se=True, covariates="x")
    fm.estimate_csr(data["y"], [0, 100, 200, len(table)])
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_importing_compiles_nothing_and_help_imports_no_numba(tmp_path):
    script = """
import sys, contextlib, fastmoments
from fastmoments._cli.main import main
with contextlib.suppress(SystemExit):
    main(["estimate", "--help"])
assert not {"numba", "numpy", "pyarrow"} & set(sys.modules)
fastmoments.estimate
assert not {"pandas", "matplotlib", "dask"} & set(sys.modules)
"""
    done = python("-c", script, env={"NUMBA_CACHE_DIR": tmp_path})
    assert (done.returncode, done.stderr, "--levels" in done.stdout) == (0, "", True)
    assert not list(tmp_path.rglob("*.nbc"))
