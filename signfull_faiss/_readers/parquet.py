"""Parquet: a column of lists, or a column for each coordinate."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from signfull_faiss._inputs.conversion import stacked
from signfull_faiss._readers import columns
from signfull_faiss._readers.spooling import Spool


def read(path: Path, asked: columns.Asked, spool: Spool) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the id column if there is one."""
    with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
        schema, first = file.schema_arrow, 0
        lists = [f.name for f in schema if _is_number(getattr(f.type, "value_type", pa.null()))]
        name = columns.id_column(schema.names, asked.ids)
        numbers = [f.name for f in schema if _is_number(f.type) and f.name != name]
        chosen = columns.vector_columns(schema.names, lists, numbers, asked.vectors)
        for batch in file.iter_batches(8192, columns=chosen):
            parts = [column.to_numpy(zero_copy_only=False) for column in batch.columns]
            rows = stacked(parts[0], first) if chosen[0] in lists else np.stack(parts, axis=1)
            spool.append(rows, f"row {first}")
            first += len(batch)
        return spool.array(), None if name is None else file.read([name])[0].to_numpy()


def _is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)
