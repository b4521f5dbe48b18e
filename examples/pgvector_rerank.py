"""PostgreSQL stores only sign bits and finds Hamming candidates; `rerank_bits` orders them."""

import numpy as np
from _data import docstrings, recall
from _minilm import embed
from _postgres import connection

import signfull_faiss as sf

x = embed(list(docstrings("[a-f]*.py").values()))
xb, xq = np.delete(x, np.s_[::10], axis=0), x[::10]

with connection() as database:
    database.execute("CREATE EXTENSION vector")
    database.execute("CREATE TABLE items (id integer, signs bit(384))")
    insert = "INSERT INTO items VALUES (%s, binary_quantize(%s::real[]::vector))"
    database.cursor().executemany(insert, enumerate(xb.tolist()))
    nearest = """
        SELECT id, signs FROM items
        ORDER BY signs <~> binary_quantize(%s::real[]::vector) LIMIT 100
    """
    candidates = [database.execute(nearest, [query]).fetchall() for query in xq.tolist()]

ids = np.array([[id for id, _ in own] for own in candidates])
D, places = sf.rerank_bits(xq, [[signs for _, signs in own] for own in candidates], 10)

print(f"Hamming  recall@10 {recall(ids[:, :10], xb, xq):.3f}")
print(f"reranked recall@10 {recall(np.take_along_axis(ids, places, axis=1), xb, xq):.3f}")
