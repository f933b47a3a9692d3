"""Exactly unbiased variance, third and fourth moments of every level of nested data.

Start with `estimate`. Importing the package loads nothing heavy, and compiles nothing.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._base.errors import InputError, MomentsWarning
from ._base.version import __version__ as __version__
from ._moved import MovedModules as _MovedModules

_sys.meta_path.append(_MovedModules())

__all__ = [
    "Check",
    "Derived",
    "InputError",
    "Level",
    "Moments",
    "MomentsWarning",
    "Note",
    "Result",
    "Results",
    "Simulation",
    "Summary",
    "correlations",
    "crossed",
    "datasets",
    "effects",
    "estimate",
    "estimate_csr",
    "estimate_table",
    "format_table",
    "lags",
    "paper",
    "plot_table",
    "shocks",
    "simulate",
    "summarize",
]

if _TYPE_CHECKING:
    from . import datasets, paper
    from ._api.correlations import correlations
    from ._api.crossed import crossed
    from ._api.effects import effects
    from ._api.estimate import estimate, estimate_csr, estimate_table
    from ._api.lags import lags
    from ._api.shocks import shocks
    from ._api.summary import Summary, summarize
    from ._api.tables import format_table, plot_table
    from ._base.notes import Note
    from ._report.derived import Derived
    from ._report.moments import Moments
    from ._report.records import Check, Level
    from ._report.results import Result, Results
    from ._simulation import Simulation, simulate
else:
    _HOMES = {  # Any other name has a module of its own in `_api`.
        "_api.estimate": ("estimate_csr", "estimate_table"),
        "_api.summary": ("Summary", "summarize"),
        "_api.tables": ("format_table", "plot_table"),
        "_report.records": ("Check", "Level", "Note"),
        "_report.derived": ("Derived",),
        "_report.moments": ("Moments",),
        "_report.results": ("Result", "Results"),
        "_simulation": ("Simulation", "simulate"),
        "datasets": ("datasets",),
        "paper": ("paper",),
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'fastmoments' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), f"_api.{name}")
        module = _import_module(f".{home}", __name__)
        globals()[name] = module if name == home else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
