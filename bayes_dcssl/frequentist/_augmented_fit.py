"""The results of the semi-supervised fits."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import suggestion
from bayes_dcssl.frequentist._models import AugmentedModel
from bayes_dcssl.frequentist._planning import names_of_terms, read_targets
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.results._fit import Fit


class AugmentedFit(StepFit):
    """One semi-supervised estimator."""

    _model: AugmentedModel

    def charts_worth(self) -> pd.Series:
        """By term, how many reviewed charts a supervised fit would need to be this precise."""
        model = self._model
        worth = model.summary.n_labeled * model.components.supervised / np.diag(model.cov)
        return model.summary.attach(pd.Series(worth, self._terms, name="charts_worth"))

    def charts_needed(self, target_se: float | Mapping[str, float]) -> pd.Series:
        """By term, how many charts in all, with those read, would bring the SE down to a target.

        Parameters
        ----------
        target_se : float or mapping
            One target for every term, or a target for each of some, named as in `coef` or `table`.

        Returns
        -------
        pandas.Series
            The present number where the target is already met, and inf where reviewing every chart
            would not meet it. New charts are taken to be chosen as the present ones were.
        """
        terms, summary = self._terms, self._model.summary
        targets = read_targets(target_se, terms, names_of_terms(summary))
        charts = summary.n_labeled
        needed = self._model.components.charts_needed(
            targets.reindex(terms).to_numpy(float), charts, charts + summary.n_unlabeled
        ).clip(min=charts)
        needed[np.isnan(np.diag(self._model.cov))] = np.nan
        return summary.attach(pd.Series(needed, terms, name="charts_needed")[targets.index])

    def _notes(self, level: float) -> list[str]:
        notes = super()._notes(level)
        if len(self._model.coef) and self.converged:
            worth = self.charts_worth()
            low, high = (f"{x:,.0f}" for x in (worth.min(), worth.max()))
            span = low if low == high else f"{low} to {high}"
            notes.append(f"As precise as a supervised fit to {span} reviewed charts.")
        return notes


class SSLFit(AugmentedFit):
    """The recommended estimator, which also holds the others: ``fit["SSL3"]``, ``fit.keys()``.

    Attributes
    ----------
    random_sample_p : float
        The p-value of the test that the labeled rows are a random sample of the cohort (once
        weighted, if the cohort has label probabilities).
    """

    def __init__(
        self, recommended: FittedModel, fits: Mapping[str, Fit], random_sample_p: float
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
            "kind": "ssl",
            "fits": [fit._state(include_patients) for fit in self._fits.values()],
            "recommended": self.method,
            "random_sample_p": self.random_sample_p,
        }
