"""Progress bars for long work."""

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
    from tqdm import tqdm

    return tqdm(desc=label, total=total, unit=unit, delay=2, mininterval=1, leave=False)
