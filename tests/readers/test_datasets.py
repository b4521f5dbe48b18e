"""Vectors in many files, and JSON Lines."""

import base64
import gzip
import json
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X, saved

import signfull_faiss as sf
from signfull_faiss._readers import dataset, formats

A, B = [0.5, -2, 3], [0.01, 0, 1.5]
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


@pytest.mark.parametrize(
    "bad",
    [
        '{"id": 3, "embedding": [1, 2',
        '{"id": 3, "embedding": [1, 2]}',
        '{"id": 3, "embedding": [1, NaN, 2]}',
        '{"id": 3, "embedding": [1, null, 2]}',
        '{"id": 3, "embedding": [1, true, 2]}',
        '{"id": 3, "error": "rate limit"}',
        '{"embedding": [1, 2, 3]}',
        '{"id": 3, "embedding": [[1, 2, 3], [4, 5, 6]]}',
        json.dumps({"id": 3, "embedding": encoded(range(-100, 80, 15), "i1")}),
    ],
)
def test_a_bad_line_is_named_with_its_file(bad, tmp_path):
    lines(tmp_path / "a.jsonl", {"id": 1, "embedding": A})
    (tmp_path / "b.jsonl").write_text(json.dumps({"id": 2, "embedding": B}) + "\n\n" + bad)
    with pytest.raises(ValueError, match=r"b\.jsonl: line 3"):
        sf.build_index(tmp_path)


@pytest.mark.parametrize("most_mapped", [2, 128])
def test_a_folder_is_its_files_in_order(most_mapped, tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_MOST_MAPPED", most_mapped)
    (folder := tmp_path / "x").mkdir()
    np.save(folder / "part-1.npy", X[:50])
    lines(folder / "part-2.jsonl", *X[50:120].tolist())
    pq.write_table(pa.table({"v": pa.array([], pa.list_(pa.float32()))}), folder / "part-3.parquet")
    pq.write_table(pa.table({"v": list(X[120:])}), folder / "part-10.parquet")
    for name in ("_SUCCESS", ".part-1.crc", "README.md"):
        (folder / name).touch()
    assert saved(sf.build_index(folder)) == saved(sf.build_index(X))


def test_ids_come_from_a_column(tmp_path):
    for number, x in enumerate(np.split(X, 2)):
        columns = {"doc": 1000 * number + np.arange(100), "name": ["a"] * 100, "v": list(x)}
        pq.write_table(
            pa.table(columns | {"index": np.arange(100)}), tmp_path / f"{number}.parquet"
        )
    assert sf.build_index(tmp_path, ids="doc").search(X[107], 1)[1] == 1007
    assert sf.build_index(tmp_path).search(X[107], 1)[1] == 107  # each file counts its own rows
    for ids, message in (
        ("index", r"duplicate id 0 in row 0 of .*0\.parquet and row 0 of .*1\.parquet"),
        ("nothing", "no column is called 'nothing'"),
    ):
        with pytest.raises(ValueError, match=message):
            sf.build_index(tmp_path, ids=ids)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (X[:5, :8], r"b\.npy: its vectors have width 8"),
        (np.vstack([X[0], X[0] * np.nan]), r"b\.npy: .* in row 1"),
    ],
)
def test_a_bad_file_is_named(second, message, tmp_path):
    np.save(tmp_path / "a.npy", X), np.save(tmp_path / "b.npy", second)
    with pytest.raises(ValueError, match=message):
        sf.build_index([tmp_path / "a.npy", str(tmp_path / "b.npy")], path=tmp_path / "out")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "b.npy"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_text_ids_stay_as_they_are_written(encoding, tmp_path):
    (tmp_path / "x.csv").write_text("id,v0,v1\ncafé,1,2\nm²,3,4\n007,5,6\n", encoding)
    assert dataset.read(tmp_path / "x.csv").ids.tolist() == ["café", "m²", "007"]
    for column in (None, "id"):
        index = sf.build_index(tmp_path / "x.csv", ids=column)
        assert index.text_ids([0, 1, 2]).tolist() == ["café", "m²", "007"]
    (index := sf.build_index(tmp_path / "x.csv")).add([7, 8])  # as when ids were row numbers
    assert index.text_ids(index.ids).tolist() == ["café", "m²", "007", "3"]


def test_a_column_of_text_that_repeats_is_not_taken_for_ids(tmp_path):
    (tmp_path / "x.csv").write_text("key,v0,v1\na,1,2\na,3,4\n")
    with pytest.warns(UserWarning, match="row numbers.*duplicate id 'a'"):
        assert dataset.read(tmp_path / "x.csv").ids is None
    with pytest.raises(ValueError, match="duplicate id 'a'"):
        dataset.read(tmp_path / "x.csv", id_column="key")


def test_the_callers_ids_set_aside_a_column_of_repeats(tmp_path):
    (tmp_path / "x.jsonl").write_text('{"id": 7, "embedding": [1, 2]}\n' * 2)
    index = sf.build_index(tmp_path / "x.jsonl", ids=[3, 4])
    assert sorted(index.search([1, 2], 2)[1][0]) == [3, 4]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)], ids=str)
def test_uuids_become_their_usual_text(kind, tmp_path):
    ids = [uuid.UUID(bytes=np.random.default_rng(n).bytes(16)) for n in range(3)]
    column = pa.array([id.bytes for id in ids], pa.binary(16)).cast(kind)
    pq.write_table(pa.table({"id": column, "embedding": list(X[:3])}), tmp_path / "x.parquet")
    assert dataset.read(tmp_path / "x.parquet").ids.tolist() == list(map(str, ids))


def test_a_word_that_glove_has_twice_keeps_its_first_vector(tmp_path):
    words = [f"word{n}" for n in range(200)]
    words[150] = "word7"
    rows = (f"{word} {' '.join(map(str, x))}\n" for word, x in zip(words, X, strict=True))
    (tmp_path / "glove.txt").write_text("".join(rows))
    with pytest.warns(UserWarning, match="'word7' in row 150"):
        index = sf.build_index(tmp_path / "glove.txt")
    found = index.text_ids(index.assign(np.delete(X, 150, axis=0), 1))
    assert found.ravel().tolist() == words[:150] + words[151:] and index.ntotal == 199
