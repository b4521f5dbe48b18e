"""A kernel is compiled once, for the types in its annotations, and kept on disk in one file.

The target is one of two tiers of x86-64, or otherwise the host's own model of CPU. A tier's kernels
run on every CPU that has its features, so they can be built on another machine.

Child processes compile. Numba fixes its target as it starts, so only a new process can compile for
another. Children also use every core, can be stopped by Ctrl-C, and take LLVM's memory with them
when they end.

Numba's own cache refuses a read-only folder, watches only one source file, updates its index
without a lock, and knows only the host's model of CPU. Here a file's name hashes everything that
affects the compiled code, and each file is published by an atomic rename.
"""

import hashlib
import os
import pickle
import platform
import stat
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache, partial
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_type_hints

import llvmlite
import numba
from llvmlite import binding
from numba import config, types
from numba.core import registry, serialize
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from signfull_faiss._kernels.array_types import numba_type, type_checker
from signfull_faiss._runtime.durable import write_atomically
from signfull_faiss._runtime.interrupts import run_uninterrupted, with_cleanup
from signfull_faiss._runtime.lock import FileLock, around_forks
from signfull_faiss._runtime.threads import cached_property, thread_count


class Target(NamedTuple):
    cpu: str  # LLVM's names
    features: str

    @property
    def environment(self) -> dict[str, str]:
        """Numba reads these when it starts."""
        return {"NUMBA_CPU_NAME": self.cpu, "NUMBA_CPU_FEATURES": self.features}


_V3 = "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+popcnt"
_V4 = f"{_V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
AVX2, AVX512 = Target("x86-64-v3", _V3), Target("x86-64-v4", f"{_V4},+avx512vnni")


def cpu_tiers() -> list[Target]:
    """The tiers that this machine can compile for, the fastest first."""
    return [AVX512, AVX2] if platform.machine().lower() in ("x86_64", "amd64") else []


def numba_target() -> Target:
    """What Numba compiles for in this process."""
    cpu = run_uninterrupted(binding.get_host_cpu_name)
    features = run_uninterrupted(get_host_cpu_features)
    cpu = cpu if config.CPU_NAME is None else config.CPU_NAME
    return Target(cpu, features if config.CPU_FEATURES is None else config.CPU_FEATURES)


def chosen_target() -> Target:
    """The fastest tier that this CPU can run. The user's own settings for Numba come first."""
    own = numba_target()
    for tier in cpu_tiers() if config.CPU_FEATURES is None else ():
        can_run = set(tier.features.split(",")) <= set(own.features.split(","))
        if can_run and config.CPU_NAME in (None, tier.cpu):
            return tier
    return own


_SOURCE_FOLDER = Path(__file__).parent
_PACKAGED = _SOURCE_FOLDER / "compiled"  # a wheel carries the files that lie here
# Hashed on import, so that they match the running code even if the package is upgraded later.
_SOURCES = [
    hashlib.sha256(path.read_bytes()).digest() for path in sorted(_SOURCE_FOLDER.rglob("*.py"))
]
_PLATFORM = binding.get_process_triple(), sys.implementation.cache_tag
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM = 32  # bytes, at the start of a file


def kernel_file_name(kernel: str, target: Target) -> str:
    settings = [str(getattr(numba.config, name)) for name in _SETTINGS]
    facts = numba.__version__, llvmlite.__version__, _PLATFORM, settings, tuple(target)
    return f"{_digest(_SOURCES)}-{_digest(facts)}-{kernel}.kernel"


def pack_result(result: CompileResult) -> bytes:
    """The contents of the file for one of Numba's compile results."""
    if result.library.has_dynamic_globals:
        raise ValueError("this kernel holds addresses that are valid only in this process")
    data = serialize.dumps(result._reduce())
    return hashlib.sha256(data).digest() + data


@global_compiler_lock
def _unpack_result(contents: bytes) -> CompileResult:
    context = registry.cpu_target.target_context
    return CompileResult._rebuild(context, *pickle.loads(contents[_CHECKSUM:]))


