"""Each file in models/ samples cleanly and finds the truth of a synthetic cohort."""

import re
import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_dcssl as dc
from benchmarks import own_models
from models import (
    accelerated_failure_time,
    areas,
    changing_effect,
    cure_fraction,
    explicit_frailty,
    latent_onset,
    missing_covariate,
    shrinkage,
    site_effects,
    smooth_effect,
    varying_slopes,
)
from tests.bayes.test_hazard import proportional
from tests.helpers import cohort_of, entered


def posterior(model, **sampler):
    draws = dc.bayes.sample(model, seed=1, chains=2, **sampler).posterior
    return {name: np.concatenate(draws[name].to_numpy()) for name in draws.data_vars}


def assert_covers(draws, truth):
    assert_allclose((draws.mean(axis=0) - truth) / draws.std(axis=0), 0, atol=3)


def fitted(cohort, formula, predictor, **options):
    fit = dc.fit_bayes(cohort, formula, predictor=predictor, seed=1, chains=2, **options)
    return fit, {name: np.concatenate(x.to_numpy()) for name, x in fit.idata.posterior.items()}


@pytest.mark.slow
def test_site_effects():
    cohort = dc.simulate("ehr", 1000, 10_000, site_sd=0.8, seed=1)
    formula = "age + sex + race + (1 | site)"
    fit, draws = fitted(cohort, formula, site_effects.predictor, semi_supervised=True)
    assert_covers(draws["beta"], cohort.truth)
    # Under Student's t, site_sd is a scale and not the SD.
    assert_covers(draws["site_effect"].std(axis=1), np.std(cohort.site_effects))
    assert (fit.se < 0.9 * dc.fit_bayes(cohort, formula, seed=1, chains=2).se).all()


@pytest.mark.slow
def test_varying_slopes():
    slopes = np.linspace(-0.5, 1.5, 12)
    frames = [
        dc.simulate("paper", 40, 0, beta=(b, -0.3), seed=k).frame.assign(site=k)
        for k, b in enumerate(slopes)
    ]
    predictor = partial(varying_slopes.predictor, varying="z1")
    fit, draws = fitted(cohort_of(pd.concat(frames)), "z1 + z2 + (1 + z1 | site)", predictor)
    assert_covers(draws["slope_sd"], slopes.std())
    assert np.corrcoef(draws["slope"].mean(axis=0), slopes)[0, 1] > 0.85
    assert_allclose(fit.coef, draws["beta"].mean(axis=0))


@pytest.mark.slow
def test_unknown_r(capsys):
    runpy.run_module("models.unknown_r", run_name="__main__")
    lower, upper = re.search(r"r is \S+ \((\S+) to (\S+)\)", capsys.readouterr().out).groups()
    assert 0.4 < float(lower) < 1 < float(upper) < 2


@pytest.mark.slow
def test_explicit_frailty():
    cohort = dc.simulate("paper", 200, 0, r=0.5, seed=1)
    draws, npmle = (
        posterior(explicit_frailty.build(cohort, "z1 + z2", 0.5)),
        dc.fit_npmle(cohort, "z1 + z2", 0.5),
    )
    assert_allclose((draws["beta"].mean(axis=0) - npmle.coef) / npmle.se, 0, atol=0.3)


