"""Results as FAISS returns them: in arrays that the caller gives, as tensors, or as ids alone."""

import sys
from typing import Any

import faiss
import numpy as np
from numpy.typing import ArrayLike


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
            outputs[place] = _fill_output(output, results[place])
    return tuple(outputs)


def assign(
    index: faiss.Index, x: ArrayLike, k: int, labels: np.ndarray | None = None
) -> np.ndarray:
    """Search, and return only the ids."""
    return index.search(x, k, I=labels)[1]


def _fill_output(output: Any, result: np.ndarray) -> Any:
    dtype = str(getattr(output, "dtype", type(output).__name__)).removeprefix("torch.")
    if dtype != result.dtype.name or tuple(output.shape) != result.shape:
        raise ValueError(
            f"expected an array to fill of {result.dtype} and shape {result.shape}, "
            f"got {dtype} and shape {tuple(getattr(output, 'shape', ()))}"
        )
    output[...] = sys.modules["torch"].from_numpy(result) if hasattr(output, "detach") else result
    return output
