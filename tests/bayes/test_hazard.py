"""A fit with cumulative_hazard=, against closed forms and the formula that it restates."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from bayes_dcssl.bayes._graphs import interpreted
from tests.helpers import FORMULA, cohort_of, entered, with_bounds


def weibull(data):
    eta = data.covariates @ pm.Normal("b", dims="term")
    shape, scale = pm.LogNormal("shape"), pm.LogNormal("scale")
    return lambda t: (t / scale) ** shape * pt.exp(eta)


def proportional(data):
    eta = data.covariates @ pm.Normal("b", 0, 1.5 / data.scale, dims="term")
    baseline = dc.bayes.spline_baseline(data)
    return lambda t: pt.exp(baseline.log_cumulative(t) + eta)


def test_the_likelihood_is_scipys_for_every_kind_of_record(frame):
    rows = with_bounds(entered(frame), 0.5, 0.3)
    for roles in ({}, {"entry": "entry"}):
        cohort = cohort_of(rows, outcome=dc.Interval("lo", "hi"), **roles)
        model = dc.build_model(cohort, FORMULA, cumulative_hazard=weibull)
        point = {"b": np.array([0.5, -0.3]), "shape_log__": np.log(1.4), "scale_log__": np.log(2)}
        [logp] = model.compile_logp([model["onset"]], sum=False, mode="FAST_COMPILE")(point)
        data = dc.bayes.model_data(cohort, FORMULA)
        onset = stats.weibull_min(1.4, scale=2 * np.exp(-data.covariates @ point["b"] / 1.4))
        lower, upper = data.bounds.T
        chance = np.where(
            lower == upper, onset.pdf(upper.clip(max=99)), onset.sf(lower) - onset.sf(upper)
        )
        assert_allclose(logp, np.log(chance / (onset.sf(data.entry) if roles else 1)), atol=1e-6)


@pytest.mark.parametrize("formula", ["z1", "z1 + strata(clinic)"])
def test_a_baseline_at_a_tensor_is_that_at_an_array(frame, formula):
    data = dc.bayes.model_data(cohort_of(entered(frame)), formula)
    times, stratum = np.geomspace(1e-3, 50, len(data.bounds)), {"stratum": data.stratum}
    with pm.Model(coords=data.coords) as model:
        baseline, t = dc.bayes.spline_baseline(data), pt.vector(shape=times.shape)
    curves = [baseline.log_cumulative(times, **stratum), baseline.log_hazard(times, **stratum)]
    curves += [baseline.log_cumulative(t), baseline.log_hazard(t)]
    curves += [baseline.log_cumulative(pt.constant(times))]
    curves += [baseline.log_cumulative(t[:, None] * np.array([0, 1]))]
    variables = [model["intercept"], model["slopes"]]
    values = pm.draw(variables, random_seed=0, mode="FAST_COMPILE")
    h, rate, *others = interpreted([t, *variables], curves)(times, *values)
    for one, other in zip([h, rate, h, np.c_[h - np.inf, h]], others, strict=True):
        assert_allclose(one, other)


def like(inner):
    def function(data):
        hazard = weibull(data)
        return lambda t: inner(hazard, t)

    return function


REFUSED = {
    r"falls by the time [\d.]+ in rows? \d": like(lambda hazard, t: pt.exp(-hazard(t))),
    r"negative or not finite by the time [\d.]+ in row": like(lambda f, t: pt.log(f(t))),
    r"not finite by the time [\d.]+ in row": like(lambda f, t: f(t) + pt.sqrt(t - 0.05)),
    r"value in row \d+ at the time [\d.]+ depends": like(lambda f, t: f(t / t.mean())),
    r"does not rise at the onset in row.*first of which": like(lambda f, t: f(pt.minimum(t, 0.01))),
    "levels off at exactly 1": like(lambda hazard, t: -pt.expm1(-hazard(t))),
    "must return a function": lambda data: data.covariates @ pm.Normal("b", dims="term"),
    "one value for each patient": like(lambda hazard, t: hazard(t)[:, None]),
    "only on spline_baseline": dc.bayes.step_baseline,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_no_cumulative_hazard_is_refused_before_sampling(frame, message):
    with pytest.raises(dc.DataError, match=message):
        dc.build_model(cohort_of(frame), FORMULA, cumulative_hazard=REFUSED[message])


def test_forgotten_strata_and_the_wrong_argument_are_refused(frame):
    cohort = cohort_of(entered(frame))
    with pytest.raises(dc.DataError, match="the same in all of them"):
        dc.build_model(cohort, f"{FORMULA} + strata(clinic)", cumulative_hazard=weibull)
    for function in (weibull, proportional):
        with pytest.raises(dc.DataError, match="give (it|the function) as cumulative_hazard="):
            dc.build_model(cohort, FORMULA, predictor=function)


def uncentred(data, stretches):
    eta = data.encode("sbp")[:, 0] * pm.Normal("b", 0, 0.1)
    log_cumulative = dc.bayes.spline_baseline(data).log_cumulative
    return lambda t: pt.exp(
        log_cumulative(t * pt.exp(eta)) if stretches else log_cumulative(t) + eta
    )


def test_an_uncentred_column_cannot_stretch_time(frame):
    cohort = cohort_of(frame.assign(sbp=135 + 15 * frame["z1"]))
    with pytest.raises(dc.DataError, match="reads 'sbp' uncentred"):
        dc.build_model(cohort, "1", cumulative_hazard=partial(uncentred, stretches=True))


@pytest.mark.slow
def test_an_uncentred_column_is_not_held_back_by_the_intercept():
    frame = dc.simulate("paper", 150, 0, seed=1).frame
    cohort = cohort_of(frame.assign(sbp=135 + 15 * frame["z1"]))
    own = dc.fit_bayes(cohort, "1", cumulative_hazard=partial(uncentred, stretches=False), seed=1)
    usual = dc.fit_bayes(cohort, "sbp", seed=1)
    assert abs(own.summary().loc["b", "estimate"] - usual.coef["sbp"]) < 0.15 * usual.se["sbp"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_dcssl.ConvergenceWarning")
def test_a_few_onsets_where_the_fitted_hazard_is_flat_are_refused(frame):
    end = frame.query("status == 'exact'")["time"].quantile(0.9)
    ending = like(lambda hazard, t: hazard(pt.minimum(t, end)))
    with pytest.raises(dc.DataError, match="does not rise at the onset in rows"):
        dc.fit_bayes(cohort_of(frame), FORMULA, cumulative_hazard=ending, seed=0, draws=50)


@pytest.fixture(scope="module")
def fits(mortal):
    options = {"seed": 1, "draws": 2000, "chains": 2}
    formula = "age + race + strata(sex)"
    own = dc.fit_bayes(mortal, formula, cumulative_hazard=proportional, **options)
    return own, dc.fit_bayes(mortal, formula, **options)


@pytest.mark.slow
def test_it_has_the_formulas_table_risks_and_loo(fits, mortal):
    own, usual = fits
    assert_allclose((own.coef - usual.coef) / usual.se, 0, atol=0.2)
    assert own.table()["onsets"].equals(usual.table()["onsets"])
    new = mortal.frame.query("30 < age < 60").head(20)
    for question in (
        {"times": [60, 75], "ignore_death": True},
        {"within": 15, "event_free_at": "first_visit"},
    ):
        one, other = (fit.predict_risk(new, **question) for fit in fits)
        for name, tolerance in {"risk": 0.06, "lower": 0.2, "upper": 0.2}.items():  # Monte Carlo
            gap = (one[name] - other[name]).to_numpy() / (other["upper"] - other["lower"])
            assert_allclose(gap, 0, atol=tolerance)
    one, other = (fit.idata.log_likelihood["onset"].mean(["chain", "draw"]) for fit in fits)
    assert_allclose(one, other, atol=0.06)
    name = "elpd_loo" if az.__version__.startswith("0.") else "elpd"
    assert_allclose(*(getattr(fit.loo(), name) for fit in fits), atol=1)


@pytest.mark.slow
def test_it_has_the_formulas_checks_and_corrected_evaluation(fits, mortal):
    one, other = (fit.check().details for fit in fits)
    for name in ("shares by first visit", "Turnbull curve"):
        assert_allclose(one.loc[name, "expected"], other.loc[name, "expected"], atol=0.006)
    question = {"within": 10, "event_free_at": "first_visit"}
    table = dc.evaluate(mortal, dict(zip("ab", fits, strict=True)), **question).table
    one, other = (table[table["model"] == x].set_index("metric") for x in ["a", "b"])
    assert_allclose((one["estimate"] - other["estimate"]) / other["se"], 0, atol=0.15)


@pytest.mark.slow
def test_a_file_needs_the_same_function(fits, tmp_path):
    fits[0].save(path := tmp_path / "own")
    new = {"age": 50, "race": "white", "sex": ["male", "female"]}
    again = dc.load(path, cumulative_hazard=proportional)
    pd.testing.assert_frame_equal(again.predict_risk(new, 70), fits[0].predict_risk(new, 70))
    assert str(dc.load(path)) == str(fits[0])
    with pytest.raises(dc.DataError, match=r"load\(path, cumulative_hazard=f\)"):
        dc.load(path).predict_risk(new, 70)
    with pytest.raises(dc.DataError, match="Give cumulative_hazard="):
        dc.load(path, predictor=proportional)

    def faster(data):
        hazard = proportional(data)
        return lambda t: hazard(1.1 * t)

    with pytest.raises(dc.DataError, match="no longer gives"):
        dc.load(path, cumulative_hazard=faster)
