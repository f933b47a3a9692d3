"""Cached code is used when it can be trusted, and otherwise compiled again."""

import ctypes
import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

import fastmoments as fm
from fastmoments._compiled.compiler import machine_code
from fastmoments._compiled.kernels import caching
from fastmoments._compiled.kernels.compiling import kernel
from helpers import python

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")


def doubled(x):
    return 2 * x


def comes_from_the_cache():
    """Run a kernel as a new process would."""
    caching._folders.cache_clear()
    compiled = kernel(doubled)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def entry(tmp_path, monkeypatch):
    """The one file of a filled cache. Every other place for a cache is temporary too."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "given"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(caching, "__file__", str(tmp_path / "package" / "caching.py"))
    assert not comes_from_the_cache()
    yield next(tmp_path.glob("given/*/*.nbc"))
    caching._folders.cache_clear()


@posix
def test_a_filled_cache_works_read_only(entry, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Modes alone would not stop root.
    entry.chmod(0o444), entry.parent.chmod(0o555)
    assert comes_from_the_cache()
    assert (caching.cache_folder(), list(tmp_path.rglob("*.nbc"))) == (None, [entry])


def test_a_patch_release_of_python_keeps_the_cache(entry, monkeypatch):
    def patched(x):  # The same source may become other bytecode.
        return x + x

    monkeypatch.setattr(sys, "version", "3.99.99 (another build)")
    monkeypatch.setattr(doubled, "__code__", patched.__code__)
    assert comes_from_the_cache()
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    assert not comes_from_the_cache()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_file_is_compiled_again_and_replaced(entry, damage):
    content = bytearray(entry.read_bytes())
    content[len(content) // 3] ^= damage == "flipped"
    entry.write_bytes(content[: {"empty": 0, "cut": len(content) // 2}.get(damage)])
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


@posix
@pytest.mark.parametrize("what", ["file", "folder"])
def test_what_anybody_may_write_is_not_loaded(entry, what):
    (entry if what == "file" else entry.parent).chmod(0o777)
    assert not comes_from_the_cache()


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="gives a folder away")
def test_nor_is_a_folder_that_another_user_made_in_a_shared_place(entry, tmp_path):
    os.chown(tmp_path / "given", 12345, 12345)
    assert comes_from_the_cache()
    tmp_path.chmod(0o1777)
    assert not comes_from_the_cache()


@pytest.mark.parametrize("name", ["module", "serializer", "loader"])
def test_without_a_private_name_of_numbas(entry, name, monkeypatch):
    if name == "module":
        monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    elif name == "loader":
        monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")
    else:
        entry.unlink()
        monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, False]


@pytest.mark.slow
def test_an_upgrade_in_a_zip_archive_runs_the_new_code(tmp_path):
    probe = "from .compiling import kernel\nfrom .factor import factor\n"
    probe += "@kernel\ndef probe():\n    return factor()\n"
    script = "from fastmoments._compiled.kernels.probe import probe as p\n"
    script += "print(p(), len(p.stats.cache_hits))"
    ignored = shutil.ignore_patterns("__pycache__", "*.csv")
    shutil.copytree(Path(fm.__file__).parent, tmp_path / "old/fastmoments", ignore=ignored)

    def run(factor):
        path = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "old")
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("fastmoments/_compiled/kernels/probe.py", probe)
            helper = f"from .compiling import helper\nfactor = helper(lambda: {factor})\n"
            archive.writestr("fastmoments/_compiled/kernels/factor.py", helper)
        env = {"PYTHONPATH": path, "NUMBA_CACHE_DIR": tmp_path / "cache"}
        return python("-c", script, env=env, cwd=tmp_path).stdout

    assert [run(2), run(2), run(3)] == ["2 0\n", "2 1\n", "3 0\n"]


@pytest.mark.slow
def test_without_the_compiler():
    line = ["-m", "fastmoments", "estimate", "--example", "wages"]
    done = python(*line, env={"NUMBA_DISABLE_JIT": 1})
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "NUMBA_DISABLE_JIT is set" in done.stderr


def test_a_generated_loop_is_cached_and_checked_too(entry, monkeypatch):
    code = "define i64 @loop() { ret i64 %d }"

    def result(number):
        engine = machine_code._compiled(code % number)
        return ctypes.CFUNCTYPE(ctypes.c_int64)(engine.get_function_address("loop"))()

    assert [result(1), result(2)] == [1, 2]
    damaged, _ = entry.parent.glob("loop-*")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    saved = []
    monkeypatch.setattr(caching, "save", lambda name, _: saved.append(name))
    assert [result(1), result(2)] == [1, 2]
    assert saved == [damaged.name]
