"""The times that a risk is asked about."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._table import Clock, find, refuse

Times: TypeAlias = float | Sequence[float] | Floats


@dataclass(frozen=True)
class Horizons:
    """Risks run from `since`, a column that is −inf for no condition, to each column of `times`.

    Each has one row for every patient, or a single row that they share.
    """

    times: Floats
    since: Floats

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        times: Times | None,
        within: Times | None,
        event_free_at: float | str | None,
    ) -> "Horizons":
        if (times is None) == (within is None):
            raise DataError(
                "Give either times= or within=. The risk by age 70 is times=70, and the five-year "
                "risk at 50 is within=5, event_free_at=50."
            )
        since = _read_since(frame, event_free_at)
        if within is not None:
            if event_free_at is None:
                raise DataError(
                    "within= counts from event_free_at=, so give that too: a time, or the column "
                    "of each patient's own, such as their first visit."
                )
            return cls(since + _read_times(within, "within"), since)
        at = _read_times(times, "times")
        latest = at.max() if isinstance(event_free_at, str) else at.min()
        if len(since) and latest < since.min():
            raise DataError(
                f"times={listing(at.tolist())} starts before event_free_at={event_free_at!r}. Both "
                "are on the outcome's scale: the five-year risk at 50 is times=55, "
                "event_free_at=50, or within=5, event_free_at=50."
            )
        return cls(at[None], since)


def _read_since(frame: pd.DataFrame, given: float | str | None) -> Floats:
    if given is None:
        return np.full((1, 1), -np.inf)
    if isinstance(given, str):
        column = find(frame, given)
        since = Clock(frame, None, None).read(column)
        refuse(column, np.isnan(since), "is blank", "Fill it in or remove these rows.")
    else:
        since = _read_times(given, "event_free_at")
        if len(since) > 1:
            raise DataError("event_free_at takes one time, or the name of a column.")
    return since[:, None]


def _read_times(times: Any, argument: str) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{argument} must be finite and not negative, such as 60, not {times!r}.")
    return values
