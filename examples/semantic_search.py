"""Search Python's standard library by meaning: python examples/semantic_search.py [QUESTION]"""

import sys

from _data import docstrings
from _minilm import D, embed

import signfull_faiss as sf

names, texts = zip(*docstrings("[r-z]*.py").items(), strict=True)
index = sf.SignFullIndex(D, store="FastScan")
index.add(embed(texts))

question = " ".join(sys.argv[1:]) or "remove a folder and everything in it"
scores, ids = index.search(embed([question]), 5)
print(f"{index.ntotal:,} functions at {index.code_size} bytes each. {question}?")
for score, id in zip(scores[0], ids[0], strict=True):
    print(f"  {score:.2f}  {names[id]}: {texts[id][:60]}")
