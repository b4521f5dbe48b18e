"""Ctrl-C in the middle of a scenario from writes.py, for the tests and for `bench interrupts`.

Wherever the call is interrupted, the index must be as it was before or after it, with no lock held.
"""

import functools
import linecache
import os
import shutil
import signal
import sys
import threading
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue

import faiss
import numpy as np

import signfull_faiss as sf

PACKAGE = str(Path(sf.__file__).parent)


class Rig:
    """Runs one scenario again and again, each time from the same files."""

    def __init__(self, scenario, folder):
        self.scenario, self._folder = scenario, Path(folder, "work")
        self._template = Path(folder, scenario.kind)
        if not self._template.exists():
            self._template.mkdir()
            scenario.write_files(self._template)
        self._kept = []  # the exceptions, with all their frames, as a notebook keeps them
        subject = self.opened()
        self._committed, self._before = subject.on_disk(), subject.contents()
        started = time.perf_counter()
        scenario.call(subject.index)
        self.seconds, self._after = time.perf_counter() - started, subject.contents()
        subject.close()

    def opened(self):
        shutil.rmtree(self._folder, ignore_errors=True)
        shutil.copytree(self._template, self._folder)
        faiss.omp_set_num_threads(self.scenario.threads)
        self.scenario.first(subject := self.scenario.opened_as(self._folder))
        return subject

    def lines(self):
        """How many times each line of the package runs in the call."""
        counts, subject = Counter(), self.opened()
        with tracing(lambda place: counts.update([place])):
            self.scenario.call(subject.index)
        subject.close()
        return counts

    def interrupted_at(self, line, visit):
        seen = Counter()

        def interrupt(place):
            seen[place] += 1
            if place == line and seen[place] == visit:
                raise KeyboardInterrupt

        try:
            return self.interrupted(lambda: tracing(interrupt))
        except Exception as error:
            error.add_note(f"{self.scenario.kind}, interrupted at visit {visit} of {line}")
            raise

    def interrupted(self, interrupter):
        """Make the call inside `interrupter()`, check the result, and say how it ended."""
        subject, was_stopped = self.opened(), False
        try:
            with interrupter():
                self.scenario.call(subject.index)
        except KeyboardInterrupt as error:
            self._kept[:] = [error]
            frames = traceback.walk_tb(error.__traceback__)
            was_stopped = any(frame.f_code.co_filename.startswith(PACKAGE) for frame, _ in frames)
        assert faiss.omp_get_max_threads() == self.scenario.threads
        now = in_another_thread(self._checked, subject)
        return "finished" if not was_stopped else "undone" if now == self._before else "done"

    def _checked(self, subject):
        now = subject.contents()
        assert now in (self._before, self._after), "the index is neither as before nor as after"
        assert subject.on_disk() in (self._committed, now), "the file is neither"
        if now != self._after:  # nothing of the first attempt may be in the way
            self.scenario.call(subject.index)
            again = subject.contents()
            # Lists that the first attempt had rebalanced give the same ids, but other codes.
            is_coded_anew = self.scenario.kind.startswith(("recall", "texts", "chunks"))
            is_coded_anew = is_coded_anew and again[0] == self._after[0]
            assert again == self._after or is_coded_anew
        subject.remove_and_commit()
        expected = subject.contents()
        assert subject.on_disk() == expected
        subject.close()
        subject = type(subject)(self._folder)
        assert subject.contents() == expected
        subject.close()
        return now


@contextmanager
def tracing(visit):
    """Call `visit` with the file and number of each line of the package, before it runs."""

    def trace(frame, event, argument):
        if event == "line":
            visit((frame.f_code.co_filename, frame.f_lineno))
        return trace

    sys.settrace(lambda frame, *_: trace if frame.f_code.co_filename.startswith(PACKAGE) else None)
    try:
        yield
    finally:
        sys.settrace(None)


def places(rigs):
    """Each distinct line that the scenarios run, at its first visit and at its last."""
    found = {}
    for rig in rigs:
        for line, count in rig.lines().items():
            for visit in {1, 1 if is_with(line) else count}:
                found.setdefault((line, visit > 1), (rig, line, visit))
    return list(found.values())


def is_with(line):
    """Such a line is visited again just before `__exit__`, where Python handles no signal."""
    return linecache.getline(*line).lstrip().startswith("with ")


def in_another_thread(work, *arguments):
    """A reentrant lock that the main thread still holds would let the main thread through."""
    outcome = []

    def run():
        try:
            outcome.append(work(*arguments))
        except BaseException as error:
            outcome.append(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(120)
    assert outcome, "a lock was left held"
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]


@contextmanager
def real_sigint(delay):
    """Another thread sends this process a SIGINT, which arrives before the block is left."""
    go, sent = SimpleQueue(), SimpleQueue()

    def send():
        time.sleep(go.get())
        os.kill(os.getpid(), signal.SIGINT)
        sent.put(True)

    threading.Thread(target=send).start()
    go.put(delay)
    yield
    sent.get()
    time.sleep(0.01)


def real_interrupts(rigs, count):
    """Send SIGINTs at random moments until `count` have arrived inside a call."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    rng, outcomes = np.random.default_rng(0), Counter()
    while outcomes["undone"] + outcomes["done"] < count:
        rig = rigs[rng.integers(len(rigs))]
        outcomes[rig.interrupted(functools.partial(real_sigint, rng.uniform(0, rig.seconds)))] += 1
    return outcomes
