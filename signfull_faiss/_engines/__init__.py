"""Two ways to answer a query, by one formula: Hamming candidates scored in JAX, or FastScan."""

from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._engines.base import Engine
from signfull_faiss._engines.fastscan import FastScanEngine
from signfull_faiss._stores.fastscan import FastScan
from signfull_faiss._table import Table


def engine_for(quantizer: Quantizer, table: Table, device: object = None) -> Engine:
    if isinstance(table.store, FastScan):
        return FastScanEngine(quantizer, table, device)
    from signfull_faiss._engines.hamming import HammingEngine  # it imports JAX

    return HammingEngine(quantizer, table, device)
