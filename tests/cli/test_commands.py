"""`add`, `remove` and `compact`, and the ids that results carry."""

import csv
import io
import json
import sys

import faiss
import numpy as np
import pytest
from helpers import X
from readers.test_text import lines

import signfull_faiss as sf
from signfull_faiss._cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(*arguments, fails=False):
        assert main(list(arguments)) == fails
        return capsys.readouterr()[fails]

    monkeypatch.chdir(tmp_path)
    return run


def nearest(command, *rows):
    np.save("q.npy", X[list(rows)])
    return [row["id"] for row in csv.DictReader(command("search", "x", "q.npy", "-k1").split("\n"))]


@pytest.mark.parametrize("name", ["doc-{}", "第{}章, 2", "1{}"])
def test_ids_are_kept_through_changes(name, command, tmp_path):
    def write(file, pairs):
        lines(
            tmp_path / file,
            *({"doc": name.format(n), "embedding": X[r].tolist()} for n, r in pairs),
        )

    (
        write("a.jsonl", [(n, n) for n in range(60)]),
        write("b.jsonl", [(n, n) for n in range(60, 100)]),
    )
    write("new.jsonl", [(17, 150), (500, 151)])
    command("build", "a.jsonl", "b.jsonl", "-o", "x", "--id-column", "doc")
    assert nearest(command, 17, 70) == [name.format(17), name.format(70)]
    assert "added 1, replaced 1" in command("add", "x", "new.jsonl", "--id-column", "doc")
    (tmp_path / "gone").write_text(f"\ufeff{name.format(3)}\r\n\r\n{name.format(999)}\r\n")
    report = command("remove", "x", name.format(70), "--from", "gone")
    assert "removed 2, did not find 1; it holds 99" in report
    assert nearest(command, 150, 151, 71) == [name.format(n) for n in (17, 500, 71)]
    assert name.format(70) not in nearest(command, 70)
    assert "--id-column" in command("add", "x", "new.jsonl", fails=True)
    assert "added 1, replaced 39" in command("add", "x", "b.jsonl", "--id-column", "doc")
    assert nearest(command, 70) == [name.format(70)]


def test_ids_are_utf8_under_an_ascii_locale(command, tmp_path, monkeypatch):
    lines(tmp_path / "a.jsonl", *({"id": f"é{n}", "embedding": X[n].tolist()} for n in range(3)))
    np.save("q.npy", X[1:2])
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(output := io.BytesIO(), "ascii"))
    undecoded = "é1".encode().decode("ascii", "surrogateescape")  # as sys.argv then has it
    command("build", "a.jsonl", "-o", "é"), command("search", "é", "q.npy", "-k1")
    command("remove", "é", undecoded), sys.stdout.flush()
    built, _, found, removed = output.getvalue().decode().splitlines()
    assert built.startswith("é: 3 vectors") and found.startswith("0,1,é1,")
    assert "removed 1, did not find 0" in removed


def test_row_numbers_never_shift_and_are_never_used_again(command, tmp_path):
    np.save("a.npy", X[:100]), np.save("b.npy", X[100:110]), np.save("c.npy", X[110:120])
    command("build", "a.npy", "-o", "x"), command("add", "x", "b.npy")
    command("remove", "x", "5", "109"), command("add", "x", "c.npy")
    assert nearest(command, 6, 108, 110) == ["6", "108", "110"]
    lines(tmp_path / "named.jsonl", {"id": 6, "embedding": X[0].tolist()})
    assert "row numbers" in command("add", "x", "named.jsonl", fails=True)
    assert "whole numbers" in command("remove", "x", "doc-1", fails=True)
    assert "expected ids" in command("remove", "x", fails=True)


def save_with(ids):
    (index := sf.SignFullIndex(32)).add_with_ids(X[: len(ids)], ids)
    sf.write_index(index, "x"), np.save("q.npy", X[: len(ids)])


def test_a_file_of_ids_removes_just_those_that_it_names(command, tmp_path):
    save_with([" pad", "pad", "other", "last"])
    (tmp_path / "gone").write_text(" pad\r\n")
    assert "removed 1" in command("remove", "x", "--from", "gone")
    assert "pad" in sf.read_index("x") and " pad" not in sf.read_index("x")
    (tmp_path / "gone").write_text("other\n pad\n")
    assert "' pad'" in command("remove", "x", "--from", "gone", fails=True)
    assert sf.read_index("x").ntotal == 3


def test_a_file_of_ids_with_quotes_or_a_header(command, tmp_path):
    save_with([5, 6, 7])
    (tmp_path / "gone").write_text('ID\n"5"\n')
    assert "'ID' is not" in command("remove", "x", "--from", "gone", fails=True)
    (tmp_path / "gone").write_text('"5"\n')
    assert "removed 1" in command("remove", "x", "--from", "gone")
    save_with(["a", '"b"'])
    (tmp_path / "gone").write_text('"a"\n')
    assert "quotes" in command("remove", "x", "--from", "gone", fails=True)
    (tmp_path / "gone").write_text('"b"\n')
    assert "removed 1" in command("remove", "x", "--from", "gone")


def test_a_file_of_ids_in_another_encoding_is_refused(command, tmp_path):
    save_with(["a", "é"])
    for encoding in ("cp1252", "utf-16"):
        (tmp_path / "gone").write_text("a\né\n", encoding)
        assert "gone: it is not UTF-8" in command("remove", "x", "--from", "gone", fails=True)
    assert sf.read_index("x").ntotal == 2


def test_compact_erases_what_remove_left_in_the_file(command, tmp_path):
    save_with([f"user-{n}@example.org" for n in range(100)])
    command("remove", "x", "user-7@example.org")
    assert b"user-7@" in (tmp_path / "x").read_bytes()
    assert "it holds 99" in command("compact", "x")
    assert b"user-7@" not in (tmp_path / "x").read_bytes()


def test_text_stays_text_in_csv_and_exact_in_json(command, tmp_path):
    formulas = ["=1+1", "-2+3", "+A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "\0=1"]
    others = ["doc-1", "a\rb", "a\nb", 'say "a,b"', "a;=1", "-5", "'quoted", "é"]
    save_with(formulas + others)
    for name in ("out.csv", "out.jsonl", "out.json"):
        command("search", "x", "q.npy", "-k1", "-o", name)
    with open("out.csv", newline="", encoding="utf-8") as file:
        found = [row["id"] for row in csv.DictReader(file)]
    assert found == ["'" + id for id in formulas] + others
    assert b"\n8,1,doc-1," in (tmp_path / "out.csv").read_bytes()
    found = list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines()))
    assert [(one["query"], one["id"]) for one in found] == list(enumerate(formulas + others))
    assert json.loads((tmp_path / "out.json").read_text()) == found


@pytest.mark.usefixtures("plugin")
def test_negative_ids_are_listed(command):
    (index := faiss.index_factory(32, "IDMap,SignFull")).add_with_ids(X[:3], np.array([-7, -1, 4]))
    sf.write_index(index, "x")
    assert nearest(command, 0, 1, 2) == ["-7", "-1", "4"]


def test_a_search_that_fails_leaves_the_old_output(command, tmp_path, monkeypatch):
    save_with(["a", "b"]), (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(sf.SignFullIndex, "search", lambda *_: int("a failure"))
    assert "a failure" in command("search", "x", "q.npy", "-o", "out.csv", fails=True)
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "q.npy", "x"]
