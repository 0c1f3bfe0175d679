"""Extrapolation: the risks that are beyond the labeled rows, each kind with its warning."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.prediction._horizons import Horizons


def times_beyond(
    horizons: Horizons, spans: list[ObservedRange], stratum: Ints, counts_death: bool
) -> Mask:
    """The periods that reach beyond the labeled rows' follow-up. It warns of any."""
    stratum = stratum if len(spans) > 1 else np.zeros(1, dtype=int)
    start, end, earliest, alive = np.array([span.times for span in spans])[stratum].T[..., None]
    ends = [np.broadcast_arrays(x, start)[0] for x in (horizons.times, horizons.since)]
    flags = [(time > end) | ((time > 0) & (time < start)) for time in ends]
    outside = np.concatenate([np.unique(x[flag]) for x, flag in zip(ends, flags, strict=True)])
    if len(outside):
        shown = listing(outside, show=lambda time: str(float(f"{time:.6g}")))
        first = np.argmax(np.any(flags[0] | flags[1], axis=1)) % len(start)
        warn(
            f"Times beyond the data: {shown}. The labeled rows"
            f"{' of that stratum' * (len(spans) > 1)} span {start[first, 0]:.6g} to "
            f"{end[first, 0]:.6g}, so these risks are marked as extrapolated.",
            DataWarning,
        )
    earliest = np.maximum(earliest, alive) if counts_death else earliest
    early = (ends[1] < earliest) & ~flags[1]
    if early.any():
        latest = np.where(early, earliest, -np.inf).max()
        warn(
            f"Too few labeled patients were under observation before {latest:.6g} "
            "to tell what happens earlier, so these risks are marked as extrapolated. Ask for the "
            "risk from then or later, with event_free_at=.",
            DataWarning,
        )
    return flags[0] | flags[1] | early


def patients_beyond(index: pd.Index, rows: EncodedRows) -> Mask:
    beyond = np.any([np.zeros(len(index), dtype=bool), *rows.beyond.values()], axis=0)
    if beyond.any():
        names = [name for name, each in rows.beyond.items() if each.any()]
        warn(
            f"Covariates beyond the data: {listing(names)} in {locate(index, beyond)}. These risks "
            "are marked as extrapolated. Check the values and their units.",
            DataWarning,
        )
    return beyond


def warn_of_times_passed(index: pd.Index, passed: Mask) -> None:
    if passed.any():
        warn(
            f"event_free_at= is later than times= in {locate(index, passed.sum(axis=1) > 0)}, so "
            f"{passed.sum():,} risk(s) are blank, and are left out of any average. For a period "
            "that starts at each patient's own time, give within=.",
            DataWarning,
        )


def is_flat(horizons: Horizons, jumps: Floats) -> Mask:
    """The periods in which a step baseline has no jump."""
    times, since = horizons.times, horizons.since
    flat = np.searchsorted(jumps, times, "right") == np.searchsorted(jumps, since, "right")
    return flat & (times > np.maximum(since, 0))


def warn_of_flat_steps(index: pd.Index, flat: Mask) -> None:
    if flat.any():
        warn(
            f"{flat.sum():,} of {flat.size:,} risks are 0 only because the step baseline has no "
            f"jump in their period: {locate(index, flat.sum(axis=1) > 0)}. Leave out smooth=False.",
            DataWarning,
        )
