"""Documents by their best chunk, where the rows of an ordinary index are the chunks."""

import faiss
import numpy as np
import pytest
from helpers import FLT_MAX, assert_same, loaded, overlap, saved
from late_interaction import DOCUMENTS, QUERIES, chunked, exact, id_map, maxsim, small_limits, texts

import signfull_faiss as sf
from signfull_faiss._cli.main import main

XQ = np.concatenate(texts(30, seed=6))


def best_documents(scores, k=10):
    return np.argsort(-scores, axis=1, kind="stable")[:, :k]


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_each_document_comes_once_by_its_best_chunk(metric):
    index, truth = chunked(metric), maxsim(XQ[:, None], DOCUMENTS, metric)
    D, I = index.search(XQ, 10)
    assert isinstance(index, sf.MultiVectorIndex) and index.ntotal == 800
    assert index.ids.tolist() == list(range(800)) and all(len(set(own)) == 10 for own in I)
    assert overlap(I, best_documents(truth)) > 0.935
    errors = np.abs(D - np.take_along_axis(truth, I, axis=1))
    assert np.median(errors) < 0.02 * np.abs(D).mean()
    for one in (XQ[:1], XQ[:1, None], [XQ[:1]]):
        for _ in range(2):  # the second call takes the fast path
            assert_same(index.search(one, 10), (D[:1], I[:1]))


def test_an_id_map_of_distances_keeps_its_metric_and_its_ids(tmp_path):
    ids = 10**15 - 7 * np.arange(300)
    flat = id_map(DOCUMENTS[:300], ids, faiss.METRIC_L2)
    distances, owners = flat.search(XQ, 200)
    firsts = np.array([np.sort(np.unique(own, return_index=True)[1])[:5] for own in owners])
    with sf.build_index(flat, 0.99, path=tmp_path / "index") as index:
        D, I = index.search(XQ, 5)
    assert overlap(I, np.take_along_axis(owners, firsts, axis=1)) > 0.97
    np.testing.assert_allclose(D, np.take_along_axis(distances, firsts, axis=1), rtol=0.1)
    assert_same(sf.read_index(tmp_path / "index").search(XQ, 5), (D, I))
    with pytest.raises(ValueError, match="not by 'l2'"):
        sf.DeviceIndex(index)


def test_one_long_document_does_not_crowd_out_the_rest():
    index, noise = chunked(), np.random.default_rng(0).standard_normal((500, 32), "f4")
    index.add_with_ids([XQ[0] + 0.1 * noise], ["handbook"])
    for _ in range(2):
        I = index.search(XQ[:1], 10)[1]
        assert index.text_ids(I)[0, 0] == "handbook" and len(set(I[0]) - {-1}) == 10


def test_chunks_are_added_as_in_faiss_and_removed_by_the_document():
    index = chunked()
    index.add_with_ids(XQ[:5], [900, 901, 900, 902, 901])
    index.upsert(XQ[5:8], ["a", 902, "a"])
    assert [len(index.reconstruct(id)) for id in (900, 901, 902, "a")] == [2, 2, 1, 2]
    index.upsert([XQ[8:11]], [902])  # its new rows follow its old ones
    assert len(index.reconstruct(902)) == 3 and index.ntotal == 804
    before = saved(index)
    with pytest.raises(ValueError, match="duplicate id 900"):
        index.add_with_ids(XQ[:1], [900])
    with pytest.raises(ValueError, match="expected 2 ids, one a chunk"):
        index.add_with_ids(XQ[:2], [5000])
    assert saved(index) == before
    assert index.remove_ids([900, 900, 7777]) == 1
    assert index.remove_ids(faiss.IDSelectorRange(0, 100)) == 100
    assert index.remove_ids(index.ids == 901) == 1 and index.ntotal == 702
    assert set(index.search(XQ[:1], 900)[1][0]) == {-1, *index.ids}


