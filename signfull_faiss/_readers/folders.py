"""Which files of a folder hold its vectors, and in what order."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from signfull_faiss._readers import cells, formats
from signfull_faiss._runtime.notices import warn

_HUGGING_FACE = r"dataset_infos?\.json|dataset_dict\.json"
_WINDOWS = r"desktop\.ini|thumbs\.db"
_NEVER_DATA = re.compile(
    rf"\..*|.*\.(md|signfull|crc|ya?ml)|{_HUGGING_FACE}|{_WINDOWS}", re.IGNORECASE
)
# Their folders keep the files of rows that were deleted or replaced.
_TABLES = {"_delta_log": "Delta", "metadata/*.metadata.json": "Iceberg", ".hoodie": "Hudi"}
_PROSE = re.compile(r"readme|licen[cs]e", re.IGNORECASE)


def files_under(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    _require_plain(path)
    children = _saved_dataset(path)
    if children is None:
        children = list(filter(_is_data, sorted(path.iterdir(), key=_natural)))
    for child in children:
        yield from files_under(child)


def _require_plain(folder: Path) -> None:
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


def _saved_dataset(folder: Path) -> list[Path] | None:
    """The files that Hugging Face's `save_to_disk` lists. Its `map` leaves copies beside them."""
    try:
        listed = json.loads((folder / "state.json").read_bytes())["_data_files"]
        return [folder / Path(file["filename"]).name for file in listed]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _is_data(path: Path) -> bool:
    if _NEVER_DATA.fullmatch(path.name):
        return False
    has_format = bool(formats.suffixes_of(path) & formats.SUFFIXES - {".txt", ".json"})
    if path.name.startswith("_") and "=" not in path.name:  # Spark's _SUCCESS, but no partition
        if has_format:
            warn(f"{path} was left out, because its name starts with '_'")
        return False
    if path.is_dir():
        return path.name != "LICENSES"
    return has_format or not (_PROSE.match(path.name) and _is_prose(path))


def _is_prose(path: Path) -> bool:
    """A name cannot tell LICENSE-MIT.txt from license_plates.txt."""
    with open(path, "rb") as file:
        start = file.read(4096)
    if formats.has_signature(start):
        return False
    words = re.findall(r"[^\s,;:|\[\]]+", start.decode(errors="ignore").replace("\0", ""))
    return not cells.mostly(words, cells.is_number)


def _natural(path: Path) -> tuple[list[Any], str]:
    pieces = re.split(r"([0-9]+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], path.name
