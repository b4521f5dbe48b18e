"""Kernels: compiled in children, found again wherever they lie, and never mistaken for others."""

import hashlib
import os
import re
import shutil
import subprocess
import time
import tomllib
import zipfile

import numba
import pytest
from helpers import ROOT, python, run
from packaging.requirements import Requirement

from signfull_faiss._cli.main import main
from signfull_faiss._kernels import compiler
from signfull_faiss._kernels.compiler import every_kernel

pytestmark = pytest.mark.slow

POLAR = """
    import contextlib, io, numpy as np
    from numba.core import event
    from signfull_faiss._kernels import compiler
    from signfull_faiss._kernels.algebra import polar, polar_into as kernel
    compiler.every_kernel = lambda: {{kernel.name: kernel}}  # the others would only take time
    {before}
    with contextlib.redirect_stderr(notice := io.StringIO()):
        with event.install_recorder("numba:compile") as here:
            assert polar(np.float32([[3, 4]]))[1][0] == 5
    print("here" if here.buffer else "child" if "compiling 1" in notice.getvalue() else "nowhere")
"""
# Permissions do not bind root, so this refuses writes as a read-only file system would.
READ_ONLY = (
    "import os, sys; sys.addaudithook(lambda event, arguments: event == 'open' and "
    "arguments[2] & (os.O_WRONLY | os.O_RDWR) and {!r} in str(arguments[0]) and "
    "exec('raise OSError(30, None)'))"
)


def compiles(before="", **environment):
    """Where the kernel is compiled."""
    return run(POLAR.format(before=before), **environment).strip()


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy of the package with nothing compiled, which new interpreters import."""
    package = tmp_path / "signfull_faiss"
    shutil.copytree(ROOT / "signfull_faiss", package, ignore=shutil.ignore_patterns("compiled"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return package


@pytest.mark.parametrize("place", ["package", "user", "named"])
def test_kernels_load_from_a_read_only_image(place, package, monkeypatch):
    if place == "user":
        (package / "_kernels" / "compiled").touch()  # not even root can make a folder here now
    if place == "named":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(package.parent / "named"))
    assert [compiles(), compiles(READ_ONLY.format(""))] == ["child", "nowhere"]


def test_a_cache_that_is_damaged_or_unwritable_or_not_understood_costs_only_time(package):
    assert compiles(READ_ONLY.format("")) == "here"  # with no temporary folder either
    assert [compiles(READ_ONLY.format(".tmp")), compiles()] == ["child", "child"]
    unknown = "from numba.core.compiler import CompileResult as C; del C._rebuild, C._reduce"
    assert compiles(unknown) == "here"
    (path,) = package.rglob("*.kernel")
    path.write_bytes(path.read_bytes()[:-900] + bytes(900))
    assert [compiles(), compiles()] == ["child", "nowhere"]


def test_a_whole_file_that_does_not_load_is_made_up_for_only_once(package):
    assert compiles() == "child"
    (path,) = package.rglob("*.kernel")
    path.write_bytes(hashlib.sha256(b"no kernel").digest() + b"no kernel")
    assert [compiles(), compiles()] == ["here", "nowhere"]


def test_a_program_that_embeds_python_compiles_by_itself_and_only_once(package):
    embedded = "import sys; sys.executable = '/usr/bin/some-server'"
    assert [compiles(embedded), compiles(embedded)] == ["here", "nowhere"]


def test_an_upgrade_under_a_running_process_gets_its_own_kernels(package):
    upgrade = f"open({str(package / '_kernels' / 'algebra.py')!r}, 'a').write('# upgraded')"
    assert [compiles(upgrade), compiles()] == ["here", "nowhere"]
    assert len(list(package.rglob("*.kernel"))) == 2
    exec(upgrade)
    assert compiles() == "child" and len(list(package.rglob("*.kernel"))) == 1


@pytest.mark.skipif(
    compiler.chosen_target() not in compiler.cpu_tiers(), reason="this CPU is in no tier"
)
def test_a_tiers_kernels_load_on_another_model(package):
    """Numba would find the CPU by itself here, so no setting tells the two apart."""
    model = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: {!r}"
    both = [python(POLAR.format(before=model.format(name))) for name in ("haswell", "znver2")]
    assert [process.wait() for process in [subprocess.Popen(**one) for one in both]] == [0, 0]
    assert len(list(package.rglob("*.kernel"))) == 1
    assert compiles(model.format("alderlake")) == "nowhere"
    assert compiles(NUMBA_CPU_NAME="generic") == "child"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_in_mid_compilation_answers(package):
    fork = """import os, signal, threading
    started, say = threading.Event(), compiler._say
    compiler._say = lambda text: started.set()
    threading.Thread(target=polar, args=[np.float32([[3, 4]])]).start()
    started.wait()
    if not os.fork():
        signal.alarm(30)
        os._exit(int(polar(np.float32([[3, 4]]))[1][0] != 5))
    assert os.wait()[1] == 0"""
    assert compiles(fork) == "nowhere"


def test_ctrl_c_stops_the_children_at_once_and_the_next_call_starts_again(package):
    interrupt = """import os, pytest, signal, unittest.mock
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    press = lambda text: signal.raise_signal(signal.SIGINT)
    with unittest.mock.patch.object(compiler, "_say", press):
        with pytest.raises(KeyboardInterrupt):
            polar(np.float32([[3, 4]]))
    with pytest.raises(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)"""
    assert compiles(interrupt) == "child"


def test_the_children_of_a_killed_process_end_and_leave_nothing(package, tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    kill = "import os; compiler._say = lambda text: os.kill(os.getpid(), 9)"
    killed = subprocess.run(**python(POLAR.format(before=kill), TMPDIR=str(temporary)))
    deadline = time.monotonic() + 60
    while any(temporary.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert killed.returncode == -9 and not any(temporary.iterdir())


def test_ctrl_c_waits_until_llvm_has_returned(package):
    """An exception in one of LLVM's callbacks can free its memory twice."""
    code = """
        import signal, sys, numpy as np, pytest
        from numba.core import event
        from signfull_faiss._kernels.algebra import polar
        from signfull_faiss._kernels import compiler
        own = compiler.numba_target()  # asking for it takes LLVM's lock too
        sys.executable, locks, compiler.numba_target = "some-server", [], lambda: own
        signal.signal(signal.SIGINT, signal.default_int_handler)
        class Impatient(event.Listener):
            on_start = on_end = lambda self, _: locks.append(signal.raise_signal(signal.SIGINT))
        with event.install_listener("numba:llvm_lock", Impatient()):
            with pytest.raises(KeyboardInterrupt):
                polar(np.float32([[3, 4]]))
        assert len(locks) > 10, "LLVM was stopped half way"
    """
    run(code)
    assert compiles("import sys; sys.executable = 'some-server'") == "here"
    run(code)  # which now loads the kernel


