"""Keyword and hybrid search."""

import shutil
import sqlite3
import unicodedata
from contextlib import closing, contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from helpers import ROOT, X

from signfull_faiss._documents import conditions, keywords, words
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


def filled(texts=TEXTS, path=None):
    store = Collection(path, None, 0.95)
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


@pytest.mark.parametrize(
    ("queries", "wanted", "rival"),
    [
        (
            "invoice|load invoice|loadinvoicetotals|load_invoice",
            "loadInvoiceTotals()",
            "loadTotals",
        ),
        ("invoice|loadInvoiceTotals|loadinvoicetotals", "LOAD_INVOICE_TOTALS", "load_totals"),
        ("http|response|HTTPResponse", "self.parseHTTPResponse(x)", "parseHTML"),
        ("url|urls|fetch_urls", "fetchURLs", "fetch"),
        ("base64|encode", "base64Encode", "base32"),
        ("größe|GROSSE", "berechneGrößeNeu", "berechne"),
        ("заказ", "получитьЗаказ", "получить"),
        ("JavaScript|javascript", "javascript", "script in Java"),
        ("javascript", "JavaScript", "Java"),
        ("XK42|XK-42|xk 42|xk_42|XK\u201142", "XK-42", "XK-43"),
        ("XK42|XK-42|xk 42", "XK42", "XK43"),
        ("XK42|XK-42", "XK\u201142", "XK-42B"),
        ("XK42", "XK 42", "42 XK"),
        ("X15|x-15", "X-15-based", "X-16-based"),
        ("X-15|x15", "X15", "X16"),
        ("s3|bucket", "getS3Bucket", "getS4"),
        ("B|vitamin B", "vitamin B", "vitamin B12"),
        ("ABCD12|ab-cd-12", "AB-CD-12", "AB-CD-13"),
        ("AB-CD-12", "ABCD12", "ABCD13"),
        ("5551234", "555-1234", "555-1235"),
        ("12", "12", "1-2"),
        ("wifi", "Wi-Fi", "Hi-Fi"),
        ("widget|Widget™|widget®", "Widget™", "Gadget™"),
        ("acme", "ACME℠", "other"),
        ("10", "10²", "102"),
        ("h2o", "H₂O", "H₂S"),
        ("vitamin A|vitamin a|what is vitamin a?", "vitamin A", "a vitamin D"),
        ("signs of vitamin a deficiency", "vitamin A deficiency", "a vitamin D deficiency"),
        ("A minor|a minor", "A minor", "a D minor"),
        ("type 2", "type 2", "2 of type 1"),
        ("IT support", "IT support", "it is HR support"),
        ("C++|c++17|(C++)", "C++17,", "C# C"),
        ("C#|c♯", "C#.", "C++ C"),
        ("C", "C/C++", "C++ C#"),
        ("F#", "F#", "C# F"),
        ("A+", "A+", "A"),
        ("count", "count++;", "other++;"),
        ("Notepad++", "Notepad++", "Notepad"),
        ("x|y", "x+y", "z"),
    ],
)
def test_a_name_is_found_and_comes_before_its_rival(queries, wanted, rival):
    """The rival is shorter and earlier, so it would win a tie."""
    store = filled([f"see {rival} here", f"now see {wanted} here", *["a filler that it has"] * 6])
    for query in queries.split("|"):
        assert numbers(store.search_keywords(query, 1)) == [1], query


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


