"""Ctrl-C at every line that a write runs, and real SIGINTs at random moments."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from bench.measure import Tables

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import interrupting
from interrupting import OPERATIONS, Rig

_SIGNALS = 5000
_OUTCOMES = ("undone", "done", "finished")


def run(*parts: str) -> Tables:
    """`Rig` raises if an interrupt leaves a lock held, or anything but a whole index."""
    with interrupting.small_limits(), tempfile.TemporaryDirectory() as folder:
        for part in parts or ("lines", "signals"):
            yield f"interrupts {part}", _lines(folder) if part == "lines" else [_signals(folder)]


def _lines(folder: str) -> list[dict]:
    rows = []
    for operation, scenarios in OPERATIONS.items():
        places = interrupting.places([Rig(scenario, folder) for scenario in scenarios])
        outcomes = Counter(rig.interrupted_at(line, visit) for rig, line, visit in places)
        row = {"operation": operation, "lines": len({line for _, line, _ in places})}
        rows.append(row | {outcome: outcomes[outcome] for outcome in _OUTCOMES})
        print(rows[-1], flush=True)
    return rows


def _signals(folder: str) -> dict:
    every = [scenario for scenarios in OPERATIONS.values() for scenario in scenarios]
    rigs = [Rig(scenario._replace(threads=2), folder) for scenario in every]
    outcomes = interrupting.real_interrupts(rigs, _SIGNALS)
    return {outcome: outcomes[outcome] for outcome in _OUTCOMES}
