"""A tuned index as FAISS's own: our lists, with 4-bit PQ to scan and a scalar quantiser to refine.

FAISS has no form for our records, so they are decoded and coded again. The new index is then
measured on some of its rows, and given the least effort that finds as much as ours does.
"""

from collections.abc import Iterator

import faiss
import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.export import assemble_index
from signfull_faiss._core.engine import Results
from signfull_faiss._core.state import State
from signfull_faiss._inputs.lazy_rows import LazyRows
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.measuring import exact_evaluation, measure
from signfull_faiss._tuning.truth import GroundTruth

_FEWEST_FOR_PQ, _TRAINING_ROWS, _CHUNK = 256, 2**14, 2**14
_REFINEMENTS = ("SQ8", "SQfp16", "Flat")  # the first that loses next to nothing
_K_FACTORS = (4, 8, 16, 64, 256)
_QUERIES = 1000
_NEAR_ENOUGH = 0.003  # of recall


class _DecodedRows(LazyRows):
    def __init__(self, state: State) -> None:
        self._engine, self.shape = state.engine, (len(state.table), state.d)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._engine.decode(self._engine.table.store.take(rows))

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        return ((part, self[part]) for part in slices(self.shape[0], _CHUNK))


def export_vectors(state: State) -> faiss.Index:
    """Export an index that has no tombstones as an `IndexFlat` of its decoded vectors."""
    index = faiss.IndexFlat(state.d, state.metric.faiss_type)
    for _, chunk in _DecodedRows(state).chunks():
        index.add(chunk)
    return _add_ids_and_transform(state, index)


def export_lists(state: IvfState) -> faiss.Index:
    """Export a self-tuning index that has codes, and no tombstones."""
    codec, settings, x = state.codec, state.settings, _DecodedRows(state)
    if len(state.table) < _FEWEST_FOR_PQ:
        return export_vectors(state)
    truth = GroundTruth(x, None, settings.usual_k, codec.metric, codec.encoder.seed)
    ours = measure(state, exact_evaluation(state, truth), settings.candidates)
    scan = _build_lists(codec, state.table, x)
    index = _tune_search(scan, x, truth, ours.recall.mean - _NEAR_ENOUGH)
    return _add_ids_and_transform(state, index)


def _add_ids_and_transform(state: State, index: faiss.Index) -> faiss.Index:
    chain = [faiss.NormalizationTransform(state.d)] if state.metric.normalises else []
    return assemble_index(chain, index, state.table.ids.fixed)


def _build_lists(codec: Codec, table: Table, x: _DecodedRows) -> faiss.IndexIVFPQFastScan:
    n, d = x.shape
    kind, store = codec.metric.faiss_type, table.store
    centroids, homes = np.zeros((1, d), np.float32), np.zeros(n, np.int64)
    if codec.centroids:
        centroids = codec.centroids.at(codec.centroids.lists)
        homes = codec.centroids.lists.searchsorted(store.homes_of(np.arange(n))).astype(np.int64)
    assert codec.mean is not None
    centroids += codec.mean
    # FAISS ranks lists by inner product, so under cosine the centroids must be of unit length.
    routes = codec.metric.prepared(centroids)[0]
    quantiser = faiss.IndexFlat(d, kind)
    quantiser.add(routes)
    plain = faiss.IndexIVFPQ(quantiser, d, len(routes), d // 2 if d % 2 == 0 else d, 4, kind)
    sample = np.arange(0, n, n // _TRAINING_ROWS + 1)
    plain.pq.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
    plain.pq.train(x[sample] - routes[homes[sample]])
    plain.is_trained = True
    for part, chunk in x.chunks():
        plain.add_core(len(chunk), faiss.swig_ptr(chunk), None, faiss.swig_ptr(homes[part]))
    scan = faiss.IndexIVFPQFastScan(plain)
    scan.referenced_objects = [plain, quantiser]
    scan.precompute_table()
    return scan


def _tune_search(
    scan: faiss.IndexIVF, x: _DecodedRows, truth: GroundTruth, target: float
) -> faiss.Index:
    index = faiss.IndexRefine(scan, _build_refinement(x, truth, scan.metric_type, target))
    selectors = (faiss.IDSelectorNot(faiss.IDSelectorBatch(rows)) for rows in truth.held_out)
    tests = list(zip(truth.queries[:_QUERIES], selectors, strict=False))

    def search(query: np.ndarray, selector: faiss.IDSelector) -> Results:
        base = faiss.SearchParametersIVF(sel=selector, nprobe=scan.nprobe)
        params = faiss.IndexRefineSearchParameters(k_factor=index.k_factor, base_index_params=base)
        return index.search(query, truth.k, params=params)

    def recall(nprobe: int, k_factor: int) -> float:
        scan.nprobe, index.k_factor = nprobe, k_factor
        found = [search(query[None], selector) for query, selector in tests]
        return truth.recall(*map(np.vstack, zip(*found, strict=True))).mean

    nprobe, factors = 1, list(_K_FACTORS)
    while (reached := recall(nprobe, factors[0])) < target:
        is_last = nprobe == scan.nlist
        if factors[1:] and (is_last or recall(nprobe, factors[1]) > reached + _NEAR_ENOUGH):
            factors.pop(0)
        elif is_last:
            break
        else:
            nprobe = min(nprobe + 1 + nprobe // 2, scan.nlist)
    low = nprobe * 2 // 3
    while nprobe - low > 1 + nprobe // 20:
        middle = (low + nprobe) // 2
        low, nprobe = (low, middle) if recall(middle, factors[0]) >= target else (middle, nprobe)
    scan.nprobe, index.k_factor = nprobe, factors[0]
    return index


def _build_refinement(x: _DecodedRows, truth: GroundTruth, kind: int, target: float) -> faiss.Index:
    ranges = [extreme(chunk, axis=0) for _, chunk in x.chunks() for extreme in (np.min, np.max)]
    nearest = truth.nearest[:200].clip(0)
    vectors = x[nearest.ravel()]
    for name in _REFINEMENTS:
        index = faiss.index_factory(x.shape[1], name, kind)
        index.train(np.array(ranges))
        coded = index.sa_decode(index.sa_encode(vectors)).reshape(*nearest.shape, -1)
        with np.errstate(invalid="ignore"):  # half precision may overflow, and then fails the test
            scores = truth.metric.exact(coded, truth.queries[: len(nearest), None])
        found = np.take_along_axis(nearest, np.argsort(-scores, axis=1), axis=1)
        if truth.recall(scores, found).mean >= (1 + target) / 2:
            break
    for _, chunk in x.chunks():
        index.add(chunk)
    return index
