"""Vectors in tables: CSV, Parquet, .npz, and the columns of data frames."""

import gzip
from functools import partial

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X, assert_same, filled
from readers.test_datasets import DENSE_A, SPARSE_B, encoded

import signfull_faiss as sf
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
        (CLEAN.replace(",", "\t"), None),
        (CLEAN.replace(",", " ").replace("\n", "\r"), None),
        ("x,y,z\n" + CLEAN + "\n,,\n", None),
        ("My vectors\n\nv0,v1,v2\n" + CLEAN, None),
        ("Table 1 of 3\nv0 v1 v2\n" + CLEAN.replace(",", " "), None),
        ("0,1,2\n" + CLEAN, None),
        ("sep=;\na;b;c\n0.5;-2;3\n0.01;0;1.5\n", None),
        ("Report,,\n,,\n" + CLEAN.replace("\n", "\n \n"), None),
        ("Rows,2\nID|V0|V1|V2\n007|0.5|-2|3\n009|0.01|0|1.5\n", ["007", "009"]),
        ("Vectors, 2024\nid,x,y,z\n7,0.5,-2,3\nid,x,y,z\n9,0.01,0,1.5\n", ["7", "9"]),
        ('id,v\na,"[\n 0.5,\n -2,\n 3\n]"\nb,"[0.01, 0, 1.5]"\n', ["a", "b"]),
        (",0,1,2\n7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("id,0,1,2\n7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("cat,0.5,-2,3\ndog,0.01,0,1.5\n", ["cat", "dog"]),
        ('ID,text,vector\n7,"a, ""b""\nc","[0.5, -2, 3]"\n9,d,"[1e-2,0,1.5]"\n', ["7", "9"]),
        ("sum,0.5,-2,3\ntotal,0.01,0,1.5\n", ["sum", "total"]),
        ('"[ 0.5 -2.\n  3. ]"\n"[0.01 0. 1.5]"\n', None),
        ("[0.5, -2, 3]\n[0.01, 0, 1.5]\n", None),
        ("text,v0,v1,v2\n#a,0.5,-2,3\n# b,0.01,0,1.5\n", None),
        ("#a,0.5,-2,3\nb,0.01,0,1.5\n", ["#a", "b"]),
        ("# x,y,z\n0.5,-2,3\n# a remark, this\n0.01,0,1.5\n# 2 rows\n", None),
        ("# name,v0,v1,v2\na,0.5,-2,3\n# a remark\nb,0.01,0,1.5\n", ["a", "b"]),
        ("#,v0,v1,v2\n7,0.5,-2,3\n9,0.01,0,1.5\n", ["7", "9"]),
        ("id,text,0,1,2\n7,a,0.5,-2,3\n9,b,0.01,0,1.5\n", ["7", "9"]),
        ("id,1,2,3\n7,0.5,-2,3\n,,,\n9,0.01,0,1.5\n", ["7", "9"]),
        ("text,x,y,z\na;1;2;3;4,0.5,-2,3\nb;1;2;3;4,0.01,0,1.5\n", None),
        ('"x" "y" "z"\n"new york" 0.5 -2 3\n"b" 0.01 0 1.5\n', ["new york", "b"]),
        ('7\ta 5" nail\t[0.5,-2,3]\n9\tb\t[0.01,0,1.5]\n', ["7", "9"]),
        (f"label,emb\n1,{encoded(ROWS[0])}\n0,{encoded(ROWS[1])}\n", None),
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
        ("a 0.5 -2\nb 0.25 1\nTotal 0.75 -1\n", "line 3 is the total"),
        ('"[1, 2]"\n"[1, 2, 3]"\n', "line 2 has 3 values"),
        ('"[1, ..., 2]"\n', "cut short"),
        ('a,b\n"[1, 2]","[3, 4]"\n', "'a', 'b'.*--column"),
        ("label,v0,v1\n1,0.5,2\n", "'label', 'v'.*--column"),
        ("# label,v0,v1\n1,0.5,2\n", "'label', 'v'.*--column"),
        ("label,x,y\n1,0.5,2\n", "'label', 'x', 'y'.*--column"),
        ('notes,x,y,z\n"[1, 2]",0.5,2,3\n', "'notes', 'x,y,z'.*--column"),
        ("text,stars\ngood,5\n", "single numbers in 'stars'"),
        ('tokens,v0,v1\n"[1, 2]",0.5,2\n', "'tokens', 'v'.*--column"),
        ('a,b,c\n1,0.5,"tensor([1, 2])"\n', "line 2.*'c'"),
        ('"[1, 2]",0.5,2,3\n', "'column 1', 'column'.*--column"),
        ("a\t\\N\nb\t[1,2]\n", "line 1, column"),
        ("v0,v1,v2\n1,,2\n3,,4\n", "line 2.*''"),
        (CLEAN + "#N/A,1,2\n", "line 3.*#N/A"),
        ("a,0.5,1\n#b,0.5\n", "line 2 has 2 fields"),
        ('name,data\na,failed\nb,"[1, 2]"\n', "line 2.*'failed'"),
        ("x,y\n0.5,1\n,\n2,3\n", "line 3 has only empty cells"),
        ('0.5,"1,234"\n', "line 1.*'1,234'"),
        ('7\t"a\t[1,2]\n8\tb\t[3,4]\n9\tc"\t[5,6]\n', "line 1 opens a quote that runs to line 3"),
        ("3 2\na 0.5 1\nb 2 3\n", "line 1 says that it has 3 vectors"),
        ('a 0.5 1\n" 2 3\n# 4 5\nb 6\nc 7 8\n', "line 4 has 1 values"),
        ("a;b;c\n0,5;-2;3\n", "line 2.*'0,5'.*decimal point"),
        ("0,5;1,5\n2,5;3,5\n", "line 1.*'0,5'.*decimal point"),
        ('"[0,5 1,5]"\n', "line 1.*'5 1'.*decimal point"),
        ("x,y,z\n0.5,$5,1\n2,$6,3\n", r"line 2.*'\$5'"),
        ("x,y,z\n0.5,5%,1\n2,6%,3\n", "line 2.*'5%'"),
        ("a,0.5 -2.5 3\nb,1.5 2.5 3\n", "line 1, column.*expected a list"),
        (CLEAN + "#9,9,9\n", "line 3.*'#9'"),
        ("7\t1\t2024\t[0.5,-2,3]\n9\t1\t2025\t[0.01,0,1.5]\n", "'column 4', 'column'.*--column"),
        ('"a\t0.5\t-2\t3\n"b" c\t0.01\t0\t1.5\n', "line 1 has an unpaired quote"),
        ('7\t"a\t[0.5,-2,3]\n9\tb\t[0.01,0,1.5]\n', "line 1 has an unpaired quote"),
        ('"id"\t"v0"\t"v1"\n"a \\"b\\""\t0.5\t-2\n', "line 2 has an unpaired quote"),
        ('"id"\t"t"\t"v0"\t"v1"\n7\t"a"b"\t0.5\t-2\n', "line 2 has an unpaired quote"),
        ('0.5,-2,3,"a\n0.01,0,1.5,b\n', "line 1 has an unpaired quote"),
    ],
)
def test_csv_that_cannot_be_read_says_why(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize("first", ["0,1,2", "a,,"])
def test_a_first_line_that_could_be_a_record_is_not_dropped_silently(first, tmp_path):
    with pytest.warns(UserWarning, match=r"line 1 of .*x\.csv was taken for"):
        assert read(tmp_path, f"{first}\n{first[0]},5,6\n").total == 1


def test_coordinates_are_chosen_by_their_names(tmp_path):
    assert read(tmp_path, "x,label,y\n0.5,1,2\n", column="x,y").rows.tolist() == [[0.5, 2]]
    assert read(tmp_path, "text,stars\ngood,5\n", column="stars").rows.tolist() == [[5]]
    for column in ("v", "v0,v1"):
        found = read(tmp_path, "DOC,LABEL,V0,V1\na,1,0.5,2\n", column=column, id_column="doc")
        assert (found.rows.tolist(), found.ids.tolist()) == ([[0.5, 2]], ["a"])


@pytest.mark.parametrize("quotes", [['"'], ['"', '5"'], ['"', '""', '"a"']])
@pytest.mark.parametrize(("name", "is_counted"), [("x.txt", 0), ("x.txt", 1), ("x.vec", 1)])
def test_word_vectors(name, is_counted, quotes, tmp_path):
    words = ["#", "the", ",", *quotes, "10:30", "2", "²", "\xa0", "\u200b", "##ing", "[", "total"]
    x = X[: len(words), :3]
    lines = [f"{word} {' '.join(map(str, row))} \n" for word, row in zip(words, x, strict=True)]
    found = read(tmp_path, f"{len(words)} 3\n" * is_counted + "".join(lines), name)
    assert (found.ids.tolist(), found.rows.tolist()) == (words, x.tolist())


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


@pytest.mark.parametrize("first", ["a,N/A", "a,failed", "a,"])
def test_a_first_line_that_may_be_a_record_without_its_vector_gets_a_warning(first, tmp_path):
    with pytest.warns(UserWarning, match="line 1 .* if it is a record"):
        read(tmp_path, first + '\nb,"[1,2]"\nc,"[3,4]"\n')


@pytest.mark.parametrize("name", ["product_id", "productId", "Doc ID"])
def test_a_column_named_like_an_id_is_no_coordinate(name, tmp_path):
    data = f"{name},x,y\n1001,0.5,2\n2002,1,3\n"
    with pytest.raises(ValueError, match=f"'{name}' may hold ids"):
        read(tmp_path, data)
    for options in ({"id_column": name}, {"column": "x,y"}):
        assert read(tmp_path, data, **options).rows.tolist() == [[0.5, 2], [1, 3]]
    with pytest.raises(TypeError, match="column takes a name"):
        read(tmp_path, data, column=["x", "y"])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('{"embedding": [1, 2], "title_embedding": [3, 4]}', "any of 'embedding', 'title_emb"),
        ('{"embedding": [1, 2]}\n{"id": "b", "embedding": [3, 4]}', "line 2: it has an id"),
    ],
)
def test_json_that_could_be_read_in_two_ways_is_refused(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data, "x.jsonl")
