"""FAISS's conventions for a call's results: arrays to fill, and tensors for tensors."""

import sys
from typing import Any

import numpy as np


def deliver_results(like: Any, results: tuple[np.ndarray, ...], *given: Any) -> Any:
    """The results, copied into any arrays that the caller has given for them.

    As in FAISS, a tensor gets tensors back once `faiss.contrib.torch_utils` has been imported.
    """
    outputs = list(results)
    if hasattr(like, "detach") and "faiss.contrib.torch_utils" in sys.modules:
        signed = (a.astype(np.int64) if a.dtype == np.uint64 else a for a in results)
        outputs = [sys.modules["torch"].from_numpy(a).to(like.device) for a in signed]
    for place, output in enumerate(given):
        if output is not None:
            outputs[place] = _filled(output, results[place])
    return tuple(outputs)


def assign(index: Any, x: Any, k: int, labels: Any = None) -> np.ndarray:
    """The ids alone, from `search`."""
    return index.search(x, k, I=labels)[1]


def _filled(output: Any, result: np.ndarray) -> Any:
    dtype = str(getattr(output, "dtype", type(output).__name__)).removeprefix("torch.")
    if dtype != result.dtype.name or tuple(output.shape) != result.shape:
        raise ValueError(
            f"expected an array to fill of {result.dtype} and shape {result.shape}, "
            f"got {dtype} and shape {tuple(getattr(output, 'shape', ()))}"
        )
    output[...] = sys.modules["torch"].from_numpy(result) if hasattr(output, "detach") else result
    return output
