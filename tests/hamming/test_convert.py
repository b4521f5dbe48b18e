"""from_faiss and to_faiss, against real FAISS."""

import copy
import warnings

import faiss
import numpy as np
import paper
import pytest
from helpers import assert_same, built, embeddings, gaussian, overlap, run, truth, untrained

import signfull_faiss as sf

XB, XQ = embeddings(3000), embeddings(100, seed=1)
IDS = 2**40 + 3 * np.arange(3000)[::-1]


def assert_scores(index, xb_projected, xq_projected, ids=None):
    expected = paper.rho_sn(xb_projected[None], np.float64(xq_projected[:, None]))
    D, I = index.search(XQ, 10)
    rows = I if ids is None else (ids[0] - I) // 3
    # The sign of a projection that is within rounding of zero depends on the BLAS.
    is_clear = ~((xb_projected != 0) & (np.abs(xb_projected) < 1e-7)).any(axis=1)[rows]
    assert is_clear.mean() > 0.98
    np.testing.assert_allclose(
        D[is_clear], np.take_along_axis(expected, rows, 1)[is_clear], atol=1e-3
    )
    assert overlap(rows, np.argsort(-expected, axis=1)[:, :10]) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("thresholds", [False, True, "transferred"])
@pytest.mark.parametrize(("nbits", "rotate"), [(64, False), (48, False), (48, True), (128, True)])
def test_adopting_lsh(nbits, rotate, thresholds):
    lsh = faiss.IndexLSH(64, nbits, rotate, bool(thresholds))
    lsh.train(XB)
    shift = faiss.vector_to_array(lsh.thresholds) if thresholds else 0
    xb, xq = ((lsh.rrot.apply(x) if rotate else x[:, :nbits]) - shift for x in (XB, XQ))
    if thresholds == "transferred" and rotate:
        lsh.transfer_thresholds(lsh.rrot)
    lsh.add(XB[:2000])
    index = sf.SignFullIndex.from_faiss(lsh)
    index.add(XB[2000:])
    assert_scores(copy.deepcopy(index), xb, xq)
    assert lsh.ntotal == 2000


def test_adopting_lifts_recall_even_with_odd_bits_and_an_id_map():
    lsh = faiss.IndexIDMap(faiss.IndexLSH(64, 60, True, False))
    lsh.add_with_ids(XB, IDS)
    expected, before = IDS[truth(XB, XQ)], lsh.search(XQ, 10)[1]
    after = sf.SignFullIndex.from_faiss(lsh).search(XQ, 10)[1]
    assert overlap(after, expected) > overlap(before, expected) + 0.03


@pytest.mark.slow
@pytest.mark.parametrize("bitorder", ["big", "little"])
@pytest.mark.parametrize("factory", ["BFlat", "BIVF4", "BHNSW16"])
@pytest.mark.parametrize("ids", [None, IDS])
def test_adopting_binary_indexes(factory, bitorder, ids):
    projection = None if ids is None else gaussian(64, 96)
    xb, xq = (x if projection is None else x @ projection for x in (XB, XQ))
    codes = np.packbits(xb > 0, axis=1, bitorder=bitorder)
    source = faiss.index_binary_factory(xb.shape[1], factory)
    source.train(codes)
    if factory == "BIVF4":
        source.nprobe = 4
    elif ids is not None:
        source = faiss.IndexBinaryIDMap2(source)
    source.add(codes) if ids is None else source.add_with_ids(codes, ids)
    index = sf.SignFullIndex.from_faiss(source, projection, bitorder)
    del source
    with warnings.catch_warnings(action="error"):
        assert_scores(index, xb, xq, ids)
    assert_same(copy.deepcopy(index).search(XQ, 10), index.search(XQ, 10))


