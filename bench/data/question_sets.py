"""Prepare and cache passages with questions that people really asked.

It needs the ``bench-data`` extra, and clones of these GitHub repositories in the data cache:

wenhuchen/OTT-QA: Wikipedia's passages (CC BY-SA), and the long questions of Chen et al. (2021).
google-research-datasets/natural-questions: what people typed into Google (Kwiatkowski et al.,
2019; CC BY-SA 3.0).
abachaa/MedQuAD: health pages of the NIH (Ben Abacha and Demner-Fushman, 2019; CC BY 4.0).
abachaa/MeQSum: messages to the US National Library of Medicine, and a summary of each (the same
authors and licence).

wiki goes through all-MiniLM-L6-v2, wiki-static through WordLlama's token table, and health through
e5-small-v2. In each set the queries called `passages` are passages that are not stored.
"""

import json
import sys
from collections.abc import Callable, Iterable
from importlib.metadata import distribution
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bench.data import datasets

_PASSAGES, _WORDS = 60_000, 26

Texts = dict[str, list[str]]  # "xb", and each kind of query


def load(name: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The database, and each kind of query, as float32 and not normalised."""
    if name == "minilm":
        (xb, alike), (_, asked) = datasets.load("minilm"), datasets.load("questions")
        return xb, {"passages": alike, "meanings": asked}
    path = datasets.CACHE / f"{name}.npz"
    if not path.exists():
        print(f"preparing {path}", file=sys.stderr)
        read, embed = _MAKERS[name]
        arrays = {kind: embed(kind, texts) for kind, texts in read().items()}
        np.savez(path.with_suffix(".part.npz"), **arrays)
        path.with_suffix(".part.npz").replace(path)
    arrays = dict(np.load(path))
    return arrays.pop("xb"), arrays


def wikipedia() -> Texts:
    pages: dict[str, str] = {}
    for file in sorted(_clone("OTT-QA").glob("data/traindev_request_tok/*")):
        pages |= json.loads(file.read_text())
    stored = _sample(pages.values(), _PASSAGES + datasets.QUERIES)
    typed = (_clone("natural-questions") / "nq_open/NQ-open.dev.jsonl").read_text().splitlines()
    written = json.loads((_clone("OTT-QA") / "released_data/dev.json").read_text())
    return {
        "xb": stored[:_PASSAGES],
        "passages": stored[_PASSAGES:],
        "google": _sample(json.loads(line)["question"] for line in typed),
        "long": _sample(one["question"] for one in written),
    }


def _health() -> Texts:
    """Answers are cut into passages, which stay in order. The last pages give the queries."""
    from openpyxl import load_workbook

    files = sorted(_clone("MedQuAD").glob("*/*.xml"))
    passages: dict[str, None] = {}
    for number in np.random.default_rng(0).permutation(len(files)):
        for answer in ElementTree.parse(files[number]).iter("Answer"):
            words = (answer.text or "").split()
            starts = range(0, len(words) - _WORDS // 2, _WORDS)
            passages |= dict.fromkeys(" ".join(words[at : at + _WORDS]) for at in starts)
    (book,) = _clone("MeQSum").glob("*.xlsx")
    rows = load_workbook(book).active.iter_rows(min_row=2, min_col=2, max_col=3, values_only=True)
    messages, summaries = zip(*filter(all, rows), strict=True)
    bare = (text.replace("SUBJECT:", "").replace("MESSAGE:", "") for text in messages)
    return {
        "xb": list(passages)[:40_000],
        "passages": _sample(list(passages)[-20_000:]),
        "messages": _sample(bare),
        "summaries": _sample(summaries),
    }


def _sample(texts: Iterable[str], count: int = datasets.QUERIES) -> list[str]:
    distinct = sorted({" ".join(text.split()) for text in texts} - {""})
    return [distinct[i] for i in np.random.default_rng(0).permutation(len(distinct))[:count]]


def _by_minilm(kind: str, texts: list[str]) -> np.ndarray:
    openings = [" ".join(text.split()[:_WORDS]) for text in texts]
    return datasets.embeddings("sentence-transformers/all-MiniLM-L6-v2", openings)


def _by_e5(kind: str, texts: list[str]) -> np.ndarray:
    prefix = "passage: " if kind in ("xb", "passages") else "query: "
    return datasets.embeddings("intfloat/e5-small-v2", [prefix + text for text in texts])


def _by_token_table(kind: str, texts: list[str]) -> np.ndarray:
    """A text's vector is the mean of its tokens'."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    folder = Path(str(distribution("wordllama").locate_file("wordllama")))
    (table,) = load_file(next(folder.rglob("*256.safetensors"))).values()
    tokenizer = Tokenizer.from_file(str(next(folder.rglob("*tokenizer_config.json"))))
    tokenizer.no_padding()
    split = tokenizer.encode_batch([text[:500] for text in texts], add_special_tokens=False)
    return np.stack([np.float32(table[tokens.ids]).mean(axis=0) for tokens in split])


def _clone(name: str) -> Path:
    folder = datasets.CACHE / name
    if not folder.exists():
        raise SystemExit(f"{folder} is missing: clone it as bench/data/question_sets.py says")
    return folder


_MAKERS: dict[str, tuple[Callable[[], Texts], Callable[[str, list[str]], np.ndarray]]] = {
    "wiki-static": (wikipedia, _by_token_table),
    "wiki": (wikipedia, _by_minilm),
    "health": (_health, _by_e5),
}
SETS = (*_MAKERS, "minilm")

if __name__ == "__main__":
    for name in sys.argv[1:] or SETS:
        print(name, load(name)[0].shape)
