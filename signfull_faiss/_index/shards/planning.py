"""How many shards there are, which rows each one gets, and how many rows train them."""

import math
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._core.goal import Target
from signfull_faiss._index.shards import manifest
from signfull_faiss._index.shards.inputs import Reader, Survey
from signfull_faiss._recall import layout
from signfull_faiss._runtime.arrays import slices

_ROWS_OF_ONE = 100_000  # the most for one shard, where the workers are not known
_ROW_OVERHEAD = 256  # bytes; a row takes about this, and a byte for each coordinate
_TRAINING_COPIES = 7  # of its sample, that training holds at its peak
_FEWEST_ROWS_A_LIST = 4


class Job(NamedTuple):
    """What all the shards of a build share."""

    goal: Target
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
    to_fit = 2 * rows * (d + _ROW_OVERHEAD) / memory  # linking reads one copy, and writes another
    return math.ceil(max(workers or math.sqrt(rows / _ROWS_OF_ONE), to_fit))


def plan(
    surveys: list[Survey],
    count: int,
    goal: Target,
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
    goal = replace(goal, metric=surveys[0].metric, rows=total // count)
    sample_rows = -(-_training_rows(goal.rows, surveys[0].d, memory) // count)
    job = Job(goal, reader._replace(metric=goal.metric), queries, sample_rows)
    name, parts = _name(job, surveys, count, ids), []
    for number in range(count):
        start, end = total * number // count, total * (number + 1) // count
        first, last = starts.searchsorted([start, end - 1], "right") - 1
        path, files = manifest.shard_path(reader.folder, number, name), surveys[first : last + 1]
        parts.append(Part(path, tuple(files), int(start - starts[first]), end - start, start))
    return job, parts


def _training_rows(shard_rows: int, d: int, memory: float) -> int:
    """As many as training can use, or as fit. Fewer make a search slower, and not less exact."""
    lists, fitting = layout.usual_lists(shard_rows), memory / (_TRAINING_COPIES * 4 * d)
    return int(max(min(training.rows_for(lists), fitting), _FEWEST_ROWS_A_LIST * lists, 1))


def _name(job: Job, surveys: list[Survey], count: int, ids: np.ndarray | None) -> int:
    columns = job.reader.column, job.reader.id_column, job.reader.uses_ids
    settings = job.goal, columns, job.sample_rows, count
    crc = zlib.crc32(repr((settings, [one.digest for one in surveys])).encode())
    if job.queries is not None:
        crc = zlib.crc32(job.queries.tobytes(), crc)
    if ids is not None:
        for part in slices(len(ids), 2**16):
            crc = zlib.crc32(ascii(ids[part].tolist()).encode(), crc)
    return crc
