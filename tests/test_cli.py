import bz2
import json

import faiss
import h5py
import numpy as np
import pytest
from helpers import X, embeddings, filled
from scipy import sparse

import signfull_faiss as sf
from signfull_faiss._cli import readers
from signfull_faiss._cli.main import main

BYTES = np.float32(np.random.default_rng(0).integers(256, size=(50, 6)))
LIBSVM = "+1 1:0.5 3:-2\n-1 2:1e-2\n0\n"


def save(path, x=BYTES):
    width = np.full((len(x), 1), x.shape[1], "<i4")
    if path.suffix == ".npy":
        np.save(path, x)
    elif path.suffix in (".fvecs", ".bvecs"):
        values = x if path.suffix == ".fvecs" else np.uint8(x)
        np.hstack([width.view("u1"), values.view("u1")]).tofile(path)
    elif path.suffix == ".fbin":
        path.write_bytes(np.int32(x.shape).tobytes() + x.tobytes())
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


@pytest.mark.parametrize("suffix", ["npy", "fvecs", "bvecs", "fbin", "npz", "faiss", "hdf5"])
def test_every_format_whole_sampled_and_cut_short(suffix, tmp_path):
    path = save(tmp_path / f"x.{suffix}")
    whole, sample = readers.read(path, 100), readers.read(path, 10)
    rows, few = (sparse.csr_array(vectors.rows).toarray() for vectors in (whole, sample))
    np.testing.assert_array_equal(rows, BYTES)
    assert sample.total == 50 and len({*map(tuple, few)} & {*map(tuple, BYTES)}) == 10
    assert whole.metric == ("l2" if suffix in ("faiss", "hdf5") else None)
    path.write_bytes(path.read_bytes()[:-7])
    with pytest.raises(ValueError, match=r"cannot read.*LIBSVM"):
        readers.read(path, 100)


@pytest.mark.parametrize(
    "data",
    [
        LIBSVM.encode(),
        LIBSVM.replace("\n", "\r\n").encode("utf-8-sig"),
        LIBSVM.replace("\n", "\r").encode("utf-16"),
        ("# caf\xe9: 1:2\n\n" + LIBSVM.replace("\n", "  # 9:9\n \n")).encode("cp1252"),
        LIBSVM.replace(" ", "\t").rstrip().encode(),
        LIBSVM.replace("+1 ", "1,2 qid:7 ").replace("-1 ", "").encode(),
        LIBSVM.replace(" ", "\xa0").replace("-2", "\u22122").encode(),
        bz2.compress(LIBSVM.encode()),
    ],
)
def test_libsvm_as_it_is_really_saved(data, tmp_path):
    (tmp_path / "data").write_bytes(data)
    rows = readers.read(tmp_path / "data", 10).rows.toarray()
    np.testing.assert_allclose(rows, [[0, 0.5, 0, -2], [0, 0, 0.01, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize("field", ["3:0,5", "3:nan", "-3:1", "2:1", "3"])
def test_a_bad_libsvm_line_is_named(field, tmp_path):
    (tmp_path / "data").write_text(f"1 1:1\n\n1 2:1 {field}\n")
    with pytest.raises(ValueError, match=f"line 3.*{field}"):
        readers.read(tmp_path / "data", 10)


@pytest.mark.parametrize("data", [b"", b"a,b\n1,2\n", bytes(range(256))])
def test_an_unknown_format_lists_the_known_ones(data, tmp_path, capsys):
    (tmp_path / "x.csv").write_bytes(data)
    assert main(["compare", str(tmp_path / "x.csv")]) == 1
    assert ".fvecs" in capsys.readouterr().err


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_compare(metric, tmp_path, capsys):
    vectors, plot = save(tmp_path / "x.npy", embeddings(1200, 32)), tmp_path / "plot.png"
    assert main(["compare", str(vectors), "--metric", metric, "--json", "--plot", str(plot)]) == 0
    found = json.loads(capsys.readouterr().out)
    results = {result["name"]: result for result in found["results"]}
    assert (found["rows"] + found["queries"], results["FAISS Flat"]["recall"]) == (1200, 1)
    assert results["FAISS Flat"]["bytes_per_vector"] == 128
    assert found["best"]["recall"] > results["FAISS RR,RaBitQfs"]["recall"]
    exec(found["best"]["python"], scope := {"sf": sf, "faiss": faiss})
    assert scope["index"].d == 32 and plot.read_bytes().startswith(b"\x89PNG")


def test_compare_on_wide_text_with_queries_of_its_own(tmp_path, capsys):
    lines = [f"1 {i % 7 + 1}:1 {i + 10}:0.5 {900_000 + i % 5}:0.8\n" for i in range(60)]
    (tmp_path / "train").write_text("".join(lines))
    (tmp_path / "test").write_text("1 1:1 10:1\n")
    assert main(["compare", str(tmp_path / "train"), "--queries", str(tmp_path / "test")]) == 0
    out = capsys.readouterr().out
    assert "60 x 900,004" in out and "encoder='gaussian'" in out


def test_info(tmp_path, capsys):
    sf.write_index(filled("centred", "BIVF4"), tmp_path / "index")
    assert main(["info", str(tmp_path / "index"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["ntotal"], found["store"], found["code_bytes"]) == (200, "BIVF4", 200 * 37)
    sf.write_index(sf.RefineIndex(filled(), X), tmp_path / "index")
    assert main(["info", str(tmp_path / "index")]) == 0
    assert "base.nbits" in capsys.readouterr().out
    assert main(["info", str(save(tmp_path / "x.faiss"))]) == 1
    assert "plain FAISS" in capsys.readouterr().err
