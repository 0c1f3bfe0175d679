"""What the fits with a step baseline share."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._models import StepModel
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.checks._model_check import check_model
from bayes_dcssl.prediction.baselines._step import StepBaseline
from bayes_dcssl.results._fit import Fit


class StepFit(Fit):
    """A fit whose baseline is a step function, with normal intervals."""

    _model: StepModel

    @property
    def baseline(self) -> pd.DataFrame:
        """The ``jump`` and ``cumulative`` value of Λ by time, for covariates that are all zero.

        ``log_cumulative`` stays finite where zero is so far from the data that these overflow. With
        strata, the index is the stratum and the time.
        """
        encoder, labels = self._model.summary.encoder, self._model.summary.labels
        tables = [_table(each.onset, self._model.coef) for each in self._model.strata]
        if encoder.strata is None:
            return labels.attach(tables[0])
        return labels.attach(pd.concat(tables, keys=names_of(encoder.strata), names=["stratum"]))

    def check(self, *, seed: int | None = 0) -> Check:
        """Test each term's proportionality, the choice of r, and the left-censored patients.

        The tests are of the supervised fit to the labeled rows.

        Parameters
        ----------
        seed : int, optional
            For the patients on whom r is profiled, if there are more than 10,000.
        """
        return check_model(self._model.labeled_for("check()"), self._model.summary, seed)

    def _recalibrated(self, sample: Sample, slope: bool) -> Fit:
        from bayes_dcssl.frequentist.risk._recalibrate import recalibrated  # which extends this

        return recalibrated(self._model, sample, slope)

    def _notes(self, level: float) -> list[str]:
        notes = super()._notes(level)
        enters_late = any(span.earliest > -np.inf for span in self._model.summary.spans)
        if self.r and len(self._model.coef) and enters_late:
            notes.append("At r > 0, the coefficients describe those event-free at the first entry.")
        return notes


def _table(curve: StepBaseline, coef: Floats) -> pd.DataFrame:
    with np.errstate(over="ignore", divide="ignore"):
        log_cumulative = curve.h - curve.centre @ coef
        share = -np.expm1(-np.diff(curve.h, prepend=-np.inf))
        columns = {"jump": log_cumulative + np.log(share), "cumulative": log_cumulative}
        table = np.exp(pd.DataFrame(columns, pd.Index(curve.times, name="time")))
    table["log_cumulative"] = log_cumulative
    if curve.infinite_from < np.inf:
        table.loc[curve.infinite_from] = np.inf
    return table
