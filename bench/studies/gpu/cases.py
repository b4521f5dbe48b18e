"""python -m bench.studies.gpu.cases CASE FILE: run one case, and write its rows to the file."""

import json
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import signfull_faiss as sf
from bench.data import derived
from bench.measure import call_each, race
from bench.peers import on_gpu
from bench.peers.on_gpu import TimedSearch
from bench.studies.gpu import checks
from bench.studies.gpu.encoding import encode
from signfull_faiss._device import search
from signfull_faiss._device.codes import Codes, DeviceLayout, RowShard, SearchSize, TokenModel
from signfull_faiss._inputs.metrics import IP
from signfull_faiss._kernels.array_types import ZERO_WEIGHT
from signfull_faiss._kernels.maxsim.token_views import GAIN_STEPS
from signfull_faiss._runtime.arrays import recall, round_up

_TARGET, _CALLS, _ROUNDS = 0.95, 5, 5
_IS_TINY, _STARTED = jax.default_backend() == "cpu", time.monotonic()
_search = jax.jit(sf.search_codes, static_argnames=("k", "nprobe"))


def card() -> list[dict]:
    row = {"card": jax.devices()[0].device_kind, "sample": derived.sample(_IS_TINY).name}
    for name in ("jax", "torch", "triton", "flashlib", "flash-maxsim"):
        try:
            row[name] = version(name)
        except PackageNotFoundError:
            row[name] = "not installed"
    return [row]


