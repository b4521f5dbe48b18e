"""`build_index`: reads its input as rows, ids and a metric, and builds in memory or to a file."""

import shutil
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from signfull_faiss._core.settings import WIDEST, Target
from signfull_faiss._core.state import State
from signfull_faiss._index.base import BaseIndex, index_of
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import FilePath, IdsLike, VectorsLike
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.multi import MultiVectorIndex
from signfull_faiss._index.new_ids import id_counter
from signfull_faiss._index.wrappers import Wrapper
from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._inputs.conversion import is_sparse
from signfull_faiss._multi.chunks import as_chunks
from signfull_faiss._persist import container
from signfull_faiss._persist.contents import VERSION, raw_bytes
from signfull_faiss._persist.journal import Journal
from signfull_faiss._readers import dataset, formats, packed_bits
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import Checkpoints, make_folder
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.building import OutOfReach
from signfull_faiss._tuning.kind import SelfTuning, build_state
from signfull_faiss._tuning.truth import sample_queries


def build_index(
    x: VectorsLike | dataset.Paths | faiss.Index,
    recall: float = 0.95,
    *,
    metric: str | int | None = None,
    k: int = 10,
    ids: IdsLike | None = None,
    queries: VectorsLike | None = None,
    max_bytes: int | None = None,
    seed: int = 0,
    path: FilePath | None = None,
    column: str | None = None,
) -> SignFullIndex | Any:
    """An index of the vectors `x`, set to the fastest search that reaches a recall, and keeping it.

    It chooses by counting work and not by the clock, so the same input gives the same index.
    `index.tuning` says what was measured. It returns a `SignFullIndex`; or for a FAISS index whose
    ids repeat, a `MultiVectorIndex`, which gives each id once, by its best vector.

    It keeps the vectors themselves, and searches exactly, where they are fewer than 1,000, and
    trains when there are 12,000. It also keeps them where that is smaller than codes and quick: up
    to 20 dimensions while the vectors are few, and up to 8 at any size under cosine and l2, through
    a k-d tree. It does the same, with a warning, where no codes reach the recall.

    Args:
        x: vectors (n, d); a file, a folder or a list of files; or a filled FAISS index of floats.
        recall: the share of each query's true k nearest that must be found, on average.
        metric: as for `SignFullIndex`. By default that of `x`, where it has one, or "cosine".
        ids: as for `add_with_ids`; or for files, the name of a column. By default, those that `x`
            has, or else positions.
        queries: real ones to choose the codes by, and to `tune` on. By default the index makes its
            own, from some rows of `x` that are then kept out of training.
        max_bytes: the most that `code_size`, the bytes of a vector, may be. If that is too few
            for the recall, a `ValueError` says what they give and how many are needed.
        seed: fixes the training.
        path: build into this file, with little memory, and return it as `open_index` does. Any
            earlier file stays whole until the end. A build that was cut short goes on from where
            it was, when it is run again with the same input and arguments. It saves its progress
            every 262,144 vectors, in a folder .NAME.building beside the file.
        column: of tables, the one that holds the vectors, where several could. It may also be
            the prefix of numbered columns, or names like "x,y,z".
    """
    Target.checked(recall, "cosine", k, max_bytes, seed)  # before any file is read
    journal = None if path is None else journal_for(path)
    try:
        if journal:
            journal.claim()
        source = _read_source(x, ids, metric, column, allocator_for(journal))
        target = Target.checked(recall, source.metric, k, max_bytes, seed)
        kind = MultiVectorIndex if source.are_chunks else SignFullIndex
        return index_of(from_source(source, target, queries, journal), kind)
    except BaseException:
        if journal:
            journal.close()
        raise


def journal_for(path: FilePath) -> Journal:
    """A journal for the output. Its path is checked now, and not after the building."""
    path = container.as_path(path)
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise ValueError(f"expected the name of a file in a folder that exists, got {path}")
    return Journal(path)


def allocator_for(journal: Journal | None) -> Allocator:
    return Allocator(journal.path.parent if journal else None)


