"""Which columns are the vectors: in CSV, Parquet, Arrow, and the columns of data frames."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X, assert_same, filled
from readers.test_text import DENSE_A, ROWS, SPARSE_B, encoded, read

import signfull_faiss as sf
from signfull_faiss._readers import formats


def test_coordinates_are_chosen_by_their_names(tmp_path):
    assert read(tmp_path, "x,label,y\n0.5,1,2\n", column="x,y").rows.tolist() == [[0.5, 2]]
    assert read(tmp_path, "text,stars\ngood,5\n", column="stars").rows.tolist() == [[5]]
    for column in ("v", "v0,v1"):
        found = read(tmp_path, "DOC,LABEL,V0,V1\na,1,0.5,2\n", column=column, id_column="doc")
        assert (found.rows.tolist(), found.ids.tolist()) == ([[0.5, 2]], ["a"])


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float64()), pa.list_(pa.float32(), 3), pa.large_list(pa.float32())]
)
def test_parquet(kind, tmp_path):
    path, column = tmp_path / "x.parquet", pa.array(ROWS, kind)
    pq.write_table(
        pa.table({"id": [7, 9], "price": [1.0, 2.0], "text": ["a", "b"], "v": column}), path
    )
    vectors = formats.read(path)
    assert (vectors.rows.tolist(), vectors.ids.tolist()) == (np.float32(ROWS).tolist(), [7, 9])
    pq.write_table(pa.table({"title": column, "body": column}), path)
    with pytest.raises(ValueError, match="'title', 'body'"):
        formats.read(path)
    assert formats.read(path, column="body").total == 2
    assert sf.build_index(path, column="body").ntotal == 2
    pq.write_table(pa.table(dict(zip("xyz", np.transpose(ROWS), strict=True))), path)
    np.testing.assert_array_equal(formats.read(path).rows, np.float32(ROWS))
    pq.write_table(pa.table({"v": [*ROWS, None]}), path)
    with pytest.raises(ValueError, match="row 2"):
        formats.read(path)


def write_arrow(table, path, new=pa.ipc.new_stream):
    with new(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=1)


WRITERS = [pq.write_table, write_arrow, partial(write_arrow, new=pa.ipc.new_file)]
FLOATS = pa.array(ROWS, pa.list_(pa.float32(), 3))


@pytest.mark.parametrize("write", WRITERS, ids=["parquet", "stream", "feather"])
@pytest.mark.parametrize(
    "vectors",
    [
        {"features": [DENSE_A, SPARSE_B]},
        {"features": list(map(str, ROWS))},
        {"features": pa.array(map(str, ROWS)).dictionary_encode()},
        {"features": list(map(encoded, ROWS))},
        {"features": [[row] for row in ROWS]},
        {"t": pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(pa.float32(), [3]), FLOATS)},
        {"body": FLOATS, "image": [b"ab", b"cd"], "answers": [{"starts": [1]}] * 2},
    ],
)
def test_vectors_beside_a_numeric_label(vectors, write, tmp_path):
    write(pa.table({"label": [1.0, 0.0], "id": [7, 9], **vectors}), tmp_path / "x")
    found = formats.read(tmp_path / "x")
    assert (found.rows.tolist(), found.ids.tolist()) == (np.float32(ROWS).tolist(), [7, 9])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"data": [np.float32(row).tobytes() for row in ROWS]}, "row 0, column 'data': bytes"),
        ({"data": [ROWS, ROWS]}, "row 0, column 'data': expected one vector"),
        ({"data": [{"inner": row} for row in ROWS]}, "row 0, column 'data'"),
        ({"data": ["0.5 -2 3", "0.01 0 1.5"]}, "row 0, column 'data'"),
        ({"data": [DENSE_A, None]}, "row 1, column 'data'"),
        ({"embedding": [None, None]}, "row 0, column 'embedding'"),
        ({"embedding": [b"ab", b"cd"], "tokens": [[1], [2]]}, "'tokens', 'embedding'"),
        ({"text": ["a", "b"]}, "'label', 'stars'"),
    ],
)
def test_numbers_are_not_taken_for_vectors_that_cannot_be_read(columns, message, tmp_path):
    pq.write_table(pa.table({"label": [1, 0], "stars": [4, 5], **columns}), tmp_path / "x.parquet")
    with pytest.raises(ValueError, match=rf"x\.parquet: .*{message}"):
        formats.read(tmp_path / "x.parquet")


@pytest.mark.parametrize("write", WRITERS, ids=["parquet", "stream", "feather"])
def test_a_table_that_is_cut_short(write, tmp_path):
    write(pa.table({"v": FLOATS}), path := tmp_path / "x")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="cannot read"):
        formats.read(path)


def test_columns_of_data_frames():
    pandas, polars = pytest.importorskip("pandas"), pytest.importorskip("polars")
    makers = [
        pandas.Series,
        lambda rows: pandas.Series(rows).to_numpy(),
        pa.array,
        lambda rows: pa.chunked_array([rows]),
        polars.Series,
    ]
    fixed = [
        polars.Series(X),
        pa.array(X.tolist(), pa.list_(pa.float32(), 32)),
        pandas.Series(list(X)),
    ]
    expected = filled().search(X, 3)
    for column in [*(make(X.tolist()) for make in makers), *fixed]:
        assert_same(filled(x=column).search(column, 3), expected)
    for make in makers:
        for bad in (None, [1.0, 2.0], [None] * 32):
            with pytest.raises(ValueError, match="row 5"):
                filled(x=make([*X[:5].tolist(), bad]))


def test_numbered_columns_are_read_in_the_order_of_their_numbers(tmp_path):
    (path := tmp_path / "x.csv").write_text("v10,id,v2,v1\n3.5,7,2.5,1.5\n")
    assert formats.read(path).rows.tolist() == [[1.5, 2.5, 3.5]]


@pytest.mark.parametrize("name", ["product_id", "productId", "Doc ID"])
def test_a_column_named_like_an_id_is_no_coordinate(name, tmp_path):
    data = f"{name},x,y\n1001,0.5,2\n2002,1,3\n"
    with pytest.raises(ValueError, match=f"'{name}' may hold ids"):
        read(tmp_path, data)
    for options in ({"id_column": name}, {"column": "x,y"}):
        assert read(tmp_path, data, **options).rows.tolist() == [[0.5, 2], [1, 3]]
    with pytest.raises(TypeError, match="column takes a name"):
        read(tmp_path, data, column=["x", "y"])
