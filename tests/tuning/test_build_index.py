import re

import numpy as np
import pytest
from helpers import METRICS, embeddings, exact_scores, gaussian, loaded, overlap, saved, truth
from scipy import sparse

import signfull_faiss as sf
from signfull_faiss._core.settings import Target
from signfull_faiss._tuning.codes import CodeSelector

XB, XQ = embeddings(8000, 48), embeddings(2000, 48, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "target"), [*zip(METRICS, (0.8, 0.99, 0.95), strict=True)])
def test_unseen_queries_reach_the_target_in_a_few_lists(metric, target):
    index = sf.build_index(XB, target, metric=metric)
    reached = overlap(index.search(XQ, 10)[1], truth(XB, XQ, metric))
    assert target <= reached and index.nprobe < index.nlist / 3
    low, high = index.tuning["interval"]
    assert low < reached < high < low + 0.3 * (1 - target) + 0.005
    assert index.tuning["recall"] > target
    assert (index.tuning["k"], index.tuning["queries"]) == (10, 1000)


@pytest.mark.slow
def test_the_same_input_gives_the_same_index_and_all_of_it_is_saved(tmp_path):
    np.save(tmp_path / "x.npy", XB)
    ids, options = 2**40 - np.arange(8000), {"k": 3, "queries": XQ[:500]}
    index = sf.build_index(np.load(tmp_path / "x.npy", mmap_mode="r"), 0.9, ids=ids, **options)
    assert saved(index) == saved(sf.build_index(XB.tolist(), 0.9, ids=ids, **options))
    again = loaded(saved(index))
    assert (again.tuning, again.candidates, again.nprobe) == (
        index.tuning,
        index.candidates,
        index.nprobe,
    )
    assert overlap(again.search(XQ[:500], 3)[1], ids[truth(XB, XQ[:500], k=3)]) == pytest.approx(
        index.tuning["recall"], abs=2e-3
    )
    assert sf.SignFullIndex(8, 8).tuning is None


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [1, 5])
def test_codes_from_a_few_repeated_vectors_suit_those_that_come_later(kinds):
    x = np.vstack([XB[:kinds].repeat(1200 // kinds, 0), XB[kinds:5000]])
    index = sf.build_index(x[:1200])
    index.add(x[1200:])
    scores, found = exact_scores(x, XQ[:300], "cosine"), index.search(XQ[:300], 10)[1]
    tenth = np.sort(scores)[:, [-10]]
    assert np.mean(np.take_along_axis(scores, found, axis=1) >= tenth - 1e-6) > 0.945


@pytest.mark.slow
@pytest.mark.parametrize("k", [10, 1000])
def test_a_single_query_reuses_the_search_that_the_last_one_prepared(k):
    """Preparing one takes longer than answering."""
    index = sf.build_index(embeddings(20_000, 48))
    expected = index.search(XQ[:1], k)[1]
    found = index._handle.state.engine.search_cached(XQ[:1], k, None)
    np.testing.assert_array_equal(found[1], expected)


def test_too_few_bytes_says_what_they_give_and_what_would_do():
    with pytest.raises(
        ValueError, match=r"max_bytes=16 gives a recall of about 0\.[5-8]"
    ) as caught:
        sf.build_index(XB[:3000], 0.95, max_bytes=16)
    needed = int(re.search(r"needs at most (\d+) bytes", str(caught.value))[1])
    assert sf.build_index(XB[:3000], 0.95, max_bytes=needed).code_size <= needed < 4 * 48
    with pytest.raises(ValueError, match=r"about 0\.000.*needs"):
        sf.build_index(XB[:3000], max_bytes=1)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_handful_of_rows(count):
    x = gaussian(count)
    assert sf.build_index(x).search(x, 1)[1].ravel().tolist() == list(range(count))


@pytest.mark.parametrize("kinds", [1, 300])
def test_heavy_duplicates(kinds):
    x = np.vstack([XB[np.arange(6000) % kinds], XB[1000 : 1000 + 3 * (kinds - 1)]])
    index = sf.build_index(x)
    scores = exact_scores(x, x[::40], "cosine")
    found = np.take_along_axis(scores, index.search(x[::40], 10)[1], axis=1)
    assert np.mean(found >= np.sort(scores)[:, -10:-9] - 1e-9) > 0.93


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recall": 95}, "up to 1"),
        ({"recall": 0}, "above 0"),
        ({"x": XB[:0]}, "at least one"),
        ({"ids": [1] * 50}, "duplicate"),
        ({"queries": XQ[:, :5]}, "48.*5"),
        ({"x": np.vstack([XB[:50], XB[0] * np.nan])}, "row 50"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sf.build_index(**{"x": XB[:50]} | options)


@pytest.mark.parametrize("max_bytes", [30, 50, 70, 90, 130])
def test_no_step_of_the_ladder_is_over_the_bytes(max_bytes):
    selector = CodeSelector(XB, Target(0.95, "cosine", max_bytes=max_bytes), None)
    for nbits, refine in selector.ladder(max_bytes):
        options = {"store": "IVF576,FastScan", "center": "lists", "refine": refine}
        assert sf.SignFullIndex(48, nbits, encoder="learned", **options).code_size <= max_bytes


def test_sparse_vectors_give_the_index_that_dense_ones_do():
    x = np.maximum(XB[:1200], 0)
    ours, dense = (sf.build_index(rows).search(XQ[:50], 5) for rows in (sparse.csr_array(x), x))
    assert overlap(ours[1], dense[1]) > 0.98
