"""What must be true of every analysis. Each public function takes one, and is one test."""

import pickle
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world
from tests.combinations.analysis import SECRET
from tests.results.test_equation import ByHand

# A truth is found if it is within this many SEs. Each run makes a few hundred such comparisons.
SES = 4


def _scores(table, truth):
    """How many SEs each risk is from a truth, on the scale of its interval."""
    risk, lower, upper, truth = (
        np.log(-np.log1p(-np.asarray(x, float)))
        for x in (table["risk"], table["lower"], table["upper"], truth)
    )
    return (risk - truth) / ((upper - lower) / 3.92)


def _assert_same_risks(analysis, one, other):
    """To rounding, or for two posteriors, to Monte Carlo error."""
    apart, wider = (0.4, 0.3) if analysis.is_posterior else (0.01, 0.005)
    assert_allclose(_scores(one, other["risk"]), 0, atol=apart)
    assert_allclose(one.eval("upper - lower"), other.eval("upper - lower"), rtol=wider)


def _judged(analysis, model, cohort=None, **question):
    question = question or {"within": analysis.at(10), "event_free_at": "first"}
    return dc.evaluate(cohort or analysis.cohort, {"model": model}, **question)


def _metrics(evaluation):
    return evaluation.table.set_index("metric")


def _check(fit, replicates):
    return fit.check(replicates=replicates) if isinstance(fit, dc.BayesFit) else fit.check()


def _large(analysis, charts):
    people = world.draw_people(analysis.case, 20_000, 99)
    return analysis.but(world.review(analysis.case, people, charts))


# The truth


def the_fit_finds_the_true_risks(analysis):
    truth = world.true_risk(analysis.case, analysis.typical, 45, 65, of_fit=True)
    # With weights and no fixed r there is no factor to narrow a tempered posterior.
    widest = 12 if analysis.case["weights"] and analysis.case["r"] == "estimated" else 6
    for smooth in (False, True):
        table = analysis.risks(smooth=smooth)
        assert_allclose(_scores(table, truth), 0, atol=SES)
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
                _scores(own.set_axis(["risk", "lower", "upper"], axis=1), truth), 0, atol=SES
            )
        ratio = analysis.fit.mortality_ratio(level=0.9999).iloc[0]
        assert ratio["lower"] < 1 < ratio["upper"]


def a_large_cohort_gives_the_true_average(analysis):
    large = _large(analysis, 8_000).but(fit="npmle", groups=False, r=world.r_of(analysis.case))
    fit = large.fit_to(large.cohort, analysis.formula.replace("(1 | site)", "site"))
    found = fit.average_risk(large.cohort, large.at(65), event_free_at=large.at(45)).iloc[0]
    everyone = world.draw_people(analysis.case, 20_000, 99).assign(first=0.0)
    truth = world.true_risk(analysis.case, everyone, 45, 65, of_fit=True).mean()
    assert found["estimate"] == pytest.approx(truth, abs=SES * found["se"])
    assert found["se"] < 0.04 * truth


def true_risks_are_calibrated(analysis):
    case, people = analysis.case, _large(analysis, 8_000).people
    first, start = people["first"].to_numpy(), people["entry"].clip(lower=0).to_numpy()
    large = analysis.but(
        people.assign(
            risk_within=world.true_risk(case, people, first, first + 10),
            risk_by=world.true_risk(case, people, start, 62),
        )
    )
    for result in _judged(large, "risk_within"), _judged(large, "risk_by", times=large.at(62)):
        table = _metrics(result).loc[["observed_over_expected", "calibration_slope"]]
        assert_allclose((table["estimate"] - 1) / table["se"], 0, atol=SES)
        assert (table["se"] < 0.1).all()


def the_checks_pass_a_right_model(analysis):
    # No replicate is as far out as a cohort that fails for a reason. Among the hundreds of checks
    # of a run, one may outdo 400 by chance, so it must then outdo ten times as many.
    for replicates in (400, 4000):
        table = _check(analysis.fit, replicates).table
        tests = table.index.str.match("prop|left|choice|mortality|prevalent")
        least = np.where(tests, 1e-4, 1.5 / (1 + replicates))
        if (table["tail_probability"] > least).all():
            return
    pytest.fail(str(table))


def the_checks_pass_it_among_many_charts_whose_records_end_with_the_onset(analysis):
    case = analysis.case
    if case["fit"] == "bayes" and case["ending"] == "soon after onset" and case["r"] != "estimated":
        plain = dict.fromkeys(["weights", "strata", "blanks", "groups"])
        plain = analysis.but(**plain, window=True, form="linear", baseline="spline")
        the_checks_pass_a_right_model(_large(plain, 4_000))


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


