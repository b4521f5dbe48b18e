"""Parquet and Arrow files: a column of whole vectors, or a column for each coordinate."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from signfull_faiss._inputs.conversion import stack_rows
from signfull_faiss._inputs.lazy_rows import NoVectors, Spool
from signfull_faiss._readers import tables
from signfull_faiss._readers.tables import ColumnKind

_BATCH = 8192  # rows that are converted at once
_SAMPLE = 200  # cells that are looked at, to tell what a column of text holds

Batches = Callable[[list[str]], Iterator[pa.RecordBatch]]  # the table, with these columns
Table = tuple[np.ndarray, np.ndarray | None]  # the vectors, and the id column if there is one


def read_parquet(path: Path, asked: tables.Asked, spool: Spool) -> Table:
    with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:

        def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
            return filter(len, file.iter_batches(_BATCH, columns=names))

        return _read_batches(file.schema_arrow, batches, asked, spool)


def read_ipc(path: Path, asked: tables.Asked, spool: Spool) -> Table:
    """Read Arrow's file format, which is Feather, or its stream, which Hugging Face uses."""
    with closing(pa.memory_map(str(path))) as file:
        is_stream = file.read_at(6, 0) != b"ARROW1"

        def open_reader() -> pa.RecordBatchStreamReader | pa.RecordBatchFileReader:
            file.seek(0)
            return pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)

        def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
            own = open_reader()
            for batch in own if is_stream else map(own.get_batch, range(own.num_record_batches)):
                batch = batch.select(names)
                batch.validate(full=True)  # Arrow trusts the offsets in a mapped file
                for start in range(0, len(batch), _BATCH):
                    yield batch.slice(start, _BATCH)

        return _read_batches(open_reader().schema, batches, asked, spool)


def _read_batches(schema: pa.Schema, batches: Batches, asked: tables.Asked, spool: Spool) -> Table:
    if len(set(schema.names)) < len(schema.names):
        raise ValueError("expected a different name for each column")
    texts = [field.name for field in schema if _is_text(_value_type(field.type))]
    head = next(batches(texts or schema.names[:1]), None)
    if head is None:  # an empty part may lack its columns' types too
        raise NoVectors("it has no vectors")
    kinds = {field.name: _kind(_value_type(field.type)) for field in schema}
    for name in texts:
        sample = head[name].drop_null()[:_SAMPLE].to_pylist()
        if tables.mostly([str(cell).strip() for cell in sample], tables.may_be_vector):
            kinds[name] = ColumnKind.ENCODED
    id_name = tables.id_column(schema.names, asked.ids)
    chosen, first = tables.vector_columns(kinds, asked.vectors, id_name), 0
    for batch in batches(chosen):
        if len(chosen) == 1 and kinds[chosen[0]] is not ColumnKind.NUMBER:
            rows = _whole_vectors(batch[chosen[0]], chosen[0], first)
        else:
            rows = np.stack([_coordinates(batch[name], name) for name in chosen], axis=1)
        spool.append(rows, f"row {first}")
        first += len(batch)
    if id_name is None:
        return spool.array(), None
    return spool.array(), np.concatenate([_ids(batch[id_name]) for batch in batches([id_name])])


def _ids(column: pa.Array) -> np.ndarray:
    if getattr(column.type, "extension_name", None) == "arrow.uuid":
        return np.array([id and str(id) for id in column.to_pylist()], object)
    return column.to_numpy(zero_copy_only=False)


def _whole_vectors(column: pa.Array, name: str, first: int) -> np.ndarray:
    if _is_list_of_numbers(_value_type(column.type)):
        return stack_rows(column.to_numpy(zero_copy_only=False), first)
    rows = []
    for number, cell in enumerate(column, start=first):
        with tables.errors_at(f"row {number}, column {name!r}"):
            rows.append(tables.parse_vector(cell.as_py()))
    return stack_rows(rows, first)


def _coordinates(column: pa.Array, name: str) -> np.ndarray:
    if not (_is_number(_value_type(column.type)) or pa.types.is_boolean(column.type)):
        raise ValueError(f"expected numbers in column {name!r}, got {column.type}")
    return column.to_numpy(zero_copy_only=False).astype(np.float64)


def _kind(kind: pa.DataType) -> ColumnKind:
    if _is_number(kind):
        return ColumnKind.NUMBER
    is_spark = pa.types.is_struct(kind) and tables.is_spark_vector(field.name for field in kind)
    if is_spark or _is_list_of_numbers(kind):
        return ColumnKind.LIST
    return ColumnKind.ENCODED if _may_hold_a_vector(kind) else ColumnKind.OTHER


def _may_hold_a_vector(kind: pa.DataType) -> bool:
    """Whether a type is bytes, or has a list of numbers at any depth."""
    if "binary" in str(kind).partition("<")[0] or _is_list_of_numbers(kind):
        return True
    return any(_may_hold_a_vector(_value_type(kind.field(i).type)) for i in range(kind.num_fields))


def _value_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values, behind a tensor or a categorical column."""
    return kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)


def _is_list_of_numbers(kind: pa.DataType) -> bool:
    items = getattr(kind, "value_type", pa.null())
    return _is_number(items) or pa.types.is_decimal(items)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind)


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")
