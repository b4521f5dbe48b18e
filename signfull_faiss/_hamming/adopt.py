"""Take over the sign bits of a FAISS index, as they are."""

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders import Adopted, require_small_matrix
from signfull_faiss._hamming.kind import HammingState
from signfull_faiss._hamming.store import empty_ivf, new_store, store_around, view_codes
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.metrics import COSINE
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table

_ID_MAPS = (faiss.IndexIDMap, faiss.IndexBinaryIDMap)


def adopt_bits(source: object, projection: ArrayLike | None, bitorder: str | None) -> HammingState:
    index, ids = _downcast(source), None
    if isinstance(index, _ID_MAPS):
        index, ids = _downcast(index.index), faiss.vector_to_array(index.id_map)
    if isinstance(index, faiss.IndexLSH):
        if projection is not None or bitorder not in (None, "little"):
            raise ValueError("an IndexLSH knows its projection and bit order: pass neither")
        encoder = _encoder(*_lsh_projection(index), "little")
    elif isinstance(index, faiss.IndexBinaryFlat | faiss.IndexBinaryIVF | faiss.IndexBinaryHNSW):
        if bitorder not in ("big", "little"):
            raise ValueError(
                "expected bitorder='big' for bits packed by np.packbits or sentence-transformers, "
                f"or 'little' for bits packed by FAISS, got {bitorder!r}; the index cannot tell"
            )
        encoder = _encoder(_given_projection(projection, index.d), None, bitorder)
    else:
        raise TypeError(
            "expected an IndexLSH, IndexBinaryFlat, IndexBinaryIVF or IndexBinaryHNSW, with or "
            f"without an id map, got {type(index).__name__}"
        )
    table = _copy_rows(encoder.nbits, index, ids)
    return HammingState.around(Codec(encoder, COSINE, "rho_sn"), table)


def _downcast(index: object) -> faiss.Index | faiss.IndexBinary:
    if isinstance(index, faiss.IndexBinary):
        return faiss.downcast_IndexBinary(index)
    return faiss.downcast_index(index) if isinstance(index, faiss.Index) else index


def _lsh_projection(index: faiss.IndexLSH) -> tuple[np.ndarray, np.ndarray | None]:
    if not index.is_trained:
        raise ValueError("expected a trained IndexLSH: train its thresholds first")
    require_small_matrix("adopted", index.d, index.nbits, most_d=checks.MAX_D)
    matrix, thresholds = np.eye(index.nbits, index.d), np.zeros(index.nbits)
    if index.rotate_data:
        matrix = faiss.vector_to_array(index.rrot.A).reshape(index.nbits, index.d)
        if index.rrot.have_bias:
            thresholds -= faiss.vector_to_array(index.rrot.b)
    if index.train_thresholds:
        thresholds += faiss.vector_to_array(index.thresholds)
    return matrix, thresholds if thresholds.any() else None


def _given_projection(projection: ArrayLike | None, nbits: int) -> np.ndarray:
    """The matrix, of shape (bits in use, d). The last byte of a code may be part padding."""
    if projection is None:
        require_small_matrix("adopted", nbits, nbits, most_d=checks.MAX_D)
        return np.eye(nbits, dtype=np.float32)
    matrix = np.asarray(projection, np.float32)
    if matrix.ndim == 2 and np.isfinite(matrix).all() and matrix.any():
        for candidate in (matrix.T, matrix):
            if nbits - 8 < len(candidate) <= nbits:
                return candidate
    raise ValueError(
        f"expected a finite projection of shape (d, {nbits}), where the bits are the signs of "
        f"x @ projection, got shape {matrix.shape}"
    )


def _encoder(matrix: np.ndarray, thresholds: np.ndarray | None, bitorder: str) -> Adopted:
    """The codes stay as they are, so the projection is reordered and padded to match them."""
    (used, d), padding = matrix.shape, -len(matrix) % 8
    order = np.arange(used + padding) ^ 7 if bitorder == "big" else slice(None)
    scale = np.sqrt(used * d) / np.linalg.norm(matrix.astype(np.float64))
    matrix = np.pad(matrix * scale, ((0, padding), (0, 0)))[order].astype(np.float32)
    if thresholds is not None:
        thresholds = np.pad(thresholds * scale, (0, padding))[order].astype(np.float32)
    return Adopted(d, used + padding, 0, matrix[None], thresholds)


def _copy_rows(nbits: int, index: faiss.Index | faiss.IndexBinary, ids: np.ndarray | None) -> Table:
    count, size = index.ntotal, index.code_size
    if isinstance(index, faiss.IndexBinaryHNSW):  # the graph is slow to build, so it is copied
        store = new_store(f"BHNSW{index.hnsw.nb_neighbors(1)}", nbits, {})
        store = store.load({"rows/graph": faiss.serialize_index_binary(index)}, count)
        _avoid_zero_code(store.codes())
    elif isinstance(index, faiss.IndexBinaryIVF):
        store = store_around(empty_ivf(index), nbits, {})
        store.index.nprobe = index.nprobe
        codes, lists, labels = _read_lists(index)
        if ids is not None or not np.array_equal(labels, np.arange(count)):
            ids = labels if ids is None else ids[labels]
        store = store.append_rows({"codes": _avoid_zero_code(codes), "list": lists})
    else:
        store = new_store("BFlat", nbits, {})
        data = index.codes if isinstance(index, faiss.IndexLSH) else index.xb
        codes = view_codes(data.data(), count, size).copy()
        store = store.append_rows({"codes": _avoid_zero_code(codes)})
    fixed = None if ids is None or not count else identifiers.of_rows(ids, count)
    return Table(store, Ids(count, fixed))


def _read_lists(index: faiss.IndexBinaryIVF) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The codes, list numbers and labels of an IVF index, in the order of the labels."""
    invlists = index.invlists
    sizes = [invlists.list_size(i) for i in range(index.nlist)]
    codes = [view_codes(invlists.get_codes(i), n, index.code_size) for i, n in enumerate(sizes)]
    labels = [faiss.rev_swig_ptr(invlists.get_ids(i), n) for i, n in enumerate(sizes) if n]
    label = np.concatenate([np.empty(0, np.int64), *labels])
    order = np.argsort(label)
    return np.concatenate(codes)[order], np.repeat(range(index.nlist), sizes)[order], label[order]


def _avoid_zero_code(codes: np.ndarray) -> np.ndarray:
    """We reserve the code of all ones for zero vectors, so a row that has it loses one bit."""
    codes[(codes == 255).all(axis=1), -1] = 127
    return codes
