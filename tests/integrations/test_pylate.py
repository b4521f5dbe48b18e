"""PyLate's own retriever over our index. PyLate needs PyTorch, so `.ci/pylate` runs this."""

import numpy as np
import pytest
from late_interaction import DOCUMENTS, QUERIES, small_limits, unit

pytest.importorskip("pylate")
import torch
from pylate import rank, retrieve

from signfull_faiss.integrations.pylate import SignFullIndex

IDS = [f"doc {number}" for number in range(len(DOCUMENTS))]
VECTORS, ASKED = list(map(unit, DOCUMENTS)), [unit(query) for query in QUERIES]


def ids_of(results):
    return [[hit["id"] for hit in own] for own in results]


def test_a_small_index_gives_pylates_own_scores(tmp_path):
    index = SignFullIndex(tmp_path / "new" / "index").add_documents(IDS[:50], VECTORS[:50])
    for query in ASKED:
        found = retrieve.ColBERT(index).retrieve(query, k=5)[0]
        # One document a call, since PyLate pads shorter ones with zeros, which can win a maximum.
        own = [
            rank.rerank([[id]], [query], [[x]])[0][0]
            for id, x in zip(IDS, VECTORS[:50], strict=False)
        ]
        own = sorted(own, key=lambda hit: -hit["score"])[:5]
        assert ids_of([found]) == ids_of([own])
        assert [hit["score"] for hit in found] == pytest.approx([hit["score"] for hit in own], 1e-5)


def test_changes_subsets_and_a_second_index_on_the_file(tmp_path):
    first = SignFullIndex(path := tmp_path / "index", recall=0.9)
    with pytest.raises(ValueError, match="empty"):
        first(ASKED)
    first.add_documents(IDS[0], VECTORS[0])
    retriever, longest = (
        retrieve.ColBERT(SignFullIndex(path)),
        int(np.argmax(list(map(len, VECTORS)))),
    )
    with small_limits():
        first.add_documents(IDS[1:], list(map(torch.tensor, VECTORS[1:])))
    assert ids_of(retriever.retrieve([VECTORS[longest]], k=1)) == [[IDS[longest]]]
    assert first.get_documents_embeddings([[IDS[3]]])[0][0].shape == VECTORS[3].shape
    first.remove_documents([IDS[1]])
    assert ids_of(retriever.retrieve(ASKED[:2], k=3, subset=IDS[:2])) == [IDS[:1]] * 2
    each = [[IDS[5], "unknown"], [IDS[6]]]
    assert ids_of(retriever.retrieve(ASKED[:2], k=3, subset=each)) == [[IDS[5]], [IDS[6]]]
    assert ids_of(SignFullIndex(path, override=True).add_documents("a", ASKED[0])(ASKED[0])) == [
        ["a"]
    ]


def test_tuning_and_settings_reach_the_retriever(tmp_path):
    index = SignFullIndex(tmp_path / "index").tune(list(map(torch.tensor, VECTORS[:40])))
    with small_limits():
        index.add_documents(IDS, VECTORS)
    retriever = retrieve.ColBERT(index)
    usual = ids_of(retriever.retrieve(ASKED))
    index.nprobe = 1
    assert index.tuning["queries"] and ids_of(retriever.retrieve(ASKED)) != usual
    each = [np.array(IDS[5:7]), {IDS[8]}]
    found = ids_of(retriever.retrieve(ASKED[:2], subset=each))
    assert list(map(set, found)) == list(map(set, each))
