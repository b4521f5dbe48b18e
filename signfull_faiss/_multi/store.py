"""A store whose rows are documents, each of many vectors, which are called tokens here.

A batch has "lengths", with a row for each document, and columns with a row for each token. Those
are "codes" alone, the bytes of its float32 values, until the index has trained. From then on they
are the columns of `Tokens` in `_kernels/maxsim/token_views.py`; two have a row for a document.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.checks import shaped
from signfull_faiss._kernels.array_types import PADDING
from signfull_faiss._kernels.maxsim.token_views import Postings, Tokens, scales_of
from signfull_faiss._runtime.arrays import Arrays, round_up, slices, spans, starts_of
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._storage.store import (
    MOST_REMOVED,
    Lineage,
    Saved,
    Store,
    copy_with,
    extend_or_adopt,
)

_OF_DOCUMENTS = ("offsets", "offset_units")  # the other columns are the tokens'
_CHUNK = 2**16  # tokens
_MOST_RECENT = 1 / 16  # of the tokens; with more, all the inverted lists are made again
_FAR_SHARE, _FAR_SAMPLE = 0.35, 4096  # of the first so many tokens count as far; see `Postings`


class _InvertedLists(NamedTuple):
    """The lists are not saved. They are made from the tokens' centroids for a search."""

    main: Postings
    in_main: int  # documents
    recent: Postings
    in_both: int
    far: int  # the bits of the scale above which a token is far from its centroid


