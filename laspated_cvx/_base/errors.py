"""The package's errors and warnings, and the helpers that word them."""

import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import FrameType, ModuleType

from laspated_cvx._base.options import named

_PACKAGE_FOLDER = str(Path(__file__).parents[1])
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class LaspatedError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(LaspatedError, ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class LimitError(InputError):
    """The input is past a documented limit. The message gives its size."""


class InfeasibleError(LaspatedError):
    """A model has no feasible point, or a given point breaks its constraints."""


class SolverError(LaspatedError):
    """A solver failed, or cannot take the model."""


class MissingExtraError(LaspatedError, ImportError):
    """An optional dependency is not installed. The message names the extra."""


class LaspatedWarning(UserWarning):
    """Base of every warning that the package gives."""


class ConvergenceWarning(LaspatedWarning):
    """A solve ended before its gap reached the tolerance."""


def warn(message: str, category: type[LaspatedWarning] = LaspatedWarning) -> None:
    """Warn, pointing at the caller's line outside the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def holding_warnings(held: list[str]) -> Iterator[None]:
    """Collect this thread's warnings in a list, and give none."""
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)


def listed(items: Iterable[object], most: int = 6) -> str:
    """Name the first few items, for a message."""
    plain = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(repr(item) for item in plain[:most])
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most:,} more"


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {named(name)} {value!r}. Choose from {listed(choices, 20)}.")


def check_limit(what: str, size: float, limit: float, advice: str) -> None:
    """Refuse a size past its limit. Call it before the memory is taken."""
    if size > limit:
        raise LimitError(f"This needs {size:,.0f} {what}; the limit is {limit:,.0f}. {advice}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, from the '{extra}' extra: pip install 'laspated-cvx[{extra}]', "
            f"or from a checkout, pip install '.[{extra}]'"
        ) from error
