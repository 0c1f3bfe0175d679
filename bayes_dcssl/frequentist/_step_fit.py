"""What the fits with a step baseline share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import Estimate
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.checks._model_check import check_model
from bayes_dcssl.frequentist.curves._absolute import (
    DeathModel,
    absolute_risk,
    competing,
    joint_covariance,
    total_gradient,
)
from bayes_dcssl.frequentist.curves._hazards import Hazards
from bayes_dcssl.frequentist.curves._joint import StratumGradients, joint_errors
from bayes_dcssl.prediction._standardisation import Errors
from bayes_dcssl.prediction.baselines._smoothing import smoothed
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline
from bayes_dcssl.results._fit import Fit, Parts, Query
from bayes_dcssl.results.journal._equation import Equation, along_smooth

# Makes a stratum's curves, which wait until they are needed.
MakeHazards = Callable[[int], Hazards]


class StepFit(Fit):
    """A fit whose baseline is a step function, with normal intervals."""

    def __init__(
        self, estimate: Estimate, hazards: MakeHazards, patients: LabeledRows | None
    ) -> None:
        super().__init__(estimate, patients)
        self._make_hazards = hazards
        self._steps: dict[int, Hazards] = {}
        self._smooth: dict[int, tuple[SplineBaseline, DeathModel | None]] = {}

    @property
    def baseline(self) -> pd.DataFrame:
        """The ``jump`` and ``cumulative`` value of Λ by time, for covariates that are all zero.

        ``log_cumulative`` stays finite where zero is so far from the data that these overflow. With
        strata, the index is the stratum and the time.
        """
        encoder = self._setting.encoder
        tables = [_table(self._hazards(k).onset, self._coef) for k in range(encoder.n_strata)]
        if encoder.strata is None:
            return tables[0]
        return pd.concat(tables, keys=names_of(encoder.strata), names=["stratum"])

    def check(self, *, seed: int | None = 0) -> Check:
        """Test each term's proportionality, the choice of r, and the left-censored patients.

        The tests are of the supervised fit to the labeled rows.

        Parameters
        ----------
        seed : int, optional
            For the patients on whom r is profiled, if there are more than 10,000.
        """
        return check_model(self._labeled("check()"), list(self._terms), self.r or 0.0, seed)

    def __getstate__(self) -> dict[str, Any]:
        """With every curve made, so that the cohort that they are made from stays behind."""
        hazards = [self._hazards(k) for k in range(self._setting.encoder.n_strata)]
        return vars(self) | {"_make_hazards": hazards.__getitem__}

    def _hazards(self, stratum: int) -> Hazards:
        if stratum not in self._steps:
            self._steps[stratum] = self._make_hazards(stratum)
        return self._steps[stratum]

    def _curves(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        hazards = self._hazards(stratum)
        if smooth and stratum not in self._smooth:
            spline, change = smoothed(hazards.onset, self._setting.spans[stratum].end)
            death = hazards.death
            if death is not None and death.cross is not None:
                death = replace(death, cross=change @ death.cross)
            self._smooth[stratum] = spline, death
        return self._smooth[stratum] if smooth else (hazards.onset, hazards.death)

    def _jumps(self, stratum: int) -> Floats | None:
        baseline = self._curves(stratum, smooth=False)[0]
        return baseline.jumps if isinstance(baseline, StepBaseline) else None

    def _centre(self) -> Floats:
        return self._curves(0, smooth=False)[0].centre

    def _risk(self, stratum: int, rows: EncodedRows, query: Query) -> Floats:
        onset, death = self._curves(stratum, query.smooth)
        arguments = (
            rows.covariates,
            self._coef,
            self.r or 0.0,
            query.times,
            query.since,
            query.level,
        )
        if death is None or not query.counts_death:
            return onset.risk(*arguments)
        return absolute_risk(onset, death, *arguments)

    def _errors_of_sums(self, populations: list[Parts], weights: Floats) -> Errors:
        asked, p, strata = next(iter(populations[0].values()))[2], len(self._coef), []
        shape = len(populations), asked.times.shape[1], -1
        for k in sorted({k for parts in populations for k in parts}):
            onset, death = self._curves(k, asked.smooth)
            death = death if asked.counts_death else None
            covariance = joint_covariance(onset, death)
            gradients = np.zeros((*shape[:2], len(covariance)))
            for i, parts in enumerate(populations):
                if k in parts:
                    places, rows, own = parts[k]
                    model = rows.covariates, self._coef, self.r or 0.0
                    gradients[i] = total_gradient(
                        onset, death, *model, own.times, own.since, weights[i, places]
                    )
            starts = [0] if death is None else [0, len(onset.covariance)]
            shared = np.add.outer(starts, np.arange(p)).ravel()
            strata.append(
                StratumGradients(gradients.reshape(-1, len(covariance)), covariance, shared)
            )
        return Errors(joint_errors(strata).reshape(shape), are_draws=False)

    def _equations(self, stratum: int, smooth: bool, counts_death: bool) -> dict[str, Equation]:
        onset, death = self._curves(stratum, smooth)
        death = death if counts_death else None
        onset, end = competing(onset, death), self._setting.spans[stratum].end
        times = onset.jumps if isinstance(onset, StepBaseline) else along_smooth(end)
        equation = Equation(self.r or 0.0, self._coef, onset.centre, times, onset.h_at)
        return {"onset": equation} | ({} if death is None else {"death": death.equation()})

    def _notes(self, level: float) -> list[str]:
        notes, late = super()._notes(level), any(x.earliest > -np.inf for x in self._setting.spans)
        if self.r and late and len(self._coef):
            notes.append("At r > 0, the coefficients describe those event-free at the first entry.")
        return notes

    def _state(self, include_patients: bool) -> dict[str, Any]:
        hazards = [self._hazards(k).state() for k in range(self._setting.encoder.n_strata)]
        return super()._state(include_patients) | {"hazards": hazards}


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
