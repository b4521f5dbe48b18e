"""Progress bars for long work."""

from tqdm import tqdm


def progress(label: str, total: int, unit: str) -> tqdm:
    """A bar on stderr that appears after two seconds. Setting TQDM_DISABLE=1 silences it."""
    return tqdm(desc=label, total=total, unit=unit, delay=2, mininterval=1, leave=False)