@limit_openmp
def from_source(
    source: Dataset,
    target: Target,
    queries: checks.Rows | None,
    journal: Journal | None,
    attachments: Mapping[str, Growable] = {},
    trainings: Mapping[str, Arrays] = {},
    first_row: int = 0,
) -> IndexHandle:
    """Build an index. A text id stands for its row's number, counted from `first_row`."""
    x = source.rows
    queries = None if queries is None else checks.rows(queries, x.shape[1])
    if 0 in x.shape or (queries is not None and not queries.shape[0]):
        raise ValueError("expected at least one vector, and at least one query if any are given")
    if x.shape[1] > WIDEST:
        raise ValueError(
            f"expected up to {WIDEST:,} columns, got {x.shape[1]:,}; for wider data use "
            "SignFullIndex(d, 256, encoder='gaussian', store='FastScan')"
        )
    if journal and any(journal.path.exists() and journal.path.samefile(f) for f in source.files):
        raise ValueError(f"{journal.path} is an input too: write to another file")
    folder = work_folder(journal.path, target, x, queries) if journal else None
    checkpoints = Checkpoints(allocator_for(journal), folder, trainings)
    try:
        built = build_state(x, target, queries, checkpoints)
    except OutOfReach:
        _remove_work_folder(folder)
        raise
    state = replace(_with_ids(built, source, first_row), target=replace(target, rows=0))
    if queries is not None and state.is_exact:  # they will serve when it trains
        state = replace(state, queries=sample_queries(queries, None, target.metric, fewest=1))
    handle = IndexHandle(state.with_attachments(attachments))
    if journal:
        handle.rewrite(journal)
    _remove_work_folder(folder)
    return handle


def _with_ids(state: SelfTuning, source: Dataset, first_row: int) -> State:
    if source.ids is None and not source.auto_increments:
        return state
    ids = np.arange(len(state.table)) if source.ids is None else source.ids
    texts, numbers = state.texts.assign_numbers(ids, Ids(), least=first_row)
    table = Table(state.table.store, Ids(len(numbers), numbers))
    state = replace(state, table=table, texts=texts)
    state = as_chunks(state) if source.are_chunks else state
    return state.with_attachments(id_counter(len(numbers))) if source.auto_increments else state


def work_folder(path: Path, target: Target, x: checks.Rows, queries: checks.Rows | None) -> Path:
    """The folder for a build's checkpoints. Those of any other build are deleted."""
    job = _fingerprint(target, x, queries)
    parent = path.with_name(f".{path.name[:200]}.building")
    if parent.exists() and not (parent / job).exists():
        shutil.rmtree(parent)
    make_folder(parent / job)
    return parent / job


def _remove_work_folder(folder: Path | None) -> None:
    if folder:
        shutil.rmtree(folder.parent, ignore_errors=True)


def _fingerprint(target: Target, *matrices: checks.Rows) -> str:
    crc = zlib.crc32(repr((VERSION, target)).encode())
    for x in (x for x in matrices if x is not None):
        for piece in (x[part] for part in checks.parts(x, 2**16)):
            for array in (piece.indptr, piece.indices, piece.data) if is_sparse(piece) else [piece]:
                crc = zlib.crc32(raw_bytes(array), crc)
    return f"{matrices[0].shape[0]}-{matrices[0].shape[1]}-{crc:08x}"


def _read_source(
    x: Any, ids: IdsLike | None, metric: str | int | None, column: str | None, allocator: Allocator
) -> Dataset:
    """`ids` and `metric` are the caller's, which come before any that `x` has."""
    id_column = ids if isinstance(ids, str) else None
    if dataset.names_files(x):
        with_ids = ids is None or bool(id_column)
        source = dataset.read(x, metric, column, id_column, with_ids=with_ids, allocator=allocator)
    elif column is not None or id_column is not None:
        named = id_column if column is None else column
        raise TypeError(f"{named!r} names a column, and only files have columns")
    elif isinstance(x, BaseIndex):
        raise TypeError(
            "expected vectors, but got an index that holds only their codes. To change its target, "
            "set index.recall; for more than those codes allow, pass the original vectors"
        )
    elif isinstance(x, Wrapper):
        raise TypeError("expected vectors, or an index of FAISS's own such as to_faiss() gives")
    elif isinstance(x, faiss.Index):
        vectors = formats.read_faiss_index(x)
        metric = checks.metric(vectors.metric if metric is None else metric).name
        source = Dataset(vectors.rows, vectors.ids, metric, (), vectors.auto_increments)
        if ids is None and source.ids is not None and len(np.unique(source.ids)) < len(source.ids):
            documents, ids = vector_sets.group_by_id(source.rows, identifiers.convert(source.ids))
            ids = ids.repeat(documents.lengths)
            return Dataset(documents.vectors, ids, metric, (), are_chunks=True)
    else:
        metric = checks.metric("cosine" if metric is None else metric).name
        source = Dataset(checks.rows(x), None, metric, ())
        packed_bits.warn_if_packed(source.rows)
    if ids is not None and id_column is None:
        ids = identifiers.of_rows(ids, source.rows.shape[0])
        return source._replace(ids=ids, auto_increments=False)
    if source.ids is None:
        return source
    # Text in a column that the user did not name is no reason to refuse a later `add`.
    auto_increments = source.auto_increments or (id_column is None and source.ids.dtype == object)
    ids = identifiers.of_rows(source.ids, source.rows.shape[0])
    return source._replace(ids=ids, auto_increments=auto_increments)
