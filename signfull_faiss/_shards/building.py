"""A sharded build: its plan, and its stages, each of which is a task for a worker.

The plan says how many shards there are, which rows each one gets, and how many rows train them.
"""

import math
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._core.settings import Target
from signfull_faiss._index import building
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.lazy_rows import JoinedRows, RowRange
from signfull_faiss._persist.journal import Journal
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._shards import folder
from signfull_faiss._shards.inputs import Reader, Survey
from signfull_faiss._tuning import codes, truth
from signfull_faiss._tuning.building import vectors_are_better

_ROWS_OF_ONE = 100_000  # the most for one shard, where the workers are not known
_ROW_OVERHEAD = 256  # bytes; a row takes about this, and a byte for each coordinate
_TRAINING_COPIES = 7  # of its sample, that training holds at its peak
_FEWEST_ROWS_A_LIST = 4
_PAUSE = 0.2  # seconds between attempts to lock a shard


class Job(NamedTuple):
    """What all the shards of a build share."""

    target: Target
    reader: Reader
    queries: np.ndarray | None
    sample_rows: int  # that each shard gives for training


class Part(NamedTuple):
    """The rows of one shard: `rows` of them in these files, after the first `skipped`."""

    path: Path
    files: tuple[Survey, ...]
    skipped: int
    rows: int
    first_row: int  # counted across all the files

    @property
    def d(self) -> int:
        return self.files[0].d


def usual_count(surveys: list[Survey], workers: int, memory: float) -> int:
    """A shard for each worker, or more if one would not fit in the bytes that a task may use.

    `workers` is 0 if their number may still grow. Each further shard speeds up the build and slows
    down every query, so the count is then a square root: 4 for a million rows, 100 for a billion.
    """
    rows, d = sum(one.rows for one in surveys), surveys[0].d
    to_fit = 2 * rows * (d + _ROW_OVERHEAD) / memory  # adding edges makes a second copy
    return math.ceil(max(workers or math.sqrt(rows / _ROWS_OF_ONE), to_fit))


def plan_shards(
    surveys: list[Survey],
    count: int,
    target: Target,
    reader: Reader,
    queries: np.ndarray | None = None,
    ids: np.ndarray | None = None,
    memory: float = math.inf,
) -> tuple[Job, list[Part]]:
    """Equal runs of rows. Their files are named after all that decides their contents.

    So a build that is run again finds its own files, and leaves those of any other build whole.
    """
    starts = np.cumsum([0, *(one.rows for one in surveys)])
    total = int(starts[-1])
    count = min(count, total)
    target = replace(target, metric=surveys[0].metric, rows=total // count)
    sample_rows = -(-_training_rows(target.rows, surveys[0].d, memory) // count)
    job = Job(target, reader._replace(metric=target.metric), queries, sample_rows)
    checksum, parts = _job_checksum(job, surveys, count, ids), []
    for number in range(count):
        start, end = total * number // count, total * (number + 1) // count
        first, last = starts.searchsorted([start, end - 1], "right") - 1
        path = folder.shard_path(reader.folder, number, checksum)
        files = tuple(surveys[first : last + 1])
        parts.append(Part(path, files, int(start - starts[first]), end - start, start))
    return job, parts


def sample_shard(part: Part, job: Job) -> np.ndarray:
    """A shard's share of the training rows, without those that it may measure itself on."""
    others = np.delete(np.arange(part.rows), truth.test_rows(part.rows, job.target.seed))
    others = others if len(others) else np.arange(part.rows)
    count = min(job.sample_rows, len(others))
    chosen = np.random.default_rng(job.target.seed).choice(others, count, replace=False)
    return _read_part(part, job).rows[np.sort(chosen)]


@limit_openmp
def train_codes(samples: list[np.ndarray], target: Target) -> dict[str, Arrays]:
    x: checks.Rows = JoinedRows(samples)
    return {} if vectors_are_better(target.rows, x.shape[1], target) else codes.trainings(x, target)


def find_neighbours(part: Part, job: Job) -> None:
    """The one long stage of `fill_shard` that needs no training. It is left as a checkpoint."""
    target, queries = job.target, job.queries

    @limit_openmp
    def find(journal: Journal) -> None:
        x = _read_part(part, job).rows
        checkpoints = Checkpoints(folder=building.work_folder(journal.path, target, x, queries))
        metric = checks.metric(target.metric)
        truth.GroundTruth(x, queries, target.k, metric, target.seed, checkpoints)

    if not vectors_are_better(part.rows, part.d, target):
        _run_unless_filled(part, find)


def fill_shard(
    part: Part, job: Job, trainings: dict[str, Arrays], ids: np.ndarray | None = None
) -> None:
    """Build one shard, resuming any earlier attempt. It measures its own recall.

    Without `ids`, they come from the job's id column, or else they are row numbers.
    """

    def build(journal: Journal) -> None:
        source = _read_part(part, job, with_ids=job.reader.uses_ids)
        source = source if ids is None else source._replace(ids=ids)
        mark, first = folder.mark_for(part.path), part.first_row
        building.from_source(source, job.target, job.queries, journal, mark, trainings, first)
        try:
            _require_unchanged(part)
        except BaseException:
            part.path.unlink()  # its name stands for other rows than it may hold
            raise

    _run_unless_filled(part, build)


def _training_rows(shard_rows: int, d: int, memory: float) -> int:
    """As many rows as training can use, or as fit. Fewer make a search slower, not less exact."""
    lists, fitting = codes.usual_lists(shard_rows), memory / (_TRAINING_COPIES * 4 * d)
    return int(max(min(training.largest_sample(lists), fitting), _FEWEST_ROWS_A_LIST * lists, 1))


def _job_checksum(job: Job, surveys: list[Survey], count: int, ids: np.ndarray | None) -> int:
    columns = job.reader.column, job.reader.id_column, job.reader.uses_ids
    settings = job.target, columns, job.sample_rows, count
    crc = zlib.crc32(repr((settings, [one.digest for one in surveys])).encode())
    if job.queries is not None:
        crc = zlib.crc32(job.queries.tobytes(), crc)
    if ids is not None:
        for part in slices(len(ids), 2**16):
            crc = zlib.crc32(ascii(ids[part].tolist()).encode(), crc)
    return crc


def _run_unless_filled(part: Part, work: Callable[[Journal], None]) -> None:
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
        folder.Shard.opened(part.path)
        return True
    return False


def _read_part(part: Part, job: Job, with_ids: bool = False) -> Dataset:
    _require_unchanged(part)
    whole = job.reader.read([file.path for file in part.files], with_ids, part.d)
    row_numbers = part.first_row + np.arange(part.rows)
    ids = row_numbers if whole.ids is None else whole.ids[part.skipped :][: part.rows].copy()
    return Dataset(RowRange(whole.rows, part.skipped, part.rows), ids, whole.metric, ())


def _require_unchanged(part: Part) -> None:
    for file in part.files:
        file.require_unchanged()
