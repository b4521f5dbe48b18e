"""Every query gets the target recall: whatever its kind, its k and its filter."""

import copy
import io
import pickle

import faiss
import numpy as np
import pytest
from helpers import assert_same, exact_scores, gaussian, loaded, overlap, saved, truth

import signfull_faiss as sf
from signfull_faiss._core.engine import SearchOptions
from signfull_faiss._ivf.engine import PreparedSearch
from signfull_faiss._persist import container
from signfull_faiss._tuning.holdout import Holdout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

D, N, TOPICS = 48, 16_000, 40
CENTRES = gaussian(TOPICS, D, seed=5)
TOPIC = np.random.default_rng(0).integers(TOPICS, size=N + 400)
XB, ALIKE = np.split(CENTRES[TOPIC] + gaussian(N + 400, D, seed=6), [N])
TOPIC, OWN_TOPIC = np.split(TOPIC, [N])
UNLIKE = gaussian(400, D, seed=7)  # of no topic
KINDS = {"alike": ALIKE, "unlike": UNLIKE, "far": UNLIKE + 3 * gaussian(1, D, seed=8)}
CHANCE = 0.015  # about three standard errors

each_kind = pytest.mark.parametrize("x", KINDS.values(), ids=KINDS)


@pytest.fixture(scope="module")
def built():
    return saved(sf.build_index(XB, metric="l2"))


@pytest.fixture
def index(built):
    return loaded(built)


def reached(found, x, allowed=True, xb=XB, metric="l2"):
    scores, k = np.where(allowed, exact_scores(xb, x, metric), -np.inf), found[1].shape[1]
    return overlap(found[1], np.argpartition(-scores, k, axis=1)[:, :k])


def lists_read(index, x):
    engine = index._handle.state.engine
    return Holdout(engine, x).search(engine.plan(10, SearchOptions()), 10).counts["lists"]


@each_kind
@pytest.mark.parametrize("k", [1, 10, 100])
def test_every_kind_of_query_and_every_k(index, x, k):
    assert reached(index.search(x, k), x) > 0.95 - (2 if k == 1 else 1) * CHANCE


def test_easy_queries_do_less_work_than_hard_ones(index):
    assert 2 * lists_read(index, ALIKE) < lists_read(index, UNLIKE) < index.nlist / 2


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "ip", "l2"])
def test_the_default_index_grown_from_empty(metric):
    index = sf.SignFullIndex(D, metric=metric)
    for part in np.array_split(XB, 8):
        index.add(part)
    assert index.code_size < 4 * D
    for x in KINDS.values():
        assert reached(index.search(x, 10), x, metric=metric) > 0.95 - CHANCE


@pytest.mark.slow
def test_the_default_index_on_faisss_tutorial_data():
    rng = np.random.default_rng(1234)
    xb, xq = rng.random((15_000, 64), np.float32), rng.random((400, 64), np.float32)
    xb[:, 0] += np.arange(len(xb)) / 1000
    xq[:, 0] += np.arange(len(xq)) / 1000
    (index := sf.SignFullIndex(64, metric="l2")).add(xb)
    assert index.code_size < 4 * 64 and reached(index.search(xq, 10), xq, xb=xb) > 0.95 - CHANCE


@pytest.mark.slow
def test_cosine_queries_that_point_away_from_the_rows():
    """Signs tell little about them, so the scan's best are seldom the true best."""
    (index := sf.SignFullIndex(D)).add(xb := XB + 1)
    assert reached(index.search(UNLIKE - 1, 10), UNLIKE - 1, xb=xb, metric="cosine") > 0.95 - CHANCE
    index.tune(UNLIKE[:200] - 5)
    others = UNLIKE[200:] - 5
    assert reached(index.search(others, 10), others, xb=xb, metric="cosine") > 0.95 - CHANCE


def test_a_target_for_one_call_and_for_good(index):
    usual = index.search(UNLIKE, 10)
    recalls = [reached(index.search(UNLIKE, 10, recall=one), UNLIKE) for one in (0.7, 0.9, 0.97)]
    assert 0.7 - CHANCE < recalls[0] < recalls[1] < recalls[2] > 0.97 - CHANCE
    assert_same(index.search(UNLIKE, 10), usual)
    lower, before = index.search(UNLIKE, 10, recall=0.7), index.tuning
    index.recall = 0.7
    for one in (index, loaded(saved(index))):
        assert one.recall == one.tuning["goal"] == 0.7 and one.tuning["recall"] < before["recall"]
        assert_same(one.search(UNLIKE, 10), lower)
        assert_same(one.search(UNLIKE[:1], 10, recall=0.95), [part[:1] for part in usual])