def test_a_subset_counts_documents_and_follows_their_changes():
    index = chunked()
    subset = index.subset([3, 4, 5, 900])
    D, I = subset.search(XQ, 4)
    assert subset.ntotal == 3 and (np.sort(I) == [-1, 3, 4, 5]).all()
    assert (D[:, 3] == -FLT_MAX).all()
    index.upsert([XQ[:3], XQ[3:5]], [4, 900])
    index.remove_ids([3])
    assert subset.ntotal == 3 and subset.search(XQ[:5], 1)[1][:, 0].tolist() == [4] * 3 + [900] * 2


def test_longer_queries_and_reranking_score_by_maxsim():
    index, truth = chunked(), maxsim(QUERIES, DOCUMENTS)
    D, I = index.search(QUERIES, 10)
    assert overlap(I, best_documents(truth)) > 0.92
    np.testing.assert_allclose(D, np.take_along_axis(truth, I, axis=1), atol=0.15)
    candidates = np.hstack([I[:, ::-1], I[:, :2], np.full((len(I), 1), -1)])
    assert_same(index.rerank(QUERIES, candidates, 10), (D, I))
    found = sf.DeviceIndex(index).rerank(QUERIES, candidates, 10)
    np.testing.assert_allclose(found[0], D, atol=0.1)
    assert overlap(found[1], I) == 1


@pytest.mark.parametrize(
    ("d", "longest", "query_length", "kind"),
    [(256, 8, 0, "chunk"), (32, 8, 1, "chunk"), (32, 8, 0, "token"), (256, 8, 3, "token")],
)
def test_the_queries_or_else_the_width_decide_what_the_vectors_are(d, longest, query_length, kind):
    index, documents = sf.MultiVectorIndex(d, 0.7), texts(500, d, longest=longest)
    with small_limits(**{"_core.settings.TRAINING_ROWS": 1500}):
        if query_length:
            index.tune([np.resize(one, (query_length, d)) for one in texts(30, d, seed=1)])
        index.add_with_ids(documents[:200], [f"text {number}" for number in range(200)])
        index.remove_ids(["text 0"])
        index.upsert(documents[199:], [f"text {number}" for number in range(199, 500)])
    index = loaded(saved(index))
    assert f"bytes a {kind}" in repr(index) and index.ntotal == 499
    found = index.search([documents[number][:1] for number in (1, 199, 499)], 1)[1]
    assert index.text_ids(found)[:, 0].tolist() == ["text 1", "text 199", "text 499"]


def test_single_queries_start_an_empty_index_of_chunks_which_can_be_emptied_again():
    (index := sf.MultiVectorIndex(32)).tune(XQ[:, None])
    for one in (index, chunked()):
        for _ in range(2):
            one.remove_ids(one.ids)
            assert one.search(XQ[:1], 2)[1].tolist() == [[-1, -1]] and one.ntotal == 0
            assert (one.subset([7]).search(QUERIES, 2)[1] == -1).all()
            one.add_with_ids(XQ[:3], [7, 8, 7])
            assert one.search(XQ[2:3], 3)[1].tolist() == [[7, 8, -1]]
    one.reset()
    with pytest.raises(RuntimeError, match="use add_with_ids"):
        one.add([XQ[:2]])


def test_the_command_line_takes_chunks_and_says_that_it_cannot_take_tokens(tmp_path, capsys):
    index, rows = str(tmp_path / "index"), str(tmp_path / "rows.csv")
    lines = (f'{id},"{x.tolist()}"' for id, x in zip((5, 900, 900), XQ, strict=False))
    (tmp_path / "rows.csv").write_text("\n".join(["id,vector", *lines]))
    sf.write_index(chunked(), index)
    assert main(["add", index, rows]) == 0
    assert "added 1, replaced 1; it holds 801 documents" in capsys.readouterr().out
    assert main(["search", index, rows, "-k", "1"]) == 0
    assert capsys.readouterr().out.count("900,1,900,") == 2
    sf.write_index(exact(), index)
    for command in ("add", "search"):
        assert main([command, index, rows]) != 0 and "from Python" in capsys.readouterr().err
