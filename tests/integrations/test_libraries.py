"""Each library's ordinary round trip, with the real library."""

import faiss
import numpy as np
import pytest
from helpers import TEXTS, embed, embeddings, gaussian, overlap, truth
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import signfull_faiss as sf
from signfull_faiss.integrations.sklearn import SignFullTransformer


@parametrize_with_checks([SignFullTransformer(), SignFullTransformer(nbits=256)])
def test_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_sklearn_classifies_digits(metric):
    x, y = load_digits(return_X_y=True)
    graph = SignFullTransformer(5, metric=metric, center=True)
    model = make_pipeline(graph, KNeighborsClassifier(5, metric="precomputed"))
    exact = KNeighborsClassifier(5, metric=metric).fit(x[::2], y[::2]).score(x[1::2], y[1::2])
    assert model.fit(x[::2], y[::2]).score(x[1::2], y[1::2]) > exact - 0.015


@pytest.mark.parametrize("store", ["IVF16,FastScan", "BIVF16", "BHash12"])
def test_sklearn_gets_all_its_neighbours_from_any_store(store):
    graph = SignFullTransformer(20, store=store).fit_transform(gaussian(100))
    assert (np.diff(graph.indptr) == 21).all() and graph.indices.min() >= 0


def test_datasets(tmp_path):
    datasets = pytest.importorskip("datasets")
    x = np.float32(list(map(embed, TEXTS)))
    table = datasets.Dataset.from_dict({"text": TEXTS, "vector": x})
    table.add_faiss_index("vector", custom_index=sf.SignFullIndex(256, center=True), train_size=5)
    index = table.get_index("vector").faiss_index
    sf.write_index(index, tmp_path / "index")
    again = sf.read_index(tmp_path / "index")
    table.add_faiss_index_from_external_arrays(x[:0], "again", custom_index=again)
    table.add_faiss_index_from_external_arrays(x[:0], "export", custom_index=index.to_faiss())
    table.save_faiss_index("export", tmp_path / "export")
    table.load_faiss_index("export", tmp_path / "export")
    for name in ("vector", "again", "export"):
        assert table.get_nearest_examples(name, x[3], k=2).examples["text"] == TEXTS[3:]
        assert table.search_batch(name, x, k=1).total_indices.ravel().tolist() == list(range(5))


def test_sentence_transformers():
    """It needs PyTorch, so it runs only where that is installed."""
    library = pytest.importorskip("sentence_transformers")
    model = library.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    things = ["cat", "car", "river", "piano", "bread", "doctor", "storm", "castle", "coin", "leaf"]
    texts = [f"the {a} and the {b} near the {c}" for a in things for b in things for c in things]
    xb, xq = model.encode(texts[50:]), model.encode(texts[:50])
    binary = faiss.IndexBinaryFlat(384)
    binary.add(model.encode(texts[50:], precision="ubinary"))
    before = binary.search(model.encode(texts[:50], precision="ubinary"), 10)[1]
    after = sf.SignFullIndex.from_faiss(binary, bitorder="big").search(xq, 10)[1]
    assert overlap(after, truth(xb, xq)) > overlap(before, truth(xb, xq))
    with pytest.warns(UserWarning, match="bit order"):
        sf.SignFullIndex.from_faiss(binary, bitorder="little").search(xq, 10)


@pytest.mark.parametrize("recall", [None, 0.99])
def test_a_graph_of_dense_data_has_the_target_recall(recall):
    x, xq = 5 + embeddings(3000, 50), 5 + embeddings(300, 50, seed=1)
    ours = SignFullTransformer(15, metric="euclidean", recall=recall).fit(x)
    exact = KNeighborsTransformer(n_neighbors=15).fit(x).transform(xq)
    graph = ours.transform(xq)
    assert ours.index_.code_size < x[0].nbytes
    assert graph.multiply(exact).nnz / exact.nnz > (recall or 0.95) - 0.005
    np.testing.assert_allclose(graph.data, exact.data, rtol=0.05)


def test_a_graph_of_connectivity():
    x = gaussian(200)
    graph = SignFullTransformer(4, mode="connectivity", metric="l2").fit_transform(x)
    assert (
        graph != KNeighborsTransformer(n_neighbors=4, mode="connectivity").fit_transform(x)
    ).nnz == 0
    with pytest.raises(ValueError, match="chooses nbits"):
        SignFullTransformer(recall=0.9, nbits=64).fit(x)
