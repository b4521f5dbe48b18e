"""Get more recall from an IndexLSH that you already have, without its original vectors."""

import faiss
from _data import digits, recall

import signfull_faiss as sf

xb, xq = digits()
lsh = faiss.IndexLSH(xb.shape[1], 256)
lsh.add(xb)

index = sf.SignFullIndex.from_faiss(lsh)

print(f"IndexLSH      recall@10 {recall(lsh.search(xq, 10)[1], xb, xq):.3f}")
print(f"the same bits recall@10 {recall(index.search(xq, 10)[1], xb, xq):.3f}")
