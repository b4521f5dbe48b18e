import csv
import json
import re

import faiss
import numpy as np
import pytest
from helpers import X, embeddings, filled
from readers.test_formats import save

import signfull_faiss as sf
from signfull_faiss._cli.main import main


@pytest.mark.parametrize("data", [b"", b"a,b\n1,2\n", bytes(range(256))])
def test_an_unknown_format_lists_the_known_ones(data, tmp_path, capsys):
    (tmp_path / "x.dat").write_bytes(data)
    assert main(["compare", str(tmp_path / "x.dat")]) == 1
    assert ".fvecs" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_compare(metric, tmp_path, capsys):
    vectors, plot = save(tmp_path / "x.npy", embeddings(1200, 32)), tmp_path / "plot.png"
    assert main(["compare", str(vectors), "--metric", metric, "--json", "--plot", str(plot)]) == 0
    found = json.loads(capsys.readouterr().out)
    results = {result["name"]: result for result in found["results"]}
    assert (found["rows"] + found["queries"], results["FAISS Flat"]["recall"]) == (1200, 1)
    assert results["FAISS Flat"]["bytes_per_vector"] == 128
    assert found["best"]["recall"] > results["FAISS RR,RaBitQfs"]["recall"]
    assert {"FAISS HNSW32", "signfull build_index(0.95)"} <= set(results)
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
    assert (found["ntotal"], found["store"]) == (200, "BIVF4")
    sf.write_index(sf.RefineIndex(filled(), X), tmp_path / "index")
    assert main(["info", str(tmp_path / "index")]) == 0
    assert re.search(r"first stage:\n  vectors +200 of width 32", capsys.readouterr().out)
    assert main(["info", str(save(tmp_path / "x.faiss"))]) == 1
    assert "plain FAISS" in capsys.readouterr().err


def test_build_search_and_info(tmp_path, capsys):
    x, paths = embeddings(500, 16), [str(tmp_path / name) for name in ("x.csv", "index", "q.npy")]
    header = ",".join(["id", *(f"v{j}" for j in range(16))])
    np.savetxt(
        paths[0],
        np.c_[7 * np.arange(500), x],
        ["%d"] + ["%.9g"] * 16,
        ",",
        header=header,
        comments="",
    )
    np.save(paths[2], x[:20])
    assert main(["build", paths[0], "-o", paths[1], "--recall", "0.9", "--metric", "l2"]) == 0
    assert "500 vectors" in capsys.readouterr().out
    assert main(["search", *paths[1:], "-k", "3"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    D, I = sf.read_index(paths[1]).search(x[:20], 3)
    assert [int(row["id"]) for row in rows] == I.ravel().tolist() and I[:, 0].tolist() == list(
        range(0, 140, 7)
    )
    np.testing.assert_allclose([float(row["score"]) for row in rows], D.ravel(), rtol=1e-6)
    assert main(["info", paths[1]]) == 0
    facts = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()[1:])
    assert facts["metric"] == "l2" and facts["recall"].endswith("the goal is 0.9")
    for arguments, message in (
        (["build", paths[0], "-o", paths[0]], "is an input too"),
        (["build", paths[0], "-o", paths[1], "--max-bytes", "5"], "needs"),
        (["search", paths[1], str(save(tmp_path / "narrow.npy"))], "width 16"),
    ):
        assert main(arguments) == 1 and message in capsys.readouterr().err


def test_ids_that_pandas_wrote_as_floats(tmp_path):
    ids, x = [100, 101, *range(2**60, 2**60 + 28)], embeddings(30, 4)
    lines = [",".join([f"{id}.0", *map(str, row)]) for id, row in zip(ids, x, strict=True)]
    (tmp_path / "x.csv").write_text("\n".join(["id,v0,v1,v2,v3", *lines]))
    assert main(["build", str(tmp_path / "x.csv"), "-o", str(tmp_path / "index")]) == 0
    assert sorted(sf.read_index(tmp_path / "index").search(x[0], 30)[1][0]) == ids


def test_info_gives_the_effort_that_searches_use(tmp_path, capsys):
    index = sf.build_index(embeddings(7000, 32), 0.9, path=tmp_path / "index")
    assert main(["info", str(tmp_path / "index")]) == 0
    out = capsys.readouterr().out
    assert f"nprobe {index.nprobe} of {index.nlist} lists, {index.candidates} candidates" in out
    assert f"{index.code_size} a vector" in out
