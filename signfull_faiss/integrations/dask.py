"""One index on many machines. Every worker, and the client, must see the same files and folder.

Recall. While one worker trains, the others find the exact neighbours on which each shard will
measure its own recall. The whole index has at least that recall: the k nearest vectors overall are
the very nearest within each shard, and a shard misses those least often.

Shards. An adaptive cluster, or one with no workers yet, gets sqrt(vectors / 100,000) shards,
rounded up. shards.json lists them, and is written last.

Memory. Dask counts the pages of mapped files as a worker's memory. So our tasks release those pages
whenever the worker passes 60% of its limit, and they stay in the system's page cache. Training
takes fewer vectors if it must. A worker runs one build task at a time for each GB of its limit, and
if its shards do not all fit, it searches only a few at once. Dask's settings need no change.

Restarts. A build that is run again keeps the finished shards, and waits for any task that is still
running. That needs the same number of shards, and the same memory limit. It notices a changed input
file by a checksum, and a change during a build is an error. A shard is verified whenever it opens
on another worker.
"""

import math
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import partial, update_wrapper
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from distributed import Client, Future, Worker, get_worker, wait
from numpy.typing import ArrayLike

from signfull_faiss._core.settings import Target
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._readers import dataset
from signfull_faiss._runtime.durable import make_folder
from signfull_faiss._runtime.memory import run_with_memory_limit, tracked_bytes
from signfull_faiss._runtime.notices import collect_warnings, warn
from signfull_faiss._shards import building, inputs
from signfull_faiss._shards.building import Job, Part
from signfull_faiss._shards.folder import MANIFEST, Shard, read_manifest, write_manifest
from signfull_faiss._shards.inputs import Reader, Survey
from signfull_faiss._tuning.truth import MOST_QUERIES

__all__ = ["ShardedIndex", "build_index"]

T = TypeVar("T")
FilePath = str | PathLike[str]

# Shares of a worker's limit. By default Dask spills at 0.7, pauses at 0.8 and kills at 0.95.
_RELEASE_AT, _USABLE = 0.6, 0.7
_FOR_SEARCHES = 0.25  # above _RELEASE_AT, for the shards that are being searched
_LIBRARIES = 250_000_000  # bytes, that a worker takes before it has any data
_LIMIT_A_TASK = 1_000_000_000  # bytes of its limit, for each build task that a worker runs at once
_LEAST_MEMORY = 2**26  # bytes; to plan for less would only multiply the shards

_semaphores: dict[tuple[str, str, int], threading.Semaphore] = {}


