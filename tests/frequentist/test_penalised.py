"""s() and group terms in the frequentist fits, and in planning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import bayes_dcssl as dc
from benchmarks.penalised import Cell
from tests.results.test_equation import ByHand

SITES = Cell(sites=8, sd=0.7, charts=400)
FITS = dc.fit_npmle, dc.fit_ssl, dc.fit_risk


@pytest.fixture(scope="module")
def sites():
    return SITES.draw(0)


def test_with_right_censoring_it_is_the_penalised_partial_likelihood():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=300), "site": rng.integers(0, 6, 300), "event": 1})
    rows["time"] = rng.exponential(np.exp(-0.5 * rows["x"] - rng.normal(0, 0.7, 6)[rows["site"]]))
    rows = rows.sort_values("time", ascending=False)
    cohort = dc.Cohort(rows, ("time", "event"))
    table = dc.fit_npmle(cohort, "x + (1 | site)").summary()
    sd = table.loc["sd(Intercept | site)"]
    x = np.column_stack([rows["x"], pd.get_dummies(rows["site"])]).astype(float)

    def loss(coef):
        eta = x @ coef
        penalty = coef[1:] @ coef[1:] / (sd["estimate"] ** 2 + sd["se"] ** 2) / 2
        return penalty - np.sum(eta - np.logaddexp.accumulate(eta))

    expected = optimize.minimize(loss, np.zeros(7), tol=1e-9).x
    assert_allclose(table["estimate"].drop(sd.name), expected, atol=1e-4)
    by_em = dc.fit_npmle(cohort, "x + (1 | site)", algorithm="em").summary()
    assert_allclose(by_em["estimate"], table["estimate"], atol=1e-4)


@pytest.mark.parametrize("formula", [SITES.formula, "male + s(x, k=6)"])
def test_it_agrees_with_the_posterior(sites, formula):
    estimate = dc.fit_npmle(sites[0], formula).summary()
    posterior = dc.fit_bayes(sites[0], formula, chains=2, draws=5000, seed=0).summary()
    assert estimate.index.equals(posterior.index)
    # An estimate fixes the smoothness, and a posterior averages over it. In 20,000 draws that puts
    # one bend 0.51 SDs apart, and these draws add Monte Carlo error.
    assert_allclose((estimate["estimate"] - posterior["estimate"]) / posterior["se"], 0, atol=0.6)
    assert_allclose(estimate["se"], posterior["se"], rtol=0.2)


@pytest.mark.parametrize("fit", FITS)
def test_a_trait_of_the_sites_rests_on_their_number(sites, fit):
    """Eight sites' means differ by chance however many patients they have."""
    cohort, new = sites
    floor = 0.7 * new["effect"].std() * np.sqrt(4 / len(new))
    assert fit(cohort, "male + urban").se["urban"] < floor < fit(cohort, SITES.formula).se["urban"]


@pytest.mark.parametrize("fit", FITS)
def test_each_site_has_its_risk_and_a_new_one_a_wide_interval(sites, fit, tmp_path):
    cohort, new = sites
    fitted = fit(cohort, SITES.formula)
    risks = fitted.predict_risk(new, 60)
    assert np.corrcoef(risks["risk"], new["risk"])[0, 1] > 0.8
    assert new["risk"].between(risks["lower"], risks["upper"]).sum() >= 7
    unseen = fitted.predict_risk(new.assign(site=99), 60)
    assert (unseen.eval("upper / lower") > 2 * risks.eval("upper / lower").median()).all()
    by_hand = ByHand(fitted.equation([0, 60]))
    assert_allclose([by_hand.risk(x, 0, 60) for x in new.to_dict("records")], risks["risk"])
    difference = fitted.contrast("site[0] - site[1]").iloc[0]
    assert difference["lower"] < new["effect"][0] - new["effect"][1] < difference["upper"]
    fitted.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())
    pd.testing.assert_frame_equal(loaded.predict_risk(new, 60), risks)
    assert dc.evaluate(cohort, loaded, 60).corrected


