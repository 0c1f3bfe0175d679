"""An illness-death fit at another hospital: new baselines, and a slope for each transition."""

from dataclasses import replace

import numpy as np

from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.multistate._parameters import ONSET
from bayes_dcssl.frequentist.multistate._problem import Anchor
from bayes_dcssl.frequentist.risk._recalibrate import warn_of_slope
from bayes_dcssl.illness_death._diagnostics import check_cohort
from bayes_dcssl.illness_death._estimates import Estimates
from bayes_dcssl.illness_death._models import IllnessDeathModel
from bayes_dcssl.illness_death._result import IllnessDeathFit


def recalibrated(model: IllnessDeathModel, sample: Sample, slope: bool) -> IllnessDeathFit:
    """As ``Fit.recalibrate``. The old coefficients' error is carried into every parameter."""
    check_cohort(sample.records)
    places = model.layout.parameters.coefficients
    coef, covariance = model.moments(places.ravel())
    anchor = Anchor(coef.reshape(places.shape), np.diag(covariance).reshape(places.shape), slope)
    found = Estimates.of(sample, anchor=anchor)
    fit = found.with_codes or found.supervised
    own = fit.problem.parameters.coefficients.ravel()
    slopes = anchor.slopes(fit.theta[own], fit.influence.covariance[np.ix_(own, own)])
    if anchor.is_scaled:
        warn_of_slope(*slopes[ONSET])
    through = fit.inverse @ fit.problem.precision[:, own] * slopes[:, 0].repeat(places.shape[1])
    margin = fit.influence.margin + through @ covariance @ through.T
    fit = replace(fit, influence=replace(fit.influence, margin=margin))
    return found.normal_fit(fit, "Recalibrated illness-death")
