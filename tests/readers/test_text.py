"""Encodings and compression; JSON, LIBSVM and word vectors."""

import base64
import bz2
import gzip
import json
import lzma

import numpy as np
import pytest
from helpers import X
from scipy import sparse

from signfull_faiss._readers import dataset, formats


def read(tmp_path, data, name="x.csv", **options):
    (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return formats.read(tmp_path / name, **options)


A, B = [0.5, -2, 3], [0.01, 0, 1.5]
ROWS = [A, B]
DENSE_A = {"type": 1, "values": A}  # as Spark ML writes them
SPARSE_B = {"type": 0, "size": 3, "indices": [0, 2], "values": [0.01, 1.5]}


def encoded(x, dtype="<f4"):
    return base64.b64encode(np.array(x, dtype).tobytes()).decode()


def lines(path, *records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def reply(name, *vectors):
    data = [{"index": n, "embedding": x} for n, x in enumerate(vectors)]
    return {"id": "batch_1", "custom_id": name, "response": {"body": {"data": data}}}


@pytest.mark.parametrize(
    ("records", "ids"),
    [
        ([A, B], None),
        ([{"index": 0, "embedding": A}, {"embedding": B, "index": 0}], None),
        ([{"id": "é", "tokens": [1, 2], "embedding": A}, {"id": 7, "embedding": B}], ["é", "7"]),
        ([{"_id": 1, "emb": A}, {"_id": 2, "emb": B}], ["1", "2"]),
        ([reply("a", A), reply("b", B)], ["a", "b"]),
        ([{"data": [{"embedding": A}, {"embedding": B}]}], None),
        ([reply("a", A, B)], ["a:0", "a:1"]),
        ([reply("a", encoded(A), encoded(B))], ["a:0", "a:1"]),
        ([{"tokens": [1, 2], "embedding": encoded(x)} for x in (A, B)], None),
        ([{"label": 1, "embedding": str(x)} for x in (A, B)], None),
        ([{"embeddings": [A]}, {"embeddings": [B]}], None),
        ([{"label": 1, "features": DENSE_A}, {"label": 0, "features": SPARSE_B}], None),
        ([{"values": x, "sparse": {"indices": [4], "values": [1]}} for x in (A, B)], None),
    ],
)
def test_json_lines(records, ids, tmp_path):
    data = lines(tmp_path / "x.jsonl", *records).read_text().replace("\n", "\r\n\r\n")
    (tmp_path / "x.jsonl.gz").write_bytes(gzip.compress(data.encode("utf-8-sig")))
    for name in ("x.jsonl", "x.jsonl.gz"):
        found = formats.read(tmp_path / name)
        np.testing.assert_array_equal(found.rows, np.float32([A, B]))
        assert (found.ids if ids is None else found.ids.tolist()) == ids


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("document", "ids"),
    [
        ([A, B], None),
        ([{"id": "a", "embedding": A}, {"id": "b", "embedding": B}], ["a", "b"]),
        ({"data": [{"embedding": A}, {"embedding": B}]}, None),
    ],
)
def test_one_json_document(document, ids, indent, tmp_path):
    (path := tmp_path / "x.json").write_text(json.dumps(document, indent=indent))
    found = formats.read(path)
    np.testing.assert_array_equal(found.rows, np.float32([A, B]))
    assert (found.ids if ids is None else found.ids.tolist()) == ids


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("[[1, 2], null]", "line 1.*list of 2"),
        ("[[1, 2], [3]]", "item 1 has 1 values"),
        ("[\n[1, 2],\n[3, oops]]", "line 3.*oops"),
        ("[]\n[1, 2]\n", r"line 1.*got \[\]"),
        ('{"tokens": [1, 2], "embedding": null}', "'tokens', 'embedding'"),
        ('{"v": {"indices": [4, 9], "values": [1, 2]}}', "no column holds vectors"),
        ('{"v": {"type": 0, "size": 2, "indices": [-1], "values": [1]}}', "index below 2"),
        ('{"data": [{"error": "rate limit"}, {"embedding": [1, 2]}]}', "line 1"),
    ],
)
def test_json_that_cannot_be_read_says_why(data, message, tmp_path):
    (tmp_path / "x.json").write_text(data)
    with pytest.raises(ValueError, match=message):
        formats.read(tmp_path / "x.json")


