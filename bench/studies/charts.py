"""Draw the manual's charts from the saved rows, and its diagram of how the index works."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from bench.measure import ROOT, Tables, saved_tables

_FAMILIES = ("signfull", "SymphonyQG", "FAISS quantised", "FAISS HNSW")
_COLOURS = ("#d1342f", "#6b6b6b", "#2f9e6e", "#3b6fb6")
_TARGETS = (0.9, 0.95, 0.99)
_PICTURES = ROOT / "docs" / "img"

# The diagram's numbers are made up, to be easy to follow.
_RED, _BLUE, _GREY = "#d1342f", "#3b6fb6", "#8a8a8a"
_STORED = np.array([1.2, -0.7, 0.3, -1.4, 0.8, 0.5, -0.9, -0.4])
_QUERY = np.array([1.0, -0.9, -0.2, -1.1, 1.3, 0.4, -0.6, 0.9])
_CENTROIDS = np.array([[1.6, 1.7], [4.5, 1.2], [3.5, 3.6]])


def run() -> Tables:
    _draw_frontier()
    _draw_streaming()
    _draw_diagram(_PICTURES / "how-it-works.png")
    yield from ()


def _draw_streaming() -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    families = "signfull", "hnswlib", "LanceDB", "FAISS IVF"
    table = saved_tables()["streaming minilm"]["rows"]
    steps = list(dict.fromkeys(row["checkpoint"] for row in table))
    for family, colour in zip(families, _COLOURS, strict=True):
        rows = [row for row in table if row["family"] == family]
        style = {"color": colour, "linewidth": 3 if family == "signfull" else 1.4, "marker": "."}
        left.plot(steps, [row["recall"] for row in rows], label=family, **style)
        right.plot(steps, [row["one query, us"] for row in rows], **style)
    left.axhline(0.95, color="black", linestyle=":", linewidth=1, label="the target")
    left.set(ylabel="recall@10")
    right.set(ylabel="microseconds a query", yscale="log")
    for axes in (left, right):
        axes.set_xticks(steps, steps, rotation=30, ha="right")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(_PICTURES / "streaming.png", dpi=110)


def _draw_frontier() -> None:
    rows = [row for row in saved_tables()["frontier words"]["rows"] if row["k"] == 10]
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for family, colour in zip(_FAMILIES, _COLOURS, strict=True):
        by_target = (
            [r for r in rows if (r["family"], r["goal"]) == (family, target)] for target in _TARGETS
        )
        best = [min(some, key=lambda row: row["one query, us"]) for some in by_target if some]
        if not best:
            continue
        sizes = sorted({row["bytes"] for row in best})
        span = " to ".join(f"{size:,}" for size in sorted({sizes[0], sizes[-1]}))
        names = " or ".join(sorted({row["index"] for row in best}))
        label = f"{names}: {span} bytes a vector"
        speeds = [1e6 / row["one query, us"] for row in best]
        width = 3 if family == "signfull" else 1.4
        axes.plot(
            [row["goal"] for row in best], speeds, "o-", color=colour, linewidth=width, label=label
        )
    axes.set(
        xlabel="recall@10", ylabel="queries a second, one at a time", yscale="log", xticks=_TARGETS
    )
    axes.set(
        title="A million vectors of 384 dimensions, on one thread",
        yticks=[1000, 2000, 5000, 10_000, 20_000, 50_000],
    )
    axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower left", frameon=False)
    figure.savefig(_PICTURES / "words.png", dpi=120)


def _draw_diagram(path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.get_layout_engine().set(hspace=0.08)
    panels = _signs, _estimate, _lists, _edges
    for axes, panel in zip(figure.subplots(2, 2, height_ratios=(2, 3)).flat, panels, strict=True):
        title, caption = panel(axes)
        axes.set(xticks=[], yticks=[], xlabel=caption)
        axes.set_title(title, loc="left", fontweight="bold")
        axes.spines[:].set_visible(False)
    figure.savefig(path, dpi=100)


def _bars(axes: Axes, values: np.ndarray, colours: str | np.ndarray) -> None:
    axes.bar(range(len(values)), values, 0.6, color=colours)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlim=(-2.4, 8), ylim=(-2.4, 1.6))
    axes.text(-2.3, -2, "stored signs", va="center")
    for place, value in enumerate(_STORED):
        sign, box = "+" if value > 0 else "\N{MINUS SIGN}", {"facecolor": "white"}
        axes.text(place, -2, sign, ha="center", va="center", fontsize=13, bbox=box)


def _signs(axes: Axes) -> tuple[str, str]:
    _bars(axes, _STORED, _GREY)
    axes.text(-2.3, 0.2, "a vector's\nprojections")
    return "1. Signs", "Only one bit of each projection is stored."


def _estimate(axes: Axes) -> tuple[str, str]:
    differs = _QUERY * _STORED < 0
    _bars(axes, _QUERY, np.where(differs, _RED, _BLUE))
    axes.text(-2.3, 0.2, "the query's\nprojections")
    sizes = np.abs(_QUERY[differs])
    for place, size in zip(np.flatnonzero(differs), sizes, strict=True):
        axes.text(place, max(_QUERY[place], 0) + 0.1, f"{size}", ha="center", color=_RED)
    added = " + ".join(map(str, sizes))
    return "2. The sign-full estimate", f"Hamming distance charges 1 + 1. rho_sn charges {added}."


def _nearest_centroid(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[..., None, :] - _CENTROIDS, axis=-1).argmin(axis=-1)


def _map(axes: Axes, shades: list[str]) -> None:
    """The three lists' cells, their centroids, and some vectors."""
    grid = np.stack(np.meshgrid(np.linspace(0, 6, 900), np.linspace(0, 4.6, 700)), axis=-1)
    cells, where = _nearest_centroid(grid), (grid[..., 0], grid[..., 1])
    for number, shade in enumerate(shades):
        axes.contourf(*where, cells == number, [0.5, 2], colors=shade)
        axes.contour(*where, cells == number, [0.5], colors=_GREY, linewidths=0.8)
    spread = np.random.default_rng(3).normal(0, 0.42, (3, 9, 2))
    axes.scatter(*(_CENTROIDS[:, None] + spread).reshape(-1, 2).T, s=14, color=_GREY)
    axes.scatter(*_CENTROIDS.T, marker="X", s=110, color="black")
    axes.set(xlim=(0, 6), ylim=(0, 4.6))


