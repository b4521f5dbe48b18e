"""Vectors that are kept in several files, or in a folder, as one sequence of rows.

Empty files are left out. So are a folder's READMEs and licences, names that start with . or _, and
what Hugging Face and Windows keep there.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import dense, is_sparse
from signfull_faiss._inputs.lazy_rows import JoinedRows, NoVectors, Spool
from signfull_faiss._readers import formats, packed_bits
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.notices import warn

_MOST_MAPPED = 128  # files; each map holds a descriptor, so more are copied into one
_REPEATED_WORDS = 0.01  # of the rows, at most
_HUGGING_FACE = r"dataset_infos?\.json|dataset_dict\.json"
_WINDOWS = r"desktop\.ini|thumbs\.db"
_NEVER_DATA = re.compile(
    rf"\..*|.*\.(md|signfull|crc|ya?ml)|{_HUGGING_FACE}|{_WINDOWS}|(?-i:LICENSES)", re.IGNORECASE
)
_PROSE = re.compile(r"(?i:(readme|licen[cs]e)(\.txt|\.rst)?)|LICEN[CS]E(S|-\w+(\.txt)?)")
# Their folders keep the files of rows that were deleted or replaced.
_TABLES = {"_delta_log": "Delta", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}


Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Dataset(NamedTuple):
    rows: checks.Rows
    ids: np.ndarray | None  # int64 where they are all whole numbers, and otherwise text
    metric: str
    files: tuple[Path, ...]
    auto_increments: bool = False  # whether `add` may number later rows, although no id ever shifts
    are_chunks: bool = False  # whether adjacent rows may share an id, and so make a document


def names_files(x: object) -> bool:
    first = x[0] if isinstance(x, list | tuple) and x else x
    return isinstance(first, str | os.PathLike)


def files_of(x: Paths) -> tuple[Path, ...]:
    """A folder's files come in the order of their names, with part-2 before part-10."""
    paths = [Path(path).expanduser() for path in ([x] if isinstance(x, str | os.PathLike) else x)]
    files = tuple(file for path in paths for file in _files_under(path))
    if not files:
        raise ValueError(f"there are no files of vectors in {', '.join(map(str, paths))}")
    return files


def read(
    x: Paths,
    metric: str | int | None = None,
    column: str | None = None,
    id_column: str | None = None,
    *,
    d: int = 0,
    with_ids: bool = True,
    ids_as_text: bool = False,
    ids_may_repeat: bool = False,
    allocator: Allocator = IN_MEMORY,
) -> Dataset:
    """Read files and folders as one, and check every value while an error can still name its
    file. `d` is the least width of LIBSVM files, which state none."""
    files, spool = files_of(x), Spool(allocator)
    may_mend_ids = id_column is None and len(files) == 1 and not d
    parts: dict[int, formats.Vectors] = {}
    for number, path in enumerate(files):
        try:
            part = formats.read(path, column=column, id_column=id_column, allocator=allocator)
        except NoVectors:  # Spark leaves such files among the others
            if parts or number + 1 < len(files):
                continue
            raise
        part = part if with_ids else part._replace(ids=None)
        if part.are_words and may_mend_ids:
            part = _without_repeated_words(path, part)
        if metric is None:
            metric = part.metric or "cosine"
        _check_file(path, part, next(iter(parts.values()), part), metric)
        if len(files) > _MOST_MAPPED and not part.ragged:
            for some in checks.parts(part.rows, 2**14):
                spool.append(dense(part.rows[some]), str(path))
            part = formats.Vectors(np.empty((0, part.rows.shape[1])), part.total, ids=part.ids)
        parts[number] = part
    found = list(parts.values())
    if found[0].ragged:
        for part in found:
            part.rows.resize(part.total, max(d, *(other.rows.shape[1] for other in found)))
    rows = _join_rows([part.rows for part in found]) if found[0].rows.shape[0] else spool.array()
    try:
        ids = _join_ids(
            [files[number] for number in parts], found, id_column, ids_as_text, ids_may_repeat
        )
    except ValueError as error:
        if not may_mend_ids or found[0].ids is None or not _are_labels(found[0].ids):
            raise
        ids = None
        warn(f"ids are row numbers, from 0: {error}")
    packed_bits.warn_if_packed(rows)
    auto_increments = all(part.auto_increments for part in found)
    return Dataset(rows, ids, checks.metric(metric).name, files, auto_increments)


def whole_numbers(ids: np.ndarray) -> np.ndarray | None:
    try:
        return identifiers.whole_numbers(
            list(map(_whole_number, ids)) if ids.dtype.kind in "UO" else ids
        )
    except (ValueError, TypeError, ArithmeticError):
        return None


def _are_labels(ids: np.ndarray) -> bool:
    """Text that mostly repeats, or is missing, was never meant as an id."""
    return whole_numbers(ids) is None and 2 * len(set(filter(None, ids.tolist()))) <= len(ids)


