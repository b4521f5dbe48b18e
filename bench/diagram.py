"""The diagram of the page on how it works. Its numbers are made up, to be easy to follow."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_RED, _BLUE, _GREY = "#d1342f", "#3b6fb6", "#8a8a8a"
_STORED = np.array([1.2, -0.7, 0.3, -1.4, 0.8, 0.5, -0.9, -0.4])
_QUERY = np.array([1.0, -0.9, -0.2, -1.1, 1.3, 0.4, -0.6, 0.9])
_CENTROIDS = np.array([[1.6, 1.7], [4.5, 1.2], [3.5, 3.6]])


def draw(path: Path) -> None:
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
