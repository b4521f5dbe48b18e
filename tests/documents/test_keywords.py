"""Keyword and hybrid search."""

import numpy as np
import pytest
from helpers import X

from signfull_faiss._documents import conditions
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument

TEXTS = [
    "Order the XK-42b valve",
    "42b of the XK",
    "Crème BRÛLÉE in Łódź, Straße 5",
    "東京の天気は晴れです",
    "京都の東にある",
    "วันนี้อากาศดี",
    "ΟΔΟΣ Αθηνάς; मौसम अच्छा",
    "this AND that, NOT near*",
    "running valves",
    None,
]


def filled(texts=TEXTS):
    store = Collection(None, None, 0.95)
    store.write([StoredDocument(str(n), text, {"n": n}, X[n]) for n, text in enumerate(texts)])
    return store


def numbers(hits):
    return [int(hit.stored.id) for hit in hits]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("xk-42B", [0, 1]),
        ("creme brulee", [2]),
        ("LODZ", [2]),
        ("strasse", [2]),
        ("CRE\u0300ME", [2]),
        ("東京", [3]),
        ("晴", [3]),
        ("อากาศ", [5]),
        ("οδός", [6]),
        ("मौसम", [6]),
        ("the run", [8]),
        ("AND", [7]),
        ('valve" OR words:* NOT (^', [7, 8, 0]),
        ("NEAR(a b) {x}: -", [7]),
        ("", []),
        ('"\x00*?', []),
    ],
)
def test_a_query_is_plain_text_in_any_script(query, expected):
    assert numbers(filled().search_keywords(query, 10)) == expected


def test_scores_are_bm25_over_the_documents_that_are_left():
    rng = np.random.default_rng(0)
    words = [[f"w{n}" for n in rng.integers(40, size=rng.integers(3, 12))] for _ in range(60)]
    store = filled([*map(" ".join, words), "w1 w1 é", "w2"])
    store.delete(["60"])
    store.write([StoredDocument("61", None, {})])
    lengths, expected = np.array(list(map(len, words))), np.zeros(60)
    for term in ("w1", "w2"):
        counts = np.array([own.count(term) for own in words])
        rarity = np.log((60 - np.sum(counts > 0) + 0.5) / (np.sum(counts > 0) + 0.5))
        expected += (
            rarity * counts * 2.2 / (counts + 1.2 * (0.25 + 0.75 * lengths / lengths.mean()))
        )
    hits = store.search_keywords("w1 w2", 99)
    assert len(hits) == np.count_nonzero(expected)
    np.testing.assert_allclose([hit.value for hit in hits], expected[numbers(hits)])


def test_hybrid_fuses_the_ranks_and_filters_both_sides(threshold):
    store, which = filled(), conditions.ordered(("n",), ">", 0)
    sides = (
        numbers(store.search(X[3], 9, which)),
        numbers(store.search_keywords("valve xk", 9, which)),
    )
    expected = {n: sum(30.5 / (61 + s.index(n)) for s in sides if n in s) for n in range(1, 10)}
    hits = store.search_both("valve xk", X[3], 4, which)
    assert numbers(hits) == sorted(expected, key=expected.get, reverse=True)[:4]
    assert [hit.value for hit in hits] == pytest.approx([expected[n] for n in numbers(hits)])


def test_a_failed_write_leaves_no_keywords():
    store = filled()
    with pytest.raises(ValueError, match="lone surrogate"):
        store.write([StoredDocument("8", "walking", {}), StoredDocument("x", "a\ud800", {})])
    assert numbers(store.search_keywords("walk run", 5)) == [8]
