"""An index in several files that share one training. These are the jobs; Dask runs them."""

import json
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._core.goal import Goal
from signfull_faiss._index import building
from signfull_faiss._index.index import SignFullIndex, owner_of
from signfull_faiss._index.saving import read_index
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.joined import Range
from signfull_faiss._readers import dataset
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._readers.spooling import NoVectors
from signfull_faiss._recall import layout, trial
from signfull_faiss._recall.building import vectors_are_smaller
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.checkpoints import Checkpoints
from signfull_faiss._runtime.durable import replace_file
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.threads import openmp

MANIFEST = "shards.json"
_MARK = "shard"  # the attached array that says which file this is


class Survey(NamedTuple):
    path: Path
    rows: int
    d: int
    metric: str
    stamp: tuple[int, int]  # its size and its time


class Part(NamedTuple):
    """The rows of one shard: `rows` of them in these files, after the first `skipped`."""

    path: Path
    files: tuple[Path, ...]
    skipped: int
    rows: int
    d: int
    first_id: int


def survey(path: Path, metric: Any, column: str | None, folder: Path) -> Survey | None:
    """Read a file, and check its every value. None if it has no rows."""
    with suppress(NoVectors):
        found = dataset.read([path], metric, column, with_ids=False, allocator=Allocator(folder))
        (rows, d), status = found.rows.shape, path.stat()
        return Survey(path, rows, d, found.metric, (status.st_size, status.st_mtime_ns))
    return None


def parts_of(surveys: list[Survey], count: int, folder: Path, job: Any) -> list[Part]:
    """Equal runs of rows. Their files are named after the job, so another's stay whole."""
    if odd := [one for one in surveys if one.d != surveys[0].d]:
        raise ValueError(
            f"cannot read {odd[0].path}: its vectors have width {odd[0].d}, and the first "
            f"file's {surveys[0].d}"
        )
    starts = np.cumsum([0, *(one.rows for one in surveys)])
    total, name = int(starts[-1]), zlib.crc32(repr((surveys, count, job)).encode())
    count, parts = min(count, total), []
    for number in range(count):
        start, end = total * number // count, total * (number + 1) // count
        first, last = starts.searchsorted([start, end - 1], "right") - 1
        files = tuple(one.path for one in surveys[first : last + 1])
        path = folder / f"shard-{number:04}-{name:08x}.signfull"
        skipped = int(start - starts[first])
        parts.append(Part(path, files, skipped, end - start, surveys[0].d, start))
    return parts


def sample(part: Part, goal: Goal, shards: int, column: str | None) -> np.ndarray:
    """A shard's share of the training rows, without those that it will measure itself on."""
    others = np.delete(np.arange(part.rows), trial.test_rows(part.rows, goal.seed))
    others = others if len(others) else np.arange(part.rows)
    count = min(-(-training.rows_for(layout.usual_lists(goal.rows)) // shards), len(others))
    chosen = np.random.default_rng(goal.seed).choice(others, count, replace=False)
    return np.asarray(dense(_rows(part, goal, column)[np.sort(chosen)]), np.float32)


@openmp
def train(samples: list[np.ndarray], goal: Goal) -> dict[str, Arrays]:
    x = np.concatenate(samples)
    if vectors_are_smaller(goal.rows, x.shape[1], goal):
        return {}
    return layout.trainings(x, goal)


def find_neighbours(part: Part, goal: Goal, column: str | None) -> None:
    """The one long stage of `fill` that needs no training. It is left there as a checkpoint."""

    @openmp
    def find() -> None:
        x = _rows(part, goal, column)
        checkpoints = Checkpoints(folder=building.work_folder(journal.path, goal, x, None))
        trial.Trial(x, None, goal.k, checks.metric(goal.metric), goal.seed, checkpoints)

    if not (_is_filled(part) or vectors_are_smaller(part.rows, part.d, goal)):
        journal = building.journal_for(part.path)
        journal.while_claimed(find)


def fill(part: Part, goal: Goal, trainings: dict[str, Arrays], column: str | None) -> None:
    """Build one shard, resuming any earlier attempt. It measures its own recall."""

    def build() -> None:
        ids = part.first_id + np.arange(part.rows)
        source = Dataset(_rows(part, goal, column), ids, goal.metric, ())
        mark = {_MARK: Growable(np.frombuffer(part.path.name.encode(), np.uint8))}
        building.from_source(source, goal, None, journal, mark, trainings)

    if not _is_filled(part):
        journal = building.journal_for(part.path)
        journal.while_claimed(build)


def publish(parts: list[Part], folder: Path) -> None:
    """Switch the folder to the new shards, and delete any earlier ones."""
    names = [part.path.name for part in parts]
    manifest = json.dumps({"version": 1, "shards": names}, indent=2).encode()
    replace_file(folder / MANIFEST, lambda file: file.write(manifest))
    for path in folder.glob("shard-[0-9]*-????????.signfull"):
        if path.name not in names:
            path.unlink(missing_ok=True)


def listed(folder: Path) -> list[Path]:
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


class Shard:
    """An open file, mapped and verified. It is pickled as its path."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.index = read_index(path, mmap=True)
            owner = owner_of(self.index) if isinstance(self.index, SignFullIndex) else None
            mark = owner and owner.state.attachments.get(_MARK)
            if not (owner and mark and mark.values.tobytes() == path.name.encode()):
                raise ValueError("another index has taken its place")
            owner.verify()
        except ValueError as error:
            raise ValueError(f"cannot use the shard {path}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.path,)

    def facts(self) -> tuple[int, int, str]:
        return self.index.ntotal, self.index.d, owner_of(self.index).state.metric.name

    def search(self, x: checks.Rows, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.index.search(x, k)


def goal_for(goal: Goal, surveys: list[Survey], parts: list[Part]) -> Goal:
    return replace(goal, metric=surveys[0].metric, rows=min(part.rows for part in parts))


def _is_filled(part: Part) -> bool:
    with suppress(OSError, ValueError):
        Shard(part.path)
        return True
    return False


def _rows(part: Part, goal: Goal, column: str | None) -> Range:
    folder = Allocator(part.path.parent)
    read = dataset.read(part.files, goal.metric, column, with_ids=False, d=part.d, allocator=folder)
    x = read.rows
    return Range(x, part.skipped, part.rows)
