"""Every kind of write, as a scenario that opens a fresh file or store and makes one call."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import faiss
import late_interaction
import numpy as np
from documents import history
from helpers import FINER, STORES, embeddings, empty, filled

import signfull_faiss as sf

XB = embeddings(2000, 32)
_EVERY_LIST = faiss.SearchParametersIVF(nprobe=2**20)
_SMALL_LIMITS = {
    "_core.settings.TRAINING_ROWS": 300,
    "_tuning.codes._FEWEST_FOR_LISTS": 300,
    "_tuning.measuring._FEW_ROWS": 300,
    "_tuning.holdout._USUAL": 40,
    "_tuning.holdout._HARD": 4,
    "_tuning.building._FEWEST_TO_TRAIN": 0,
    "_documents.maintenance.EXACT_ROWS": 100,
    "_documents.database._PATIENCE": 5,
    "_tuning.building._SMALLEST_CODE": 0,
    **late_interaction.SMALL_LIMITS,
}


class IndexFile:
    def __init__(self, folder):
        self.path = folder / "index"
        self.index = sf.open_index(self.path)

    def contents(self, index=None):
        """The ids that a search of every list finds, and their vectors."""
        index = index or self.index
        if not index.is_trained:
            return "untrained"
        params = _EVERY_LIST if hasattr(index, "nprobe") else None
        found = index.search(XB[:1], 2000, params, candidates=2000)[1][0]
        ids = np.sort(found[found >= 0])
        assert len(ids) == index.ntotal
        names = index.text_ids(ids).tolist()
        assert all(name in index for name in names[:1] + names[-3:])
        is_tuned = index._handle.state.queries is not None
        return names, index.reconstruct_batch(ids).round(4).tobytes(), is_tuned

    def on_disk(self):
        return self.contents(sf.read_index(self.path))

    def remove_and_commit(self):
        self.index.remove_ids(np.arange(61, 81))
        self.index.commit()

    def close(self):
        self.index.close()


class Reader(IndexFile):
    """An index from `read_index`, whose file has taken a commit since."""

    def __init__(self, folder):
        self.path = folder / "index"
        self.index = sf.read_index(self.path, mmap=True)

    def commit_elsewhere(self, change):
        with sf.open_index(self.path) as writer:
            change(writer)

    def remove_and_commit(self):
        self.commit_elsewhere(lambda writer: writer.remove_ids(np.arange(61, 81)))
        self.index.refresh()


class MultiVectorFile(IndexFile):
    def contents(self, index=None):
        index = index or self.index
        found = index.search(late_interaction.QUERIES[:1], 2000)[1][0]
        ids = np.sort(found[found >= 0])
        assert len(ids) == index.ntotal
        some = b"".join(index.reconstruct(id).round(4).tobytes() for id in (*ids[:5], *ids[-5:]))
        return index.text_ids(ids).tolist(), some, index._handle.state.queries is not None


class DocumentStore:
    def __init__(self, folder):
        self.path = folder / "store"
        self.index = history.opened(self.path)

    def contents(self, store=None):
        """The documents, each of which a vector search must find, and the index's queries."""
        store = store or self.index
        found = history.contents(store)
        hits = store.search(history.vector(0), len(found) + 5)
        assert sorted(hit.stored.id for hit in hits) == sorted(found)
        queries = store._maintenance.cache.handle.state.queries
        return found, None if queries is None else len(queries)

    def on_disk(self):
        return self.contents(history.opened(self.path))

    def remove_and_commit(self):
        self.index.delete(["61", "62"])

    def close(self):
        self.index.close()


class Scenario(NamedTuple):
    kind: str  # of index
    call: Callable
    first: Callable = lambda subject: None  # what happens before the call
    threads: int = 1  # with one, every line runs on the main thread, where Ctrl-C arrives
    opened_as: type = IndexFile

    def write_files(self, folder):
        if self.kind == "store":
            _documents(0, 400)(store := history.opened(folder / "store"))
            store.close()
        else:
            sf.write_index(_made(self.kind), folder / "index")


def _made(kind):
    if kind.endswith("chunks"):
        (index := sf.MultiVectorIndex(32, 0.5)).tune(XB[:30, None])
        index.add(late_interaction.DOCUMENTS[: 20 if kind == "few chunks" else 60])
        return index
    if kind.endswith("documents"):
        index = sf.MultiVectorIndex(32, 0.5)
        index.add(late_interaction.DOCUMENTS[: 150 if kind == "few documents" else 250])
        return index
    if kind in ("recall", "recall, by position"):
        return sf.build_index(XB[:600], 0.9, ids=np.arange(600) if kind == "recall" else None)
    if kind == "texts":
        return sf.build_index(XB[:600], 0.9, ids=[f"row {n}" for n in range(600)])
    if kind in ("flat", "grown"):
        index = sf.SignFullIndex(32, recall=0.9)
        index.add(XB[: 290 if kind == "flat" else 400])
        return index
    if kind.startswith("untrained "):
        return sf.SignFullIndex(32, 32, encoder="learned", store=kind.removeprefix("untrained "))
    return filled("centred", kind)


