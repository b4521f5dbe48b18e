"""The command line."""

import io
import os
import sys
from argparse import ArgumentParser
from pathlib import Path

from signfull_faiss import __version__
from signfull_faiss._cli import commands, compare, info
from signfull_faiss._inputs import metrics
from signfull_faiss._readers import formats


def main(arguments: list[str] | None = None) -> int:
    # Ids and names of files may have any letters, whatever the locale can encode.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except ModuleNotFoundError as error:
        extra = "parquet" if "pyarrow" in str(error.name) else "compare"
        print(f"error: this needs {error.name}; install the {extra!r} extra", file=sys.stderr)
    except BrokenPipeError:  # as when the results go to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, RuntimeError) as error:
        print(f"error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1


def _as_utf8(argument: str) -> str:
    """Under an ASCII locale, Python leaves the bytes of other letters undecoded."""
    return argument.encode(errors="surrogateescape").decode(errors="surrogateescape")


def _parser() -> ArgumentParser:
    parser = ArgumentParser("signfull-faiss", description="One-bit vector search for FAISS.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(
        required=True, metavar="{build,search,add,remove,compact,compare,info,compile}"
    )

    building = subparsers.add_parser("build", help="make an index that reaches a recall")
    building.set_defaults(run=commands.build)
    add = building.add_argument
    add("vectors", type=Path, nargs="+", metavar="FILE", help=f"or folders: {formats.FORMATS}")
    add("-o", "--output", type=Path, metavar="INDEX", required=True, help="where to save it")
    add("--recall", type=float, default=0.95, help="of the k nearest (default 0.95)")
    add("--max-bytes", type=int, metavar="N", help="the most that a vector may take")
    add("--seed", type=int, default=0)

    searching = subparsers.add_parser("search", help="write each query's nearest ids as CSV")
    searching.set_defaults(run=commands.search)
    add = searching.add_argument
    add("index", type=Path, metavar="INDEX")
    add("queries", type=Path, metavar="QUERIES", help=formats.FORMATS)
    add("-o", "--output", type=Path, metavar="FILE", help="CSV, unless it ends in .json or .jsonl")

    adding = subparsers.add_parser("add", help="add vectors, and replace those whose ids exist")
    adding.set_defaults(run=commands.add)
    add = adding.add_argument
    add("index", type=Path, metavar="INDEX")
    add("vectors", type=Path, nargs="+", metavar="FILE", help=f"or folders: {formats.FORMATS}")

    removing = subparsers.add_parser("remove", help="remove vectors by their ids")
    removing.set_defaults(run=commands.remove)
    add = removing.add_argument
    add("index", type=Path, metavar="INDEX")
    add("ids", type=_as_utf8, nargs="*", metavar="ID")
    add("--from", dest="ids_from", type=Path, metavar="FILE", help="more ids, one on each line")

    compacting = subparsers.add_parser("compact", help="erase removed vectors from the file")
    compacting.set_defaults(run=commands.compact)
    compacting.add_argument("index", type=Path, metavar="INDEX")

    comparing = subparsers.add_parser(
        "compare", help="measure our indexes and FAISS's on your data"
    )
    comparing.set_defaults(run=compare.run)
    add = comparing.add_argument
    add("vectors", type=Path, metavar="VECTORS", help=formats.FORMATS)
    add("--max-rows", type=int, default=100_000, metavar="N", help="sample size (default 100000)")
    add("--plot", type=Path, metavar="FILE", help="draw recall against speed")

    describing = subparsers.add_parser("info", help="verify and describe a saved index")
    describing.set_defaults(run=info.run)
    describing.add_argument("file", type=Path, metavar="FILE")

    kernels = subparsers.add_parser("compile", help="compile the kernels now, and not on first use")
    kernels.set_defaults(run=commands.compile_kernels)
    kernels.add_argument("--all", action="store_true", help="for AVX2 and for AVX-512, on x86-64")

    for add in (building.add_argument, comparing.add_argument):
        add("--queries", type=Path, metavar="FILE", help="by default, held-out vectors")
        add("--metric", choices=list(metrics.BY_NAME), help="by default the file's own, or cosine")
    for add in (building.add_argument, searching.add_argument, comparing.add_argument):
        add("-k", type=int, default=10, help="neighbours for each query (default 10)")
    for add in (command.add_argument for command in (building, adding, searching, comparing)):
        add("--column", type=_as_utf8, metavar="NAME", help="of vectors; or a prefix, or x,y,z")
    for add in (building.add_argument, adding.add_argument):
        add("--id-column", type=_as_utf8, metavar="NAME", help="by default id, key or the like")
    for command in (comparing, describing):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser
