"""Run a field of contenders side by side, on the harness that `signfull-faiss compare` uses."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from bench.measure import with_peak
from signfull_faiss._measuring import harness
from signfull_faiss._measuring.contenders import Contender

K = 10


def compete(
    field: Sequence[Contender], xb: np.ndarray, xq: np.ndarray, metric: str, rounds: int = 5
) -> list[dict]:
    """Everyone trains on the same first rows of the database."""
    truth, built, peaks = harness.exact_neighbours(xb, xq, metric, K), [], {}
    for contender in field:
        with warnings.catch_warnings(action="ignore"):  # uncentred indexes compete on purpose
            one, peaks[contender.name] = with_peak(
                partial(harness.build, contender, xb, xb[: harness.TRAINING_ROWS])
            )
        built.append(one)
    results = harness.measure(built, xq, truth, rounds)
    return [asdict(result) | {"build_peak_mb": round(peaks[result.name])} for result in results]
