"""Prepare and cache the benchmark data. The last 1,000 rows of every set are its queries.

Needs Debian's wordnet-base, dataset-fashion-mnist and dict-gcide, and the ``bench-data`` extra.
"""

import gzip
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import faiss
import numpy as np

from signfull_faiss._runtime.arrays import best_first, slices

CACHE = Path(os.environ.get("SIGNFULL_DATA", Path.home() / ".cache" / "signfull_faiss"))
QUERIES = 1000
REAL = ("minilm", "e5", "fashion", "mpnet")
ALL = (*REAL, "wide", "words", "questions", "chunks", "tokens")

_WORDNET = Path("/usr/share/wordnet")
_FASHION = Path("/usr/share/datasets/fashion-mnist")
_GCIDE = Path("/usr/share/dictd/gcide.dict.dz")
_MODELS = {  # name: (model, database rows, the prefix that the model was trained with)
    "minilm": ("sentence-transformers/all-MiniLM-L6-v2", 100_000, ""),
    "e5": ("intfloat/e5-small-v2", 50_000, "query: "),
    "mpnet": ("sentence-transformers/all-mpnet-base-v2", 30_000, ""),
}


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The database and the queries of a set, as float32 and not normalised."""
    rows = np.array(mapped(name), np.float32)
    return rows[:-QUERIES], rows[-QUERIES:]


def mapped(name: str) -> np.ndarray:
    """The database and then the queries, as they are stored."""
    path = CACHE / f"{name}.npy"
    if not path.exists():
        print(f"preparing {path}", file=sys.stderr)
        rows = _definitions_through(*_MODELS[name]) if name in _MODELS else _OTHERS[name]()
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), rows)
        path.with_suffix(".part.npy").replace(path)
    return np.load(path, mmap_mode="r")


def unit_set(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and queries of unit length, and each query's 100 nearest."""
    xb, xq = load(name)
    faiss.normalize_L2(xb)
    faiss.normalize_L2(xq)
    return xb, xq, faiss.knn(xq, xb, 100, faiss.METRIC_INNER_PRODUCT)[1]


def unit_rows(x: np.ndarray) -> np.ndarray:
    x = np.array(x, np.float32)
    faiss.normalize_L2(x)
    return x


