"""Changes, clusters, imputations, chart covariates and imperfect reviews, in every case."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world
from tests.combinations.properties.common import SES, check_of, evaluated, metrics_of, scores
from tests.combinations.properties.errors import _every_call


def _frequentist(analysis):
    if analysis.case["fit"] in ("npmle", "ssl"):
        return analysis
    fit = "ssl" if analysis.case["fit"] == "bayes-ssl" else "npmle"
    return analysis.but(fit=fit, r=world.r_of(analysis.case))


def _without_groups(analysis):
    return analysis.formula.replace("(1 | site)", "site")


def a_drug_that_is_started_later_and_does_nothing_changes_no_risk(analysis):
    case = analysis.case | {"r": 0}
    if case["model"] == "transformation":  # with changes=, deaths in gaps are refused
        case["death"] = case["death"] and "at the last visit"
    people = world.review(case, world.draw_people(case, 2_000, 3), 700)
    own = analysis.but(people, r=0, death=case["death"], id=case["id"] or "text")
    table, rng = own.table.reset_index(drop=True), np.random.default_rng(0)
    # The drug starts on a half year, at which intervals end.
    start = world.in_days(np.ceil(2 * people["first"] + rng.uniform(1, 30, len(people))) / 2)
    times = own.but(people.assign(linked=start)).table["linked"].to_numpy()
    changes = pd.DataFrame({"mrn": table["mrn"], "time": times, "drug": "yes"})
    cohort = dc.Cohort(table.assign(drug="no"), **own.roles, changes=changes)
    if case["model"] != "transformation" or case["fit"] == "map" or case["form"] == "own hazard":
        with pytest.raises(dc.DataError, match="cannot honour changes"):
            own.fit_to(cohort, f"{own.formula} + drug")
        return
    fit = own.fit_to(cohort, f"{own.formula} + drug")
    assert abs(fit.coef["drug[T.yes]"]) < SES * fit.se["drug[T.yes]"] < 1.2
    new = own.covariates(own.typical).assign(drug="no")
    risks = fit.predict_risk(new, own.at(65), event_free_at=own.at(45))
    truth = world.true_risk(own.case, own.typical, 45, 65)
    assert_allclose(scores(risks, truth), 0, atol=SES)
    counted = own.charts.query("onset > entry and last > entry")
    assert fit.table().loc["drug: no", "patients"] == len(counted)
    assert (check_of(fit, 200).table["tail_probability"] > 1e-4).all()
    assert evaluated(own, fit, cohort).corrected


def identical_twins_in_a_cluster_are_one_patient(analysis):
    one = _frequentist(analysis).but(id=None)
    table, formula = one.table.assign(family=range(len(one.table))), _without_groups(one)
    twins = dc.Cohort(pd.concat([table, table]), **one.roles, cluster="family")
    single, double = (one.fit_to(x, formula) for x in (one.cohort, twins))
    exact = one.case["fit"] == "npmle" and one.case["model"] == "transformation"
    exact &= one.case["form"] != "smooth"  # whose penalty is learned only to 1%
    # The learned estimator's small-sample correction counts charts, and not clusters. It is a large
    # part of the error of a B-spline's columns, so those are judged by the risks below.
    ratios = (double.se / single.se)[exact | ~single.se.index.str.startswith("bs(")]
    assert np.median(ratios) == pytest.approx(1, abs=1e-3 if exact else 0.15), ratios
    # Intervals with clusters are Student's, which for hundreds of them adds about 1%.
    widths = (one.risks(x, smooth=False).eval("(upper - lower) / risk") for x in (double, single))
    within = 0.02 if exact and one.has_step_risks else 0.15
    assert np.median(np.divide(*widths)) == pytest.approx(1, abs=within)
    errors = (metrics_of(evaluated(one, single, x))["se"] for x in (twins, one.cohort))
    assert_allclose(*errors, rtol=0.15)


def a_pool_of_imputations_is_a_full_fit_that_finds_the_risks(analysis):
    own, fits = _frequentist(analysis), []
    for k in range(2):
        noise = np.random.default_rng(k).normal(0, 0.1, len(own.people))
        cohort = own.but(own.people.assign(x=own.people["x"] + noise)).cohort
        fits.append(own.fit_to(cohort, _without_groups(own)))
    pooled = dc.pool(fits)
    mean = np.mean([own.risks(fit)["risk"] for fit in fits], axis=0)
    assert_allclose(scores(own.risks(pooled), mean), 0, atol=0.1)
    _every_call(own.but(groups=False), pooled)
    if analysis.is_posterior:
        with pytest.raises(dc.DataError, match="For a posterior"):
            dc.pool([analysis.fit] * 2)


def covariates_that_only_the_charts_have_give_the_true_risks(analysis):
    table, rng = analysis.table, np.random.default_rng(0)
    read, is_wrong = table["reviewed"].to_numpy(), rng.random(len(table)) < 0.15
    stand_ins = {"x": "rough", "age": "rough", "ward": "east", "lab": None, "smoking": None}
    stand_ins |= {"site": None} if analysis.case["id"] else {}
    table = table.assign(
        rough=table["x"] + rng.normal(0, 0.5, len(table)),
        east=(table["ward"] == "b") ^ is_wrong,
        **{name: table[name].where(read) for name in stand_ins},
    )
    confirmed = {name: [] for name in stand_ins}
    cohort = dc.Cohort(table, **analysis.roles, chart_covariates=stand_ins, placeholders=confirmed)
    imputes = analysis.case["fit"].endswith("ssl") and not read.all()
    if imputes and (analysis.is_illness_death or analysis.is_more_than_terms):
        with pytest.raises(dc.DataError, match="cannot honour a chart covariate"):
            analysis.fit_to(cohort, analysis.formula)
        return
    fit = analysis.fit_to(cohort, analysis.formula)
    truth = world.true_risk(analysis.case, analysis.typical, 45, 65)
    assert_allclose(scores(analysis.risks(fit), truth), 0, atol=SES)
    period = {"times": analysis.at(65), "event_free_at": analysis.at(45)}
    found, whole = (fit.average_risk(x, **period).iloc[0] for x in (cohort, analysis.cohort))
    assert found["estimate"] == pytest.approx(whole["estimate"], abs=2 * found["se"])
    one, other = (metrics_of(evaluated(analysis, fit, x)) for x in (cohort, analysis.cohort))
    assert_allclose((one["estimate"] - other["estimate"]) / one["se"], 0, atol=SES)
    kept = dc.accuracy(cohort).set_index(["surrogate", "metric"]).loc["east", "sensitivity"]
    assert kept["estimate"] == pytest.approx(0.85, abs=SES * kept["se"])
    if not read.all():
        plan = dc.choose_charts(cohort, analysis.formula, 50, seed=0, missing="indicator")
        assert plan["chosen"].sum() == 50


def a_review_with_two_readers_gaps_and_a_partial_surrogate_gives_the_true_risks(analysis):
    own = analysis.but(outcome="status", id=analysis.case["id"] or "text")
    table, rng = own.table.reset_index(drop=True), np.random.default_rng(0)
    luck, is_ill = rng.random(len(table)), table["onset_status"].isin(["exact", "left"])
    status = table["onset_status"].astype(object)
    if own.case["window"]:
        status = status.mask(is_ill & (luck > 0.94), "undated")
    status = status.mask(luck < 0.1 + 0.2 * (table["code_status"] != "right"), "undetermined")
    time = table["onset_time"].mask(status.isin(["undated", "undetermined"]))
    sheet = table[["mrn"]].assign(time=time, status=status, reader="a")[table["reviewed"]]
    sheet = pd.concat([sheet, sheet[::3].assign(reader="b")], ignore_index=True)
    notes = own.but(own.people.assign(code=own.people["onset"])).table.reset_index(drop=True)
    unread = rng.random(len(table)) < 0.4
    table = table.assign(
        notes_time=notes["code_time"].mask(unread),
        notes_status=notes["code_status"].astype(object).mask(unread, "unreviewed"),
    ).drop(columns=["onset", "onset_time", "onset_status", "lower", "upper"])
    roles = own.roles | {"outcome": None, "review": dc.Review(sheet, ("time", "status"), id="mrn")}
    if roles["surrogates"]:
        roles["surrogates"] |= {"notes": ("notes_time", "notes_status")}
    cohort = dc.Cohort(table, **roles)
    fit = own.fit_to(cohort, own.formula)
    truth = world.true_risk(own.case, own.typical, 45, 65)
    assert_allclose(scores(own.risks(fit), truth), 0, atol=SES)
    assert (
        cohort.flow(fit)["patients"].iloc[-1]
        == fit.table().filter(regex="sex: ", axis=0)["patients"][:2].sum()
    )
    one, other = (metrics_of(evaluated(own, fit, x)) for x in (cohort, own.cohort))
    assert_allclose((one["estimate"] - other["estimate"]) / one["se"], 0, atol=SES)


def each_departure_moves_the_risks_as_it_should(analysis):
    own = _frequentist(analysis).but(model="transformation", r=world.r_of(analysis.case))
    options = {"r": own.case["r"], "missing": "indicator"}
    for name, values in {"dropout": [1, 3], "missed": [0, 0.2], "invented": [0.03, 0]}.items():
        until = {"until": "linked" if own.case["death"] == "after it" else own.at(90.0)}
        until = {"until": 90.0} if own.case["times"] in ("dates", "durations") else until
        given = {name: values} | (until if name == "dropout" else {})
        fits = dc.sensitivity(own.cohort, _without_groups(own), **options, **given)
        lower, higher = (own.risks(x, ignore_death=True)["risk"].mean() for x in fits.values())
        assert lower < higher < 2.5 * lower, name


def two_arms_that_start_at_the_first_visit_have_their_true_risks(analysis):
    people, case = analysis.people, analysis.case
    times = ["first", "last", "onset", "code", "death", "linked", "entry"]
    since = world.in_days(people[times].sub(people["first"], axis=0)).clip(lower=0)
    own = analysis.but(people.assign(**since))
    terms = re.sub(r" \+ strata\(.*?\)", "", _without_groups(own).replace("sex", "region"))
    effect = dc.treatment_effect(own.cohort, "sex", terms, own.at(12), missing="indicator")
    at_risk = people[people["onset"] > people["first"]]
    weights = 1 / at_risk["chance"] if case["weights"] == "charts alone" else None
    first = at_risk["first"].to_numpy()
    truth = [
        world.true_risk(case, at_risk.assign(sex=x), first, first + 12) for x in ("female", "male")
    ]
    risks = effect.table[:2]
    assert_allclose((risks["estimate"] - np.average(truth, 1, weights)) / risks["se"], 0, atol=SES)
