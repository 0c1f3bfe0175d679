"""Proportional hazards given a gamma frailty: the model with parameter r, written out.

Change the frailty's distribution, or share it within families, to leave the transformation family.
"""

import arviz as az
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, r: float) -> pm.Model:
    data = model_data(cohort, formula)
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        frailty = pm.Gamma("frailty", alpha=1 / r, beta=1 / r, dims="patient")
        eta = data.covariates @ beta + pm.math.log(frailty)
        DoublyCensored("onset", eta, spline_baseline(data), 0, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("paper", 300, 0, r=0.5, seed=1)
    idata = sample(build(synthetic, "z1 + z2", r=0.5), seed=1)
    print(az.summary(idata, var_names=["beta"]))
