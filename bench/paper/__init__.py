"""Reproduce "Sign-Full Random Projections": its theory, its simulations and its experiments."""

from pathlib import Path

from bench.measure import Tables
from bench.paper import retrieval, simulation


def run(*libsvm_files: Path) -> Tables:
    yield from simulation.run()
    yield from retrieval.run(libsvm_files)
