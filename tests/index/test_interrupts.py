"""Ctrl-C at any moment leaves a whole index and no lock held. `bench interrupts` tries all."""

import random

import interrupting
import pytest
from helpers import run
from interrupting import Rig
from writes import OPERATIONS, small_limits


@pytest.fixture(autouse=True)
def with_small_limits():
    with small_limits():
        yield


@pytest.mark.slow
@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_sample_of_the_lines_of_each_operation(operation, tmp_path):
    places = interrupting.places([Rig(one, tmp_path) for one in OPERATIONS[operation]])
    sample = random.Random(0).sample(places, 20)
    outcomes = [rig.interrupted_at(line, visit) for rig, line, visit in sample]
    assert outcomes.count("finished") < 5


@pytest.mark.slow
def test_every_line_of_the_reset_of_an_index_that_trained_itself(tmp_path):
    places = interrupting.places([Rig(OPERATIONS["reset"][0], tmp_path)])
    outcomes = {rig.interrupted_at(line, visit) for rig, line, visit in places}
    assert {"undone", "done"} <= outcomes


@pytest.mark.slow
def test_a_commit_that_is_stopped_as_it_reopens_its_rewritten_file(tmp_path):
    rig = Rig(OPERATIONS["rewrite"][0], tmp_path)
    lines = list(rig.lines().items())
    for line, last_visit in lines[len(lines) // 2 : -40 : 12] + lines[-40:]:
        if not interrupting.is_with(line):
            rig.interrupted_at(line, last_visit)


@pytest.mark.slow
def test_every_line_of_the_locks_and_the_cleanup(tmp_path):
    places = interrupting.places([Rig(OPERATIONS["upsert"][0]._replace(threads=2), tmp_path)])
    ours = [place for place in places if place[1][0].endswith(("lock.py", "interrupts.py"))]
    assert {rig.interrupted_at(line, visit) for rig, line, visit in ours} >= {"undone", "done"}


@pytest.mark.slow
def test_real_signals_leave_no_lock_held(tmp_path):
    code = """
        import sys, interrupting as it
        from writes import OPERATIONS, small_limits
        with small_limits():
            scenarios = [OPERATIONS[name][0] for name in ("add", "removal", "commit", "store")]
            rigs = [it.Rig(one._replace(threads=2), sys.argv[1]) for one in scenarios]
            outcomes = it.real_interrupts(rigs, 100)
        assert outcomes["undone"] and outcomes["done"]
    """
    run(code, tmp_path)