@pytest.mark.parametrize("count", [1, 50])
def test_a_wrong_or_missing_bit_order_never_passes_silently(count):
    x = embeddings(2050, d=256)
    source = faiss.IndexBinaryFlat(256)
    source.add(np.packbits(x[50:] > 0, axis=1))
    with pytest.raises(ValueError, match="bitorder='big'"):
        sf.SignFullIndex.from_faiss(source)
    with pytest.warns(UserWarning, match="bit order looks wrong"):
        sf.SignFullIndex.from_faiss(source, bitorder="little").search(x[:count], 1)


@pytest.mark.parametrize("d", [64, 100])
def test_a_wrong_bit_order_is_noticed_in_short_codes_too(d):
    x, source = embeddings(2050, d), faiss.IndexBinaryFlat(d + -d % 8)
    source.add(np.packbits(x[50:] > 0, axis=1))
    right, wrong = (
        sf.SignFullIndex.from_faiss(source, np.eye(d), order) for order in ("big", "little")
    )
    with pytest.warns(UserWarning, match="bit order looks wrong") as caught:
        for query in x[:50]:
            right.search(query, 1)
            wrong.search(query, 1)
    assert len(caught) == 1


def test_what_cannot_be_adopted():
    with pytest.raises(TypeError, match=r"IndexLSH.*got IndexFlatL2"):
        sf.SignFullIndex.from_faiss(faiss.IndexFlatL2(8))
    with pytest.raises(ValueError, match=r"\(d, 64\).*\(5, 5\)"):
        sf.SignFullIndex.from_faiss(faiss.IndexBinaryFlat(64), np.eye(5), "big")


@pytest.mark.parametrize(
    ("encoder", "metric", "nbits"),
    [
        ("gaussian", "cosine", 128),
        ("orthogonal", "cosine", 64),
        ("orthogonal", "cosine", 4096),
        ("centred", "cosine", 128),
        ("centred", "cosine", 4096),
        ("learned", "cosine", 128),
        ("orthogonal", "ip", 128),
        ("centred", "l2", 128),
    ],
)
def test_an_export_gives_our_results(encoder, metric, nbits):
    index = built(XB, encoder, "FastScan", metric, nbits=nbits)
    (D, I), exported = index.search(XQ, 10), index.to_faiss()
    theirs, found = exported.search(XQ, 10)
    assert isinstance(exported, faiss.IndexPreTransform)
    assert exported.metric_type == index.metric_type
    assert overlap(found, I) >= 0.95
    assert np.mean(np.abs(theirs - D)) < 0.06 * np.mean(D)


def test_an_export_of_adopted_thresholds():
    lsh = faiss.IndexLSH(64, 128, True, True)
    lsh.train(XB)
    lsh.add(XB)
    index = sf.SignFullIndex.from_faiss(lsh)
    assert overlap(index.to_faiss().search(XQ, 10)[1], index.search(XQ, 10)[1]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("encoder", ["orthogonal", "centred"])
def test_plain_faiss_reads_an_export_in_a_new_process(encoder, tmp_path):
    index = untrained(encoder, "BIVF4", d=64)
    index.train(XB)
    index.add_with_ids(XB, IDS)
    faiss.write_index(index.to_faiss(), str(tmp_path / "index"))
    np.save(tmp_path / "xq.npy", XQ)
    code = """
        import os, sys, faiss, numpy as np
        os.chdir(sys.argv[1])
        np.save("found.npy", faiss.read_index("index").search(np.load("xq.npy"), 10)[1])
    """
    run(code, tmp_path)
    assert overlap(np.load(tmp_path / "found.npy"), index.search(XQ, 10)[1]) >= 0.95


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"estimator": "mle"}, "mle"),
        ({"center": True, "metric": "ip"}, "centred ip"),
        ({"encoder": "gaussian", "metric": "l2"}, "keep lengths"),
        ({"nbits": 4096, "metric": "ip"}, "overflow"),
    ],
)
def test_what_cannot_be_exported(options, reason):
    index = sf.SignFullIndex(64, **options)
    index.train(XB)
    with pytest.raises(ValueError, match=reason):
        index.to_faiss()
