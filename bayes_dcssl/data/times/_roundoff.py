"""The one rule for when two times are the same.

They are the same if they differ by no more than storage and arithmetic explain. The rule has no
unit: it is relative to the times themselves and, near zero, to a typical time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome

# Single precision, in which many files keep times, is good to about a tenth of this. It is half an
# hour at the age of 60.
_SINGLE = 1e-6
# The square root of double precision, as in R's survival. It covers differences of larger numbers.
_DOUBLE = 1.5e-8
# Chance makes gaps below the tolerance half as common as those up to this multiple of it.
_NEXT_BAND = 3.0
# They are put down to round-off if they are this many times as common.
_CLEARLY = 5
# Or if no other gap is within this multiple of the tolerance, as on a grid of months.
_ISOLATED = 1e3
# Enough times for a median, at no cost in a large cohort.
_SAMPLE = 1000
# A table of this many entries stays in the processor's cache.
_DIGESTS = 2**16


def typical(times: Floats) -> float:
    """The median size of the times that are finite and not zero."""
    for some in (times[:: max(len(times) // _SAMPLE, 1)], times):
        sizes = np.abs(some[np.isfinite(some) & (some != 0)])
        if len(sizes):
            return float(np.median(sizes))
    return 0.0


def same(a: Any, b: Any, scale: float) -> Mask:
    """Equality up to round-off at a typical time `scale`. Blanks and infinities equal nothing."""
    with np.errstate(invalid="ignore"):
        gap = np.abs(a - b)
    return (gap <= _tolerance(np.minimum(np.abs(a), np.abs(b)), scale, _SINGLE)) & (gap < np.inf)


def after(a: Any, b: Any, scale: float) -> Mask:
    """Whether `a` is later than `b` by more than round-off."""
    return (a > b) & ~same(a, b, scale)


def onto(times: Floats, own: Floats, scale: float) -> Floats:
    """Each time, or the patient's `own` if that is the same. With none such, it is not a copy."""
    with np.errstate(invalid="ignore"):
        gaps = times - own
    widest = _tolerance(np.fmax.reduce(own, initial=0.0), scale, _SINGLE)
    near = np.flatnonzero((np.abs(gaps, out=gaps) <= widest) & (gaps > 0))
    near = near[same(times[near], own[near], scale)]
    if len(near):
        times = times.copy()
        times[near] = own[near]
    return times


def snapped(times: Floats, marks: Floats) -> Floats:
    """Each time, or the last of `marks` that is the same as it."""
    marks = np.sort(marks[np.isfinite(marks)])
    scale = typical(marks)
    with np.errstate(invalid="ignore"):
        reach = times + _tolerance(np.abs(times), scale, _SINGLE)
    nearest = marks[(np.searchsorted(marks, reach, side="right") - 1).clip(min=0)]
    return np.where(same(times, nearest, scale), nearest, times)


def with_ties(outcome: Outcome) -> Outcome:
    """The outcome with times that are the same made equal, each to the least of them."""
    tied = ties_of(outcome)
    return outcome if tied is None else outcome.map(tied)


def ties_of(outcome: Outcome, others: Any = ()) -> Callable[[Floats], Floats] | None:
    """A function that moves each of the outcome's times to the least that is the same, if any is.

    Some `others` may be tied with them. Among many patients, some come within single precision of
    each other by chance. So unless far more do than chance explains, only the round-off of double
    precision is removed.
    """
    entry = np.empty(0) if outcome.entry is None else outcome.entry
    both = np.concatenate([outcome.time, outcome.lower[outcome.interval], entry, others])
    if not len(both):
        return None
    both.sort()
    starts = np.flatnonzero(np.concatenate([[True], both[1:] > both[:-1], [True]]))
    times = both[starts[:-1]]
    scale = typical(both)
    gaps, limit = np.diff(times), _tolerance(times[:-1], scale, _SINGLE)
    near = np.flatnonzero(gaps <= _NEXT_BAND * limit)
    pairs = np.minimum(starts[near + 1] - starts[near], starts[near + 2] - starts[near + 1])
    single = gaps[near] <= limit[near]
    double = gaps[near] <= _tolerance(times[near], scale, _DOUBLE)
    clear = pairs[single & ~double].sum() >= _CLEARLY * (pairs[~single].sum() + 1)
    clear |= single.all() and not ((gaps > limit) & (gaps <= _ISOLATED * limit)).any()
    later, least = _runs(near[single if clear else double])
    # Times so dense that they chain together are a continuum, not ties.
    if clear and (times[later] - times[least] > _NEXT_BAND * limit[least]).any():
        later, least = _runs(near[double])
    if not len(later):
        return None

    moved = times[later]
    suspect = np.zeros(_DIGESTS, dtype=bool)
    suspect[_digest(moved)] = True

    def tied(bounds: Floats) -> Floats:
        rows = np.flatnonzero(suspect[_digest(bounds)])
        place = np.searchsorted(moved, bounds[rows]).clip(max=len(moved) - 1)
        found = moved[place] == bounds[rows]
        out = bounds.copy()
        out[rows[found]] = times[least[place[found]]]
        return out

    return tied


def _digest(times: Floats) -> Ints:
    """The times' last bits, by which most are quickly seen not to be among a few."""
    return times.view(np.int64) & (_DIGESTS - 1)


def _runs(gaps: Ints) -> tuple[Ints, Ints]:
    """For the time after each of these gaps, its place and that of the first time in its run."""
    opens = np.diff(gaps, prepend=-2) > 1
    return gaps + 1, gaps[opens][np.cumsum(opens) - 1]


def _tolerance(size: Floats, scale: float, relative: float) -> Floats:
    return np.maximum(relative * size, _DOUBLE * scale)
