"""A baseline risk of its own for each site. ``"... + (1 | site)"`` builds the same model.

With ``semi_supervised=True`` a formula goes further, and lets the codes inform the sites' effects.
"""

import arviz as az
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl.bayes import (
    DoublyCensored,
    model_data,
    sample,
    semi_supervised_factor,
    spline_baseline,
)


def build(cohort: dc.Cohort, formula: str, r: float = 0, semi_supervised: bool = False) -> pm.Model:
    formula = f"{formula} + (1 | site)"
    data = model_data(cohort, formula)
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        site_sd = pm.HalfNormal("site_sd", 1)
        offset = pm.Normal("site_offset", dims="site")
        effect = pm.Deterministic("site_effect", site_sd * offset, dims="site")

        eta = data.covariates @ beta + effect[data.groups["site"]]
        baseline = spline_baseline(data)
        DoublyCensored("onset", eta, baseline, r, data.window, observed=data.bounds)
        if semi_supervised:
            semi_supervised_factor(cohort, formula, beta, r, baseline=baseline)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("ehr", site_sd=0.5, seed=1)
    idata = sample(build(synthetic, "age + sex + race", semi_supervised=True), seed=1)
    print(az.summary(idata, var_names=["beta", "site_sd"]))
