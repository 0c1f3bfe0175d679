"""The charts of one fit, with its parameters and their prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_ILLNESS_DEATH_PARAMETERS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist._beta_prior import beta_covariance
from bayes_dcssl.illness_death.likelihood._likelihood import Observations
from bayes_dcssl.illness_death.likelihood._parameters import (
    DEATH,
    DEATH_AFTER_ONSET,
    ONSET,
    Parameters,
)


@dataclass(frozen=True, eq=False)
class Problem:
    """Charts, their `weights` with mean 1, and a model for them.

    The `weak` prior's precision is for the coefficients of each hazard of death, since a category
    often has no death after onset. Those of onset have it only if they are `held`.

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

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        labeled: LabeledRows,
        design: Design,
        spreads: Sequence[Floats] = (),
    ) -> Self:
        assert labeled.histories is not None
        z, weights = labeled.covariates, labeled.weights
        weak = np.linalg.inv(beta_covariance(z, design.layout())) if z.shape[1] else np.eye(0)
        wider = replace(parameters, width=z.shape[1] + sum(x[0].size for x in spreads))
        weights = np.ones(len(z)) if weights is None else weights
        return cls(wider, labeled.histories, labeled.encoded, weights, weak, spreads)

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
        """The weights of those."""
        return np.append(self.weights, -self.weights)

    @cached_property
    def unit(self) -> Floats:
        """For each parameter, one in which it is about as well known as any other."""
        size, out = np.sqrt(np.mean(self.seen.covariates**2, axis=0)), np.ones(self.parameters.size)
        out[self.parameters.coefficients] = 1 / np.where(size > 0, size, 1.0)
        return out

    @cached_property
    def mean(self) -> Floats:
        """The prior's."""
        return self.parameters.crude(self.histories, self.patients.stratum)

    @cached_property
    def precision(self) -> Floats:
        """The prior's."""
        parameters, p = self.parameters, len(self.weak)
        out = np.zeros((parameters.size,) * 2)
        for k, places in enumerate(parameters.baselines):
            root = parameters.baseline_root(k)
            out[np.ix_(places.ravel(), places.ravel())] = root.T @ root
        common, effects = np.split(parameters.coefficients, [p], axis=1)
        weak = linalg.block_diag(self.weak * self.held, self.weak, self.weak)
        out[np.ix_(common.ravel(), common.ravel())] = weak
        own = np.hstack([np.empty((3, 0)), *(x.reshape(3, -1) for x in self.spreads)]) ** -2.0
        out[effects[ONSET], effects[ONSET]] = own[ONSET]
        out[effects[DEATH], effects[DEATH]] = own[DEATH]
        for j, k in np.ndindex(2, 2):
            out[effects[DEATH + j], effects[DEATH + k]] += (-1) ** (j + k) * own[DEATH_AFTER_ONSET]
        return out
