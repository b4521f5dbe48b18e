"""A FAISS index of floats in, and a tuned index out as FAISS's own."""

import warnings

import faiss
import numpy as np
import pytest
from helpers import METRICS, embeddings, only, overlap, run, saved, truth

import signfull_faiss as sf
from signfull_faiss._cli.main import main

XB, XQ = embeddings(7000, 32), embeddings(500, 32, seed=1)
X, IDS = XB[:600], np.random.default_rng(0).permutation(600) + 2**40


def source(factory, kind=faiss.METRIC_L2):
    index = faiss.index_factory(32, factory, kind)
    index.train(X)
    index.add_with_ids(X, IDS) if "IDMap" in factory or factory[:3] == "IVF" else index.add(X)
    return index


@pytest.mark.parametrize(
    ("factory", "kind", "metric"),
    [
        ("Flat", faiss.METRIC_INNER_PRODUCT, "ip"),
        ("IVF4,Flat", faiss.METRIC_L2, "l2"),
        ("IDMap,HNSW8", faiss.METRIC_L2, "l2"),
        ("IDMap2,RR,IVF4,Flat", faiss.METRIC_INNER_PRODUCT, "ip"),
        ("L2norm,HNSW8", faiss.METRIC_INNER_PRODUCT, "cosine"),
        ("SQ4,RFlat", faiss.METRIC_L2, "l2"),
    ],
)
def test_it_keeps_the_ids_and_the_metric_and_leaves_the_source(factory, kind, metric, tmp_path):
    old = source(factory, kind)
    before, ids = faiss.serialize_index(old), IDS if factory[0] == "I" else np.arange(600)
    faiss.write_index(old, str(tmp_path / "old"))
    with warnings.catch_warnings(action="error"):
        index = sf.build_index(old)
    assert f"metric={metric!r}" in repr(index)
    assert overlap(index.search(XQ, 10)[1], ids[truth(X, XQ, metric)]) >= 0.94
    np.testing.assert_array_equal(faiss.serialize_index(old), before)
    assert main(["build", str(tmp_path / "old"), "-o", str(tmp_path / "new")]) == 0
    assert saved(sf.read_index(tmp_path / "new")) == saved(index)


@pytest.mark.parametrize("factory", ["SQ8", "IVF4,SQ8", "IVF4,PQ16x4fs", "HNSW8,SQ8", "PCA28,Flat"])
def test_lossy_codes_get_one_warning(factory):
    with pytest.warns(UserWarning, match="lossy codes") as caught:
        index = sf.build_index(source(factory))
    ids = IDS if factory[:3] == "IVF" else np.arange(600)
    assert len(caught) == 1 and np.mean(index.search(X, 1)[1][:, 0] == ids) > 0.95


def test_what_cannot_be_taken():
    for old, message in (
        (faiss.IndexFlatL2(32), "an empty one"),
        (source("PCAW32,Flat"), "cannot give its vectors back"),
        (source("Flat", faiss.METRIC_L1), "expected metric"),
    ):
        with pytest.raises(ValueError, match=message):
            sf.build_index(old)


@pytest.mark.slow
def test_an_export_keeps_its_recall_in_a_process_without_us(tmp_path):
    ids, ours = 2**40 + np.arange(7000), {}
    for metric in METRICS:
        index = sf.build_index(XB, metric=metric, ids=ids)
        index.remove_ids(ids[6000:])
        ours[metric], exported = index.search(XQ, 10), index.to_faiss()
        assert exported.metric_type == index.metric_type and exported.ntotal == 6000
        assert 1 < faiss.extract_index_ivf(exported).nprobe < index.nlist / 2
        faiss.write_index(exported, str(tmp_path / metric))
    np.save(tmp_path / "q.npy", XQ)
    code = """
        import sys, faiss, numpy as np
        for path in sys.argv[2:]:
            np.savez(path, *faiss.read_index(path).search(np.load(sys.argv[1]), 10))
        assert "signfull_faiss" not in sys.modules
    """
    run(code, tmp_path / "q.npy", *(tmp_path / metric for metric in METRICS))
    for metric, (D, I) in ours.items():
        (values, found), true = (
            np.load(tmp_path / f"{metric}.npz").values(),
            truth(XB[:6000], XQ, metric),
        )
        assert overlap(found, ids[true]) == pytest.approx(overlap(I, ids[true]), abs=0.02)
        np.testing.assert_allclose(values[found == I], D[found == I], atol=0.03 * np.abs(D).max())


@pytest.mark.parametrize("count", [0, 200])
def test_an_index_that_keeps_its_vectors_exports_them(count):
    index = sf.SignFullIndex(32, recall=0.9)
    index.add(X[:count])
    np.testing.assert_array_equal(index.to_faiss().search(XQ, 5)[1], index.search(XQ, 5)[1])


@pytest.mark.parametrize("ids", [None, IDS])
def test_the_export_of_a_small_index_takes_a_selector(ids):
    exported, ids = (
        sf.build_index(X, metric="l2", ids=ids).to_faiss(),
        np.arange(600) if ids is None else ids,
    )
    found = exported.search(XQ, 5, params=only(ids[:50]))[1]
    np.testing.assert_array_equal(found, ids[truth(X[:50], XQ, "l2", 5)])
