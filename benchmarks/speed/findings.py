"""What the speed cases share: a finding, and the ways to make one from some times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import fastmoments as fm
from benchmarks.harness import Call, duration, seconds
from benchmarks.speed import peers

OURS = "fastmoments"
MANY_ROUNDS = 41  # Rounds for quick calls, enough to outlast a busy spell on a shared machine.


class Finding(NamedTuple):
    """A ratio, with the target that it should stay `at_most` or at least."""

    case: str
    ours: str
    other: str
    ratio: float
    at_most: bool
    target: float | None
    times: Mapping[str, float] = {}  # For the chart.


def costs(case: str, times: Mapping[str, float], other: str, target: float) -> Finding:
    shown = f"{other}: {duration(times[other])}"
    return Finding(case, duration(times[OURS]), shown, times[OURS] / times[other], True, target)


def beats(case: str, times: Mapping[str, float], target: float | None) -> Finding:
    others = dict(
        sorted(
            ((k, v) for k, v in times.items() if k not in (OURS, "the limit")), key=lambda kv: kv[1]
        )
    )
    shown = ", ".join(f"{name}: {duration(value)}" for name, value in others.items())
    return Finding(
        case, duration(times[OURS]), shown, min(others.values()) / times[OURS], False, target, times
    )


def _quickest(calls: Sequence[Call]) -> Call:
    return (
        calls[0]
        if len(calls) == 1
        else min(calls, key=lambda call: min(seconds(call), seconds(call)))
    )


def entrants(ours: Call, libraries: Mapping[str, Sequence[peers.Peer]]) -> dict[str, Call]:
    """Check every variant's answers, and enter each library's quickest."""
    result = ours()
    for variants in libraries.values():
        for peer in variants:
            peers.check(peer, result)
    return {
        OURS: ours,
        **{name: _quickest([p.call for p in own]) for name, own in libraries.items()},
    }


def skewed_panel(*sizes: Any) -> fm.Simulation:
    return fm.simulate(list(sizes), distributions="exponential")
