"""How every figure looks. Nothing here changes matplotlib's own settings."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

DOTS_PER_INCH = 150
INK, MUTED, RULE = "#1c2b36", "#5b6b77", "#e3e8ec"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000")
BLUE, ORANGE = PALETTE[:2]


def new_axes(width: float = 5.2, height: float = 3.6) -> Axes:
    """Axes on a figure of their own, in inches. A page shows an inch as 100 pixels."""
    figure = Figure(figsize=(width, height), dpi=DOTS_PER_INCH)
    FigureCanvasAgg(figure)
    return figure.add_axes((0.1, 0.1, 0.85, 0.85))


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's axes, or new ones that pyplot shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure
    assert isinstance(figure, Figure)
    return figure


def literal(label: object) -> str:
    """A user's label, kept from being read as a formula between dollar signs."""
    return str(label).replace("$", r"\$")


def separated() -> FuncFormatter:
    """Ticks such as 12,500."""
    return FuncFormatter(lambda value, _: f"{round(value, 12):z,.9g}".replace("-", "−"))


def add_legend(ax: Axes, **options: Any) -> None:
    ax.legend(frameon=False, fontsize=8.5, **options)


def style_chart(ax: Axes, xlabel: str = "", ylabel: str = "") -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(labelsize=9, colors=MUTED, labelcolor=INK, length=3)
    ax.grid(color=RULE, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.set_xlabel(literal(xlabel), fontsize=9.5, color=INK)
    ax.set_ylabel(literal(ylabel), fontsize=9.5, color=INK)
    return ax