# Two routes to one answer


def another_basis_gives_the_same_risks(analysis):
    _assert_same_risks(analysis, analysis.risks(), analysis.but(basis=1).risks())


def a_start_of_zero_is_no_start(analysis):
    new, time = analysis.covariates(analysis.typical), analysis.at(62)
    one, other = (analysis.fit.predict_risk(new, time, event_free_at=x) for x in (None, 0))
    assert_allclose(one["risk"], other["risk"], rtol=1e-5)
    if not analysis.case["entry"]:
        one, other = (
            _judged(analysis, analysis.fit, times=time, event_free_at=x) for x in (None, 0)
        )
        assert one.population.equals(other.population)
        assert_allclose(_metrics(one)["estimate"], _metrics(other)["estimate"], rtol=1e-4)


def within_is_a_later_time(analysis):
    new = analysis.covariates(analysis.typical).assign(now=analysis.at(45))
    table = analysis.fit.predict_risk(new, within=analysis.at(20), event_free_at="now")
    assert_allclose(table["risk"], analysis.risks()["risk"], rtol=1e-5)


def risks_summarise_their_draws(analysis):
    if analysis.is_posterior:
        new, at = analysis.covariates(analysis.typical), analysis.at
        draws = analysis.fit.risk_draws(new, at(65), event_free_at=at(45), smooth=True)[..., 0]
        table, pooled = analysis.risks(smooth=True), np.concatenate(draws.to_numpy())
        _assert_same_risks(
            analysis,
            table,
            table.assign(
                risk=pooled.mean(axis=0),
                lower=np.quantile(pooled, 0.025, axis=0),
                upper=np.quantile(pooled, 0.975, axis=0),
            ),
        )


def a_predictor_that_restates_the_formula_gives_its_fit(analysis):
    # The codes inform each site's effect only if the formula makes it.
    if analysis.predictor and not (analysis.case["groups"] and analysis.case["fit"] == "bayes-ssl"):
        # A short run's correction for its own charts is out by up to a third of an SE.
        both = analysis, analysis.but(form="linear")
        own, usual = (x.fit_to(x.cohort, x.formula, draws=1200) for x in both)
        assert_allclose((own.coef - usual.coef) / usual.se, 0, atol=0.35)
        assert_allclose(own.se, usual.se, rtol=0.2)
        _assert_same_risks(analysis, analysis.risks(own), analysis.risks(usual))
        one, other = (_metrics(_judged(analysis, fit)) for fit in (own, usual))
        assert_allclose((one["estimate"] - other["estimate"]) / other["se"], 0, atol=0.25)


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
    rtol = 0.05 if analysis.is_illness_death else 1e-5
    assert_allclose(weighted.risks(repeated.fit)["risk"], weighted.risks()["risk"], rtol=rtol)
    question = {"within": plain.at(10), "event_free_at": "first"}
    one, other = (x.fit.average_risk(x.cohort, **question) for x in (weighted, repeated))
    assert_allclose(one["estimate"], other["estimate"], rtol=rtol)


def the_equation_gives_the_risks(analysis):
    if analysis.case["blanks"] == "category":  # the recipe's reader takes "missing" for a blank
        return
    if analysis.predictor and analysis.case["groups"]:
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
    one, other = (_judged(others, model) for model in (analysis.fit, "risk"))
    assert not one.corrected
    assert_allclose(_metrics(one)["estimate"], _metrics(other)["estimate"], rtol=0.01, atol=1e-3)


def every_fit_is_corrected_for_its_charts_as_the_npmle_is(analysis):
    def correction(fit):
        risk = fit.predict_risk(analysis.table, within=analysis.at(10), event_free_at="first")
        apparent = analysis.but(analysis.people.assign(risk=risk["risk"].to_numpy()))
        one, other = (_metrics(_judged(apparent, model)) for model in (fit, "risk"))
        return (one["estimate"] - other["estimate"]) / one["se"]

    if analysis.case["fit"] != "npmle" or analysis.is_illness_death:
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
        fit = dc.fit_bayes(few.cohort, "x + sex + site + ward + region", r, seed=1, chains=2)
        risk = fit.predict_risk(few.table, within=few.at(10), event_free_at="first")
        apparent = few.but(few.people.assign(risk=risk["risk"].to_numpy()))
        one, other = (_metrics(_judged(apparent, model))["estimate"] for model in (fit, "risk"))
        corrections.append((one - other)["brier"])
    assert corrections[0] == pytest.approx(corrections[1], rel=0.12)