def test_the_codes_sharpen_a_curve_and_its_test_finds_the_bend():
    cell, errors = Cell("U-shaped", charts=400), []
    for seed in range(16):
        cohort, new = cell.draw(seed)
        fit = dc.fit_ssl(cohort, cell.formula)
        errors.append(
            [np.log(x.predict_risk(new, 60)["risk"] / new["risk"]) for x in (fit, fit["SL"])]
        )
    with_codes, without = np.mean(np.square(errors), axis=(0, 2))
    assert with_codes < 0.8 * without
    assert fit.effect("x", 1)["nonlinear_p_value"].item() < 0.01
    assert 2 < fit.anova().loc["s(x)", "df"] < 7


def test_a_review_is_planned_with_the_formula_that_will_be_fitted():
    cohort, _ = Cell(sites=20).draw(0)
    formula = "s(x) + male + urban + (1 | site)"
    se = dc.fit_ssl(cohort, formula).se[["s(x)[1]", "male", "urban"]]
    forecast = dc.forecast_precision(cohort, formula, sensitivity=0.85, ppv=0.85)
    assert_allclose(forecast.se(cohort.n_labeled)["semi_supervised"], se, rtol=0.25)
    plan = dc.choose_charts(cohort, formula, 800, seed=0).precision
    assert_allclose(plan["now"], se)
    gain = plan["expected"] / plan["now"]
    assert gain["male"] < 0.8 < gain["urban"]


def test_tiny_groups_are_refused_and_clusters_that_are_the_groups_are_not(sites):
    frame, roles = sites[0].frame, ("onset", {"code": "code"}, ("first", "last"))
    families = dc.Cohort(frame.assign(family=frame.index // 8), *roles, labeled="read")
    for fit in FITS:
        with pytest.raises(dc.DataError, match="under 5 charts a group"):
            fit(families, "male + (1 | family)")
    clustered = dc.Cohort(frame, *roles, labeled="read", cluster="site")
    assert_allclose(*(dc.fit_ssl(x, SITES.formula).se for x in (clustered, sites[0])))


def test_a_large_site_that_was_never_reviewed_is_left_out_of_the_controls(sites):
    frame, roles = sites[0].frame, ("onset", {"code": "code"}, ("first", "last"))
    other = frame.head(1_000).assign(
        site=99, read=False, onset=np.nan, code=lambda x: x["last"] - 1
    )
    cohort = dc.Cohort(pd.concat([frame, other], ignore_index=True), *roles, labeled="read")
    assert_allclose(*(dc.fit_ssl(x, SITES.formula).coef for x in (cohort, sites[0])))


@pytest.mark.parametrize("fit", [dc.fit_ssl, dc.fit_risk])
def test_a_site_that_has_one_chart_by_chance_is_not_corrected_as_if_it_had_many(fit):
    cohort, new = Cell(sites=20, sd=0.8, charts=300).draw(1)
    frame = cohort.frame
    thin = new.nlargest(2, "effect")["site"]
    later = frame[frame["read"]].duplicated("site").reindex(frame.index, fill_value=False)
    lost = frame["site"].isin(thin) & later
    frame = frame.assign(read=frame["read"] & ~lost, onset=frame["onset"].mask(lost))
    cohort = dc.Cohort(frame, "onset", {"code": "code"}, ("first", "last"), labeled="read")
    effects = (
        fit(cohort, "male + (1 | site)").summary().loc[thin.map("Intercept | site[{}]".format)]
    )
    assert_allclose(effects["estimate"], new["effect"][thin], atol=1.5)
    assert (effects["se"] < 1).all()


def test_a_risk_model_allows_for_the_luck_of_the_clusters_in_the_codes():
    frame = Cell(sites=20).draw(0)[0].frame
    cohort = dc.Cohort(
        frame, "onset", {"code": "code"}, ("first", "last"), labeled="read", cluster="site"
    )
    shrunk, unbiased = (
        fit(cohort, "male + urban").se["urban"] for fit in (dc.fit_risk, dc.fit_ssl)
    )
    assert shrunk == pytest.approx(unbiased, rel=0.3)


@pytest.mark.parametrize("term", ["C(site)", "strata(site)"])
def test_a_group_term_that_repeats_another_is_refused(sites, term):
    with pytest.raises(dc.DataError, match="'site' is also a category or a stratum"):
        dc.fit_npmle(sites[0], f"{term} + (1 | site)")
    assert dc.fit_npmle(sites[0], f"x + {term} + (0 + x | site)").converged