class ShardedIndex:
    """The shards in a folder, each kept open on a worker. If one is lost, another opens them.

    A shard that is missing or damaged is an error. After the folder is built again, an older
    `ShardedIndex` answers from the old shards until one has to move, and then raises an error.
    """

    def __init__(self, client: Client, folder: FilePath) -> None:
        self._client, paths = client, read_manifest(Path(folder).expanduser().absolute())
        self._submit = partial(_submit_on_shard, client, max(path.stat().st_size for path in paths))
        self._shards = [self._submit(Shard.opened, path) for path in paths]
        counts, widths, metrics = zip(*self._on_each(Shard.facts), strict=True)
        self._ntotal, self._d, self._metric = sum(counts), widths[0], checks.metric(metrics[0])

    @property
    def d(self) -> int:
        return self._d

    @property
    def ntotal(self) -> int:
        return self._ntotal

    def search(
        self, x: ArrayLike, k: int, *, recall: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `SignFullIndex.search`. Each call is a round trip, so pass many queries at once."""
        x = checks.rows(x, self._d)
        k = checks.result_size(x.shape[0], k)
        D, I = self._metric.no_results(x.shape[0], k)
        for part, chunk in checks.chunks(x, self._metric, 2**22 // (k * len(self._shards))):
            found = self._on_each(Shard.search, chunk, k, recall)
            D[part], I[part] = self._metric.merge_results(found, k)
        return D, I

    def text_ids(self, ids: ArrayLike) -> np.ndarray:
        """As `SignFullIndex.text_ids`: the text of each id in a result, and None for -1."""
        ids = identifiers.numbers(ids, -1)
        texts = np.full(ids.shape, None)
        for own in self._on_each(Shard.text_ids, ids):
            np.copyto(texts, own, where=own.astype(bool))
        return texts

    def _on_each(self, work: Callable[..., T], *arguments: object) -> list[T]:
        return self._client.gather([self._submit(work, one, *arguments) for one in self._shards])


class _BuildTasks:
    """The tasks of one build, which take turns on a worker that lacks the memory for several."""

    def __init__(self, client: Client) -> None:
        self.client, self._futures = client, weakref.WeakSet[Future]()
        self._warned: set[str] = set()

    def submit(self, work: Callable[..., object], *arguments: object, **options: object) -> Future:
        future = self.client.submit(_run_in_build, work, *arguments, key=_task_key(work), **options)
        self._futures.add(future)
        return future

    def map(
        self, work: Callable[..., object], items: Iterable[object], *arguments: object
    ) -> list[Future]:
        return [self.submit(work, item, *arguments) for item in items]

    def submit_warning(self, work: Callable[..., object], *arguments: object) -> Future:
        """Submit a task whose warnings are for the user. Get its result with `results`."""
        collecting = update_wrapper(partial(_run_collecting_warnings, work), work)
        return self.submit(collecting, *arguments)

    def results(self, futures: list[Future]) -> list[Any]:
        """Gather results. The tasks are alike, so only the first with new warnings gives them."""
        results, messages = zip(*self.client.gather(futures), strict=True)
        new = ([one for one in own if one not in self._warned] for own in messages)
        for message in dict.fromkeys(next(filter(None, new), [])):
            self._warned.add(message)
            warn(message)
        return list(results)

    def cancel(self) -> None:
        """Give up the tasks. A notebook would keep an interrupted call's futures alive."""
        for future in list(self._futures):
            future.release()


def build_index(
    client: Client,
    files: FilePath | Sequence[FilePath],
    folder: FilePath,
    shards: int | None = None,
    recall: float = 0.95,
    *,
    metric: str | int | None = None,
    k: int = 10,
    ids: str | ArrayLike | None = None,
    queries: ArrayLike | None = None,
    max_bytes: int | None = None,
    seed: int = 0,
    column: str | None = None,
) -> ShardedIndex:
    """Train once, and have the workers fill ordinary index files.

    The folder's earlier shards stay whole until the end. A build that was cut short goes on from
    where it was, when it is run again. The other arguments are those of `sf.build_index`.

    Args:
        files: a file, a folder or a list of files.
        shards: how many. By default one for each worker, or more if one would not fit in a
            worker's memory limit. An adaptive cluster gets a number that grows with the rows.
        ids: the name of a column, or an id for each row; numbers or text, unique across all the
            files. By default a column with a usual name, or else row numbers across the files.
        column: of tables, the one that holds the vectors.
    """
    target = Target.checked(recall, "cosine" if metric is None else metric, k, max_bytes, seed)
    shards = None if shards is None else checks.integer("shards", shards, 1, 10**6)
    if not dataset.names_files(files):
        raise TypeError(f"expected a file, a folder or a list of files, got {files!r:.80}")
    paths = [path.absolute() for path in dataset.files_of(files) if path.name != MANIFEST]
    folder = Path(folder).expanduser().absolute()
    make_folder(folder)
    reader = Reader(folder, metric, column, id_column=ids if isinstance(ids, str) else None)
    workers, build = _count_fixed_workers(client), _BuildTasks(client)
    try:
        surveying = [build.submit_warning(inputs.survey, path, reader) for path in paths]
        surveys = list(filter(None, build.results(surveying)))  # those futures keep a worker alive
        # Only now is an adaptive cluster sure to have a worker.
        memory = _smallest_task_memory(client)
        inputs.require_one_width(surveys)
        queries = None if queries is None else _checked_queries(queries, surveys[0])
        reader, ids = _checked_ids(build, surveys, reader, ids)
        shards = shards or building.usual_count(surveys, workers, memory)
        job, parts = building.plan_shards(surveys, shards, target, reader, queries, ids, memory)
        _fill_shards(build, job, parts, ids)
    finally:
        build.cancel()
    write_manifest(folder, [part.path for part in parts])
    return ShardedIndex(client, folder)


def _checked_queries(queries: ArrayLike, first: Survey) -> np.ndarray:
    x, metric = checks.rows(queries, first.d), checks.metric(first.metric)
    if not x.shape[0]:
        raise ValueError("expected at least one query, or queries=None")
    chosen = np.sort(np.random.default_rng(0).permutation(x.shape[0])[:MOST_QUERIES])
    return dense(checks.floats(x[chosen], metric, chosen))


def _checked_ids(
    build: _BuildTasks, surveys: list[Survey], reader: Reader, ids: str | ArrayLike | None
) -> tuple[Reader, np.ndarray | None]:
    """A reader that takes the same kind of id from every file, and any ids given as an array."""
    if ids is not None and reader.id_column is None:
        return reader, inputs.checked_ids(ids, sum(one.rows for one in surveys))
    are_counts = ids is None and len(surveys) > 1 and all(one.counts_its_rows for one in surveys)
    if are_counts or not any(one.has_ids for one in surveys):
        return reader, None
    lacking = [one.path for one in surveys if not one.has_ids]
    if lacking:
        raise ValueError(f"cannot read {lacking[0]}: it has no id column, and other files have one")
    reader = reader._replace(uses_ids=True, ids_as_text=any(one.has_text_ids for one in surveys))
    _require_unique_ids(build, surveys, reader)
    return reader, None


def _require_unique_ids(build: _BuildTasks, surveys: list[Survey], reader: Reader) -> None:
    """The client compares hashes, a range at a time, so that no process holds all the ids."""
    paths = [one.path for one in surveys]
    hashes = build.map(inputs.hashes_of, paths, reader)
    for bounds in inputs.hash_ranges(sum(one.rows for one in surveys)):
        some = build.client.gather(build.map(inputs.hashes_between, hashes, *bounds))
        for suspects in inputs.suspects(paths, some):
            build.submit(inputs.require_unique, suspects, reader).result()


def _fill_shards(build: _BuildTasks, job: Job, parts: list[Part], ids: np.ndarray | None) -> None:
    samples = build.map(building.sample_shard, parts, job)
    trainings = build.submit(building.train_codes, samples, job.target, priority=1)
    wait(samples)  # so that training starts first, and the other workers keep busy meanwhile
    del samples  # which lets the workers free them after training
    build.client.gather(build.map(building.find_neighbours, parts, job))
    own_ids = (None if ids is None else ids[part.first_row :][: part.rows] for part in parts)
    pairs = zip(parts, own_ids, strict=True)
    fill = partial(build.submit_warning, building.fill_shard)
    build.results([fill(part, job, trainings, own) for part, own in pairs])


def _submit_on_shard(
    client: Client, size: int, work: Callable[..., object], *arguments: object
) -> Future:
    """Submit a task that reads a shard of up to `size` bytes."""
    return client.submit(_run_on_shard, size, work, *arguments, key=_task_key(work))


def _count_fixed_workers(client: Client) -> int:
    """How many workers the cluster has, or 0 if it starts them as they are needed."""
    adaptive = getattr(client.cluster, "_adaptive", None)  # Dask has no public way to ask
    return 0 if getattr(adaptive, "periodic_callback", None) else len(client.nthreads())


def _smallest_task_memory(client: Client) -> float:
    """The bytes that a build task may use on the smallest worker. Infinite if none has a limit."""
    return min(client.run(_task_memory, on_error="ignore").values(), default=math.inf)


def _task_memory(dask_worker: Worker) -> float:
    limit = dask_worker.memory_manager.memory_limit or math.inf
    return max((_USABLE * limit - _LIBRARIES) / _tasks_at_once(dask_worker), _LEAST_MEMORY)


def _tasks_at_once(worker: Worker) -> int:
    limit, threads = worker.memory_manager.memory_limit, worker.state.nthreads
    return max(min(limit // _LIMIT_A_TASK, threads), 1) if limit else threads


def _task_key(work: Callable[..., object]) -> str:
    """Dask learns how long tasks take, and shows them, by the start of their keys."""
    return f"{work.__name__}-{uuid.uuid4()}"


def _run_collecting_warnings(work: Callable[..., T], *arguments: object) -> tuple[T, list[str]]:
    return collect_warnings(partial(work, *arguments))


def _run_in_build(work: Callable[..., T], *arguments: object) -> T:
    worker = get_worker()
    with _semaphore(worker, "build", _tasks_at_once(worker)):
        return _run_within_limit(worker, partial(work, *arguments))


def _run_on_shard(size: int, work: Callable[..., T], *arguments: object) -> T:
    """A search can map a whole shard sooner than its pages are released.

    So if a worker's shards do not all fit in its limit, it searches only a few of them at once.
    """
    worker = get_worker()
    limit, at_once = worker.memory_manager.memory_limit, worker.state.nthreads
    if limit and _LIBRARIES + tracked_bytes() > _USABLE * limit:
        at_once = max(int(_FOR_SEARCHES * limit / max(size, 1)), 1)
    with _semaphore(worker, "search", at_once):
        return _run_within_limit(worker, partial(work, *arguments))


def _semaphore(worker: Worker, kind: str, at_once: int) -> threading.Semaphore:
    return _semaphores.setdefault((worker.id, kind, at_once), threading.Semaphore(at_once))


def _run_within_limit(worker: Worker, work: Callable[[], T]) -> T:
    """Dask counts the pages of mapped files as a worker's memory, so we release them in time."""
    limit, resident = worker.memory_manager.memory_limit, worker.monitor.get_process_memory
    if not limit:
        return work()
    return run_with_memory_limit(work, lambda: resident() > _RELEASE_AT * limit)
