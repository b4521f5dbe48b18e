"""Compile kernels in child processes.

Numba fixes its target CPU as it starts, so only a new process can compile for another. Children
also use every core, can be stopped by Ctrl-C, and take LLVM's memory with them when they end.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from signfull_faiss._kernels.compiling import files
from signfull_faiss._kernels.compiling.targets import Target
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.threads import thread_count

_WORKER = f"{__package__}.worker"
_MOST_FOR_A_TARGET = 3  # the search kernel takes longer than two children need for all the others
_PAUSE = 0.05  # seconds between looks at the children's progress


def compiled(wanted: Mapping[Target, Sequence[str]]) -> dict[str, bytes]:
    """The files of these kernels, by name. If a child fails, it is a RuntimeError."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise RuntimeError(f"cannot start a compiler: {sys.executable} is not Python")
    count = min(-(-thread_count() // len(wanted)), _MOST_FOR_A_TARGET)
    children: list[subprocess.Popen] = []

    def run() -> dict[str, bytes]:
        for target, kernels in wanted.items():
            children.extend(_started(target, kernels, folder) for _ in kernels[:count])
        _wait_for(children, folder, sum(map(len, wanted.values())))
        if any(child.returncode for child in children):
            raise RuntimeError(f"compiling failed: {(folder / 'log').read_text()[-2000:]}")
        return {path.name: path.read_bytes() for path in folder.glob("*.kernel")}

    def stop() -> None:
        for child in children:
            child.kill()
            child.communicate()

    with tempfile.TemporaryDirectory(prefix="signfull-") as name:
        folder = Path(name)
        new = with_cleanup(run, stop)
    files.remove_outdated()
    return new


def _started(target: Target, kernels: Sequence[str], folder: Path) -> subprocess.Popen:
    environment = os.environ | target.environment
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    environment["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # it slows type inference
    with open(folder / "log", "ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", _WORKER, folder, *kernels],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,  # a terminal's Ctrl-C is for us alone, and we stop them
        )


def _wait_for(children: list[subprocess.Popen], folder: Path, total: int) -> None:
    """One line on standard error, which gains a dot for each finished kernel."""
    say(f"signfull_faiss: compiling {total} kernels, which are then kept ")
    shown, are_running = 0, True
    while are_running:
        time.sleep(_PAUSE)
        are_running = None in [child.poll() for child in children]
        done = len(list(folder.glob("*.kernel")))
        say("." * (done - shown))
        shown = done
    say("\n")


def say(text: str) -> None:
    if sys.stderr and text:
        print(text, end="", file=sys.stderr, flush=True)
