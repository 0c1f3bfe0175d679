"""A prior on r. The data learn it only from how covariate effects fade over time."""

import arviz as az
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str) -> pm.Model:
    data = model_data(cohort, formula)
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        r = pm.Exponential("r", 1)
        eta = data.covariates @ beta
        DoublyCensored("onset", eta, spline_baseline(data), r, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("paper", 1000, 0, r=1, beta=(1.5, -0.9), seed=1)
    idata = sample(build(synthetic, "z1 + z2"), seed=1)
    print(az.summary(idata, var_names=["beta", "r"]))
