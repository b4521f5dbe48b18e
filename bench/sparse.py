"""Sparse rows as wide as the paper's widest, beside scikit-learn on a twelfth of the columns."""

import io

import numpy as np
from scipy import sparse
from sklearn.random_projection import GaussianRandomProjection

import signfull_faiss as sf
from bench.measure import Tables, megabytes, table
from signfull_faiss._cli.measuring.harness import seconds

_ROWS, _FILLED, _NBITS = 10_000, 100, 256


def run() -> Tables:
    x, narrow, file = _sparse(12_183_626), _sparse(1_000_000), io.BytesIO()
    index = sf.SignFullIndex(x.shape[1], _NBITS, encoder="gaussian")
    steps = {
        "add 10,000 x 12,183,626": lambda: index.add(x),
        "search 1,000 of them": lambda: index.search(x[:1000], 10),
        # Last, since the peak is that of the whole process so far.
        "`GaussianRandomProjection` of 10,000 x 1,000,000": lambda: GaussianRandomProjection(
            _NBITS, random_state=0
        ).fit_transform(narrow),
    }
    rows = [[name, f"{seconds(s):.1f}", f"{megabytes('VmHWM'):,.0f}"] for name, s in steps.items()]
    sf.write_index(index, file)
    steps = table(["step", "seconds", "process peak, MB"], rows)
    yield "sparse", [*steps, {"step": f"the saved index takes {file.tell():,} bytes"}]


def _sparse(d: int) -> sparse.csr_array:
    rng, count = np.random.default_rng(0), _ROWS * _FILLED
    parts = (
        rng.random(count, np.float32),
        rng.integers(d, size=count),
        np.arange(_ROWS + 1) * _FILLED,
    )
    return sparse.csr_array(parts, (_ROWS, d))
