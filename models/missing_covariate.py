"""A continuous covariate with blanks, which are imputed from the other covariates and the onset.

That is sound if, given those, whether a value is blank does not depend on the value. With delayed
entry, the covariate's model describes those who were event-free then.
"""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc
from bayes_dcssl.bayes import DoublyCensored, model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, column: str, r: float = 0) -> pm.Model:
    """`formula` has the complete covariates, and should not have `column`."""
    data = model_data(cohort, formula)
    if data.weights is not None:
        raise dc.DataError(
            "A latent covariate cannot honour label_probability, since a weight belongs to the "
            "likelihood with it integrated out. Use missing='indicator' in fit_bayes instead."
        )
    values = data.frame[column].to_numpy(float)
    blank, scale = np.isnan(values), np.nanstd(values)
    standard = (values - np.nanmean(values)) / scale
    with pm.Model(coords=data.coords | {"blank": np.flatnonzero(blank)}) as model:
        relation = pm.Normal("relation", 0, 1 / data.scale, dims="term")
        mean, sd = pm.Normal("level") + data.covariates @ relation, pm.HalfNormal("sd")
        pm.Normal("measured", mean[~blank], sd, observed=standard[~blank])
        imputed = mean[blank] + sd * pm.Normal("offset", dims="blank")
        pm.Deterministic("imputed", np.nanmean(values) + scale * imputed, dims="blank")
        complete = pt.as_tensor(np.nan_to_num(standard))[np.flatnonzero(blank)].set(imputed)

        beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
        per_sd = pm.Normal("effect_per_sd", 0, 2.5)
        pm.Deterministic("effect", per_sd / scale)
        eta = data.covariates @ beta + per_sd * complete
        DoublyCensored("onset", eta, spline_baseline(data), r, data.window, observed=data.bounds)
    return model


if __name__ == "__main__":
    frame = dc.simulate("paper", 400, 0, seed=1).frame
    frame.loc[frame["z2"] > 0.5, "z1"] = np.nan
    synthetic = dc.Cohort(frame, ("time", "status"), window=("first_visit", "last_visit"))
    idata = sample(build(synthetic, "z2", column="z1"), seed=1)
    print(az.summary(idata, var_names=["beta", "effect"]))
