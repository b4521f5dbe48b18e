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


def _compile_in_children(wanted: Mapping[Target, Sequence[str]]) -> dict[str, bytes]:
    """The files of these kernels, by name. If a child fails, it is a RuntimeError."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise RuntimeError(f"cannot start a compiler: {sys.executable} is not Python")
    count = min(-(-thread_count() // len(wanted)), _MOST_FOR_A_TARGET)
    children: list[subprocess.Popen] = []

    def run() -> dict[str, bytes]:
        for target, kernels in wanted.items():
            children.extend(_start_child(target, kernels, folder) for _ in kernels[:count])
        new = _collect_files(children, folder, sum(map(len, wanted.values())))
        if any(child.returncode for child in children):
            raise RuntimeError(f"compiling failed: {(folder / 'log').read_text()[-2000:]}")
        return new

    def stop() -> None:
        for child in children:
            child.kill()
            child.communicate()

    files._remove_outdated_files()  # first, since the children may be of a release that was just installed
    with tempfile.TemporaryDirectory(prefix="signfull-") as name:
        folder = Path(name)
        return with_cleanup(run, stop)


def _start_child(target: Target, kernels: Sequence[str], folder: Path) -> subprocess.Popen:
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


def _collect_files(children: list[subprocess.Popen], folder: Path, total: int) -> dict[str, bytes]:
    """Each kernel is saved as soon as it is ready, and adds a dot to a line on standard error."""
    _say(f"signfull_faiss: compiling {total} kernels, which are then kept ")
    new, are_running = dict[str, bytes](), True
    while are_running:
        time.sleep(_PAUSE)
        are_running = None in [child.poll() for child in children]
        for path in (path for path in folder.glob("*.kernel") if path.name not in new):
            new[path.name] = path.read_bytes()
            files.save_kernel_file(path.name, new[path.name])
            _say(".")
    _say("\n")
    return new


def _say(text: str) -> None:
    if sys.stderr and text:
        print(text, end="", file=sys.stderr, flush=True)
