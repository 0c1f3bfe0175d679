"""What a fit remembers of its question, and its answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._sample import Sample
from bayes_dcssl.data.formula._encoder import Encoder


@dataclass(frozen=True)
class Setting:
    """What a fit was asked, and the little about its data that it keeps.

    `r` is None if it was estimated. The labeled rows speak about risk from `start` to `end`.
    `in_years` is whether times were read from dates or durations, and None if that is not known.
    """

    encoder: Encoder
    r: float | None
    n_labeled: int
    n_unlabeled: int
    start: float
    end: float
    in_years: bool | None

    @classmethod
    def of(cls, sample: Sample, r: float | None) -> "Setting":
        outcome = sample.records.outcome
        start = outcome.upper.min() if outcome.left.any() else 0.0
        n_unlabeled = len(sample.covariates) - len(outcome)
        end = outcome.lower.max()
        span, in_years = (float(start), float(end)), sample.records.in_years
        return cls(sample.encoder, r, len(outcome), n_unlabeled, *span, in_years)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"encoder": self.encoder.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Setting":
        return cls(**{**state, "encoder": Encoder.from_state(state["encoder"])})


@dataclass(frozen=True)
class Estimate:
    """The part that every kind of fit has: its coefficients and their covariance."""

    setting: Setting
    method: str
    coef: Floats
    cov: Floats
    converged: bool

    def without(self, unbounded: Mask) -> "Estimate":
        """With no variance, and so no interval or p-value, for terms that have no estimate."""
        return replace(self, cov=np.where(unbounded | unbounded[:, None], np.nan, self.cov))

    def state(self) -> dict[str, Any]:
        return vars(self) | {"setting": self.setting.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Estimate":
        setting = Setting.from_state(state["setting"])
        return cls(setting, state["method"], state["coef"], state["cov"], state["converged"])
