"""Find new tokens' centroids. They take the place of a query's vectors in the lanes."""

from numba import float32, int32

from signfull_faiss._kernels.compiling import Kernel, step
from signfull_faiss._kernels.layout import Floats, Floats2, Ints
from signfull_faiss._kernels.maxsim.layout import LANES, Quantizer, QueryLanes
from signfull_faiss._kernels.maxsim.query import fill_lanes, products
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, full, load, multiply_add, store


@Kernel
def nearest_centroids(
    directions: Floats2,
    lengths: Floats,
    biases: Floats,
    quantizer: Quantizer,
    scratch: QueryLanes,
    lists: Ints,
) -> None:
    """`biases` has -|c|^2 / 2 for each centroid c. `lists` is padded to a multiple of `LANES`."""
    for at in range(0, len(directions), LANES):
        fill_lanes(directions[at : at + LANES], lengths[at : at + LANES], quantizer, scratch)
        weights = load(scratch.weights, 0, 32)
        best, numbers = full(32, -3e38, float32), full(32, 0, int32)
        for first in range(0, len(biases), 2):
            second = min(first + 1, len(biases) - 1)
            of_first, of_second = products(quantizer.nodes, first, second, scratch)
            scores = multiply_add(of_first, weights, biases[first])
            best, numbers = _keep_better(scores, first, best, numbers)
            scores = multiply_add(of_second, weights, biases[second])
            best, numbers = _keep_better(scores, second, best, numbers)
        store(lists, at, numbers)


@step
def _keep_better(scores: Lanes, number: int, best: Lanes, numbers: Lanes) -> tuple[Lanes, Lanes]:
    return lanes.maximum(best, scores), lanes.where(scores > best, number, numbers)
