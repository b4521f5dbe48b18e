"""The parts of an index that a search needs, which must always belong together."""

from signfull_faiss._coding.codec import Codec
from signfull_faiss._search import engine_for
from signfull_faiss._search.engine import Engine
from signfull_faiss._search.fastscan.linking import linker_for
from signfull_faiss._storage.table import Table


class Core:
    __slots__ = ("engine", "table")

    engine: Engine

    def __init__(self, codec: Codec, table: Table) -> None:
        self.table, self.engine = table, engine_for(codec, table)
        table.linker = linker_for(codec)

    @property
    def codec(self) -> Codec:
        return self.engine.codec

    def install(self, codec: Codec) -> None:
        """For the table's store as it is now. Where rows depend on it, shut searches out first."""
        self.engine = engine_for(codec, self.table, self.engine.device)
        self.table.linker = linker_for(codec)
