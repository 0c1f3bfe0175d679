"""The posterior of the illness-death model."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import bayes_dcssl as dc
from bayes_dcssl.illness_death._posterior import log_probabilities
from benchmarks._registry import Registry
from tests.illness_death.test_likelihood import RATES, constant, likelihood_of

PERIOD = {"times": 85, "event_free_at": 65}


def test_its_likelihood_is_the_one_in_numpy():
    likelihood, _, theta = likelihood_of(Registry().draw(0, 80, 80), constant(RATES), strata=2)
    theta, parameters = (
        theta + np.random.default_rng(0).normal(0, 0.2, len(theta)),
        likelihood.parameters,
    )
    eta = map(pt.as_tensor, theta[parameters.coefficients] @ likelihood.seen.covariates.T)
    graph = log_probabilities(likelihood, pt.as_tensor(theta[parameters.baselines]), list(eta))
    assert_allclose(graph.eval(mode=Mode("py", None)), likelihood.log_probabilities(theta), 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_dcssl.ConvergenceWarning")
def test_a_sites_risk_allows_for_its_own_mortality(tmp_path):
    design = Registry(effects=((0, -1), (0, 1), (0.3, 0), (-0.3, 0)))
    cohort, short = design.draw(0, 600, 8_000), {"chains": 2, "draws": 300, "tune": 200}
    fit = dc.fit_illness_death(cohort, "z + (1 | site)", method="bayes-ssl", seed=0, **short)
    new = pd.DataFrame({"z": 1, "site": [0, 1, 99]})
    table = fit.predict_risk(new, level=0.995, **PERIOD)
    truths = [design.truth(1, 65, 85, site)["risk"] for site in (0, 1)]
    assert ((table["lower"][:2] < truths) & (table["upper"][:2] > truths)).all()
    assert table["lower"][0] > table["upper"][1]
    assert np.argmax(table["upper"] - table["lower"]) == 2
    fixed = dc.fit_illness_death(cohort, "z + C(site)").transitions.xs("z", level="term")
    assert_allclose(
        (fit.transitions["estimate"].to_numpy() - fixed["estimate"]) / fixed["se"], 0, atol=0.6
    )
    assert_allclose(fit.transitions["se"], fixed["se"], rtol=0.3)
    assert fit.contrast("site_death[1] - site_death[0]")["estimate"].item() == pytest.approx(
        2, abs=0.4
    )
    assert fit.plot_groups("site_death").get_ylabel() == "site_death"
    states = fit.predict_states(new[:1], **PERIOD)
    assert states["ill"].item() == pytest.approx(design.truth(1, 65, 85)["ill"], abs=0.06)
    fit.save(tmp_path / "fit")
    for copy in dc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(copy.predict_risk(new, level=0.995, **PERIOD), table)
    assert_allclose(
        fit.risk_draws(new[:2], **PERIOD).mean(["chain", "draw"])[:, 0], table["risk"][:2], 1e-4
    )
