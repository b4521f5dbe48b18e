"""Read lines of text, with any common compression, byte order mark or line ending."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Stray byte order marks in concatenated files, zero-width spaces, and DOS's end-of-file mark.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_UNDECODED = re.compile("[\udc80-\udcff]")


def lines(path: Path) -> Iterator[str]:
    with open(path, "rb") as file:
        start = file.read(8)
    module = next((module for magic, module in _COMPRESSED.items() if start.startswith(magic)), io)
    with module.open(path, "rb") as file:
        start = file.peek(4)[:4]
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
        if encoding == "utf-8" and start.count(0) == 2:  # UTF-16 without a byte order mark
            encoding = "utf-16-le" if start[0] else "utf-16-be"
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        for line in io.TextIOWrapper(file, encoding, errors):
            if not line.isascii() or "\x1a" in line:
                if _UNDECODED.search(line):  # not UTF-8, so assume the most common code page
                    line = line.encode("utf-8", errors).decode("cp1252", "backslashreplace")
                line = line.translate(_INVISIBLE)
            yield line


def plain(text: str) -> str:
    """Replace full-width digits, unusual spaces and the Unicode minus sign with ASCII."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text.replace("\u2212", "-"))
