"""RefineIndex both ways round: signs rerank FAISS, and exact vectors on disk rerank signs."""

import tempfile
from pathlib import Path

import faiss
import numpy as np
from _data import digits, recall

import signfull_faiss as sf

xb, xq = digits()
d = xb.shape[1]

coarse = faiss.index_factory(d, "IVF8,PQ4x4")
coarse.nprobe = 4
signs = sf.SignFullIndex(d, 256, center=True)
both = sf.RefineIndex(coarse, signs)
both.train(xb)
both.add(xb)

with tempfile.TemporaryDirectory() as folder:
    np.save(Path(folder, "vectors.npy"), xb)
    exact = sf.RefineIndex(signs, np.load(Path(folder, "vectors.npy"), mmap_mode="r"))
    for name, index in [("IVFPQ", coarse), ("IVFPQ, signs", both), ("signs, exact", exact)]:
        print(f"{name:12} recall@10 {recall(index.search(xq, 10)[1], xb, xq):.3f}")
