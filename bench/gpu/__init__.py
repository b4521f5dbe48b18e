"""Check and time the search on a GPU. On a CPU it runs in a tiny form, whose times mean nothing.

It needs no network. It derives its vectors from `wiki` if that is in the data cache, and otherwise
from random clusters. PyTorch, FlashLib and flash-maxsim race where they are installed.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.measure import Tables

# Each case runs in a process of its own, for at most so many seconds.
LIMITS = {"card": 240, "million": 240, "ten million": 180, "hundred million": 240, "maxsim": 90}


def run(*cases: str) -> Tables:
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # PyTorch shares the card
    failed = []
    for case in cases or LIMITS:
        with TemporaryDirectory() as folder:
            rows = Path(folder, "rows.json")
            command = [sys.executable, "-m", "bench.gpu.cases", case, str(rows)]
            try:
                subprocess.run(command, env=environment, timeout=LIMITS[case], check=True)
            except subprocess.SubprocessError as error:
                failed.append(f"{case}: {error}")
            else:
                yield f"gpu {case}", json.loads(rows.read_text())
    if failed:
        raise SystemExit("\n".join(failed))
