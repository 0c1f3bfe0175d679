"""Which counts a table must hide, so that no small one is shown or follows from the others."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Mask

SHOWN, SMALL, REVEALING = range(3)


def suppression(counts: Floats, groups: Any, least: int, within: Floats | None = None) -> Any:
    """For each of a column's counts, whether it is `SMALL`, or `REVEALING` of a small one.

    The counts of one of the `groups` add up to a total that may be known, so one is never hidden
    alone. A count is also a part of the column's greatest, and of any that it is `within`.
    """

    def is_small(values: Floats) -> Mask:
        return (values > 0) & (values < least)

    rests = [np.nanmax(counts, initial=0) - counts, *([] if within is None else [within - counts])]
    out = np.select(
        [is_small(counts), np.any(list(map(is_small, rests)), axis=0)], [SMALL, REVEALING]
    )
    for rows in pd.Series(counts).groupby(list(groups), sort=False).indices.values():
        others = rows[(out[rows] == SHOWN) & (counts[rows] > 0)]
        if np.count_nonzero(out[rows]) == 1 and len(others):
            out[others[np.argmin(counts[others])]] = REVEALING
    return out
