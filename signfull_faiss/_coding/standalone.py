"""A coded row as one string of bytes, for FAISS's `sa_encode` and `sa_decode`."""

from typing import Any

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._storage.records import planes


def standalone_dtype(codec: Codec) -> np.dtype:
    encoder = codec.encoder
    fields: list[Any] = [("codes", np.uint8, (encoder.nbits // 8,)), *codec.dtypes.items()]
    if codec.list_centred:
        fields.append(("list", np.min_scalar_type(codec.nlist - 1)))
    if codec.refine:
        size = sum(size for _, size in planes(encoder.d, codec.refine))
        fields += [("levels", np.uint8, (size,)), ("factors", np.float32, (3,))]
    return np.dtype(fields)


def pack_standalone(kind: np.dtype, batch: Arrays | None) -> np.ndarray:
    packed = np.empty(len(batch["codes"]) if batch else 0, kind)
    for name in packed.dtype.names or ():
        packed[name] = batch[name] if batch else 0
    return packed.view(np.uint8).reshape(len(packed), packed.itemsize)


def unpack_standalone(kind: np.dtype, codes: Any, nlist: int) -> Arrays:
    codes = np.ascontiguousarray(codes)
    if codes.dtype != np.uint8 or codes.shape[1:] != (kind.itemsize,):
        raise ValueError(
            f"expected uint8 codes of shape (n, {kind.itemsize}), got {codes.dtype} {codes.shape}"
        )
    batch = {name: np.ascontiguousarray(codes.view(kind)[name][:, 0]) for name in kind.names or ()}
    if "list" in batch and batch["list"].max(initial=0) >= nlist:
        raise ValueError("these codes name a list that this index does not have")
    return batch
