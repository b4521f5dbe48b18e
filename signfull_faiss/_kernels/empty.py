"""Empty placeholders to pass to the kernels for the parts that an index does not have."""

import numpy as np

from signfull_faiss._kernels.layout import (
    NO_MASK,
    ROUND,
    Blocks,
    IndexView,
    Mask,
    Matrix,
    Paging,
    Records,
    Request,
    Rounds,
    Router,
)

BYTES, INTS, FLOATS = np.empty((0, 0), "u1"), np.empty(0, "i4"), np.empty(0, "f4")
NO_MATRIX = Matrix(np.empty((0, 0, 0), "u1"), np.empty((0, 0), "f4"))
NO_EDGES, NO_SLOTS = np.empty((0, 0), "i4"), np.empty((0, 0), "u4")
NO_IDS, NO_FLAGS, NO_BYTES = np.empty(0, "i8"), np.empty(0, bool), np.empty(0, "u1")
NO_BLOCKS = Blocks(BYTES, BYTES, BYTES, BYTES, 0, INTS, INTS, INTS, np.empty(0, "u4"), INTS)
NO_RECORDS = Records(
    0, BYTES, 0, NO_EDGES, BYTES, BYTES, BYTES, BYTES, NO_MATRIX.units, BYTES, BYTES
)
NO_PAGING = Paging(0, 0, 0)
NO_ROUTER = Router(NO_MATRIX, np.empty(0), INTS, NO_BLOCKS, NO_MATRIX, FLOATS, 0, 0, FLOATS)
NO_INDEX = IndexView(0, 1, NO_BLOCKS, NO_RECORDS, NO_EDGES, NO_PAGING)
EVERY_ROW = Mask(NO_BYTES, NO_MASK, NO_IDS, 1.0, True, NO_IDS)
NO_ROUNDS = Rounds(np.zeros(1, ROUND), FLOATS, 0.0, 0.0, 0.0, 1.0, NO_MATRIX.units)
NO_REQUEST = Request(NO_ROUNDS, 0, 0, False, 0, 0, -np.inf, 0, -np.inf)
