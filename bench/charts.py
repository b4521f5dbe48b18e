"""Draw the manual's chart from the saved rows."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from bench.measure import Tables, saved_tables

_FAMILIES = ("signfull", "SymphonyQG", "Glass")
_COLOURS = ("#d1342f", "#3b6fb6", "#6b6b6b")
_GOALS = (0.9, 0.95, 0.99)
_PICTURE = Path(__file__).parent.parent / "docs" / "img" / "words.png"


def run() -> Tables:
    rows = [row for row in saved_tables()["frontier words"]["rows"] if row["k"] == 10]
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for family, colour in zip(_FAMILIES, _COLOURS, strict=True):
        by_goal = (
            [r for r in rows if (r["family"], r["goal"]) == (family, goal)] for goal in _GOALS
        )
        best = [min(some, key=lambda row: row["one query, us"]) for some in by_goal if some]
        sizes = sorted({row["bytes"] for row in best})
        span = " to ".join(f"{size:,}" for size in sorted({sizes[0], sizes[-1]}))
        label = f"{family}, {span} bytes"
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
        yticks=[5000, 10_000, 20_000, 50_000],
    )
    axes.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(_PICTURE, dpi=120)
    yield from ()
