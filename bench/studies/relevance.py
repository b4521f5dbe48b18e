"""Keyword, vector and hybrid search on Cranfield, whose judgements Cyril Cleverdon's team made.

It needs cran.all.1400, cran.qry and cranqrel in the folder `cranfield` of the data cache.
"""

import re
import sys
from collections import defaultdict

import numpy as np

from bench.data import datasets
from bench.measure import ROOT, Tables, ndcg
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument

sys.path.append(str(ROOT / "examples"))

_FOLDER = datasets.CACHE / "cranfield"


def run() -> Tables:
    import bm25s
    import Stemmer
    from _minilm import embed

    texts, queries, gains = _texts("cran.all.1400"), _texts("cran.qry"), defaultdict(dict)
    for query, document, grade in np.loadtxt(_FOLDER / "cranqrel", int).tolist():
        gains[query - 1][document - 1] = 5 - grade if 1 <= grade <= 4 else 0
    store, vectors = Collection(None, None, 0.95), embed(queries, 256)
    pairs = enumerate(zip(texts, embed(texts, 256), strict=True))
    store.write([StoredDocument(str(number), text, {}, x) for number, (text, x) in pairs])
    hits = {
        "signfull, keywords": [store.search_keywords(query, 10) for query in queries],
        "signfull, vectors": [store.search(vector, 10) for vector in vectors],
        "signfull, hybrid": [store.search_both(*q, 10) for q in zip(queries, vectors, strict=True)],
    }
    found = {
        name: [[int(h.stored.id) for h in own] for own in every] for name, every in hits.items()
    }
    options = {"stopwords": "en", "stemmer": Stemmer.Stemmer("english"), "show_progress": False}
    peer = bm25s.BM25()
    peer.index(bm25s.tokenize(texts, **options), show_progress=False)
    found["bm25s"] = peer.retrieve(bm25s.tokenize(queries, **options), k=10, show_progress=False)[0]
    means = {n: np.mean([ndcg(f, gains[q]) for q, f in enumerate(own)]) for n, own in found.items()}
    yield "relevance", [{"search": name, "nDCG@10": round(v, 4)} for name, v in means.items()]


def _texts(name: str) -> list[str]:
    """The judgements number them by their places, and not by the numbers in the file."""
    records = re.split(r"^\.I.*\n", (_FOLDER / name).read_text(), flags=re.MULTILINE)[1:]
    return [" ".join(record.partition(".W")[2].split()) for record in records]
