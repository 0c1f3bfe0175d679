"""The codes as imputed terms, on draws that need no sampler, and then in whole fits."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl.bayes._imputed import Imputation, imputed_cohort
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.results._coefficients import model_of
from tests.bayes.test_hazard import proportional
from tests.helpers import FORMULA, cohort_of

EHR = "age + sex + race"


def pilot_of(cohort):
    draws = model_of(dc.fit_bayes(cohort, EHR, seed=0, chains=2)).posterior
    return prepare(cohort, EHR, whole_cohort=True), draws


def test_a_small_sample_stands_for_the_cohort_at_draws_that_it_has_not_seen():
    sample, draws = pilot_of(dc.simulate("ehr", 600, 30_000, seed=1))
    pilot, others = draws[:1000:5], draws[1000::10]
    imputed = imputed_cohort(sample, pilot, 1.0)
    assert 1 < imputed.power < 4
    assert len(imputed.weights) < 3000
    weights = np.full(len(sample), 600 / len(sample)) - np.isin(
        range(len(sample)), sample.records.labeled
    )
    [whole], _ = Imputation(sample, pilot).totals(others, weights[None])
    own = imputed.weights @ imputed.terms.at(others)
    assert np.corrcoef(own, whole)[0, 1] > 0.99


def test_a_useless_code_adds_nothing():
    cohort = dc.simulate("ehr", 600, 5000, sensitivity=0, false_code_rate=0.01, seed=1)
    sample, draws = pilot_of(cohort)
    imputed = imputed_cohort(sample, draws[::10], 1.0)
    assert imputed.power == 1
    assert not imputed.weights.any()
    assert not imputed.loadings.any()


@pytest.mark.slow
def test_it_agrees_with_the_learned_estimator_and_pickles_no_unlabeled_patient():
    cohort = dc.simulate("ehr", seed=2)
    fit = dc.fit_bayes(cohort, EHR, semi_supervised=True, cumulative_hazard=proportional, seed=1)
    ssl = dc.fit_ssl(cohort, EHR)
    assert_allclose((fit.coef - ssl.coef) / ssl.se, 0, atol=0.6)
    assert (fit.se > 0.9 * ssl.se).all()
    assert (fit.se < 0.85 * ssl["SL"].se).all()
    packed = pickle.dumps(fit)
    others = cohort.frame.query("onset_status.isna()")["last_visit"].to_numpy()
    charts = model_of(fit).labeled  # a few of whose times are tied with those of others
    others = np.setdiff1d(
        others, np.r_[charts.outcome.time, charts.window.first, charts.window.last]
    )
    for start in range(8):
        found = np.frombuffer(packed, np.int64, (len(packed) - start) // 8, start)
        assert not np.isin(others.view(np.int64), found).any()
    assert str(pickle.loads(packed)) == str(fit)
    assert "log_likelihood" not in fit.idata
    with pytest.raises(dc.DataError, match="loo cannot honour semi_supervised=True"):
        fit.loo()


@pytest.mark.slow
def test_a_curved_predictor_takes_the_codes_with_changes():
    cohort = dc.simulate("ehr", 800, 8000, seed=3)
    frame = cohort.frame.assign(k=cohort.frame.index + 1, drug=0)
    changes = pd.DataFrame({"k": frame["k"], "time": frame["first_visit"] + 3, "drug": 1})[::2]
    onset, code = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    changing = dc.Cohort(frame, onset, code, entry="first_visit", id="k", changes=changes)

    def predictor(data):
        eta = data.covariates @ pm.Normal("b", 0, 1.5 / data.scale, dims="term")
        return eta + pm.Normal("bend", 0, 0.2) * data.encode("scale(age)")[:, 0] ** 2

    options = {"predictor": predictor, "seed": 1, "chains": 2}
    charts, both = (
        dc.fit_bayes(changing, f"{EHR} + drug", semi_supervised=x, **options).summary()
        for x in (False, True)
    )
    truth = pd.Series({"drug": 0, "bend": 0} | cohort.truth.drop("age").to_dict())
    assert_allclose(((both["estimate"] - truth) / both["se"]).dropna(), 0, atol=3)
    assert (both["se"] / charts["se"])[truth.index].mean() < 0.9


def test_other_outcomes_cannot_be_observed_under_the_old_evidence(frame):
    cohort = cohort_of(frame)
    data = dc.bayes.model_data(cohort, FORMULA)
    with pm.Model(coords=data.coords) as by_hand:
        beta = pm.Normal("beta", dims="term")
        dc.bayes.semi_supervised_factor(cohort, FORMULA, beta)
        baseline = dc.bayes.spline_baseline(data)
        dc.bayes.DoublyCensored("onset", data.covariates @ beta, baseline, observed=data.bounds)
    for model in (by_hand, dc.build_model(cohort, FORMULA, semi_supervised=True)):
        pm.observe(model, {"onset": data.bounds}).logp()
        with pytest.raises(dc.DataError, match="made for its own outcomes"):
            pm.observe(model, {"onset": data.bounds[::-1].copy()}).logp()
    pm.observe(dc.build_model(cohort, FORMULA), {"onset": data.bounds[::-1].copy()}).logp()


def test_the_factor_refuses_changes_above_r_0(frame):
    frame = frame.assign(k=frame.index + 1, drug=0)
    changes = pd.DataFrame({"k": frame["k"], "time": frame["first_visit"] + 0.1, "drug": 1})[::2]
    cohort = cohort_of(frame, id="k", changes=changes)
    with pm.Model(), pytest.raises(dc.DataError, match="r > 0 cannot honour changes="):
        dc.bayes.semi_supervised_factor(cohort, "drug", pm.Normal("beta", shape=1), 1)
