"""The words and phrases that a keyword query looks for."""

import re
from collections.abc import Callable, Iterator
from itertools import chain, groupby, islice, pairwise

from signfull_faiss._documents.words import UNSPACED, Chunk

_MOST_TERMS = 1000  # in one query
_RUNS = re.compile(r"\d+|\D+")
# A name matches both as a phrase and as one word. These share its weight, so it counts once.
_SPELLING = 0.5
# The weight of a phrase with "a", which may be a label (vitamin a pills) or not (take a pill).
_DOUBTFUL = 0.25
# Stop words. They carry little meaning, and ranking every document that contains them is slow.
_STOP_WORDS = frozenset(
    "a an and are as at be been but by can do does for from has have how if in into is it its of "  # noqa: SIM905
    "on or that the their then there these they this to was were what when where which who why "
    "will with".split()
)


def _query_terms(text: str, split: Callable[[str], Chunk]) -> dict[str, float]:
    """The terms and their weights. They have no punctuation, which FTS5 could parse."""
    chunks = [(typed, chunk) for typed in text.split() if (chunk := split(typed)).words]
    terms: dict[str, float] = {}
    for term, weight in chain(
        *(_chunk_terms(chunk) for _, chunk in chunks), _label_phrases(chunks)
    ):
        terms[term] = max(weight, terms.get(term, 0))
    telling = {term: weight for term, weight in terms.items() if term not in _STOP_WORDS}
    return dict(islice((telling or terms).items(), _MOST_TERMS))


def _chunk_terms(chunk: Chunk) -> Iterator[tuple[str, float]]:
    """`XK-42` gives xk, 42, the phrase "xk 42", and xk42.

    `XK42` gives only the last two, as `JavaScript` must not find every text about Java.
    """
    for is_unspaced, run in groupby(chunk.words, lambda parts: bool(UNSPACED.match(parts[0]))):
        words = list(run)
        if is_unspaced and len(words) > 1:
            yield from ((" ".join(first + second), 1) for first, second in pairwise(words))
        else:
            yield from ((" ".join(parts), _SPELLING if parts[1:] else 1) for parts in words)
    yield " ".join(chunk.parts), _SPELLING if chunk.joined else 1
    yield from ((word, _SPELLING) for word in chunk.joined)
    for part in chunk.parts:  # B12 is one part, but a text may have it as "B 12"
        if len(runs := _RUNS.findall(part)) > 1:
            yield " ".join(runs), _SPELLING


def _label_phrases(chunks: list[tuple[str, Chunk]]) -> Iterator[tuple[str, float]]:
    """A label means little alone, so it makes a phrase with each neighbour that is no stop word.

    It is a single letter or digit, as in "vitamin A", or an acronym that is spelled like a stop
    word, as in "IT support".
    """
    for place, (typed, chunk) in enumerate(chunks):
        before = chunks[place - 1][1].words[-1][-1] if place else None
        after = chunks[place + 1][1].words[0][0] if place + 1 < len(chunks) else None
        word, *rest = chunk.parts
        if _is_label(word, typed):
            may_be_article = typed == "a" or (typed == "A" and not place)
            weight = _DOUBTFUL if may_be_article and _is_content_word(after) else 1
            if _is_content_word(before):
                yield f"{before} {word}", weight
            if _is_content_word(after) and not rest:
                yield f"{word} {after}", weight


def _is_label(word: str, typed: str) -> bool:
    return (len(word) == 1 and not UNSPACED.match(word)) or (
        word in _STOP_WORDS and typed.isupper()
    )


def _is_content_word(word: str | None) -> bool:
    return word is not None and word not in _STOP_WORDS
