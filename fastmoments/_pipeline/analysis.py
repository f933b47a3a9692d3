"""What an analysis declares. Nothing heavy is imported here, so that `--help` is instant."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from .._base.errors import InputError
from .._options.checks import Option, options_of
from .._options.estimating import LevelOptions, Options
from .._options.model import Model
from .._options.reading import Reading

if TYPE_CHECKING:
    from .._compiled.reduction.jobs import Job
    from .._report.forms import Form
    from .._report.results import Results

# "cells" are the innermost groups' sums, nested by offsets. "series" adds each cell's rows in
# order of time, and "units" adds the cells' ids.
View = Literal["cells", "series", "units"]


class NoMeaningError(InputError, TypeError):
    """A keyword that other analyses take has no meaning for this one."""


class Call(NamedTuple):
    """A caller's keywords, checked."""

    model: Model
    options: Any  # An instance of the analysis's `options`.
    reading: Reading


def on_demand(module: str, name: str) -> Callable[..., Any]:
    """A function or class that is imported when it is first called."""
    imported = cache(lambda: getattr(import_module(module), name))
    return lambda *arguments: imported()(*arguments)


@dataclass(frozen=True, eq=False)
class Analysis:
    """An analysis. A module or folder in `_analyses` is one if it has such an `ANALYSIS`.

    Attributes
    ----------
    name, purpose
        Of its command.
    view
        What it needs of the data.
    options
        A dataclass that declares its options.
    solve
        Makes its sums, and gives its results.
    form_class
        Declares its columns and its plot.
    refuses
        The reason for each shared keyword that has no meaning for it.
    ids
        The keyword that names its id columns and that keyword's meaning, if it is not `levels`.
    prepare
        Given the parts and the call, returns the call to run, as with computed outcomes.
    first_job
        Given the model and the options, the sums to make on the first visit to the rows, which
        must give the "count". `solve` takes them from `study.samples`, and so spares a visit.
    outermost
        How many of the first ids name groups that lie in no other: 2 for crossed factors.
    """

    name: str
    purpose: str
    view: View
    options: type[Options]
    solve: Callable[[Any], Results]  # It takes a `Study`.
    form_class: Callable[[], Form]
    refuses: Mapping[str, str] = field(default_factory=dict)
    ids: tuple[str, str] | None = None
    prepare: Callable[[Any, Call], Call] | None = None
    first_job: Callable[[Model, Any], Job] | None = None
    outermost: int = 1

    @cached_property
    def form(self) -> Form:
        """How its results are laid out."""
        return self.form_class()

    @cached_property
    def keywords(self) -> Mapping[str, Option]:
        """All that it takes."""
        every = {**options_of(Model), **options_of(self.options), **options_of(Reading)}
        if self.ids:
            keyword, meaning = self.ids
            every[keyword] = every.pop("levels")._replace(keyword=keyword, meaning=meaning)
        return {name: option for name, option in every.items() if name not in self.refuses}

    def refusal(self, keyword: str) -> TypeError:
        """The error for a keyword that it does not take."""
        if keyword not in self.refuses and keyword not in options_of(LevelOptions):
            return TypeError(f"unexpected keyword argument {keyword!r}")
        reason = self.refuses.get(keyword, "it gives no moments of levels")
        return NoMeaningError(f"{self.name} takes no {keyword}: {reason}.")

    def keywords_of(self, call: Call) -> dict[str, Any]:
        """The inverse of `checked`, for all keywords that can change a number."""
        given = vars(call.model) | vars(call.options) | vars(call.reading)
        given["y"], given[self.ids[0] if self.ids else "levels"] = (
            given["outcomes"],
            given["levels"],
        )
        if base := given.get("compare"):
            given["compare"] = base.column if base.value is None else {base.column: base.value}
        return {name: given[name] for name in self.keywords if name not in ("threads", "scheduler")}

    def checked(self, keywords: Mapping[str, Any]) -> Call:
        """Sort and check a caller's keywords."""
        for keyword in keywords.keys() - self.keywords.keys():
            raise self.refusal(keyword)
        if self.ids:
            if not keywords.get(self.ids[0]) and "~" not in str(keywords.get("y")):
                raise InputError(f"{self.ids[0]} is needed. {self.ids[1]}")
            keywords = {**keywords, "levels": keywords.get(self.ids[0])}

        def of(declaring: type) -> dict[str, Any]:
            return {name: keywords[name] for name in options_of(declaring) if name in keywords}

        model, options = Model.of(**of(Model)), self.options(**of(self.options))
        if self.view == "series" and model.time is None:
            raise InputError("time is needed: name the column of years, waves or dates.")
        model = replace(model, shows_units=self.view == "units", outermost=self.outermost)
        return Call(options.applied_to(model), options, Reading(**of(Reading)))