def time_searches(
    count: int, batches: tuple[int, ...], against_indexes: bool = False
) -> list[dict]:
    """Settings are chosen on half of the queries, and recalls are those of the other half."""
    if _IS_TINY:
        count, batches = 3200, (min(batches[-1], 5),)
    sample = derived.sample(_IS_TINY)
    vectors = derived.Vectors.of(sample)
    codes = encode(vectors, count, sample.codec)
    _say(f"encoded {count:,} vectors; {codes.search_size}")
    xq = np.concatenate(list(sample.queries.values()))
    truth = derived.exact_neighbours(vectors, count, xq)
    halves = np.arange(len(xq)).reshape(len(sample.queries), 2, -1)  # by kind of query

    def recall_of(timed: TimedSearch, which: np.ndarray, nq: int = max(batches[-1], 100)) -> float:
        parts = np.resize(which, (-(-len(which) // nq), nq))
        found = [timed.search(timed.convert(jnp.asarray(xq[part]))).tolist() for part in parts]
        return round(recall(np.concatenate(found)[: len(which)], truth[which]), 3)

    def first_enough(settings: Iterable[TimedSearch]) -> TimedSearch:
        for timed in settings:
            if recall_of(timed, halves[0, 0]) >= _TARGET:
                break
        _say(f"chose {timed.name}, {timed.setting}")
        return timed

    def floats() -> jax.Array:
        return jnp.concatenate([x.astype(jnp.bfloat16) for _, x in vectors.batches(count)])

    if against_indexes:
        searches = [_ours(codes), *map(first_enough, on_gpu.flashlib_indexes(floats()))]
    else:
        _check_the_last_rows(codes, vectors, xq[:3])
        probes = (-(-len(codes.lists.offsets) // n) for n in (64, 32, 16, 8, 4))
        searches = [_ours(codes, kernel) for kernel in _kernels(codes)]
        searches.append(first_enough(_ours(codes, nprobe=nprobe) for nprobe in probes))
        searches += on_gpu.products(floats()) if count <= 10**7 else []  # more would not fit
    rows = [
        {"search": one.name, "setting": one.setting, "bytes": round(one.nbytes / count)}
        | {kind: recall_of(one, own[1]) for kind, own in zip(sample.queries, halves, strict=True)}
        for one in searches
    ]
    _say("measured the recalls")
    for nq in batches:
        # Each call has other queries. A large batch has every kind, and some more than once.
        calls = list(jnp.asarray(np.resize(xq, (_CALLS if nq < 1000 else 1, nq, xq.shape[1]))))
        runners = [
            partial(call_each, one.search, list(map(one.convert, calls))) for one in searches
        ]
        times = race(dict(enumerate(runners)), _ROUNDS, pause=0)
        for number, row in enumerate(rows):
            row[f"{nq:,} queries, ms"] = round(1e3 * times[number] / len(calls), 3)
        _say(f"timed batches of {nq:,}")
    return rows


def maxsim(documents: int = 1000, tokens: int = 300, d: int = 128) -> list[dict]:
    """Random codes, against the vectors that they stand for. A query has 32 vectors."""
    documents, rng = 20 if _IS_TINY else documents, np.random.default_rng(0)
    count, layout = documents * tokens, DeviceLayout(jax.devices()[0], documents, None)
    centroids, decoder, x = (rng.normal(0, d**-0.5, (n, d)).astype("f4") for n in (2500, d, 32))
    signs, first = rng.integers(256, size=(count, d // 8), dtype="u1"), np.arange(0, count, tokens)
    scale = np.float32(1 / 32)
    columns = {
        "lists": rng.integers(len(centroids), size=count, dtype="i4"),
        "scalars": np.tile(np.uint16([scale.view("u4") >> 16, GAIN_STEPS]), (count, 1)),
        "offsets": np.full((documents, d), ZERO_WEIGHT, "u1"),
        "offset_units": np.ones(documents, "f4"),
        "first": np.int32(first),
        "last": np.int32(first + tokens - 1),
    }
    shards = layout.shard(lambda _: RowShard(signs.view("u4"), columns))
    model, fixed = (
        TokenModel(centroids, decoder, d, IP, round_up(tokens, 16)),
        (documents, 0, SearchSize(0, 0)),
    )
    codes = Codes(model, None, None, shards, layout.spans, layout.mesh, *fixed, layout.hardware)
    codes, rows = layout.replicate(codes), jnp.arange(documents)
    unpacked = np.unpackbits(signs, axis=1, bitorder="little") * np.float32(2) - 1
    xb = (centroids[columns["lists"]] + scale * unpacked @ decoder).reshape(documents, tokens, d)
    expected = np.sort((xb @ x.T).max(axis=1).sum(axis=1))[::-1][:10]

    @jax.jit
    def in_jax(xb: jax.Array, x: jax.Array) -> jax.Array:
        return jax.lax.top_k((xb @ x.T).max(axis=1).sum(axis=1, dtype="f4"), 10)[0]

    x, xb, rerank = jnp.asarray(x), jnp.asarray(xb, "f2"), jax.jit(partial(sf.rerank_codes, k=10))
    searches = {
        "rerank_codes": (lambda x: rerank(codes, x, rows)[0], x, _nbytes(codes)),
        "JAX float16": (partial(in_jax, xb), x.astype("f2"), xb.nbytes),
    }
    if on_gpu.has_torch() and find_spec("flash_maxsim"):
        from flash_maxsim import flash_maxsim

        theirs, query = on_gpu.to_torch(xb), on_gpu.to_torch(x.astype("f2"))
        searches["flash-maxsim"] = lambda x: flash_maxsim(x, theirs).topk(10)[0], query, xb.nbytes
    for run, query, _ in searches.values():
        np.testing.assert_allclose(run(query).tolist(), expected, rtol=2e-3)
    runners = {
        n: partial(call_each, on_gpu.synchronous(e[0]), [e[1]] * _CALLS)
        for n, e in searches.items()
    }
    return [
        {"search": name, "bytes a token": round(searches[name][2] / count, 1)}
        | {"ms": round(1e3 * taken / _CALLS, 3)}
        for name, taken in race(runners, _ROUNDS, pause=0).items()
    ]


def _check_the_last_rows(codes: Codes, vectors: derived.Vectors, xq: np.ndarray) -> None:
    """Those in the last pages of signs, and then those with the last refinement codes."""
    allowed = np.zeros(codes.ntotal + 1, bool)
    allowed[np.asarray(codes.shards.rows[0, : codes.shards.ends[-1]][-20:])] = True
    *_, (rows, x) = ((rows[-500:], x[-500:]) for rows, x in vectors.batches(codes.ntotal))
    exact, last = np.float64(xq) @ np.float64(x).T, jnp.arange(codes.ntotal) >= rows[0]
    scans = [checks.scan_of(codes, queries, jnp.asarray(allowed[:-1])) for queries in (xq[:1], xq)]
    for kernel in _kernels(codes):
        own = _with_kernel(codes, kernel)
        for scan in scans:
            keys = jax.jit(search.run_scan, static_argnums=1)(scan, own.hardware)
            if not checks.compare(scan, keys):
                raise AssertionError("no row was compared")
        _say(f"the {kernel} kernel agrees with NumPy")
    values, found = map(np.asarray, _search(codes, xq, 10, last))
    np.testing.assert_allclose(
        values, np.take_along_axis(exact, found - int(rows[0]), 1), atol=0.01
    )
    np.testing.assert_allclose(values[:, 0], exact.max(axis=1), atol=0.01)


def _ours(codes: Codes, kernel: str | None = None, nprobe: int | None = None) -> TimedSearch:
    own = _with_kernel(codes, kernel or codes.hardware.kernel)
    run = on_gpu.synchronous(lambda x: _search(own, x, 10, nprobe=nprobe)[1])
    setting = own.hardware.kernel + (f", nprobe {nprobe}" if nprobe else "")
    return TimedSearch("search_codes", setting, run, jnp.asarray, _nbytes(codes))


def _kernels(codes: Codes) -> list[str]:
    return list(dict.fromkeys([codes.hardware.kernel, "plain"]))


def _with_kernel(codes: Codes, kernel: str) -> Codes:
    return replace(codes, hardware=codes.hardware._replace(kernel=kernel))


def _nbytes(codes: Codes) -> int:
    return sum(array.nbytes for array in jax.tree.leaves(codes))


def _say(text: str) -> None:
    print(f"{time.monotonic() - _STARTED:4.0f} s: {text}", file=sys.stderr, flush=True)


_CASES = {
    "card": card,
    "million": partial(time_searches, 10**6, (1, 100, 10_000)),
    "ten million": partial(time_searches, 10**7, (1, 100)),
    "hundred million": partial(time_searches, 10**8, (1, 100)),
    "maxsim": maxsim,
    "flashlib": partial(time_searches, 10**6, (1, 100, 10_000), against_indexes=True),
}

if __name__ == "__main__":
    Path(sys.argv[2]).write_text(json.dumps(_CASES[sys.argv[1]]()))
