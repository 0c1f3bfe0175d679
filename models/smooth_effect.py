"""A covariate whose effect is an unknown smooth curve: a B-spline with a random-walk prior."""

import arviz as az
import formulaic
import numpy as np
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, column: str, r: float = 0, df: int = 8) -> pm.Model:
    """`formula` has the linear terms, and should not have `column`."""
    data = model_data(cohort, formula)
    splines = formulaic.model_matrix(f"0 + bs({column}, df={df})", data.frame, na_action="raise")
    # Each column of `steps` raises the curve from one knot onward.
    steps = splines.to_numpy() @ np.tri(df)
    steps -= steps.mean(axis=0)
    with pm.Model(coords=data.coords | {"step": range(df)}) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        rises = pm.HalfNormal("roughness", 0.5) * pm.Normal("rise", dims="step")
        smooth = pm.Deterministic("smooth", steps @ rises, dims="patient")
        eta = data.covariates @ beta + smooth
        DoublyCensored("onset", eta, spline_baseline(data), r, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("paper", 400, 0, seed=1)
    idata = sample(build(synthetic, "z2", column="z1"), seed=1)
    print(az.summary(idata, var_names=["beta", "roughness"]))
