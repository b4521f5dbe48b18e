"""Real data for the examples, from packages that are already installed."""

import ast
import sysconfig
from pathlib import Path

import faiss
import numpy as np
from sklearn.datasets import load_digits


def digits():
    """scikit-learn's handwritten digits as unit vectors: a database, and 200 queries."""
    x = np.random.default_rng(0).permutation(load_digits().data).astype(np.float32)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return x[200:], x[:200]


def recall(found, xb, xq):
    """The share of each query's true 10 nearest that were found."""
    truth = faiss.knn(xq, xb, 10)[1]
    return (found[:, :, None] == truth[:, None]).any(axis=1).mean()


def docstrings(pattern="*.py"):
    """The docstring of each public function in these modules of Python's standard library."""
    found = {}
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob(pattern)):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef) and node.name[0] != "_":
                found[f"{path.stem}.{node.name}"] = ast.get_docstring(node)
    return {name: " ".join(text.split()) for name, text in found.items() if text}
