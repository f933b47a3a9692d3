"""Data that depart from the model in one way each, with the latent terms that made them."""

from typing import Any, Literal, NamedTuple

import numpy as np

Layout = Literal["nested", "walk", "crossed"]
WALK_SD = 0.7  # Of a permanent shock. All other terms have an SD of 1.
GROUPS_PER_DUMMY = 12
_MOST_ROWS = {"nested": 200, "crossed": 200, "walk": 25}  # In a group, under severe imbalance.
_POINTS, _MASSES = np.polynomial.hermite_e.hermegauss(15)


class Departure(NamedTuple):
    """A row of the grid. The defaults are the model itself."""

    causes: tuple[str, ...] = ()  # The doubts that name it.
    groups: int = 600
    rows: int | None = 8  # In each group. None stands for severe imbalance.
    shape: Literal["normal", "exponential", "laplace"] = "normal"
    spread: float = 0.0  # c: a group's residual SD is exp(c z).
    spread_is_effect: bool = False  # Whether that z is the group's effect.
    outcome: Literal["continuous", "0/1", "count"] = "continuous"
    autocorrelation: float = 0.0
    tilt: float = 0.0  # A group is drawn with a chance in proportion to exp(tilt times its effect).
    gaps: float = 0.0  # The share of rows that are absent at random.
    dropout: bool = False
    dummies: bool = False
    correct_fit: bool = False

    def true_hypotheses(self, level: str) -> list[str]:
        """The tests whose null holds at a level."""
        is_last = level in ("residual", "transitory")
        if self.outcome != "continuous" or self.shape == "exponential":
            return []
        if self.shape == "laplace" or (is_last and self.spread):
            return ["skewness"]
        return ["skewness", "kurtosis", "normality"]


_BROKEN = ("model_mismatch",)
DEPARTURES = {
    "the model holds": Departure(),
    "skewed": Departure(shape="exponential"),
    "heavy tails": Departure(shape="laplace"),
    "unequal spread": Departure(_BROKEN, spread=0.4),
    "spread goes with the effect": Departure(_BROKEN, spread=0.3, spread_is_effect=True),
    "0/1 outcome": Departure(_BROKEN, outcome="0/1"),
    "counts": Departure(_BROKEN, outcome="count"),
    "few groups": Departure(("few_groups",), groups=15, rows=40),
    "severe imbalance": Departure(rows=None),
    "many covariates": Departure(("degrees_of_freedom",), dummies=True),
    "the same, `correct_fit`": Departure(dummies=True, correct_fit=True),
    "informative weights": Departure(tilt=0.5),
    "gaps": Departure(gaps=0.2),
    "dropout": Departure(("selective_dropout",), dropout=True),
    "serial correlation": Departure(("serial_correlation",), autocorrelation=0.3),
}


class Panels(NamedTuple):
    """Many panels of one design. Each array has an entry for every row, seen or not."""

    columns: dict[str, Any]
    terms: dict[str, Any]  # The latent terms of "y", by level.
    terms_of_z: dict[str, Any]  # Those of a second outcome.
    seen: Any


def _standard(rng: np.random.Generator, shape: str, size: int) -> Any:
    if shape == "exponential":
        return rng.exponential(size=size) - 1
    return rng.laplace(size=size) / np.sqrt(2) if shape == "laplace" else rng.normal(size=size)


def _running_sum(values: Any, time: Any) -> Any:
    """Within each group, whose rows are in order."""
    total = np.cumsum(values)
    return total - (total - values)[np.arange(len(time)) - time]


def _as_mean(outcome: str, latent: Any) -> Any:
    """The chance of a 1, or the expected count."""
    return 1 / (1 + np.exp(1 - latent)) if outcome == "0/1" else np.exp(latent / 2)


