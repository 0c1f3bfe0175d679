"""The results of the semi-supervised fits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import Estimate
from bayes_dcssl.frequentist._planning import VarianceComponents
from bayes_dcssl.frequentist._step_fit import MakeHazards, StepFit
from bayes_dcssl.results._fit import Fit, state_of


@dataclass(frozen=True)
class Augmented:
    """All that a semi-supervised estimator is made of."""

    estimate: Estimate
    hazards: MakeHazards
    patients: LabeledRows | None
    precision: VarianceComponents


class AugmentedFit(StepFit):
    """One semi-supervised estimator."""

    _kind = "augmented"

    def __init__(self, parts: Augmented) -> None:
        super().__init__(parts.estimate, parts.hazards, parts.patients)
        self._precision = parts.precision

    def charts_worth(self) -> pd.Series:
        """By term, how many reviewed charts a supervised fit would need to be this precise."""
        worth = self._setting.n_labeled * self._precision.supervised / np.diag(self._cov)
        return pd.Series(worth, self._terms, name="charts_worth")

    def charts_needed(self, target_se: float | Mapping[str, float]) -> pd.Series:
        """By term, how many more charts from this cohort would bring the SE down to a target.

        Parameters
        ----------
        target_se : float or mapping
            One target for every term, or a target for each of some terms.

        Returns
        -------
        pandas.Series
            0 where the target is already met, and inf where reviewing every chart would not meet
            it. New charts are taken to be chosen as the present ones were.
        """
        terms = self._terms
        named = isinstance(target_se, Mapping | pd.Series)
        targets = pd.to_numeric(pd.Series(target_se, None if named else terms), errors="coerce")
        for term in targets.index.difference(terms):
            raise DataError(f"The fit has no term {term!r}. {suggestion(term, terms)}")
        if not (targets > 0).all():
            raise DataError(f"target_se must be positive, not {target_se!r}.")
        setting = self._setting
        more = self._precision.more_charts(
            targets.reindex(terms).to_numpy(float), setting.n_labeled, setting.n_unlabeled
        )
        more[np.isnan(np.diag(self._cov))] = np.nan
        return pd.Series(more, terms, name="charts_needed")[targets.index]

    def _notes(self, level: float) -> list[str]:
        notes = super()._notes(level)
        if len(self._coef) and self.converged:
            worth = self.charts_worth()
            low, high = (f"{x:,.0f}" for x in (worth.min(), worth.max()))
            span = low if low == high else f"{low} to {high}"
            notes.append(f"As precise as a supervised fit to {span} reviewed charts.")
        return notes

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return super()._state(include_patients) | {"precision": vars(self._precision)}


class SSLFit(AugmentedFit):
    """The recommended estimator, which also holds the others: ``fit["SSL3"]``, ``fit.keys()``.

    Attributes
    ----------
    random_sample_p : float
        The p-value of the test that the labeled rows are a random sample of the cohort (once
        weighted, if the cohort has label probabilities).
    """

    _kind = "ssl"

    def __init__(
        self, recommended: Augmented, fits: Mapping[str, Fit], random_sample_p: float
    ) -> None:
        super().__init__(recommended)
        self._fits, self.random_sample_p = dict(fits), random_sample_p

    def __getitem__(self, name: str) -> Any:
        if name not in self._fits:
            raise KeyError(f"There is no estimator {name!r}. {suggestion(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def keys(self) -> list[str]:
        """The names of the estimators."""
        return list(self._fits)

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return {
            "kind": self._kind,
            "fits": [state_of(fit, include_patients) for fit in self._fits.values()],
            "recommended": self.method,
            "random_sample_p": self.random_sample_p,
        }
