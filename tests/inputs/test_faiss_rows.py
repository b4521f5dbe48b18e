"""A FAISS index given to `build_index`: its ids behave as they did, and its rows are right."""

import faiss
import numpy as np
import pytest
from helpers import Q, X, embeddings, loaded, saved

import signfull_faiss as sf


@pytest.mark.parametrize("text", ["IVF4,Flat", "IDMap,Flat", "L2norm,IVF4,Flat"])
def test_ids_that_never_shifted_in_the_source_never_shift(text):
    source = faiss.index_factory(32, text)
    source.train(X)
    source.add_with_ids(X, np.arange(200)) if "IDMap" in text else source.add(X)
    index = loaded(saved(sf.build_index(source)))
    for one in (source, index):
        one.remove_ids(np.array([5, 199]))
        assert one.search(X[100:101], 1)[1] == 100
    index.add(Q[:2])
    index.add_with_ids(Q[2], [203]), index.add(Q[3:5])
    assert index.search(Q[:5], 1)[1].ravel().tolist() == [200, 201, 203, 204, 205]
    index.reset(), index.add(Q)
    assert index.ids.tolist() == list(range(16))


@pytest.mark.filterwarnings("ignore:this FAISS index holds only lossy")
@pytest.mark.parametrize(
    ("text", "is_read"),
    [
        ("IVF4,PQ16x4fs", True),
        ("IVF4,PQ16x4fsr", True),
        ("IVF4,RaBitQ", True),
        ("IVF4,RQ2x4fs_Nrq2x4", False),
        ("IVF4,RaBitQfs", False),
        ("PCAW16,Flat", False),
    ],
)
def test_a_saved_source_is_decoded_rightly_or_refused(text, is_read):
    source, xb = faiss.index_factory(32, text), embeddings(600, 32)
    source.train(xb), source.add(xb)
    source = faiss.deserialize_index(faiss.serialize_index(source))
    if is_read:
        decoded = sf.build_index(source, 1.0).reconstruct_n()
        assert np.linalg.norm(decoded - xb) < 0.75 * np.linalg.norm(xb)
    else:
        with pytest.raises(ValueError, match="pass the vectors themselves"):
            sf.build_index(source)


@pytest.mark.filterwarnings("ignore:this FAISS index holds only lossy")
def test_a_source_whose_rows_do_not_find_themselves_is_still_read():
    uneven = X * np.random.default_rng(0).lognormal(0, 2, (200, 1)).astype("f4")
    for xb, metric in (
        (uneven, faiss.METRIC_INNER_PRODUCT),
        (X[:2].repeat(99, 0), faiss.METRIC_L2),
    ):
        (source := faiss.index_factory(32, "SQfp16", metric)).add(xb)
        assert sf.build_index(source, 1.0).ntotal == len(xb)