@pytest.mark.slow
def test_shrinkage():
    cohort = dc.simulate("paper", 200, 0, beta=[0.8, -0.6] + [0] * 13, seed=1)
    fit, _ = fitted(cohort, cohort.formula, shrinkage.predictor, target_accept=0.99)
    errors = [
        np.linalg.norm(x.coef - cohort.truth) for x in (fit, dc.fit_npmle(cohort, cohort.formula))
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.slow
def test_smooth_effect():
    frame = dc.simulate("paper", 400, 0, beta=(1, -0.3), seed=1).frame
    cohort = cohort_of(frame.assign(x=np.cbrt(frame["z1"])))  # the true effect is x cubed
    fit, _ = fitted(cohort, "z2", partial(smooth_effect.predictor, column="x"))
    x = np.linspace(-1.2, 1.2, 13)
    curves = np.log(-np.log1p(-fit.risk_draws({"x": x, "z2": 0}, 1)[..., 0].to_numpy()))
    assert np.diff(curves).min() > -1e-5
    assert np.corrcoef(curves.mean(axis=(0, 1)), x**3)[0, 1] > 0.97


@pytest.mark.slow
def test_changing_effect():
    rng, n = np.random.default_rng(0), 800
    x, hazard = rng.integers(0, 2, n), rng.exponential(size=n)
    # The log hazard ratio is 1 until time 0.5, and 0 from then on.
    early = 0.5 * np.exp(x)
    onset = np.where(hazard < early, hazard / np.exp(x), 0.5 + hazard - early)
    rows = pd.DataFrame({"x": x, "first": rng.uniform(0, 0.3, n), "last": 2})
    cohort = dc.Cohort(
        rows.assign(t=np.where(onset < 2, onset, np.nan), read=True),
        "t",
        labeled="read",
        window=("first", "last"),
    )
    own = partial(changing_effect.cumulative_hazard, term="x", cuts=[0.5])
    fit, draws = fitted(cohort, "x", None, cumulative_hazard=own)
    assert fit.check().passed
    # A hazard of one's own that lacks the change is told so.
    check = fitted(cohort, "x", None, cumulative_hazard=proportional)[0].check()
    assert check.table.loc["effects over time", "flagged"]
    assert_covers(draws["effect"], [1, 0])
    assert draws["effect"].std(axis=0).max() < 0.2


@pytest.mark.slow
def test_accelerated_failure_time():
    rng, n = np.random.default_rng(0), 600
    x = rng.normal(size=n)
    onset = np.exp(0.5 * x + 0.4 * rng.normal(size=n))  # log-normal, so not proportional
    rows = pd.DataFrame({"x": x, "first": rng.uniform(0, 0.8, n), "last": 3, "read": True})
    rows["t"] = np.where(onset < 3, onset, np.nan)
    cohort = dc.Cohort(rows, "t", labeled="read", window=("first", "last"))
    own = accelerated_failure_time.cumulative_hazard
    fit, draws = fitted(cohort, "x", None, cumulative_hazard=own)
    assert_covers(draws["log_time_ratio"], 0.5)
    risks = np.concatenate(fit.risk_draws({"x": 1}, [1, 2, 2.9]).to_numpy())[:, 0]
    assert_covers(risks, special.ndtr((np.log([1, 2, 2.9]) - 0.5) / 0.4))


@pytest.mark.slow
def test_cure_fraction_with_the_codes():
    design = own_models.cure(rng := np.random.default_rng(0))
    cohort = own_models.cohort_of(design, rng, False, 400, 4000)
    charts, both = (
        dc.fit_bayes(cohort, design.formula, semi_supervised=x, seed=1, chains=2, **design.options)
        .summary()
        .loc[list(design.truth)]
        for x in (False, True)
    )
    assert_allclose((both["estimate"] - pd.Series(design.truth)) / both["se"], 0, atol=3)
    assert (both["se"] < 0.85 * charts["se"]).all()


@pytest.mark.slow
def test_a_cure_model_starts_where_its_curve_has_levelled_off(capsys):
    runpy.run_path(cure_fraction.__file__, run_name="__main__")
    odds, se = map(float, re.search(r"log_odds +(\S+) +(\S+)", capsys.readouterr().out).groups())
    assert abs(odds - np.log(2)) < 3 * se


@pytest.mark.slow
def test_areas_keep_their_places_and_learn_from_their_codes():
    cohort = dc.simulate("ehr", 1500, 20_000, n_sites=12, site_sd=0.8, seed=2)
    frame, truth = cohort.frame, cohort.site_effects - cohort.site_effects.mean()
    worst = truth.idxmax()
    frame.loc[frame["site"] == worst, ["onset_age", "onset_status"]] = np.nan
    onset, code = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    cohort = dc.Cohort(frame, onset, code, ("first_visit", "last_visit"))
    own = partial(areas.predictor, neighbours=areas.lattice(3, 4))
    formula, effects = "age + sex + race + (1 | site)", []
    for codes in (False, True):
        fit, draws = fitted(cohort, formula, own, semi_supervised=codes)
        effects.append(draws["site_effect"] - draws["site_effect"].mean(axis=1, keepdims=True))
    assert f"site_effect[{worst}]" in fit.summary().index
    assert_covers(effects[1], truth.to_numpy())
    place = truth.index.get_loc(worst)
    assert effects[1][:, place].std() < 0.6 * effects[0][:, place].std()
    assert effects[1][:, place].mean() > 0.6 * truth[worst]
    with pytest.raises(dc.DataError, match="the prior of 'smooth' ties the groups together"):
        fit.predict_risk(frame.head(1).assign(site="elsewhere"), 60)


@pytest.mark.slow
def test_latent_onset():
    cohort = latent_onset.synthetic(4000, 800, seed=1)
    model = latent_onset.build(cohort, "age + sex + race", ["first_reader", "second_reader"])
    draws = posterior(model)
    assert_covers(draws["beta"], dc.simulate("ehr", 50, 0, seed=1).truth)
    assert_covers(draws["sensitivity"][:, 1:], 0.9)
    assert_covers(draws["specificity"][:, 1:], 0.97)


@pytest.mark.slow
def test_missing_covariate():
    frame = dc.simulate("paper", 400, 0, beta=(1, -0.3), seed=1).frame
    # Blanks that depend on the outcome, which would bias a fit to the complete rows.
    blank = (frame["status"] != "exact") & (frame.index % 3 > 0)
    cohort = cohort_of(frame.assign(z1=frame["z1"].mask(blank)))
    draws = posterior(missing_covariate.build(cohort, "z2", "z1"))
    assert_covers(draws["effect"], 1)
    assert (
        np.corrcoef(draws["imputed"].mean(axis=0), frame["z1"][blank])[0, 1] > 0.5
    )  # z2 alone gives 0.3


def logp(model):
    """The likelihood, with the baseline at the start of the sampler."""
    function = model.compile_logp([model["onset"]], sum=False, mode="FAST_COMPILE")
    return function(model.initial_point() | {"beta": np.array([0.5, -0.3])})


@pytest.fixture(scope="module")
def late():
    frame = entered(dc.simulate("paper", 60, 0, seed=1).frame)
    return frame.assign(chance=np.where(frame["status"] == "right", 0.2, 1))


def test_a_changing_effect_that_does_not_change_is_the_usual_likelihood(late):
    cohort, formula = (
        cohort_of(late, entry="entry", label_probability="chance"),
        "z1 + z2 + strata(clinic)",
    )
    own = partial(changing_effect.cumulative_hazard, term="z1", cuts=[1.0])
    [own] = logp(dc.build_model(cohort, formula, cumulative_hazard=own))
    assert_allclose(own, *logp(dc.build_model(cohort, formula)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [explicit_frailty.build, partial(dc.build_model, frailty=True)],
    ids=["file", "formula"],
)
def test_frailties_under_delayed_entry_integrate_to_the_usual_likelihood(late, build):
    cohort, formula = cohort_of(late, entry="entry"), "z1 + z2 + strata(clinic)"
    model, [usual] = build(cohort, formula, 0.5), logp(dc.build_model(cohort, formula, 0.5))
    function = model.compile_logp(
        [model["onset"], model["frailty"]], sum=False, mode="FAST_COMPILE"
    )
    point, grid = model.initial_point() | {"beta": np.array([0.5, -0.3])}, np.arange(-12, 4, 0.25)
    joint = [sum(function(point | {"frailty_log__": np.full(len(usual), x)})) for x in grid]
    assert_allclose(special.logsumexp(joint, axis=0, b=0.25), usual, atol=1e-5)


@pytest.mark.slow
def test_latent_variables_refuse_weights(late):
    cohort = cohort_of(late, label_probability="chance")
    for build, last in [(explicit_frailty.build, 0.5), (missing_covariate.build, "z1")]:
        with pytest.raises(dc.DataError, match="cannot honour label_probability"):
            build(cohort, "z2", last)
