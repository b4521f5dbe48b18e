"""A document store beside a plain dictionary, for the state machine and for `bench durability`."""

import json
import subprocess
import sys

import numpy as np
from helpers import python

from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument


def vector(stamp):
    return np.random.default_rng(stamp).standard_normal(8, np.float32)


def opened(path):
    return Collection(path, None, 0.95)


def apply(store, change):
    """A change maps ids to stamps. If they are all None, it deletes those ids."""
    if any(stamp is None for stamp in change.values()):
        store.delete(list(change))
    else:
        store.write(
            [
                StoredDocument(id, str(stamp), {"s": stamp}, vector(stamp))
                for id, stamp in change.items()
            ]
        )


def after(model, change):
    return {id: stamp for id, stamp in (model | change).items() if stamp is not None}


def contents(store):
    return {stored.id: int(stored.text) for stored in store.get()}


def assert_holds(store, model):
    assert contents(store) == model
    for id, stamp in list(model.items())[-3:]:
        (hit,) = store.search(vector(stamp), 1)
        assert hit.stored.id == id and hit.value > 0.9999


class OtherProcess:
    """It opens a store, makes one change, and closes it, each time that it is asked."""

    def __init__(self):
        command = python("from documents.history import serve; serve()")
        self._process = subprocess.Popen(**command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def apply(self, path, change):
        print(json.dumps([str(path), change]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate()


def serve():
    for line in sys.stdin:
        path, change = json.loads(line)
        apply(store := opened(path), change)
        found = contents(store)
        store.close()
        print(json.dumps(found), flush=True)
