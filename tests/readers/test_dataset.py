"""Vectors in many files. Every file of vectors in a folder is read, and nothing else there."""

import gzip
import json
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X, saved
from readers.test_tables import write_arrow
from readers.test_text import A, B, encoded, lines

import signfull_faiss as sf
from signfull_faiss._inputs.lazy_rows import NoVectors
from signfull_faiss._readers import dataset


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


def assert_reads(folder, x):
    np.testing.assert_array_equal(dataset.read(folder).rows[:], x)


def test_licences_are_left_out_but_not_vectors_with_similar_names(tmp_path):
    for name in ("_year=2024", "license=mit", "LICENSES"):
        (tmp_path / name).mkdir()
    np.save(tmp_path / "_year=2024" / "a.npy", X[:2])
    np.save(tmp_path / "license=mit" / "a.npy", X[2:4])
    np.savetxt(tmp_path / "license_plates.txt", X[4:6])
    np.save(tmp_path / "licensed_images.npy", X[6:8])
    pq.write_table(pa.table({"v": list(X[8:10])}), tmp_path / "readme_vectors")
    for name in ("LICENSE", "LICENSE-MIT.txt", "LICENSES/MIT.txt", "README.rst"):
        (tmp_path / name).write_text("Version 2.0, January 2004\nUse it as you like.\n")
    assert_reads(tmp_path, X[:10])


@pytest.mark.parametrize("name", ["license", "README", "LICENSE-plates"])
def test_a_folder_of_vectors_may_be_named_like_a_licence(name, tmp_path):
    (tmp_path / name).mkdir()
    np.save(tmp_path / name / "a.npy", X[:2]), np.save(tmp_path / "z.npy", X[2:4])
    assert_reads(tmp_path, X[:4])


def test_vectors_that_are_named_like_sparks_own_files(tmp_path):
    np.save(tmp_path / "a.npy", X[:2]), np.save(tmp_path / "_b.npy", X[2:4])
    with pytest.warns(UserWarning, match=r"_b\.npy was left out"):
        assert_reads(tmp_path, X[:2])


def test_empty_parts(tmp_path):
    texts = {"a.csv": "", "b.csv": "id,v0,v1\n", "c.jsonl": "\n", "d.json": "[]", "e.parquet": ""}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "f.csv.gz").write_bytes(gzip.compress(b""))
    (tmp_path / "g.fbin").write_bytes(np.int32([0, 32]).tobytes())
    np.save(tmp_path / "x.npy", X[:0])
    pq.write_table(pa.table({"v": []}), tmp_path / "y.parquet")
    pq.write_table(pa.table({}), tmp_path / "z.parquet")
    with pytest.raises(NoVectors):
        dataset.read(tmp_path)
    np.save(tmp_path / "m.npy", X[:5])
    assert_reads(tmp_path, X[:5])
    for unreadable in ("id,embedding\na,failed\n", "0.5/1/2\n"):  # and so not empty
        (tmp_path / "n.csv").write_text(unreadable)
        with pytest.raises(ValueError, match=r"n\.csv"):
            dataset.read(tmp_path)


def test_a_hugging_face_dataset(tmp_path):
    """The layout of `save_to_disk`, after `map` has cached a copy of the rows."""
    (train := tmp_path / "train").mkdir()
    shards = {f"data-0000{n}-of-00002.arrow": X[5 * n : 5 * n + 5] for n in range(2)}
    for name, x in (shards | {"cache-8c3f.arrow": X[:10]}).items():
        write_arrow(pa.table({"label": [1] * len(x), "embedding": list(x)}), train / name)
    (train / "state.json").write_text(
        json.dumps({"_data_files": [{"filename": n} for n in shards]})
    )
    for name in ("dataset_dict.json", "dataset_infos.json", "train/dataset_info.json"):
        (tmp_path / name).write_text('{"splits": ["train"]}')
    assert_reads(tmp_path, X[:10])


def test_what_windows_leaves_in_a_folder(tmp_path):
    np.save(tmp_path / "a.npy", X[:2])
    (tmp_path / "desktop.ini").write_text("[.ShellClassInfo]\nIconIndex=3\n")
    (tmp_path / "Thumbs.db").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(60))
    assert_reads(tmp_path, X[:2])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["_delta_log/00000000000000000000.json"], "Delta.*deleted rows"),
        (["metadata/v1.metadata.json"], "Iceberg"),
        (["index.faiss", "index.pkl"], "LangChain FAISS store"),
    ],
)
def test_a_folder_that_is_not_just_its_files_is_refused(names, message, tmp_path):
    pq.write_table(pa.table({"v": list(X[:2])}), tmp_path / "part-0.parquet")
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("{}")
    with pytest.raises(ValueError, match=message):
        dataset.read(tmp_path)
