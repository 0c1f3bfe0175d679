"""Write one saved fit of each kind, and what it must go on saying, for a new format version.

Run it once when the version rises. The folders of earlier versions never change.
"""

from pathlib import Path

import pandas as pd
import pymc as pm

import bayes_dcssl as dc
from bayes_dcssl._support._saving import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
NEW = pd.DataFrame({"age": [45, 60], "sex": ["male", "female"], "site": ["S1", "new"]})


def predictor(data):
    """That of the files whose names begin with it. It must never change."""
    effect = pm.HalfNormal("sd", 0.5) * pm.Normal("offset", dims="site")
    male = pm.Normal("male") * (data.frame["sex"] == "male").to_numpy()
    return (
        data.encode("cr(age, df=2)") @ pm.Normal("w", shape=2) + male + effect[data.groups["site"]]
    )


def cumulative_hazard(data):
    """That of the files whose names begin with "hazard". It must never change."""
    speed = pm.math.exp(data.covariates @ pm.Normal("b", 0, 0.3 / data.scale, dims="term"))
    baseline = dc.bayes.spline_baseline(data, knots=2)
    return lambda t: pm.math.exp(baseline.log_cumulative(t * speed))


def load(path, like):
    """With the function, if the file that it is `like` needs one."""
    if like.stem.startswith("hazard"):
        return dc.load(path, cumulative_hazard=cumulative_hazard)
    return dc.load(path, predictor=predictor if like.stem.startswith("predictor") else None)


def answers(fit):
    """The numbers that a fit gives, as one column."""
    # A predictor's new group is drawn by PyMC, whose versions draw differently.
    new = NEW.assign(site="S1") if "offset[S1]" in fit.summary().index else NEW
    risks = [fit.predict_risk(new, [60, 70], event_free_at=x, smooth=False) for x in (None, 55)]
    risks = [table.drop(columns="converged", errors="ignore") for table in risks]
    tables = [fit.summary(), dc.compare(fit), *risks]
    if isinstance(fit, dc.IllnessDeathFit):
        tables += [
            fit.transitions,
            fit.mortality_ratio(),
            fit.predict_states(new, 70, event_free_at=55),
        ]
    return pd.Series([x for table in tables for x in table.to_numpy(float).ravel()], name="value")


if __name__ == "__main__":
    folder = SAVED / f"v{FORMAT_VERSION}"
    folder.mkdir()
    cohort, formula = dc.simulate("ehr", 200, 1000, n_sites=3, seed=0), "poly(age, 2) + sex"
    ssl, short = dc.fit_ssl(cohort, formula), {"seed": 0, "chains": 2, "draws": 400}
    rows = dc.simulate("ehr", 800, 1000, mortality=1, seed=0).frame
    onset, code = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    mortal = dc.Cohort(rows, onset, code, entry="first_visit", death="death_age")
    gaps = rows.assign(mrn=rows.index + 1, age=rows["age"].mask(rows.index % 5 == 0))
    named = dc.Cohort(gaps, onset, code, id="mrn")
    linked = dc.simulate("ehr", 800, 1000, mortality=2, death_gap=1, n_sites=3, seed=0)
    fits = {
        "npmle": dc.fit_npmle(cohort, formula, 1),
        "ssl": ssl,
        "ssl1": ssl["SSL1"],
        "map": dc.fit_map(cohort, formula),
        "map-spline": dc.fit_map(cohort, formula, baseline="spline", priors="weak"),
        "bayes": dc.fit_bayes(cohort, f"{formula} + (1 | site)", semi_supervised=True, **short),
        "bayes-jumps-patients": dc.fit_bayes(cohort, formula, 1, "jumps", **short),
        "npmle-patients": ssl["SL"],
        "ssl-death-patients": dc.fit_ssl(mortal, "age + strata(sex)"),
        "npmle-indicator": dc.fit_npmle(named, formula, missing="indicator"),
        "bayes-smooth": dc.fit_bayes(cohort, "s(age, k=4) + sex", **short),
        "predictor-patients": dc.fit_bayes(
            cohort, "sex + (1 | site)", predictor=predictor, **short
        ),
        "hazard-death": dc.fit_bayes(
            mortal, "age + strata(sex)", cumulative_hazard=cumulative_hazard, **short
        ),
        "bayes-death": dc.fit_bayes(mortal, "age + strata(sex)", **short),
        "illness-death-patients": dc.fit_illness_death(linked, "age + strata(sex)"),
        "illness-death-bayes": dc.fit_illness_death(
            linked, "age + (1 | site)", method="bayes", **short
        ),
        "ssl-gaps": dc.fit_ssl(linked, "age + sex"),
        "risk-patients": dc.fit_risk(mortal, "s(age, k=4) + strata(sex)"),
        "ssl-groups": dc.fit_ssl(cohort, "s(age, k=4) + sex + (1 | site)"),
        "risk-groups": dc.fit_risk(cohort, "age + sex + (1 | site)"),
        "recalibrated": ssl.recalibrate(named, missing="drop"),
    }
    fits["illness-death-recalibrated"] = fits["illness-death-bayes"].recalibrate(
        dc.simulate("ehr", 500, 500, mortality=3, death_gap=1, n_sites=1, seed=1)
    )
    starts = named.frame.assign(time=rows["first_visit"] + 2, age=rows["age"] + 2)
    changing = dc.Cohort(
        gaps.assign(age=rows["age"], family=rows.index // 2), onset, code, id="mrn",
        changes=starts[["mrn", "time", "age"]], cluster="family", labels={"sex": "Sex"},
        time_unit="years", min_count=11,
    )  # fmt: skip
    fits["changes-patients"] = dc.fit_ssl(changing, "age + sex")
    tables = (gaps.fillna({"age": rows["age"] + k}) for k in (-5, 0, 5))
    fits["pooled"] = dc.pool(dc.fit_ssl(dc.Cohort(x, onset, code), formula) for x in tables)
    for name, fit in fits.items():
        fit.save(folder / f"{name}.dcssl", include_patients=name.endswith("patients"))
        answers(fit).to_csv(folder / f"{name}.csv", index=False)