class TokenStore(Store):
    name = "Tokens"

    def __init__(self, d: int, nlist: int = 0, sign_bytes: int = 0) -> None:
        """With no lists, it keeps the vectors themselves."""
        self.d, self.nlist, self.sign_bytes, self.lineage = d, nlist, sign_bytes, Lineage()
        shapes: dict[str, Any] = {"codes": (np.uint8, 4 * d)}
        if nlist:
            shapes = {"offsets": ["u1", round_up(d, PADDING)], "offset_units": ["f4"]}
            shapes |= {"lists": ["i4"], "scalars": ["u2", 2], "signs": ["u1", sign_bytes]}
        self._columns = {n: Growable(np.empty((0, *row), t)) for n, (t, *row) in shapes.items()}
        self._starts = Growable(np.zeros(1, np.int64))
        self._inverted: _InvertedLists | None = None

    @property
    def starts(self) -> np.ndarray:
        return self._starts.values

    @property
    def tokens(self) -> int:
        """The count of tokens, with those of removed documents until compaction."""
        return int(self.starts[-1])

    def column(self, name: str) -> np.ndarray:
        return self._columns[name].values

    @property
    def row_bytes(self) -> int:
        """The bytes of one token, since documents differ in length."""
        columns = (self.column(name) for name in self._columns if name not in _OF_DOCUMENTS)
        return sum(column.itemsize * math.prod(column.shape[1:]) for column in columns)

    def is_wasteful(self, removed: np.ndarray) -> bool:
        gone = int(self.lengths_of(removed).sum())
        return gone > MOST_REMOVED * (self.tokens - gone)

    def count_of(self, batch: Arrays) -> int:
        return len(batch["lengths"])

    def lengths_of(self, rows: np.ndarray) -> np.ndarray:
        return self.starts[rows + 1] - self.starts[rows]

    def append_rows(self, batch: Arrays, edits: Edits = DIRECT) -> "TokenStore":
        columns = {
            name: extend_or_adopt(own, batch[name], edits) for name, own in self._columns.items()
        }
        starts = self._starts.extended(self.tokens + batch["lengths"].cumsum())
        return copy_with(self, _columns=columns, _starts=starts)

    def with_lists(self, nlist: int) -> "TokenStore":
        """A store with more centroids, which no token has yet."""
        return copy_with(self, nlist=nlist)

    def empty_batch(self, lengths: np.ndarray, allocator: Allocator) -> Arrays:
        """A batch for `put_columns` to fill."""
        batch, tokens = {"lengths": lengths}, int(lengths.sum())
        for name, column in self._columns.items():
            shape = len(lengths) if name in _OF_DOCUMENTS else tokens, *column.values.shape[1:]
            batch[name] = allocator.empty(shape, column.values.dtype)
        return batch

    def take(self, rows: np.ndarray, allocator: Allocator = IN_MEMORY) -> Arrays:
        lengths = self.lengths_of(rows)
        batch, ends = self.empty_batch(lengths, allocator), starts_of(lengths)
        for part in slices(len(rows), _CHUNK * len(rows) // max(int(ends[-1]), 1)):
            tokens = spans(self.starts[rows[part]], lengths[part])
            put_columns(batch, ends, part, self._gather(rows[part], tokens))
        return batch

    def take_tokens(self, tokens: np.ndarray) -> Arrays:
        """A batch in which each token is a document by itself."""
        rows = self.starts.searchsorted(tokens, "right") - 1
        return self._gather(rows, tokens) | {"lengths": np.ones(len(tokens), np.int64)}

    def empty_copy(self) -> "TokenStore":
        return TokenStore(self.d, self.nlist, self.sign_bytes)

    def default_settings(self) -> dict[str, int]:
        return {"nprobe": 0}

    def arrays(self, with_lookups: bool) -> Saved:
        columns = {f"rows/{name}": column for name, column in self._columns.items()}
        return columns | {"rows/starts": self._starts}

    def load(self, arrays: Arrays, count: int) -> "TokenStore":
        starts = shaped("the documents' starts", arrays["rows/starts"], np.int64, count + 1)
        checks.starts(starts, int(starts[-1]))
        columns = {}
        for name, column in self._columns.items():
            shape = count if name in _OF_DOCUMENTS else int(starts[-1]), *column.values.shape[1:]
            saved = shaped(name, arrays[f"rows/{name}"], column.values.dtype, *shape)
            columns[name] = Growable(saved)
        return copy_with(self, _columns=columns, _starts=Growable(starts))

    def verify(self, live: np.ndarray | None) -> None:
        if self.nlist:
            self._require_known(self.column("lists"))

    def for_kernels(self) -> tuple[Tokens, Postings, Postings]:
        """Two searches may both make the inverted lists, which is harmless."""
        stored, lists, far = len(self.starts) - 1, self._inverted, self._far_threshold()
        is_due = lists and self.tokens > (1 + _MOST_RECENT) * self.starts[lists.in_main]
        if not lists or is_due or lists.far != far:
            main, recent = self._postings(0, far), self._postings(stored, far)
            lists = _InvertedLists(main, stored, recent, stored, far)
        elif lists.in_both < stored:
            lists = lists._replace(recent=self._postings(lists.in_main, far), in_both=stored)
        self._inverted = lists
        return Tokens(self.starts, *map(self.column, self._columns)), lists.main, lists.recent

    def _gather(self, rows: np.ndarray, tokens: np.ndarray) -> Arrays:
        return {n: self.column(n)[rows if n in _OF_DOCUMENTS else tokens] for n in self._columns}

    def _far_threshold(self) -> int:
        """The threshold depends on the codes alone, so a copy of the store gives equal results."""
        scales = np.sort(self.column("scalars")[:_FAR_SAMPLE, 0])
        return int(scales[int((1 - _FAR_SHARE) * len(scales))]) if len(scales) else 0

    def _postings(self, first: int, far: int) -> Postings:
        """The inverted lists of the documents from `first` on."""
        from scipy import sparse

        starts = self.starts[first:]
        self._require_known(lists := self.column("lists")[starts[0] :])
        scalars = self.column("scalars")[starts[0] :]

        def by_list(tokens: np.ndarray, values: np.ndarray) -> sparse.csc_array:
            entries = values, lists[tokens], tokens.searchsorted(starts - starts[0])
            return sparse.csr_array(entries, (len(starts) - 1, self.nlist)).tocsc()

        tokens = np.flatnonzero(scalars[:, 0] <= far)
        near = by_list(tokens, np.ones(len(tokens), bool))
        near.sum_duplicates()
        tokens = np.flatnonzero(scalars[:, 0] > far)
        others = by_list(tokens, tokens + starts[0] << 16 | scalars[tokens, 0])
        return Postings(
            heads=near.indptr.astype(np.int64),
            documents=near.indices.astype(np.int32) + first,
            far_heads=others.indptr.astype(np.int64),
            far_documents=others.indices.astype(np.int32) + first,
            far_tokens=others.data,
            scales=np.bincount(lists, scales_of(scalars)).astype(np.float64),
            sizes=np.bincount(lists),
        )

    def _require_known(self, lists: np.ndarray) -> None:
        if len(lists) and not 0 <= lists.min() <= lists.max() < self.nlist:
            raise ValueError("this index file is damaged: a vector names a centroid that it lacks")


def put_columns(batch: Arrays, starts: np.ndarray, rows: slice, columns: Arrays) -> None:
    """Write the columns of some of a batch's documents."""
    tokens = slice(starts[rows.start], starts[rows.stop])
    for name in columns.keys() - {"lengths"}:
        batch[name][rows if name in _OF_DOCUMENTS else tokens] = columns[name]