def _arrow(axes: Axes, start: np.ndarray, end: np.ndarray) -> None:
    style = {"arrowstyle": "-|>", "color": _RED, "linewidth": 2, "shrinkA": 4, "shrinkB": 4}
    axes.annotate("", end, start, arrowprops=style)
    axes.scatter(*np.transpose([start, end]), s=30, color="black")


def _lists(axes: Axes) -> tuple[str, str]:
    _map(axes, ["#eef2f8", "#f6f3ea", "#edf5ee"])
    _arrow(axes, _CENTROIDS[0], np.array([0.7, 2.9]))
    axes.text(0.4, 3.05, "vector")
    axes.text(0.25, 2.2, "residual", color=_RED)
    axes.annotate("centroid", _CENTROIDS[1], (4.9, 2.3), arrowprops={"arrowstyle": "-"})
    axes.text(0.15, 0.15, "one inverted list")
    return "3. Residuals and inverted lists", "The signs encode each vector's residual."


def _edges(axes: Axes) -> tuple[str, str]:
    _map(axes, ["#d5e2f5", "#f7f7f7", "#f7f7f7"])
    best, beside, above = np.array([[2.5, 1.55], [3.5, 1.8], [3.0, 2.65]])
    _arrow(axes, best, beside)
    _arrow(axes, beside, above)
    axes.scatter(2.8, 2.05, marker="*", s=260, color=_BLUE)
    axes.text(2.15, 2.25, "query", color=_BLUE)
    axes.text(3.65, 2.0, "graph edges", color=_RED)
    axes.text(0.15, 0.15, "the list that is scanned")
    return "4. Graph edges", "Edges lead from the best results to neighbours in other lists."
