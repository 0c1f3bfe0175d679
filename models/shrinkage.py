"""Many covariates, most of them idle: a regularised horseshoe prior."""

import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def predictor(data: dc.bayes.PredictorData, slab: float = 1.0) -> pt.TensorVariable:
    """`slab` is the size of a large effect, per standard deviation of its covariate."""
    # Three degrees of freedom keep the heavy tail and sample far better than the Cauchy.
    free = pm.HalfNormal("overall", 0.1) * pm.HalfStudentT("local", nu=3, sigma=1, dims="term")
    spread = slab * free / pm.math.sqrt(slab**2 + free**2)
    return data.covariates @ (spread * pm.Normal("offset", dims="term") / data.scale)


if __name__ == "__main__":
    cohort = dc.simulate("paper", 300, 0, beta=[0.6, -0.5] + [0] * 18, seed=1)  # synthetic
    fit = dc.fit_bayes(cohort, cohort.formula, predictor=predictor, seed=1, target_accept=0.99)
    print(fit.predict_risk(cohort.frame.head(2), [1, 2]))
