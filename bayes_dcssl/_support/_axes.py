"""What all the plots share. Matplotlib is imported only when one is drawn."""

from typing import Any

from bayes_dcssl._support._display import printable

# Inches: as wide as Matplotlib's default, and low enough to leave text in view in a notebook.
_SIZE = (6.4, 4.0)
# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers and dashes vary too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
DASHES = ["-", "--", "-.", ":"]
# Beyond this the legend is taller than the plot.
MOST_CURVES = 14


def axes(ax: Any, size: tuple[float, float] = _SIZE) -> Any:
    """`ax`, or new axes of the given size."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def band_opacity(n_curves: int) -> float:
    """Fainter as there are more, so that where all overlap the lines still stand out."""
    return min(0.2, 0.45 / max(n_curves, 1))


def literal(label: Any) -> str:
    """A name from the user's data, which Matplotlib must not read as mathematics."""
    return printable(str(label)).replace("$", r"\$")
