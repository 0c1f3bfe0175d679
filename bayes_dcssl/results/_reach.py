"""Which risks the labeled rows cannot speak to, each kind with its warning."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._encoder import Rows
from bayes_dcssl.results._horizons import Horizons
from bayes_dcssl.results._setting import Setting


def times_beyond(horizons: Horizons, setting: Setting) -> Mask:
    start, end, ends = setting.start, setting.end, (horizons.times, horizons.since)
    flags = [(time > end) | ((time > 0) & (time < start)) for time in ends]
    outside = [t for time, flag in zip(ends, flags, strict=True) for t in np.unique(time[flag])]
    if outside:
        warn(
            f"Times beyond the data: {listing([float(f'{t:.6g}') for t in outside])}. The "
            f"labeled rows span {start:.6g} to {end:.6g}, so these risks are marked as "
            "extrapolated.",
            DataWarning,
        )
    return flags[0] | flags[1]


def patients_beyond(index: pd.Index, rows: Rows) -> Mask:
    beyond = np.any([np.zeros(len(index), dtype=bool), *rows.beyond.values()], axis=0)
    if beyond.any():
        names = [name for name, each in rows.beyond.items() if each.any()]
        warn(
            f"Covariates beyond the data: {listing(names)} in {locate(index, beyond)}. These risks "
            "are marked as extrapolated. Check the values and their units.",
            DataWarning,
        )
    return beyond


def warn_of_flat_steps(index: pd.Index, horizons: Horizons, jumps: Floats, inside: Mask) -> None:
    times, since = horizons.times, horizons.since
    flat = np.searchsorted(jumps, times, "right") == np.searchsorted(jumps, since, "right")
    flat = flat & inside & (times > np.maximum(since, 0))
    if flat.any():
        warn(
            f"{flat.sum():,} of {flat.size:,} risks are 0 only because the step baseline has no "
            f"jump in their period: {locate(index, flat.any(axis=1))}. Pass smooth=True for a "
            "smooth baseline.",
            DataWarning,
        )
