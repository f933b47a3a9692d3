"""The noise of each weighting beside REML's. Rewrites two tables of docs/accuracy.md."""

import json
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import fastmoments as fm
from benchmarks.harness import ROOT, started, table
from fastmoments._analyses.moments.weightings import WEIGHTINGS

OUTSIDE = ROOT.parent / "shared" / "data"  # Data that the project may not hold.
MOMENTS, PANELS = ("mu2", "mu3", "mu4"), 1000
SIZES = {
    "mild": (4, 8),
    "severe": lambda rng, groups: np.ceil(rng.lognormal(1, 1.25, groups)).astype(int),
}
METHODS = {name: {"weighting": name} for name in WEIGHTINGS}
METHODS["leave-out"] = {"estimator": "leave-out"}


def reml(drawn: fm.Simulation, groups: int) -> Any:
    """Each panel's group variance, by a profiled restricted likelihood. MixedLM is too slow."""
    y, (offsets,) = drawn.y, drawn.offsets
    sizes = np.diff(offsets)
    means = np.add.reduceat(y, offsets[:-1]) / sizes
    within = np.add.reduceat((y - np.repeat(means, sizes)) ** 2, offsets[:-1:groups])
    sizes, means = sizes.reshape(-1, groups), means.reshape(-1, groups)
    free = sizes.sum(axis=1) - 1

    def fit(share: Any) -> tuple[Any, Any]:
        weights = sizes / (1 + sizes * (share / (1 - share))[:, None])
        centre = np.average(means, axis=1, weights=weights, keepdims=True)
        scale = (within + (weights * (means - centre) ** 2).sum(axis=1)) / free
        spread = np.log(sizes / weights).sum(axis=1) + np.log(weights.sum(axis=1))
        return free * np.log(scale) + spread, scale

    low, high = np.zeros(len(sizes)), np.ones(len(sizes))
    for _ in range(22):  # Halve the range of the group's share, by the sign of the slope.
        share, step = (low + high) / 2, (high - low) / 100
        rises = fit(share + step)[0] > fit(share - step)[0]
        low, high = np.where(rises, low, share), np.where(rises, share, high)
    return fit(low)[1] * low / (1 - low)


def check_reml() -> None:
    """Against statsmodels."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    drawn = fm.simulate([100, SIZES["severe"]], distributions="exponential")
    fit = MixedLM(drawn.y, np.ones(len(drawn.y)), np.asarray(drawn.to_arrow()["group"])).fit()
    np.testing.assert_allclose(reml(drawn, 100), fit.cov_re.item(), 1e-3)


def error_ratios(groups: int, sizes: Any, panels: int, **shapes: Any) -> dict[str, Any]:
    """Each method's RMSE of the group effect's moments, over that of its peer."""
    drawn = fm.simulate([groups * panels, sizes], **shapes)
    rows, truth = drawn.to_arrow(), drawn.truth["group"]
    rows = rows.append_column("panel", [np.asarray(rows["group"]) // groups])

    def rmse(estimates: Any, name: str) -> float:
        return np.sqrt(np.nanmean((estimates - truth[name]) ** 2))

    errors = {}
    for method, keywords in METHODS.items():
        found = fm.estimate_table(rows, "y", "group", by="panel", **keywords)
        errors[method] = np.array([rmse(np.asarray(found[name])[::2], name) for name in MOMENTS])
    peers = [rmse(reml(drawn, groups), "mu2"), *errors["precision"][1:]]
    return {method: error / peers for method, error in errors.items()}


def noise(panels: int) -> str:
    """The least and the greatest ratio over the designs of each kind of imbalance."""
    designs = list(product((100, 500), ("normal", "exponential", "laplace"), (1.0, 0.05)))
    ratios = {
        imbalance: [
            error_ratios(groups, sizes, panels, distributions=shape, variances=[variance, 1])
            for groups, shape, variance in designs
        ]
        for imbalance, sizes in SIZES.items()
    }
    columns = list(product(range(len(MOMENTS)), SIZES))

    def span(method: str, moment: int, imbalance: str) -> str:
        found = [design[method][moment] for design in ratios[imbalance]]
        return " to ".join(dict.fromkeys(f"{end(found):.2f}" for end in (min, max)))

    lines = ([f"`{method}`", *(span(method, *column) for column in columns)] for method in METHODS)
    return table(["", *(f"`{MOMENTS[moment]}`, {kind}" for moment, kind in columns)], lines)


def beside_lme4() -> str:
    """The variances of real data sets, beside those that lme4 gave."""

    def shown(variances: Sequence[float]) -> str:
        return ", ".join(f"{value:.4g}" for value in variances)

    lines = []
    for model in json.loads((OUTSIDE / "reference.json").read_text()).values():
        if "reml_variance" in model:
            data = OUTSIDE / model["file"], model["y"], model["levels"]
            found = [fm.estimate(*data, weighting=w, order=2) for w in ("precision", "group")]
            title = f"{Path(model['file']).stem}: {', '.join(model['levels'])}"
            ours = (shown([level.mu2 for level in result]) for result in found)
            lines.append([title, shown(model["reml_variance"]), *ours])
    return table(["data and ids", "lme4", "`precision`", "`group`"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.MomentsWarning)
    with started(__doc__) as run:
        check_reml()
        run.publish("accuracy.md", "noise", noise(3 if run.tiny else PANELS))
        if OUTSIDE.exists():
            run.publish("accuracy.md", "lme4", beside_lme4())
