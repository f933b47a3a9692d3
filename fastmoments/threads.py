"""Run serial kernels on a pool of threads that lives for one call.

No thread outlives the call, so forking afterwards is safe, and concurrent
callers share nothing. Work is cut by the data alone and its results are used in
order, so the number of threads never changes an answer.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from threading import Event
from typing import Any, Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_threads() -> int:
    """The CPUs that this process may use, capped by the usual environment variables."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        cap = os.environ.get(name, "").partition(",")[0].strip()
        if cap.isdecimal() and int(cap) > 0:
            count = min(count, int(cap))
    return count


class Pool:
    """Threads that start only when there is more than one task."""

    def __init__(self, threads: int | None) -> None:
        self.threads = available_threads() if threads is None else threads
        self._executor: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item], ahead: int = 1
    ) -> Iterator[Result]:
        """Yield results in order, with at most `ahead` tasks a thread under way."""
        items = iter(items)
        first = list(islice(items, 2)) if self.threads > 1 else []
        several = len(first) > 1
        items = chain(iter(first), items)
        del first  # The chain lets go of these once they are used.
        if not several:
            yield from map(function, items)
            return
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self.threads, "fastmoments")
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(self._executor.submit(function, item))
            if len(waiting) > ahead * self.threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def pipeline(
        self, items: Iterable[Item], first: Callable[[Item], Any], *stages: Callable[[Any], Any]
    ) -> None:
        """Pass each item through `first` and then `stages`, which take one at a time, in order.

        An item stays on one thread, so what it has made stays in that core's cache.
        """

        def linked() -> Iterator[tuple[Item, list[Event], list[Event]]]:
            before: list[Event] = []
            for item in items:
                own = [Event() for _ in stages]
                yield item, before, own
                before = own

        def run(task: tuple[Item, list[Event], list[Event]]) -> None:
            item, before, own = task
            try:
                value = first(item)
                for i, stage in enumerate(stages):
                    if before:
                        before[i].wait()
                    value = stage(value)
                    own[i].set()
            finally:  # After a failure, later items must neither hang nor overtake earlier ones.
                for event in before:
                    event.wait()
                for event in own:
                    event.set()

        deque(self.map(run, linked()), maxlen=0)
