"""Time the paper's literal double sums, `fastmoments.paper` and the engine, for docs/method.md."""

import runpy
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fastmoments as fm
from benchmarks.harness import ROOT, Run, duration, seconds, started, table

LITERAL, PLAIN, ENGINE = "double sums, in fractions", "`fastmoments.paper`", "the engine"
GROUPS = (100, 200, 400, 1_000, 10_000, 100_000, 1_000_000, 10_000_000)
MOST_LITERAL = 400  # Groups. The next size would take minutes.
two_levels = runpy.run_path(str(ROOT / "tests" / "naive" / "paper.py"))["two_levels"]


def _calls(groups: int, literal: bool) -> dict[str, Callable[[], float]]:
    """Each gives mu4u under observation averaging, where the paper has its sums over pairs."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(3, 8, groups)
    offsets = np.concatenate([[0], sizes.cumsum()])
    y = np.rint(rng.exponential(20, groups).repeat(sizes) + rng.exponential(20, offsets[-1]))
    engine = partial(fm.estimate_csr, y, offsets, weighting="observation", fourth_moment="within")
    calls = {
        PLAIN: lambda: fm.paper.two_level(y, offsets, "observation").mu4u,
        ENGINE: lambda: engine()[0].mu4,
    }
    if literal:
        rows = [group.tolist() for group in np.split(y, offsets[1:-1])]
        calls[LITERAL] = lambda: two_levels(rows, "observation", mended=True)[0][2]
    return calls


def _times(run: Run, groups: int) -> dict[str, float]:
    calls, answers = _calls(groups, groups <= (100 if run.tiny else MOST_LITERAL)), []
    once = {name: seconds(lambda c=call: answers.append(c())) for name, call in calls.items()}
    assert_allclose(answers, answers[0], rtol=1e-9)
    return once | run.race({name: calls[name] for name in (PLAIN, ENGINE)}, rounds=2)


def main() -> None:
    """Check the answers, time the three, and publish a table and a chart."""
    with started(__doc__) as run:
        times = {groups: _times(run, groups) for groups in GROUPS[: 4 if run.tiny else None]}
        names = LITERAL, PLAIN, ENGINE
        rows = [
            [f"{groups:,}", *(duration(own[name]) if name in own else "" for name in names)]
            for groups, own in times.items()
        ]
        run.publish("method.md", "paper", table(["groups", *names], rows))
        figure = Figure(figsize=(6, 3.4), dpi=110, layout="constrained")
        axes = figure.subplots()
        for name in names:
            sizes = [groups for groups in times if name in times[groups]]
            axes.loglog(sizes, [times[n][name] for n in sizes], "o-", label=name.strip("`"))
        axes.set(xlabel="groups", ylabel="seconds")
        axes.legend(frameon=False)
        figure.savefig(run.docs / "paper.png")


if __name__ == "__main__":
    main()
