"""Build here, and serve from a program that has only FAISS."""

import tempfile

import faiss
from _data import digits, recall

import signfull_faiss as sf

xb, xq = digits()
index = sf.SignFullIndex(xb.shape[1], 128, center=True)
index.train(xb)
index.add(xb)

with tempfile.TemporaryDirectory() as folder:
    faiss.write_index(index.to_faiss(), f"{folder}/digits.faiss")
    plain = faiss.read_index(f"{folder}/digits.faiss")

for one in (index, plain):
    print(f"{type(one).__name__:17} recall@10 {recall(one.search(xq, 10)[1], xb, xq):.3f}")
