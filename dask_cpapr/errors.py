"""The exceptions, the warnings and the logger of the package."""

import logging
import os
import warnings
from importlib import import_module
from inspect import currentframe
from types import ModuleType
from typing import Any

logger = logging.getLogger("dask_cpapr")


class CPAPRError(Exception):
    """The base of every error that dask-cpapr raises on purpose."""


class InputError(CPAPRError, ValueError):
    """The data or an argument is not valid. The message names the cause and the remedy."""


class NoEventsError(InputError):
    """A source holds no events. An append skips it."""


class StoreError(CPAPRError):
    """A store is missing, damaged, too new or cannot be written."""


class OutputExistsError(StoreError, InputError):
    """The path to write is taken. That is both a bad argument and a problem with a store."""


class MemoryLimitError(CPAPRError):
    """The job cannot fit in the memory that it may use."""


class ConvergenceWarning(UserWarning):
    """A fit ran out of sweeps or time before it converged, or something limited `explore`."""


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a fit; `result` is the FitResult of the last complete sweep."""

    def __init__(self, result: Any, is_in_checkpoint: bool = False) -> None:
        super().__init__("The fit was interrupted. Its last model is in this exception's `result`.")
        self.result = result
        self.is_in_checkpoint = is_in_checkpoint


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class MissingExtraError(CPAPRError, ImportError):
    """An optional library is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which cannot be imported ({error}). "
            f"Install the {extra!r} extra: pip install 'dask-cpapr[{extra}]'"
        ) from error


class AbsurdSizeError(MemoryLimitError, InputError):
    """A size past the stated limits: it cannot fit, and is most likely a mistake in the input."""