def read_kernel_file(name: str) -> bytes | None:
    """The contents of the first undamaged file of this name.

    Loading a file runs it, so one that another user could have written is skipped.
    """
    for folder in _cache_folders():
        with suppress(OSError):
            if not _is_ours((folder / name).lstat()):
                continue
            with open(folder / name, "rb") as file:
                contents = file.read() if _is_ours(os.fstat(file.fileno())) else b""
            if hashlib.sha256(contents[_CHECKSUM:]).digest() == contents[:_CHECKSUM]:
                return contents
    return None


def _is_ours(status: os.stat_result) -> bool:
    """Whether nobody but this user, or root, could have written a file or a link."""
    if os.name != "posix":
        return True
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not stat.S_ISLNK(status.st_mode)
    return status.st_uid in (0, os.geteuid()) and not is_shared


def _compilers_lock() -> FileLock:
    """A lock on the folder that `save_kernel_file` will use."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return FileLock(folder, creates=False)
    return FileLock(None, creates=False)


def save_kernel_file(name: str, contents: bytes) -> Path | None:
    """Save a file in the first cache folder that can be written to, and return that folder."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Whatever the umask allows, only we may write to it.
            write_atomically(folder / name, lambda file: file.write(contents), mode=0o644)
            return folder
    return None


def _remove_outdated_files() -> None:
    """Delete the files of other sources from the package's own folder.

    Other releases may share the other folders.
    """
    for path in _PACKAGED.glob("*.kernel"):
        if not path.name.startswith(_digest(_SOURCES)):
            with suppress(OSError):
                path.unlink()


def _cache_folders() -> list[Path]:
    if not _SOURCES:  # frozen or zipped: without sources, releases cannot be told apart
        return []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = [_PACKAGED, Path(home, "signfull_faiss", "kernels")]
    return [Path(numba.config.CACHE_DIR), *usual] if numba.config.CACHE_DIR else usual


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


_CHILD_MODULE = f"{__package__}.compiler_child"
_MOST_FOR_A_TARGET = 3  # the search kernel takes longer than two children need for all the others
_PAUSE = 0.05  # seconds between looks at the children's progress


def _compile_in_children(wanted: Mapping[Target, Sequence[str]]) -> dict[str, bytes]:
    """Compile these kernels, and return their files by name. A failed child is a RuntimeError."""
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

    _remove_outdated_files()  # first, since the children may be of a release just installed
    with tempfile.TemporaryDirectory(prefix="signfull-") as name:
        folder = Path(name)
        return with_cleanup(run, stop)


def _start_child(target: Target, kernels: Sequence[str], folder: Path) -> subprocess.Popen:
    environment = os.environ | target.environment
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    environment["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # it slows type inference
    with open(folder / "log", "ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", _CHILD_MODULE, folder, *kernels],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,  # a terminal's Ctrl-C is for us alone, and we stop them
        )


def _collect_files(children: list[subprocess.Popen], folder: Path, total: int) -> dict[str, bytes]:
    """Save each kernel as soon as it is ready, and add a dot to a line on standard error."""
    _say(f"signfull_faiss: compiling {total} kernels, which are then kept ")
    new, are_running = dict[str, bytes](), True
    while are_running:
        time.sleep(_PAUSE)
        are_running = None in [child.poll() for child in children]
        for path in (path for path in folder.glob("*.kernel") if path.name not in new):
            new[path.name] = path.read_bytes()
            save_kernel_file(path.name, new[path.name])
            _say(".")
    _say("\n")
    return new


def _say(text: str) -> None:
    if sys.stderr:
        print(text, end="", file=sys.stderr, flush=True)


T = TypeVar("T")

