"""`signfull-faiss compare`: benchmark our indexes against FAISS's, on the user's own vectors.

All are built on the same vectors, and their public calls are then timed in interleaved rounds.
"""

import json
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss._cli import contenders
from signfull_faiss._cli.contenders import Contender, Setting
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import L2
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._readers import formats, packed_bits
from signfull_faiss._runtime.arrays import recall
from signfull_faiss._runtime.notices import progress

_QUERIES = 1000
_WIDEST_DENSE = 2048  # sparse files up to this wide are made dense, so that FAISS can take part
TRAINING_ROWS = 20_000
_SINGLE_QUERIES = 100
_PAUSE = 0.05  # seconds, for the previous index's threads to stop spinning
_RECALL_NOISE = 0.01


@dataclass(frozen=True)
class BuiltContender:
    contender: Contender
    train_seconds: float
    add_seconds: float
    bytes_per_vector: float
    model_bytes: int


@dataclass(frozen=True)
class Measurement:
    name: str
    setting: Setting
    python: str
    ours: bool
    exact: bool
    recall: float
    queries_per_second: float  # in one batch
    single_query_us: float
    bytes_per_vector: float
    model_bytes: int
    train_seconds: float
    add_seconds: float


def run(options: Namespace) -> None:
    k = checks.integer("-k", options.k, 1, 1000)
    most = checks.integer("--max-rows", options.max_rows, 2, checks.MAX_ROWS)
    if options.plot:  # reject a bad path before the slow benchmark
        from matplotlib.backend_bases import FigureCanvasBase

        kinds = FigureCanvasBase.get_supported_filetypes()
        if not options.plot.parent.is_dir() or options.plot.suffix[1:].lower() not in kinds:
            raise ValueError(f"expected a .png, .svg or .pdf in a folder, got {options.plot}")
    vectors = formats.read(options.vectors, most + _QUERIES, options.column)
    packed_bits.warn_if_packed(vectors.rows)
    given = options.queries and formats.read_queries(options.queries, _QUERIES, options.column)
    xb, xq = _split(vectors, given, most)
    metric, (n, d) = checks.metric(options.metric or vectors.metric or "cosine").name, xb.shape
    if n < max(k, 2):
        raise ValueError(f"expected at least {max(k, 2)} rows besides the queries, got {n}")
    title = f"{options.vectors.name}: {n:,} x {d:,}, {xq.shape[0]:,} queries, {metric}"
    sampled = f" (sampled from {vectors.total:,} rows)" if vectors.total > n + _QUERIES else ""
    _say(title + sampled)
    truth = exact_neighbours(xb, xq, metric, k)
    training = xb[np.sort(np.random.default_rng(0).permutation(n)[:TRAINING_ROWS])]
    field, built = contenders.usual_contenders(xb, metric, k), []
    for number, contender in enumerate(field, start=1):
        _say(f"building {number}/{len(field)}: {contender.name}")
        with warnings.catch_warnings(action="ignore"):  # the table already shows if centring helps
            built.append(build_contender(contender, xb, training))
    results = _measure_searches(built, xq, truth)
    best = _best_result(results)
    if options.json:
        facts = {"rows": n, "d": d, "queries": xq.shape[0], "metric": metric, "k": k}
        found = {"results": list(map(asdict, results)), "best": asdict(best)}
        print(json.dumps(facts | found, indent=2))
    else:
        print(f"{title}\n\n{_results_table(results, k)}\n")
        print(f"The fastest compressed index within 0.01 of the best recall:\n\n    {best.python}")
        if metric == "cosine" and not best.ours:
            print("\nIt needs faiss.normalize_L2 on every vector and query.")
    if options.plot:
        _plot_results(results, k, title, options.plot)


