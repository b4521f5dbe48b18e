"""Read LIBSVM text, `label index:value ...`, including its common variations."""

import itertools
import random
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from signfull_faiss._inputs.checks import MAX_D
from signfull_faiss._readers import cells, text


def is_libsvm(path: Path) -> bool:
    """Most fields must be index:value, so that a time of day in a table's text does not count."""
    head = itertools.islice(_libsvm_lines(path), 100)
    entries = [field for _, fields in head for field in _without_label(fields)[:8]]
    return cells.mostly(entries, lambda field: bool(re.fullmatch(r"(\d+|qid):[^:]*", field)))


def read_libsvm(path: Path, most: int) -> tuple[sparse.csr_array, int]:
    """A uniform sample of at most `most` rows, and the total count. Index i is column i."""
    kept: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}
    rng, total = random.Random(0), 0
    for total, (number, fields) in enumerate(_libsvm_lines(path), start=1):
        place = len(kept) if total <= most else rng.randrange(total)
        if place < most:
            kept[place] = number, *_parse_libsvm_line(number, fields)
    _, used, values = zip(*sorted(kept.values(), key=lambda row: row[0]), strict=True)
    indices, starts = np.concatenate(used), np.cumsum([0, *map(len, used)])
    shape = len(kept), indices.max(initial=0) + 1
    return sparse.csr_array((np.concatenate(values), indices, starts), shape), total


def _libsvm_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in text.numbered_lines(path):
        fields = line.partition("#")[0].split()
        if fields:
            yield number, fields


def _without_label(fields: list[str]) -> list[str]:
    """A row of zeros is only its label, which must then be numbers, or it could be a title."""
    label = r"[-+\w.,]+" if len(fields) > 1 else r"[-+\d.,e]+"
    return fields[1:] if re.fullmatch(label, fields[0]) else fields


def _parse_libsvm_line(number: int, fields: list[str]) -> tuple[np.ndarray, np.ndarray]:
    entries: dict[int, float] = {}
    for field in _without_label(fields):
        index, _, value = field.partition(":")
        if index == "qid":
            continue
        try:
            column, weight = int(index), float(value)
        except ValueError:
            column = weight = -1
        if not 0 <= column < MAX_D or column in entries or not abs(weight) < cells.LARGEST_FLOAT:
            raise ValueError(
                f"line {number}: expected index:value, with each index once and a finite "
                f"value written like 0.5, got {field[:40]!r}"
            )
        entries[column] = weight
    return np.array(list(entries), np.int64), np.array(list(entries.values()), np.float32)