def test_a_target_that_the_codes_do_not_allow_is_an_error(index):
    for call in (lambda: index.search(ALIKE, 3, recall=1), lambda: setattr(index, "recall", 1.0)):
        with pytest.raises(ValueError, match=r"codes allow a recall of about 0\.9"):
            call()
    with pytest.raises(ValueError, match="recall"):
        index.search(ALIKE[:1], 3, recall=95)
    with pytest.raises(RuntimeError, match="no target recall"):
        sf.SignFullIndex(D, 64).search(ALIKE, 3, recall=0.9)
    with pytest.raises(TypeError, match=r"index\.recall"):
        sf.build_index(index, recall=0.99)
    assert index.recall == 0.95


@each_kind
def test_measure_is_true_and_changes_nothing(built, x, tmp_path):
    (path := tmp_path / "index").write_bytes(built)
    reader = sf.read_index(path, mmap=True)
    reader.recall = 0.85
    for k in (10, 50):
        measured = reader.measure(x, k)
        assert measured["recall"] == pytest.approx(reached(reader.search(x, k), x), abs=CHANCE)
        assert (measured["goal"], measured["k"], measured["queries"]) == (0.85, k, len(x))
    with sf.open_index(path) as writer:
        writer.add(ALIKE[:1])
    assert reader.refresh() and reader.ntotal == N + 1 and reader.recall == 0.85


def test_results_depend_on_no_other_query(index, built):
    x, mask = np.vstack([ALIKE[:150], UNLIKE[:150]]), TOPIC % 3 == 0
    for options in ({}, {"allowed": mask}):
        together, order = index.search(x, 10, **options), np.random.default_rng(0).permutation(300)
        other = loaded(built)
        alone = [other.search(x[number : number + 1], 10, **options) for number in order]
        assert_same([np.vstack(side) for side in zip(*alone)], [part[order] for part in together])  # noqa: B905
    assert_same(index.search(x, 3), [part[:, :3] for part in index.search(x, 10)])


def test_a_query_that_runs_out_of_room_gets_the_same_results(index):
    engine = index._handle.state.engine
    plan = engine.plan(10, SearchOptions())
    cramped = plan.asking(slots=plan.request.seeds + 1)
    expected = PreparedSearch(engine.codec, cramped, 10).search(UNLIKE)
    with_less_room = cramped._replace(room=3 * cramped.request.slots)
    assert_same(PreparedSearch(engine.codec, with_less_room, 10).search(UNLIKE), expected)
    assert reached(expected, UNLIKE) > 0.95 - CHANCE


@each_kind
@pytest.mark.parametrize("share", [0.5, 0.05, 0.005])
@pytest.mark.parametrize("how", ["at random", "by topic"])
def test_filters(index, x, share, how):
    noise = np.random.default_rng(1).random(N)
    scores = noise if how == "at random" else TOPIC + noise
    mask = scores < np.quantile(scores, share)
    for found in (index.search(x, 10, allowed=mask), index.subset(mask).search(x, 10)):
        assert reached(found, x, mask) > 0.95 - CHANCE


def test_a_filter_that_leaves_out_the_querys_own_topic(index):
    masks = OWN_TOPIC[:, None] != TOPIC
    assert reached(index.search(ALIKE, 10, allowed=masks), ALIKE, masks) > 0.95 - CHANCE
    subsets = {topic: index.subset(topic != TOPIC) for topic in range(TOPICS)}
    found = [subsets[topic].search(x, 10) for x, topic in zip(ALIKE, OWN_TOPIC, strict=True)]
    assert reached([None, np.vstack([I for _, I in found])], ALIKE, masks) > 0.95 - CHANCE


def test_a_range_search_of_unlike_queries(index):
    distances = -exact_scores(XB, UNLIKE, "l2")
    radius = np.quantile(distances, 20 / N)
    lims, _, I = index.range_search(UNLIKE, radius)
    queries = np.arange(len(UNLIKE)).repeat(np.diff(lims).astype(int))
    assert (distances[queries, I] < radius).sum() > 0.94 * (distances < radius).sum()


