"""An accelerated failure time: covariates stretch the time axis of a curve of any shape."""

from collections.abc import Callable

import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def cumulative_hazard(data: dc.bayes.PredictorData) -> Callable:
    """A coefficient is the log of the factor by which a term delays the onset."""
    delay = data.covariates @ pm.Normal("log_time_ratio", 0, 0.5 / data.scale, dims="term")
    baseline = dc.bayes.spline_baseline(data)
    return lambda t: pt.exp(baseline.log_cumulative(t * pt.exp(-delay)))


if __name__ == "__main__":
    cohort = dc.simulate("ehr", 800, 8000, seed=1)  # synthetic
    options = {"cumulative_hazard": cumulative_hazard, "semi_supervised": True, "seed": 1}
    fit = dc.fit_bayes(cohort, "age + sex + race", **options)
    print(fit)
    print(fit.predict_risk({"age": 50, "sex": "male", "race": "white"}, 70))
