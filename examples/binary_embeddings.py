"""Score binary embeddings against the float query.

`np.packbits(x > 0)` makes the bytes that sentence-transformers gives for `precision="ubinary"`.
"""

import faiss
import numpy as np
from _data import docstrings, recall
from _minilm import D, embed

import signfull_faiss as sf

x = embed(list(docstrings("[a-f]*.py").values()))
xb, xq = np.delete(x, np.s_[::10], axis=0), x[::10]
binary = faiss.IndexBinaryFlat(D)
binary.add(np.packbits(xb > 0, axis=1))

index = sf.SignFullIndex.from_faiss(binary, bitorder="big")

by_hamming = binary.search(np.packbits(xq > 0, axis=1), 10)[1]
print(f"Hamming       recall@10 {recall(by_hamming, xb, xq):.3f}")
print(f"the same bits recall@10 {recall(index.search(xq, 10)[1], xb, xq):.3f}")
