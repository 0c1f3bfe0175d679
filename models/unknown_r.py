"""A prior on r. The data learn it only from how covariate effects fade over time.

It needs no predictor, and works with any. To tie r to other parameters, give `DoublyCensored` a
tensor, as the models that are written from the blocks may.
"""

import pymc as pm

import bayes_dcssl as dc

if __name__ == "__main__":
    cohort = dc.simulate("paper", 1000, 0, r=1, beta=(1.5, -0.9), seed=1)  # synthetic
    fit = dc.fit_bayes(cohort, "z1 + z2", r=pm.Exponential.dist(1), seed=1)
    print(fit)
    print(fit.predict_risk({"z1": 1, "z2": 0}, [1, 2]))