def _without_repeated_words(path: Path, part: formats.Vectors) -> formats.Vectors:
    """Published lists of words have a few twice. The first counts, since it is the commoner."""
    if part.ids is None or whole_numbers(part.ids) is not None or _are_labels(part.ids):
        return part
    firsts: dict[str, int] = {}
    repeats = [row for row, word in enumerate(part.ids) if firsts.setdefault(word, row) != row]
    if not 0 < len(repeats) <= max(_REPEATED_WORDS * part.total, 1):
        return part
    named = ", ".join(f"{part.ids[row]!r} in row {row}" for row in repeats[:10])
    warn(
        f"{path} has {len(repeats):,} duplicate words; each keeps its first vector, and not {named}"
    )
    runs = pairwise([-1, *repeats, part.total])
    rows = JoinedRows([part.rows[start + 1 : end] for start, end in runs])
    return part._replace(rows=rows, total=rows.shape[0], ids=np.delete(part.ids, repeats))


def _check_file(
    path: Path, part: formats.Vectors, first: formats.Vectors, metric: str | int
) -> None:
    width, wanted, checked = part.rows.shape[1], first.rows.shape[1], checks.metric(metric)
    try:
        if part.ragged != first.ragged:
            raise ValueError("LIBSVM files cannot be mixed with others")
        if width != wanted and not part.ragged:
            raise ValueError(f"its vectors have width {width}, and the first file's {wanted}")
        if (part.ids is None) != (first.ids is None):
            has = ("no", "one") if part.ids is None else ("an", "none")
            raise ValueError("it has {} id column, and the first file has {}".format(*has))
        checks.require_finite(part.rows, checked)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _join_rows(parts: list[checks.Rows]) -> checks.Rows:
    if len(parts) == 1:
        return parts[0]
    return sparse.vstack(parts, "csr") if all(map(is_sparse, parts)) else JoinedRows(parts)


def _join_ids(
    files: list[Path],
    parts: list[formats.Vectors],
    asked: str | None,
    as_text: bool,
    may_repeat: bool,
) -> np.ndarray | None:
    columns = [part.ids for part in parts if part.ids is not None]
    if not columns:
        return None
    numbers = [] if as_text else [ids for ids in map(whole_numbers, columns) if ids is not None]
    if len(numbers) < len(columns):
        ids = np.array([id for texts in map(_text_ids, files, columns) for id in texts], "O")
    elif asked is None and len(numbers) > 1 and all(map(counts_its_rows, numbers)):
        return None  # as pandas' own column does, in each file anew
    else:
        ids = np.concatenate(numbers)
    ordered = np.sort(ids)
    repeats = ordered[1:][ordered[1:] == ordered[:-1]].tolist()
    if repeats and not may_repeat:
        starts, rows = np.cumsum([0, *map(len, columns)]), np.flatnonzero(ids == repeats[0])[:2]
        owners = starts.searchsorted(rows, "right") - 1
        places = (
            f"row {row - starts[n]} of {files[n]}" for row, n in zip(rows, owners, strict=True)
        )
        raise ValueError(
            f"expected unique ids, got duplicate id {repeats[0]!r} in {' and '.join(places)}"
        )
    return ids


def counts_its_rows(ids: np.ndarray) -> bool:
    return ids[0] <= 1 and bool((np.diff(ids) == 1).all())


def _text_ids(path: Path, ids: np.ndarray) -> Iterable[str]:
    for row, id in enumerate(ids.tolist()):
        if id is None or id == "" or id != id:
            raise ValueError(f"cannot read {path}: row {row} has no id")
        yield str(id)


def _whole_number(cell: object) -> int:
    """pandas writes 100.0 once a column has had a gap. A float would round the long ids."""
    if re.match(r"\s*(0[0-9]|\+)|.*_", str(cell)):
        raise ValueError(f"{cell} would lose characters as a number")
    number = Decimal(str(cell))
    if number != number.to_integral_value() or abs(number) >= 2**63:
        raise ValueError(f"{cell} is not an id")
    return int(number)


def _files_under(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    _require_plain_folder(path)
    children = _hugging_face_files(path)
    if children is None:
        children = list(filter(_is_data, sorted(path.iterdir(), key=_natural_order)))
    for child in children:
        yield from _files_under(child)


def _require_plain_folder(folder: Path) -> None:
    for pattern, kind in _TABLES.items():
        if any(folder.glob(pattern)):
            raise ValueError(
                f"{folder} is a table of {kind}'s, whose files may hold deleted rows; export its "
                "current rows as Parquet, or pass the list of its current files"
            )
    for index in folder.glob("*.faiss"):
        if index.with_suffix(".pkl").exists():
            raise ValueError(
                f"{folder} is a LangChain FAISS store. For its vectors alone, pass {index}; to "
                "keep its documents, copy them into a SignFullStore"
            )


def _hugging_face_files(folder: Path) -> list[Path] | None:
    """The files that Hugging Face's `save_to_disk` lists. Its `map` leaves copies beside them."""
    try:
        listed = json.loads((folder / "state.json").read_bytes())["_data_files"]
        return [folder / Path(file["filename"]).name for file in listed]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _is_data(path: Path) -> bool:
    if _NEVER_DATA.fullmatch(path.name) or (_PROSE.fullmatch(path.name) and path.is_file()):
        return False
    if path.name.startswith("_") and "=" not in path.name:  # Spark's _SUCCESS, but no partition
        if formats.suffixes_of(path) & formats.SUFFIXES - {".txt", ".json"}:
            warn(f"{path} was left out, because its name starts with '_'")
        return False
    return True


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    pieces = re.split(r"([0-9]+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], path.name
