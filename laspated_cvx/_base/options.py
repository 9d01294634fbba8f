"""How messages name an option: as Python's argument, or as the command's flag."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Speller = Callable[[str, tuple[object, ...]], str]

# Not a context variable: helper threads word their messages for the same reader.
_spellers: list[Speller] = []


def option(name: str, *value: object) -> str:
    """Name an option in a message, with at most one value: ``tz=`` or ``tz='UTC'``."""
    if _spellers:
        return _spellers[-1](name, value)
    return f"{name}={value[0]!r}" if value else f"{name}="


def named(name: str) -> str:
    """Name an option as the subject of a sentence: ``tz``, with no equals sign."""
    return option(name).removesuffix("=")


def advice(python: str, command: str) -> str:
    """Choose between two wordings that differ by more than an option's name."""
    return command if _spellers else python


@contextmanager
def spelled_by(speller: Speller) -> Iterator[None]:
    """Word messages for the command, which gives the flag for each option and its value."""
    _spellers.append(speller)
    try:
        yield
    finally:
        _spellers.pop()
