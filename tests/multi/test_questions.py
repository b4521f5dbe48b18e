"""A target holds for questions, on a language in which most words are rare."""

from functools import cache

import numpy as np
import pytest
from helpers import embeddings, loaded, overlap, saved
from late_interaction import maxsim, small_limits, unit

import signfull_faiss as sf

pytestmark = pytest.mark.slow

D, WORDS, SLACK = 64, 4000, 0.015


@pytest.fixture(autouse=True)
def limits():
    with small_limits(**{"_multi.measuring.QUERIES": 200}):
        yield


def sentences(count, length, seed, topic=0):
    """Words follow Zipf's law, in an order for each topic. Vectors vary with their sentence."""
    words = np.random.default_rng(0).standard_normal((WORDS, D))
    words = np.random.default_rng([topic, 2]).permutation(words)
    rng, weights = np.random.default_rng([seed, topic, 1]), 1 / np.arange(10, WORDS + 10)
    chosen = words[rng.choice(WORDS, (count, length), p=weights / weights.sum())]
    x = chosen + 0.3 * rng.standard_normal((count, 1, D)) + 0.3 * rng.standard_normal(chosen.shape)
    return [np.float32(unit(one)) for one in x]


DOCUMENTS, ASKED = sentences(2500, 12, 0), sentences(300, 5, 1)
OTHERS, ASKED_OF_OTHERS = sentences(1200, 12, 0, topic=1), sentences(300, 5, 1, topic=1)


@cache
def _saved(recall):
    (index := sf.MultiVectorIndex(D, recall)).add(DOCUMENTS)
    return saved(index)


def built(recall=0.95):
    return loaded(_saved(recall))


def recall_of(found, queries, documents, first=0, metric="cosine"):
    """Also checks that the very best document is there."""
    truth = first + np.argsort(-maxsim(queries, documents, metric))[:, : found.shape[1]]
    assert (found == truth[:, :1]).any(axis=1).mean() >= 0.98
    return overlap(found, truth)


def assert_kept(index, queries, documents, first=0, k=10, metric="cosine"):
    reached = recall_of(index.search(queries, k)[1], queries, documents, first, metric)
    assert reached >= index.recall - SLACK
    assert index.measure(queries, k)["recall"] == pytest.approx(reached, abs=0.02)


@pytest.mark.parametrize("recall", [0.9, 0.95])
def test_the_target_holds_and_tuning_does_not_overstate_it(recall):
    assert_kept(index := built(recall), ASKED, DOCUMENTS)
    assert index.tuning["recall"] < index.measure(ASKED)["recall"] + 0.02


@pytest.mark.parametrize(("length", "k"), [(1, 10), (2, 10), (70, 10), (5, 100)])
def test_any_number_of_vectors_and_results(length, k):
    assert_kept(built(), sentences(300 if length < 10 else 100, length, 2), DOCUMENTS, k=k)


def test_an_index_grown_in_batches():
    index = sf.MultiVectorIndex(D)
    for first in range(0, len(DOCUMENTS), 100):
        index.add(DOCUMENTS[first : first + 100])
    assert_kept(index, ASKED, DOCUMENTS)


def test_a_filter_to_another_topic_and_then_only_that_topic():
    (index := built()).add(OTHERS)
    ids = 2500 + np.arange(len(OTHERS))
    filtered, reranked = index.search(ASKED, 10, allowed=ids), index.rerank(ASKED, [ids] * 300, 10)
    for _, found in (filtered, reranked):
        assert recall_of(found, ASKED, OTHERS, 2500) >= 0.95 - SLACK
    index.remove_ids(np.arange(2500))
    assert_kept(index, ASKED_OF_OTHERS, OTHERS, 2500)


def test_vectors_of_any_length_and_more_probes_find_no_less():
    rng = np.random.default_rng(0)
    documents = [one * np.float32(rng.lognormal(size=(len(one), 1))) for one in DOCUMENTS]
    (index := sf.MultiVectorIndex(D, metric="ip")).add(documents)
    assert_kept(index, ASKED, documents, metric="ip")
    truth, recalls = np.argsort(-maxsim(ASKED, documents, "ip"))[:, :10], []
    for index.nprobe in (1, 2, 3, 4, 8, 16, 64):
        recalls.append(overlap(index.search(ASKED, 10)[1], truth))
    assert np.diff(recalls).min() > -0.01 and recalls[-1] > recalls[0]


def test_easy_queries_buy_smaller_codes_and_maintenance_remembers_them():
    """Each of these has ten clear answers, which are near copies of it."""
    rng = np.random.default_rng(0)
    easy = sentences(150, 12, 3)
    documents = [np.float32(unit(one + 0.05 * rng.standard_normal(one.shape))) for one in easy * 10]
    (index := sf.MultiVectorIndex(D)).tune(easy[:75])
    index.add(documents + DOCUMENTS[:500])
    index.add(DOCUMENTS[500:1500])
    assert index.code_size < built().code_size and index.tuning["recall"] > 0.95
    found = index.search(easy[75:], 10)[1]
    assert overlap(found, np.arange(75, 150)[:, None] + 150 * np.arange(10)) >= 0.95


def test_codes_that_are_too_short_are_searched_well_and_reported_truly():
    """As in a file of an earlier release, which has no rule and claims its target."""
    with small_limits(**{"_multi.tokens._MOST_PLANES": 2}), pytest.warns(match="now give"):
        (index := sf.MultiVectorIndex(D)).add(DOCUMENTS)
    claim = index.tuning | {"recall": 0.96}
    index._handle.update(
        lambda state: state.with_settings(rule=None).with_maintenance(tuning=claim)
    )
    reached = recall_of(index.search(ASKED, 10)[1], ASKED, DOCUMENTS)
    quantization_recall = recall_of(
        index.rerank(ASKED, [np.arange(2500)] * 300, 10)[1], ASKED, DOCUMENTS
    )
    assert quantization_recall - 0.02 < reached < 0.9
    assert index.tuning["recall"] == pytest.approx(reached, abs=0.05)


def test_queries_that_quote_a_document_find_the_runners_up():
    """Against the codes' own best, so that only the search's misses count."""
    rng = np.random.default_rng(0)
    words = unit(embeddings(5000, D))[rng.integers(5000, size=(1500, 30))]
    documents = np.float32(unit(words + rng.normal(0, 0.05, words.shape)))
    (index := sf.MultiVectorIndex(D)).add(documents)
    found = index.search(documents[:300, :8], 10)[1]
    index.candidates = len(documents)
    assert overlap(found, index.search(documents[:300, :8], 10)[1]) > 0.972
