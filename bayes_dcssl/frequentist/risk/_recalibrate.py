"""A fit at another hospital: a new baseline, and one slope for its whole linear predictor.

References
----------
van Houwelingen (2000), Statistics in Medicine 19, 3401-3415.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_dcssl._support._errors import DataWarning, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._identifiability import warn_of_ties
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._beta_prior import SLOPE_SD
from bayes_dcssl.frequentist._sampling import check_sample
from bayes_dcssl.frequentist.risk._models import Estimate, RiskModel
from bayes_dcssl.frequentist.risk._profile import Profile, control_variates
from bayes_dcssl.frequentist.risk._result import RiskFit
from bayes_dcssl.prediction._model import FittedModel

# A slope that is under so many SEs above zero gets a warning.
_CLEAR = 2.0
# Newton's method ends with a step of under so many SEs, and takes none longer than this slope.
_SETTLED, _LONGEST, _MOST_STEPS = 0.2, 0.5, 12


@dataclass(frozen=True)
class _Score:
    """One cause's old coefficients, their covariance, and the slope that they are expected at."""

    coef: Floats
    covariance: Floats
    expected: float = 1.0


def recalibrated(model: FittedModel, sample: Sample, slope: bool) -> RiskFit:
    """The result of ``Fit.recalibrate``. With no old model of death, it takes the onset's score."""
    check_sample(sample)
    warn_of_ties(sample.records.outcome)
    equation = model.hazards(0).onset.equation()
    onset = _rescaled(_Score(equation.coef, np.nan_to_num(model.cov)), sample, equation.r, slope)
    if onset.slope is not None and onset.slope[1]:
        warn_of_slope(*onset.slope)
    old = model.death_coefficients()
    if old is None:
        borrowed = _Score(equation.coef, 0 * onset.covariance, expected=0.0)
        death = partial(_rescaled, borrowed, r=0.0, slope=True)
    else:
        death = partial(_rescaled, _Score(*old), r=0.0, slope=slope)
        if sample.deaths is None:
            warn(
                "The fit's risks count death, but this cohort has no death=, so the recalibrated "
                "ones ignore it. Give the cohort death=.",
                DataWarning,
            )
    return RiskFit(RiskModel.of(sample, "Recalibrated", onset, death))


def warn_of_slope(estimate: float, se: float) -> None:
    if estimate < _CLEAR * se:
        warn(
            f"The slope is {estimate:.2f} with an SE of {se:.2f}, so these charts do not show that "
            "the fit ranks these patients rightly. Check that the covariates are coded as they "
            "were. With few onsets, pass slope=False.",
            DataWarning,
        )


def _rescaled(old: _Score, sample: Sample, r: float, slope: bool) -> Estimate:
    charts = sample.labeled()
    variates = control_variates(sample, r)
    basis = old.coef[:, None]
    scale, variance = old.expected, 0.0
    converged = not slope
    profile = Profile(charts, r, variates, scale * old.coef, basis)
    for _ in range(_MOST_STEPS if slope else 0):
        likelihood = profile.likelihood(np.array([scale]))
        variance = 1 / (likelihood.precision.item() + SLOPE_SD**-2)
        step = variance * (likelihood.slope.item() + old.expected * SLOPE_SD**-2) - scale
        scale += np.clip(step, -_LONGEST, _LONGEST)
        profile = Profile(charts, r, variates, scale * old.coef, basis)
        converged = step**2 < _SETTLED**2 * variance
        if converged:
            break
    along = variance * basis @ basis.T
    sensitivity, efficiency = along / profile.dispersion, profile.efficiency
    # The slope makes up for whatever part of the old error lies along the coefficients.
    carried = np.eye(len(basis)) - sensitivity @ profile.solution.profile_information
    covariance = along + scale**2 * carried @ old.covariance @ carried.T
    found = np.array([scale, np.sqrt(variance)])
    return Estimate(profile, covariance, sensitivity, efficiency, bool(converged), slope=found)
