"""The charts of one fit, with its parameters and their prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_ILLNESS_DEATH_PARAMETERS
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist._beta_prior import SLOPE_SD, beta_covariance
from bayes_dcssl.frequentist.multistate._likelihood import Observations
from bayes_dcssl.frequentist.multistate._parameters import (
    DEATH,
    DEATH_AFTER_ONSET,
    ONSET,
    Parameters,
)

# An anchored coefficient keeps this share of its old variance, which is as good as none.
_TIGHT = 1e-4
# The precision of the weak prior where an anchor does its job.
_NEGLIGIBLE = 1e-12


class CoefficientPrior(NamedTuple):
    """A normal prior for the coefficients, whose mean `coef` is (transitions, terms)."""

    coef: Floats
    precision: Floats


@saved("coef", "variance", "has_slope")
@dataclass(frozen=True, eq=False)
class Anchor:
    """Another fit's coefficients and their variances, (transitions, terms), as a tight prior.

    If it `has_slope`, each transition's may be multiplied by one number.
    """

    coef: Floats
    variance: Floats
    has_slope: bool

    @property
    def is_scaled(self) -> bool:
        return bool(self.has_slope and self.coef.any())

    def slopes(self, coef: Floats, covariance: Floats) -> Floats:
        """By transition, the factor that gives some new `coef`, and its SE."""
        if not self.is_scaled:
            return np.tile([1.0, 0.0], (len(self.coef), 1))
        along = self.coef / self.variance
        along = linalg.block_diag(*along / np.sum(along * self.coef, axis=1, keepdims=True))
        return np.column_stack([along @ coef, np.sqrt(np.diag(along @ covariance @ along.T))])

    @property
    def precision(self) -> Floats:
        along = self.has_slope * SLOPE_SD * self.coef
        pairs = zip(along, _TIGHT * self.variance, strict=True)
        return linalg.block_diag(*(np.linalg.inv(np.outer(x, x) + np.diag(v)) for x, v in pairs))


@dataclass(frozen=True, eq=False)
class Problem:
    """Charts, their `weights` with mean 1, and a model for them.

    The `weak` prior's precision is for the coefficients of each hazard of death, since a category
    often has no death after onset. Those of onset have it only if they are `held`. An
    `anchor` takes its place.

    Each of `spreads` is a grouping's prior SDs, (transitions, groups, terms). Its effects then
    follow the coefficients, as if they were some more. That after onset is about the one without.
    """

    parameters: Parameters
    histories: Histories
    patients: EncodedRows
    weights: Floats
    weak: Floats
    spreads: Sequence[Floats] = ()
    held: bool = False
    anchor: Anchor | CoefficientPrior | None = None
    cluster: Ints | None = None

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        labeled: LabeledRows,
        design: Design,
        spreads: Sequence[Floats] = (),
        anchor: Anchor | CoefficientPrior | None = None,
    ) -> Self:
        assert labeled.histories is not None
        z, weights = labeled.covariates, labeled.weights
        weak = _NEGLIGIBLE * np.eye(z.shape[1])
        if len(weak) and anchor is None:
            weak = np.linalg.inv(beta_covariance(z, design.layout()))
        wider = replace(parameters, width=z.shape[1] + sum(x[0].size for x in spreads))
        weights = np.ones(len(z)) if weights is None else weights
        charts = labeled.histories, labeled.encoded, weights
        return cls(wider, *charts, weak, spreads, anchor=anchor, cluster=labeled.cluster)

    def __post_init__(self) -> None:
        if self.parameters.size > MAX_ILLNESS_DEATH_PARAMETERS:
            raise DataError(
                f"This illness-death model has {self.parameters.size:,} parameters, and the limit "
                f"here is {MAX_ILLNESS_DEATH_PARAMETERS:,}. Merge small strata or groups."
            )

    @cached_property
    def centre(self) -> Floats:
        return self.patients.covariates.mean(axis=0)

    def columns(self, patients: EncodedRows) -> Floats:
        """The centred covariates of any patients, and the columns of any group effects."""
        parts = [patients.covariates - self.centre]
        for spread, (places, varying) in zip(self.spreads, patients.groups, strict=False):
            member = places[:, None] == np.arange(spread.shape[1])
            parts.append((member[..., None] * varying[:, None]).reshape(len(places), -1))
        return np.hstack(parts)

    @cached_property
    def seen(self) -> Observations:
        """Each history, and then its condition: that the patient lived until the first visit."""
        each = [self.histories, self.histories.until_first()]
        return Observations.of(each, self.columns(self.patients), self.patients.stratum)

    @property
    def signed(self) -> Floats:
        """The weights of `seen`, in which each condition is subtracted."""
        return np.append(self.weights, -self.weights)

    @cached_property
    def unit(self) -> Floats:
        """For each parameter, one in which it is about as well known as any other."""
        size = np.sqrt(np.mean(self.seen.covariates**2, axis=0))
        out = np.ones(self.parameters.size)
        out[self.parameters.coefficients] = 1 / np.where(size > 0, size, 1.0)
        return out

    @cached_property
    def mean(self) -> Floats:
        """The prior's mean."""
        out = self.parameters.crude(self.histories, self.patients.stratum)
        if self.anchor is not None:
            out[self.parameters.coefficients] = self.anchor.coef
        return out

    @cached_property
    def precision(self) -> Floats:
        """The prior's precision."""
        parameters, p = self.parameters, len(self.weak)
        out = np.zeros((parameters.size,) * 2)
        for k, places in enumerate(parameters.baselines):
            root = parameters.baseline_root(k)
            out[np.ix_(places.ravel(), places.ravel())] = root.T @ root
        common, effects = np.split(parameters.coefficients, [p], axis=1)
        weak = linalg.block_diag(self.weak * self.held, self.weak, self.weak)
        out[np.ix_(common.ravel(), common.ravel())] = self.anchor.precision if self.anchor else weak
        own = np.hstack([np.empty((3, 0)), *(x.reshape(3, -1) for x in self.spreads)]) ** -2.0
        out[effects[ONSET], effects[ONSET]] = own[ONSET]
        out[effects[DEATH], effects[DEATH]] = own[DEATH]
        for j, k in np.ndindex(2, 2):
            out[effects[DEATH + j], effects[DEATH + k]] += (-1) ** (j + k) * own[DEATH_AFTER_ONSET]
        return out
