"""Run steps on the shards, wherever they are, and merge the sums that they return.

A *sample* is one outcome in one by-group. Samples are numbered by-group by by-group, in the
order of the labels. Only sums of a fixed size for each target ever leave a shard.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.errors import InputError
from .._base.logs import logged
from .._base.threads import Pool
from .._compiled.reduction.jobs import Job
from .._compiled.reduction.sums import Groups, Portion, Sums, Totals, merged
from .._data.grouping.by_groups import ByGroups
from .._data.grouping.samples import Shard, no_drops
from .._data.sources.categories import Categories
from .._options.model import Model
from .time_scale import Seen, seen_in

Name = tuple[int, ...]  # Of a shard or a portion.
Found = TypeVar("Found")


class Shards(Protocol):
    """Where the cells are."""

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        """Run `step(shard, argument, pool)` on each `Shard`. The results come in any order."""


class OneShard(NamedTuple):
    """Cells that are all at hand."""

    shard: Shard
    pool: Pool

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        """See `Shards`."""
        return [step(self.shard, argument, self.pool)]


class HeldShards(tuple[OneShard, ...]):
    """Several shards that are at hand."""

    def map(self, step: Callable[..., Any], argument: Any) -> list[Any]:
        """See `Shards`."""
        return [step(shard, argument, pool) for shard, pool in self]


class Summed(NamedTuple):
    """A job's sums for every target. With several shards, also each portion's part of them."""

    job: Any  # Some `Sums`.
    sums: Floats
    by_portion: Mapping[Name, Totals]

    def solve(self) -> Floats:
        """A row of estimates for each target."""
        with np.errstate(all="ignore"):  # What is not identified is NaN.
            return self.job.solve(self.sums, np.arange(len(self.sums)))


def shards_changed() -> InputError:
    """The error for an engine whose shards hold other groups than they did."""
    return InputError(
        "The groups were divided among the workers in one way for one pass, and in another for "
        "the next. Write the data to files, and estimate from those."
    )


def _portions(shard: Shard, by_groups: Ints) -> list[Portion]:
    """Each outcome of a shard, whose by-groups have these numbers among all."""
    outcomes = len(shard.outcomes)
    return [
        Portion(
            by_groups * outcomes + outcome,
            cells,
            shard.series[outcome] if shard.series else None,
            shard.outermost,
            (*shard.name, outcome),
            shard.clusters,
            shard.ids,
            shard.left_out_ids,
        )
        for outcome, cells in enumerate(shard.outcomes)
    ]


class TimeFacts(NamedTuple):
    """What a shard adds to the `Timeline`: each outcome's times, and its largest weight."""

    times: list[Seen]
    largest_weight: float


class _FirstAnswer(NamedTuple):
    facts: Shard  # Without its data.
    sums: list[Floats]  # Of each outcome.
    on_time: TimeFacts | None


def _time_facts(shard: Shard) -> TimeFacts:
    weights = [cells.weights for cells in shard.outcomes if cells.weights is not None]
    largest = max((float(w.max(initial=0, where=w > 0)) for w in weights), default=1.0)
    return TimeFacts(list(map(seen_in, shard.series)), largest)


def _first_visit(shard: Shard, job: Job, pool: Pool) -> tuple[Name, _FirstAnswer]:
    """Samples have no numbers yet."""
    portions = _portions(shard, np.arange(len(shard.dropped)))
    sums = [job.totals(portion, pool).sums for portion in portions]
    facts = Shard(shard.name, shard.labels, [], shard.dropped, shard.spellings, shard.crossings)
    return shard.name, _FirstAnswer(facts, sums, _time_facts(shard) if shard.series else None)


def _visit(
    shard: Shard, task: tuple[ByGroups, Callable[..., Any], Any], pool: Pool
) -> list[tuple[Name, Any]]:
    groups, step, argument = task
    if not shard.outcomes:
        return []
    return [(shard.name, step(_portions(shard, groups.find(shard.labels)), argument, pool))]


def _on_portions(
    step: Callable[..., Found], portions: Sequence[Portion], argument: Any, pool: Pool
) -> dict[Name, Found]:
    return {portion.name: step(portion, argument, pool) for portion in portions}


def _totals(portion: Portion, jobs: Sequence[Sums], pool: Pool) -> list[Totals]:
    return [job.totals(portion, pool) for job in jobs]


def _on_samples(
    portion: Portion, task: tuple[Callable[..., Any], Any, Any], pool: Pool
) -> dict[int, Any]:
    step, argument, wanted = task
    return {g.sample: step(g, argument) for g in portion.by_sample() if wanted[g.sample]}


