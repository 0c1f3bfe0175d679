"""An intercept and a slope for each site, correlated, as ``correlated=True`` makes them."""

import arviz as az
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, varying: str, r: float = 0) -> pm.Model:
    data = model_data(cohort, f"{formula} + (1 | site)")
    site, x = data.groups["site"], data.covariates[:, data.coords["term"].index(varying)]
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        level_sd = pm.HalfNormal("level_sd", 1)
        slope_sd = pm.HalfNormal("slope_sd", 0.5 / x.std())
        correlation = pm.Deterministic("correlation", 2 * pm.Beta("agreement", 2, 2) - 1)

        shared, own = pm.Normal("shared", dims="site"), pm.Normal("own", dims="site")
        mixed = correlation * shared + pt.sqrt(1 - correlation**2) * own
        level = pm.Deterministic("level", level_sd * shared, dims="site")
        slope = pm.Deterministic("slope", slope_sd * mixed, dims="site")

        eta = data.covariates @ beta + level[site] + slope[site] * x
        DoublyCensored("onset", eta, spline_baseline(data), r, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("ehr", n_unlabeled=0, site_sd=0.5, seed=1)
    idata = sample(build(synthetic, "age + sex + race", varying="sex[T.male]"), seed=1)
    print(az.summary(idata, var_names=["beta", "level_sd", "slope_sd", "correlation"]))
