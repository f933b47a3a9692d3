"""Find which estimates a function reads, by handing it a stand-in for its result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from .._base.errors import InputError
from .._inference.statistics import EVERY_STATISTIC
from .._options.style import ALIASES
from .estimates import Estimate, Estimates
from .forms import Section

# Attributes that hold no estimates; and estimates of which no covariance is kept.
_PLAIN = {"by", "y", "notes", "keys", "name", "count", "count_used", "n_obs", "se", "df", "mean_se"}
_WITHOUT_ERRORS = {"coefficients", "explained", "spread_cv", "check"}


def _key(section: Section) -> tuple[Any, ...]:
    return section.y, *section.by.values()


class _Log:
    """What has been read for certain, and what may have been, as part of a table."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.refused = estimates, list[str]()
        self.read, self.suspects = dict[Estimate, None](), dict[Estimate, None]()
        self.numbers = {_key(section): i for i, section in enumerate(estimates.sections)}

    def suspect(self, results: Sequence[int], line: int | None = None) -> None:
        for result in results:
            size = len(next(iter(self.estimates.sections[result].keys.values())))
            for each in range(size) if line is None else [line]:
                self.suspects |= {Estimate(result, each, n): None for n in self.estimates.names}


class _StandIn:
    """Passes for some results, one result, or one of its lines, and logs what is read of it."""

    def __init__(self, real: Any, log: _Log, results: Sequence[int], line: int | None) -> None:
        self._real, self._log, self._results, self._line = real, log, results, line

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def _note(self, name: str) -> None:
        name = ALIASES.get(name, name)
        if name in self._log.estimates.names or name in EVERY_STATISTIC:
            self._log.read[Estimate(self._results[0], self._line or 0, name)] = None
        elif name in _WITHOUT_ERRORS:
            self._log.refused.append(name)
        elif name not in _PLAIN:
            self._log.suspect(self._results, self._line)

    def _part(self, part: Any) -> Any:
        """The stand-in for what indexing gives."""
        if not hasattr(self._real, "notes"):  # Then it is several results.
            members = [part] if hasattr(part, "notes") else part
            numbers = [self._log.numbers[each.y, *each.by.values()] for each in members]
            return _StandIn(part, self._log, numbers, None)
        line = next(i for i, each in enumerate(self._real) if each is part)
        return _StandIn(part, self._log, self._results, line)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._real, name)
        if name == "levels":
            return tuple(map(self._part, value))
        self._note(name)
        return value

    def __getitem__(self, key: Any) -> Any:
        value = self._real[key]
        if isinstance(self._real, Mapping):
            self._note(key)
            return value
        return self._part(value)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._real) if isinstance(self._real, Mapping) else map(self._part, self._real)

    def __len__(self) -> int:
        return len(self._real)

    def __bool__(self) -> bool:
        return bool(self._real)

    def __contains__(self, item: Any) -> bool:
        return item in self._real


def estimates_read(
    result: Any, function: Callable[[Any], Any], estimates: Estimates
) -> tuple[list[Estimate], list[Estimate], Any]:
    """The estimates that a function reads, those that it may read, and its answer."""
    log, every = _Log(estimates), range(len(estimates.sections))
    try:
        answer = function(_StandIn(result, log, every, None))
    except Exception:  # It has worked on the result itself, so it has seen through the stand-in.
        answer = function(result)
        log.suspect(every)
    for name in log.refused:
        raise InputError(
            f"The function reads {name}, whose covariance with the moments is not kept. To treat "
            "it as known, read it outside the function."
        )
    suspects = [each for each in log.suspects if each not in log.read and estimates.can_move(each)]
    return list(filter(estimates.can_move, log.read)), suspects, answer