def _add(index, count=40):
    index.add_with_ids(XB[1000 : 1000 + count] + 1, 5000 + np.arange(count))


def _upsert_documents(index, count=8):
    index.upsert(late_interaction.DOCUMENTS[300:][:count], [1, "new", *range(900, 898 + count)])


def _uncommitted_add(subject):
    _add(subject.index)


def _rewrite(index):
    with mock.patch("signfull_faiss._persist.journal._most_to_replay", lambda size: -1):
        index.commit()


def _documents(first, last, stamp=0):
    return lambda store: history.apply(store, {str(n): n + stamp for n in range(first, last)})


_KINDS = ["recall", "recall, by position", "flat", *STORES, *FINER]
_UNTRAINED = ["untrained BIVF4", "untrained IVF4,FastScan"]
OPERATIONS = {
    "add": [
        *(Scenario(kind, functools.partial(_add, count=8)) for kind in _KINDS),
        Scenario("recall, by position", lambda index: index.add(XB[1000:1200] + 1)),
        Scenario("links", functools.partial(_add, count=600), threads=2),
    ],
    "upsert": [
        Scenario(kind, lambda index: index.upsert(XB[1000:1008], [1, 2, 3, 5, 8, 13, 900, 901]))
        for kind in _KINDS
    ],
    "removal": [
        *(Scenario(kind, lambda index: index.remove_ids([3, 4, 100])) for kind in _KINDS),
        Scenario("recall", lambda index: index.remove_ids(faiss.IDSelectorRange(10, 50))),
    ],
    "reset": [Scenario(kind, lambda index: index.reset()) for kind in ("grown", *_KINDS)],
    "training": [
        *(Scenario(kind, lambda index: index.train(XB[:100])) for kind in _UNTRAINED),
        Scenario("flat", _add),
    ],
    "reclaiming": [
        Scenario(kind, lambda index: index.remove_ids(np.arange(0, 600, 2))) for kind in _KINDS
    ],
    "merge": [
        Scenario(kind, lambda index, kind=kind: index.merge_from(_other(kind)))
        for kind in ("BFlat", "links")
    ],
    "commit": [Scenario(kind, lambda index: index.commit(), _uncommitted_add) for kind in _KINDS],
    "rewrite": [Scenario(kind, _rewrite, _uncommitted_add) for kind in _KINDS],
    "compact": [
        Scenario(kind, lambda index: index.compact(), IndexFile.remove_and_commit)
        for kind in ("texts", "recall, by position", "flat", "BFlat", "links")
    ],
    "text ids": [
        Scenario("texts", lambda index: index.upsert(XB[1000:1003], ["row 3", "new", 7000])),
        Scenario("texts", lambda index: index.remove_ids([f"row {n}" for n in range(0, 600, 2)])),
    ],
    "tune": [
        Scenario(kind, lambda index: index.tune(XB[1500:1530])) for kind in ("recall", "flat")
    ],
    "refresh": [
        Scenario(kind, sf.SignFullIndex.refresh, lambda one: one.commit_elsewhere(_add), 1, Reader)
        for kind in ("texts", "recall, by position", "BFlat")
    ],
    "documents": [
        Scenario(kind, call, first, opened_as=MultiVectorFile)
        for kind, call, first in (
            ("documents", _upsert_documents, lambda one: None),
            ("documents", functools.partial(_upsert_documents, count=120), lambda one: None),
            ("few documents", functools.partial(_upsert_documents, count=70), lambda one: None),
            ("documents", lambda index: index.remove_ids(range(0, 250, 2)), lambda one: None),
            ("documents", lambda index: index.reset(), lambda one: None),
            ("few documents", lambda index: index.tune(XB[:30, None]), lambda one: None),
            ("chunks", _upsert_documents, lambda one: None),
            ("few chunks", functools.partial(_upsert_documents, count=20), lambda one: None),
            ("documents", lambda index: index.commit(), lambda one: _upsert_documents(one.index)),
            ("documents", _rewrite, lambda one: _upsert_documents(one.index)),
            ("documents", lambda index: index.compact(), lambda one: _upsert_documents(one.index)),
        )
    ],
    "store": [
        Scenario("store", call, opened_as=DocumentStore)
        for call in (
            _documents(390, 392, stamp=1000),
            _documents(380, 420, stamp=1000),  # enough to commit its index too
            lambda store: store.delete([str(n) for n in range(30)]),
            lambda store: store.tune([history.vector(n) for n in range(2000, 2060)]),
            lambda store: store.compact(),
        )
    ],
}


def _other(kind):
    other = empty("centred", kind)
    other.add(XB[:8])
    return other


@contextmanager
def small_limits():
    """A few hundred rows then take the paths of a large index."""
    threads = faiss.omp_get_max_threads()
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, value in _SMALL_LIMITS.items():
            stack.enter_context(mock.patch(f"signfull_faiss.{name}", value))
        # Python itself discards an interrupt that arrives in a finalizer.
        stack.enter_context(mock.patch.object(sys, "unraisablehook", lambda _: None))
        stack.callback(faiss.omp_set_num_threads, threads)
        yield
