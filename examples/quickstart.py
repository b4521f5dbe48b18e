"""Search handwritten digits three ways, each more accurate than the last."""

import faiss
import numpy as np
from faiss.contrib.evaluation import knn_intersection_measure as recall
from sklearn.datasets import load_digits

import signfull_faiss as sf

x = np.random.default_rng(0).permutation(load_digits().data).astype(np.float32)
faiss.normalize_L2(x)
xq, xb = x[:200], x[200:]
truth = faiss.knn(xq, xb, 10)[1]

# 1. FAISS keeps the signs of 128 random projections, and ranks by Hamming distance.
lsh = faiss.IndexLSH(xb.shape[1], 128)
lsh.add(xb)
D, candidates = lsh.search(xq, 100)
hamming = recall(candidates[:, :10], truth)
print(f"FAISS, by Hamming distance {lsh.code_size:4} bytes a vector, recall@10 {hamming:.3f}")

# 2. rho_sn reranks those candidates. It reads the same bits, but keeps the query's floats.
signs = sf.SignFullIndex.from_faiss(lsh)
D, I = signs.rerank(xq, candidates, 10)
reranked = recall(I, truth)
print(f"the same bits, by rho_sn   {signs.code_size:4} bytes a vector, recall@10 {reranked:.3f}")

# 3. A self-tuning index spends as many bytes as the target recall needs.
index = sf.build_index(xb, recall=0.95)
D, I = index.search(xq, 10)
tuned = recall(I, truth)
print(f"a target recall of 0.95    {index.code_size:4} bytes a vector, recall@10 {tuned:.3f}")