def test_a_wheel_carries_the_kernels_that_compile_has_made(package, capsys, monkeypatch):
    """They are copied from this run's own cache, which the command fills first."""
    folder = package / "_kernels" / "compiled"
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    assert main(["compile"]) == 0 and str(folder) in capsys.readouterr().out
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, package.parent)
    build = "from setuptools import build_meta; print(build_meta.build_wheel('.'))"
    with zipfile.ZipFile(run(build).split()[-1]) as wheel:
        assert sum(name.endswith(".kernel") for name in wheel.namelist()) == len(every_kernel())
        wheel.extractall("installed")
    monkeypatch.chdir("installed")
    use = """
        import os, sys, signfull_faiss as sf
        from helpers import Q, X, filled
        from numba.core import event
        assert sf.__file__.startswith(os.getcwd())
        sys.executable = "no child can start"
        with event.install_recorder("numba:compile") as here:
            (index := filled("learned", "links")).upsert(Q, range(16))
            index.subset(range(99)).search(Q, 3), index.rerank(Q[:1], [[1, 2]], 1)
        assert not here.buffer
    """
    run(use)


@pytest.mark.skipif(
    compiler.chosen_target() not in compiler.cpu_tiers(), reason="this CPU is in no tier"
)
def test_the_manuals_image_compiles_nothing_on_either_tier(package):
    """The copy of the package stands for what pip installs, so no container engine is needed."""
    page = (ROOT / "docs" / "serving.md").read_text()
    (command,) = re.findall(r"^RUN signfull-faiss (.*)", page, re.MULTILINE)
    compiles(f"from signfull_faiss._cli.main import main; assert main({command.split()}) == 0")
    read_only = READ_ONLY.format("")
    assert compiles(read_only) == compiles(read_only, NUMBA_CPU_NAME=compiler.AVX2.cpu) == "nowhere"


def test_every_kernel_is_known_to_compile():
    sources = (path.read_text() for path in (ROOT / "signfull_faiss").rglob("*.py"))
    assert sum(source.count("\n@Kernel\n") for source in sources) == len(every_kernel())


def test_numba_without_its_compiler_is_named():
    code = """
        import pytest, helpers
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
            helpers.filled(store="FastScan")
        from signfull_faiss._kernels.compiler import chosen_target, compile_missing
        with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
            compile_missing([chosen_target()])
    """
    run(code, NUMBA_DISABLE_JIT="1")


def test_the_requirements_admit_no_untested_numba_and_no_jax_without_set_mesh():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    allowed = {one.name: one.specifier for one in map(Requirement, listed)}
    assert numba.__version__ in allowed["numba"] and "0.99" not in allowed["numba"]
    assert "0.6.2" not in allowed["jax"]


@pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
def test_a_kernel_that_another_user_could_have_written_is_not_loaded(package):
    assert compiles("import os; os.umask(0)") == "child"
    (path,) = package.rglob("*.kernel")
    assert compiles() == "nowhere"
    path.chmod(0o664)
    assert compiles() == "child"
    if os.getuid() == 0:  # only root may give a file away
        os.chown(path, 65534, -1)
        assert compiles() == "child"


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_kernel_is_not_saved_through_a_symbolic_link(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "other").write_bytes(b"kept")
    (tmp_path / "one.kernel").symlink_to(tmp_path / "other")
    assert compiler.save_kernel_file("one.kernel", b"code") == tmp_path
    assert [(tmp_path / name).read_bytes() for name in ("other", "one.kernel")] == [
        b"kept",
        b"code",
    ]


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_processes_that_start_together_compile_once(package):
    command = python(POLAR.format(before=""))
    processes = [subprocess.Popen(**command, stdout=subprocess.PIPE) for _ in range(3)]
    places = sorted(process.communicate()[0].strip() for process in processes)
    assert places == ["child", "nowhere", "nowhere"]


def test_a_process_that_is_killed_keeps_the_kernels_that_were_ready(package):
    kill = "import os; compiler._say = lambda text: '.' == text and os.kill(os.getpid(), 9)"
    assert subprocess.run(**python(POLAR.format(before=kill))).returncode == -9
    assert compiles() == "nowhere"
