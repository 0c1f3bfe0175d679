"""Proportional hazards given a gamma frailty: the model with parameter r, written out.

Change the frailty's distribution, or share it within families, to leave the transformation family.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, r: float) -> pm.Model:
    data = model_data(cohort, formula)
    if data.weights is not None:
        raise dc.DataError(
            "A latent frailty cannot honour label_probability, since a weight belongs to the "
            "likelihood with the frailty integrated out. Give DoublyCensored r instead."
        )
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        eta, baseline = data.covariates @ beta, spline_baseline(data)
        rate = pt.full_like(eta, 1 / r)
        if data.entry is not None:
            # Those who are still event-free at entry are less frail than the rest.
            late = np.flatnonzero(data.entry > 0)
            stratum = None if data.stratum is None else data.stratum[late]
            by_entry = baseline.log_cumulative(data.entry[late], stratum=stratum)
            rate = rate[late].inc(pt.exp(by_entry + eta[late]))
        frailty = pm.Gamma("frailty", alpha=1 / r, beta=rate, dims="patient")
        DoublyCensored(
            "onset", eta + pt.log(frailty), baseline, 0, data.window, observed=data.bounds
        )
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("paper", 300, 0, r=0.5, seed=1)
    idata = sample(build(synthetic, "z1 + z2", r=0.5), seed=1)
    print(az.summary(idata, var_names=["beta"]))
