"""A hazard ratio that changes with time: one for each period, tied together by a random walk."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc


def cumulative_hazard(data: dc.bayes.PredictorData, term: str, cuts: Sequence[float]) -> Callable:
    """The effect of `term` changes at each of `cuts`, which rise."""
    j, ends = data.coords["term"].index(term), [*cuts, np.inf]
    pm.modelcontext(None).add_coords({"cut": cuts, "until": ends})
    beta = pm.Normal("beta", 0, 1.5 / data.scale, dims="term")
    change = pt.concatenate([[0], pm.Normal("step", 0, 0.75 / data.scale[j], dims="cut").cumsum()])
    pm.Deterministic("effect", beta[j] + change, dims="until")
    ratio = pt.exp((data.covariates @ beta)[:, None] + data.covariates[:, [j]] * change)
    baseline = dc.bayes.spline_baseline(data)

    def hazard(t: pt.TensorVariable) -> pt.TensorVariable:
        """The baseline's rise in each period, times that period's ratio."""
        so_far = [0, *(pt.exp(baseline.log_cumulative(pt.minimum(t, end))) for end in ends)]
        return sum((so_far[k + 1] - so_far[k]) * ratio[:, k] for k in range(len(ends)))

    return hazard


if __name__ == "__main__":
    # Under proportional odds, a hazard ratio fades with time.
    cohort = dc.simulate("paper", 1000, 0, r=1, beta=(1.5, -0.3), seed=1)  # synthetic
    fading = partial(cumulative_hazard, term="z1", cuts=[1, 4])
    fit = dc.fit_bayes(cohort, "z1 + z2", cumulative_hazard=fading, seed=1)
    print(fit)
    print(fit.predict_risk({"z1": 1, "z2": 0}, [1, 4]))
