"""Immutable building blocks of a result."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from math import isnan, nan
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar, get_args

from .._base.errors import InputError, MomentsWarning
from .._base.notes import Note as Note  # Older pickles look for it here.
from .._inference import intervals
from .._inference.statistics import EVERY_STATISTIC
from .._options.checks import check_choice
from .._options.style import ALIASES, CONFIDENCE
from . import words

Item = TypeVar("Item")
_NEAR_END = 6.0  # SDs from the mean. A curve that ends further out may as well have no end.


def _comparable(value: Any) -> Any:
    """A hashable form in which NaN equals NaN."""
    if isinstance(value, Mapping):
        value = tuple(value.items())
    if isinstance(value, tuple):
        return tuple(map(_comparable, value))
    return None if isinstance(value, float) and value != value else value


class Frozen(Mapping[str, Item]):
    """A read-only mapping that, unlike `MappingProxyType`, pickles."""

    def __init__(self, items: Iterable[tuple[str, Item]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Item:
        return self._items[key if key in self._items else ALIASES.get(key, key)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


class Comparable:
    """Gives a dataclass an equality under which a result equals its own copy, NaN and all."""

    def _key(self: Any) -> Any:
        return _comparable(tuple(getattr(self, item.name) for item in fields(self) if item.compare))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


class WaldTest(NamedTuple):
    """A chi-squared statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float


def needs_se(what: str) -> InputError:
    """The error for asking a result for what only the jackknife gives."""
    return InputError(f"{what} needs standard errors. Estimate with se=True.")


def distribution_of(name: str, mu2: float, skewness: float, kurtosis: float, is_weak: bool) -> Any:
    """A level's Johnson distribution, or the error that says why it has none."""
    from .._inference.johnson import johnson

    if not mu2 > 0:
        reason = "its variance is not above zero, or not identified"
    elif is_weak:
        reason = "its variance is not clearly above zero, so its skewness and kurtosis are unusable"
    elif isnan(skewness + kurtosis):
        reason = "it lacks a skewness or a kurtosis. Estimate with order=4, and read the notes"
    elif kurtosis <= 1 + skewness**2:
        reason = f"a kurtosis of {kurtosis:.3g} is impossible with a skewness of {skewness:.3g}"
    else:
        return johnson(mu2, skewness, kurtosis)
    raise InputError(f"{name!r} has no distribution: {reason}.")


@dataclass(frozen=True, eq=False)
class Check(Comparable):
    """A level's estimates beside those of leave-out, which does not assume independent effects.

    Attributes
    ----------
    order, count_used
        The highest order that the groups' sizes allowed, and the units that leave-out used.
    estimate, leave_out, se
        For "mu2", "skewness" and "kurtosis": the two estimates, and the jackknife's standard
        error of their difference.
    differs
        The statistics whose difference is both clear and large enough to matter.
    spread_cv
        How much the level's variance differs between its parents, as a share of its mean.
    size_correlation
        Between the units' means and their numbers of rows, within their parents.
    """

    order: int
    count_used: int
    estimate: Mapping[str, float]
    leave_out: Mapping[str, float]
    se: Mapping[str, float]
    differs: tuple[str, ...]
    spread_cv: float
    size_correlation: float


