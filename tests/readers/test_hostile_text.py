"""Whatever its text cells hold, and whoever wrote it, a table is read whole or refused."""

import csv
import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from signfull_faiss._readers import formats

PIECES = [
    *'"""##,;|\t \n\r\\[]{}\'aé\u2028\x00',
    *("\r\n", "# ", "sep=;", "Total", "id", "v0", "NaN", "7", "0.5", "1:2", "[1, 2]", "[1] See"),
    *(f"{mark}0.5{mark}1{mark}2\n8{mark}" for mark in ",\t; "),  # the end of a record, and a start
]
TEXTS = st.lists(st.lists(st.sampled_from(PIECES), max_size=4).map("".join), min_size=1, max_size=5)
ORDERS = st.permutations(["id", "text", "vector"]) | st.permutations(["text", "vector"])


def with_csv(table, path, delimiter):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([table, *zip(*table.values(), strict=True)])


def with_pandas(table, path, delimiter):
    pytest.importorskip("pandas").DataFrame(table).to_csv(path, sep=delimiter, index=False)


def with_polars(table, path, delimiter):
    pytest.importorskip("polars").DataFrame(table).write_csv(path, separator=delimiter)


def with_pyarrow(table, path, delimiter):
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(delimiter=delimiter))


def as_a_database_dump(table, path, _):
    """PostgreSQL's and MySQL's text format has no quoting: it escapes tabs and line breaks."""
    escapes = str.maketrans({"\\": r"\\", "\t": r"\t", "\n": r"\n", "\r": r"\r"})
    rows = [table, *zip(*table.values(), strict=True)]
    lines = ("\t".join(str(cell).translate(escapes) for cell in row) + "\n" for row in rows)
    path.write_bytes("".join(lines).encode())


def as_parquet(table, path, _):
    pq.write_table(pa.table(table), path)


def may_be_refused(write, texts, delimiter):
    """Whether the texts make the file ambiguous. Any other file must be read."""
    filled = [text for text in texts if text.strip()]
    numeric = sum(bool(re.search(r"\d|NaN", text)) for text in texts)
    if numeric and 2 * numeric >= sum(not text.lstrip().startswith("#") for text in filled):
        return True  # the text could be a coordinate, or the vector
    if write is as_a_database_dump:
        return any(re.match(' *"', text) for text in texts)
    like_records = any(re.search(r"[\r\n]", text) and re.search(r"\d", text) for text in texts)
    like_padding = delimiter == " " and len(filled) < len(texts)
    unquoted_return = write is with_pandas and any("\r" in text for text in texts)
    return write is not as_parquet and (like_records or like_padding or unquoted_return)


@pytest.mark.parametrize(
    "write", [with_csv, with_pandas, with_polars, with_pyarrow, as_a_database_dump, as_parquet]
)
@settings(max_examples=30)
@given(TEXTS, ORDERS, st.sampled_from(",\t; |"), st.booleans())
@example(["a", "#b", "# c", "#"], ["text", "vector"], ",", False)
@example(['"a', "b", 'c"', "d"], ["id", "text", "vector"], "\t", False)
@example(['"', '"'], ["text", "vector"], "\t", False)
@example(["a,0.5,1,2\n8,b", "c"], ["id", "text", "vector"], ",", False)
def test_a_table_is_read_whole_or_refused(
    write, tmp_path_factory, texts, order, delimiter, as_list
):
    x = np.arange(3 * len(texts)).reshape(-1, 3) / 4 - 1.125
    ids = [100 + 3 * row for row in range(len(texts))]
    coordinates = {f"v{j}": x[:, j].tolist() for j in range(3)}
    vector = {"embedding": list(map(str, x.tolist()))} if as_list else coordinates
    parts = {"id": {"id": ids}, "text": {"text": texts}, "vector": vector}
    path = tmp_path_factory.getbasetemp() / "hostile.txt"
    write({name: cells for part in order for name, cells in parts[part].items()}, path, delimiter)
    try:
        found = formats.read(path)
    except ValueError as error:
        assert may_be_refused(write, texts, delimiter), error
        assert re.search(r"hostile\.txt: .*(line \d|--column)", str(error))
        return
    assert found.rows.tolist() == x.tolist()
    found_ids = None if found.ids is None else list(map(int, found.ids))
    assert found_ids == (ids if "id" in order else None)
