"""What users do with ``fit.model`` and ``fit.idata``, for every form of model."""

import pickle
import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import FORMULA, cohort_of, entered, with_bounds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The effect of Potentials"),
    pytest.mark.filterwarnings("ignore::bayes_dcssl.ConvergenceWarning"),  # the runs are short
]
# Between them, the last two have every part that a model can have.
FORMS = {
    "plain": {"formula": FORMULA},
    "no terms": {"formula": "1"},
    "groups": {
        "formula": f"{FORMULA} + (1 + z1 | region/site) + strata(clinic)",
        "semi_supervised": True,
        "correlated": True,
    },
    "frailties": {
        "formula": FORMULA,
        "baseline": "jumps",
        "r": pm.Gamma.dist(20, 40),
        "priors": {"z1": pm.Laplace.dist(0, 1)},
        "frailty": True,
    },
}


def quick():
    """Uncompiled, since each of these graphs is used once. PyMC writes to the mapping."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.fixture(scope="module")
def fitted():
    frame = dc.simulate("paper", 100, 400, beta=(1.5, -0.5), seed=3).frame
    frame = entered(frame).assign(site=frame.index % 2, region=np.resize(list("aabbcc"), 500))
    cohort = cohort_of(with_bounds(frame, 0.5, 0.3), outcome=dc.Interval("lo", "hi"), entry="entry")
    return {
        name: dc.fit_bayes(cohort, **form, seed=1, chains=2, draws=300, target_accept=0.9)
        for name, form in FORMS.items()
    }


@pytest.fixture(params=FORMS)
def fit(request, fitted):
    return fitted[request.param]


def test_a_posterior_predictive_draws_only_the_onsets(fit, caplog):
    some = fit.idata.sel(draw=slice(49))
    with caplog.at_level("INFO", logger="pymc"):
        drawn = pm.sample_posterior_predictive(
            some, fit.model, random_seed=0, progressbar=False, **quick()
        ).posterior_predictive["onset"]
    assert [x for x in caplog.messages if x.startswith("Sampling")] == ["Sampling: [onset]"]
    observed = np.isinf(fit.idata.observed_data["onset"])
    assert_allclose(
        np.isinf(drawn).mean(["chain", "draw", "patient"]), observed.mean("patient"), atol=0.06
    )


def test_prior_draws_have_the_posteriors_variables(fit):
    prior = pm.sample_prior_predictive(3, model=fit.model, random_seed=0, **quick())
    assert prior.prior_predictive["onset"].shape == (1, 3, *fit.idata.observed_data["onset"].shape)
    for name, draws in prior.prior.data_vars.items():
        assert draws.shape[2:] == fit.idata.posterior[name].shape[2:]


def test_pymc_computes_the_same_log_likelihood(fit):
    some = fit.idata.sel(draw=slice(2))
    theirs = pm.compute_log_likelihood(
        some, model=fit.model, extend_inferencedata=False, progressbar=False, **quick()
    )["onset"]
    assert theirs.shape == (2, 3, len(fit.model.coords["patient"]))
    if "log_likelihood" in some:
        assert_allclose(theirs, some.log_likelihood["onset"], atol=1e-8)
    assert np.isfinite(theirs).all()


def test_netcdf(fit, tmp_path):
    fit.idata.to_netcdf(path := str(tmp_path / "draws.nc"))
    again = az.from_netcdf(path)
    for name, draws in fit.idata.posterior.data_vars.items():
        assert again.posterior[name].equals(draws)


def test_pickling(fit):
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert again.summary().equals(fit.summary())
    assert again.model.named_vars.keys() == fit.model.named_vars.keys()


def test_a_pickled_model_has_its_density_in_another_process(fitted):
    script = (
        "import pickle, sys; model = pickle.load(sys.stdin.buffer).model\n"
        "print(model.compile_logp(mode='FAST_COMPILE')(model.initial_point(0)))"
    )
    fit = fitted["groups"]
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(fit), capture_output=True, check=True
    )
    expected = fit.model.compile_logp(mode="FAST_COMPILE")(fit.model.initial_point(0))
    assert float(done.stdout) == pytest.approx(expected)


@pytest.mark.parametrize(("form", "sampler"), [("groups", "nutpie"), ("frailties", "pymc")])
@pytest.mark.filterwarnings("ignore:.*is faster on contiguous arrays")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflows in PyMC's first steps
def test_pm_sample_finds_the_same_posterior(fitted, form, sampler):
    fit = fitted[form]
    idata = pm.sample(
        100, tune=150, chains=1, model=fit.model, nuts_sampler=sampler, random_seed=1,
        progressbar=False, compute_convergence_checks=False,
    )  # fmt: skip
    assert_allclose((idata.posterior["beta"][0].mean("draw") - fit.coef) / fit.se, 0, atol=0.7)


def test_a_prior_that_rests_on_pm_data_is_not_redrawn():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, pm.Data("width", 100.0))
        pm.Normal("y", mean, observed=np.full(20, 5.0))
    idata = dc.bayes.sample(model, seed=1, draws=100, chains=2)
    drawn = pm.sample_posterior_predictive(
        idata, model, random_seed=0, progressbar=False, **quick()
    )
    assert drawn.posterior_predictive["y"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("sampler", "formula"), [("pymc", "sex"), ("numpyro", "sex + (1 | site)")])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # overflows in PyMC's first steps
def test_another_sampler_gives_a_fit(sampler, formula):
    cohort = dc.simulate("ehr", 500, 3000, n_sites=4, site_sd=0.5, seed=1)
    options = {"semi_supervised": True, "seed": 1, "chains": 2, "cores": 1, "draws": 400}
    usual, other = (
        dc.fit_bayes(cohort, formula, **options, target_accept=0.9, **more)
        for more in ({}, {"nuts_sampler": sampler, "tune": 400})
    )
    assert_allclose((other.coef - usual.coef) / usual.se, 0, atol=0.4)
    new = {"sex": "male", "site": "S1"}
    assert_allclose(*(x.predict_risk(new, 70)["risk"] for x in (other, usual)), rtol=0.1)
    assert {"diverging", "energy", "lp"} <= {*other.idata.sample_stats}
