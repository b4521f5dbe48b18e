"""Index files under kills and torn writes; document stores under forks, kills and copies."""

import itertools
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from bench.data import datasets
from bench.measure import ROOT, Tables

sys.path.append(str(ROOT / "tests"))
import crashes
from documents import history

_ROUNDS = 1000
_EVENTS = ("write", "reopen", "copy", "other process", "fork", "kill", "kill")


def run(*parts: str) -> Tables:
    for part in parts or ("index", "store"):
        yield f"durability {part}", [_index() if part == "index" else _store()]


def _index() -> dict:
    """After each crash, the file must equal to the byte an index that took the same changes."""
    datasets.CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder:
        ledger = crashes.Ledger(Path(folder, "index"))
        torn = crashes.assert_survives_every_cut(ledger, commits=5)
        return {"files cut or torn": torn} | dict(crashes.killed_at_random(ledger, _ROUNDS))


def _store() -> dict:
    rng, stamps, counts = np.random.default_rng(0), itertools.count(), Counter()

    def new_change() -> dict:
        deletes = rng.random() < 0.3
        return {str(id): None if deletes else next(stamps) for id in rng.integers(300, size=20)}

    with tempfile.TemporaryDirectory() as folder:
        path, other, model = Path(folder, "store"), history.OtherProcess(), {}
        store = history.opened(path)
        for event in rng.choice(_EVENTS, _ROUNDS).tolist():
            counts[event] += 1
            if event in ("fork", "kill"):
                changes = [new_change() for _ in range(30 if event == "kill" else 2)]
                delay = rng.uniform(0, 0.03) if event == "kill" else None
                done = _in_child(store, path, changes, delay, reopens=rng.random() < 0.5)
                states = list(itertools.accumulate(changes, history.after, initial=model))
                model = history.contents(store)
                assert model in states[done : done + 2], "a write was lost, or half of one kept"
                counts["writes"] += done
            elif event == "reopen":
                store = history.opened(path)
            elif event == "copy":
                copy = shutil.copytree(path, Path(folder, "copy"))
                history.assert_holds(history.opened(copy), model)
                shutil.rmtree(copy)
            else:
                change = new_change()
                model = history.after(model, change)
                if event == "write":
                    history.apply(store, change)
                else:
                    other.apply(path, change)
                counts["writes"] += 1
            history.assert_holds(store, model)
        other.close()
    return {"rounds that lost nothing": _ROUNDS} | dict(sorted(counts.items()))


def _in_child(store, path: Path, changes: list[dict], delay: float | None, reopens: bool) -> int:
    """How many of the changes had returned in a forked child, which is killed after `delay`."""
    reading, writing = os.pipe()
    child = os.fork()
    if not child:
        try:
            own = history.opened(path) if reopens else store
            for change in changes:
                history.apply(own, change)
                os.write(writing, b".")
        finally:
            os._exit(0)
    os.close(writing)
    if delay is None:
        store.close()
    else:
        time.sleep(delay / 2)
        for file in path.iterdir():  # which drops this process's POSIX locks
            file.read_bytes()
        store.count()
        time.sleep(delay / 2)
        os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    with open(reading, "rb") as acknowledgements:
        done = len(acknowledgements.read())
    assert delay is not None or done == len(changes), "the child failed"
    return done
