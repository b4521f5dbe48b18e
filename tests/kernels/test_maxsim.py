"""The kernels for documents of many vectors. test_cpus.py runs these again, checking bounds."""

import numpy as np
import pytest
from late_interaction import maxsim_of_decoded, small_limits, texts

import signfull_faiss as sf
from signfull_faiss._inputs.metrics import IP
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.distinct_ids import keep_first_of_each
from signfull_faiss._multi.codec import with_first_centroids


@pytest.mark.filterwarnings("ignore:this index's codes now give")
@pytest.mark.parametrize(("d", "mean"), [(3, 0), (70, 20)])
def test_every_stage_scores_the_decoded_vectors(d, mean):
    limits = {"_multi.tokens.TRAINING_TOKENS": 500, "_multi.measuring.QUERIES": 4}
    limits |= {"_multi.tokens._MOST_PLANES": 2, "_multi.codec._MOST_SCORED": 5}
    with small_limits(**limits):
        (index := sf.MultiVectorIndex(d, 0.99)).add(texts(200, d, longest=6, mean=mean))
        index.add(texts(3, d, seed=2, mean=mean))
        index.remove_ids([0, 202])
    index.nprobe, index.candidates = 2, 2
    queries = [np.concatenate(texts(9, d, seed=1, mean=mean))[:length] for length in (1, 32, 35)]
    (D, I), truth = index.search(queries, 2), maxsim_of_decoded(queries, index)
    expected = np.take_along_axis(truth, index.ids.searchsorted(I), axis=1)
    assert (np.abs(D - expected) < 0.1 * truth.std(axis=1, keepdims=True)).all()
    index.nprobe = index.candidates = None
    with small_limits(**{"_multi.engine._FEW_TOKENS": 0}):
        assert (index.search(queries, 2)[0] >= D).all()


def test_each_id_is_kept_at_its_first_place():
    rng = np.random.default_rng(0)
    ids, scores = rng.choice(rng.integers(2**63, size=12), (200, 9)), rng.random((200, 9), "f4")
    ids[:50, 6:] = -1
    D, I = np.zeros((200, 7), "f4"), np.full((200, 7), -1)
    keep_first_of_each(scores, ids, np.empty(8, "i8"), D, I)
    for row, own in enumerate(ids.tolist()):
        kept = [id for id in dict.fromkeys(own) if id >= 0][:7]
        assert I[row].tolist() == kept + [-1] * (7 - len(kept))
        assert D[row, : len(kept)].tolist() == [scores[row, own.index(id)] for id in kept]


@pytest.mark.parametrize("count", [1, 2, 40, 99])
def test_a_fixed_count_of_candidates_takes_the_best_among_ties(count):
    """Each document has many copies, so every cut falls among equal scores."""
    limits = {"_multi.tokens.TRAINING_TOKENS": 500, "_multi.measuring.QUERIES": 4}
    with small_limits(**limits | {"_multi.tokens._MOST_PLANES": 1}):
        (index := sf.MultiVectorIndex(32, 0.01)).add(texts(20) * 7)
    D, I = index.rerank(queries := texts(5, seed=1), np.tile(np.arange(140), (5, 1)), 140)
    index.candidates = count + 14
    np.testing.assert_array_equal(index.search(queries, count)[0], D[:, :count])
    assert (np.sort(I) == np.arange(140)).all()


@pytest.mark.parametrize(("d", "centroids"), [(5, 1), (70, 33)])
def test_a_token_gets_its_nearest_centroid(d, centroids):
    x = np.concatenate(texts(30, d, mean=3))
    codec = with_first_centroids(x, IP, centroids, seed=0)
    lists = codec.encode(VectorSets.from_list([x], d))["lists"]
    distances = np.linalg.norm(np.float64(x)[:, None] - codec.mean - codec.centroids, axis=2)
    assert (distances[np.arange(len(x)), lists] < 1.01 * distances.min(axis=1) + 1e-6).all()
