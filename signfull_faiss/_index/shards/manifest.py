"""A folder of shards: the names of its files, and `shards.json`, which lists those in use."""

import json
import shutil
from pathlib import Path

from signfull_faiss._runtime.durable import replace_file

MANIFEST = "shards.json"
_SHARDS = "shard-[0-9]*-????????.signfull"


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
