"""A level and a slope for each site, correlated, as ``correlated=True`` makes them."""

from functools import partial

import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def predictor(data: dc.bayes.PredictorData, varying: str) -> pt.TensorVariable:
    """`varying` is the term whose slope differs by site."""
    site, term = data.groups["site"], data.coords["term"].index(varying)
    beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
    level_sd, slope_sd = (
        pm.HalfNormal("level_sd"),
        pm.HalfNormal("slope_sd", 0.5 / data.scale[term]),
    )
    correlation = pm.Deterministic("correlation", 2 * pm.Beta("agreement", 2, 2) - 1)

    shared, own = pm.Normal("shared", dims="site"), pm.Normal("own", dims="site")
    mixed = correlation * shared + pm.math.sqrt(1 - correlation**2) * own
    level = pm.Deterministic("level", level_sd * shared, dims="site")
    slope = pm.Deterministic("slope", slope_sd * mixed, dims="site")
    return data.covariates @ beta + level[site] + slope[site] * data.covariates[:, term]


if __name__ == "__main__":
    cohort = dc.simulate("ehr", n_unlabeled=0, site_sd=0.5, seed=1)  # synthetic
    by_sex = partial(predictor, varying="sex[T.male]")
    fit = dc.fit_bayes(cohort, "age + sex + race + (1 + sex | site)", predictor=by_sex, seed=1)
    print(fit.average_risk(cohort, 70, vary={"sex": ["female", "male"]}))
