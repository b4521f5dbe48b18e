"""python -m bench [STUDY ...]: measure, and write the rows to bench/results.json."""

import importlib
import os
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

from bench import measure
from signfull_faiss._cli.compare import markdown_table

STUDIES = (
    "frontier",
    "building",
    "compiling",
    "work",
    "bytes",
    "tuning",
    "questions",
    "streaming",
    "disk",
    "refresh",
    "shards",
    "durability",
    "interrupts",
    "calls",
    "plugin",
    "stores",
    "relevance",
    "multi",
    "device",
    "gpu",
    "paper",
    "charts",
)


def main() -> None:
    parser = ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument(
        "--only", nargs="+", metavar="NAME", help="some of a study's data sets or parts"
    )
    parser.add_argument("--libsvm", nargs="+", type=Path, metavar="FILE", help="for paper")
    options = parser.parse_args()
    unknown = set(options.studies) - set(STUDIES)
    if unknown:
        parser.error(f"expected studies among {', '.join(STUDIES)}, got {unknown.pop()}")
    pinned = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & set(os.environ)
    if len(options.studies) != 1 or pinned:
        # A process for each study, so that none inherits another's memory or a slowed BLAS.
        environment = {name: value for name, value in os.environ.items() if name not in pinned}
        flags = [argument for argument in sys.argv[1:] if argument not in options.studies]
        for study in options.studies or STUDIES:
            command = [sys.executable, "-m", "bench", study, *flags]
            subprocess.run(command, env=environment, check=True)
        return
    study = options.studies[0]
    measure.RESULTS.mkdir(exist_ok=True)
    arguments = (options.libsvm if study == "paper" else options.only) or []
    print(measure.machine(), flush=True)
    for name, rows in importlib.import_module(f"bench.studies.{study}").run(*arguments):
        header = list(dict.fromkeys(key for row in rows for key in row))
        cells = ([row.get(key, "") for key in header] for row in rows)
        print(f"\n## {name}\n\n{markdown_table(header, cells)}", flush=True)
        measure.save_table(name, study, rows)


if __name__ == "__main__":
    main()
