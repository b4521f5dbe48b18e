"""`search(allowed=)` and FAISS's selectors, in every form and on every kind of index."""

from functools import cache

import faiss
import numpy as np
import pytest
from helpers import assert_same, embeddings, loaded, saved

import signfull_faiss as sf

N, XB, XQ = 2500, embeddings(2500, 32), embeddings(6, 32, seed=1)
IDS = {
    "positions": None,
    "ascending": 3 * np.arange(N),
    "shuffled": np.random.default_rng(0).permutation(2 * N)[:N],
}
KINDS = {
    "exact": {},
    "binary": {"nbits": 64},
    "scan": {"store": "FastScan"},
    "lists": {"store": "IVF20,FastScan", "spill": True},
    "graph": {"store": "IVF20,FastScan", "center": "lists", "refine": 4, "links": 8},
    "self-tuning": None,
}


@cache
def filled(kind, ids):
    if KINDS[kind] is None:
        return saved(sf.build_index(XB, ids=IDS[ids]))
    (index := sf.SignFullIndex(32, **KINDS[kind])).train(XB)
    index.add(XB) if IDS[ids] is None else index.add_with_ids(XB, IDS[ids])
    if "IVF" in KINDS[kind].get("store", ""):
        index.nprobe = 20
    return saved(index)


def selectors(ids):
    bits = np.zeros(ids.max(initial=0) + 1, bool)
    bits[ids] = True
    bitmap = faiss.IDSelectorBitmap(np.packbits(bits, bitorder="little"))
    return bitmap, faiss.IDSelectorArray(ids), faiss.IDSelectorBatch(ids)


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_form_gives_what_scoring_the_allowed_ids_would(kind, ids):
    index, rng = loaded(filled(kind, ids)), np.random.default_rng(0)
    index.candidates = N
    for removed in (0, 100):
        index.remove_ids(index.ids[: 7 * removed : 7])
        every = index.ids
        masks = [rng.random(len(every)) < share for share in (0, 0.002, 0.08, 0.5, 1)]
        for mask in (*masks, (every >= 700) & (every < 1400)):
            own = every[mask]
            expected = index.rerank(XQ, np.tile(np.append(own, -1), (len(XQ), 1)), 10)
            for allowed in (mask, mask.tolist(), own, {*own.tolist(), 10**9}, *selectors(own)):
                assert_same(index.search(XQ, 10, allowed=allowed), expected, 1e-4)
            for selector in selectors(own):
                found = index.search(XQ[:1], 10, faiss.SearchParameters(sel=selector))
                assert_same(found, [part[:1] for part in expected], 1e-4)
        params = faiss.SearchParameters(sel=faiss.IDSelectorRange(700, 1400))
        assert_same(index.search(XQ, 10, params), expected, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_filter_for_each_query(kind):
    index = loaded(filled(kind, "shuffled"))
    masks = np.random.default_rng(0).random((6, N)) < [[0], [0.001], [0.1], [0.3], [0.6], [1]]
    alone = [index.search(query, 5, allowed=mask) for query, mask in zip(XQ, masks, strict=True)]
    expected = [np.vstack(side) for side in zip(*alone, strict=True)]
    for allowed in (masks, list(masks), [index.ids[mask].tolist() for mask in masks]):
        assert_same(index.search(XQ, 5, allowed=allowed), expected, 1e-5)
    assert (expected[1][0] == -1).all() and (expected[1][2:] >= 0).all()


def test_a_bitmap_whose_length_is_given_in_bits():
    index, bits = loaded(filled("self-tuning", "positions")), np.zeros(N, np.uint8)
    bits[2], bits[N // 8 + 1 :] = 0b101, 255  # no id reaches the later bytes
    params = faiss.SearchParameters(sel=faiss.IDSelectorBitmap(N, faiss.swig_ptr(bits)))
    assert sorted(index.search(XQ[0], 3, params)[1][0]) == [-1, 16, 18]


def test_text_ids():
    index = sf.build_index(XB, ids=[f"doc-{n}" for n in range(N)])
    found = index.search(XQ[:2], 3, allowed=[["doc-7", "absent"], ["doc-8"]])[1]
    assert index.text_ids(found).tolist() == [["doc-7", None, None], ["doc-8", None, None]]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"allowed": np.ones(N - 1, bool)}, ValueError, "a bool for each of the 2,500"),
        ({"allowed": [[1], [2]]}, ValueError, "each of the 6 queries"),
        ({"allowed": [0.5]}, ValueError, "ids"),
        (
            {"allowed": [1], "params": faiss.SearchParameters(sel=faiss.IDSelectorAll())},
            ValueError,
            "both",
        ),
    ],
)
def test_bad_filters(options, error, message):
    with pytest.raises(error, match=message):
        loaded(filled("self-tuning", "positions")).search(XQ, 3, **options)


def test_numbers_that_look_like_a_mask_are_refused():
    index, flags = loaded(filled("exact", "positions")), np.uint8(np.arange(N) > 100)
    for call in (index.remove_ids, index.subset, lambda mask: index.search(XQ, 1, allowed=mask)):
        with pytest.raises(ValueError, match=r"astype\(bool\)"):
            call(flags)
    assert index.ntotal == N
