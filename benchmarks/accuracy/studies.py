"""What the accuracy benchmark measures on a design."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks.accuracy.designs import LEVELS, Batch, Design, Measure, by_level
from fastmoments._analyses.moments.weightings import WEIGHTINGS
from fastmoments._inference.hypotheses import HYPOTHESES
from fastmoments._inference.intervals import intervals
from fastmoments._inference.statistics import STATISTICS

MOMENTS = ("mu2", "mu3", "mu4")
OF_ERRORS = ("truth", "bias", "SE of bias", "RMSE")
WITH_INTERVALS = ("mu2", "skewness", "kurtosis")


def _groups(batch: Batch) -> tuple[Any, Any, Any]:
    """Sizes and means, shaped (panels, groups), and each row's deviation from its group's mean."""
    y, (offsets,) = batch.drawn.y, batch.drawn.offsets
    sizes = np.diff(offsets)
    means = np.add.reduceat(y, offsets[:-1]) / sizes
    shape = -1, batch.groups
    return sizes.reshape(shape), means.reshape(shape), y - np.repeat(means, sizes)


def _over_panels(batch: Batch, values: Any) -> Any:
    return np.add.reduceat(values, batch.drawn.offsets[0][: -1 : batch.groups])


def naive(batch: Batch) -> Any:
    """The plain moments of the groups' means and of the deviations: (moments, panels, levels)."""
    sizes, means, deviations = _groups(batch)
    between, rows = means - means.mean(axis=1, keepdims=True), sizes.sum(axis=1)
    return [
        np.c_[np.mean(between**k, axis=1), _over_panels(batch, deviations**k) / rows]
        for k in (2, 3, 4)
    ]


def reml(batch: Batch) -> Any:
    """The one-way restricted likelihood, profiled to one dimension: MixedLM is too slow here."""
    sizes, means, deviations = _groups(batch)
    within, free = _over_panels(batch, deviations**2), sizes.sum(axis=1) - 1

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
    _, scale = fit(low)
    return [np.c_[scale * low / (1 - low), scale]]


def check_reml() -> None:
    """Against statsmodels."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    (batch,) = Design("skewed", "skewed", 100, "severe").batches(1)
    y = batch.drawn.y
    fit = MixedLM(y, np.ones(len(y)), np.asarray(batch.rows()["group"])).fit()
    np.testing.assert_allclose(reml(batch)[0][0], [fit.cov_re.item(), fit.scale], 1e-3)


def _ours(batch: Batch, **keywords: str) -> Any:
    table = batch.estimate(**keywords)
    return [by_level(table, name) for name in MOMENTS]


METHODS: dict[str, Callable[[Batch], Any]] = {
    **{weighting: partial(_ours, weighting=weighting) for weighting in WEIGHTINGS},
    "leave-out": partial(_ours, estimator="leave-out"),
    "printed": partial(_ours, fourth_moment="printed"),
    "naive": naive,
    "REML": reml,
}


def errors(design: Design, methods: Sequence[str], panels: int) -> Iterator[Measure]:
    """Bias, its standard error in the simulation, and RMSE, over the panels with an estimate."""
    found: dict[tuple[str, str], list[Any]] = {}
    for batch in design.batches(panels):
        for method in methods:
            for name, estimates in zip(MOMENTS, METHODS[method](batch), strict=False):
                found.setdefault((method, name), []).append(estimates - batch.truth(name))
    for (method, name), parts in found.items():
        for level, gaps, truth in zip(
            LEVELS, np.concatenate(parts).T, batch.truth(name), strict=True
        ):
            kept = gaps[~np.isnan(gaps)]
            summary = truth, kept.mean(), kept.std() / np.sqrt(len(kept)), np.sqrt(np.mean(kept**2))
            for measure, value in zip(OF_ERRORS, summary, strict=True):
                yield Measure(design, method, level, name, measure, value, len(kept))


def _intervals(table: pa.Table, name: str) -> Any:
    """Shaped (ends, panels, levels)."""
    return intervals(name, *(by_level(table, name + end) for end in ("", "_se", "_df")), 0.95)


def _noted(table: pa.Table, code: str) -> Any:
    """Shaped (panels, levels)."""
    return np.reshape(
        [f"{code}: " in notes for notes in table["notes"].to_pylist()], (-1, len(LEVELS))
    )


def weighting_notes(design: Design, panels: int) -> Iterator[Measure]:
    """The share of panels in which the default weighting is called noisy."""
    tables = (batch.estimate(order=2) for batch in design.batches(panels))
    share = np.concatenate([_noted(table, "noisy_weighting")[:, 0] for table in tables]).mean()
    yield Measure(design, "group", "group", "noisy_weighting", "notes", share, panels)


def inference(design: Design, method: str, panels: int) -> Iterator[Measure]:
    """Coverage, rejections and notes, as shares of the panels. NaN neither covers nor rejects."""
    keywords = {"estimator": method} if method == "leave-out" else {"weighting": method}
    found: dict[tuple[str, str], list[Any]] = {}
    for batch in design.batches(panels):
        table, seen = batch.estimate(se=True, **keywords), {}
        for name in WITH_INTERVALS:
            (low, high), truth = _intervals(table, name), batch.truth(name)
            seen[name, "coverage"] = (low <= truth) & (truth <= high)
            seen[name, "error"] = by_level(table, name) - truth
            if (normal := STATISTICS[name].normal) is not None:
                rejected = by_level(table, f"{name}_p") < 0.05
                seen[name, "disagreements"] = rejected != ((low > normal) | (high < normal))
        seen["kurtosis", "infinite intervals"] = np.isinf(high)
        seen |= {(test, "rejections"): by_level(table, f"{test}_p") < 0.05 for test in HYPOTHESES}
        seen["model_mismatch", "notes"] = _noted(table, "model_mismatch")
        for key, values in seen.items():
            found.setdefault(key, []).append(values)
    for (name, measure), parts in found.items():
        values = np.concatenate(parts)
        columns = (
            {"any": values.any(axis=1)}
            if measure == "notes"
            else dict(zip(LEVELS, values.T, strict=True))
        )
        for level, column in columns.items():
            summary = {measure: column.mean()}
            if measure == "error":
                quantiles = np.nanquantile(column, [0.05, 0.5, 0.95])
                summary = {
                    f"error, percentile {p}": q for p, q in zip((5, 50, 95), quantiles, strict=True)
                }
            for title, value in summary.items():
                yield Measure(design, method, level, name, title, value, len(column))
