"""Every call gives a result, unless the table of refusals says that it must not."""

import re
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot

import bayes_dcssl as dc
from bayes_dcssl.design._capabilities import ARVIZ_PLOTS, refusal
from tests.combinations import world
from tests.combinations.options import features_of
from tests.combinations.properties.common import check_of, evaluated, metrics_of


def _every_table(result):
    curves = [result.curve(kind) for kind in ("calibration", "roc", "net_benefit")]
    tables = result.differences, result.calibration_error, result.at_thresholds([0.01, 0.2, 0.99])
    return str(result), curves, tables, result.population, result.plot("net_benefit")


def _calls(analysis, fit):
    """Each call that applies to a fit, with its names in the table of refusals."""
    new, question = analysis.table.head(20), {"within": analysis.at(10), "event_free_at": "first"}
    cohort = analysis.cohort
    column = "x" if re.search(r"\bx\b", fit.formula) else "age"
    calls = [fit.summary, fit.table, fit.anova, fit.plot, lambda: fit.plot(min_count=11)]
    calls += [
        fit._repr_html_,
        lambda: dc.compare(fit, ratios=True),
        lambda: dc.plot_risk(fit.predict_risk(new.head(3), analysis.at([0, 30, 60, 200]))),
        lambda: dc.plot_risk(dc.compare_risks([fit, fit], new.head(3), **question)),
        lambda: fit.predict_risk(new.head(0), analysis.at(60)),
        lambda: dc.evaluate(cohort, fit, **question).plot("roc"),
        lambda: _every_table(dc.evaluate(cohort, fit, **question, by="sex")),
        cohort.describe,
    ]
    if len(fit.coef):
        calls += [
            lambda: fit.contrast(f"2 * {fit.coef.index[0]}"),
            lambda: fit.average_risk(new, **question, vary={"sex": ["female", "male"]}),
            lambda: fit.plot_effect("sex"),
            lambda: fit.plot_effect(column, given={"sex": "male"}),
        ]
    else:
        calls += [fit.plot_incidence, lambda: fit.plot_incidence(min_count=11)]
    if "| site" in fit.formula:
        calls += [lambda: fit.plot_groups("site")]
    if not analysis.is_more_than_terms:  # for which see the routes and the truth
        site = {"site": "elsewhere"} if "| site" in fit.formula else {}
        elsewhere = analysis.cohort_of(analysis.table.assign(**site))
        calls += [fit.equation, lambda: fit.equation(include_patients=True)]
        calls += [lambda: fit.recalibrate(elsewhere, slope=False).table()]
    if analysis.roles["surrogates"]:
        calls += [lambda: dc.accuracy(cohort, "ward"), lambda: dc.phenotype(cohort)["probability"]]
    own = {
        dc.RiskFit: lambda: fit.baseline,
        dc.NPMLEFit: lambda: (fit.baseline, fit.influence),
        dc.AugmentedFit: lambda: (fit.baseline, fit.charts_worth(), fit.charts_needed(0.05)),
        dc.MAPFit: lambda: fit.baseline,
        dc.IllnessDeathFit: lambda: (fit.transitions, fit.mortality_ratio(new, analysis.at(70))),
        dc.BayesFit: lambda: (fit.idata, fit.frailty(), fit.to_arviz("psense")),
    }
    named = [([], x) for x in calls + [x for kind, x in own.items() if isinstance(fit, kind)]]
    if isinstance(fit, dc.NPMLEFit):
        named += [(["variance='model'"], lambda: fit.model_se)]
    if isinstance(fit, dc.BayesFit):
        named += [([ARVIZ_PLOTS], partial(fit.to_arviz, x)) for x in ("ppc_censored", "ppc_dist")]
        named += [(["loo", ARVIZ_PLOTS], partial(fit.to_arviz, "loo_pit"))]
        named += [([], lambda: fit.risk_draws(new, **question, prior=True))]
    return named


def _run(call):
    result = call()
    assert result is not None
    if isinstance(result, pd.DataFrame):
        assert not re.search(r"\bnan\b|\de-\d", str(dc.format_table(result, min_count=1)))
        assert dc.format_table(result, min_count=11) is not None
    pyplot.close("all")


def _every_call(analysis, fit):
    for names, call in _calls(analysis, fit):
        if refusal(*names, *features_of(analysis.case)):
            with pytest.raises(dc.DataError, match="cannot honour"):
                call()
        else:
            _run(call)


