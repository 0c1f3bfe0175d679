"""No gold standard: a code and two fallible readers each say whether there was an onset.

The onset itself is latent. This rests on the three being independent given the onset, and on each
having one sensitivity and one specificity for all patients. If either fails, the result is biased,
which that of ``semi_supervised=True`` with a true review is not.
"""

from collections.abc import Sequence

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_dcssl as dc
from bayes_dcssl.bayes import model_data, sample, spline_baseline


def build(cohort: dc.Cohort, formula: str, readers: Sequence[str]) -> pm.Model:
    """Each of `readers` is a column: 1 for an onset by the last visit, 0 for none, or a blank.

    The cohort's outcome may be either reader's. It only places the baseline's knots.
    """
    data = model_data(cohort, formula, unlabeled=True)
    if data.entry is not None:
        raise dc.DataError("Readers who may be wrong cannot say who was at risk. Leave out entry=.")
    codes = [np.isfinite(bounds[:, 1]) for bounds in data.surrogates.values()]
    said = np.column_stack([*codes, data.frame[list(readers)].to_numpy(float)])
    yes, no = 1.0 * (said == 1), 1.0 * (said == 0)
    with pm.Model(coords=data.coords | {"source": [*data.surrogates, *readers]}) as model:
        # Each is taken to beat a coin, since the data fit as well with every answer reversed.
        sensitivity, specificity = (
            pm.Deterministic(
                name, (1 + pm.Beta(f"{name}_gain", 2, 1, dims="source")) / 2, dims="source"
            )
            for name in ("sensitivity", "specificity")
        )
        beta = pm.Normal("beta", 0, 1.5 / data.scale, dims="term")
        log_hazard = spline_baseline(data).log_cumulative(data.window[1], stratum=data.stratum)
        hazard = pt.exp(log_hazard + data.covariates @ beta)
        if_ill = pt.log1mexp(-hazard) + yes @ pt.log(sensitivity) + no @ pt.log1p(-sensitivity)
        if_well = -hazard + no @ pt.log(specificity) + yes @ pt.log1p(-specificity)
        pm.Potential("answers", pt.logaddexp(if_ill, if_well).sum())
    return model


def synthetic(patients: int, charts: int, seed: int) -> dc.Cohort:
    """A cohort whose readers each miss a tenth of the onsets, and invent one in 3% of the rest."""
    frame, rng = dc.simulate("ehr", patients, 0, seed=seed).frame, np.random.default_rng(seed)
    ill, read = frame["onset_status"] != "right", frame.index < charts
    for reader in ("first_reader", "second_reader"):
        frame[reader] = np.where(read, rng.random(patients) < np.where(ill, 0.9, 0.03), np.nan)
    frame["onset"] = frame["onset_age"].where(frame["first_reader"] == 1)
    frame["onset"] = frame["onset"].mask(frame["onset_status"] == "left", frame["onset"] - 1)
    window, code = ("first_visit", "last_visit"), {"icd": ("icd_age", "icd_status")}
    return dc.Cohort(frame.assign(read=read), "onset", code, window, labeled="read")


if __name__ == "__main__":
    model = build(
        synthetic(4000, 600, seed=1), "age + sex + race", ["first_reader", "second_reader"]
    )
    print(az.summary(sample(model, seed=1), var_names=["beta", "sensitivity", "specificity"]))
