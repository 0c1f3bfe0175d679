"""Influence values, their covariance under the design of the review, and their augmentation.

References
----------
Liang and Zeger (1986), Biometrika 73, 13-22.
Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866.
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from bayes_dcssl._support._arrays import TINY, Floats, Index, Ints
from bayes_dcssl.data._records import Records
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# Patients whose influence is held at once: 40 MB for each model.
_CHUNK = 20_000


# --- Clusters of charts, and what their pairs add to a covariance.


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each chart's cluster, and how the charts of one were drawn.

    `apart` is the product of two charts' chances of review over the chance of both. It is 1 if
    they were drawn one by one, and their common chance if whole clusters were. That is the share of
    their covariance that is the cohort's own, and which no control can remove.
    """

    codes: Ints
    apart: float = 1.0

    @classmethod
    def of(cls, codes: Ints, labeled: Ints, probability: Floats) -> Self:
        """The clusters of the `labeled` rows, given the whole cohort's `codes`.

        `apart` is the cohort's pairs, over those that its charts stand for if drawn one by one.
        """
        sizes, weights = np.bincount(codes), 1 / probability
        pairs = np.sum(np.bincount(codes[labeled], weights) ** 2) - weights @ weights
        return cls(codes[labeled], min(sizes @ (sizes - 1.0) / max(pairs, 1.0), 1.0))

    def total(self, values: Floats) -> Floats:
        """The sum over each cluster's charts, in the order of their codes."""
        return self._members @ values

    def pairs(self, values: Floats) -> Floats:
        """The sum of products over every two charts of one cluster."""
        totals = self.total(values)
        return totals.T @ totals - values.T @ values

    def in_chunks(self, size: int) -> list[Ints]:
        """The charts, about so many at a time, with no cluster divided."""
        order = np.argsort(self.codes, kind="stable")
        codes = self.codes[order]
        return np.split(order, np.unique(np.searchsorted(codes, codes[::size]))[1:])

    def spread(self, totals: Floats) -> Floats:
        """Each chart's row of its cluster's `totals`."""
        return totals[self._places]

    @cached_property
    def _places(self) -> Ints:
        return np.unique(self.codes, return_inverse=True)[1]

    @cached_property
    def _members(self) -> sparse.csr_array:
        charts = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(charts)), (self._places, charts)))


def positive_part(matrix: Floats, variances: Floats) -> Floats:
    """A symmetric matrix less its negative eigenvalues, in the units of some variances."""
    known = np.isfinite(variances) & (variances > TINY)
    own = np.ix_(known, known)
    sd = np.sqrt(variances[known])
    units = np.outer(sd, sd)
    values, vectors = np.linalg.eigh(matrix[own] / units)
    out = matrix.copy()
    out[own] = (vectors * values.clip(min=0)) @ vectors.T * units
    return out


# --- Influence values, the design of the review that they come from, and their covariance.
#
# Chart review is two-phase sampling: a cohort is drawn from a population, and charts from the
# cohort. Influence is on the scale of the estimates, so it is the paper's ξ or η over n, with any
# weight in it. Every variance that is estimated from influence values is formed in this module.