def every_call_gives_a_result_unless_the_table_refuses_it(analysis):
    _every_call(analysis, analysis.fit)
    if analysis.case["weights"] != "charts alone":
        plan = dc.choose_charts(analysis.cohort, analysis.formula, 50, seed=0, missing="indicator")
        assert plan["chosen"].sum() == 50
    unread = dc.Cohort(
        analysis.table, **analysis.roles | {"outcome": None, "labeled": None, "codes": None}
    )
    assert dc.choose_charts(unread, "x + sex", 50, seed=0)["chosen"].sum() == 50


def with_very_few_charts_every_call_gives_a_result_or_a_data_error(analysis):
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
            for _, call in _calls(few, fit):
                with suppress(dc.DataError):
                    _run(call)
            assert check_of(fit, 200).verdict


def a_model_of_death_with_no_estimate_is_not_called_converged(analysis):
    if analysis.case["death"] != "at the last visit" or analysis.case["model"] != "transformation":
        return
    people = analysis.people
    men_alone = analysis.but(
        people.assign(death=people["death"].where(people["sex"] == "male", np.inf))
    )
    if analysis.case["fit"] not in ("npmle", "ssl"):
        men_alone = men_alone.but(fit="npmle", r=1)
    with pytest.warns(dc.ConvergenceWarning, match="death"):
        assert not men_alone.fit_to(men_alone.cohort, "x + sex").converged


def a_posterior_names_what_mixed_slowly(analysis):
    if analysis.is_posterior and not analysis.is_illness_death:
        with pytest.warns(dc.ConvergenceWarning) as caught:
            fit = analysis.fit_to(analysis.cohort, analysis.formula, draws=15)
        doubts = [str(x.message) for x in caught if x.category is dc.ConvergenceWarning]
        assert all(doubt in str(fit) for doubt in doubts)


def death_is_not_said_to_be_counted_if_no_chart_has_one(analysis):
    if analysis.case["death"] == "at the last visit" and analysis.case["model"] == "transformation":
        people = analysis.people
        own = analysis.but(people.assign(death=people["death"].where(~people["reviewed"], np.inf)))
        own = own.but(own.charts, fit="npmle", r=0, weights=None)
        assert not own.risks()["death_counted"].any()


def a_fit_that_cannot_count_the_deaths_gives_ratios_and_refuses_risks(analysis):
    if analysis.case["death"] != "after it" or analysis.is_illness_death:
        return
    posterior = analysis.but(fit="bayes", baseline="spline", model="transformation")
    for other in (analysis.but(r=1), posterior):
        fit = other.fit_to(other.cohort, "x + sex")
        assert fit.coef["x"] > 2 * fit.se["x"]
        with pytest.raises(dc.DataError, match="Use fit_illness_death"):
            other.risks(fit)
        assert other.risks(fit, ignore_death=True)["risk"].between(0, 1).all()


def a_placeholder_is_refused_until_it_is_named(analysis):
    table, quick = analysis.table, analysis.but(fit="npmle", r=0, model="transformation")
    blank = np.arange(len(table)) % 30 == 0
    coded, clean = (table.assign(age=table["age"].mask(blank, x)) for x in (999, np.nan))
    with pytest.raises(dc.DataError, match="placeholders="):
        quick.fit_to(quick.cohort_of(coded), "age", missing="drop")
    # These onsets are not rounded, so to say that they are exact changes nothing.
    exact = dict.fromkeys(["onset", "onset_time"], "exact")
    named = dc.Cohort(coded, **analysis.roles, placeholders={"age": 999}, date_format=exact)
    fits = (quick.fit_to(x, "age", missing="drop") for x in (named, quick.cohort_of(clean)))
    pd.testing.assert_series_equal(*(fit.coef for fit in fits))


def bad_input_is_named(analysis):
    new, time = analysis.covariates(analysis.typical), analysis.at(60)
    for name in {None: [], "one": ["ward"], "two": ["ward", "region"]}[analysis.case["strata"]]:
        with pytest.raises(dc.DataError, match=f"Column '{name}'"):
            analysis.fit.predict_risk(new.assign(**{name: None}), time)
    tiny = analysis.but(analysis.people.assign(risk=1e-300 * np.exp(analysis.people["x"])))
    assert np.isfinite(metrics_of(evaluated(tiny, "risk"))["se"]).all()
    if analysis.is_posterior:
        priors = {"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))}
        with pytest.raises(dc.DataError, match="hyperprior"):
            analysis.fit_to(
                analysis.cohort, "x", priors=priors, **dict.fromkeys(analysis.predictor)
            )
