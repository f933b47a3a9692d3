"""A line of progress, for terminals only."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PAUSE = 0.2  # Seconds between updates.
_FEW_ROWS = 100_000


@contextmanager
def progress_line() -> Iterator[Callable[[int, float], None] | None]:
    """A callback that rewrites one line of standard error, which is wiped at the end."""
    shown, last = "", -_PAUSE

    def show(rows: int, done: float) -> None:
        nonlocal shown, last
        if rows >= _FEW_ROWS and time.monotonic() - last >= _PAUSE:
            shown, last = f"Reading: {rows:,} rows, {done:.0%}".ljust(len(shown)), time.monotonic()
            print(f"\r{shown}", end="", file=sys.stderr, flush=True)

    try:
        yield show if sys.stderr.isatty() else None
    finally:
        if shown:
            print(f"\r{' ' * len(shown)}\r", end="", file=sys.stderr, flush=True)
