"""Every file of vectors in a folder is read, and nothing else that tools leave there."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import X
from readers.test_tables import write_arrow

from signfull_faiss._readers import dataset
from signfull_faiss._readers.spooling import NoVectors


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
