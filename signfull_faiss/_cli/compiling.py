"""`signfull-faiss compile`."""

from argparse import Namespace

from signfull_faiss._kernels import compiler
from signfull_faiss._kernels.compiler import compile_missing, every_kernel


def run(options: Namespace) -> None:
    """Put every kernel in one folder, which can then be shipped."""
    wanted = list(
        dict.fromkeys([compiler.chosen_target(), *(compiler.cpu_tiers() if options.all else ())])
    )
    contents, folder = compile_missing(wanted), None
    for target in wanted:
        names = [compiler.kernel_file_name(kernel, target) for kernel in every_kernel()]
        for name in names:
            if not (folder := compiler.save_kernel_file(name, contents[name])):
                raise OSError("no folder for the kernels can be written to: set NUMBA_CACHE_DIR")
        print(f"{len(names)} kernels for {target.cpu} are in {folder}")
