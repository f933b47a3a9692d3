"""What the speed cases share: a finding, and the ways to make one from some times or memory."""

import ctypes
import gc
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from benchmarks.harness import Call, duration
from benchmarks.speed import peers

OURS, PLAIN = "fastmoments", "the plain call"
MANY_ROUNDS = 41  # Rounds for quick calls, enough to outlast a busy spell on a shared machine.
PAGE = 1 << 21  # Memory comes in pages of up to so many bytes, so less cannot be measured.


class Finding(NamedTuple):
    """A ratio, with the target that it should stay `at_most` or at least."""

    case: str
    ours: str
    other: str
    ratio: float
    at_most: bool
    target: float | None
    times: Mapping[str, float] = {}
    table: str = ""  # The one of docs/performance.md that shows it. The CSV file has all.
    cell: tuple[str, str] | None = None  # Its row and column, in a table that is a grid.

    def in_table(self, table: str, cell: tuple[str, str] | None = None) -> "Finding":
        """The same finding, for the page to show."""
        return self._replace(table=table, cell=cell)


def costs(case: str, times: Mapping[str, float], other: str, target: float | None) -> Finding:
    """Our time over another's."""
    shown, ratio = f"{other}: {duration(times[other])}", times[OURS] / times[other]
    return Finding(case, duration(times[OURS]), shown, ratio, True, target, times)


def beats(case: str, times: Mapping[str, float], target: float | None) -> Finding:
    """The quickest peer's time over ours."""
    others = sorted((t, name) for name, t in times.items() if name not in (OURS, "the limit"))
    shown = ", ".join(f"{name}: {duration(value)}" for value, name in others)
    ratio = others[0][0] / times[OURS]
    return Finding(case, duration(times[OURS]), shown, ratio, False, target, times)


def megabytes(size: float) -> str:
    """Bytes, for people."""
    return f"{size / 1e6:,.0f} MB"


def holds(case: str, peak: float, other: str, its_peak: float, target: float | None) -> Finding:
    """Our peak memory over some other amount."""
    shown = f"{other}: {megabytes(its_peak)}"
    return Finding(case, megabytes(peak), shown, peak / its_peak, True, target)


def _status(field: str) -> int:
    """Bytes, from Linux's account of this process."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def peak_memory(call: Call) -> float:
    """The most resident memory that a compiled call adds to the process. NaN except on Linux."""
    if not Path("/proc/self/clear_refs").exists():
        call()
        return float("nan")
    gc.collect()  # Memory that is free, but still held, would hide what the call needs.
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts anew.
    before = _status("VmRSS")
    call()
    return max(_status("VmHWM") - before, PAGE)


def entrants(ours: Call, libraries: Mapping[str, Sequence[peers.Peer]]) -> dict[str, Call]:
    """Check every variant's answers, and enter each library's quickest."""
    result = ours()

    def checked_time(peer: peers.Peer) -> float:
        start = time.perf_counter()
        answer = peer.call()
        took = time.perf_counter() - start
        peers.check(peer._replace(call=lambda: answer), result)
        return took

    quickest = {name: min(own, key=checked_time).call for name, own in libraries.items()}
    return {OURS: ours, **quickest}