# Without Numba's runtime there are no reference counts, and nothing can allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_PACKAGE = __name__.rpartition(".")[0]
# The modules that hold kernels. Each group is compiled when one of its kernels is first used, and
# most programs need only the first group. The slowest to compile must start first.
_GROUPS = (
    (
        "ivf.fused",
        "ivf.workspace",
        "ivf.masking",
        "ivf.inserting",
        "algebra",
        "quantizing",
        "nearest",
        "distinct_ids",
    ),
    ("maxsim.stages", "maxsim.query_lanes"),
)
_MODULES = tuple(module for group in _GROUPS for module in group)
_PATIENCE = 180  # seconds to wait for another process that is compiling

# A child that was forked in mid-compilation would wait for ever on Numba's and LLVM's locks.
_compiling = threading.RLock()
around_forks(_compiling.acquire, _compiling.release)

# Kernels call functions of two kinds: a step is inlined, and a stage need not be.
step: Callable[[T], T] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
stage: Callable[[T], T] = numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
    """A function that Python calls, and that runs without the GIL."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self.module = function.__module__.removeprefix(f"{_PACKAGE}.")
        self.name = f"{self.module}.{function.__name__}"
        hints = get_type_hints(function, include_extras=True)
        self.signature = tuple(numba_type(hints[name]) for name in hints if name != "return")
        self._check = type_checker(types.Tuple(self.signature))

    def __call__(self, *arguments: object) -> Any:
        self._check(arguments)
        return self.unchecked(*arguments)

    @cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The machine code itself, for arguments whose types are known to be right."""
        _require_compiler()
        with _compiling:
            # An exception in one of LLVM's callbacks to Python can crash the process.
            for contents in filter(None, self._files_to_try()):
                with suppress(Exception):  # loading relies on Numba's private API
                    return run_uninterrupted(partial(_unpack_result, contents)).entry_point
            result = run_uninterrupted(self.compile_here)
            with suppress(Exception):
                save_kernel_file(kernel_file_name(self.name, numba_target()), pack_result(result))
            return result.entry_point

    def compile_here(self) -> CompileResult:
        """Compile in this process. A user's process does so only where a child cannot."""
        self._dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)  # it owns the code
        self._dispatcher.compile(self.signature)
        return self._dispatcher.overloads[self.signature]

    def _files_to_try(self) -> Iterator[bytes | None]:
        """The tier's file, then one that `compile_here` made, then one that children compile."""
        name = kernel_file_name(self.name, chosen_target())
        yield read_kernel_file(name)
        yield read_kernel_file(kernel_file_name(self.name, numba_target()))
        (group,) = (group for group in _GROUPS if self.module in group)
        yield _compile_once(group).get(name)


def every_kernel() -> dict[str, Kernel]:
    modules = (import_module(f"{_PACKAGE}.{name}") for name in _MODULES)
    values = (value for module in modules for value in vars(module).values())
    return {value.name: value for value in values if isinstance(value, Kernel)}


def compile_missing(
    wanted: Sequence[Target], modules: Sequence[str] = _MODULES
) -> dict[str, bytes]:
    """The file of each kernel, by name. Missing ones are compiled, and saved if that is possible.

    Processes take turns, so that those which start together compile each kernel once.
    """
    _require_compiler()
    kernels = [name for name, kernel in every_kernel().items() if kernel.module in modules]
    found: dict[str, bytes] = {}
    missing: dict[Target, list[str]] = {}
    with closing(_compilers_lock()) as lock:
        with suppress(TimeoutError):
            lock.acquire(time.monotonic() + _PATIENCE)
        for target, kernel in product(wanted, kernels):
            name = kernel_file_name(kernel, target)
            contents = read_kernel_file(name)
            if contents:
                found[name] = contents
            else:
                missing.setdefault(target, []).append(kernel)
        if missing:
            found |= _compile_in_children(missing)
    return found


@cache
def _compile_once(modules: Sequence[str]) -> dict[str, bytes]:
    try:
        return compile_missing([chosen_target()], modules) if _cache_folders() else {}
    except (OSError, RuntimeError) as error:
        _say(f"signfull_faiss: compiling in this process, which is slower ({error})\n")
        return {}


def _require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "signfull_faiss's kernels run only when compiled: unset NUMBA_DISABLE_JIT"
        )
