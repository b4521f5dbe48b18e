"""Results as a Markdown table, a recommendation and a plot."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from signfull_faiss._cli.measuring.harness import Result

_RECALL_NOISE = 0.01


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table with aligned columns, so that it is readable in a terminal too."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def table(results: Sequence[Result], k: int) -> str:
    header = ["index", f"recall@{k}", "queries/s", "one query, us", "bytes", "model, MB"]
    rows = [
        [
            label(result),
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
    return markdown([*header, "train, s", "add, s"], rows)


def label(result: Result) -> str:
    return ", ".join([result.name, *(f"{name} {value}" for name, value in result.setting.items())])


def best(results: Sequence[Result]) -> Result:
    """The fastest compressed index, ours or FAISS's, among those within 0.01 of the best recall."""
    compressed = [result for result in results if not result.exact and "HNSW" not in result.name]
    top = max(result.recall for result in compressed)
    close = [result for result in compressed if result.recall >= top - _RECALL_NOISE]
    return max(close, key=lambda result: result.queries_per_second)


def plot(results: Sequence[Result], k: int, title: str, path: Any) -> None:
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
