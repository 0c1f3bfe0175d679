"""The data for ArviZ's checks, on whichever generation is installed."""

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from tests.helpers import FORMULA, cohort_of, entered

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def late(paper):
    cohort = cohort_of(entered(paper.frame), entry="entry")
    return dc.fit_bayes(cohort, f"{FORMULA} + strata(clinic)", 1, semi_supervised=True, seed=1)


@pytest.fixture(scope="module")
def late_charts(paper):
    cohort = cohort_of(entered(paper.frame), entry="entry")
    return dc.fit_bayes(cohort, f"{FORMULA} + strata(clinic)", 1, seed=1)


@pytest.fixture(scope="module")
def wrong(paper):
    """Most of the left-censored are recorded as having their onset at the first visit."""
    rows = paper.frame
    rows.loc[rows["status"] == "left", "status"] = "exact"
    cohort = cohort_of(rows, placeholders={"time": []})
    return dc.fit_bayes(cohort, FORMULA, 1, seed=1, chains=2)


def parts(data):
    drawn = np.concatenate(data.posterior_predictive["onset"].to_numpy())
    return data.observed_data["onset"].to_numpy(), drawn


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "late_charts"])
def test_the_loo_pit_of_a_right_model_is_uniform(request, name):
    data = request.getfixturevalue(name).to_arviz("loo_pit")
    pit = az.loo_pit(data, y="onset") if OLD else az.loo_pit(data)["onset"]
    assert stats.kstest(np.asarray(pit), "uniform").pvalue > 0.05


def test_the_density_is_that_of_the_exact_onsets(fit, paper):
    seen, drawn = parts(fit.to_arviz("ppc_dist"))
    assert_allclose(seen[~np.isnan(seen)], paper.frame.query("status == 'exact'")["time"])
    assert stats.ks_2samp(seen[~np.isnan(seen)], drawn[~np.isnan(drawn)]).pvalue > 0.05


@pytest.mark.parametrize("name", ["fit", "late", "wrong"])
def test_kaplan_meier_lies_among_the_replicates_if_the_model_holds(request, name):
    data = request.getfixturevalue(name).to_arviz("ppc_censored")
    (seen, drawn), status = parts(data), data.constant_data["onset"].to_numpy()
    times = np.quantile(seen[status == 1], [0.1, 0.3, 0.5, 0.9])
    estimate = stats.ecdf(stats.CensoredData.right_censored(seen, status == 0)).cdf.evaluate(times)
    lower, upper = np.quantile((drawn[..., None] <= times).mean(axis=1), [0.01, 0.99], axis=0)
    assert ((lower < estimate) & (estimate < upper)).all() == (name != "wrong")
    assert (np.diff(drawn) > 0).all()


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # within ArviZ 0.23
def test_the_plots_draw(fit):
    if OLD:
        assert az.plot_loo_pit(fit.to_arviz("loo_pit"), y="onset").lines
        assert az.plot_ppc(fit.to_arviz("ppc_dist"), num_pp_samples=5).lines
        return
    for kind in ("loo_pit", "ppc_censored", "ppc_dist"):
        assert getattr(az, f"plot_{kind}")(fit.to_arviz(kind)).viz["figure"].item().axes[0].lines


def test_the_priors_and_the_likelihood_with_the_codes_make_up_the_posterior(late):
    data, model = late.to_arviz("psense"), late.model
    assert set(data.log_likelihood.data_vars) == {"onset", "unlabeled"}
    groups = data.log_prior, data.log_likelihood
    total = sum(x[0, 0].item() for group in groups for x in group.data_vars.values())
    point = {name: x[0, 0].to_numpy() for name, x in data.posterior.data_vars.items()}
    point["slopes_softplus__"] = np.log(np.expm1(point.pop("slopes")))
    assert total == pytest.approx(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point))

    def sensitivity(names):
        if OLD:
            return az.psens(data, component="likelihood", component_var_names=names)["beta"]
        return az.psense(data, group="likelihood", group_var_names=names)["beta"]

    assert (sensitivity(["onset", "unlabeled"]) > sensitivity(["unlabeled"])).all()
