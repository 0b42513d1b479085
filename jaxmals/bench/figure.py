"""The figure of a comparison."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from jaxmals.bench.measurement import Row
from jaxmals.plots.canvas import AS_TEXT, label, panels

_COLOURS = {"jaxmals": "C0", "peer": "C1", "floor": "0.55"}
_WIDTH = 9.0
_INCHES_PER_ROW = 0.2
# The title and the gap of a panel, and the text above and below all of them, are as high as this many rows.
_TITLE_ROWS = 2
_MARGIN_ROWS = 5


def draw(cases: Mapping[str, Sequence[Row]], machine: Sequence[str], figure: Figure | None) -> Figure:
    """A panel for each case. The times span decades, so they are points on one logarithmic axis and not bars."""
    heights = [len(rows) for rows in cases.values()]
    inches = _INCHES_PER_ROW * (sum(heights) + _TITLE_ROWS * len(cases) + _MARGIN_ROWS)
    figure, grid = panels(figure, len(cases), 1, (_WIDTH, inches / len(cases)), sharex=True, height_ratios=heights)
    for axes, (title, rows) in zip(grid.flat, cases.items(), strict=True):
        axes.set_title(title, loc="left", fontsize=10)
        _draw_case(axes, rows)
    bottom = grid[-1, 0]
    bottom.set(xscale="log", xlabel="seconds")
    bottom.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    figure.suptitle("\n".join(machine), fontsize=9, wrap=True, **AS_TEXT)
    warm = Line2D([], [], color="black", marker="o", linestyle="", label="warm")
    first = Line2D([], [], color="black", marker="o", linestyle="", fillstyle="none", label="first call")
    roles = [Patch(color=colour, label=role) for role, colour in _COLOURS.items()]
    figure.legend(handles=[warm, first, *roles], loc="outside lower center", ncols=5, frameon=False)
    return figure


def _draw_case(axes: Axes, rows: Sequence[Row]) -> None:
    for place, row in enumerate(rows):
        if row.status != "ok" or row.warm_seconds is None or row.first_seconds is None:
            # The time of a wrong answer is no result.
            axes.text(
                0.01, place, row.status, color="C3", fontsize=8, va="center", transform=axes.get_yaxis_transform()
            )
            continue
        colour = _COLOURS[row.role]
        axes.plot([row.warm_seconds, row.first_seconds], [place, place], color=colour, linewidth=0.6)
        axes.plot(row.first_seconds, place, "o", color=colour, markerfacecolor="white", markersize=5)
        axes.plot(row.warm_seconds, place, "o", color=colour)
        leftmost = min(row.warm_seconds, row.first_seconds), place
        text = f"{row.warm_seconds:#.3g}"
        axes.annotate(text, leftmost, (-6, 0), textcoords="offset points", ha="right", va="center", fontsize=8)
    names = [f"{label(row.backend, most=30)}, {row.device}, {row.dtype}" for row in rows]
    axes.set_yticks(range(len(rows)), names, fontsize=8, **AS_TEXT)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.margins(x=0.12)
    axes.grid(axis="x", color="0.92")