def test_each_input_of_a_batch_reply_has_an_id(tmp_path):
    several = reply("a", A, B)
    several["response"]["body"]["data"].reverse()
    found = dataset.read(lines(tmp_path / "x.jsonl", several, reply("b", A)))
    assert found.ids.tolist() == ["a:1", "a:0", "b"]
    np.testing.assert_array_equal(found.rows, np.float32([B, A, A]))


LIBSVM = "+1 1:0.5 3:-2\n-1 2:1e-2\n0\n"


@pytest.mark.parametrize(
    "data",
    [
        LIBSVM.encode(),
        LIBSVM.replace("\n", "\r\n").encode("utf-8-sig"),
        LIBSVM.replace("\n", "\r").encode(),
        ("# caf\xe9: 1:2\n\n" + LIBSVM.replace("\n", "  # 9:9\n \n")).encode(),
        LIBSVM.replace(" ", "\t").rstrip().encode(),
        LIBSVM.replace("+1 ", "1,2 qid:7 ").replace("-1 ", "").encode(),
        LIBSVM.replace(" ", "\xa0").encode(),
    ],
)
def test_libsvm_as_it_is_really_saved(data, tmp_path):
    (tmp_path / "data").write_bytes(data)
    rows = formats.read(tmp_path / "data", 10).rows.toarray()
    np.testing.assert_allclose(rows, [[0, 0.5, 0, -2], [0, 0, 0.01, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize("field", ["3:0,5", "3:nan", "-3:1", "2:1", "3", "3:\u22122"])
def test_a_bad_libsvm_line_is_named(field, tmp_path):
    (tmp_path / "data").write_text(f"1 1:1\n\n1 2:1 {field}\n")
    with pytest.raises(ValueError, match=f"line 3.*{field}"):
        formats.read(tmp_path / "data", 10)


def test_a_title_is_no_libsvm_row_of_zeros(tmp_path):
    (tmp_path / "data").write_text("Export\n" + LIBSVM)
    with pytest.raises(ValueError, match=r"line 1.*'Export'"):
        formats.read(tmp_path / "data")


TEXTS = {
    "x.csv": "id,v0,v1\ncafé,0.5,2\n",
    "x.txt": "café 0.5 2\n",
    "x.jsonl": '{"id": "café", "embedding": [0.5, 2]}\n',
    "x": "1 0:0.5 1:2 # café\n",
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(("suffix", "module"), [(".gz", gzip), (".bz2", bz2), (".XZ", lzma)])
def test_text_is_decompressed_if_its_name_says_so(name, suffix, module, tmp_path):
    (path := tmp_path / (name + suffix)).write_bytes(module.compress(TEXTS[name].encode()))
    assert sparse.csr_array(formats.read(path).rows).toarray().tolist() == [[0.5, 2]]
    with pytest.raises(ValueError, match=r"end its name in \.gz, \.bz2 or \.xz"):
        formats.read(path.rename(tmp_path / name))


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_in_another_encoding_is_refused(name, encoding, tmp_path):
    text = TEXTS[name] if encoding == "cp1252" else TEXTS[name].replace("é", "e")
    (tmp_path / name).write_text(text, encoding)
    with pytest.raises(ValueError, match="save it as UTF-8"):
        formats.read(tmp_path / name)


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
    ("data", "message"),
    [
        ('{"embedding": [1, 2], "title_embedding": [3, 4]}', "any of 'embedding', 'title_emb"),
        ('{"embedding": [1, 2]}\n{"id": "b", "embedding": [3, 4]}', "line 2: it has an id"),
    ],
)
def test_json_that_could_be_read_in_two_ways_is_refused(data, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data, "x.jsonl")
