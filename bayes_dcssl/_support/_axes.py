"""What all the plots share. Matplotlib is imported only when one is drawn."""

from typing import Any

from bayes_dcssl._support._display import printable

# Inches, without a legend: low enough to leave text in view in a notebook.
_SIZE = (6.0, 4.0)
# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers and dashes vary too.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777"]
MARKERS = ["o", "s", "^", "D", "v", "P", "X", "*"]
DASHES = ["-", "--", "-.", ":"]
# Beyond this the legend is taller than the plot.
MOST_CURVES = 14
# The mark of a figure that was made here, and so may be widened.
_OURS = "bayes-dcssl"


def axes(ax: Any, size: tuple[float, float] = _SIZE) -> Any:
    """`ax`, or new axes of the given size."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
        ax.figure.set_gid(_OURS)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Any, *entries: Any, **options: Any) -> None:
    """Put a legend beside the axes, where it hides nothing, and make room for it."""
    figure, is_first = ax.figure, ax.get_legend() is None
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    box = ax.legend(*entries, frameon=False, **place | options)
    if figure.get_gid() == _OURS and is_first:
        figure.set_figwidth(figure.get_figwidth() + box.get_window_extent().width / figure.dpi)


def mark_doubt(ax: Any) -> None:
    ax.set_title("Did not converge: print the fit to see why", loc="left", color=COLOURS[1])


def band_opacity(n_curves: int) -> float:
    """Fainter as there are more, so that where all overlap the lines still stand out."""
    return min(0.2, 0.45 / max(n_curves, 1))


def literal(label: Any) -> str:
    """A name from the user's data, which Matplotlib must not read as mathematics."""
    return printable(str(label)).replace("$", r"\$")
