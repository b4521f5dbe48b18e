"""What `refresh` costs a reader that follows every commit, as the commits pile up."""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import signfull_faiss as sf
from bench.measure import Tables, table, threads

_ROWS, _D, _COMMITS = 50_000, 64, 600
_RANK = 8  # of the vectors, so that building is quick
_CHANGED = 2  # vectors in a commit
_WINDOW = 20  # commits, whose median is reported


def run() -> Tables:
    header = "ids", "mapped", "rewrites", "first commits, CPU ms", "last commits, CPU ms"
    with threads(1):
        rows = [row for ids in ("numbers", "text") for row in _followed(ids)]
    yield "refresh", table(header, rows)


def _followed(kind: str) -> Iterator[list]:
    rng, name = np.random.default_rng(0), int if kind == "numbers" else "doc-{}".format
    x = rng.standard_normal((_ROWS + _COMMITS * _CHANGED, _RANK)) @ rng.normal(size=(_RANK, _D))
    times, files = {False: [], True: []}, []
    with TemporaryDirectory() as folder:
        path, ids = Path(folder, "index"), list(map(name, range(_ROWS)))
        with sf.build_index(x[:_ROWS], ids=ids, path=path) as writer:
            readers = {mmap: sf.read_index(path, mmap) for mmap in times}
            for new in np.split(x[_ROWS:], _COMMITS):
                # About half replace a vector, and the others are new.
                writer.upsert(new, list(map(name, rng.choice(2 * _ROWS, _CHANGED, False))))
                writer.commit()
                files.append(path.stat().st_ino)
                for mmap, reader in readers.items():
                    start = time.process_time()
                    reader.refresh()
                    times[mmap].append(1e3 * (time.process_time() - start))
                    reader.search(new, 10)
    for mmap, own in times.items():
        first, last = (round(np.median(some), 2) for some in (own[:_WINDOW], own[-_WINDOW:]))
        yield [kind, mmap, int(np.count_nonzero(np.diff(files))), first, last]
