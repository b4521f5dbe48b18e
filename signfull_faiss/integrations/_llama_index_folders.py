"""Where a LlamaIndex store is persisted: a folder beside the file that LlamaIndex names.

A note in the folder says which name it belongs to, so that no two names ever share one.
"""

from pathlib import Path
from typing import Any

from signfull_faiss._runtime.durable import make_folder, replace_file

_SUFFIX, _NOTE = ".signfull", "persisted-as"


def _claim_folder(persist_path: Any) -> Path:
    path = Path(persist_path)
    folder = _folder_for(path)
    if not _is_for(folder, path):
        raise FileExistsError(
            f"{folder} holds the store that was persisted as {_persisted_name(folder)!r}; "
            "choose another name"
        )
    make_folder(folder)
    if path != folder:
        replace_file(folder / _NOTE, lambda file: file.write(path.name.encode()))
    return folder


def _find_folder(persist_path: Any) -> Path:
    path = Path(persist_path)
    for folder in (_folder_for(path), path.with_suffix(_SUFFIX)):  # earlier releases cut any suffix
        if folder.is_dir() and _is_for(folder, path):
            return folder
    raise FileNotFoundError(f"no store was persisted at {persist_path}")


def _require_local(fs: Any) -> None:
    if fs is not None and not getattr(fs, "local_file", False):
        raise NotImplementedError(f"expected the local file system, got {fs!r}")


def _folder_for(path: Path) -> Path:
    if path.suffix in (".json", _SUFFIX):
        return path.with_suffix(_SUFFIX)
    return path.with_name(path.name + _SUFFIX)


def _is_for(folder: Path, path: Path) -> bool:
    return folder == path or _persisted_name(folder) in (None, path.name)


def _persisted_name(folder: Path) -> str | None:
    return (folder / _NOTE).read_text("utf-8") if (folder / _NOTE).exists() else None
