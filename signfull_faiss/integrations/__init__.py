"""Adapters for libraries that require their own interface. Each needs its library installed."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("dask", "haystack", "langchain", "llama_index", "pylate", "sklearn"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
