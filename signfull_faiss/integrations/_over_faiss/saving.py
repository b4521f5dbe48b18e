"""Save an index and a second file together, so that a crash leaves the old pair or the new."""

import glob
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from signfull_faiss import read_index, write_index
from signfull_faiss._runtime.durable import make_folder, replace_file, sync_folder


def save(index: Any, path: Path, companion: Path, contents: Callable[[str], bytes]) -> None:
    """The index waits under a token's name until the companion, which holds it, is in place."""
    make_folder(path.parent)
    token = secrets.token_hex(8)
    data = contents(token)
    write_index(index, _waiting(path, token))
    replace_file(companion, lambda file: file.write(data))
    _waiting(path, token).replace(path.resolve())
    sync_folder(path.resolve().parent)
    for stale in path.parent.glob(f"{glob.escape(path.name)}.*.waiting"):
        stale.unlink(missing_ok=True)


def load(path: Path, token: str | None) -> Any:
    return read_index(_waiting(path, token) if token and _waiting(path, token).exists() else path)


def _waiting(path: Path, token: str) -> Path:
    return path.with_name(f"{path.name}.{token}.waiting")
