"""Prepare and cache collections of ColBERTv2 token vectors. It needs the ``bench-data`` extra.

vaswani: 11,429 abstracts, with the 93 queries and the judgements that P. K. T. Vaswani and
J. B. Cameron made at the National Physical Laboratory. Put doc-text.trec, query-text.trec and
qrels in the folder `npl` of the data cache.

passages: 120,000 paragraphs of Debian's dict-gcide. A query is eight words of another paragraph.
"""

import re
import string
import sys
from typing import NamedTuple

import numpy as np

from bench import datasets

MODEL = "colbert-ir/colbertv2.0"
_QUERY_LENGTH, _DOCUMENT_LENGTH = 32, 180


class TokenSet(NamedTuple):
    vectors: np.ndarray  # (tokens, 128) float16, one document after another
    lengths: np.ndarray  # the tokens of each document
    words: np.ndarray  # each token's number in the vocabulary, by which TACHIOM clusters
    queries: np.ndarray  # (queries, 32, 128): those that figures are quoted on
    practice: np.ndarray  # other queries, to choose settings on
    relevant: np.ndarray  # pairs of a query and a document that was judged to answer it

    def documents(self) -> list[np.ndarray]:
        return np.split(np.asarray(self.vectors), np.cumsum(self.lengths)[:-1])

    def first(self, documents: int) -> "TokenSet":
        tokens = self.lengths[:documents].sum()
        return self._replace(
            vectors=self.vectors[:tokens],
            lengths=self.lengths[:documents],
            words=self.words[:tokens],
        )


def load(name: str) -> TokenSet:
    folder = datasets.CACHE / name
    if not folder.exists():
        print(f"preparing {folder}", file=sys.stderr)
        made = _embedded(*{"vaswani": _vaswani, "passages": _passages}[name]())
        unfinished = folder.with_suffix(".part")
        unfinished.mkdir(parents=True, exist_ok=True)
        for field, array in made._asdict().items():
            np.save(unfinished / field, array)
        unfinished.rename(folder)
    return TokenSet(*(np.load(folder / f"{field}.npy", "r") for field in TokenSet._fields))


def _vaswani() -> tuple[list[str], list[str], list[str], np.ndarray]:
    def texts(file: str, pattern: str) -> list[str]:
        found = re.findall(pattern, (datasets.CACHE / "npl" / file).read_text(), re.DOTALL)
        return [" ".join(text.split()) for text in found]

    abstracts = texts("doc-text.trec", "</DOCNO>(.*?)</DOC>")
    some = np.random.default_rng(0).permutation(len(abstracts))[:400]
    openings = [" ".join(abstracts[i].split()[:7]) for i in some]
    judged = np.loadtxt(datasets.CACHE / "npl" / "qrels", int, usecols=(0, 2)) - 1
    return abstracts, texts("query-text.trec", "<title>(.*?)</title>"), openings, judged


def _passages(count: int = 120_000) -> tuple[list[str], list[str], list[str], np.ndarray]:
    unmarked = (re.sub(r"\\.*?\\|\[.*?\]|[{}*\"`]", "", part) for part in datasets.gcide())
    texts = sorted(text for text in {" ".join(p.split()) for p in unmarked} if len(text) > 60)
    texts = [texts[i] for i in np.random.default_rng(0).permutation(len(texts))]
    spans = [" ".join(text.split()[2:10]) for text in texts[:500] + texts[-400:]]
    return texts[500:][:count], spans[:500], spans[500:], np.empty((0, 2), int)


def _embedded(
    texts: list[str], queries: list[str], practice: list[str], relevant: np.ndarray
) -> TokenSet:
    model = _ColBERT()
    tokens = model.tokens(texts, "[unused1]", _DOCUMENT_LENGTH)
    lengths, vectors = np.array(list(map(len, tokens))), [np.empty(0)] * len(texts)
    for length in np.unique(lengths):  # batches of equal lengths spend no time on padding
        alike = np.flatnonzero(lengths == length)
        for batch in np.array_split(alike, -(-len(alike) * length // 1024)):
            for number, own in zip(batch, model.embed([tokens[i] for i in batch]), strict=True):
                vectors[number] = own
    words = np.concatenate(tokens)
    kept = ~np.isin(words, model.punctuation)  # ColBERT stores no vector for punctuation
    return TokenSet(
        np.concatenate(vectors)[kept],
        np.add.reduceat(kept, np.cumsum(lengths) - lengths),
        words[kept].astype(np.uint32),
        model.embed_queries(queries),
        model.embed_queries(practice),
        relevant,
    )


class _ColBERT:
    def __init__(self) -> None:
        import torch
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file
        from transformers import AutoTokenizer, BertModel

        kind = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
        self.bert = BertModel.from_pretrained(MODEL, add_pooling_layer=False).to(kind).eval()
        self.projection = load_file(hf_hub_download(MODEL, "model.safetensors"))["linear.weight"]
        self.tokenizer = AutoTokenizer.from_pretrained(MODEL)
        self.punctuation = self.tokenizer.convert_tokens_to_ids(list(string.punctuation))

    def tokens(self, texts: list[str], marker: str, most: int) -> list[list[int]]:
        """The second token tells the model a query from a document."""
        marker_id = self.tokenizer.convert_tokens_to_ids(marker)
        split = self.tokenizer(texts, truncation=True, max_length=most - 1)["input_ids"]
        return [[first, marker_id, *rest] for first, *rest in split]

    def embed_queries(self, texts: list[str]) -> np.ndarray:
        """A short query is filled with masks, which get vectors but are not attended to."""
        tokens = np.full((len(texts), _QUERY_LENGTH), self.tokenizer.mask_token_id)
        for row, own in zip(tokens, self.tokens(texts, "[unused0]", _QUERY_LENGTH), strict=True):
            row[: len(own)] = own
        return self.embed(tokens.tolist())

    def embed(self, tokens: list[list[int]]) -> np.ndarray:
        import torch

        ids = torch.tensor(tokens)
        with torch.inference_mode():
            states = self.bert(ids, attention_mask=ids != self.tokenizer.mask_token_id)[0]
            projected = states.float() @ self.projection.float().T
            return torch.nn.functional.normalize(projected, dim=-1).half().numpy()


if __name__ == "__main__":
    for name in sys.argv[1:] or ("vaswani", "passages"):
        print(name, load(name).vectors.shape)
