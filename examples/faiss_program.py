"""A plain FAISS program. The one line that mentions us is the import.

python examples/faiss_program.py "IDMap,HNSW32"
python examples/faiss_program.py "IDMap,SignFull"
"""

import sys
import tempfile

import faiss
import numpy as np
from _data import digits, recall

import signfull_faiss.plugin  # noqa: F401

factory = sys.argv[1] if len(sys.argv) > 1 else "IDMap,SignFull"
xb, xq = digits()

index = faiss.index_factory(xb.shape[1], factory)
index.train(xb)
if isinstance(index, faiss.IndexIDMap):
    index.add_with_ids(xb, np.arange(len(xb)))
else:
    index.add(xb)

with tempfile.TemporaryDirectory() as folder:
    faiss.write_index(index, f"{folder}/index")
    index = faiss.read_index(f"{folder}/index")

D, I = index.search(xq, 10)
print(f"{factory} recall@10 {recall(I, xb, xq):.3f}")
