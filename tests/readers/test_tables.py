"""Vectors in tables: CSV, Parquet, .npz, and the columns of data frames."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X, assert_same, filled

from signfull_faiss._readers import formats

ROWS = [[0.5, -2, 3], [0.01, 0, 1.5]]
CLEAN = "0.5,-2,3\n0.01,0,1.5\n"


def read(tmp_path, data, name="x.csv", **options):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return formats.read(tmp_path / name, **options)


@pytest.mark.parametrize(
    ("data", "ids"),
    [
        (CLEAN, None),
        (CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), None),
        (CLEAN.replace(",", "\t").encode("utf-16"), None),
        (gzip.compress(CLEAN.replace(",", " ").encode(), mtime=0), None),
        ("x,y,z\n" + CLEAN + "\n,,\n", None),
        ("My vectors\n\nv0,v1,v2\n" + CLEAN, None),
        ("0,1,2\n" + CLEAN, None),
        ("sep=;\na;b;c\n0,5;-2;3\n0,01;0;1,5\n", None),
        (",0,1,2\n7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("id,0,1,2\n7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("cat,0.5,-2,3\ndog,0.01,0,1.5\n", ["cat", "dog"]),
        ('ID,text,vector\n7,"a, ""b""\nc","[0.5, -2, 3]"\n9,d,"[1e-2,0,1.5]"\n', ["7", "9"]),
        ("sum,0.5,-2,3\ntotal,0.01,0,1.5\n", ["sum", "total"]),
        ('"[ 0.5 -2.\n  3. ]"\n"[0.01 0. 1.5]"\n', None),
        ("[0.5, -2, 3]\n[0.01, 0, 1.5]\n", None),
    ],
)
def test_csv_as_it_is_really_saved(data, ids, tmp_path):
    vectors = read(tmp_path, data)
    np.testing.assert_array_equal(vectors.rows, np.float32(ROWS))
    assert ids == (None if vectors.ids is None else vectors.ids.tolist())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "it is empty"),
        ("a,b\n", "no line of numbers"),
        (CLEAN + "1,2\n", "line 3 has 2 fields"),
        (CLEAN + "1,,2\n", "line 3.*''"),
        (CLEAN + "1,n/a,2\n", "line 3.*'n/a'"),
        ("a,0.5,-2\nb,0.25,1\nTotal,0.75,-1\n", "line 3 is the total"),
        ('"[1, 2]"\n"[1, 2, 3]"\n', "line 2 has 3 values"),
        ('"[1, ..., 2]"\n', "cut short"),
        ('a,b\n"[1, 2]","[3, 4]"\n', "'a', 'b'.*--column"),
        ("label,v0,v1\n1,0.5,2\n", "'label', 'v'.*--column"),
    ],
)
def test_csv_that_cannot_be_read_says_why(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


def test_a_compressed_file_with_a_damaged_middle(tmp_path):
    data = bytearray(gzip.compress("".join(f"1 1:{i}\n" for i in range(9000)).encode()))
    data[500:520] = bytes(range(235, 255))
    with pytest.raises(ValueError, match=r"x\.gz: (it is damaged|line)"):
        read(tmp_path, bytes(data), "x.gz")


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
    pq.write_table(pa.table(dict(zip("xyz", np.transpose(ROWS), strict=True))), path)
    np.testing.assert_array_equal(formats.read(path).rows, np.float32(ROWS))
    pq.write_table(pa.table({"v": [*ROWS, None]}), path)
    with pytest.raises(ValueError, match="row 2"):
        formats.read(path)


def test_a_dense_npz_and_an_hdf5_file_of_another_distance(tmp_path):
    np.savez(tmp_path / "x.npz", labels=np.arange(200), x=X)
    np.testing.assert_array_equal(formats.read(tmp_path / "x.npz").rows, X)
    np.savez(tmp_path / "x.npz", train=X, test=X)
    with pytest.raises(ValueError, match="'train', 'test'"):
        formats.read(tmp_path / "x.npz")
    with h5py.File(tmp_path / "x.hdf5", "w") as file:
        file["train"], file.attrs["distance"] = X, "jaccard"
    with pytest.raises(ValueError, match="'jaccard'"):
        formats.read(tmp_path / "x.hdf5")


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
