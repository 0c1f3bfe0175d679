"""A curve that can only rise: a B-spline whose coefficients do. For any curve, write ``s(x)``."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def predictor(data: dc.bayes.PredictorData, column: str, df: int = 8) -> pt.TensorVariable:
    """The formula has the linear terms, and should not have `column`."""
    beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
    rises = pm.HalfNormal("total_rise", 2) * pm.Dirichlet("shares", np.ones(df))
    return data.covariates @ beta + data.encode(f"bs({column}, df={df})") @ rises.cumsum()


if __name__ == "__main__":
    cohort = dc.simulate("paper", 400, 0, seed=1)  # synthetic
    fit = dc.fit_bayes(cohort, "z2", predictor=partial(predictor, column="z1"), seed=1)
    print(fit.predict_risk({"z1": [-1, 0, 1], "z2": 0}, 2))