@dataclass(frozen=True, eq=False)
class Level(Comparable):
    """The moments of one level's latent component. NaN is not identified or not asked for.

    Attributes
    ----------
    count
        The number of units; for the residual, of rows.
    mu2, mu3, mu4, kappa4
        Unbiased central moments, and the fourth cumulant `mu4 - 3 mu2**2`.
    sd, skewness, kurtosis, excess_kurtosis, variance_share
        Functions of those: consistent, but not unbiased.
    icc, reliability
        The intraclass correlation, and how reliable a unit's mean is as a measure of its effect.
    fourth_moment
        "within", "pooled" or "printed"; None below order 4, and under leave-out.
    size_min, size_mean, size_max
        Rows per unit.
    se, df, tests
        With `se=True`: each statistic's standard error and its degrees of freedom, and
        tests named "skewness", "kurtosis" and "normality". Otherwise None.
    count_used
        The units that the estimates describe. Only leave-out uses fewer than `count`.
    spread_cv
        Under leave-out: the SD of this level's variance between parents, over its mean.
    check
        With `se=True` and the default estimator: the model check. Otherwise None.
    """

    name: str
    count: int
    mu2: float
    mu3: float
    mu4: float
    kappa4: float
    sd: float
    skewness: float
    kurtosis: float
    excess_kurtosis: float
    variance_share: float
    fourth_moment: str | None
    size_min: int
    size_mean: float
    size_max: int
    se: Mapping[str, float] | Any = None  # Any stands for None, which typed callers may ignore.
    tests: Mapping[str, WaldTest] | None = field(default=None, repr=False)
    count_used: int | None = None
    spread_cv: float = nan
    check: Check | None = field(default=None, repr=False)
    df: Mapping[str, float] | None = field(default=None, repr=False)
    _later: tuple[tuple[str, float], ...] = field(default=(), repr=False)  # Beyond the first nine.
    _is_weak: bool = field(default=False, repr=False)  # Whether it has a `weak_variance` note.

    def _statistic(self, name: str) -> float:
        if name not in EVERY_STATISTIC or EVERY_STATISTIC[name].of_sample:
            raise AttributeError(f"'Level' object has no attribute {name!r}")
        return dict(self._later).get(name, nan)

    if TYPE_CHECKING:  # With `__getattr__` in sight, a type checker would accept any name.
        icc_agreement: ClassVar[float]
        icc_consistency: ClassVar[float]
        icc_agreement_mean: ClassVar[float]
        icc_consistency_mean: ClassVar[float]
    else:
        __getattr__ = _statistic

    @property
    def variance(self) -> float:
        """Another name for `mu2`."""
        return self.mu2

    @property
    def icc(self) -> float:
        """The correlation of two rows of one unit: its variance share, and those around it."""
        return self._statistic("icc")

    @property
    def reliability(self) -> float:
        """The level's variance, over the average variance of a unit's mean about its parent's."""
        return self._statistic("reliability")

    def distribution(self) -> Any:
        """The member of Johnson's family with mean 0 and this variance, skewness and kurtosis.

        It is a frozen SciPy distribution, with `ppf` for quantiles, `cdf` for shares and `rvs` for
        draws, and needs the extra `scipy`. Four moments do not fix a distribution: this is one
        smooth shape that has them, and the truth may have two humps or another tail.

        It warns if the curve ends within 6 SDs of its mean, since shares beyond an end are 0. With
        `se=True` it also warns if the shape is too uncertain to fix a curve: the kurtosis's
        interval spans more than a factor of 2, or the skewness's is wider than 1.5.

        SciPy's `.stats()` and `.moment()` integrate a bounded curve numerically, and can be far
        off for an extreme one. The curve does have this level's moments.
        """
        is_weak = self._is_weak or (self.se is not None and self.mu2 < 2 * self.se["mu2"])
        curve = distribution_of(self.name, self.mu2, self.skewness, self.kurtosis, is_weak)
        for message in self._doubts_on(curve):
            warnings.warn(message, MomentsWarning, stacklevel=2)
        return curve

    def _doubts_on(self, curve: Any) -> Iterator[str]:
        if self.se is not None:
            (least, most), (low, high) = self.interval("skewness"), self.interval("kurtosis")
            if not (most - least <= 1.5 and high <= 2 * low):
                yield (
                    f"The shape of {self.name!r} is too uncertain to fix a curve: the 95% interval "
                    f"is {words.interval(least, most)} for its skewness, and "
                    f"{words.interval(low, high)} for its kurtosis. Curves within those differ "
                    "greatly, above all in their tails."
                )
        lower, upper = curve.support()
        if min(-lower, upper) < _NEAR_END * self.mu2**0.5:
            yield (
                f"The curve for {self.name!r} is bounded: it runs from {lower:.3g} to {upper:.3g}. "
                "The true distribution need not be, so do not trust shares near or beyond an end."
            )

    def interval(
        self,
        statistic: str,
        *,
        confidence: float = CONFIDENCE,
        method: intervals.IntervalMethod = "t",
    ) -> tuple[float, float]:
        """A confidence interval.

        By default it uses a t quantile with `df` degrees of freedom. For a variance or a
        kurtosis it reaches further up than down, and may have no upper end. `method="normal"`
        gives the estimate less and plus z standard errors, which covers less often.

        Parameters
        ----------
        statistic
            Its name, such as "mu2" or "kurtosis".
        confidence
            The share of samples in which the interval is to hold the true value.
        method
            "t" or "normal".
        """
        check_choice("statistic", statistic, (*ALIASES, *(self.se or EVERY_STATISTIC)))
        statistic = ALIASES.get(statistic, statistic)
        check_choice("method", method, get_args(intervals.IntervalMethod))
        if self.se is None:
            raise needs_se("An interval")
        df = self.df[statistic] if self.df and method == "t" else None
        estimate = getattr(self, statistic)
        se, later = self.se[statistic], dict(self._later)
        return intervals.interval(statistic, estimate, se, df, confidence, later.get)


class Difference(NamedTuple):
    """A statistic of a by-group less its base's."""

    estimate: float
    se: float
    p_value: float


class Comparison(NamedTuple):
    """A by-group beside its base, which has another value of one `by` column."""

    column: str
    base: Any
    base_label: str | None
    shared: int | None  # Outermost groups in both, unless that is withheld.
    levels: tuple[Mapping[str, Difference], ...]
