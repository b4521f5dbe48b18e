"""Search handwritten digits with 16 bytes a vector, beside FAISS's own 1-bit indexes."""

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
    "signfull, centred": sf.SignFullIndex(d, 96, center=True),
    "signfull, learned": sf.SignFullIndex(d, 104, encoder="learned", store="FastScan"),
}
for name, index in indexes.items():
    index.train(xb)
    index.add(xb)
    D, I = index.search(xq, 10)
    size = index.sa_code_size() if isinstance(index, faiss.Index) else index.code_size
    print(f"{name:18} {size} bytes a vector, recall@10 {recall(I, xb, xq):.3f}")

with tempfile.TemporaryDirectory() as folder:
    sf.write_index(index, Path(folder, "digits.signfull"))
    print(sf.read_index(Path(folder, "digits.signfull")))
