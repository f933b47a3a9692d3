"""What the benchmark scripts share: timing, a description of the machine, and writing to docs."""

import argparse
import os
import platform
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from fastmoments._base.threads import available_threads

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
THREADS = available_threads()
Call = Callable[[], Any]


_LONG_RACE = 2  # Seconds.


class Run(NamedTuple):
    """One run of a script. A tiny one only shows that the script works."""

    tiny: bool
    docs: Path
    scratch: Path
    only: Sequence[str] = ()  # The cases to run, if not all. Then nothing is published.
    shrink: int = 1  # Sizes are divided by this. Unless it is 1, nothing is published.

    def size(self, full: int) -> int:
        """A number of rows or groups."""
        return max(full // 500, 200) if self.tiny else max(full // self.shrink, min(full, 200))

    def race(self, calls: Mapping[str, Call], rounds: int = 11) -> dict[str, float]:
        """Each call's best time. They take turns, so that a noisy spell hits all alike.

        A turn of quick calls has two or more, since the first finds caches and free memory cold.
        A long race ends early, though not before its second round.
        """
        best = dict.fromkeys(calls, float("inf"))
        start = time.perf_counter()
        for done in range(1 if self.tiny else rounds):
            if done >= 2 and time.perf_counter() - start > _LONG_RACE:
                break
            for name, call in calls.items():
                turn = [seconds(call)]
                while not self.tiny and sum(turn) < (0.3 if len(turn) < 2 else 0.1):
                    turn.append(seconds(call))
                best[name] = min(best[name], *turn)
        return best

    def publish(self, page: str, section: str, text: str) -> None:
        """Print some text, and put it between a page's two markers for that section."""
        print(text, end="\n\n", flush=True)
        path = self.docs / page
        pattern = f"(<!-- {section}: generated -->\n).*?(<!-- {section}: end -->)"
        content, found = re.subn(
            pattern, lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text(), flags=re.DOTALL
        )
        if found != 1:
            raise SystemExit(f"{path} has no markers for {section!r}.")
        path.write_text(content)


@contextmanager
def started(description: str | None, cases: Sequence[str] = ()) -> Iterator[Run]:
    """Parse the command line, and provide a scratch folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="run in seconds, and leave docs/ alone")
    parser.set_defaults(only=(), shrink=1)
    if cases:
        parser.add_argument("--only", nargs="+", choices=cases, help="and leave docs/ alone")
        parser.add_argument("--shrink", type=int, help="divide sizes, and leave docs/ alone")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        docs = DOCS
        if given.tiny or given.only or given.shrink > 1:
            docs = Path(shutil.copytree(DOCS, f"{folder}/docs"))
            shutil.copy(DOCS.parent / "README.md", folder)
        yield Run(given.tiny, docs, Path(folder), given.only or (), given.shrink)


def seconds(call: Call) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def duration(value: float) -> str:
    """Seconds, in a unit that suits them."""
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def machine(*packages: str) -> str:
    """The hardware, the threads, and the versions of Python and some packages."""
    from llvmlite import binding

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    features = binding.get_host_cpu_features()
    vectors = (
        "AVX-512"
        if features.get("avx512f")
        else "AVX2"
        if features.get("avx2")
        else platform.machine()
    )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{p} {version(p)}" for p in ("numpy", "numba", "pyarrow", *packages))
    return (
        f"{named[1] if named else platform.processor()} "
        f"({binding.get_host_cpu_name()}, {vectors}), "
        f"{THREADS} threads, {memory:.0f} GiB, {platform.system()}.\n"
        f"Python {platform.python_version()}, {versions}."
    )
