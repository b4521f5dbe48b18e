"""Draw the manual's charts from the saved rows."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from bench import diagram
from bench.measure import Tables, saved_tables

_FAMILIES = ("signfull", "SymphonyQG", "FAISS quantised", "FAISS HNSW")
_COLOURS = ("#d1342f", "#6b6b6b", "#2f9e6e", "#3b6fb6")
_GOALS = (0.9, 0.95, 0.99)
_PICTURES = Path(__file__).parent.parent / "docs" / "img"


def run() -> Tables:
    _frontier()
    _streaming()
    diagram.draw(_PICTURES / "how-it-works.png")
    yield from ()


def _streaming() -> None:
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


def _frontier() -> None:
    rows = [row for row in saved_tables()["frontier words"]["rows"] if row["k"] == 10]
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for family, colour in zip(_FAMILIES, _COLOURS, strict=True):
        by_goal = (
            [r for r in rows if (r["family"], r["goal"]) == (family, goal)] for goal in _GOALS
        )
        best = [min(some, key=lambda row: row["one query, us"]) for some in by_goal if some]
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
        xlabel="recall@10", ylabel="queries a second, one at a time", yscale="log", xticks=_GOALS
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
