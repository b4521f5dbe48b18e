"""Read the vectors and ids out of a FAISS float index, without modifying it."""

from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from signfull_faiss._inputs import metrics
from signfull_faiss._inputs.joined import LazyRows

Reader = Callable[[np.ndarray], np.ndarray]  # from row numbers to vectors


class FaissRows(LazyRows):
    def __init__(self, index: faiss.Index) -> None:
        self._index, self.shape = index, (index.ntotal, index.d)  # keeps its sub-indexes alive
        self.is_lossy = False
        self.metric = metrics.BY_FAISS_TYPE.get(index.metric_type)
        if not index.ntotal:
            raise ValueError("expected a FAISS index that holds vectors, got an empty one")
        try:
            self._read, ids = self._opened(index)
            self._read(np.zeros(1, np.int64))
        except RuntimeError as error:
            raise ValueError(
                f"this {type(index).__name__} cannot give its vectors back "
                f"({str(error).rpartition(': ')[2].strip()}); pass the vectors themselves"
            ) from None
        self.ids = None if np.array_equal(ids, np.arange(index.ntotal)) else ids

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._read(rows) if len(rows) else np.empty((0, self.shape[1]), np.float32)

    def _opened(self, part: Any) -> tuple[Reader, np.ndarray]:
        index = faiss.downcast_index(part)
        if isinstance(index, faiss.IndexIDMap):
            read, positions = self._opened(index.index)
            return read, faiss.vector_to_array(index.id_map)[positions]
        if isinstance(index, faiss.IndexPreTransform):
            return self._untransformed(index)
        if isinstance(index, faiss.IndexRefine):
            return self._opened(index.refine_index)
        if isinstance(index, faiss.IndexHNSW | faiss.IndexNSG):
            return self._opened(index.storage)
        self.is_lossy |= not isinstance(index, faiss.IndexFlat | faiss.IndexIVFFlat)
        if isinstance(index, faiss.IndexIVF):
            return _from_lists(index)
        return index.reconstruct_batch, np.arange(index.ntotal)

    def _untransformed(self, index: faiss.IndexPreTransform) -> tuple[Reader, np.ndarray]:
        read, ids = self._opened(index.index)
        transforms = map(index.chain.at, range(index.chain.size()))
        chain = list(map(faiss.downcast_VectorTransform, transforms))
        self.is_lossy |= any(step.d_out < step.d_in for step in chain)
        if any(isinstance(step, faiss.NormalizationTransform) for step in chain):
            self.metric = self.metric and metrics.COSINE

        def reversed_rows(rows: np.ndarray) -> np.ndarray:
            x = read(rows)
            for step in reversed(chain):
                x = step.reverse_transform(x)
            return x

        return reversed_rows, ids


def _from_lists(index: faiss.IndexIVF) -> tuple[Reader, np.ndarray]:
    """Read an IVF index in id order, without a direct map: making one would modify the index."""
    contents = index.invlists
    sizes = np.array([contents.list_size(number) for number in range(index.nlist)], np.int64)
    if sizes.sum() != index.ntotal:
        raise RuntimeError("its lists do not hold every row")
    starts, ids = sizes.cumsum() - sizes, np.empty(index.ntotal, np.int64)
    for number in np.flatnonzero(sizes).tolist():
        own, size = contents.get_ids(number), int(sizes[number])
        ids[starts[number] :][:size] = faiss.rev_swig_ptr(own, size)
        contents.release_ids(number, own)
    order = np.argsort(ids, kind="stable")

    def read(rows: np.ndarray) -> np.ndarray:
        x, places = np.empty((len(rows), index.d), np.float32), order[rows]
        lists = starts.searchsorted(places, "right") - 1
        offsets = places - starts[lists]
        for vector, number, offset in zip(x, lists.tolist(), offsets.tolist(), strict=True):
            index.reconstruct_from_offset(number, offset, faiss.swig_ptr(vector))
        return x

    return read, ids[order]
