"""The command line."""

import json
import lzma
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from signfull_faiss import __version__
from signfull_faiss._cli import compare, readers
from signfull_faiss._io import container


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except ModuleNotFoundError as error:
        print(f"error: this needs {error.name}; install the 'compare' extra", file=sys.stderr)
    except (ValueError, OSError, EOFError, lzma.LZMAError) as error:
        print(f"error: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1


def _parser() -> ArgumentParser:
    parser = ArgumentParser("signfull-faiss", description="One-bit vector search for FAISS.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{compare,info}")

    comparing = commands.add_parser("compare", help="measure our indexes and FAISS's on your data")
    comparing.set_defaults(run=compare.run)
    add = comparing.add_argument
    add("vectors", type=Path, metavar="VECTORS", help=readers.FORMATS)
    add("--queries", type=Path, metavar="FILE", help="by default, rows held out of VECTORS")
    add("--metric", choices=["cosine", "ip", "l2"], help="by default the file's own, or cosine")
    add("-k", type=int, default=10, help="neighbours for each query (default 10)")
    add("--max-rows", type=int, default=100_000, metavar="N", help="sample size (default 100000)")
    add("--plot", type=Path, metavar="FILE", help="draw recall against speed")

    describing = commands.add_parser("info", help="verify and describe a saved index")
    describing.set_defaults(run=_info)
    describing.add_argument("file", type=Path, metavar="FILE")
    for command in (comparing, describing):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def _info(options: Namespace) -> None:
    settings, arrays = container.read(options.file, mmap=True)
    folders = (("rows" in name.split("/") or "column/" in name, a) for name, a in arrays.items())
    facts = settings | {
        "custom_ids": any(name.endswith("ids") for name in arrays),
        "file_bytes": options.file.stat().st_size,
        "code_bytes": sum(array.nbytes for per_row, array in folders if per_row),
    }
    print(json.dumps(facts, indent=2) if options.json else "\n".join(_lines(facts)))


def _lines(facts: dict[str, Any], prefix: str = "") -> list[str]:
    lines = []
    for name, value in facts.items():
        nested = isinstance(value, dict)
        lines += _lines(value, f"{prefix}{name}.") if nested else [f"{prefix + name:18} {value}"]
    return lines
