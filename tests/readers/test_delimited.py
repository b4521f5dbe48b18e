"""Whatever its text cells hold, and whoever wrote it, a CSV file is read whole or refused."""

import csv
import itertools
import re

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from readers.test_text import ROWS, encoded, read

from signfull_faiss._readers import formats

CLEAN = "0.5,-2,3\n0.01,0,1.5\n"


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
        ("a;b;c\n0,5;-2;3\n1,00E-02;0;1,500\n", None),
        (CLEAN.replace(",", "\t").replace(".", ","), None),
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
        ("a, 7\t0.5\t-2\t3\nb, 9\t0.01\t0\t1.5\n", ["a, 7", "b, 9"]),
        ("doc 7, 0.5, -2, 3\ndoc 9, 0.01, 0, 1.5\n", ["doc 7", "doc 9"]),
        ("x,y,z,note\n0.5,-2,3,in 1 2 3 4 ways\n0.01,0,1.5,in 5 6 7 8 ways\n", None),
        ('"x" "y" "z"\n"new york" 0.5 -2 3\n"b" 0.01 0 1.5\n', ["new york", "b"]),
        ('7\ta 5" nail\t[0.5,-2,3]\n9\tb\t[0.01,0,1.5]\n', ["7", "9"]),
        (f"label,emb\n1,{encoded(ROWS[0])}\n0,{encoded(ROWS[1])}\n", None),
    ],
)
def test_csv_as_it_is_really_saved(data, ids, tmp_path):
    vectors = read(tmp_path, data)
    np.testing.assert_array_equal(vectors.rows, np.float32(ROWS))
    assert ids == (None if vectors.ids is None else vectors.ids.tolist())


@pytest.mark.parametrize("header", [[], [["x", "y", "z", "tag"]]])
@pytest.mark.parametrize(("separator", "inside"), list(itertools.permutations("\t;|, ", 2)))
def test_a_number_in_a_text_does_not_decide_the_separator(separator, inside, header, tmp_path):
    rows = [[*map(str, row), f"a{inside}{12 + n}"] for n, row in enumerate(ROWS)]
    found = read(tmp_path, "".join(separator.join(row) + "\n" for row in header + rows))
    np.testing.assert_array_equal(found.rows, np.float32(ROWS))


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
        ("a;b\n1,234;2\n3;4,567\n", "line 2.*'1,234'.*decimal point"),
        ("0,5;1,5\n2,5;1.234,5\n", "line 2.*'1.234,5' has a point"),
        ('"[0,5 1,5]"\n', "line 1.*'5 1'.*decimal point"),
        ("x,y,z\n0.5,$5,1\n2,$6,3\n", r"line 2.*'\$5'"),
        ("x,y,z\n0.5,5%,1\n2,6%,3\n", "line 2.*'5%'"),
        ("a,0.5 -2.5 3\nb,1.5 2.5 3\n", "line 1, column.*expected a list"),
        ("a\t0.5,-2,3\nb\t0.01,0,1.5\n", "line 1.*'0.5,-2,3'"),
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


@pytest.mark.parametrize("first", ["a,N/A", "a,failed", "a,"])
def test_a_first_line_that_may_be_a_record_without_its_vector_gets_a_warning(first, tmp_path):
    with pytest.warns(UserWarning, match="line 1 .* if it is a record"):
        read(tmp_path, first + '\nb,"[1,2]"\nc,"[3,4]"\n')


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
