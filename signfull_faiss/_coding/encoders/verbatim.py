"""No projection at all: a row's code is the bits of its own float32 values."""

from signfull_faiss._coding.encoders.base import Encoder


class Verbatim(Encoder):
    name = "verbatim"
    is_exact = True
