"""Influence values, the design of the review that they come from, and their covariance.

Chart review is two-phase sampling: a cohort is drawn from a population, and charts from the cohort.
Influence is on the scale of the estimates, so it is the paper's ξ or η over n, with any weight in
it. Every variance that is estimated from influence values is formed in this module.

References
----------
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._records import Records

# Patients whose influence is held at once: 40 MB for each model.
_CHUNK = 20_000


@dataclass(frozen=True, eq=False)
class ReviewDesign:
    """The design of a review: each chart's weight, with mean 1, and its `probability`."""

    weights: Floats
    probability: Floats

    @classmethod
    def of(cls, records: Records) -> Self:
        """With the probabilities scaled so that the charts stand for just these patients."""
        n, total = len(records.labeled), len(records.frame)
        charts = cls.of_charts(n, records.weights)
        share = np.minimum(n / total / charts.weights, 1.0)
        return replace(charts, probability=share) if n < total else charts

    @classmethod
    def as_drawn(cls, records: Records) -> Self:
        """With any probabilities as they were given, which may be of a larger cohort."""
        design, given = cls.of(records), records.probability
        return design if given is None else replace(design, probability=given[records.labeled])

    @classmethod
    def of_charts(cls, n: int, weights: Floats | None) -> Self:
        """That of charts with no cohort around them."""
        return cls(np.ones(n) if weights is None else weights, np.ones(n))

    def covariance(self, values: Floats) -> Floats:
        """The sandwich covariance, of both phases together."""
        return values.T @ values

    def variance(self, values: Floats) -> Floats:
        """Its diagonal."""
        return np.sum(values**2, axis=0)

    def covariance_in_chunks(self, values: Callable[[slice], Floats]) -> Floats:
        """The same, where `values` of all the charts would not fit in memory."""
        chunks = (slice(k, k + _CHUNK) for k in range(0, len(self.weights), _CHUNK))
        return np.sum([self.covariance(values(rows)) for rows in chunks], axis=0)

    def phase_one(self, values: Floats) -> Floats:
        """The covariance that would remain if every chart were reviewed."""
        return self.covariance(values * np.sqrt(self.probability)[:, None])

    def phase_two(self, values: Floats, others: Floats | None = None) -> Floats:
        """The covariance that comes from reviewing only a sample, with any `others`."""
        return self.scaled(values).T @ self.scaled(values if others is None else others)

    def scaled(self, values: Floats) -> Floats:
        """The values in the form whose plain sums of squares are `phase_two`, for least squares."""
        return (values.T * np.sqrt(1 - self.probability)).T


@dataclass(frozen=True, eq=False)
class Influence:
    """Each chart's influence on some estimates, and the `residual` of it that controls leave.

    `shift` is what the controls take from the estimates. `margin` is the covariance of whatever
    error the values do not show.
    """

    design: ReviewDesign
    values: Floats
    residual: Floats
    shift: Floats
    margin: Floats

    @classmethod
    def of(cls, design: ReviewDesign, values: Floats) -> Self:
        """That of estimates with no control."""
        count = values.shape[1]
        return cls(design, values, values, np.zeros(count), np.zeros((count, count)))

    @property
    def covariance(self) -> Floats:
        """With equal probabilities of review, this is the paper's Σ − Ω Σ_γ⁻¹ Ω'."""
        return (
            self.design.phase_one(self.values) + self.design.phase_two(self.residual) + self.margin
        )

    @property
    def supervised_variance(self) -> Floats:
        return self.design.variance(self.values)

    @property
    def residual_variance(self) -> Floats:
        return self.design.variance(self.residual)

    def __matmul__(self, combinations: Floats) -> Self:
        """That of some linear combinations of the estimates, one in each column."""
        values, residual, shift = (
            x @ combinations for x in (self.values, self.residual, self.shift)
        )
        margin = combinations.T @ self.margin @ combinations
        return type(self)(self.design, values, residual, shift, margin)

    def join(self, other: "Influence") -> Self:
        """These estimates followed by `other`'s."""
        return type(self)(
            self.design,
            np.hstack([self.values, other.values]),
            np.hstack([self.residual, other.residual]),
            np.append(self.shift, other.shift),
            linalg.block_diag(self.margin, other.margin),
        )

    def degrees_of_freedom(self, contrast: Floats) -> float:
        """Satterthwaite's (1946), for a contrast's variance, which a few patients may dominate."""
        whole, rest = (self.values @ contrast) ** 2, (self.residual @ contrast) ** 2
        parts = rest + self.design.probability * (whole - rest)
        total = parts.sum() + contrast @ self.margin @ contrast
        return float(2 / np.sum((parts / total) ** 2)) if parts.any() else np.inf
