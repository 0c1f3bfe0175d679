"""Many covariates, most of them idle: a regularised horseshoe prior."""

import arviz as az
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, r: float = 0, slab: float = 1.0) -> pm.Model:
    """`slab` is the size of a large effect, per standard deviation of its covariate."""
    data = model_data(cohort, formula)
    with pm.Model(coords=data.coords) as model:
        # Three degrees of freedom keep the heavy tail and sample far better than the Cauchy.
        free = pm.HalfNormal("overall", 0.1) * pm.HalfStudentT("local", nu=3, sigma=1, dims="term")
        spread = slab * free / pm.math.sqrt(slab**2 + free**2)
        offset = pm.Normal("offset", dims="term")
        beta = pm.Deterministic("beta", spread * offset / data.scale, dims="term")
        eta = data.covariates @ beta
        DoublyCensored("onset", eta, spline_baseline(data), r, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    synthetic = dc.simulate("paper", 300, 0, beta=[0.6, -0.5] + [0] * 18, seed=1)
    idata = sample(build(synthetic, synthetic.formula), seed=1, target_accept=0.99)
    print(az.summary(idata, var_names=["beta"]))
