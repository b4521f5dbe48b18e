"""Running our tasks on Dask's workers, within their memory limits."""

import math
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable
from functools import partial, update_wrapper
from typing import Any, TypeVar

from distributed import Client, Future, Worker, get_worker

from signfull_faiss._runtime import memory
from signfull_faiss._runtime.notices import collect_warnings, warn

T = TypeVar("T")

# Shares of a worker's limit. By default Dask spills at 0.7, pauses at 0.8 and kills at 0.95.
_RELEASE_AT, _USABLE = 0.6, 0.7
_FOR_SEARCHES = 0.25  # above _RELEASE_AT, for the shards that are being searched
_LIBRARIES = 250_000_000  # bytes, that a worker takes before it has any data
_LIMIT_A_TASK = 1_000_000_000  # bytes of its limit, for each build task that a worker runs at once
_LEAST_MEMORY = 2**26  # bytes; to plan for less would only multiply the shards

_turns: dict[tuple[str, str, int], threading.Semaphore] = {}


def on_shard(client: Client, size: int, work: Callable[..., Any], *arguments: Any) -> Future:
    """A task that reads a shard of up to `size` bytes."""
    return client.submit(_run_on_shard, size, work, *arguments, key=_key(work))


class Build:
    """The tasks of one build, which take turns on a worker that lacks the memory for several."""

    def __init__(self, client: Client) -> None:
        self.client, self._futures = client, weakref.WeakSet[Future]()
        self._warned: set[str] = set()

    def submit(self, work: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
        future = self.client.submit(_run_in_build, work, *arguments, key=_key(work), **options)
        self._futures.add(future)
        return future

    def map(self, work: Callable[..., Any], items: Iterable[Any], *arguments: Any) -> list[Future]:
        return [self.submit(work, item, *arguments) for item in items]

    def submit_warning(self, work: Callable[..., Any], *arguments: Any) -> Future:
        """A task whose warnings are for the user. Get its result with `results`."""
        return self.submit(update_wrapper(partial(_with_warnings, work), work), *arguments)

    def results(self, futures: list[Future]) -> list[Any]:
        """The tasks are alike, so only the first that has any new warnings gives them."""
        results, messages = zip(*self.client.gather(futures), strict=True)
        new = ([one for one in own if one not in self._warned] for own in messages)
        for message in dict.fromkeys(next(filter(None, new), [])):
            self._warned.add(message)
            warn(message)
        return list(results)

    def cancel(self) -> None:
        """A notebook keeps an interrupted call's futures alive, so Dask would go on with them."""
        for future in list(self._futures):
            future.release()


def fixed_workers(client: Client) -> int:
    """How many workers the cluster has, or 0 if it starts them as they are needed."""
    adaptive = getattr(client.cluster, "_adaptive", None)  # Dask has no public way to ask
    return 0 if getattr(adaptive, "periodic_callback", None) else len(client.nthreads())


def task_memory(client: Client) -> float:
    """The bytes that a build task may use on the smallest worker. Infinite if none has a limit."""
    return min(client.run(_task_memory, on_error="ignore").values(), default=math.inf)


def _task_memory(dask_worker: Worker) -> float:
    limit = dask_worker.memory_manager.memory_limit or math.inf
    return max((_USABLE * limit - _LIBRARIES) / _tasks_at_once(dask_worker), _LEAST_MEMORY)


def _tasks_at_once(worker: Worker) -> int:
    limit, threads = worker.memory_manager.memory_limit, worker.state.nthreads
    return max(min(limit // _LIMIT_A_TASK, threads), 1) if limit else threads


def _key(work: Callable[..., Any]) -> str:
    """Dask learns how long tasks take, and shows them, by the start of their keys."""
    return f"{work.__name__}-{uuid.uuid4()}"


def _with_warnings(work: Callable[..., T], *arguments: Any) -> tuple[T, list[str]]:
    return collect_warnings(partial(work, *arguments))


def _run_in_build(work: Callable[..., T], *arguments: Any) -> T:
    worker = get_worker()
    with _turn(worker, "build", _tasks_at_once(worker)):
        return _within_limit(worker, partial(work, *arguments))


def _run_on_shard(size: int, work: Callable[..., T], *arguments: Any) -> T:
    """A search can map a whole shard sooner than its pages are released.

    So if a worker's shards do not all fit in its limit, it searches only a few of them at once.
    """
    worker = get_worker()
    limit, at_once = worker.memory_manager.memory_limit, worker.state.nthreads
    if limit and _LIBRARIES + memory.tracked_bytes() > _USABLE * limit:
        at_once = max(int(_FOR_SEARCHES * limit / max(size, 1)), 1)
    with _turn(worker, "search", at_once):
        return _within_limit(worker, partial(work, *arguments))


def _turn(worker: Worker, kind: str, at_once: int) -> threading.Semaphore:
    return _turns.setdefault((worker.id, kind, at_once), threading.Semaphore(at_once))


def _within_limit(worker: Worker, work: Callable[[], T]) -> T:
    """Dask counts the pages of mapped files as a worker's memory, so we release them in time."""
    limit, resident = worker.memory_manager.memory_limit, worker.monitor.get_process_memory
    return (
        memory.run_with_memory_limit(work, lambda: resident() > _RELEASE_AT * limit)
        if limit
        else work()
    )
