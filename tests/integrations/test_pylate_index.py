"""The PyLate index by itself. Where PyLate is missing, `object` stands in for its base class."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from late_interaction import DOCUMENTS, QUERIES, small_limits, texts

import signfull_faiss as sf

IDS = [f"doc {number}" for number in range(len(DOCUMENTS))]


def index_class():
    if find_spec("pylate"):
        return import_module("signfull_faiss.integrations.pylate").SignFullIndex
    with mock.patch.dict(sys.modules, {"pylate.indexes.base": SimpleNamespace(Base=object)}):
        module = import_module("signfull_faiss.integrations.pylate")
    del sf.integrations.pylate  # other tests expect the real import
    return module.SignFullIndex


SignFullIndex = index_class()


def ids_of(results):
    return [[hit["id"] for hit in own] for own in results]


def work(path, number):
    """One worker's share. It starts once a line has come."""
    index = SignFullIndex(path)
    print("ready", flush=True)
    input()
    for first in range(30 * number, 30 * number + 30, 10):
        index.add_documents(IDS[first:][:10], DOCUMENTS[first:][:10])


def test_workers_that_start_together_lose_nothing(tmp_path):
    folders = Path(__file__).parent, Path(__file__).parents[1], Path(sf.__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    code = "import sys, test_pylate_index as t; t.work(sys.argv[1], int(sys.argv[2]))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    path = tmp_path / "new" / "index"
    workers = [subprocess.Popen([sys.executable, "-c", code, path, n], **pipes) for n in "012"]
    assert [worker.stdout.readline().strip() for worker in workers] == [b"ready"] * 3
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda worker: worker.communicate(b"\n"), workers))
    assert [worker.returncode for worker in workers] == [0] * 3
    assert set(ids_of(SignFullIndex(path)(QUERIES[0], 200))[0]) == set(IDS[:90])


def test_threads_take_turns_through_one_object(tmp_path):
    index = SignFullIndex(tmp_path / "index")

    def write(number):
        index.add_documents(IDS[2 * number :][:2], DOCUMENTS[2 * number :][:2])
        index.remove_documents(IDS[2 * number])
        assert ids_of(index(QUERIES[0], subset=IDS[2 * number :][:2])) == [[IDS[2 * number + 1]]]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(20)))
    assert set(ids_of(index(QUERIES[0], 100))[0]) == set(IDS[1:40:2])


@pytest.mark.parametrize("outer", [list, tuple, iter])
@pytest.mark.parametrize("inner", [list, tuple, set, np.array, iter])
@pytest.mark.parametrize("ids", [IDS[:20], list(range(20))], ids=["text", "numbers"])
def test_a_subset_is_any_collection_or_one_for_each_query(ids, inner, outer, tmp_path):
    index = SignFullIndex(tmp_path / "index").add_documents(ids, DOCUMENTS[:20])
    each = [ids[:2], [], [*ids[5:8], 999]]
    expected = [set(map(str, own)) - {"999"} for own in each]
    found = ids_of(index(QUERIES[:3], subset=outer(map(inner, each))))
    assert list(map(set, found)) == expected
    for own, wanted in zip(each, expected, strict=True):
        assert list(map(set, ids_of(index(QUERIES[:2], subset=inner(own))))) == [wanted] * 2


def test_a_reader_follows_an_override_to_another_model(tmp_path):
    reader = SignFullIndex(path := tmp_path / "index").add_documents(IDS[:5], DOCUMENTS[:5])
    assert len(reader(QUERIES[0])[0]) == 5
    writer, wide = SignFullIndex(path, 0.8, override=True), texts(2, 48)
    assert reader(QUERIES[:2]) == reader(wide) == [[], []]
    writer.add_documents(["a", "b"], wide)
    assert ids_of(reader(wide, 1)) == [["a"], ["b"]] and reader.recall == 0.8
    with pytest.raises(ValueError, match="48"):
        writer.add_documents(IDS[0], DOCUMENTS[0])
    assert len(reader(wide[0])[0]) == 2


def test_tune_measure_and_settings(tmp_path):
    index, asked = SignFullIndex(path := tmp_path / "index", 0.9), texts(33, seed=4)
    with pytest.raises(ValueError, match="at least 20"):
        index.tune(asked[:5])
    with pytest.raises(ValueError, match="nprobe"):
        index.nprobe = 0
    assert index.tune(asked).tuning["recall"] == 1
    with small_limits():
        index.add_documents(IDS[:50], DOCUMENTS[:50]).add_documents(IDS[50:], DOCUMENTS[50:])
        assert index.tuning["queries"] == 33
        assert index.tune(None).tuning["queries"] == 40
        plain = sf.read_index(path)
        assert index.measure(asked) == plain.measure(asked)
        assert (
            ids_of(index(asked, recall=0.3))
            == plain.text_ids(plain.search(asked, 10, recall=0.3)[1]).tolist()
        )
        usual, index.nprobe, plain.nprobe = ids_of(index(asked)), 1, 1
        index.remove_documents("none of them")
        assert usual != ids_of(index(asked)) == plain.text_ids(plain.search(asked, 10)[1]).tolist()
        assert ids_of(SignFullIndex(path)(asked)) == usual


def test_the_queries_are_held_only_until_the_index_trains(tmp_path):
    asked = texts(33, seed=4)
    index, other = (SignFullIndex(tmp_path / "index", 0.9).tune(asked) for _ in range(2))
    with small_limits():
        assert index.add_documents(IDS[:50], DOCUMENTS[:50])._queries is not None
        assert index.add_documents(IDS[50:], DOCUMENTS[50:])._queries is None
        assert index.tuning["queries"] == 33
        assert other(asked[0]) and other._queries is None
        assert index.tune(asked[:25])._queries is None and index.tuning["queries"] == 25


def test_an_override_acts_alike_on_every_run_and_takes_another_models_queries(tmp_path):
    for d in (32, 48):
        index = SignFullIndex(tmp_path / "index", override=True).tune(texts(30, d))
        assert index(texts(1, d)) == [[]]
        assert ids_of(index.add_documents(["a"], texts(1, d))(texts(1, d))) == [["a"]]


def test_mistakes_are_named(tmp_path):
    with pytest.raises(IsADirectoryError, match="a file"):
        SignFullIndex(tmp_path)
    index = SignFullIndex(tmp_path / "index").add_documents(IDS[:2], DOCUMENTS[:2])
    for call in (lambda: index.add_documents(["a"], ["text"]), lambda: index("text")):
        with pytest.raises(TypeError, match="encode"):
            call()
    with pytest.raises(TypeError, match="got None"):
        index(QUERIES[:2], subset=[IDS[:1], None])
    with pytest.raises(ValueError, match="an id for each"):
        index.add_documents(["a"], DOCUMENTS[:2])
