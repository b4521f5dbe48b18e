"""A child process that compiles kernels: python -m <this module> FOLDER KERNEL...

Numba optimises each function that a kernel calls, emits its machine code, and then does both again
inside each of its callers. Here those functions stay as LLVM's intermediate code until the kernel
is whole, so each is optimised once. Nothing that is compiled in this process can run in it.
"""

import gc
import os
import shutil
import sys
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

from llvmlite import ir
from numba.core import codegen, registry
from numba.core.codegen import CodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.targetconfig import TargetConfig

from signfull_faiss._kernels import compiler
from signfull_faiss._kernels.compiler import Kernel, every_kernel
from signfull_faiss._runtime.durable import write_atomically


class _Unoptimised(codegen.JITCodeLibrary):
    """One function's intermediate code, and the libraries of the functions that it calls."""

    def _optimize_functions(self, module: ir.Module) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Whole(codegen.JITCodeLibrary):
    """A kernel and all that it calls."""

    def __init__(self, kernel: _Unoptimised, entry: str) -> None:
        super().__init__(kernel.codegen, kernel.name)
        self.enable_object_caching()
        self._final_module = module = kernel._final_module
        for library in reversed(list(_callees_first(kernel, set()))[:-1]):
            module.link_in(library._final_module, preserve=True)
        for function in module.functions:  # so that LLVM may drop the arguments that go unused
            if not function.is_declaration and function.name != entry:
                function.linkage = "internal"
        self.finalize()

    def _optimize_final_module(self) -> None:
        # Level 3 would take half as long again, for kernels that are no faster.
        builder = self._codegen._pass_builder(opt=2)
        builder.getModulePassManager().run(self._final_module, builder)


def _callees_first(library: CodeLibrary, seen: set[CodeLibrary]) -> Iterator[CodeLibrary]:
    seen.add(library)
    for callee in library._linking_libraries:
        if callee not in seen:
            yield from _callees_first(callee, seen)
    yield library


@global_compiler_lock
def _compile_into(kernel: Kernel, file: IO[bytes]) -> None:
    result = kernel.compile_here()
    library = _Whole(result.library, result.fndesc.llvm_cpython_wrapper_name)
    file.write(compiler.pack_result(result._replace(library=library)))


def _claim(path: Path) -> bool:
    """Take a kernel unless another child has: it goes to the first that creates a file."""
    try:
        path.with_suffix(".claimed").touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _end_with_the_parent(folder: Path) -> None:
    """Clean up and exit if the parent is killed, which closes our standard input."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main(folder: Path, names: list[str]) -> None:
    threading.Thread(target=_end_with_the_parent, args=[folder], daemon=True).start()
    gc.disable()  # it would take a fifth of the time
    # Numba compares its flags at every look-up of a function, and builds two dicts to do so.
    TargetConfig.values = lambda flags: flags._values
    context, kernels = registry.cpu_target.target_context, every_kernel()
    context.refresh()  # Numba's own runtime is compiled in the usual way
    context.codegen()._library_class = _Unoptimised
    context.codegen().set_env = lambda *_: None
    for name in names:
        path = folder / compiler.kernel_file_name(name, compiler.numba_target())
        if _claim(path):
            write_atomically(path, partial(_compile_into, kernels[name]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
    os._exit(0)  # freeing LLVM's objects one by one would take another second
