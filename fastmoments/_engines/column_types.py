"""Decide the types that no one batch can tell, from all parts, and then start again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from .._base.threads import Pool
from .._data.rows import survey_columns
from .._data.sources.columns import UndecidedError
from .._data.sources.source import Source
from .._options.model import Model

if TYPE_CHECKING:
    from .._data.terms.deciding import Survey
    from .parts import Parts

Result = TypeVar("Result")


def _surveys(source: Source, job: tuple[Model, Sequence[str]], pool: Pool) -> list[Survey]:
    return survey_columns(source, *job, pool)


def _decided(parts: Parts, model: Model, names: Sequence[str]) -> Model:
    from .._data.terms.deciding import Survey, decide

    totals = {name: Survey() for name in names}
    for surveys in parts.each(_surveys, (model, names)):
        for total, survey in zip(totals.values(), surveys, strict=True):
            total.add(survey)
    found = (decide(name, total, model) for name, total in totals.items())
    return replace(model, types=(*model.types, *found))


def with_types(parts: Parts, model: Model, attempt: Callable[[Model], Result]) -> Result:
    """`attempt(model)`, where the model has the type of each column that turns out to need one.

    So only such columns cost a pass, and the attempt that finds one seldom gets past a batch.
    """
    while True:
        try:
            return attempt(model)
        except UndecidedError as error:
            names = [name for name in error.names if not model.type_of(name)]
            if not names:
                raise
        model = _decided(parts, model, names)
