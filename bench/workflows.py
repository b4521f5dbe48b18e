"""What adopting, refining and exporting do to recall on minilm."""

import tempfile
from pathlib import Path

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables, table
from signfull_faiss._cli.measuring.contenders import learned
from signfull_faiss._cli.measuring.harness import TRAINING_ROWS, exact_neighbours
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.ranking import recall


def run() -> Tables:
    xb, xq = map(unit, datasets.load("minilm"))
    d, truth = xb.shape[1], exact_neighbours(xb, xq, "cosine", 10)
    lsh, coarse = faiss.IndexLSH(d, d), faiss.index_factory(d, "IVF256,PQ16np")
    plain, centred = sf.SignFullIndex(d), sf.SignFullIndex(d, center=True)
    best = learned(d, "cosine").index
    for index in (lsh, coarse, plain, centred, best):
        index.train(xb[:TRAINING_ROWS])
        index.add(xb)
    coarse.nprobe = 32
    binary = faiss.IndexBinaryFlat(d)
    binary.add(np.packbits(xb > 0, axis=1))

    def top(index: object, **options: int) -> np.ndarray:
        return index.search(xq, 10, **options)[1]

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "xb.npy"), xb)
        on_disk = np.load(Path(folder, "xb.npy"), mmap_mode="r")
        paths = {
            "binary embeddings, adopted": (
                binary.search(np.packbits(xq > 0, axis=1), 10)[1],
                top(sf.SignFullIndex.from_faiss(binary, bitorder="big")),
            ),
            "`IndexLSH`, adopted": (top(lsh), top(sf.SignFullIndex.from_faiss(lsh))),
            "`IVF256,PQ16`, nprobe 32; centred signs rerank 200": (
                top(coarse),
                top(sf.RefineIndex(coarse, centred), candidates=200),
            ),
            "orthogonal signs; vectors on disk rerank 100": (
                top(plain),
                top(sf.RefineIndex(plain, on_disk), candidates=100),
            ),
            "learned signs; vectors on disk rerank 100": (
                top(best),
                top(sf.RefineIndex(best, on_disk), candidates=100),
            ),
        }
    rows = [[name, *(f"{recall(I, truth):.3f}" for I in pair)] for name, pair in paths.items()]
    yield "workflows", table(["path", "recall@10 before", "after"], rows)

    rows = []
    for name, index in {"orthogonal": plain, "centred": centred, "learned": best}.items():
        exported = top(index.to_faiss())
        rows.append([name, f"{recall(exported, top(index)):.3f}", f"{recall(exported, truth):.3f}"])
    yield "export", table(["exported", "share of our top 10", "recall@10"], rows)