def _in_words(step: Callable[..., Any]) -> str:
    if isinstance(step, partial) and step.func is _on_portions:
        step = step.args[0]
    return getattr(step, "__name__", "a step").strip("_").replace("_", " ")


def _by_name(answers: Sequence[tuple[Name, Found]]) -> dict[Name, Found]:
    """Answers in an order that never changes."""
    named = dict(sorted(answers, key=lambda answer: answer[0]))
    if len(named) < len(answers):
        raise shards_changed()
    return named


class Samples:
    """All samples of some shards. Making it runs a first job, and learns what the shards hold.

    Attributes
    ----------
    groups, size
        The by-groups, and the number of samples.
    dropped
        Shaped (samples, causes), as in `Shard`.
    first
        A list that holds the sums of the first job, until `take_first` is called.
    facts
        The shards without their data.
    time_facts
        Of each shard, if the model has a time.
    """

    def __init__(self, shards: Shards, model: Model, job: Job, categories: Categories) -> None:
        self.shards, self.model, self._outcomes = shards, model, len(model.outcomes)
        with logged("Pass over the groups: first sums"):
            visited = shards.map(_first_visit, job)
        answers = _by_name([(name, answer) for name, answer in visited if answer.sums])
        self.facts: list[Shard] = [answer.facts for answer in answers.values()]
        self.time_facts = [answer.on_time for answer in answers.values() if answer.on_time]
        if len(answers) == self._outcomes == 1 and not model.by:  # Nothing to match or to add.
            ((shard, (sums,), _),) = answers.values()
            self.groups, self.size, self.dropped = ByGroups([], 1), 1, shard.dropped[0]
            self.first = [Summed(job, sums, {})]
            return
        orders = list(map(categories.orders_of, model.by))
        self.groups, places = ByGroups.of([shard.labels for shard in self.facts], orders)
        self.size = self.groups.size * self._outcomes
        dropped, parts = no_drops(self.groups.size, model), {}
        for (shard, by_outcome, _), by_groups in zip(answers.values(), places, strict=True):
            dropped[by_groups] += shard.dropped
            for outcome, sums in enumerate(by_outcome):
                parts[*shard.name, outcome] = Totals(by_groups * self._outcomes + outcome, sums)
        self.dropped = dropped.reshape(self.size, dropped.shape[2])
        self.first = [self._summed(job, parts)]

    def take_first(self) -> Summed:
        """The sums of the first job. They are given once, so that the caller can let them go."""
        return self.first.pop()

    def _summed(self, job: Sums, parts: Mapping[Name, Totals]) -> Summed:
        targets, sums = merged(job, list(parts.values()))
        if len(targets) < (count := job.target_count(self.size)):
            found, sums = sums, job.empty(count)
            sums[targets] = found
        return Summed(job, sums, parts if len(self.facts) > 1 else {})

    def each_shard(
        self, step: Callable[[list[Portion], Any, Pool], Found], argument: Any
    ) -> list[Found]:
        """`step(portions, argument, pool)` for each shard, with a portion for each outcome."""
        try:
            with logged(f"Pass over the groups: {_in_words(step)}"):
                answers = self.shards.map(_visit, (self.groups, step, argument))
        except LookupError as error:
            raise shards_changed() from error
        named = _by_name([pair for answer in answers for pair in answer])
        if set(named) != {shard.name for shard in self.facts}:
            raise shards_changed()
        return list(named.values())

    def each_portion(
        self, step: Callable[[Portion, Any, Pool], Found], argument: Any
    ) -> dict[Name, Found]:
        """`step(portion, argument, pool)` for each outcome of each shard."""
        answers = self.each_shard(partial(_on_portions, step), argument)
        return {name: found for answer in answers for name, found in answer.items()}

    def each_sample(
        self, step: Callable[[Groups, Any], Found], argument: Any, wanted: Any = True
    ) -> list[list[Found]]:
        """For each `wanted` sample, `step(groups, argument)` of its groups in each shard."""
        task = step, argument, np.broadcast_to(wanted, self.size)
        gathered: list[list[Found]] = [[] for _ in range(self.size)]
        for found in self.each_portion(_on_samples, task).values():
            for sample, value in found.items():
                gathered[sample].append(value)
        return gathered

    def sums(self, *jobs: Sums) -> list[Summed]:
        """Run some jobs, in one visit to each shard."""
        answers = self.each_portion(_totals, jobs)
        return [
            self._summed(job, {name: found[i] for name, found in answers.items()})
            for i, job in enumerate(jobs)
        ]
