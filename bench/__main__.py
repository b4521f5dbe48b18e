"""python -m bench [STUDY ...]: measure, and write tables and plots to bench/results/."""

import importlib
import os
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

from bench import measure

STUDIES = (
    "peers",
    "million",
    "bits",
    "lengths",
    "encoders",
    "kernels",
    "workflows",
    "thresholds",
    "wide",
    "paper",
    "device",
    "scale",
)


def main() -> None:
    parser = ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--sets", nargs="+", metavar="NAME", help="for peers: only these data sets")
    parser.add_argument("--libsvm", nargs="+", type=Path, metavar="FILE", help="for paper")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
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
    arguments = {"peers": options.sets, "paper": options.libsvm}.get(study) or []
    print(measure.machine(), flush=True)
    for name, table in importlib.import_module(f"bench.{study}").run(*arguments):
        print(f"\n## {name}\n\n{table}", flush=True)
        (measure.RESULTS / f"{name}.md").write_text(table + "\n")


main()
