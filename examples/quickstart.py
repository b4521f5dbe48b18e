"""Search handwritten digits: FAISS's 1-bit indexes, ours in the same bytes, and a tuned one."""

import tempfile
from pathlib import Path

import faiss
from _data import digits, recall

import signfull_faiss as sf

xb, xq = digits()
d = xb.shape[1]

indexes = {
    "FAISS IndexLSH": faiss.IndexLSH(d, 128),
    "FAISS RaBitQ": faiss.index_factory(d, "RR,RaBitQ"),
    "signfull, centred": sf.SignFullIndex(d, 96, center=True, store="FastScan"),
    "signfull, learned": sf.SignFullIndex(d, 104, encoder="learned", store="FastScan"),
}
for index in indexes.values():
    index.train(xb)
    index.add(xb)
indexes["signfull, tuned"] = sf.build_index(xb, recall=0.95)

for name, index in indexes.items():
    D, I = index.search(xq, 10)
    size = index.sa_code_size() if isinstance(index, faiss.Index) else index.code_size
    print(f"{name:18} {size} bytes a vector, recall@10 {recall(I, xb, xq):.3f}")

with tempfile.TemporaryDirectory() as folder:
    sf.write_index(index, Path(folder, "digits.signfull"))
    print(sf.read_index(Path(folder, "digits.signfull")))
