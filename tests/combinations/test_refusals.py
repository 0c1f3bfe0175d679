"""Each pair in the table of refusals is refused. The cases hold all others to a result."""

from itertools import product

import pandas as pd
import pymc as pm
import pytest

import bayes_dcssl as dc
from bayes_dcssl.design import _capabilities as table
from tests.combinations import world
from tests.combinations.analysis import restated, restated_hazard

PAIRS = [pair for row in table.REFUSALS for pair in product(row.these, row.those)]
CASE = dict.fromkeys(["blanks", "groups", "strata", "entry", "ending"]) | {"r": 0}
# The call that stands for a feature when no call is named.
CALLS = {
    table.POSTERIOR: "fit_bayes",
    table.PRIOR_ON_R: "fit_bayes",
    table.ILLNESS_DEATH_ESTIMATE: "fit_illness_death",
    "semi_supervised=True": "fit_bayes",
    "frailty=True": "fit_bayes",
    "predictor=": "fit_bayes",
    table.OWN_HAZARD: "fit_bayes",
    table.IMPUTED: "fit_bayes",
    "loo": "fit_bayes",
    table.ARVIZ_PLOTS: "fit_bayes",
}
OPTIONS = {
    table.POSITIVE_R: {"r": 1},
    table.MODEL_VARIANCE: {"variance": "model"},
    "semi_supervised=True": {"semi_supervised": True},
    "frailty=True": {"frailty": True, "r": 1},
    "predictor=": {"predictor": restated},
    table.OWN_HAZARD: {"cumulative_hazard": restated_hazard},
    table.IMPUTED: {
        "semi_supervised": True,
        "predictor": lambda data: restated(data) * data.encode("x")[:, 0],
    },
    "priors=": {"priors": {"intercept": pm.Normal.dist()}},
    "knots=": {"knots": 2},
    "correlated=True": {"correlated": True},
    "baseline='jumps'": {"baseline": "jumps"},
}


def cohort_with(features):
    gaps = features & {table.GAP_DEATHS, "fit_illness_death", table.ILLNESS_DEATH_ESTIMATE}
    death = "after it" if gaps else "at the last visit" if table.DEATHS in features else None
    case = CASE | {"death": death, "weights": table.WEIGHTS in features or None}
    people = world.review(case, world.draw_people(case, 900, 0), 450)
    if table.FATAL in features:  # those who fall ill die within a year, often before any visit
        end = (people["onset"] + 1).clip(lower=people["first"] + 0.2)
        people = people.assign(death=end.where(end <= people["last"]))
        people = people.assign(last=people[["last", "death"]].min(axis=1))
        people.loc[people["luck"] < 0.04, "death"] = people["last"]
        people["code"] = people["code"].where(people["code"] <= people["last"])
    rows = people.replace(float("inf"), None).astype(
        dict.fromkeys(["onset", "code", "death"], float)
    )
    rows = rows.assign(mrn=rows.index, family=rows.index // 2, drug=0)
    rows["charted"] = rows["x"].where(rows["reviewed"])
    changes = pd.DataFrame({"mrn": rows["mrn"], "time": rows["first"] + 2, "drug": 1})[::2]
    return dc.Cohort(
        rows.assign(onset=rows["onset"].where(rows["reviewed"])),
        "onset",
        {"code": "code"},
        ("first", "last"),
        labeled="reviewed",
        id="mrn",
        label_probability=case["weights"] and "chance",
        death="death" if death or table.FATAL in features else None,
        deaths_known_until="linked" if gaps else None,
        cluster="family" if table.CLUSTERS in features else None,
        changes=changes if table.CHANGES in features else None,
        chart_covariates={"charted": None},
    )


def run(*features):
    features = set(features)
    terms = {table.CHANGES: "drug", table.GROUPS: "(1 | site)", table.SMOOTHS: "s(x)"}
    terms[table.CHART_COVARIATES] = "charted"
    formula = " + ".join(["sex", *(terms[x] for x in sorted(features) if x in terms)])
    options = {k: v for x in features for k, v in OPTIONS.get(x, {}).items()}
    calls = [x for x in features if hasattr(dc, x) and x != "pool"]
    usual = "fit_ssl" if table.CHART_COVARIATES in features else "fit_npmle"
    [call, *_] = [*calls, *(CALLS[x] for x in features if x in CALLS), usual]
    cohort = cohort_with(features)
    if table.PRIOR_ON_R in features:
        options["priors"] = {"r": pm.Gamma.dist(2, 2)}
    if table.DROPOUT in features:
        [fit] = dc.sensitivity(cohort, formula, dropout=2, until=90).values()
        return fit.predict_risk(cohort.frame.head(2), 60, event_free_at=50)
    if "treatment_effect" in features:
        return dc.treatment_effect(cohort, "ward", formula, 5)
    if "model_data" in features:
        return dc.bayes.model_data(cohort, formula, unlabeled=True)
    options |= {
        "fit_bayes": {"chains": 2, "draws": 100, "tune": 100, "seed": 0},
        "fit_map": {"baseline": "spline", "priors": options.get("priors", "weak")},
        "choose_charts": {"n": 10, "seed": 0},
        "forecast_precision": {"sensitivity": 0.8, "ppv": 0.8},
    }.get(call, {})
    fit = getattr(dc, call)(cohort, formula, **options)
    then = {
        "recalibrate": lambda: fit.recalibrate(cohort),
        "pool": lambda: dc.pool([fit, fit]),
        "loo": lambda: fit.loo(),
        table.ARVIZ_PLOTS: lambda: fit.to_arviz("ppc_dist"),
    }
    for name in (table.DEATHS, table.GAP_DEATHS, table.FATAL):
        then[name] = lambda: fit.predict_risk(cohort.frame.head(2), 60, event_free_at=50)
    return [then[x]() for x in features if x in then]


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
@pytest.mark.filterwarnings("ignore::bayes_dcssl.ConvergenceWarning")
@pytest.mark.parametrize(
    ("this", "that"),
    [
        pytest.param(
            *x,
            marks=[pytest.mark.slow] * bool({*x} & {table.FATAL, table.GAP_DEATHS, "pool", "loo"}),
        )
        for x in PAIRS
    ],
)
def test_a_pair_is_refused_by_name(this, that):
    with pytest.raises(dc.DataError, match="cannot honour") as error:
        run(this, that)
    assert that in str(error.value)
    assert this.lower() in str(error.value).lower()
