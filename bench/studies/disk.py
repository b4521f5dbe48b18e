"""Indexes that live in a file: building, committing, searching with little memory, and peers."""

import json
import math
import os
import re
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import signfull_faiss as sf
from bench.data import datasets
from bench.data.datasets import queries_and_truth, rows_of
from bench.measure import (
    Tables,
    call_each,
    cost_in_new_process,
    megabytes,
    new_process,
    race,
    saved_tables,
    search_singly,
    settled_megabytes,
    threads,
)
from bench.peers import on_disk
from bench.peers.on_disk import DiskContender
from signfull_faiss._cli.compare import seconds
from signfull_faiss._runtime.arrays import recall

_CGROUP = Path("/sys/fs/cgroup/memory/signfull-bench")
_COMMITS, _TIMED_QUERIES = 21, 200


def run(*names: str) -> Tables:
    """A name such as words:building,commits takes only those parts. corpus takes hours."""
    parts = {"building": _building, "commits": _commits, "capped": _capped, "peers": _peers}
    for name, _, chosen in (name.partition(":") for name in names or ("words", "corpus")):
        for part in chosen.split(",") if chosen else parts:
            yield f"disk {name} {part}", parts[part](name)


def _file_of(name: str) -> Path:
    return datasets.CACHE / "indexes" / f"{name}.signfull"


def _build(name: str, path: Path) -> None:
    sf.build_index(rows_of(name), path=path).close()


def _building(data: str) -> list[dict]:
    rows = []
    for name in (f"{data}-tenth", data):
        path = _file_of(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        cost, index = cost_in_new_process(_build, name, path), sf.read_index(path, mmap=True)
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
            path = shutil.copy(_file_of(name), folder)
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
    rows, path = [], _file_of(name)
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
    (xq, truth), xb, path = queries_and_truth(name), rows_of(name), _file_of(name)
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


def _peers(data: str) -> list[dict]:
    """Race the peers, each at the quickest of its settings that reaches our recall."""
    xq, truth = queries_and_truth(data)
    index, queries = sf.read_index(_file_of(data), mmap=True), xq[:_TIMED_QUERIES, None]
    target = recall(index.search(xq, 10)[1], truth)
    our_build = saved_tables()[f"disk {data} building"]["rows"][-1]
    rows = {"signfull": {"index": "signfull", "recall": round(target, 4)}}
    rows["signfull"] |= _without_wall_time(our_build)
    runners = {("signfull", "one query, us"): partial(search_singly, index, queries)}
    for peer in on_disk.peers(datasets.CACHE / "indexes" / data):
        cost = _build_once(peer, data)
        peer.load()
        reached, nprobe, factor = _quickest(peer, xq, truth, target)
        runners[peer.name, "one query, us"] = partial(_search_peer, peer, queries, nprobe, factor)
        runners[peer.name, "least effort, us"] = partial(_search_peer, peer, queries, 1, 1)
        size = sum(path.stat().st_size for path in peer.folder.rglob("*"))
        facts = {"index": peer.name, "recall": round(reached, 4), "file, MB": round(size / 1e6)}
        rows[peer.name] = facts | cost | {"nprobe": nprobe, "candidates": 10 * factor}
    with threads(1):
        for (name, column), taken in race(runners, 5).items():
            rows[name][column] = round(1e6 * taken / _TIMED_QUERIES)
    return list(rows.values())


def _build_once(peer: DiskContender, data: str) -> dict:
    """Build the peer's folder unless it is there, and return what building it cost."""
    note = peer.folder / "cost.json"
    if not note.exists():
        shutil.rmtree(peer.folder, ignore_errors=True)
        peer.folder.mkdir(parents=True)
        note.write_text(json.dumps(cost_in_new_process(_fill_peer, peer, data)))
    return _without_wall_time(json.loads(note.read_text()))


def _fill_peer(peer: DiskContender, data: str) -> None:
    peer.add(rows_of(data))


def _search_peer(peer: DiskContender, queries: np.ndarray, nprobe: int, factor: int) -> None:
    call_each(peer.searcher(10, nprobe, factor), queries)


def _without_wall_time(cost: dict) -> dict:
    """The builds are hours apart, so only their processor times compare."""
    return {name: value for name, value in cost.items() if name != "build, s"}


def _quickest(
    peer: DiskContender, xq: np.ndarray, truth: np.ndarray, target: float
) -> tuple[float, int, int]:
    """The recall, the lists and the factor of the quickest setting that comes nearest a target."""
    tried = []
    for factor in peer.factors:
        nprobe, reached = 8, 0.0
        while True:
            last, reached = reached, recall(peer.searcher(10, nprobe, factor)(xq), truth)
            wider = math.ceil(nprobe * (2 if reached < target - 0.03 else 1.3))
            if reached >= target or reached - last < 0.002 or wider > 512:
                break
            nprobe = wider
        with threads(1):
            taken = seconds(partial(_search_peer, peer, xq[:_TIMED_QUERIES, None], nprobe, factor))
        tried.append((max(target - reached, 0), taken, reached, nprobe, factor))
        print(tried[-1], flush=True)
    return min(tried)[2:]
