"""Covariates that only the charts have, against R's survey and the truth of synthetic cohorts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl.numerics._newton import PriorBlock, Ridge
from benchmarks.two_phase import BETA, STAND_INS, WILMS, cohort_of, fit_wilms, miscoded, wilms

FORMULA = "drug + smoker + bmi"


@pytest.fixture(scope="module")
def rows():
    return miscoded(0, 12_000, 2_000)


@pytest.fixture(scope="module")
def cohort(rows):
    return cohort_of(rows, STAND_INS["both"])


@pytest.fixture(scope="module")
def fit(cohort):
    return dc.fit_ssl(cohort, FORMULA)


def test_the_case_cohort_study_agrees_with_survey():
    # svycoxph on twophase(), before and after calibrate(calfun="raking"), with Efron's ties.
    fit = fit_wilms(wilms())
    assert_allclose(fit["SL"].coef, [1.417852, 0.487792, 0.055224], rtol=1e-3)
    assert_allclose(fit["SL"].se, [0.145538, 0.125047, 0.023387], rtol=2e-3)
    raked = np.array([0.130614, 0.098598, 0.019030])
    assert_allclose((fit.coef - [1.489670, 0.605431, 0.070186]) / raked, 0, atol=0.2)
    assert_allclose(fit.se, raked, rtol=0.05)
    assert (fit.summary().eval("upper - lower") > 3.92 * fit.se).all()


def test_an_outcome_that_everyone_has_is_counted_for_everyone():
    table = wilms()
    for marks in None, "read":
        roles = {"labeled": marks, "chart_covariates": {"unfavourable": "local"}}
        cohort = dc.Cohort(table, ("edrel", "rel"), **roles)
        assert cohort.n_labeled == 1_154
        assert cohort.counts().to_dict("index") == {
            "outcome": {"left": 0, "exact": 571, "right": 3_457}
        }
        assert (cohort.records()["lower"] == table["edrel"]).all()
    for call in dc.fit_npmle, dc.fit_ssl:
        with pytest.raises(dc.DataError, match="not a random sample"):
            call(cohort, WILMS)


@pytest.mark.parametrize(
    ("change", "chances", "words"),
    [
        ({"unfavourable": lambda x: x["unfavourable"].fillna(0)}, "chance", "for every patient"),
        (
            {"unfavourable": lambda x: x["unfavourable"].where(x.index % 3 == 0).fillna(0)},
            None,
            "most often 0",
        ),
        (
            {"unfavourable": lambda x: x["unfavourable"].astype(object).fillna("unread")},
            None,
            "most often",
        ),
        (
            {k: lambda x, k=k: x[k].mask(x.index == 4) for k in ("edrel", "rel")},
            None,
            "blank in row 4",
        ),
    ],
)
def test_who_was_read_is_not_guessed(change, chances, words):
    roles = {"label_probability": chances, "chart_covariates": {"unfavourable": "local"}}
    with pytest.raises(dc.DataError, match=words):
        dc.Cohort(wilms().assign(**change), ("edrel", "rel"), **roles)


def test_the_codes_narrow_every_term_and_the_stand_ins_bias_none(fit):
    assert_allclose((fit.coef - BETA) / fit.se, 0, atol=3)
    # The bounds, from the variance of the influence within fine cells of a very large cohort.
    bounds = np.array([0.33, 0.55, 0.4]) * 5 / 6 + 1 / 6
    assert_allclose((fit.se / fit["SL"].se) ** 2, bounds, atol=0.09)


@pytest.mark.parametrize("kind", ["useless", "none"])
def test_without_a_good_stand_in_the_other_terms_still_gain(rows, kind):
    fit = dc.fit_ssl(cohort_of(rows, STAND_INS[kind]), FORMULA)
    ratios = fit.se / fit["SL"].se
    assert ratios["drug"] < 0.8
    assert ratios[["smoker", "bmi"]].between(0.93, 1.07).all()
    assert_allclose((fit.coef - fit["SL"].coef)[1:] / fit.se[1:], 0, atol=0.6)


def test_order_names_and_units_change_nothing(rows, fit):
    other = rows.sample(frac=1, random_state=0).assign(
        smoker=lambda x: x["smoker"].map({0: "never", 1: "smokes"}),
        smoker_code=lambda x: x["smoker_code"].map({0: "A", 1: "B"}),
        bmi_recorded=lambda x: 25 + 4 * x["bmi_recorded"],
    )
    again = dc.fit_ssl(cohort_of(other, STAND_INS["both"]), FORMULA)
    assert_allclose(again.coef, fit.coef, atol=1e-6)
    assert_allclose(again.se, fit.se, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    ["drug * smoker + cr(bmi, df=3)", "drug + s(bmi) + strata(smoker)", "smoker", "C(band) + drug"],
)
def test_it_may_be_in_any_term(rows, formula):
    table = rows.assign(band=pd.cut(rows["bmi"], [-9, -0.5, 0.5, 9], labels=False))
    stand_ins = STAND_INS["both"] | {"band": ["bmi_recorded", "noise"]}
    fit = dc.fit_ssl(cohort_of(table, stand_ins), formula)
    assert np.median(fit.se / fit["SL"].se) < 0.9
    assert_allclose((fit.coef - fit["SL"].coef) / fit["SL"].se, 0, atol=3)


def test_a_blank_in_a_read_chart_is_a_missing_value(rows):
    blank = rows.index % 10 == 0
    table = rows.assign(bmi=rows["bmi"].mask(blank))
    cohort = cohort_of(table, STAND_INS["both"])
    with pytest.raises(dc.DataError, match=r"'bmi' is missing.* 195 more"):
        dc.fit_ssl(cohort, FORMULA)
    with pytest.warns(dc.DataWarning, match="Dropped 200"):
        dropped = dc.fit_ssl(cohort, FORMULA, missing="drop")
    fewer = dc.fit_ssl(cohort_of(table[~(blank & rows["read"])], STAND_INS["both"]), FORMULA)
    assert_allclose(dropped.coef, fewer.coef)
    kept = dc.fit_ssl(cohort, FORMULA, missing="indicator")
    assert_allclose((kept.coef - [*BETA, 0]) / kept.se, 0, atol=3)
    assert kept.se["bmi"] < 0.85 * kept["SL"].se["bmi"]


def test_an_average_is_that_of_the_true_values(rows, cohort, fit):
    everyone = miscoded(0, 12_000, 12_000)
    found, whole = (fit.average_risk(x, 70, vary={"drug": [0, 1]}) for x in (cohort, everyone))
    assert_allclose(found["estimate"], whole["estimate"], rtol=0.02)
    assert (found["se"] / whole["se"]).between(0.97, 1.1).all()
    recorded = fit.average_risk(
        rows.assign(smoker=rows["smoker_code"], bmi=rows["bmi_recorded"]), 70
    )
    assert recorded["estimate"].item() < 0.95 * fit.average_risk(cohort, 70)["estimate"].item()
    with pytest.raises(dc.DataError, match="Only the charts have 'smoker'"):
        fit.predict_risk(cohort, 70)


def test_a_fit_is_evaluated_on_the_charts(rows, cohort, fit):
    period = {"within": 10, "event_free_at": "first"}
    own = dc.evaluate(cohort, fit, **period)
    charts = dc.evaluate(cohort_of(rows[rows["read"]], None), fit, **period)
    assert_allclose(own.table[["estimate", "se"]], charts.table[["estimate", "se"]])
    assert "Only the charts have" in str(own)


def test_charts_are_chosen_where_a_covariate_is_in_doubt(rows):
    # For half of the patients, the stand-in is known to be nearly right.
    truth, is_sure = miscoded(0, 12_000, 12_000)["smoker"], rows.index % 2 == 0
    told = truth.where(rows.index % 100 > 0, 1 - truth).map({0: "no", 1: "yes"})
    cohort = cohort_of(rows.assign(told=told.where(is_sure, "not asked")), {"smoker": "told"})
    chance = dc.choose_charts(cohort, "smoker + drug", 600, terms="smoker", seed=0)
    chance = chance["label_probability"] - 1 / 6
    assert chance[~is_sure].mean() > 1.5 * chance[is_sure].mean()
    first = cohort_of(rows.assign(read=False, onset=np.nan, smoker=np.nan), {"smoker": None})
    assert dc.choose_charts(first, "smoker", 50, seed=0)["chosen"].sum() == 50


@pytest.mark.parametrize(("name", "other"), STAND_INS["both"].items())
def test_an_overwritten_stand_in_is_refused(rows, name, other):
    table = rows.assign(**{other: rows[name].fillna(rows[other])})
    with pytest.raises(dc.DataError, match=f"'{other}' agrees with '{name}' in every chart"):
        cohort_of(table, STAND_INS["both"])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["smoker"], "maps each to its stand-in"),
        ({"smoker_code": "smoker"}, "name it first"),
        ({"drug": None}, "has a value where no chart was read"),
        ({"smoker": "smoker"}, "cannot be a stand-in"),
        ({"smoker": "smoker_cod"}, "smoker_code"),
    ],
)
def test_a_mistake_is_named(rows, given, words):
    with pytest.raises(dc.DataError, match=words):
        cohort_of(rows, given)


def test_stand_ins_are_measured_against_the_charts(rows, cohort):
    charts = rows[rows["read"]]
    table = dc.accuracy(cohort).set_index(["surrogate", "metric"])
    counts = pd.crosstab(charts["smoker_code"], charts["smoker"]).to_numpy()
    shares = counts / counts.sum()
    chance = shares.sum(axis=0) @ shares.sum(axis=1)
    correlation = charts["bmi"].corr(charts["bmi_recorded"])
    expected = {
        ("smoker_code", "ppv"): counts[1, 1] / counts[1].sum(),
        ("smoker_code", "kappa"): (np.trace(shares) - chance) / (1 - chance),
        ("bmi_recorded", "mean_error"): charts.eval("bmi_recorded - bmi").mean(),
        ("bmi_recorded", "correlation"): correlation,
        ("bmi_recorded", "variance_explained"): correlation**2,
    }
    assert_allclose(table.loc[list(expected), "estimate"], list(expected.values()))
    se = (1 - correlation**2) / np.sqrt(len(charts))
    assert table.loc[("bmi_recorded", "correlation"), "se"] == pytest.approx(se, rel=0.1)
    described = cohort.describe()
    assert (described.loc["smoker_code and smoker", "reviewed"] == counts.ravel()).all()
    assert described.loc["smoker", "unreviewed"].isna().all()
    assert "nan" not in str(dc.format_table(described, min_count=11))


def test_a_review_corrects_a_warehouse():
    patients, events, sheet = dc.simulate("warehouse", 3_000, 0, seed=0).tables.values()
    rng = np.random.default_rng(0)
    patients["diabetic"] = rng.binomial(1, 0.3, len(patients))
    sheet = (
        sheet.head(500).merge(patients[["id", "diabetic"]]).assign(stage=rng.integers(3, size=500))
    )
    sheet["diabetic"] ^= rng.random(500) < 0.1
    words = {"outcome": "onset", "codes": {"prevalent": "left", "none": "right"}}
    cohort = dc.Warehouse(patients, events).cohort({"dx": dc.Codes("E11*")}, review=sheet, **words)
    assert cohort.chart_covariates == {"diabetic": ["diabetic_recorded"], "stage": []}
    frame = cohort.frame.set_index("id")
    assert (frame.loc[sheet["id"], "diabetic"] == sheet["diabetic"].to_numpy()).all()
    assert (frame["diabetic_recorded"] == patients.set_index("id")["diabetic"][frame.index]).all()
    fit = dc.fit_ssl(cohort, "diabetic + stage")
    assert fit.se["diabetic"] < 0.9 * fit["SL"].se["diabetic"]


def test_a_ridge_regression_leaves_each_row_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 400))
    y, rows = 0.8 * x[0, :300] + 0.6 * rng.normal(size=300), np.arange(300)
    means, sd = Ridge([PriorBlock([each], 1.0) for each in x], rows).means(y)
    assert sd == pytest.approx(0.6, rel=0.1)
    assert_allclose(means, 0.8 * x[0], atol=0.25)
    without = Ridge([PriorBlock([each], 1.0) for each in x], rows[1:]).means(y[1:])[0]
    assert means[0] == pytest.approx(without[0], abs=2e-3)
