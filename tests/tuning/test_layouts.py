"""`build_index` predicts its lists, edges and spill from a sample, and builds them once."""

import faiss
import numpy as np
import pytest
from helpers import embeddings, gaussian, loaded, overlap, saved, truth
from threadpoolctl import threadpool_limits

import signfull_faiss as sf
from signfull_faiss._coding import kmeans
from signfull_faiss._tuning import building, codes

pytestmark = pytest.mark.slow

XB, XQ = embeddings(7000, 32), embeddings(1000, 32, seed=1)
LONG = 128  # the count of long lists for so many rows


@pytest.fixture(autouse=True)
def edges_pay_on_few_rows(monkeypatch):
    monkeypatch.setattr(codes, "_EDGES_PAY", 0)
    monkeypatch.setattr(codes, "work", lambda *_: 0)


@pytest.mark.parametrize("links", [0, codes.USUAL_EDGES])
def test_one_layout_is_built_and_reaches_the_target_and_maintenance_keeps_its_lists(
    monkeypatch, links
):
    built, encode_rows = [], building._encode_rows
    monkeypatch.setattr(codes, "_EDGES_PAY", 0 if links else np.inf)
    monkeypatch.setattr(building, "_encode_rows", lambda *a: built.append(1) or encode_rows(*a))
    index = loaded(saved(sf.build_index(XB)))
    assert (len(built), index.nlist, index._handle.state.codec.links) == (1, LONG, links)
    assert overlap(index.search(XQ, 10)[1], truth(XB, XQ)) > 0.945
    index.add(embeddings(2000, 32, seed=2))
    assert index.nlist < 1.4 * LONG


def test_the_edges_fit_the_bytes():
    most = sf.build_index(XB).code_size - 20
    index = sf.build_index(XB, max_bytes=most)
    assert index.code_size <= most and 0 < index._handle.state.codec.links < codes.USUAL_EDGES


@pytest.mark.parametrize("count", [30, 400])
def test_k_means_is_about_as_good_as_faiss(count):
    (theirs := faiss.Kmeans(32, count, niter=10, min_points_per_centroid=1)).train(XB)
    centroids, labels = kmeans.cluster(XB, count, seed=0)
    errors = [faiss.knn(XB, one, 1)[0].mean() for one in (centroids, theirs.centroids)]
    assert errors[0] < 1.03 * errors[1] and len(np.unique(labels)) > 0.98 * count
    assert np.mean(labels == faiss.knn(XB, centroids, 1)[1][:, 0]) > 0.9


def test_k_means_gives_even_lists_to_vectors_of_uneven_length():
    x = gaussian(6000, 128) * np.random.default_rng(0).lognormal(0, 0.5, (6000, 1)).astype("f4")
    (theirs := faiss.Kmeans(128, 100, niter=10, min_points_per_centroid=1)).train(x)
    ours, other = np.bincount(kmeans.cluster(x, 100, seed=0)[1]), np.bincount(theirs.assign(x)[1])
    assert np.median(ours) > 10 and np.square(ours).sum() < np.square(other).sum()


def test_k_means_finds_clear_clusters_far_from_the_origin():
    middles, true = 1e4 + 10 * gaussian(20, 16), np.arange(2000) % 20
    labels = kmeans.cluster(middles[true] + gaussian(2000, 16, seed=1) / 10, 20, seed=0)[1]
    assert len(set(zip(labels, true, strict=True))) == len(set(labels)) == 20


def test_the_same_input_gives_the_same_bytes_in_memory_and_on_disk(tmp_path):
    with sf.build_index(XB, path=tmp_path / "index") as on_disk:
        assert saved(on_disk) == saved(sf.build_index(XB))


def test_a_growing_index_has_long_lists():
    index, x = sf.SignFullIndex(32, recall=0.95), embeddings(16_000, 32)
    for part in np.split(x, 4):
        index.add(part)
    assert 150 < index.nlist < 250  # short lists would number over 700


@pytest.mark.parametrize(("d", "nbits"), [(128, 128), (600, 64)])
def test_training_does_not_depend_on_the_threads_of_blas(d, nbits):
    def trained(threads):
        index = sf.SignFullIndex(d, nbits, encoder="learned")
        with threadpool_limits(threads, "blas"):
            index.train(embeddings(5011, d))
        return saved(index)

    assert trained(1) == trained(2)