def rows_of(name: str) -> np.ndarray:
    """A set's database, mapped. A name such as words-tenth gives the first tenth of it."""
    name, _, tenth = name.partition("-")
    xb = mapped(name)[:-QUERIES]
    return xb[: len(xb) // 10] if tenth else xb


def queries_and_truth(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Unit queries and their ten nearest, for a set that may not fit in memory."""
    xb, xq = rows_of(name), unit_rows(mapped(name)[-QUERIES:])
    path = CACHE / f"{name}-truth.npy"
    if not path.exists():
        best = np.empty((len(xq), 0), np.float32), np.empty((len(xq), 0), np.int64)
        for part in slices(len(xb), 2**17):
            D, I = faiss.knn(xq, unit_rows(xb[part]), 10, faiss.METRIC_INNER_PRODUCT)
            best = best_first(np.hstack([best[0], D]), np.hstack([best[1], I + part.start]), 10)
        np.save(path, best[1])
    return xq, np.load(path)


def definitions() -> list[str]:
    """Every WordNet synset as "word: definition", shuffled the same way each time."""
    _require(_WORDNET, "wordnet-base")
    texts = []
    for part in ("noun", "verb", "adj", "adv"):
        with open(_WORDNET / f"data.{part}", encoding="latin1") as file:
            for synset in (line for line in file if line[0].isdigit()):
                fields, _, gloss = synset.partition("|")
                definition = gloss.partition('; "')[0].strip()  # usage examples follow in quotes
                texts.append(f"{fields.split()[4].replace('_', ' ')}: {definition}")
    return [texts[i] for i in np.random.default_rng(0).permutation(len(texts))]


def _definitions_through(model: str, rows: int, prefix: str) -> np.ndarray:
    return embeddings(model, [prefix + text for text in definitions()[: rows + QUERIES]])


def embeddings(model: str, texts: list[str]) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    transformer = SentenceTransformer(model)
    transformer.max_seq_length = 48
    # Batches of equal token counts spend no time on padding.
    lengths = np.array([len(ids) for ids in transformer.tokenizer(texts)["input_ids"]])
    batches = np.array_split(np.argsort(lengths, kind="stable"), len(texts) // 64)
    with _fast_inference():
        vectors = [transformer.encode([texts[i] for i in one], batch_size=128) for one in batches]
    return np.concatenate(vectors)[np.argsort(np.concatenate(batches))]


@contextmanager
def _fast_inference() -> Iterator[None]:
    """Multiply in bfloat16 where the CPU can. That halves the time, and moves a vector by 1%."""
    import torch

    has_bfloat16 = torch.cpu.get_capabilities().get("avx512_bf16", False)
    with torch.no_grad(), torch.autocast("cpu", enabled=has_bfloat16):
        yield


def _wide() -> np.ndarray:
    """The three models side by side, on the texts that all have embedded."""
    return np.hstack([mapped(name)[: len(mapped("mpnet"))] for name in _MODELS])


def _questions() -> np.ndarray:
    """minilm's rows, with queries that are unlike them: short questions about other words."""
    model, rows, _ = _MODELS["minilm"]
    words = (text.partition(":")[0] for text in definitions()[rows : rows + QUERIES])
    asked = embeddings(model, [f"what is the meaning of {word}?" for word in words])
    return np.vstack([mapped("minilm")[:rows], asked])


def _chunks(rows: int = 16_000) -> np.ndarray:
    """GCIDE's long paragraphs, cut into chunks of 20 words that start 4 words apart, in order.

    Each query is one chunk of a paragraph that is not in the database.
    """
    rng = np.random.default_rng(0)
    texts = [words for words in map(str.split, _paragraphs()) if len(words) >= 60]
    starts = [range(0, len(words) - 19, 4) for words in texts]
    cut = [
        [" ".join(texts[i][at : at + 20]) for at in starts[i]] for i in rng.permutation(len(texts))
    ]
    stored = [chunk for chunks in cut[QUERIES:] for chunk in chunks][:rows]
    asked = [str(rng.choice(chunks)) for chunks in cut[:QUERIES]]
    return embeddings(_MODELS["minilm"][0], stored + asked)


def _words(texts: int = 65_000, shuffled: bool = True) -> np.ndarray:
    """MiniLM's output for every token, as late-interaction search stores it.

    Each query is one token of a definition that is not in the database.
    """
    tokens = _tokens(definitions()[: texts + QUERIES], 48)
    outputs = dict(_token_vectors(tokens))
    rng = np.random.default_rng(0)
    database = np.concatenate([outputs[i] for i in range(texts)])
    database = rng.permutation(database) if shuffled else database
    return np.vstack([database, *(rng.choice(outputs[i]) for i in range(texts, len(tokens)))])


def _corpus(rows: int = 10_000_000) -> np.ndarray:
    """As `words`, from GCIDE's paragraphs too, with each text's tokens together. It is 7.7 GB."""
    texts, rng = _paragraphs() + definitions(), np.random.default_rng(0)
    tokens = _tokens([texts[i] for i in rng.permutation(len(texts))], 128)
    asked, stored = tokens[:QUERIES], tokens[QUERIES:]
    starts = np.cumsum([0, *(len(text) - 2 for text in stored)])
    vectors = np.empty((rows + QUERIES, 384), np.float16)
    for number, own in _token_vectors(stored[: np.searchsorted(starts, rows)]):
        own = own[: rows - starts[number]]
        vectors[starts[number] :][: len(own)] = own
    for number, own in _token_vectors(asked):
        vectors[rows + number] = rng.choice(own)
    return vectors


def gcide() -> list[str]:
    """The dictionary's paragraphs, with their markup."""
    _require(_GCIDE, "dict-gcide")
    return gzip.decompress(_GCIDE.read_bytes()).decode("latin1").split("\n\n")


def _paragraphs() -> list[str]:
    bare = (re.sub(r"\[1913 Webster\]|[\\{}*\"`]", "", part) for part in gcide())
    return sorted(text for text in {" ".join(part.split()) for part in bare} if len(text) > 20)


def _tokens(texts: list[str], most: int) -> list[list[int]]:
    from transformers import AutoTokenizer

    split = AutoTokenizer.from_pretrained(_MODELS["minilm"][0])
    return split(texts, truncation=True, max_length=most)["input_ids"]


def _token_vectors(tokens: list[list[int]]) -> Iterator[tuple[int, np.ndarray]]:
    """Each text's number, and its vectors without those of the two end markers."""
    import torch
    from transformers import AutoModel

    model = AutoModel.from_pretrained(_MODELS["minilm"][0]).eval()
    lengths = np.array(list(map(len, tokens)))
    for length in np.unique(lengths):
        numbers = np.flatnonzero(lengths == length)
        for batch in np.array_split(numbers, -(-len(numbers) // 64)):
            with _fast_inference():
                states = model(torch.tensor([tokens[i] for i in batch])).last_hidden_state
            yield from zip(batch, states[:, 1:-1].half().numpy(), strict=True)


def _fashion() -> np.ndarray:
    _require(_FASHION, "dataset-fashion-mnist")
    files = (_FASHION / f"{part}-images-idx3-ubyte.gz" for part in ("train", "t10k"))
    pixels = b"".join(gzip.decompress(file.read_bytes())[16:] for file in files)
    return np.frombuffer(pixels, np.uint8).reshape(-1, 28 * 28)[: 60_000 + QUERIES]


def _require(folder: Path, package: str) -> None:
    if not folder.exists():
        raise SystemExit(f"{folder} is missing: run `apt-get install {package}`")


_OTHERS = {
    "chunks": _chunks,
    "corpus": _corpus,
    "fashion": _fashion,
    "questions": _questions,
    "tokens": lambda: _words(1400, shuffled=False),
    "wide": _wide,
    "words": _words,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or ALL:
        print(name, load(name)[0].shape)