def _split(
    vectors: formats.Vectors, given: formats.Vectors | None, most: int
) -> tuple[checks.Rows, checks.Rows]:
    """The database and the queries, with the same d, and both dense or both sparse.

    If no queries are given, they are held out from the database.
    """
    xb, xq = vectors.rows, vectors.queries if given is None else given.rows
    if xq is None:
        order = np.random.default_rng(0).permutation(xb.shape[0])
        held_out, kept = np.split(order, [min(_QUERIES, len(order) // 10 + 1)])
        xb, xq = xb[np.sort(kept)], xb[held_out]
    if vectors.ragged and (given is None or given.ragged):
        for x in (xb, xq):
            x.resize(x.shape[0], max(xb.shape[1], xq.shape[1]))
        if xb.shape[1] > 1 and not (xb[:, :1].nnz or xq[:, :1].nnz):  # indices start at 1
            xb, xq = xb[:, 1:], xq[:, 1:]
    if xb.shape[1] != xq.shape[1]:
        raise ValueError(f"expected queries of width {xb.shape[1]}, got width {xq.shape[1]}")
    if xb.shape[0] > most:
        xb = xb[np.sort(np.random.default_rng(0).permutation(xb.shape[0])[:most])]
    if sparse.issparse(xb) and xb.shape[1] > _WIDEST_DENSE:
        return xb, sparse.csr_array(xq[:_QUERIES])
    return dense(xb), dense(checks.floats(xq[:_QUERIES], L2, range(_QUERIES)))


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def build_contender(contender: Contender, xb: checks.Rows, training: checks.Rows) -> BuiltContender:
    """Train it, and add the vectors in two halves.

    The file's growth separates bytes per vector from model size.
    """
    n, train_seconds = xb.shape[0], seconds(partial(contender.train, training))
    add_seconds, sizes = 0.0, []
    with tempfile.TemporaryDirectory() as folder:
        for half in (xb[: n // 2], xb[n // 2 :]):
            add_seconds += seconds(partial(contender.add, half))
            contender.save(Path(folder, "index"))
            sizes.append(Path(folder, "index").stat().st_size)
    per_vector = (sizes[1] - sizes[0]) / (n - n // 2)
    model = max(round(sizes[1] - per_vector * n), 0)
    return BuiltContender(contender, train_seconds, add_seconds, per_vector, model)


def _measure_searches(
    built: Sequence[BuiltContender], xq: checks.Rows, truth: np.ndarray, rounds: int = 3
) -> list[Measurement]:
    k, runs = truth.shape[1], [(one, s) for one in built for s in one.contender.settings]
    singles = [xq[i : i + 1] for i in range(min(xq.shape[0], _SINGLE_QUERIES))]
    recalls, batch, single = (np.zeros((len(runs), rounds + 1)) for _ in range(3))
    with progress("searching", batch.size, "run") as bar:
        for turn in range(rounds + 1):  # the first round compiles, and is not counted
            for run, (one, setting) in enumerate(runs):
                search = one.contender.searcher(k, **setting)
                time.sleep(_PAUSE)
                started = time.perf_counter()
                found = search(xq)
                batch[run, turn] = time.perf_counter() - started
                recalls[run, turn] = recall(found, truth)
                chosen = singles[::10] if one.contender.exact else singles
                single[run, turn] = np.median([seconds(partial(search, q)) for q in chosen])
                bar.update()
    return [
        Measurement(
            one.contender.name,
            setting,
            _python_for(one.contender, setting),
            one.contender.ours,
            one.contender.exact,
            float(recalls[run, -1]),
            float(xq.shape[0] / np.median(batch[run, 1:])),
            float(1e6 * np.median(single[run, 1:])),
            one.bytes_per_vector,
            one.model_bytes,
            one.train_seconds,
            one.add_seconds,
        )
        for run, (one, setting) in enumerate(runs)
    ]


def _python_for(contender: Contender, setting: Setting) -> str:
    """The line of Python that creates the index, with this setting."""
    statements = [contender.python]
    for name, value in setting.items():
        owner = "index.hnsw" if name == "efSearch" else "index"
        statements.append(f"{owner}.{name} = {value}")
    return "; ".join(statements)


def exact_neighbours(xb: checks.Rows, xq: checks.Rows, metric: str, k: int) -> np.ndarray:
    if not sparse.issparse(xb):
        if metric == "cosine":
            xb, xq = unit(xb), unit(xq)
        kind = checks.metric(metric).faiss_type
        return faiss.knn(xq, xb, k, kind)[1]
    squares, columns, found = xb.power(2).sum(axis=1), xb.T.tocsr(), []
    for start in range(0, xq.shape[0], 100):
        scores = (xq[start : start + 100] @ columns).toarray()
        if metric == "cosine":
            scores /= np.sqrt(np.maximum(squares, 1e-30))
        elif metric == "l2":
            scores -= squares / 2
        found.append(np.argpartition(-scores, k - 1, axis=1)[:, :k].copy())
    return np.concatenate(found)


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table with aligned columns, so that it is readable in a terminal too."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _results_table(results: Sequence[Measurement], k: int) -> str:
    header = ["index", f"recall@{k}", "queries/s", "one query, us", "bytes", "model, MB"]
    rows = [
        [
            _label(result),
            f"{result.recall:.3f}",
            f"{result.queries_per_second:,.0f}",
            f"{result.single_query_us:,.0f}",
            f"{result.bytes_per_vector:.1f}",
            f"{result.model_bytes / 1e6:.1f}",
            f"{result.train_seconds:.1f}",
            f"{result.add_seconds:.1f}",
        ]
        for result in results
    ]
    return markdown_table([*header, "train, s", "add, s"], rows)


def _label(result: Measurement) -> str:
    return ", ".join([result.name, *(f"{name} {value}" for name, value in result.setting.items())])


def _best_result(results: Sequence[Measurement]) -> Measurement:
    """The fastest compressed index, ours or FAISS's, among those within 0.01 of the best recall."""
    compressed = [result for result in results if not result.exact and "HNSW" not in result.name]
    top = max(result.recall for result in compressed)
    close = [result for result in compressed if result.recall >= top - _RECALL_NOISE]
    return max(close, key=lambda result: result.queries_per_second)


def _plot_results(results: Sequence[Measurement], k: int, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    axes = figure.subplots()
    for number, (name, group) in enumerate(groupby(results, lambda result: result.name)):
        points = list(group)
        axes.plot(
            [point.recall for point in points],
            [point.queries_per_second for point in points],
            marker="o" if points[0].ours else "s^Dv"[number % 4],
            markersize=8,
            markerfacecolor=None if points[0].ours else "white",
            linestyle="-" if points[0].ours else "--",
            label=f"{name} ({points[0].bytes_per_vector:,.0f} B)",
        )
    axes.set(xlabel=f"recall@{k}", ylabel="queries a second, in a batch", yscale="log", title=title)
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right upper", fontsize=8)
    figure.savefig(path, dpi=110)
