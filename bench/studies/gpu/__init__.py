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
LIMITS = {
    "card": 240,  # it makes the sample, the first time
    "million": 150,
    "ten million": 150,
    "hundred million": 240,
    "maxsim": 60,
    "flashlib": 200,
}


def run(*cases: str) -> Tables:
    failed = []
    with TemporaryDirectory() as folder:
        environment = {
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # PyTorch shares the card
            "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.9",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            **os.environ,
        }
        for case in cases or LIMITS:
            rows = Path(folder, f"{case}.json")
            command = [sys.executable, "-m", "bench.studies.gpu.cases", case, str(rows)]
            try:
                subprocess.run(command, env=environment, timeout=LIMITS[case], check=True)
            except subprocess.SubprocessError as error:
                failed.append(f"{case}: {error}")
            else:
                yield f"gpu {case}", json.loads(rows.read_text())
    if failed:
        raise SystemExit("\n".join(failed))
