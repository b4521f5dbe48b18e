"""An index with a recall keeps it, whatever happens to its rows and whatever is asked."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pytest
from helpers import METRICS, embeddings, exact_scores, gaussian, loaded, only, overlap, saved, truth

import signfull_faiss as sf
from signfull_faiss._core import settings
from signfull_faiss._tuning import building

XB, XQ = embeddings(16_000, 48), embeddings(400, 48, seed=1)
BY_TOPIC = XB[np.argsort(faiss.knn(XB, XB[:12], 1)[1][:, 0], kind="stable")]


@pytest.fixture(scope="module")
def built():
    return saved(sf.build_index(XB, ids=np.arange(len(XB))))


@pytest.fixture
def early_training(monkeypatch):
    monkeypatch.setattr(settings, "TRAINING_ROWS", 3000)


def recall_of(searched, x, ids, xq=XQ, metric="cosine", k=10):
    found = searched.search(xq, k)[1]
    assert (found >= 0).all()
    return overlap(found, ids[truth(x, xq, metric, k)])


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_it_is_exact_while_small_and_then_learns_its_codes(metric, early_training):
    index = sf.SignFullIndex(48, recall=0.95, metric=metric)
    assert index.is_trained and (index.search(XQ, 3)[1] == -1).all()
    for row in XB[:50]:
        index.add(row)
    index.add(XB[50:2999])
    assert recall_of(index, XB[:2999], np.arange(2999), metric=metric) > 0.9995
    assert index.tuning["interval"] == [1, 1]
    for start in range(2999, 12_000, 1000):
        index.add(XB[start : start + 1000])
    reached = recall_of(index, XB[:12_999], np.arange(12_999), metric=metric)
    assert reached >= 0.94 and index.tuning["recall"] == pytest.approx(reached, abs=0.02)
    assert index.code_size < 4 * 48 and index.nprobe < index.nlist / 3


@pytest.mark.slow
def test_growth_into_new_topics_splits_lists_and_codes_no_record_again():
    index = sf.build_index(BY_TOPIC[:6000])
    before = index.reconstruct_n(0, 6000)
    for start in range(6000, 16_000, 1000):
        index.add(BY_TOPIC[start : start + 1000])
    assert recall_of(index, BY_TOPIC, np.arange(16_000)) >= 0.94
    np.testing.assert_array_equal(index.reconstruct_n(0, 6000), before)
    sizes = index._handle.state.table.store.lists.live_sizes()
    assert sizes.max() < 5 * sizes.sum() / index.nlist


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nearest", "random", "half"])
def test_most_rows_are_removed(built, kind):
    index, near = loaded(built), truth(XB, XB[:1], k=1000)[0]
    kept = {"nearest": near, "random": np.arange(0, 16_000, 100), "half": np.arange(8000)}[kind]
    subset = index.subset(kept)
    assert recall_of(subset, XB[kept], kept) >= 0.94
    index.remove_ids(np.setdiff1d(np.arange(16_000), kept))
    for searched in (index, subset):
        assert recall_of(searched, XB[kept], kept) >= 0.94
    assert len(saved(index)) < len(built) * (0.2 + len(kept) / 16_000)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 100, 1000, 16_000])
def test_the_effort_follows_k(built, k):
    xq = XQ[: 400 if k < 1000 else 20]
    assert recall_of(loaded(built), XB, np.arange(16_000), xq, k=k) >= 0.93


def test_a_selector_gives_k_real_ids(built):
    for allowed in (np.arange(10), np.arange(0, 16_000, 7), truth(XB, -XB[:1], k=3000)[0]):
        found = loaded(built).search(XQ, 10, only(allowed))[1]
        assert np.isin(found, allowed).all()
        assert overlap(found, allowed[truth(XB[allowed], XQ)]) >= 0.94


@pytest.mark.parametrize("threshold", [0.7, 0.5, 0.3])
def test_the_effort_follows_a_threshold(built, threshold):
    lims, _, found = loaded(built).range_search(XQ[:60], threshold)
    sure = exact_scores(XB, XQ[:60], "cosine") > threshold + 0.01
    queries = np.arange(60).repeat(np.diff(lims).astype(int))
    assert sure[queries, found].sum() >= 0.94 * sure.sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("wild", [999_999, 1e12])
def test_a_wild_value_costs_only_its_own_row(wild):
    x, xq = gaussian(7000), gaussian(300, seed=1)
    x[5, 3] = wild
    index = sf.build_index(x, metric="l2")
    assert index.code_size < 4 * 32 and recall_of(index, x, np.arange(7000), xq, "l2") >= 0.94
    index.add(-x[5:6])
    assert index.search(x[5], 1)[1] == 5 and recall_of(index, x, np.arange(7000), xq, "l2") >= 0.94


def test_map_coordinates_stay_as_they_are():
    rng = np.random.default_rng(0)
    cities = rng.uniform(-90, 90, (30, 2))
    x = np.float32(cities[rng.integers(30, size=20_200)] + rng.normal(0, 0.05, (20_200, 2)))
    index = sf.build_index(x[200:], metric="l2")
    assert index.code_size == 8
    assert recall_of(index, x[200:], np.arange(20_000), x[:200], "l2") > 0.999
    index.remove_ids(np.arange(1000)), index.add(x[:100])
    rows = np.vstack([x[1200:], x[:100]])
    assert recall_of(index, rows, np.arange(19_100), x[:200], "l2") > 0.999


@pytest.mark.slow
def test_rows_that_drift_far_from_the_trained_mean_keep_the_recall(early_training):
    index, x = sf.SignFullIndex(48, recall=0.95, metric="l2"), XB[:9000].copy()
    x[3000:] += 25
    for part in np.split(x, 3):
        index.add(part)
    assert recall_of(index, x, np.arange(9000), XQ + 25, "l2") > 0.93


@pytest.mark.slow
def test_it_does_not_train_on_copies_of_a_placeholder(early_training):
    index, x = sf.SignFullIndex(48, recall=0.95), np.vstack([XB[:1].repeat(3500, 0), XB[1:4501]])
    index.add(x[:3500])
    assert index.code_size == 4 * 48
    index.add(x[3500:])
    assert index.code_size < 4 * 48 and recall_of(index, x, np.arange(8000)) > 0.92


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.95, 0.99])
def test_easy_first_rows_do_not_cost_later_ones_their_recall(target, early_training):
    """These first rows are so easy that the coarsest codes would pass a test on them."""
    index = sf.SignFullIndex(48, recall=target)
    index.add((gaussian(300, 48) - 1).repeat(11, axis=0) + 0.05 * gaussian(3300, 48, seed=1))
    index.add(XB[:6000])
    assert recall_of(index, XB[:6000], 3300 + np.arange(6000)) > target - 0.01


@pytest.mark.slow
def test_rows_too_close_for_the_codes_get_one_warning_and_a_lower_figure():
    index = sf.build_index(XB[:7000], 0.8, max_bytes=100)
    close = np.repeat(XB[:200], 60, axis=0) + 1e-3 * gaussian(12_000, 48)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for part in np.split(close[order := np.random.default_rng(0).permutation(12_000)], 4):
            index.add(part)
        index.remove_ids(np.arange(7000))
    assert len(caught) == 1 and "RefineIndex" in str(caught[0].message)
    assert index.tuning["recall"] < 0.8
    reached = recall_of(index, close[order], np.arange(12_000))
    assert index.tuning["interval"][0] - 0.01 <= reached < 0.8


def test_the_users_settings_stay_and_tuning_describes_them(built):
    index, ids = loaded(built), np.arange(4000, 16_000)
    index.nprobe, index.candidates = 1, 11
    index.remove_ids(np.arange(4000))
    index = loaded(saved(index))
    reached = recall_of(index, XB[ids], ids)
    assert (index.nprobe, index.candidates) == (1, 11) and reached < 0.8
    assert index.tuning["recall"] == pytest.approx(reached, abs=0.06)
    index.nprobe = index.candidates = None
    assert recall_of(index, XB[ids], ids) >= 0.94 and index.tuning["recall"] > 0.95


@pytest.mark.slow
def test_a_save_and_load_changes_nothing(early_training):
    kept, reloaded = (sf.SignFullIndex(48, recall=0.9, seed=3) for _ in range(2))
    for start in range(0, 16_000, 1000):
        for index in (kept, reloaded):
            index.add_with_ids(BY_TOPIC[start : start + 1000], np.arange(start, start + 1000))
            index.remove_ids(np.arange(max(start - 7000, 0), max(start - 6000, 0)))
        kept.search(XQ, 10)
        reloaded = loaded(saved(reloaded))
    assert saved(kept) == saved(reloaded)


def test_maintenance_saves_the_same_effort_on_any_number_of_threads():
    """A forked writer has one thread, and BLAS rounds differently there."""
    first, before = saved(sf.build_index(embeddings(7000, 32), 0.9)), faiss.omp_get_max_threads()
    for seed in range(1, 5):
        files = []
        for threads in (1, 2):
            faiss.omp_set_num_threads(threads)
            try:
                (index := loaded(first)).tune(embeddings(300, 32, seed=seed))
                files.append(saved(index))
            finally:
                faiss.omp_set_num_threads(before)
        assert files[0] == files[1]


def test_searches_go_on_while_it_trains(early_training, monkeypatch):
    index, training, searched = (
        sf.SignFullIndex(48, recall=0.9),
        threading.Event(),
        threading.Event(),
    )

    def slow(*arguments, real=building.build, **options):
        training.set()
        assert searched.wait(60)
        return real(*arguments, **options)

    monkeypatch.setattr(building, "build", slow)
    index.add(XB[:2000])
    with ThreadPoolExecutor(1) as pool:
        adding = pool.submit(index.add, XB[2000:3000])
        assert training.wait(60) and index.search(XB[7], 1)[1] == 7 and index.ntotal == 2000
        searched.set()
        adding.result()
    assert index.search(XB[2007], 1)[1] == 2007


def test_an_emptied_index_takes_rows_of_another_kind(early_training):
    index, other = sf.SignFullIndex(48, recall=0.95), 5 + gaussian(1000, 48)
    index.add(XB[:3000]), index.reset(), index.add(other)
    assert recall_of(index, other, np.arange(1000), 5 + gaussian(50, 48, seed=1)) > 0.99


@pytest.mark.slow
def test_indexes_whose_lists_have_parted_still_merge(built):
    first, second, small = loaded(built), loaded(built), sf.SignFullIndex(48, recall=0.9)
    first.remove_ids(np.arange(8000, 16_000))
    second.remove_ids([*range(8000), *range(15_000, 16_000)])
    small.add_with_ids(XB[15_000:], np.arange(15_000, 16_000))
    first.merge_from(second), first.merge_from(small)
    assert second.ntotal == small.ntotal == 0
    assert recall_of(loaded(saved(first)), XB, np.arange(16_000)) >= 0.94


def test_a_recall_takes_the_place_of_the_other_options():
    with pytest.raises(ValueError, match="store"):
        sf.SignFullIndex(48, recall=0.9, store="FastScan")
    with pytest.raises(ValueError, match="up to 1"):
        sf.SignFullIndex(48, recall=95)
