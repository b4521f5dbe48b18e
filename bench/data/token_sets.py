"""Prepare and cache documents of many vectors. It needs the ``bench-data`` extra.

All but the last have a vector for each token, from ColBERTv2.

wiki-tokens: the first 32 words of 8,000 of the passages in question_sets.py, which names the
sources, with the questions that people typed into Google. wiki-long has OTT-QA's questions instead.

vaswani: 11,429 abstracts, with the 93 queries and the judgements that P. K. T. Vaswani and
J. B. Cameron made at the National Physical Laboratory. Put doc-text.trec, query-text.trec and
qrels in the folder `npl` of the data cache.

passages-tenth: 12,000 paragraphs of Debian's dict-gcide. A query is eight words of another one.

chunked: 10,000 of its long paragraphs, in chunks of 16 words that start 12 words apart. A query is
one chunk of another paragraph. A vector is all-MiniLM-L6-v2's last four layers side by side, so its
last 384 coordinates are that model's usual embedding.
"""

import re
import string
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from bench.data import datasets, question_sets

_COLBERT, _MINILM = "colbert-ir/colbertv2.0", "sentence-transformers/all-MiniLM-L6-v2"
_UNJUDGED = np.empty((0, 2), int)
_QUERY_LENGTH, _DOCUMENT_LENGTH = 32, 180

Model = TypeVar("Model")  # of PyTorch


class TokenSet(NamedTuple):
    vectors: np.ndarray  # (tokens, d) float16, one document after another
    lengths: np.ndarray  # the tokens of each document
    words: np.ndarray  # each token's number in the vocabulary, by which TACHIOM clusters
    queries: np.ndarray  # (queries, vectors, d): those that figures are quoted on
    practice: np.ndarray  # other queries, to choose settings on
    relevant: np.ndarray  # pairs of a query and a document that was judged to answer it

    def documents(self) -> list[np.ndarray]:
        return np.split(np.asarray(self.vectors), np.cumsum(self.lengths)[:-1])


def load(name: str) -> TokenSet:
    folder = datasets.CACHE / name
    if not folder.exists():
        print(f"preparing {folder}", file=sys.stderr)
        made = _MAKERS[name]()
        unfinished = folder.with_suffix(".part")
        unfinished.mkdir(parents=True, exist_ok=True)
        for field, array in made._asdict().items():
            np.save(unfinished / field, array)
        unfinished.rename(folder)
    return TokenSet(*(np.load(folder / f"{field}.npy", "r") for field in TokenSet._fields))


def _vaswani() -> TokenSet:
    def texts(file: str, pattern: str) -> list[str]:
        found = re.findall(pattern, (datasets.CACHE / "npl" / file).read_text(), re.DOTALL)
        return [" ".join(text.split()) for text in found]

    abstracts = texts("doc-text.trec", "</DOCNO>(.*?)</DOC>")
    some = np.random.default_rng(0).permutation(len(abstracts))[:400]
    openings = [" ".join(abstracts[i].split()[:7]) for i in some]
    judged = np.loadtxt(datasets.CACHE / "npl" / "qrels", int, usecols=(0, 2)) - 1
    return _by_colbert(
        abstracts, texts("query-text.trec", "<title>(.*?)</title>"), openings, judged
    )


def _wiki_tokens() -> TokenSet:
    texts = question_sets.wikipedia()
    openings = [" ".join(text.split()[:32]) for text in texts["xb"][:8000]]
    return _by_colbert(openings, texts["google"][:500], texts["google"][500:], _UNJUDGED)


def _wiki_long() -> TokenSet:
    queries = _ColBERT().embed_queries(question_sets.wikipedia()["long"][:500])
    return load("wiki-tokens")._replace(queries=queries)


def _passages() -> TokenSet:
    texts = _paragraphs()
    spans = [" ".join(text.split()[2:10]) for text in texts[:500] + texts[-400:]]
    return _by_colbert(texts[500:][:12_000], spans[:500], spans[500:], _UNJUDGED)


def _chunked() -> TokenSet:
    long = [words for words in map(str.split, _paragraphs()) if len(words) >= 40][:11_000]
    cut = [[" ".join(one[at : at + 16]) for at in range(0, len(one) - 11, 12)] for one in long]
    asked, stored = [chunks[1] for chunks in cut[:1000]], cut[1000:]
    vectors = _by_minilm(asked + [chunk for chunks in stored for chunk in chunks])
    lengths, queries = np.array(list(map(len, stored))), vectors[:1000, None]
    return TokenSet(vectors[1000:], lengths, lengths[:0], queries[:600], queries[600:], _UNJUDGED)


def _paragraphs() -> list[str]:
    unmarked = (re.sub(r"\\.*?\\|\[.*?\]|[{}*\"`]", "", part) for part in datasets.gcide())
    texts = sorted(text for text in {" ".join(p.split()) for p in unmarked} if len(text) > 60)
    return [texts[i] for i in np.random.default_rng(0).permutation(len(texts))]


def _by_minilm(texts: list[str]) -> np.ndarray:
    import torch
    from transformers import AutoModel, AutoTokenizer

    model = _for_inference(AutoModel.from_pretrained(_MINILM))
    tokens = AutoTokenizer.from_pretrained(_MINILM)(texts, truncation=True)["input_ids"]
    vectors = np.empty((len(texts), 4 * 384), np.float16)
    for batch in _batches(tokens):
        with torch.inference_mode():
            output = model(torch.tensor([tokens[i] for i in batch]), output_hidden_states=True)
        means = torch.stack(output.hidden_states[-4:], dim=1).float().mean(dim=2)
        vectors[batch] = torch.nn.functional.normalize(means, dim=-1).flatten(1).numpy()
    return vectors


def _batches(tokens: list[list[int]]) -> Iterator[np.ndarray]:
    """The numbers of texts of one length, so that no time is spent on padding."""
    lengths = np.array(list(map(len, tokens)))
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        yield from np.array_split(alike, -(-len(alike) * length // 1024))


def _for_inference(model: Model) -> Model:
    import torch

    return model.to(torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else "cpu").eval()


def _by_colbert(
    texts: list[str], queries: list[str], practice: list[str], relevant: np.ndarray
) -> TokenSet:
    model = _ColBERT()
    tokens = model.tokens(texts, "[unused1]", _DOCUMENT_LENGTH)
    lengths, vectors = np.array(list(map(len, tokens))), [np.empty(0)] * len(texts)
    for batch in _batches(tokens):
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
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file
        from transformers import AutoTokenizer, BertModel

        self.bert = _for_inference(BertModel.from_pretrained(_COLBERT, add_pooling_layer=False))
        self.projection = load_file(hf_hub_download(_COLBERT, "model.safetensors"))["linear.weight"]
        self.tokenizer = AutoTokenizer.from_pretrained(_COLBERT)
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


_MAKERS: dict[str, Callable[[], TokenSet]] = {
    "wiki-tokens": _wiki_tokens,
    "wiki-long": _wiki_long,
    "vaswani": _vaswani,
    "passages-tenth": _passages,
    "chunked": _chunked,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or _MAKERS:
        print(name, load(name).vectors.shape)
