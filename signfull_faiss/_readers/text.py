"""The lines of a text file."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

_OPENERS: dict[str, Callable[..., TextIO]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_NOT_UTF8 = (
    "it is not UTF-8 text, near {!r}; save it as UTF-8, or if it is compressed, end its name in "
    ".gz, .bz2 or .xz"
)


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a UTF-8 file, with their ends. The file's name says if it is compressed."""
    opener = _OPENERS.get(path.suffix.lower(), open)
    try:
        with opener(path, "rt", encoding="utf-8", newline="") as file:
            for number, line in enumerate(file):
                if number == 0 and "\0" in line[:2]:  # UTF-16 can pass for UTF-8
                    raise UnicodeError(_NOT_UTF8.format(line[:20]))
                yield line.removeprefix("\ufeff")  # each of concatenated files may have the mark
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 10, 0) : error.start + 10]
        raise UnicodeError(_NOT_UTF8.format(near)) from None


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, each with its number."""
    return (pair for pair in enumerate(read_lines(path), start=1) if pair[1].strip())