def test_faisss_parameters_do_not_lower_the_recall(index, plugin):
    selector, usual = faiss.IDSelectorRange(0, N // 2), index.search(UNLIKE, 10)
    expected = index.search(UNLIKE, 10, allowed=np.arange(N // 2))
    assert reached(expected, UNLIKE, np.arange(N) < N // 2) > 0.95 - CHANCE
    assert_same(index.search(UNLIKE, 10, faiss.SearchParametersIVF(sel=selector)), expected)
    assert_same(index.search(UNLIKE, 10, faiss.SearchParametersIVF()), usual)
    for breadth in (1, 16, 200):
        found = index.search(UNLIKE, 10, faiss.SearchParametersHNSW(efSearch=breadth))
        assert reached(found, UNLIKE) >= reached(usual, UNLIKE) - 0.002
    faiss.ParameterSpace().set_index_parameter(index, "efSearch", 200)
    assert_same(loaded(saved(index)).search(UNLIKE, 10), found)
    assert reached(found, UNLIKE) > reached(usual, UNLIKE)
    index.efSearch = None
    assert_same(index.search(UNLIKE, 10), usual)


def test_the_users_nprobe_and_candidates_hold(index):
    usual = index.search(UNLIKE, 10)
    index.nprobe = 2
    assert lists_read(index, UNLIKE) == 2 and reached(index.search(UNLIKE, 10), UNLIKE) < 0.8
    few = index.search(UNLIKE, 10)
    with pytest.raises(ValueError, match="nprobe is set"):
        index.search(UNLIKE, 10, recall=0.9)
    index.nprobe = None
    assert_same(index.search(UNLIKE, 10, faiss.SearchParametersIVF(nprobe=2)), few)
    narrow, wide = (reached(index.search(UNLIKE, 10, None, count), UNLIKE) for count in (10, 400))
    assert narrow < reached(usual, UNLIKE) <= wide


def test_wrappers_pass_on_the_target(plugin, index):
    found = index.search(UNLIKE, 10, recall=0.7)
    (shards := faiss.IndexShards(D)).add_shard(faiss.IndexPreTransform(index))
    assert_same(shards.search(UNLIKE, 10, recall=0.7), found)
    shards.recall = 0.7
    assert shards.at(0).measure(UNLIKE) == index.measure(UNLIKE)
    assert shards.recall == index.recall == shards.at(0).tuning["goal"] == 0.7
    with pytest.raises(RuntimeError, match="target recall"):
        faiss.index_factory(D, "IDMap,SignFull64").search(UNLIKE, 1, recall=0.9)


def as_before(built, queries=None):
    """As version 4 held it: one effort for all queries, and the user's own."""
    snapshot = container.read(io.BytesIO(built), mmap=False)
    upkeep = {name: snapshot.settings["upkeep"][name] for name in ("goal", "progress")}
    settings = snapshot.settings | {"version": 4, "upkeep": upkeep | {"tuned": [10, 3, 20, 0.1]}}
    arrays = snapshot.arrays | ({} if queries is None else {"queries": queries})
    container.write(snapshot._replace(settings=settings, arrays=arrays), file := io.BytesIO())
    return file.getvalue()


def test_an_earlier_file_gets_its_rule_at_the_first_search_and_keeps_it(built, tmp_path):
    (path := tmp_path / "index").write_bytes(before := as_before(built))
    index = sf.read_index(path, mmap=True)
    assert index._handle.state.settings.rule is None
    found = index.search(UNLIKE, 10)
    assert reached(found, UNLIKE) > 0.95 - CHANCE and path.read_bytes() == before
    with sf.open_index(path) as writer:
        writer.commit()
    assert index.refresh()
    unsearched = loaded(before)
    for one in (sf.read_index(path), pickle.loads(pickle.dumps(unsearched)), copy.deepcopy(index)):
        assert one._handle.state.settings.rule
        assert_same(one.search(UNLIKE, 10), found)


def test_the_queries_in_an_earlier_file_become_a_correction(built, tmp_path):
    (path := tmp_path / "index").write_bytes(before := as_before(built, UNLIKE[:200]))
    with sf.open_index(path):
        assert UNLIKE[0].tobytes() in before
    assert UNLIKE[0].tobytes() not in path.read_bytes() + saved(loaded(before))
    index = sf.read_index(path)
    assert index.tuning["queries"] == 200 and index._handle.state.settings.correction != 0
    assert reached(index.search(UNLIKE[200:], 10), UNLIKE[200:]) > 0.95 - 1.5 * CHANCE


@pytest.mark.parametrize("count", [1, 8, 999])
def test_a_few_vectors_are_kept_and_so_are_those_that_follow(count):
    index = sf.build_index(XB[:count], metric="l2")
    index.add(XB[count:3000])
    np.testing.assert_array_equal(index.search(ALIKE, 10)[1], truth(XB[:3000], ALIKE, "l2"))
    assert sf.build_index(XB[:count], 0.5, max_bytes=4 * D - 1).code_size < 4 * D
