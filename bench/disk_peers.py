"""LanceDB and FAISS's on-disk IVF, beside the file that `build_index` wrote."""

import json
import math
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import lancedb
import numpy as np
from faiss.contrib.ondisk import merge_ondisk

import signfull_faiss as sf
from bench import datasets, disk
from bench.measure import race, threads
from bench.streaming_peers import arrow_table, lance_search
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.arrays import recall, slices

_CHUNK, _TIMED = 2**17, 200
Search = Callable[[np.ndarray, int, int], np.ndarray]  # queries, lists, and candidates a result


def race_with(data: str, our_build: dict) -> list[dict]:
    """Each peer takes the quickest of its settings that reaches our recall."""
    xq, truth = disk.queries_and_truth(data)
    index = sf.read_index(disk.file_of(data), mmap=True)
    goal = recall(index.search(xq, 10)[1], truth)
    searches: dict[str, Any] = {"signfull": lambda x: index.search(x, 10)[1]}
    rows = {"signfull": {"index": "signfull", "recall": round(goal, 4)}}
    rows["signfull"] |= _without_wall_time(our_build)
    for name, (build, load, factors) in _PEERS.items():
        folder = datasets.CACHE / "indexes" / data / name
        cost, search = built(folder, partial(build, data)), load(folder)
        reached, nprobe, factor = _quickest(search, xq, truth, goal, factors)
        searches[name] = partial(search, nprobe=nprobe, factor=factor)
        searches[f"{name}, least effort"] = partial(search, nprobe=1, factor=1)
        size = sum(path.stat().st_size for path in folder.rglob("*"))
        facts = {"index": name, "recall": round(reached, 4), "file, MB": round(size / 1e6)}
        rows[name] = facts | cost | {"nprobe": nprobe, "candidates": 10 * factor}
    with threads(1):
        runners = {n: lambda n=n: list(map(searches[n], xq[:_TIMED, None])) for n in searches}
        for name, taken in race(runners, 5).items():
            name, _, effort = name.partition(", ")
            rows[name][f"{effort or 'one query'}, us"] = round(1e6 * taken / _TIMED)
    return list(rows.values())


def built(folder: Path, build: Callable[[Path], None]) -> dict:
    if not (note := folder / "cost.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        note.write_text(json.dumps(disk.watched(build, folder)))
    return _without_wall_time(json.loads(note.read_text()))


def _without_wall_time(cost: dict) -> dict:
    """The builds are hours apart, so only their processor times compare."""
    return {name: value for name, value in cost.items() if name != "build, s"}


def _quickest(
    search: Search, xq: np.ndarray, truth: np.ndarray, goal: float, factors: tuple
) -> tuple:
    tried = []
    for factor in factors:
        nprobe, reached = 8, 0.0
        while nprobe <= 512:
            last, reached = reached, recall(search(xq, nprobe, factor), truth)
            if reached >= goal or reached - last < 0.002:
                break
            nprobe = math.ceil(nprobe * (2 if reached < goal - 0.03 else 1.3))
        with threads(1):
            taken = seconds(lambda: [search(q, nprobe, factor) for q in xq[:_TIMED, None]])  # noqa: B023
        tried.append((max(goal - reached, 0), taken, reached, nprobe, factor))
        print(tried[-1], flush=True)
    return min(tried)[2:]


def _build_lance(data: str, folder: Path) -> None:
    """8-bit codes and a short training: its RaBitQ takes over twice as long to build."""
    xb = disk.rows_of(data)
    chunks = (
        arrow_table(disk.unit(xb[part]), np.arange(part.start, part.stop))
        for part in slices(len(xb), 2**19)
    )
    table = lancedb.connect(folder).create_table("rows", next(chunks))
    for chunk in chunks:
        table.add(chunk)
    table.create_index("l2", index_type="IVF_SQ", sample_rate=32, max_iterations=10)


def _load_lance(folder: Path) -> Search:
    table = lancedb.connect(folder).open_table("rows")
    return lambda x, nprobe, factor: lance_search(table, x, nprobe, factor)


def _build_faiss(data: str, folder: Path) -> None:
    """RaBitQ lists in shards that are merged on disk, as FAISS's guide does; then SQ8."""
    xb = disk.rows_of(data)
    lists = 2 ** round(math.log2(10 * len(xb) ** 0.5))
    d, sample = xb.shape[1], disk.unit(xb[:: len(xb) // (24 * lists)])
    index = faiss.index_factory(d, f"IVF{lists}_HNSW32,RaBitQ")
    graph = faiss.IndexHNSWFlat(d, 32)
    faiss.downcast_index(index.quantizer).hnsw.efSearch = graph.hnsw.efSearch = 32
    clustering = faiss.Clustering(d, lists, index.cp)
    clustering.train(sample, graph)
    index.quantizer.add(faiss.vector_to_array(clustering.centroids).reshape(-1, d))
    index.train(sample[::4])
    refine, shards = faiss.index_factory(d, "SQ8"), []
    refine.train(sample)
    refine.codes.resize(len(xb) * d)  # or its growth would double the peak
    refine.codes.resize(0)
    for part in slices(len(xb), 8 * _CHUNK):
        for some in slices(part.stop, _CHUNK, part.start):
            index.add_with_ids(x := disk.unit(xb[some]), np.arange(some.start, some.stop))
            refine.add(x)
        shards.append(str(folder / f"{part.start}.shard"))
        faiss.write_index(index, shards[-1])
        index.reset()
    merge_ondisk(index, shards, str(folder / "lists"))
    faiss.write_index(index, str(folder / "ivf"))
    faiss.write_index(refine, str(folder / "refine"))
    for shard in shards:
        Path(shard).unlink()


def _load_faiss(folder: Path) -> Search:
    lists = faiss.read_index(str(folder / "ivf"))
    faiss.downcast_InvertedLists(lists.invlists).prefetch_nthread = 0  # it is all in the cache
    index = faiss.IndexRefine(
        lists, faiss.read_index(str(folder / "refine"), faiss.IO_FLAG_MMAP_IFC)
    )
    graph = faiss.downcast_index(lists.quantizer)

    def search(x: np.ndarray, nprobe: int, factor: int) -> np.ndarray:
        lists.nprobe, index.k_factor, graph.hnsw.efSearch = nprobe, factor, 2 * nprobe
        return index.search(x, 10)[1]

    return search


_PEERS = {
    "LanceDB": (_build_lance, _load_lance, (2,)),
    "FAISS": (_build_faiss, _load_faiss, (4, 8, 16)),
}
