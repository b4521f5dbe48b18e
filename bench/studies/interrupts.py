"""Ctrl-C at every line that a write runs, and real SIGINTs at random moments."""

import sys
import tempfile
from collections import Counter

from bench.measure import ROOT, Tables

sys.path.append(str(ROOT / "tests"))
import interrupting
from interrupting import Rig
from writes import OPERATIONS, small_limits

_SIGNALS = 5000
_OUTCOMES = ("undone", "done", "finished")


def run(*parts: str) -> Tables:
    """`Rig` raises if an interrupt leaves a lock held, or anything but a whole index."""
    with small_limits(), tempfile.TemporaryDirectory() as folder:
        for part in parts or (*OPERATIONS, "signals"):
            row = _signals(folder) if part == "signals" else _lines(part, folder)
            yield f"interrupts {part}", [row]


def _lines(operation: str, folder: str) -> dict:
    places = interrupting.places([Rig(scenario, folder) for scenario in OPERATIONS[operation]])
    outcomes = Counter(rig.interrupted_at(line, visit) for rig, line, visit in places)
    row = {"lines": len({line for _, line, _ in places})}
    return row | {outcome: outcomes[outcome] for outcome in _OUTCOMES}


def _signals(folder: str) -> dict:
    every = [scenario for scenarios in OPERATIONS.values() for scenario in scenarios]
    rigs = [Rig(scenario._replace(threads=2), folder) for scenario in every]
    outcomes = interrupting.real_interrupts(rigs, _SIGNALS)
    return {outcome: outcomes[outcome] for outcome in _OUTCOMES}
