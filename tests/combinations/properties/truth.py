"""Every analysis finds the truth of its synthetic patients."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world
from tests.combinations.properties.common import (
    SES,
    check_of,
    evaluated,
    metrics_of,
    scores,
    with_many_charts,
)

CODE = {"code": ("code_time", "code_status")}


def the_fit_finds_the_true_risks(analysis):
    truth = world.true_risk(analysis.case, analysis.typical, 45, 65)
    # With no fixed r a small risk has a long tail, and no factor narrows a tempered posterior.
    widest = 12 if analysis.case["r"] == "estimated" else 6
    for smooth in (False, True):
        table = analysis.risks(smooth=smooth)
        assert_allclose(scores(table, truth), 0, atol=SES)
        assert (table["upper"] < widest * table["lower"]).all()


def the_states_are_the_true_ones(analysis):
    if analysis.is_illness_death:
        people, at = analysis.typical, analysis.at
        table = analysis.fit.predict_states(
            analysis.covariates(people), at(65), event_free_at=at(45)
        )
        alive = np.exp(world.mortality(people) * (45**6 - 65**6))
        free = np.divide(*world.event_free(analysis.case, people, np.array([65, 45])).T)
        for state, truth in {"ill": alive * (1 - free), "dead": 1 - alive}.items():
            own = table[[state, f"{state}_lower", f"{state}_upper"]]
            assert_allclose(
                scores(own.set_axis(["risk", "lower", "upper"], axis=1), truth), 0, atol=SES
            )
        ratio = analysis.fit.mortality_ratio(level=0.9999).iloc[0]
        assert ratio["lower"] < 1 < ratio["upper"]


def estimated_chances_find_the_true_risks(analysis):
    if analysis.case["weights"] != "whole cohort" or analysis.is_posterior:
        return
    table = analysis.table.drop(columns="chance")
    with pytest.raises(dc.DataError, match="not a random sample"):
        analysis.fit_to(
            dc.Cohort(table, **analysis.roles | {"label_probability": None, "surrogates": CODE}),
            analysis.formula,
        )
    cohort = dc.Cohort(
        table, **analysis.roles | {"label_probability": "estimate", "surrogates": CODE}
    )
    risks = analysis.risks(analysis.fit_to(cohort, analysis.formula))
    assert_allclose(
        scores(risks, world.true_risk(analysis.case, analysis.typical, 45, 65)), 0, atol=SES
    )


def a_large_cohort_gives_the_true_average(analysis):
    large = with_many_charts(analysis, 8_000).but(
        fit="npmle", groups=False, r=world.r_of(analysis.case)
    )
    fit = large.fit_to(large.cohort, analysis.formula.replace("(1 | site)", "site"))
    found = fit.average_risk(large.cohort, large.at(65), event_free_at=large.at(45)).iloc[0]
    everyone = world.draw_people(analysis.case, 20_000, 99).assign(first=0.0)
    truth = world.true_risk(analysis.case, everyone, 45, 65).mean()
    assert found["estimate"] == pytest.approx(truth, abs=SES * found["se"])
    assert found["se"] < 0.04 * truth


def true_risks_are_calibrated(analysis):
    case, people = analysis.case, with_many_charts(analysis, 8_000).people
    first, start = people["first"].to_numpy(), people["entry"].clip(lower=0).to_numpy()
    large = analysis.but(
        people.assign(
            risk_within=world.true_risk(case, people, first, first + 10),
            risk_by=world.true_risk(case, people, start, 62),
        )
    )
    by = {"times": large.at(62), "event_free_at": case["entry"] and "entry"}
    for result in evaluated(large, "risk_within"), evaluated(large, "risk_by", **by):
        table = metrics_of(result).loc[["observed_over_expected", "calibration_slope"]]
        assert_allclose((table["estimate"] - 1) / table["se"], 0, atol=SES)
        assert (table["se"] < 0.1).all()


def an_effect_is_the_true_one(analysis):
    column, step = ("x", 1) if re.search(r"\bx\b", analysis.formula) else ("age", 10)
    middle = 0 if column == "x" else 50
    table = analysis.fit.effect(column, [middle - step, middle + step], middle)
    if analysis.case["r"] != "estimated":  # which would set the scale of the effect
        truth = 0.5 * (table.index - middle) / step
        assert_allclose((table["estimate"] - truth) / table["se"], 0, atol=SES)
        assert (table["se"] < 0.4).all()


def a_recalibrated_fit_finds_the_risks_of_another_hospital(analysis):
    case = analysis.case | {"groups": False, "level": 1.8}
    other = analysis.but(world.review(case, world.draw_people(case, 2_000, 5), 600))
    cohort = other.cohort_of(other.table.assign(site="elsewhere"))
    if analysis.is_more_than_terms:
        with pytest.raises(dc.DataError, match="this model is more"):
            analysis.fit.recalibrate(cohort)
        return
    truth = world.true_risk(case, other.typical, 45, 65)
    assert_allclose(scores(other.risks(analysis.fit.recalibrate(cohort)), truth), 0, atol=SES)


def the_codes_accuracy_the_phenotype_and_the_forecast_come_true(analysis):
    if analysis.roles["surrogates"] is None:
        return
    everyone, people = world.draw_people(analysis.case, 20_000, 99), analysis.people
    everyone = everyone.query("not code <= entry")
    ill, coded = (
        np.isfinite(everyone[x]) & (everyone[x] > everyone["entry"]) for x in ("onset", "code")
    )
    truth = {"sensitivity": coded[ill].mean(), "ppv": ill[coded].mean()}
    table = dc.accuracy(analysis.cohort).set_index("metric").loc[list(truth)]
    assert_allclose((table["estimate"] - list(truth.values())) / table["se"], 0, atol=SES)
    found = dc.phenotype(analysis.cohort)["probability"]
    assert found.mean() == pytest.approx(np.isfinite(people["onset"]).mean(), abs=0.04)
    if not analysis.case["weights"]:
        r, formula = (
            world.r_of(analysis.case),
            "x + sex" + " + strata(ward)" * bool(analysis.case["strata"]),
        )
        forecast = dc.forecast_precision(analysis.cohort, formula, r, **truth)
        se = forecast.se(analysis.cohort.n_labeled)["semi_supervised"]
        ratios = se / dc.fit_ssl(analysis.cohort, formula, r).se
        # Without a window it must guess the visits, and can be too cautious, as the findings say.
        assert ratios.between(0.8, 1.2 if analysis.case["window"] else 1.4).all(), ratios


def the_checks_pass_a_right_model(analysis):
    # No replicate is as far out as a cohort that fails for a reason. Among the hundreds of checks
    # of a run, one may outdo 400 by chance, so it must then outdo ten times as many.
    for replicates in (400, 4000):
        table = check_of(analysis.fit, replicates).table
        tests = table.index.str.match("prop|left|choice|mortality|prevalent|piling|heaping")
        least = np.where(tests, 1e-4, 1.5 / (1 + replicates))
        if (table["tail_probability"] > least).all():
            return
    pytest.fail(str(table))


def the_checks_pass_it_among_many_charts_whose_records_end_with_the_onset(analysis):
    case = analysis.case
    if case["fit"] == "bayes" and case["ending"] == "soon after onset" and case["r"] != "estimated":
        plain = dict.fromkeys(["weights", "strata", "blanks", "groups"])
        plain = analysis.but(**plain, window=True, form="linear", baseline="spline")
        the_checks_pass_a_right_model(with_many_charts(plain, 4_000))


def a_category_with_no_onset_is_not_called_protected(analysis):
    if not analysis.is_posterior or analysis.case["weights"]:
        return
    people, charts = analysis.people, analysis.charts.query("onset > last")
    risk = world.true_risk(analysis.case | {"death": None}, charts, 0, charts["last"])
    charts, risk = charts[risk < 0.3], risk[risk < 0.3]
    few = charts.index[np.cumsum(-np.log1p(-risk)) < 1]  # they expected under one onset in all
    supervised = analysis.but(fit="bayes")
    cohort = supervised.cohort_of(supervised.table.assign(rare=people.index.isin(few)))
    assert (
        supervised.fit_to(cohort, f"{analysis.formula} + rare").summary().loc["rare", "upper"] > 0
    )