def counts_are_those_of_the_table(analysis):
    case, fit, charts = analysis.case, analysis.fit, analysis.charts
    counted, table = charts.query("onset > entry and last > entry"), fit.table()
    assert table.index.is_unique
    for sex in ("female", "male"):
        own = counted[counted["sex"] == sex]
        rows = table.loc[table.index.str.contains(f"sex: {sex}"), ["patients", "onsets"]]
        assert len(rows) == 1 + (case["form"] == "interaction")
        assert (rows == [len(own), np.isfinite(own["onset"]).sum()]).all(axis=None)
    if analysis.is_illness_death:
        assert analysis.risks()["death_counted"].all()
    elif case["death"]:
        deaths = len(charts.query("death == last and onset > last"))
        assert (analysis.risks()["death_counted"] == (deaths > 0)).all()
        assert (f"{deaths:,} labeled patients died before" in str(fit)) == (deaths > 0)


def numbers_at_risk_are_those_under_observation(analysis):
    case, charts = analysis.case, analysis.charts
    ax = dc.fit_npmle(analysis.but(outcome="status").cohort, "1").plot_incidence()
    ages, shown = ax.get_xticks() / analysis.at(1), [x.get_text() for x in ax.texts[2:]]
    free = charts.query("onset > first")
    start, end = free["first" if case["window"] else "entry"], free[["onset", "last"]].min(axis=1)
    expected = [np.sum((start <= age) & (age <= end)) for age in ages]
    assert_allclose([int(x.replace(",", "")) for x in shown], expected, atol=1)


def new_groups_differ_from_each_other(analysis):
    if analysis.case["groups"]:
        new, question = analysis.covariates(analysis.typical), {"event_free_at": analysis.at(45)}
        vary = {"site": ["new", "newer"]}
        se = analysis.fit.average_risk(new, analysis.at(65), vary=vary, **question)["se"]
        assert se.iloc[2] > 0.8 * se.iloc[0]


def a_covariate_from_the_charts_gives_the_supervised_fit(analysis):
    if analysis.case["fit"] == "ssl":
        table = analysis.table
        cohort = analysis.cohort_of(table.assign(x=table["x"].where(table["reviewed"])))
        fit = analysis.fit_to(cohort, "x + sex", missing="indicator")
        assert_allclose(fit.coef, analysis.but(fit="npmle").fit_to(cohort, "x + sex").coef)


# What must change nothing


def order_names_units_and_round_off_change_nothing(analysis):
    shuffled = analysis.people.sample(frac=1, random_state=0)
    times = "years" if analysis.case["times"] == "days" else "days"
    other = analysis.but(shuffled, times=times, noise=3e-16, prefix="z", index="range")
    _assert_same_risks(analysis, analysis.risks(), other.risks())
    assert other.fit.table()["onsets"].equals(analysis.fit.table()["onsets"])
    if analysis.case["death"]:
        assert str(other.fit).splitlines()[-1] == str(analysis.fit).splitlines()[-1]


def own_charts_are_known_after_rounding(analysis):
    table = analysis.table.round({"x": 2, "age": 1, "lab": 2})
    if analysis.case["times"] == "years":
        table = table.round(dict.fromkeys(table.select_dtypes(float).columns.drop("chance"), 4))
    for each in analysis.table, table:
        note = str(_judged(analysis, analysis.fit, analysis.cohort_of(each)))
        found = int(note.partition("was fitted to ")[2].split()[0].replace(",", ""))
        assert found >= 0.9 * len(analysis.charts.query("onset > entry"))


def saving_changes_nothing_and_keeps_no_unused_column(analysis):
    fit = analysis.fit
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"), include_patients=True)
        loaded = dc.load(path, **analysis.predictor)
    packed, judged = pickle.dumps(fit), _judged(analysis, fit)
    for copy in loaded, pickle.loads(packed):
        pd.testing.assert_frame_equal(analysis.risks(copy), analysis.risks())
        pd.testing.assert_frame_equal(copy.table(), fit.table())
        assert str(copy) == str(fit)
    assert_allclose(_metrics(_judged(analysis, loaded))["estimate"], _metrics(judged)["estimate"])
    assert SECRET.encode() not in packed + pickle.dumps(judged)


# A result or a DataError


