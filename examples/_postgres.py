"""A PostgreSQL server of our own, on 127.0.0.1, for as long as an example needs it."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import psycopg


@contextmanager
def connection():
    if not shutil.which("pg_ctl"):
        sys.exit("This needs PostgreSQL on the PATH: conda install -c conda-forge pgvector")
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL will not run as root
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:

        def pg_ctl(*arguments):
            command = ["pg_ctl", "--silent", "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True)

        if user:
            shutil.chown(folder, user)
        pg_ctl("initdb", "-o", "--auth=trust --username=example")
        pg_ctl("start", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k ''")
        try:
            address = {"host": "127.0.0.1", "port": port, "user": "example", "dbname": "postgres"}
            with psycopg.connect(**address) as opened:
                yield opened
        finally:
            pg_ctl("stop", "-m", "immediate")
