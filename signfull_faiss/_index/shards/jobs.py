"""The stages of a sharded build, each of which is a task for a worker."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from signfull_faiss._core.goal import Goal
from signfull_faiss._index import building
from signfull_faiss._index.shards.planning import Job, Part
from signfull_faiss._index.shards.shard import Shard, mark_for
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.joined import Joined, Range
from signfull_faiss._persist.journal import Journal
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._recall import layout, trial
from signfull_faiss._recall.building import vectors_are_better
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.threads import limit_openmp

_PAUSE = 0.2  # seconds between attempts to lock a shard


def sample(part: Part, job: Job) -> np.ndarray:
    """A shard's share of the training rows, without those that it may measure itself on."""
    others = np.delete(np.arange(part.rows), trial.test_rows(part.rows, job.goal.seed))
    others = others if len(others) else np.arange(part.rows)
    count = min(job.sample_rows, len(others))
    chosen = np.random.default_rng(job.goal.seed).choice(others, count, replace=False)
    return _source(part, job).rows[np.sort(chosen)]


@limit_openmp
def train(samples: list[np.ndarray], goal: Goal) -> dict[str, Arrays]:
    x: checks.Rows = Joined(samples)
    return {} if vectors_are_better(goal.rows, x.shape[1], goal) else layout.trainings(x, goal)


def find_neighbours(part: Part, job: Job) -> None:
    """The one long stage of `fill` that needs no training. It is left there as a checkpoint."""
    goal, queries = job.goal, job.queries

    @limit_openmp
    def find(journal: Journal) -> None:
        x = _source(part, job).rows
        checkpoints = Checkpoints(folder=building.work_folder(journal.path, goal, x, queries))
        trial.Trial(x, queries, goal.k, checks.metric(goal.metric), goal.seed, checkpoints)

    if not vectors_are_better(part.rows, part.d, goal):
        _unless_filled(part, find)


def fill(part: Part, job: Job, trainings: dict[str, Arrays], ids: np.ndarray | None = None) -> None:
    """Build one shard, resuming any earlier attempt. It measures its own recall.

    Without `ids`, they come from the job's id column, or else they are row numbers.
    """

    def build(journal: Journal) -> None:
        source = _source(part, job, with_ids=job.reader.uses_ids)
        source, mark = source if ids is None else source._replace(ids=ids), mark_for(part.path)
        building.from_source(
            source, job.goal, job.queries, journal, mark, trainings, part.first_row
        )
        try:
            _require_unchanged(part)
        except BaseException:
            part.path.unlink()  # its name stands for other rows than it may hold
            raise

    _unless_filled(part, build)


def _unless_filled(part: Part, work: Callable[[Journal], None]) -> None:
    """Do the work as the shard's one writer.

    Dask cannot stop a task that has started, so one of an interrupted build may still be writing
    this shard. We wait for it, and then go on from whatever it has done.
    """

    def run() -> None:
        while not _is_filled(part):
            try:
                journal.claim()
            except BlockingIOError:
                journal.close()
                time.sleep(_PAUSE)
            else:
                return None if _is_filled(part) else work(journal)

    journal = building.journal_for(part.path)
    with_cleanup(run, journal.close)


def _is_filled(part: Part) -> bool:
    with suppress(OSError, ValueError):
        Shard.opened(part.path)
        return True
    return False


def _source(part: Part, job: Job, with_ids: bool = False) -> Dataset:
    _require_unchanged(part)
    whole = job.reader.read([file.path for file in part.files], with_ids, part.d)
    row_numbers = part.first_row + np.arange(part.rows)
    ids = row_numbers if whole.ids is None else whole.ids[part.skipped :][: part.rows].copy()
    return Dataset(Range(whole.rows, part.skipped, part.rows), ids, whole.metric, ())


def _require_unchanged(part: Part) -> None:
    for file in part.files:
        file.require_unchanged()