@pytest.mark.parametrize("query", ["wb wc", "wa", "wa wb wc wd", "wa wd wh wz", "wz wy wb"])
def test_frequent_words_count_and_the_best_k_are_exact(query):
    """From wa, which is in nearly every document, to wz, which is in few."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(1, 27) ** 1.3
    vocabulary = [f"w{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
    texts = [list(rng.choice(vocabulary, n, p=odds / odds.sum())) for n in rng.integers(3, 12, 200)]
    store = filled(map(" ".join, texts))
    lengths, expected = np.array(list(map(len, texts))), np.zeros(200)
    for term in query.split():
        counts = np.array([own.count(term) for own in texts])
        n = np.count_nonzero(counts)
        rarity = max(np.log((200 - n + 0.5) / (n + 0.5)), np.log(1 + 200 / n) / 4)
        expected += (
            rarity * counts * 2.2 / (counts + 1.2 * (0.25 + 0.75 * lengths / lengths.mean()))
        )
    for k, first in ((999, 0), (1, 0), (10, 0), (10, 150), (0, 0)):
        hits = store.search_keywords(
            query, k, conditions.ordered(conditions.Field("n"), ">=", first)
        )
        best = np.sort(expected[first:])[::-1][:k]
        np.testing.assert_allclose([hit.value for hit in hits], best[best > 0])
        np.testing.assert_allclose([hit.value for hit in hits], expected[numbers(hits)])


def test_hybrid_fuses_the_ranks_and_filters_both_sides(threshold):
    store, which = filled(), conditions.ordered(conditions.Field("n"), ">", 0)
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


@contextmanager
def older_python(unassigned):
    """As if this Python's Unicode did not have those characters yet."""
    older = SimpleNamespace(**vars(unicodedata) | {"unidata_version": "1.0.0"})
    older.category = lambda one: "Cn" if one in unassigned else unicodedata.category(one)
    with (
        mock.patch.object(keywords, "unicodedata", older),
        mock.patch.object(words, "unicodedata", older),
        mock.patch.dict(words._CHUNKS, clear=True),
        mock.patch.dict(words._ASCII_PUNCTUATION, clear=True),
        mock.patch.dict(words._SYMBOLS_APART, clear=True),
        mock.patch.dict(words._SHAPES, clear=True),
    ):
        yield


def indexed_words(folder):
    with closing(sqlite3.connect(folder / "documents.sqlite")) as connection:
        connection.execute("CREATE VIRTUAL TABLE temp.every USING fts5vocab(main, words, row)")
        return dict(connection.execute("SELECT term, doc FROM every"))


def test_two_pythons_take_turns_on_a_store_with_new_letters(tmp_path):
    with older_python("ж"):
        older = filled(["abжcd"] * 5, tmp_path)
    assert indexed_words(tmp_path) == {"ab": 5, "cd": 5}
    newer = Collection(tmp_path, None, 0.95)
    assert numbers(newer.search_keywords("abжcd", 1)) == [0]
    for turn in (0, 2):
        newer.delete([str(turn)])
        assert indexed_words(tmp_path) == {"abжcd": 4 - turn}
        with older_python("ж"):
            older.delete([str(turn + 1)])
        assert indexed_words(tmp_path) == {"ab": 3 - turn, "cd": 3 - turn}


def test_two_pythons_rebuild_nothing_while_they_agree_on_every_character(tmp_path, monkeypatch):
    store = filled(["é 東京 tea🍵pot", "tea"], tmp_path)
    monkeypatch.setattr(keywords, "rebuild", None)
    with older_python("ж🍵"):
        Collection(tmp_path, None, 0.95).delete(["0"])
    store.write([StoredDocument("2", "ж", {})])
    assert indexed_words(tmp_path) == {"tea": 1, "ж": 1}


def test_a_store_of_schema_2_is_searched_as_it_is_and_then_migrated(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/stores/sqlite-v2", tmp_path / "store")
    with closing(sqlite3.connect(folder / "documents.sqlite", isolation_level=None)) as earlier:
        text = "loadInvoice C++ Widget™ 東京"
        add = "INSERT INTO keywords (rowid, words) VALUES (99, 'loadinvoice c++ widgettm 東 京')"
        earlier.execute(
            "INSERT INTO documents VALUES (99, '99', ?, '{}', NULL, NULL, NULL)", [text]
        )
        earlier.execute(add)
        before = (folder / "documents.sqlite").read_bytes()
        reader = Collection(folder, None, 0.95, read_only=True)
        for query in text.split():
            assert numbers(reader.search_keywords(query, 9)) == [99]
        assert numbers(reader.search_both("7", X[7], 1)) == [7]
        assert not reader.search_keywords("invoice", 9)
        assert (folder / "documents.sqlite").read_bytes() == before
        Collection(folder, None, 0.95)
        assert numbers(reader.search_keywords("invoice", 9)) == [99]
        with pytest.raises(sqlite3.OperationalError, match="no such table"):
            earlier.execute(add)  # as a program of that release would, with the wrong words
