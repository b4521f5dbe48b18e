"""Crashes of an index's writer, for the tests and, many more of them, for `bench durability`."""

import os
import signal
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

import late_interaction
import numpy as np
from helpers import embeddings, saved

import signfull_faiss as sf
from signfull_faiss._persist import container, journal


class Ledger:
    """An index file, and a twin in memory that takes the same numbered changes and no crash."""

    def __init__(self, path, rows=7000):
        self.path, self.rows, self.steps = Path(path), rows, 0
        self.twin = sf.build_index(embeddings(rows, 32), 0.9, ids=np.arange(rows))
        sf.write_index(self.twin, self.path)

    def change(self, index, step):
        """Its `candidates` records the step."""
        ids = np.random.default_rng(step).choice(self.rows, 60, replace=False)
        index.upsert(embeddings(40, 32, seed=step) + np.sin(step / 200), ids[:40])
        index.remove_ids(ids[40:])
        index.candidates = 100 + step

    def check(self, allowed):
        """The file holds one of these steps, to the byte."""
        index = sf.read_index(self.path)
        assert max(index.candidates - 100, 0) in allowed, "a commit was lost"
        while self.steps < index.candidates - 100:
            self.steps += 1
            self.change(self.twin, self.steps)
        assert saved(index) == saved(self.twin), "the file holds what was never committed"


class MultiVectorLedger(Ledger):
    def __init__(self, path, made="coded"):
        self.path, self.steps, self.twin = Path(path), 0, getattr(late_interaction, made)()
        self.twin.candidates = 100
        sf.write_index(self.twin, self.path)

    def change(self, index, step):
        ids = np.random.default_rng(step).choice(800, 6, replace=False)
        with late_interaction.small_limits():
            index.upsert(late_interaction.texts(4, seed=step), ids[:4])
            index.remove_ids(ids[4:])
        index.candidates = 100 + step


def killed_at_random(ledger, kills):
    """A forked writer commits until it is killed, at a random moment after a commit has begun."""
    rng, counts = np.random.default_rng(0), Counter()
    journal._most_to_replay = lambda size: size // 16  # so that many kills fall in reclaiming
    ledger.change(sf.read_index(ledger.path), 1)  # loads the kernels once, for every child
    for _ in range(kills):
        reading, writing = os.pipe()
        if not (child := os.fork()):
            _write_for_ever(ledger, writing)
        os.close(writing)
        with open(reading, "rb", buffering=0) as pipe:
            marks, commits = b"", rng.integers(1, 3)
            while marks.count(b"c") < commits:
                mark = pipe.read(1)
                assert mark, "the writer failed"
                marks += mark
            time.sleep(rng.uniform(0, 1) * rng.choice([0.002, 0.01]))
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            marks += pipe.read()
        moment = {b"c": "in a commit", b"r": "in reclaiming", b".": "between commits"}[marks[-1:]]
        done = ledger.steps + marks.count(b".")
        counts.update({"kills": 1, moment: 1, "commits that had returned": marks.count(b".")})
        ledger.check((done, done + (moment != "between commits")))
    return counts


def _write_for_ever(ledger, pipe):
    def write(*arguments, real=container.write):
        os.write(pipe, b"r")
        real(*arguments)

    try:
        container.write, index = write, sf.open_index(ledger.path)
        for step in range(ledger.steps + 1, 10**6):
            ledger.change(index, step)
            os.write(pipe, b"c")
            index.commit()
            os.write(pipe, b".")
    finally:
        os._exit(1)


def assert_survives_every_cut(ledger, commits):
    """Power fails in each write of a commit: the file ends there, or that write is noise or zeros.

    Gives the number of files that were tried. Each must open, and take the next commit.
    """
    rng, tried, real = np.random.default_rng(0), 0, container.write_all
    for step in range(ledger.steps + 1, ledger.steps + 1 + commits):
        index, before, lengths = sf.open_index(ledger.path), ledger.path.read_bytes(), []
        ledger.change(index, step)
        container.write_all = lambda f, pieces: (lengths.extend(map(len, pieces)), real(f, pieces))  # noqa: B023
        try:
            index.commit()
        finally:
            container.write_all = real
        index.close()
        after, ends = ledger.path.read_bytes(), len(before) + np.unique(np.cumsum([0, *lengths]))
        if after.startswith(before):  # or else it was written anew, and then renamed
            files = [after[:end] for end in (*ends[:-1], *(ends[1:] - 1))]
            for start, end in pairwise(ends[:-1]):  # the seal comes later
                fills = (bytes(int(end - start)), rng.bytes(end - start))
                files += [after[:start] + fill + after[end : ends[-2]] for fill in fills]
            for data in files:
                ledger.path.write_bytes(data)
                ledger.check([step - 1])
                ledger.change(index := sf.open_index(ledger.path), step)
                index.commit(), index.close()
                assert ledger.path.read_bytes() == after
            tried += len(files)
        ledger.check([step])
    return tried
