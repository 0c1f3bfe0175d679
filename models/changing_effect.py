"""A hazard ratio that changes with time: one for each period, tied together by a random walk.

`DoublyCensored` takes a linear predictor that is fixed in time, so this model writes out its own
likelihood. It has proportional hazards within each period. Whoever writes a likelihood must also
write in the data's strata, entry and weights, as this one does.
"""

from collections.abc import Sequence

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc
from bayes_dcssl.bayes import model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, changing: str, cuts: Sequence[float]) -> pm.Model:
    """The effect of the term `changing` may change at each of `cuts`, which rise."""
    data = model_data(cohort, formula)
    term, (lower, upper) = data.coords["term"].index(changing), data.bounds.T
    x, ends = data.covariates[:, term], [*cuts, np.inf]
    stratum = np.zeros(len(x), dtype=int) if data.stratum is None else data.stratum
    with pm.Model(coords=data.coords | {"cut": cuts, "until": ends}) as model:
        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        step = pm.Normal("step", 0, 0.5 / data.scale[term], dims="cut")
        change = pt.concatenate([[0], pt.cumsum(step)])
        pm.Deterministic("effect", beta[term] + change, dims="until")
        eta = (data.covariates @ beta)[:, None] + x[:, None] * change
        baseline = spline_baseline(data)

        def hazard(rows: np.ndarray, times: np.ndarray) -> pt.TensorVariable:
            """The cumulative hazard: each period's rise in Λ, times that period's ratio."""
            reached, own = np.minimum(times[rows, None], ends), stratum[rows].repeat(len(ends))
            so_far = pt.exp(baseline.log_cumulative(reached.ravel(), stratum=own))
            so_far = so_far.reshape(reached.shape)
            rise = so_far[:, 1:].inc(-so_far[:, :-1])
            return (rise * pt.exp(eta[rows])).sum(axis=1)

        survived, exact = np.flatnonzero(lower > 0), np.flatnonzero(lower == upper)
        bounded = np.flatnonzero((lower < upper) & (upper < np.inf))
        before = pt.zeros(len(x))[survived].set(hazard(survived, lower))
        rate = baseline.log_hazard(upper[exact], stratum=stratum[exact])
        logp = (-before)[exact].inc(rate + eta[exact, np.searchsorted(cuts, upper[exact])])
        logp = logp[bounded].inc(pt.log1mexp(before[bounded] - hazard(bounded, upper)))
        if data.entry is not None:
            entered = np.flatnonzero(data.entry > 0)
            logp = logp[entered].inc(hazard(entered, data.entry))
        pm.Potential("onset", (logp if data.weights is None else logp * data.weights).sum())
    return model


if __name__ == "__main__":
    # Under proportional odds, a hazard ratio fades with time.
    synthetic = dc.simulate("paper", 1000, 0, r=1, beta=(1.5, -0.3), seed=1)
    idata = sample(build(synthetic, "z1 + z2", changing="z1", cuts=[1, 4]), seed=1)
    print(az.summary(idata, var_names=["effect"]))
