"""An earlier commit of the package under another name, so that both can run in one process."""

import importlib
import io
import subprocess
import sys
import tarfile
from pathlib import Path
from types import ModuleType

from bench.datasets import CACHE

LAST = "7a21be2"


def package(commit: str = LAST) -> ModuleType:
    name, folder = f"signfull_{commit}", CACHE / "released"
    if not (folder / name).exists():
        command = ["git", "archive", f"{commit}:signfull_faiss"]
        archive = subprocess.run(
            command, cwd=Path(__file__).parent.parent, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            for member in filter(tarfile.TarInfo.isfile, files):
                (path := folder / name / member.name).parent.mkdir(parents=True, exist_ok=True)
                source = files.extractfile(member).read()
                path.write_bytes(source.replace(b"signfull_faiss", name.encode()))
    sys.path.append(str(folder))
    return importlib.import_module(name)