@dataclass(frozen=True, eq=False)
class ReviewDesign:
    """The design of a review: each chart's weight, with mean 1, its `probability` and its cluster.

    Controls are fitted as if charts were independent, so `clusters` change no estimate. Where the
    chances of an answer were estimated, that takes from any sum its projection on their score
    (Robins, Rotnitzky and Zhao 1994), whose coordinates are the values times the `loadings`.
    """

    weights: Floats
    probability: Floats
    clusters: Clusters | None = None
    loadings: Floats | None = None

    @classmethod
    def of(cls, records: Records) -> Self:
        """The design, with probabilities scaled so that the charts stand for just these records."""
        n, total = len(records.labeled), len(records.frame)
        if n == total:
            return cls.of_charts(n, records.weights, records.cluster, records.loadings)
        weights = np.ones(n) if records.weights is None else records.weights
        share = np.minimum(n / total / weights, 1.0)
        cluster = records.cluster
        clusters = None if cluster is None else Clusters.of(cluster, records.labeled, share)
        return cls(weights, share, clusters, records.loadings)

    @classmethod
    def as_drawn(cls, records: Records) -> Self:
        """The design, with any probabilities as they were given, perhaps of a larger cohort."""
        design, given = cls.of(records), records.probability
        return design if given is None else replace(design, probability=given[records.labeled])

    @classmethod
    def of_charts(
        cls,
        n: int,
        weights: Floats | None,
        cluster: Ints | None = None,
        loadings: Floats | None = None,
    ) -> Self:
        """The design of charts with no cohort around them."""
        clusters = None if cluster is None else Clusters(cluster)
        return cls(np.ones(n) if weights is None else weights, np.ones(n), clusters, loadings)

    @property
    def unclustered(self) -> Self:
        return replace(self, clusters=None)

    def independent(self, values: Floats) -> Floats:
        """The values of the units that are independent: the charts, or their clusters."""
        return values if self.clusters is None else self.clusters.total(values)

    def deleted(self, values: Callable[[Any], Floats], charts: Ints) -> Floats:
        """What goes with each of some charts: its own `values`, or those of its whole cluster."""
        if self.clusters is None:
            return values(charts)
        codes = self.clusters.codes
        rows = np.flatnonzero(np.isin(codes, codes[charts]))
        together = Clusters(codes[rows])
        return together.spread(together.total(values(rows)))[np.searchsorted(rows, charts)]

    def covariance(self, values: Floats) -> Floats:
        """The sandwich covariance, of both phases together."""
        totals = self.independent(values)
        return totals.T @ totals - self.projected(values)

    def projected(self, values: Floats) -> Any:
        """What estimating the chances takes from the covariance, less that estimate's own noise."""
        if (loadings := self.loadings) is None:
            return 0.0
        along = loadings.T @ values
        return along.T @ along - (values.T * np.sum(loadings**2, axis=1)) @ values

    def variance(self, values: Floats) -> Floats:
        """The diagonal of `covariance`."""
        squares = np.sum(self.independent(values) ** 2, axis=0)
        if (loadings := self.loadings) is None:
            return squares
        along = np.sum((loadings.T @ values) ** 2, axis=0)
        return squares - along + np.sum(loadings**2, axis=1) @ values**2

    def design_effect(self, values: Floats) -> float:
        """The total variance of some weighted scores, over what random charts would give them."""
        once = self.unclustered.variance(values / np.sqrt(self.weights)[:, None])
        return max(self.variance(values).sum(), TINY) / max(once.sum(), TINY)

    def covariance_in_chunks(self, values: Callable[[Index], Floats]) -> Floats:
        """The `covariance`, where `values` of all the charts would not fit in memory."""
        if self.loadings is not None:
            return self.covariance(values(slice(None)))
        if (clusters := self.clusters) is None:
            parts = (values(slice(k, k + _CHUNK)) for k in range(0, len(self.weights), _CHUNK))
        else:
            chunks = clusters.in_chunks(_CHUNK)
            parts = (Clusters(clusters.codes[rows]).total(values(rows)) for rows in chunks)
        return np.sum([part.T @ part for part in parts], axis=0)

    def phase_one(self, values: Floats) -> Floats:
        """The covariance that would remain if every chart were reviewed."""
        own = values * np.sqrt(self.probability)[:, None]
        clusters = self.clusters
        return own.T @ own + (0 if clusters is None else clusters.apart * clusters.pairs(values))

    def phase_two(self, values: Floats, others: Floats | None = None) -> Floats:
        """The covariance from reviewing only a sample, one by one, with any `others`."""
        return self.scaled(values).T @ self.scaled(values if others is None else others)

    def scaled(self, values: Floats) -> Floats:
        """The values in the form whose plain sums of squares are `phase_two`, for least squares."""
        return (values.T * np.sqrt(1 - self.probability)).T


def chances_of_review(records: Records) -> Floats:
    """Everyone's chance, scaled as in `ReviewDesign.of`. One that is not given is the average."""
    total = len(records.frame)
    average = np.full(total, len(records.labeled) / total)
    if (given := records.probability) is None:
        return average
    scaled = given * np.sum(1 / given[records.labeled]) / total
    return np.where(np.isnan(scaled), average, scaled.clip(max=1))


def systematic_sample(sizes: Floats, count: int) -> tuple[Ints, Floats]:
    """About so many rows by size, and their chances. It is the same in any order of the rows."""
    order = np.argsort(sizes)
    chances = np.ones(len(sizes))
    if len(sizes) > 2 * count:
        chances = np.minimum(count * sizes / max(sizes.sum(), TINY), 1)
    rows = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
    return rows, chances[rows]


