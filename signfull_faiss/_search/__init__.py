"""Ways to answer a query: FastScan, Hamming candidates scored in JAX, or the vectors themselves."""

from signfull_faiss._coding.codec import Codec
from signfull_faiss._search.engine import Engine
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.flat import ExactEngine
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.table import Table


def engine_for(codec: Codec, table: Table, device: object = None) -> Engine:
    if isinstance(table.store, FastScan):
        return FastScanEngine(codec, table, device)
    if codec.encoder.is_exact:
        return ExactEngine(codec, table, device)
    from signfull_faiss._search.hamming import HammingEngine  # it imports JAX

    return HammingEngine(codec, table, device)
