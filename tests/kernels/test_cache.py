"""Compiled kernels on disk: found again wherever they lie, and never mistaken for others."""

import os
import platform
import shutil
import subprocess
import tomllib

import numba
import pytest
from helpers import ROOT, python, run
from packaging.requirements import Requirement

POLAR = """
    import contextlib, io, numpy as np
    from signfull_faiss._kernels.coding.vectors import polar
    {before}
    with contextlib.redirect_stderr(notice := io.StringIO()):
        assert polar(np.float32([[3, 4]]))[1][0] == 5
    print("compiling" in notice.getvalue())
"""
# Permissions do not bind root, so this refuses every write as a read-only file system would.
READ_ONLY = (
    "import os, sys; sys.addaudithook(lambda event, arguments: event == 'open' and "
    "arguments[2] & (os.O_WRONLY | os.O_RDWR) and exec('raise OSError(30, None)'))"
)


def compiles(before="", **environment):
    return run(POLAR.format(before=before), **environment).strip() == "True"


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy of the package with nothing compiled, which new interpreters import."""
    package = tmp_path / "signfull_faiss"
    shutil.copytree(ROOT / "signfull_faiss", package, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return package


@pytest.mark.slow
@pytest.mark.parametrize("place", ["package", "user", "named"])
def test_kernels_load_from_a_read_only_image(place, package, monkeypatch):
    if place == "user":
        (package / "_kernels" / "__pycache__").touch()  # not even root can make a folder here now
    if place == "named":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(package.parent / "named"))
    assert [compiles(), compiles(READ_ONLY)] == [True, False]


@pytest.mark.slow
def test_a_cache_that_is_damaged_or_unwritable_or_not_understood_costs_only_time(package):
    assert compiles(READ_ONLY) and compiles()
    assert compiles("from numba.core.compiler import CompileResult as C; del C._rebuild, C._reduce")
    (path,) = package.rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-900] + bytes(900))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.slow
def test_an_upgrade_under_a_running_process_gets_its_own_kernels(package):
    assert compiles(f"open({str(package / '_kernels' / 'layout.py')!r}, 'a').write('# upgraded')")
    assert compiles()


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
def test_two_cpus_that_compile_at_once_get_a_file_each(package):
    """Numba would find the CPU by itself here, so no setting tells the two apart."""
    cpus = [
        f"import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: {name!r}"
        for name in ("x86-64", "nehalem")
    ]
    both = [subprocess.Popen(**python(POLAR.format(before=cpu))) for cpu in cpus]
    assert [process.wait() for process in both] == [0, 0]
    assert len(list(package.rglob("*.kernel"))) == 2 and not any(map(compiles, cpus))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_in_mid_compilation_answers(package):
    code = """
        import os, signal, threading, numpy as np
        from numba.core import event
        from signfull_faiss._kernels.coding.vectors import polar
        started, x = threading.Event(), np.float32([[3, 4]])
        class Listener(event.Listener):
            on_start = on_end = lambda self, _: started.set()
        event.register("numba:compile", Listener())
        threading.Thread(target=polar, args=[x]).start()
        started.wait()
        if not os.fork():
            signal.alarm(30)
            os._exit(int(polar(x)[1][0] != 5))
        assert os.wait()[1] == 0
    """
    run(code)


@pytest.mark.slow
def test_ctrl_c_waits_until_llvm_has_returned(package):
    """An exception in one of LLVM's callbacks can free its memory twice."""
    code = """
        import signal, numpy as np, pytest
        from numba.core import event
        from signfull_faiss._kernels.coding import algebra
        from signfull_faiss._kernels.coding.vectors import polar
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        class Impatient(event.Listener):
            on_start = on_end = lambda self, _: signal.raise_signal(signal.SIGINT)
        with event.install_listener("numba:llvm_lock", Impatient()):
            with pytest.raises(KeyboardInterrupt):
                polar(np.float32([[3, 4]]))
        assert algebra.polar._dispatcher.signatures, "the compiler was stopped half way"
    """
    for _ in ("compiling", "loading"):
        run(code)


@pytest.mark.slow
def test_numba_without_its_compiler_is_named():
    code = """
        import pytest, helpers
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
            helpers.filled(store="FastScan")
    """
    run(code, NUMBA_DISABLE_JIT="1")


def test_the_requirements_admit_no_untested_numba_and_no_jax_without_set_mesh():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {one.name: one.specifier for one in map(Requirement, listed)}
    assert numba.__version__ in allowed["numba"] and "0.99" not in allowed["numba"]
    assert "0.6.2" not in allowed["jax"]
