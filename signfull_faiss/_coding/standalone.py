"""A coded row as one string of bytes, for FAISS's `sa_encode` and `sa_decode`."""

from typing import Any

import numpy as np

from signfull_faiss._coding import refinement
from signfull_faiss._coding.codec import Codec
from signfull_faiss._runtime.arrays import Arrays


def record(codec: Codec) -> np.dtype:
    encoder = codec.encoder
    fields: list[Any] = [("codes", np.uint8, (encoder.nbits // 8,)), *codec.dtypes.items()]
    if codec.list_centred:
        fields.append(("list", np.min_scalar_type(codec.nlist - 1)))
    if codec.refine:
        fields.append(("refinement", np.uint8, (refinement.record_size(encoder.d, codec.refine),)))
    return np.dtype(fields)


def pack(codec: Codec, batch: Arrays | None) -> np.ndarray:
    records = np.empty(len(batch["codes"]) if batch else 0, record(codec))
    for name in records.dtype.names or ():
        records[name] = batch[name] if batch else 0
    return records.view(np.uint8).reshape(len(records), records.itemsize)


def unpack(codec: Codec, codes: Any) -> Arrays:
    kind, codes = record(codec), np.ascontiguousarray(codes)
    if codes.dtype != np.uint8 or codes.shape[1:] != (kind.itemsize,):
        raise ValueError(
            f"expected uint8 codes of shape (n, {kind.itemsize}), got {codes.dtype} {codes.shape}"
        )
    batch = {name: np.ascontiguousarray(codes.view(kind)[name][:, 0]) for name in kind.names or ()}
    if "list" in batch and batch["list"].max(initial=0) >= codec.nlist:
        raise ValueError("these codes name a list that this index does not have")
    return batch
