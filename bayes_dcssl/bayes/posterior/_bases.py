"""The strata's baselines as one, with their coefficients end to end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.prediction.baselines._basis import SplineBasis


@dataclass(frozen=True, eq=False)
class Bases:
    """A basis for each stratum: all step functions, or all splines of one size.

    The methods are those of a basis, with the stratum of each time.
    """

    parts: list[Any]

    @property
    def is_spline(self) -> bool:
        return isinstance(self.parts[0], SplineBasis)

    @cached_property
    def edges(self) -> Ints:
        return np.cumsum([0, *(part.size for part in self.parts)])

    @cached_property
    def spans(self) -> list[slice]:
        """Where each stratum's coefficients lie."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    def is_positive(self, times: Floats, strata: StratumCodes) -> Mask:
        return self._each(lambda part, _, own: part.is_positive(own), times, strata)

    def is_finite(self, times: Floats, strata: StratumCodes) -> Mask:
        return self._each(lambda part, _, own: part.is_finite(own), times, strata)

    def log_cumulative(self, coef: Floats, times: Floats, strata: StratumCodes) -> Floats:
        return self._each(
            lambda part, at, own: part.log_cumulative(coef[..., at], own), times, strata
        )

    def log_rate(self, coef: Floats, times: Floats, strata: StratumCodes) -> Floats:
        return self._each(lambda part, at, own: part.log_rate(coef[..., at], own), times, strata)

    def invert(self, coef: Floats, h: Floats, strata: StratumCodes) -> Floats:
        return self._each(lambda part, at, own: part.invert(coef[at], own), h, strata)

    def index(self, times: Floats, strata: StratumCodes) -> Ints:
        """For steps: the place of the last jump by each time."""
        return self._each(lambda part, at, own: at.start + part.index(own), times, strata)

    def terms(
        self, times: Floats, strata: StratumCodes, *, rate: bool = False
    ) -> tuple[Ints, Floats]:
        """For splines: the places of the coefficients in h, or in dh/dt, and what multiplies them.

        Each is (a stratum's coefficients, times).
        """
        matrix = SplineBasis.rate_matrix if rate else SplineBasis.matrix
        values = self._each(lambda part, _, own: matrix(part, own).T, times, strata)
        starts = np.zeros(len(times), dtype=int) if strata is None else self.edges[strata]
        return starts + np.arange(len(values))[:, None], values

    def _each(
        self, function: Callable[[Any, slice, Floats], Any], values: Floats, strata: StratumCodes
    ) -> Any:
        """`function` of each stratum's basis, span and values, joined along the last axis."""
        if strata is None:
            [part], [span] = self.parts, self.spans
            return function(part, span, values)
        rows = rows_by(strata, len(self.parts))
        each = list(map(function, self.parts, self.spans, (values[own] for own in rows)))
        joined = np.concatenate(each, axis=-1)
        out = np.empty_like(joined)
        out[..., np.concatenate(rows)] = joined
        return out
