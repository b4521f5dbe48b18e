"""Warnings that point at the caller's own line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import TypeVar

T = TypeVar("T")

_PACKAGE = __name__.partition(".")[0] + "."
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def collect_warnings(work: Callable[[], T]) -> tuple[T, list[str]]:
    """The result and the warnings of work whose user is in another process."""
    context, messages = copy_context(), list[str]()
    context.run(_collected.set, messages)
    return context.run(work), messages


def warn(message: str) -> None:
    if (messages := _collected.get()) is not None:
        return messages.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