def _every_call(analysis, fit):
    new, question = analysis.table.head(20), {"within": analysis.at(10), "event_free_at": "first"}
    calls = [fit.summary, fit.table, fit.anova, fit.equation, fit.plot, fit.plot_incidence]
    calls += [fit._repr_html_, lambda: dc.compare(fit, ratios=True)]
    calls += [lambda: fit.contrast(f"2 * {fit.coef.index[0]}")] * bool(len(fit.coef))
    calls += [
        lambda: dc.plot_risk(fit.predict_risk(new.head(3), analysis.at([0, 30, 60, 200]))),
        lambda: dc.plot_risk(dc.compare_risks([fit, fit], new.head(3), **question)),
        lambda: fit.predict_risk(new.head(0), analysis.at(60), smooth=True),
        lambda: fit.average_risk(new, **question, vary={"sex": ["female", "male"]}, smooth=True),
        lambda: dc.evaluate(analysis.cohort, fit, **question, smooth=True).plot("roc"),
    ]
    own = {
        dc.NPMLEFit: lambda: (fit.baseline, fit.influence, fit.model_se),
        dc.AugmentedFit: lambda: (fit.baseline, fit.charts_worth(), fit.charts_needed(0.05)),
        dc.MAPFit: lambda: fit.baseline,
        dc.IllnessDeathFit: lambda: (fit.transitions, fit.mortality_ratio(new, analysis.at(70))),
        dc.BayesFit: lambda: (fit.idata, fit.frailty(), fit.plot_groups("site")),
    }
    if isinstance(fit, dc.BayesFit):
        calls += [
            partial(fit.to_arviz, x) for x in ("loo_pit", "ppc_censored", "ppc_dist", "psense")
        ]
        calls += [lambda: fit.risk_draws(new, **question, prior=True)]
    for call in calls + [call for kind, call in own.items() if isinstance(fit, kind)]:
        with suppress(dc.DataError):
            assert call() is not None


def every_call_gives_a_result_or_a_data_error(analysis):
    _every_call(analysis, analysis.fit)
    with suppress(dc.DataError):
        plan = dc.choose_charts(analysis.cohort, "x + sex", 50, seed=0)
        assert plan["chosen"].sum() == 50


def so_does_every_call_with_very_few_charts(analysis):
    for k, (charts, formula) in enumerate([(15, "1"), (25, "x + sex"), (60, analysis.formula)]):
        people = world.review(analysis.case, world.draw_people(analysis.case, 200, k), charts)
        few = analysis.but(people, form="linear" if analysis.predictor else analysis.case["form"])
        if analysis.case["fit"] == "map" or (analysis.is_posterior and k < 2):
            few = few.but(fit="ssl", r=world.r_of(few.case))
        with suppress(dc.DataError), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dc.ConvergenceWarning)
            fit = few.fit_to(few.cohort, formula)
            doubts = [str(x.message) for x in caught if "working model" not in str(x.message)]
            assert fit.converged == (not doubts)
            if few.is_posterior:
                assert all(doubt in str(fit) for doubt in doubts)
            _every_call(few, fit)
            assert _check(fit, 200).verdict


def a_model_of_death_with_no_estimate_is_not_called_converged(analysis):
    if analysis.case["death"] != "at the last visit" or analysis.is_illness_death:
        return
    people = analysis.people
    men_alone = analysis.but(
        people.assign(death=people["death"].where(people["sex"] == "male", np.inf))
    )
    if analysis.case["fit"] not in ("npmle", "ssl"):
        men_alone = men_alone.but(fit="npmle", r=1)
    with pytest.warns(dc.ConvergenceWarning, match="death"):
        assert not men_alone.fit_to(men_alone.cohort, "x + sex").converged


def bad_input_is_named(analysis):
    new, time = analysis.covariates(analysis.typical), analysis.at(60)
    for name in {None: [], "one": ["ward"], "two": ["ward", "region"]}[analysis.case["strata"]]:
        with pytest.raises(dc.DataError, match=f"Column '{name}'"):
            analysis.fit.predict_risk(new.assign(**{name: None}), time)
    tiny = analysis.but(analysis.people.assign(risk=1e-300 * np.exp(analysis.people["x"])))
    assert np.isfinite(_metrics(_judged(tiny, "risk"))["se"]).all()
    if analysis.is_posterior:
        priors = {"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))}
        with pytest.raises(dc.DataError, match="hyperprior"):
            analysis.fit_to(
                analysis.cohort, "x", priors=priors, **dict.fromkeys(analysis.predictor)
            )
