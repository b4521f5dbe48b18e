"""The binary formats, and files that need a step first."""

import zipfile

import faiss
import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import X
from scipy import sparse

from signfull_faiss._readers import formats

BYTES = np.float32(np.random.default_rng(0).integers(256, size=(50, 6)))


def save(path, x=BYTES):
    width = np.full((len(x), 1), x.shape[1], "<i4")
    if path.suffix == ".npy":
        np.save(path, x)
    elif path.suffix in (".fvecs", ".bvecs"):
        values = x if path.suffix == ".fvecs" else np.uint8(x)
        np.hstack([width.view("u1"), values.view("u1")]).tofile(path)
    elif path.suffix in (".fbin", ".u8bin"):
        values = x if path.suffix == ".fbin" else np.uint8(x)
        path.write_bytes(np.int32(x.shape).tobytes() + values.tobytes())
    elif path.suffix == ".npz":
        sparse.save_npz(path, sparse.coo_matrix(x))
    elif path.suffix == ".faiss":
        index = faiss.IndexFlatL2(x.shape[1])
        index.add(x)
        faiss.write_index(index, str(path))
    else:
        with h5py.File(path, "w") as file:
            file["train"], file["test"], file.attrs["distance"] = x, x[:5], "euclidean"
    return path


@pytest.mark.parametrize(
    "suffix", ["npy", "fvecs", "bvecs", "fbin", "u8bin", "npz", "faiss", "hdf5"]
)
def test_every_format_whole_sampled_and_cut_short(suffix, tmp_path):
    path = save(tmp_path / f"x.{suffix}")
    whole, sample = formats.read(path, 100), formats.read(path, 10)
    rows, few = (sparse.csr_array(vectors.rows).toarray() for vectors in (whole, sample))
    np.testing.assert_array_equal(rows, BYTES)
    assert sample.total == 50 and len({*map(tuple, few)} & {*map(tuple, BYTES)}) == 10
    assert whole.metric == ("l2" if suffix in ("faiss", "hdf5") else None)
    path.write_bytes(path.read_bytes()[:-7])
    with pytest.raises(ValueError, match="cannot read"):
        formats.read(path, 100)


def test_i8bin_is_signed(tmp_path):
    (tmp_path / "x.i8bin").write_bytes(np.int32([2, 2]).tobytes() + bytes([1, 255, 128, 127]))
    assert formats.read(tmp_path / "x.i8bin").rows.tolist() == [[1, -1], [-128, 127]]


def test_a_cropped_file_of_big_ann(tmp_path):
    save(path := tmp_path / "base.1B.fbin")
    found = formats.read(path.rename(tmp_path / "base.1B.fbin.crop_nb_50"))
    np.testing.assert_array_equal(found.rows, BYTES)


def test_files_that_need_a_step_first_name_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.csv.zip", "w") as archive:
        archive.writestr("x.csv", "1,2\n")
    (tmp_path / "x.csv.zst").write_bytes(b"\x28\xb5\x2f\xfd\x20\x04\x21\x00\x001,2\n")
    (tmp_path / "x.fvecs").write_text("version https://git-lfs.github.com/spec/v1\nsize 12\n")
    np.save(tmp_path / "x.npy", jnp.asarray(BYTES, jnp.bfloat16))
    steps = {"csv.zip": "unpack", "csv.zst": "decompress", "fvecs": "lfs pull", "npy": "bfloat16"}
    for suffix, step in steps.items():
        with pytest.raises(ValueError, match=step):
            formats.read(tmp_path / f"x.{suffix}")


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
