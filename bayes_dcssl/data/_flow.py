"""The flow of patients and charts through a study, as a table and as a diagram."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._display import axes, literal
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._suppression import LEFT_OUT, OF_THESE, REMAIN, concealed
from bayes_dcssl.data._records import Answers, Records

# Inches: a line of text, the room around a box's text and between boxes, and the figure's width.
_LINE, _PAD, _GAP, _WIDTH = 0.175, 0.1, 0.3, 7.0
_GLUE = "\N{NO-BREAK SPACE}"
# Each column of boxes: its left and right, in inches, and the letters that fit on a line.
_MAIN, _SIDE = (0.05, 3.35, 44), (3.65, 6.95, 44)


class Fitted:
    """What the flow needs of a fit."""

    def _charts(self) -> tuple[list[str], int, int]:
        """Its columns, its number of charts, and how many of those end by their entry."""
        raise NotImplementedError


def flow_table(records: Records, fit: Any) -> pd.DataFrame:
    """As ``Cohort.flow``."""
    n, labeled = len(records.frame), records.labeled
    answers = records.answers or Answers.none(n)
    left = n + sum(count for _, count in records.left_out)
    rows = [("In the tables", REMAIN, left)]

    def step(name: str, *lost: tuple[str, Any]) -> None:
        nonlocal left
        rows.extend((reason, LEFT_OUT, count) for reason, count in lost if count)
        left -= sum(count for _, count in lost)
        rows.append((name, REMAIN, left))

    step("In the cohort", *records.left_out)
    step("Charts drawn", ("not drawn", n - len(labeled) - answers.unanswered.sum()))
    step("Returned", ("not returned", answers.unreturned.sum()))
    step("Answered", ("undetermined", answers.undetermined.sum()))
    some = {
        "read more than once": ~np.isnan(answers.first.lower[labeled]),
        "adjudicated": answers.adjudicated[labeled],
        "prevalent": records.prevalent,
        "with an undated onset": answers.undated[labeled],
    }
    rows += [
        (name, OF_THESE, x.sum()) for name, x in some.items() if x.any() or name == "prevalent"
    ]
    step("Analysed", *_unused(records, fit))
    names, kinds, counts = zip(*rows, strict=True)
    table = pd.DataFrame({"kind": kinds, "patients": counts}, pd.Index(names, name="step"))
    return records.labels.attach(table.astype({"patients": np.int64}))


def _unused(records: Records, fit: Any) -> list[tuple[str, int]]:
    """The answered charts that a fit leaves out, or that any would, by reason."""
    if not isinstance(fit, Fitted | None):
        raise DataError(f"flow takes a fit to this cohort, not a {type(fit).__name__}.")
    columns, used, idle = ([], None, None) if fit is None else fit._charts()
    own = records.for_covariates(columns)
    charts = len(own.labeled)
    if used is not None and used > charts:
        raise DataError(f"The fit has {used:,} charts, and this cohort {charts:,}. Give its own.")
    has_blanks = own.frame.filter(columns).iloc[own.labeled].isna().any(axis=None)
    return [
        ("undated, and perhaps before entry", len(records.labeled) - charts),
        (
            "lacking a value" if has_blanks else "not in the fit",
            0 if used is None else charts - used,
        ),
        ("onset or end of record by entry", np.sum(~own.outcome.counted) if idle is None else idle),
    ]


def flow_diagram(table: pd.DataFrame, ax: Any) -> Any:
    """A column of boxes for those who remain, and beside each arrow one for those who do not."""
    boxes: list[tuple[bool, list[str]]] = []
    for name, (kind, count) in concealed(table).iterrows():
        shown = count if isinstance(count, str) else f"{count:,}"
        is_side = kind == LEFT_OUT
        text = f"{name} " + f"(n = {shown})".replace("= <", "< ").replace(" ", _GLUE)
        if kind == REMAIN:
            boxes.append((False, [text]))
            continue
        if is_side and not boxes[-1][0]:
            boxes.append((True, ["Left out"]))
        width = (_SIDE if is_side else _MAIN)[2]
        boxes[-1][1].extend(textwrap.wrap(text, width, subsequent_indent="    "))
    heights = [_LINE * len(lines) + 2 * _PAD for _, lines in boxes]
    total = sum(heights) + _GAP * sum(not is_side for is_side, _ in boxes)
    ax = axes(ax, (_WIDTH, total))
    middle, top, tail = sum(_MAIN[:2]) / 2, 0.0, None
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    for (is_side, lines), height in zip(boxes, heights, strict=True):
        left, right, _ = _SIDE if is_side else _MAIN
        top += _GAP / 2
        ax.fill(
            [left, right, right, left], top + height * np.array([0, 0, 1, 1]), fill=False, lw=0.8
        )
        for k, line in enumerate(lines):
            style = {"weight": "normal" if k else "bold", "va": "center", "size": 9}
            ax.text(
                left + _PAD,
                top + _PAD + _LINE * (k + 0.5),
                literal(line.replace(_GLUE, " ")),
                **style,
            )
        if is_side:
            ax.annotate("", (left, top + height / 2), (middle, top + height / 2), arrowprops=arrow)
        elif tail is not None:
            ax.annotate("", (middle, top), (middle, tail), arrowprops=arrow)
        tail = tail if is_side else top + height
        top += height + (-1) ** is_side * _GAP / 2
    ax.set(xlim=(0, _WIDTH), ylim=(total, 0))
    ax.set_axis_off()
    return ax
