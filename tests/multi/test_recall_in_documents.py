"""An index of chunks counts documents; and what both kinds of document share with vectors."""

import faiss
import numpy as np
import pytest
from helpers import assert_same, embeddings, exact_scores, gaussian, overlap

import signfull_faiss as sf

XQ = embeddings(300, 32, seed=1)


def chunked(x, size):
    flat = faiss.index_factory(32, "IDMap,Flat", faiss.METRIC_INNER_PRODUCT)
    flat.add_with_ids(x, np.arange(len(x)) // size)
    return sf.build_index(flat, metric="cosine")


def best_documents(x, size, queries, k, allowed=True):
    """Queries have the shape (nq, vectors, d)."""
    scores = exact_scores(x, queries.reshape(-1, 32), "cosine")
    scores = scores.reshape(*queries.shape[:2], -1, size).max(axis=3).sum(axis=1)
    return np.argsort(-np.where(allowed, scores, -np.inf), axis=1)[:, :k]


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.05, 0.3])
def test_documents_that_are_clusters(spread):
    x = embeddings(700, 32).repeat(15, axis=0) + spread * gaussian(10_500)
    index, mask = chunked(x, 15), np.arange(700) % 3 == 0
    assert index.code_size < 4 * 32
    for queries in (XQ, gaussian(300, seed=2)):
        reached = overlap(index.search(queries, 10)[1], best_documents(x, 15, queries[:, None], 10))
        assert reached > 0.94
        assert index.measure(queries)["recall"] == pytest.approx(reached, abs=0.015)
    assert index.tuning["recall"] == pytest.approx(index.measure(XQ)["recall"], abs=0.02)
    found = index.search(XQ, 10, allowed=mask)[1]
    assert overlap(found, best_documents(x, 15, XQ[:, None], 10, mask)) > 0.94


@pytest.mark.parametrize("count", [900, pytest.param(9000, marks=pytest.mark.slow)])
def test_the_one_best_document_for_queries_of_three_vectors(count):
    x, queries = embeddings(count, 32), embeddings(450, 32, seed=1).reshape(150, 3, 32)
    index = chunked(x, 3)
    reached = overlap(index.search(queries, 1)[1], best_documents(x, 3, queries, 1))
    assert reached == 1 if count < 1000 else reached > 0.92
    assert index.measure(queries[:40], 1)["recall"] > 0.9


@pytest.mark.slow
def test_documents_of_tokens_take_a_target_and_a_filter(monkeypatch):
    monkeypatch.setattr("signfull_faiss._multi.tokens.TRAINING_TOKENS", 1000)
    x, queries = embeddings(12_000, 32), embeddings(400, 32, seed=1).reshape(100, 4, 32)
    (index := sf.MultiVectorIndex(32, 0.9)).add(list(x.reshape(-1, 6, 32)))
    truth, mask = best_documents(x, 6, queries, 10), np.arange(2000) % 4 == 0
    usual, lower = index.search(queries, 10), index.search(queries, 10, recall=0.5)
    assert overlap(lower[1], truth) < overlap(usual[1], truth)
    assert index.measure(queries)["recall"] == pytest.approx(overlap(usual[1], truth), abs=0.04)
    assert_same(index.search(queries, 10, allowed=mask), index.subset(mask).search(queries, 10))
    with pytest.raises(ValueError, match="codes allow"):
        index.search(queries, 10, recall=0.999)
    index.recall = 0.5
    assert_same(index.search(queries, 10), lower)
