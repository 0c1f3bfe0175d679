"""One cause's survival curve, given survival to some time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats, Index, Mask
from bayes_dcssl.transformation import G

# MAX_EXPONENT's counterpart in single precision, which overflows past exp(88).
_MAX_SINGLE_EXPONENT = 70.0


def cumulative(h: Floats) -> Floats:
    """exp(h), held so far below overflow that it can be multiplied by r."""
    out = np.minimum(h, _cap(h))
    return np.exp(out, out=out)


def is_finite(values: Floats) -> Mask:
    return values < np.exp(_cap(values) - 1)


def _cap(values: Floats) -> float:
    return _MAX_SINGLE_EXPONENT if values.dtype == np.float32 else MAX_EXPONENT


@dataclass(frozen=True)
class Survival:
    """One cause's survival from the time at which Λ is `start`. `inverse` is exp(−η).

    The model holds again from then on, with the exposure W = (V − V_s) / (1 + r V_s) in place of
    V = Λ exp(η).
    """

    r: Any
    inverse: Floats
    start: Floats

    @classmethod
    def of(cls, r: Any, eta: Floats, h_start: Floats) -> Self:
        return cls(r, np.exp((-eta).clip(-_cap(eta), _cap(eta))), cumulative(h_start))

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self.r, self.inverse[rows], own_rows(self.start, rows))

    @cached_property
    def scale(self) -> Floats:
        return 1 / (self.inverse + self.r * self.start if np.any(self.r) else self.inverse)

    def exposure(self, values: Floats) -> Floats:
        """W, at some values of Λ."""
        with np.errstate(over="ignore"):
            return np.maximum(values - self.start, 0) * self.scale

    def __call__(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            if np.any(self.r):
                return np.exp(-G(self.exposure(values), self.r))
            out = self.start - values
            out = np.minimum(out, 0, out=out) * self.scale
            return np.exp(out, out=out)

    def risk(self, exposure: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return -np.expm1(-G(exposure, self.r))

    def rate(self, values: Floats) -> Floats:
        """The derivative of G(V) in log V, which is taken as 0 where Λ is infinite."""
        finite = np.where(is_finite(values), values, 0.0)
        with np.errstate(over="ignore"):
            return np.minimum(finite / (self.inverse + self.r * finite), np.exp(MAX_EXPONENT))

    def slopes(self, end: Floats) -> tuple[Floats, Floats]:
        """The derivatives of log W in h at the start and at the `end`. They add up to that in η.

        They are 0 where the risk is 0 or 1.
        """
        moves = (end > self.start) & is_finite(end)
        at_end = moves * end / np.where(moves, end - self.start, 1.0)
        return moves * (1 - at_end - self.r * self.start * self.scale), at_end


def own_rows(values: Floats, rows: Index) -> Floats:
    """Some rows of an array that may have a single one, which all share."""
    return values if len(values) == 1 else values[rows]
