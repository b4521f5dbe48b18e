"""LanceDB and FAISS's on-disk IVF, which are built into a folder and searched from it."""

import math
from functools import partial
from pathlib import Path

import faiss
import numpy as np
from faiss.contrib.ondisk import merge_ondisk

from bench.data.datasets import unit_rows
from bench.peers.changing import arrow_table, lance_search
from signfull_faiss._cli.contenders import Contender, Search
from signfull_faiss._runtime.arrays import slices

_CHUNK = 2**17


class DiskContender(Contender):
    """A contender that lives in a folder. `add` takes all its rows at once, and normalises them."""

    factors: tuple[int, ...]  # the candidates for each result that are worth trying

    def __init__(self, parent: Path) -> None:
        self.folder = parent / self.name

    def load(self) -> None:
        raise NotImplementedError

    def searcher(self, k: int, nprobe: int, factor: int) -> Search:
        raise NotImplementedError


class LanceOnDisk(DiskContender):
    """8-bit codes and a short training: LanceDB's RaBitQ takes over twice as long to build."""

    name, factors = "LanceDB", (2,)

    def add(self, xb: np.ndarray) -> None:
        import lancedb

        chunks = (
            arrow_table(unit_rows(xb[part]), np.arange(part.start, part.stop))
            for part in slices(len(xb), 2**19)
        )
        table = lancedb.connect(self.folder).create_table("rows", next(chunks))
        for chunk in chunks:
            table.add(chunk)
        table.create_index("l2", index_type="IVF_SQ", sample_rate=32, max_iterations=10)

    def load(self) -> None:
        import lancedb

        self.index = lancedb.connect(self.folder).open_table("rows")

    def searcher(self, k: int, nprobe: int, factor: int) -> Search:
        return partial(lance_search, self.index, k=k, nprobe=nprobe, refine=factor)


class FaissOnDisk(DiskContender):
    """RaBitQ lists in shards that are merged on disk, as FAISS's guide does; then SQ8."""

    name, factors = "FAISS", (4, 8, 16)

    def add(self, xb: np.ndarray) -> None:
        lists = 2 ** round(math.log2(10 * len(xb) ** 0.5))
        d, sample = xb.shape[1], unit_rows(xb[:: len(xb) // (24 * lists)])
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
                x = unit_rows(xb[some])
                index.add_with_ids(x, np.arange(some.start, some.stop))
                refine.add(x)
            shards.append(str(self.folder / f"{part.start}.shard"))
            faiss.write_index(index, shards[-1])
            index.reset()
        merge_ondisk(index, shards, str(self.folder / "lists"))
        faiss.write_index(index, str(self.folder / "ivf"))
        faiss.write_index(refine, str(self.folder / "refine"))
        for shard in shards:
            Path(shard).unlink()

    def load(self) -> None:
        self._lists = faiss.read_index(str(self.folder / "ivf"))
        inverted = faiss.downcast_InvertedLists(self._lists.invlists)
        inverted.prefetch_nthread = 0  # it is all in the cache
        refine = faiss.read_index(str(self.folder / "refine"), faiss.IO_FLAG_MMAP_IFC)
        self.index = faiss.IndexRefine(self._lists, refine)

    def searcher(self, k: int, nprobe: int, factor: int) -> Search:
        index, graph = self.index, faiss.downcast_index(self._lists.quantizer)
        self._lists.nprobe, index.k_factor, graph.hnsw.efSearch = nprobe, factor, 2 * nprobe
        return lambda x: index.search(x, k)[1]


def peers(parent: Path) -> list[DiskContender]:
    return [LanceOnDisk(parent), FaissOnDisk(parent)]