def _discrete(rng: Any, outcome: str, effects: dict[str, Any], time: Any) -> tuple[Any, Any]:
    """A 0/1 outcome or a count, and its effects on the outcome's own scale."""
    if "permanent" in effects:  # The mean must stay a random walk, and within its bounds.
        shocks = effects["permanent"]
        steps = 0.05 * np.sign(shocks) if outcome == "0/1" else _as_mean(outcome, shocks)
        start = 0.5 + 0.1 * np.tanh(effects["group"])
        mean, effects = start + _running_sum(steps, time), {"permanent": steps}
    else:
        mean = _as_mean(outcome, sum(effects.values()))
        others = _POINTS * ("rater" in effects)  # A main effect averages over the other factor.
        effects = {
            level: np.average(_as_mean(outcome, effect[:, None] + others), 1, _MASSES)
            for level, effect in effects.items()
        }
    y = rng.random(len(mean)) < mean if outcome == "0/1" else rng.poisson(mean)
    explained = mean if "permanent" in effects else sum(effects.values())
    return y.astype(float), effects | {"residual": y - explained}


def _outcome(
    rng: Any, departure: Departure, effects: dict[str, Any], spread: Any, time: Any
) -> tuple[Any, dict[str, Any]]:
    """An outcome, and its latent terms."""
    if departure.outcome != "continuous":
        return _discrete(rng, departure.outcome, effects, time)
    noise, rho = _standard(rng, departure.shape, len(time)), departure.autocorrelation
    for wave in range(1, time.max() + 1 if rho else 0):
        at = np.flatnonzero(time == wave)
        noise[at] = rho * noise[at - 1] + np.sqrt(1 - rho**2) * noise[at]
    terms = effects | {"residual": noise * spread}
    lasting = (_running_sum(v, time) if level == "permanent" else v for level, v in terms.items())
    return sum(lasting), terms


def _seen(rng: Any, departure: Departure, y: Any, time: Any) -> Any:
    """With dropout, 40% leave after a fall of the outcome, and 5% otherwise."""
    seen = rng.random(len(y)) >= departure.gaps
    if departure.dropout:
        fell = (np.diff(y, prepend=0) < 0) & (time > 0)
        leaves = rng.random(len(y)) < np.where(fell, 0.4, 0.05)
        seen &= _running_sum(leaves.astype(int), time) == leaves
    return seen


def draw(departure: Departure, layout: Layout, panels: int, rng: np.random.Generator) -> Panels:
    """Groups over time. A "walk" adds permanent shocks, and "crossed" as many raters as groups."""
    count, shape = departure.groups * panels, departure.shape
    severe = np.ceil(rng.lognormal(1, 1.25, count)).astype(int).clip(max=_MOST_ROWS[layout])
    sizes = severe if departure.rows is None else np.full(count, departure.rows)
    if layout == "crossed":  # A group meets a rater at most once.
        sizes = sizes.clip(max=departure.groups)
    group = np.arange(count).repeat(sizes)
    time = np.arange(len(group)) - (sizes.cumsum() - sizes)[group]
    panel = group // departure.groups
    columns = {"panel": panel, "group": group, "time": time}
    columns["dummy"] = group % departure.groups // GROUPS_PER_DUMMY

    # Drawing normal effects with chances that rise exponentially only shifts them.
    first, other = (_standard(rng, shape, count) + departure.tilt for _ in range(2))
    columns["weight"] = np.exp(-departure.tilt * first)[group]
    second = np.where(rng.random(count) < 0.5, first, other - departure.tilt)
    z = first if departure.spread_is_effect else rng.normal(size=count)
    spread = np.exp(departure.spread * z)[group]
    effects = {"group": first[group]}
    if layout == "walk":
        effects["permanent"] = WALK_SD * _standard(rng, shape, len(group))
    if layout == "crossed":
        strides = [s for s in range(1, departure.groups) if np.gcd(s, departure.groups) == 1]
        start, stride = rng.integers(departure.groups, size=count), rng.choice(strides, count)
        rater = (start[group] + stride[group] * time) % departure.groups + panel * departure.groups
        columns["rater"], effects["rater"] = rater, _standard(rng, shape, count)[rater]
    columns["y"], terms = _outcome(rng, departure, effects, spread, time)
    columns["z"], terms_of_z = _outcome(rng, departure, {"group": second[group]}, spread, time)
    return Panels(columns, terms, terms_of_z, _seen(rng, departure, columns["y"], time))
