"""A mixture cure model: some patients can never have the onset, and the rest have Weibull times.

The share is told from the level at which risks stop rising, so follow-up must reach it. A spline
could imitate that level itself, which is why the times are Weibull here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def cumulative_hazard(data: dc.bayes.PredictorData, typical_time: float) -> Callable:
    """`typical_time` is a guess at when the susceptible have their onsets."""
    log_odds = pm.Normal("log_odds", 0, 1.5)
    log_odds += data.covariates @ pm.Normal("on_odds", 0, 1.5 / data.scale, dims="term")
    eta = data.covariates @ pm.Normal("on_timing", 0, 1 / data.scale, dims="term")
    shape, scale = pm.LogNormal("shape", 0.5, 0.75), pm.LogNormal("scale", np.log(typical_time), 1)

    def hazard(t: pt.TensorVariable) -> pt.TensorVariable:
        if_susceptible = pt.exp(shape * pt.log(t / scale) + eta)
        return -pt.log1p(pt.sigmoid(log_odds) * pt.expm1(-if_susceptible))

    return hazard


if __name__ == "__main__":
    frame = dc.simulate("paper", 1000, 0, seed=1).frame  # synthetic, and then a third are cured
    cured = frame.index % 3 == 0
    frame.loc[cured, "status"], frame.loc[cured, "time"] = "right", frame["last_visit"]
    cohort = dc.Cohort(frame, ("time", "status"), window=("first_visit", "last_visit"))
    model = partial(cumulative_hazard, typical_time=1)
    fit = dc.fit_bayes(cohort, "z1 + z2", cumulative_hazard=model, seed=1)
    print(fit)
    print(fit.predict_risk({"z1": 0, "z2": 0}, [1, 2, 4]))
