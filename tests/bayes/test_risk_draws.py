"""Draws of risks, from the posterior and from the priors, and contrasts of group effects."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc

NEW = pd.DataFrame({"age": 50, "sex": ["female", "male"], "site": "S1"}, index=["she", "he"])


@pytest.fixture(scope="module")
def sites():
    cohort = dc.simulate("ehr", 600, 3000, n_sites=6, site_sd=0.7, seed=1)
    priors = {"beta": pm.Normal.dist(0.3, 0.2), "site_sd": pm.Gamma.dist(400, 1000)}
    priors["intercept"] = pm.Normal.dist(-2, 0.3)
    return dc.fit_bayes(cohort, "sex + (1 | site)", 0, "spline", True, priors, seed=1, chains=2)


def log_hazard(risks):
    return np.log(-np.log1p(-risks.astype(float)))


def test_each_draw_is_that_of_the_parameters(sites):
    draws = sites.risk_draws(NEW, [60, 70])
    assert dict(draws.sizes) == {"chain": 2, "draw": 1000, "patient": 2, "time": 2}
    ratio = log_hazard(draws.sel(patient="he", time=70)) - log_hazard(
        draws.sel(patient="she", time=70)
    )
    assert_allclose(ratio, sites.idata.posterior["beta"][..., 0], atol=1e-4)
    table = sites.predict_risk(NEW, [60, 70])
    assert_allclose(draws.mean(["chain", "draw"]).to_numpy().ravel(), table["risk"], rtol=0.02)


def test_horizons_label_the_times_and_a_time_that_has_passed_is_blank(sites):
    new = NEW.assign(now=[50, 65])
    assert sites.risk_draws(new, within=[5, 10], event_free_at="now")["time"].values.tolist() == [
        5,
        10,
    ]
    with pytest.warns(dc.DataWarning, match="blank"):
        draws = sites.risk_draws(new, 60, event_free_at="now")
    assert np.isnan(draws).mean(["chain", "draw", "time"]).values.tolist() == [0, 1]
    with pytest.raises(dc.DataError, match="limit"):
        sites.risk_draws(new, np.linspace(50, 70, 90_000))


def test_the_priors_risks_owe_nothing_to_the_charts_or_the_codes(sites, tmp_path):
    new = pd.concat([NEW, NEW.head(1).assign(site="S2")])
    she, he, elsewhere = (
        log_hazard(sites.risk_draws(new, 60, prior=True).to_numpy()).reshape(-1, 3).T
    )
    assert stats.kstest(he - she, stats.norm(0.3, 0.2).cdf).pvalue > 0.01
    assert stats.kstest(elsewhere - she, stats.norm(0, 0.4 * 2**0.5).cdf).pvalue > 0.01
    sites.save(tmp_path / "fit")
    with pytest.raises(dc.DataError, match="does not hold its PyMC model"):
        dc.load(tmp_path / "fit").risk_draws(NEW, 60, prior=True)


def test_a_contrast_may_have_group_effects(sites):
    posterior = sites.idata.posterior
    effect = posterior["site_effect"].sel(site_term="Intercept")
    draws = posterior["beta"][..., 0] + effect.sel(site="S1") - effect.sel(site="S2")
    texts = [
        "sex: male + site[S1] - site[S2]",
        "sex[T.male] + Intercept | site[S1] - Intercept | site[S2]",
    ]
    table = sites.contrast(texts)
    assert_allclose(table["hazard_ratio"], np.exp(draws.mean()))
    assert_allclose(table["probability_positive"], (draws > 0).mean())


def test_the_default_priors_give_a_typical_patient_a_risk_that_could_be_printed(ehr):
    fit = dc.fit_bayes(ehr, ehr.formula, seed=1, chains=2, draws=500)
    new = {"age": 45, "sex": "male", "race": "white"}
    prior = fit.risk_draws(new, 65, prior=True).quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    low, first, middle, third, high = prior.to_numpy()
    assert 0.02 < first < middle < 0.5 < third < 0.9
    assert low < 0.02 < 0.9 < high
