"""Progress bars for long work."""

import threading
from functools import cache
from typing import Any

_QUICK_ROWS = 1024


class _Silent:
    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass


def progress(label: str, total: int, unit: str) -> Any:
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

        def refresh(self, *_: Any, **__: Any) -> None:
            with self._lock:
                super().refresh(nolock=True)

    return Bar
