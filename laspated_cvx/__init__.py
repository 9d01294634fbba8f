"""Certified Poisson estimates of where and when events arrive."""

from importlib import import_module
from typing import Any

_LAYERS = ("_base", "_space", "_time", "_counts", "_algebra", "_models", "_selection", "_inference")


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module(f"{__name__}.datasets")
    if not name.startswith("_"):
        for layer in _LAYERS:
            module = import_module(f"{__name__}.{layer}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(name)
