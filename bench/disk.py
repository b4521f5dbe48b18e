"""Indexes that live in a file: building, committing, searching with little memory, and peers."""

import multiprocessing
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables, megabytes, saved_tables, settled_megabytes, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.arrays import best_first, recall, slices

_CGROUP = Path("/sys/fs/cgroup/memory/signfull-bench")
_COMMITS = 21


def run(*names: str) -> Tables:
    """A name such as words:building,commits takes only those parts. corpus takes hours."""
    parts = {"building": _building, "commits": _commits, "capped": _capped, "peers": _peers}
    for name, _, chosen in (name.partition(":") for name in names or ("words", "corpus")):
        for part in chosen.split(",") if chosen else parts:
            yield f"disk {name} {part}", parts[part](name)


def rows_of(name: str) -> np.ndarray:
    """A name such as words-tenth gives the first tenth of them."""
    name, _, tenth = name.partition("-")
    xb = datasets.mapped(name)[: -datasets.QUERIES]
    return xb[: len(xb) // 10] if tenth else xb


def unit(x: np.ndarray) -> np.ndarray:
    faiss.normalize_L2(x := np.array(x, np.float32))
    return x


def queries_and_truth(name: str) -> tuple[np.ndarray, np.ndarray]:
    xb, xq = rows_of(name), unit(datasets.mapped(name)[-datasets.QUERIES :])
    if not (path := datasets.CACHE / f"{name}-truth.npy").exists():
        best = np.empty((len(xq), 0), np.float32), np.empty((len(xq), 0), np.int64)
        for part in slices(len(xb), 2**17):
            D, I = faiss.knn(xq, unit(xb[part]), 10, faiss.METRIC_INNER_PRODUCT)
            best = best_first(np.hstack([best[0], D]), np.hstack([best[1], I + part.start]), 10)
        np.save(path, best[1])
    return xq, np.load(path)


def file_of(name: str) -> Path:
    return datasets.CACHE / "indexes" / f"{name}.signfull"


@contextmanager
def new_process() -> Iterator[Callable[..., Any]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit


def watched(work: Callable[..., Any], *arguments: Any) -> dict:
    """What it costs in a new process. Private memory is RssAnon, read 100 times a second."""
    with new_process() as submit:
        status, peak = Path(f"/proc/{submit(os.getpid).result()}/status"), 0
        future = submit(_timed, work, *arguments)
        while not wait([future], 0.01).done:
            peak = max(peak, int(re.findall(r"RssAnon:\s+(\d+)", status.read_text())[0]))
        return future.result() | {"peak private memory, MB": round(peak * 1024 / 1e6)}


def _timed(work: Callable[..., Any], *arguments: Any) -> dict:
    started, wall = time.process_time(), seconds(partial(work, *arguments))
    return {"build, s": round(wall), "processor time, s": round(time.process_time() - started)}


def _build(name: str, path: Path) -> None:
    sf.build_index(rows_of(name), path=path).close()


def _building(data: str) -> list[dict]:
    rows = []
    for name in (f"{data}-tenth", data):
        path = file_of(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        cost, index = watched(_build, name, path), sf.read_index(path, mmap=True)
        facts = {"data": name, "rows": index.ntotal, "file, MB": round(path.stat().st_size / 1e6)}
        rows.append(facts | cost | {"tuning": round(index.tuning["recall"], 3)})
        print(rows[-1], flush=True)
    return rows


def _commits(data: str) -> list[dict]:
    """The set and its tenth each have a process and a copy of their file, and take turns."""
    with (
        tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder,
        new_process() as first,
        new_process() as second,
    ):
        sets = {f"{data}-tenth": first, data: second}
        opened, commits = {}, {name: [] for name in sets}
        for name, submit in sets.items():
            path = shutil.copy(file_of(name), folder)
            os.sync()
            opened[name] = submit(_open, path).result()
        for turn in range(_COMMITS + 1):
            for name, submit in sets.items():
                commits[name].append(submit(_commit, name, turn).result())
        for name, submit in sets.items():
            opened[name] |= submit(_reopen).result()
    rows = []
    for name, (_, *later) in commits.items():  # the first loads the kernels
        taken, written, _ = np.median(later, axis=0)
        most = np.max(commits[name], axis=0)
        rows.append(
            {"data": name}
            | opened[name]
            | {"change and commit, ms": round(1e3 * taken), "written, MB": round(written, 2)}
            | {
                "most written, MB": round(most[1], 2),
                "memory added, MB": round(commits[name][0][2]),
            }
            | {f"after {_COMMITS + 1} commits, MB": round(most[2])}
        )
    return rows


_state: dict[str, Any] = {}  # of a worker process


def _open(path: Path) -> dict:
    _state["before"], _state["path"] = settled_megabytes("RssAnon"), path
    return {"open, s": round(seconds(lambda: _state.update(index=sf.open_index(path))), 3)}


def _reopen() -> dict:
    _state.pop("index").close()
    return {"open after the commits, s": _open(_state["path"])["open, s"]}


def _commit(name: str, turn: int) -> tuple[float, float, float]:
    """Half of the 100 rows are replaced, a quarter are new, and a quarter are removed."""
    index, xb, rng = _state["index"], rows_of(name), np.random.default_rng(turn)
    ids = rng.choice(len(xb), 100, replace=False)
    ids[:25] = len(xb) + 25 * turn + np.arange(25)
    x, written = np.array(xb[rng.choice(len(xb), 75)]), _io("wchar")
    taken = seconds(lambda: (index.upsert(x, ids[:75]), index.remove_ids(ids[75:]), index.commit()))
    return taken, (_io("wchar") - written) / 1e6, megabytes("RssAnon") - _state["before"]


def _io(field: str) -> int:
    return int(re.findall(rf"\b{field}: (\d+)", Path("/proc/self/io").read_text())[0])


def _capped(name: str) -> list[dict]:
    """The cap is a control group's, so it counts the process and the page cache together."""
    rows, path = [], file_of(name)
    for cap in (None, path.stat().st_size // 2):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with new_process() as submit:
            if cap:
                _CGROUP.mkdir(exist_ok=True)
                (_CGROUP / "memory.limit_in_bytes").write_text(str(cap))
                (_CGROUP / "cgroup.procs").write_text(str(submit(os.getpid).result()))
            rows.append(submit(_search_file, name, cap).result())
        if cap:
            _CGROUP.rmdir()
    return rows


def _search_file(name: str, cap: int | None) -> dict:
    """The cache is first filled as far as it goes, and then used by 30,000 other queries."""
    (xq, truth), xb, path = queries_and_truth(name), rows_of(name), file_of(name)
    others = np.array(xb[:: len(xb) // 30_000])
    with open(path, "rb") as file:
        while file.read(2**24):
            pass
    index, found = sf.read_index(path, mmap=True), []
    index.search(others, 10)
    read = _io("read_bytes")
    with threads(1):
        taken = [seconds(lambda q=q: found.append(index.search(q[None], 10)[1][0])) for q in xq]
    return {
        "cap, MB": round(cap / 1e6) if cap else "none",
        "recall": round(recall(found, truth), 4),
        "median query, us": round(1e6 * np.median(taken)),
        "mean query, us": round(1e6 * np.mean(taken)),
        "pages read a query": round((_io("read_bytes") - read) / 4096 / len(xq), 1),
    }


def _peers(name: str) -> list[dict]:
    from bench import disk_peers

    return disk_peers.race_with(name, saved_tables()[f"disk {name} building"]["rows"][-1])