@dataclass(frozen=True, eq=False)
class Influence:
    """Each chart's influence on some estimates, and the `residual` of it that controls leave.

    `shift` is what the controls take from the estimates. `correction` is the covariance of whatever
    error the values do not show.
    """

    design: ReviewDesign
    values: Floats
    residual: Floats
    shift: Floats
    correction: Floats

    @classmethod
    def of(cls, design: ReviewDesign, values: Floats) -> Self:
        """The influence on estimates with no control."""
        count = values.shape[1]
        return cls(design, values, values, np.zeros(count), np.zeros((count, count)))

    @property
    def covariance(self) -> Floats:
        """The estimates' covariance: with equal chances of review, the paper's Σ − Ω Σ_γ⁻¹ Ω'.

        What the controls explain still varies from cohort to cohort. A few large clusters can make
        the estimate of that negative, and it is then taken as nothing.
        """
        design = self.design
        if design.clusters is None:
            second = design.phase_two(self.residual) - design.projected(
                design.scaled(self.residual)
            )
            return design.phase_one(self.values) + second + self.correction
        explained = design.phase_one(self.values) - design.phase_one(self.residual)
        explained = positive_part(explained, self.supervised_variance)
        return design.covariance(self.residual) + explained + self.correction

    def between(self, other: "Influence", review: ReviewDesign) -> Floats:
        """The covariance with estimates from other charts of one `review`, through its clusters."""
        ours, theirs = self.design.clusters, other.design.clusters
        if ours is None or theirs is None or review.clusters is None:
            return np.zeros((len(self.shift), len(other.shift)))
        our_codes, their_codes = np.unique(ours.codes), np.unique(theirs.codes)
        _, i, j = np.intersect1d(our_codes, their_codes, return_indices=True)
        whole = ours.total(self.values)[i].T @ theirs.total(other.values)[j]
        rest = ours.total(self.residual)[i].T @ theirs.total(other.residual)[j]
        return rest + review.clusters.apart * (whole - rest)

    @property
    def supervised_variance(self) -> Floats:
        return self.design.variance(self.values)

    @property
    def residual_variance(self) -> Floats:
        return self.design.variance(self.residual)

    def __matmul__(self, combinations: Floats) -> Self:
        """The influence on some linear combinations of the estimates, one in each column."""
        values = self.values @ combinations
        residual = self.residual @ combinations
        shift = self.shift @ combinations
        correction = combinations.T @ self.correction @ combinations
        return type(self)(self.design, values, residual, shift, correction)

    def join(self, other: "Influence") -> Self:
        """These estimates followed by `other`'s."""
        return type(self)(
            self.design,
            np.hstack([self.values, other.values]),
            np.hstack([self.residual, other.residual]),
            np.append(self.shift, other.shift),
            linalg.block_diag(self.correction, other.correction),
        )

    def degrees_of_freedom(self, contrast: Floats) -> float:
        """Satterthwaite's (1946) df for a contrast's variance, which few patients may dominate."""
        whole, rest = (self.values @ contrast) ** 2, (self.residual @ contrast) ** 2
        parts = rest + self.design.probability * (whole - rest)
        if (clusters := self.design.clusters) is not None:
            # Pairs of charts add about as much noise as a cluster's own square has.
            parts = np.maximum(clusters.total(parts), clusters.total(self.residual @ contrast) ** 2)
        total = parts.sum() + contrast @ self.correction @ contrast
        return float(2 / np.sum((parts / total) ** 2)) if parts.any() else np.inf


# --- Augmentation by control variates: statistics whose expectation is zero.


@dataclass(frozen=True)
class Control:
    """A control variate D = γ̂ − γ̄, the labeled rows' less everyone's, and its influence."""

    difference: Floats
    influence: Floats

    def __matmul__(self, combinations: Floats) -> "Control":
        return Control(self.difference @ combinations, self.influence @ combinations)


def stack(controls: Sequence[Control], design: ReviewDesign) -> Control:
    """The controls as one, whose parts are uncorrelated with unit variance."""
    # Each on its own first, so that collinear terms are not taken for a repeated control.
    controls = [control @ whitener(control.influence) for control in controls]
    difference = np.concatenate([np.empty(0), *(c.difference for c in controls)])
    influence = np.hstack([np.empty((len(design.weights), 0)), *(c.influence for c in controls)])
    return Control(difference, influence) @ whitener(design.scaled(influence), RANK_TOLERANCE)


def augment(supervised: Influence, controls: Sequence[Control]) -> Influence:
    """The paper's estimator: the regression of the estimates on the controls."""
    control = stack(controls, supervised.design)
    slope = supervised.design.phase_two(control.influence, supervised.values)
    residual = supervised.values - control.influence @ slope
    return replace(supervised, residual=residual, shift=control.difference @ slope)
