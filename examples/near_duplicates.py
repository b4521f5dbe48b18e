"""Find copied docstrings in Python's standard library, from sparse vectors of 2**22 columns."""

from _data import docstrings
from sklearn.feature_extraction.text import HashingVectorizer

import signfull_faiss as sf

names, texts = zip(*((n, t) for n, t in docstrings().items() if len(t) > 100), strict=True)
x = HashingVectorizer(n_features=2**22, ngram_range=(1, 2), binary=True).transform(texts)

index = sf.SignFullIndex(x.shape[1], 256, encoder="gaussian", store="BFlat")
index.add(x)
scores, pairs = index.near_duplicates(0.85)

print(f"{len(pairs)} near-duplicate pairs among {index.ntotal:,} docstrings; the least alike:")
for score, (a, b) in zip(scores[-5:], pairs[-5:], strict=True):
    low, high = sf.theory.confidence_interval("rho_1", score, index.nbits)
    print(f"  {score:.2f} ({low:.2f} to {high:.2f})  {names[a]}, {names[b]}")
