import bz2
import gzip
import lzma
import zipfile

import faiss
import h5py
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from signfull_faiss._readers import formats

BYTES = np.float32(np.random.default_rng(0).integers(256, size=(50, 6)))
LIBSVM = "+1 1:0.5 3:-2\n-1 2:1e-2\n0\n"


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
