"""Inverted lists on a device, in fixed-size pages, and the scan of a query's nearest lists."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.model import Columns, Parameters, Queries, prepare

PAGE = 32  # entries
_PAGES_A_STEP = 32
_QUERIES_ON_A_CPU = 4  # these all run as many steps as the one with the most pages
_QUERIES_ON_AN_ACCELERATOR = 256
_SCAN_BITS = 5  # bits kept of each |y|; the candidates are rescored later with all the bits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pages:
    """One shard's entries, list by list. In `Lists`, each array has a first axis of shards."""

    words: Array  # (pages, PAGE, nbits / 32)
    columns: Columns  # each (pages, PAGE); "row" is the entry's place in its shard, or -1
    starts: Array  # (nlist + 1,): each list's first page


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lists:
    pages: Pages
    is_listed: Array  # (nlist,): false for a retired centroid, which only records refer to
    centroids: Any  # this and `offsets` are as in `Parameters`, or None if it already has them
    offsets: Any
    k_factor: int = field(metadata={"static": True})  # counts entries, including spilled copies
    # The pages in the 1, 2, 4, ... longest lists, of the shard that has the most.
    longest: tuple[int, ...] = field(metadata={"static": True})

    def most_pages(self, nprobe: int) -> int:
        """No `nprobe` lists have more."""
        below = min(nprobe.bit_length(), len(self.longest)) - 1
        above = min(below + 1, len(self.longest) - 1)
        return min(self.longest[above], -(-self.longest[below] * nprobe // 2**below))


def route(lists: Lists, model: Parameters, x: Array, queries: Queries, nprobe: int) -> Array:
    """Each query's nearest lists (nq, nprobe)."""
    if model.centroids is None:
        queries = prepare(replace(model, centroids=lists.centroids, offsets=lists.offsets), x)
    values = jnp.where(lists.is_listed[None], queries.bases, -jnp.inf)
    return jax.lax.top_k(values, min(nprobe, len(lists.is_listed)))[1]


def scan(
    model: Parameters,
    queries: Queries,
    probed: Array,
    pages: Pages,
    allowed: Array | None,
    count: int,
    most_pages: int,
) -> tuple[Array, Array]:
    """The scores and rows of the `count` best entries in each query's lists, by signs alone.

    Each step reads the same number of pages, so a long list takes more steps but no more memory.
    A CPU stops when a few queries are done. An accelerator would have to ask its host at each step
    whether to go on, so it takes many queries through as many steps as any could need.
    """
    own = queries, probed, pages, allowed
    on_a_cpu = partial(scan_in_steps, model, count, _QUERIES_ON_A_CPU, None)
    steps = -(-most_pages // _PAGES_A_STEP)
    elsewhere = partial(scan_in_steps, model, count, _QUERIES_ON_AN_ACCELERATOR, steps)
    return jax.lax.platform_dependent(*own, cpu=on_a_cpu, default=elsewhere)


def scan_in_steps(
    model: Parameters,
    count: int,
    batch: int,
    steps: int | None,
    queries: Queries,
    probed: Array,
    pages: Pages,
    allowed: Array | None,
) -> tuple[Array, Array]:
    """With `steps` of None, each query takes as many as it needs."""
    model, numbers = replace(model, refine=0), jnp.arange(_PAGES_A_STEP, dtype=jnp.int32)

    def of_query(own: tuple[Queries, Array]) -> tuple[Array, Array]:
        query, lists = jax.tree.map(lambda a: a[None], own[0]), own[1]
        sizes = pages.starts[lists + 1] - pages.starts[lists]
        ends = jnp.cumsum(sizes)

        def step(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            wanted = number * _PAGES_A_STEP + numbers
            rank = jnp.minimum((ends[None] <= wanted[:, None]).sum(axis=1), len(lists) - 1)
            chosen = pages.starts[lists[rank] + 1] - ends[rank] + wanted
            words, columns = jax.tree.map(
                lambda a: a.take(chosen, axis=0, mode="clip").reshape(1, -1, *a.shape[2:]),
                (pages.words, pages.columns),
            )
            columns["list"], rows = lists[rank].repeat(PAGE)[None], columns["row"][0]
            admitted = (wanted < ends[-1]).repeat(PAGE) & (rows >= 0)
            if allowed is not None:
                admitted &= allowed.take(rows, mode="clip")
            values = scores.of_candidates(model, query, words, columns, _SCAN_BITS)[0]
            values = jnp.concatenate([best[0], jnp.where(admitted, values, -jnp.inf)])
            values, places = jax.lax.top_k(values, count)
            return values, jnp.concatenate([best[1], rows])[places]

        nothing = jnp.full(count, -jnp.inf, jnp.float32), jnp.full(count, -1, jnp.int32)
        needed = -(-ends[-1] // _PAGES_A_STEP) if steps is None else steps
        return jax.lax.fori_loop(0, needed, step, nothing)

    return jax.lax.map(of_query, (queries, probed), batch_size=batch)
