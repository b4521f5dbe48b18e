"""A folder of shards, and `shards.json`, which lists those in use. A worker keeps a shard open."""

import json
import shutil
from pathlib import Path

import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._index.base import handle_of
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.saving import read_index
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.durable import replace_file
from signfull_faiss._runtime.growable import Growable

MANIFEST = "shards.json"
_SHARDS = "shard-[0-9]*-????????.signfull"
_MARK = "shard"  # the attached array that says which file this is


class Shard:
    """A file, mapped and verified. It is pickled as its path, and opened again when next used.

    Unpickling must not open it: Dask takes a failure there for one of the network, and retries for
    ever.
    """

    def __init__(self, path: Path, index: SignFullIndex | None = None) -> None:
        self._path, self._index = path, index

    @classmethod
    def opened(cls, path: Path) -> "Shard":
        return cls(path, _open_and_verify(path))

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Shard, (self._path,)

    @property
    def index(self) -> SignFullIndex:
        if self._index is None:
            self._index = _open_and_verify(self._path)
        return self._index

    def facts(self) -> tuple[int, int, str]:
        return self.index.ntotal, self.index.d, handle_of(self.index).state.metric.name

    def search(self, x: checks.Rows, k: int, recall: float | None = None) -> Results:
        return self.index.search(x, k, recall=recall)

    def text_ids(self, ids: np.ndarray) -> np.ndarray:
        return self.index.text_ids(ids)


def mark_for(path: Path) -> dict[str, Growable]:
    """The attachments of a new shard."""
    return {_MARK: Growable(np.frombuffer(path.name.encode(), np.uint8))}


def shard_path(folder: Path, number: int, job: int) -> Path:
    return folder / f"shard-{number:04}-{job:08x}.signfull"


def write_manifest(folder: Path, paths: list[Path]) -> None:
    """Switch the folder to these shards, and delete any earlier ones."""
    names = [path.name for path in paths]
    manifest = json.dumps({"version": 1, "shards": names}, indent=2).encode()
    replace_file(folder / MANIFEST, lambda file: file.write(manifest))
    for path in folder.glob(_SHARDS):
        if path.name not in names:
            path.unlink(missing_ok=True)
    for path in folder.glob(f".{_SHARDS}.building"):  # of builds that never finished
        shutil.rmtree(path, ignore_errors=True)


def read_manifest(folder: Path) -> list[Path]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8-sig"))
        version, names = manifest["version"], manifest["shards"]
        paths = [folder / Path(name).name for name in names]
        if version != 1 or not paths or len(set(paths)) < len(paths):
            raise ValueError(f"it has version {version}, and lists {names!r:.80}")
    except FileNotFoundError:
        raise FileNotFoundError(f"{folder} has no {MANIFEST}, and so no finished build") from None
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / MANIFEST} is damaged, or of a later release: {error}"
        ) from None
    return paths


def _open_and_verify(path: Path) -> SignFullIndex:
    try:
        index = read_index(path, mmap=True)
        handle = handle_of(index) if isinstance(index, SignFullIndex) else None
        mark = handle and handle.state.attachments.get(_MARK)
        if not (handle and mark and mark.values.tobytes() == path.name.encode()):
            raise ValueError("another index has taken its place")
        handle.verify()
    except ValueError as error:
        raise ValueError(f"cannot use the shard {path}: {error}") from None
    except FileNotFoundError:
        raise FileNotFoundError(
            f"the shard {path} is missing. If its folder has been built again, open that with a "
            "new ShardedIndex"
        ) from None
    return index
