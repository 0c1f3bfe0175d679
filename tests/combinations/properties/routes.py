"""Two routes to one answer agree."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world
from tests.combinations.properties.common import (
    assert_same_risks,
    evaluated,
    metrics_of,
)
from tests.results.test_equation import ByHand


def another_basis_gives_the_same_risks(analysis):
    assert_same_risks(analysis, analysis.risks(), analysis.but(basis=1).risks())


def a_warehouse_of_the_same_records_gives_the_same_risks(analysis):
    dated = analysis.but(times="dates", outcome="sheet", window=True, id="number", index="range")
    if analysis.is_posterior:
        dated = dated.but(fit="ssl", groups=False, r=world.r_of(analysis.case))
    table = dated.table.rename(columns={"born": "birth"})
    day, seen = pd.Timedelta(days=1), table["code_status"] != "right"

    def events(date, code, **more):
        return pd.DataFrame({"mrn": table["mrn"], "on": date, "code": code} | more).dropna()

    tables = {
        "visit": [events(table[x], "seen") for x in ("first", "last")],
        "condition": [events(table["code_time"][seen], "E119"), events(table["last"], "E11.3")],
        "drug": events(table["first"], "E11"),
        "lab": events(table["first"], "x", value=table["x"]),
    }
    # Observation is broken briefly, and resumes long after the record has ended.
    spans = [("first", 0, "first", 0), ("first", 9, "last", 0), ("last", 99, "last", 199)]
    periods = pd.concat(
        table[["mrn"]].assign(
            start=(table[a] + j * day).clip(upper=table[b] + k * day), end=table[b] + k * day
        )
        for a, j, b, k in spans
    )
    roles = {k: x for k, x in dated.roles.items() if k not in ("window", "origin", "id")}
    signs = roles.pop("surrogates") and {
        "code": dc.Codes("E10-E14", domain="condition", but="E11.3")
    }
    expected, measured = dated.cohort, {}
    if analysis.case["index"] in ("range", "multi") and "x" in dated.formula.replace("sex", ""):
        measured, known = {"x": dc.Codes("x")}, table["first"] + 30 * day
        entry = known.clip(lower=table["entry"]) if roles["entry"] else known
        expected = dc.Cohort(dated.table.assign(entry=entry), **dated.roles | {"entry": "entry"})
    warehouse = dc.Warehouse(
        table.drop(columns=list(measured)), tables, periods=periods, gap_days=10,
        columns={"id": "mrn", "date": "on"}, visits=dc.Codes("seen"),
    )  # fmt: skip
    review = table.query("reviewed")
    cohort = warehouse.cohort(signs, measured, review, **roles, auxiliary=(), baseline_days=30)
    assert_same_risks(
        dated, *(dated.risks(dated.fit_to(x, dated.formula)) for x in (cohort, expected))
    )


def a_start_of_zero_is_no_start(analysis):
    new, time = analysis.covariates(analysis.typical), analysis.at(62)
    one, other = (analysis.fit.predict_risk(new, time, event_free_at=x) for x in (None, 0))
    assert_allclose(one["risk"], other["risk"], rtol=1e-5)
    if not analysis.case["entry"]:
        one, other = (
            evaluated(analysis, analysis.fit, times=time, event_free_at=x) for x in (None, 0)
        )
        assert one.population.equals(other.population)
        assert_allclose(metrics_of(one)["estimate"], metrics_of(other)["estimate"], rtol=1e-4)


def within_is_a_later_time(analysis):
    new = analysis.covariates(analysis.typical).assign(now=analysis.at(45))
    table = analysis.fit.predict_risk(new, within=analysis.at(20), event_free_at="now")
    assert_allclose(table["risk"], analysis.risks()["risk"], rtol=1e-5)


def risks_summarise_their_draws(analysis):
    if analysis.is_posterior:
        new, at = analysis.covariates(analysis.typical), analysis.at
        draws = analysis.fit.risk_draws(new, at(65), event_free_at=at(45), smooth=True)[..., 0]
        table, pooled = analysis.risks(smooth=True), np.concatenate(draws.to_numpy())
        assert_same_risks(
            analysis,
            table,
            table.assign(
                risk=pooled.mean(axis=0),
                lower=np.quantile(pooled, 0.025, axis=0),
                upper=np.quantile(pooled, 0.975, axis=0),
            ),
        )


def a_predictor_that_restates_the_formula_gives_its_fit(analysis):
    # Imputed codes are another estimator, and with weights only a formula's terms have a factor.
    case = analysis.case
    differs = case["fit"] == "bayes-ssl" or (case["weights"] and case["form"] == "own hazard")
    if analysis.predictor and not (analysis.is_more_than_terms and differs):
        # A short run's correction for its own charts is out by up to a third of an SE.
        cohort, formula = analysis.cohort, analysis.formula
        own = analysis.fit_to(cohort, formula, draws=1200)
        # With late entry and an estimated r the prior matters, so both must have the same.
        scale = dc.bayes.model_data(cohort, formula, missing="indicator").scale
        priors = {"beta": pm.Normal.dist(0, np.minimum(2.5 / scale, 2))}
        usual = analysis.but(form="linear").fit_to(cohort, formula, draws=1200, priors=priors)
        assert_allclose((own.coef - usual.coef) / usual.se, 0, atol=0.35)
        assert_allclose(own.se, usual.se, rtol=0.2)
        assert_same_risks(analysis, analysis.risks(own), analysis.risks(usual))
        one, other = (metrics_of(evaluated(analysis, fit)) for fit in (own, usual))
        assert_allclose((one["estimate"] - other["estimate"]) / other["se"], 0, atol=0.25)


def another_sampler_gives_the_same_risks(analysis):
    case = analysis.case
    # NumPyro adapts to no correlations, and needs far longer runs for collinear terms or jumps.
    is_easy = case["baseline"] == "spline" and (case["form"] == "linear" or analysis.predictor)
    if analysis.is_posterior and case["model"] == "transformation" and is_easy:
        fit = analysis.fit_to(analysis.cohort, analysis.formula, nuts_sampler="numpyro")
        assert_same_risks(analysis, analysis.risks(), analysis.risks(fit))


def a_declared_site_with_no_patient_changes_no_risk(analysis):
    if analysis.is_posterior and analysis.case["groups"]:
        sites = pd.CategoricalDtype(["empty", *sorted(set(analysis.table["site"]))])
        cohort = analysis.cohort_of(analysis.table.astype({"site": sites}))
        fit = analysis.fit_to(cohort, analysis.formula)
        assert fit.summary().index.str.contains("[empty]", regex=False).any()
        assert_same_risks(analysis, analysis.risks(), analysis.risks(fit))


def an_average_is_that_of_its_patients(analysis):
    some = analysis.but(analysis.people.head(300))
    question = {"times": some.at(50), "event_free_at": "first"}
    risk = analysis.fit.predict_risk(some.table, **question)["risk"].to_numpy()
    asked = (some.people["first"] <= 50).to_numpy()
    assert np.array_equal(np.isnan(risk), ~asked)
    weights = 1 / some.people["chance"] if some.people["reviewed"].all() else np.ones(300)
    average = analysis.fit.average_risk(some.cohort, **question)["estimate"].item()
    assert average == pytest.approx(np.average(risk[asked], weights=np.array(weights)[asked]))


def a_patient_alone_has_the_risk_that_they_have_among_many(analysis):
    # The latest start comes first, since a smooth baseline's grid reaches the latest time.
    rows = analysis.but(analysis.people.head(150).sort_values("first", ascending=False)).table
    for period in {"times": analysis.at(70)}, {"within": analysis.at(30), "event_free_at": "first"}:
        many, few = (analysis.fit.predict_risk(x, **period) for x in (rows, rows.head(3)))
        limits = ["risk", "lower", "upper"]
        assert_allclose(many[limits].head(3), few[limits], rtol=0, atol=1e-4)


def weights_are_repeated_rows(analysis):
    charts = analysis.charts.assign(chance=np.where(analysis.charts["code"] < np.inf, 1, 0.5))
    plain = analysis.but(fit="npmle", r=world.r_of(analysis.case), groups=False, id=None)
    weighted = plain.but(charts, weights="charts alone")
    repeated = plain.but(
        pd.concat([charts, charts.query("chance < 1")], ignore_index=True), weights=None
    )
    # More rows give splines more knots, and count for more against their prior.
    rtol = 1e-5 if analysis.has_step_risks and analysis.case["form"] != "smooth" else 0.05
    risks = (weighted.risks(x.fit, smooth=False)["risk"] for x in (repeated, weighted))
    assert_allclose(*risks, rtol=rtol)
    question = {"within": plain.at(10), "event_free_at": "first", "smooth": False}
    one, other = (x.fit.average_risk(x.cohort, **question) for x in (weighted, repeated))
    assert_allclose(one["estimate"], other["estimate"], rtol=rtol)


def the_equation_gives_the_risks(analysis):
    if analysis.case["blanks"] == "category":  # the recipe's reader takes "missing" for a blank
        return
    if analysis.is_more_than_terms:
        with pytest.raises(dc.DataError, match="a table cannot hold it"):
            analysis.fit.equation()
        return
    equation = analysis.fit.equation(analysis.at(np.arange(45, 65.1, 0.25)), smooth=True)
    rows = analysis.covariates(analysis.typical)
    rows["stratum"] = {None: "", "one": rows["ward"], "two": rows["ward"] + ", " + rows["region"]}[
        analysis.case["strata"]
    ]
    rows = rows.assign(**{f"age ** {k}": rows["age"] ** k for k in (2, 3)})
    tolerance = (
        0.15 if analysis.case["r"] == "estimated" else 0.1 if analysis.is_posterior else 0.01
    )
    by_hand, ends = ByHand(equation), analysis.at([45, 65])
    risks = [by_hand.risk(row, *ends, "stratum") for row in rows.to_dict("records")]
    assert_allclose(risks, analysis.risks(smooth=True)["risk"], rtol=tolerance)


def a_fit_is_judged_on_strangers_as_its_risks_are(analysis):
    people = world.draw_people(analysis.case, 1_500, 7)
    others = analysis.but(world.review(analysis.case, people, 800))
    risk = analysis.fit.predict_risk(others.table, within=others.at(10), event_free_at="first")
    others = others.but(others.people.assign(risk=risk["risk"].to_numpy()))
    one, other = (evaluated(others, model) for model in (analysis.fit, "risk"))
    assert not one.corrected
    assert_allclose(
        metrics_of(one)["estimate"], metrics_of(other)["estimate"], rtol=0.01, atol=1e-3
    )


def a_subgroup_is_judged_as_a_cohort_of_its_own(analysis):
    risk = world.true_risk(analysis.case, analysis.people, 45, 60)
    whole = analysis.but(analysis.people.assign(risk=risk))
    question = {"within": whole.at(10), "event_free_at": "first"}
    own = metrics_of(evaluated(whole, "risk", by="sex", **question)).query("group == 'male'")
    alone = metrics_of(evaluated(whole.but(whole.people.query("sex == 'male'")), "risk"))
    assert_allclose(own[["estimate", "se"]], alone[["estimate", "se"]], rtol=1e-6)


def every_fit_is_corrected_for_its_charts_as_the_npmle_is(analysis):
    def correction(fit):
        risk = fit.predict_risk(analysis.table, within=analysis.at(10), event_free_at="first")
        apparent = analysis.but(analysis.people.assign(risk=risk["risk"].to_numpy()))
        one, other = (metrics_of(evaluated(apparent, model)) for model in (fit, "risk"))
        return (one["estimate"] - other["estimate"]) / one["se"]

    if analysis.case["fit"] != "npmle" or analysis.case["model"] != "transformation":
        plain = analysis.but(fit="npmle", r=world.r_of(analysis.case), model="transformation")
        npmle = plain.fit_to(analysis.cohort, analysis.formula.replace("(1 | site)", "site"))
        own, expected = correction(analysis.fit), correction(npmle)
        # With weights and no fixed r, a posterior is so wide that its risks follow the charts less.
        if analysis.case["weights"] and analysis.case["r"] == "estimated":
            expected *= np.clip(own["auc"] / expected["auc"], 0.1, 1)
        assert (abs(own - expected) < 0.3 + 0.6 * abs(expected)).all(), (own, expected)


def a_sharp_prior_on_r_is_corrected_as_that_r_is(analysis):
    if analysis.case["r"] != "estimated":
        return
    few = analysis.but(world.review(analysis.case, analysis.people, 150), fit="bayes")
    corrections = []
    for r in (pm.LogNormal.dist(np.log(4), 0.02), 4):
        fit = dc.fit_bayes(few.cohort, "x + sex + site + ward + region", r, seed=1, draws=3000)
        risk = fit.predict_risk(few.table, within=few.at(10), event_free_at="first")
        apparent = few.but(few.people.assign(risk=risk["risk"].to_numpy()))
        one, other = (metrics_of(evaluated(apparent, model))["estimate"] for model in (fit, "risk"))
        corrections.append((one - other)["brier"])
    assert corrections[0] == pytest.approx(corrections[1], rel=0.12), corrections


def counts_are_those_of_the_table(analysis):
    case, fit, charts = analysis.case, analysis.fit, analysis.charts
    counted, table = charts.query("onset > entry and last > entry"), fit.table()
    assert table.index.is_unique
    for sex in ("female", "male"):
        own = counted[counted["sex"] == sex]
        rows = table.loc[table.index.str.contains(f"sex: {sex}"), ["patients", "onsets"]]
        assert len(rows) == 1 + (case["form"] == "interaction")
        assert (rows == [len(own), np.isfinite(own["onset"]).sum()]).all(axis=None)
    if analysis.is_illness_death or case["death"] == "after it":
        assert analysis.risks()["death_counted"].all()
    elif case["death"]:
        deaths = len(charts.query("death == last and onset > last"))
        assert (analysis.risks()["death_counted"] == (deaths > 0)).all()
        assert (f"{deaths:,} labeled patients died before" in str(fit)) == (deaths > 0)


def numbers_at_risk_are_those_under_observation(analysis):
    case, charts = analysis.case, analysis.charts
    ax = dc.fit_npmle(analysis.but(outcome="status", id=None).cohort, "1").plot_incidence()
    ages, shown = ax.get_xticks() / analysis.at(1), [x.get_text() for x in ax.texts[2:]]
    free = charts.query("onset > first")
    start, end = free["first" if case["window"] else "entry"], free[["onset", "last"]].min(axis=1)
    expected = [np.sum((start <= age) & (age <= end)) for age in ages]
    assert_allclose([int(x.replace(",", "")) for x in shown], expected, atol=1)


def new_groups_differ_from_each_other(analysis):
    if analysis.case["groups"]:
        new, question = analysis.covariates(analysis.typical), {"event_free_at": analysis.at(45)}
        vary = {"site": ["new", "newer"]}
        if not analysis.is_posterior:
            with pytest.raises(dc.DataError, match="groups that have no charts"):
                analysis.fit.average_risk(new, analysis.at(65), vary=vary, **question)
            return
        se = analysis.fit.average_risk(new, analysis.at(65), vary=vary, **question)["se"]
        assert se.iloc[2] > 0.8 * se.iloc[0]


def a_covariate_from_the_charts_gives_the_supervised_fit(analysis):
    if analysis.case["fit"] == "ssl":
        table = analysis.table
        cohort = analysis.cohort_of(table.assign(x=table["x"].where(table["reviewed"])))
        fit = analysis.fit_to(cohort, "x + sex", missing="indicator")
        alone = analysis.but(fit="npmle")
        assert_allclose(fit.coef, alone.fit_to(alone.cohort, "x + sex").coef)
