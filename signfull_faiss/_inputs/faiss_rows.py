"""Read the vectors and ids out of a FAISS float index, without modifying it."""

from collections.abc import Callable

import faiss
import numpy as np

from signfull_faiss._inputs import metrics
from signfull_faiss._inputs.lazy_rows import LazyRows

_Reader = Callable[[np.ndarray], np.ndarray]  # from row numbers to vectors
_CHECKED_ROWS = 48


class FaissRows(LazyRows):
    def __init__(self, index: faiss.Index) -> None:
        self._index, self.shape = index, (index.ntotal, index.d)  # keeps its sub-indexes alive
        self.is_lossy = self._keeps_ids = self._is_transformed = False
        self.metric = metrics.BY_FAISS_TYPE.get(index.metric_type)
        if not index.ntotal:
            raise ValueError("expected a FAISS index that holds vectors, got an empty one")
        try:
            self._read, ids = self._open(index)
            self._read(np.zeros(1, np.int64))
            if (self.is_lossy or self._is_transformed) and not self._finds_its_rows(ids):
                raise RuntimeError("FAISS decodes them to vectors that its search does not find")
        except RuntimeError as error:
            raise ValueError(
                f"this {type(index).__name__} cannot give its vectors back "
                f"({str(error).rpartition(': ')[2].strip()}); pass the vectors themselves"
            ) from None
        self.ids = None if np.array_equal(ids, np.arange(index.ntotal)) else ids
        self.auto_increments = self.ids is None and self._keeps_ids

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._read(rows) if len(rows) else np.empty((0, self.shape[1]), np.float32)

    def _finds_its_rows(self, ids: np.ndarray) -> bool:
        """Some of FAISS's decoders give wrong vectors without an error, as a saved PCAW does."""
        rows = np.unique(np.linspace(0, len(ids) - 1, _CHECKED_ROWS).astype(np.int64))
        x = self._read(rows)
        D, I = self._index.search(x, 10)
        if (ids[rows, None] == I).any(axis=1).mean() >= 1 / 3:
            return True
        # Under ip, or among copies, a row need not find itself. Then its best score must be right.
        order, metric = np.argsort(ids), metrics.BY_FAISS_TYPE.get(self._index.metric_type)
        best = self._read(order.take(ids.searchsorted(I[:, 0], sorter=order), mode="clip"))
        if metric is None or (best == x).all(axis=1).mean() >= 1 / 3:
            return True
        expected = metric.reported(metric.exact(best, x), True)
        return bool(np.median(np.abs(D[:, 0] - expected)) <= 0.3 * np.median(np.abs(expected)))

    def _open(self, part: faiss.Index) -> tuple[_Reader, np.ndarray]:
        index = faiss.downcast_index(part)
        self._keeps_ids |= isinstance(index, faiss.IndexIDMap | faiss.IndexIVF)
        if isinstance(index, faiss.IndexIDMap):
            read, positions = self._open(index.index)
            return read, faiss.vector_to_array(index.id_map)[positions]
        if isinstance(index, faiss.IndexPreTransform):
            return self._open_pre_transform(index)
        if isinstance(index, faiss.IndexRefine):
            return self._open(index.refine_index)
        if isinstance(index, faiss.IndexHNSW | faiss.IndexNSG):
            return self._open(index.storage)
        self.is_lossy |= not isinstance(index, faiss.IndexFlat | faiss.IndexIVFFlat)
        if isinstance(index, faiss.IndexIVF):
            return _open_lists(index)
        return index.reconstruct_batch, np.arange(index.ntotal)

    def _open_pre_transform(self, index: faiss.IndexPreTransform) -> tuple[_Reader, np.ndarray]:
        read, ids = self._open(index.index)
        transforms = map(index.chain.at, range(index.chain.size()))
        chain = list(map(faiss.downcast_VectorTransform, transforms))
        self._is_transformed = True
        self.is_lossy |= any(step.d_out < step.d_in for step in chain)
        if any(isinstance(step, faiss.NormalizationTransform) for step in chain):
            self.metric = self.metric and metrics.COSINE

        def read_originals(rows: np.ndarray) -> np.ndarray:
            x = read(rows)
            for step in reversed(chain):
                x = step.reverse_transform(x)
            return x

        return read_originals, ids


def _open_lists(index: faiss.IndexIVF) -> tuple[_Reader, np.ndarray]:
    """Read an IVF index in id order, without a direct map: making one would modify the index."""
    if isinstance(index, faiss.IndexIVFRaBitQFastScan):
        raise RuntimeError("FAISS decodes its codes wrongly")
    if isinstance(index, faiss.IndexIVFFastScan) and index.fine_quantizer is None:
        # FAISS leaves this unset when it reads the index from a file, and would then crash.
        if isinstance(index, faiss.IndexIVFPQFastScan):
            index.fine_quantizer = index.pq
        elif not isinstance(index, faiss.IndexIVFSQFastScan):
            raise RuntimeError("FAISS has no decoder for it once it has been saved")
    ids, starts = _listed_ids(index)
    order = np.argsort(ids, kind="stable")

    def read(rows: np.ndarray) -> np.ndarray:
        x, places = np.empty((len(rows), index.d), np.float32), order[rows]
        lists = starts.searchsorted(places, "right") - 1
        offsets = places - starts[lists]
        for vector, number, offset in zip(x, lists.tolist(), offsets.tolist(), strict=True):
            index.reconstruct_from_offset(number, offset, faiss.swig_ptr(vector))
        return x

    return read, ids[order]


def faiss_ids(index: faiss.Index) -> np.ndarray:
    """The distinct ids of one of FAISS's own indexes, in ascending order."""
    inner = faiss.downcast_index(index)
    if isinstance(inner, faiss.IndexIDMap):
        return np.unique(faiss.vector_to_array(inner.id_map))
    if isinstance(inner, faiss.IndexPreTransform):
        return faiss_ids(inner.index)
    if isinstance(inner, faiss.IndexIVF):
        return np.unique(_listed_ids(inner)[0])
    return np.arange(inner.ntotal)


def _listed_ids(index: faiss.IndexIVF) -> tuple[np.ndarray, np.ndarray]:
    """The ids in all the lists, and where each list starts among them."""
    contents = index.invlists
    sizes = np.array([contents.list_size(number) for number in range(index.nlist)], np.int64)
    if sizes.sum() != index.ntotal:
        raise RuntimeError("its lists do not hold every vector")
    starts, ids = sizes.cumsum() - sizes, np.empty(index.ntotal, np.int64)
    for number in np.flatnonzero(sizes).tolist():
        own, size = contents.get_ids(number), int(sizes[number])
        ids[starts[number] :][:size] = faiss.rev_swig_ptr(own, size)
        contents.release_ids(number, own)
    return ids, starts
