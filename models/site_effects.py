"""Site effects with heavy tails, so that one odd site does not widen all the others.

With normal effects this is ``"... + (1 | site)"``.
"""

import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def predictor(data: dc.bayes.PredictorData) -> pt.TensorVariable:
    beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
    offset = pm.StudentT("offset", nu=4, dims="site")
    effect = pm.Deterministic("site_effect", pm.HalfNormal("site_sd") * offset, dims="site")
    return data.covariates @ beta + effect[data.groups["site"]]


if __name__ == "__main__":
    cohort = dc.simulate("ehr", site_sd=0.5, seed=1)  # synthetic
    formula = "age + sex + race + (1 | site)"
    fit = dc.fit_bayes(cohort, formula, semi_supervised=True, predictor=predictor, seed=1)
    new = {"age": 50, "sex": "male", "race": "white", "site": ["S01", "S02", "a new site"]}
    print(fit.predict_risk(new, 70))
