"""What the package raises and warns."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The data or the arguments cannot be used. The message says what to change."""


class MomentsWarning(UserWarning):
    """A result needs care. The same text is in the result's `notes`."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional package that is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which could not be imported ({error}). In the "
            f'fastmoments source folder run: pip install ".[{extra}]"'
            + (f" (or, anywhere: pip install {package})" if extra != "dask" else "")
        ) from error


for _public in (InputError, MomentsWarning):
    _public.__module__ = "fastmoments"
