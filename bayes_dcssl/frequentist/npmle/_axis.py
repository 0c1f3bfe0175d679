"""The times at which a baseline may jump, with those of the strata laid end to end."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask, StratumCodes


@dataclass(frozen=True, eq=False)
class Axis:
    """The jump times. Stratum k has ``times[edges[k]:edges[k + 1]]``, sorted and perhaps none.

    Its baseline is infinite from ``infinite_from[k]``.
    """

    times: Floats
    edges: Ints
    infinite_from: Floats

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, kept: Ints) -> "Axis":
        """The times at some increasing places."""
        return Axis(self.times[kept], np.searchsorted(kept, self.edges), self.infinite_from)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each stratum lies."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    @cached_property
    def stratum(self) -> Ints:
        """The stratum of each time."""
        return np.repeat(np.arange(len(self.spans)), np.diff(self.edges))

    @cached_property
    def is_first(self) -> Mask:
        return np.diff(self.stratum, prepend=-1) > 0

    def first(self, strata: StratumCodes) -> Any:
        """The place of each stratum's first time. It is some valid place if there is none."""
        return np.minimum(self.edges[0 if strata is None else strata], len(self) - 1)

    def last(self, strata: StratumCodes) -> Any:
        return np.maximum(self.edges[1 if strata is None else strata + 1] - 1, self.first(strata))

    def is_finite(self, times: Floats, strata: StratumCodes) -> Mask:
        return times < self.infinite_from[0 if strata is None else strata]

    def search(
        self,
        values: Floats,
        sought: Floats,
        strata: StratumCodes,
        side: Literal["left", "right"] = "left",
    ) -> Ints:
        """``np.searchsorted`` within each stratum, for `values` that rise with the times."""
        if strata is None:
            return np.searchsorted(values, sought, side)
        return np.searchsorted(_keyed(self.stratum, values), _keyed(strata, sought), side)

    def before(self, times: Floats, strata: StratumCodes) -> Ints:
        """The last place at or before each time, or −1 if its stratum has none."""
        place = self.search(self.times, times, strata, "right") - 1
        return place if strata is None else np.where(place < self.edges[strata], -1, place)

    def so_far(self, values: Floats) -> Floats:
        """Sums from each stratum's first time, along the last axis."""
        out = np.empty_like(values)
        for span in self.spans:
            np.cumsum(values[..., span], axis=-1, out=out[..., span])
        return out

    def from_here(self, values: Floats) -> Floats:
        """Sums to each stratum's last time, along the last axis."""
        out = np.empty_like(values)
        for span in self.spans:
            np.cumsum(values[..., span][..., ::-1], axis=-1, out=out[..., span][..., ::-1])
        return out

    def rises(self, values: Floats) -> Floats:
        """The inverse of `so_far`."""
        return np.where(self.is_first, values, np.diff(values, prepend=0.0))


def _keyed(strata: Ints, values: Floats) -> Floats:
    """NumPy orders complex numbers by their real part and then by their imaginary part."""
    keys = strata.astype(complex)
    keys.imag = values
    return keys
