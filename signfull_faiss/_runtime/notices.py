"""What the package tells a user as it works: warnings and progress bars."""

import sys
import threading
import warnings
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

_PACKAGE = __name__.partition(".")[0] + "."
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_QUICK_ROWS = 1024


def collect_warnings(work: Callable[[], T]) -> tuple[T, list[str]]:
    """Return the result and the warnings of work whose user is in another process."""
    context, messages = copy_context(), list[str]()
    context.run(_collected.set, messages)
    return context.run(work), messages


def warn(message: str) -> None:
    """Issue a warning that points at the caller's own line, however deep it arises."""
    messages = _collected.get()
    if messages is not None:
        return messages.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass


def progress(label: str, total: int, unit: str) -> "tqdm | _Silent":
    """A bar on stderr that appears after two seconds. Setting TQDM_DISABLE=1 silences it."""
    if unit == "row" and total <= _QUICK_ROWS:  # making a bar takes longer than adding a row
        return _Silent()
    return _bar_class()(desc=label, total=total, unit=unit, delay=2, mininterval=1, leave=False)


@cache
def _bar_class() -> type:
    from tqdm import tqdm

    class Bar(tqdm):
        """Ctrl-C can leave tqdm's own lock held, and our other threads would then wait for ever."""

        monitor_interval, _lock = 0, threading.RLock()

        def refresh(self, *_: object, **__: object) -> None:
            with self._lock:
                super().refresh(nolock=True)

    return Bar
