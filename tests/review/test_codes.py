"""The forecast before a review, the codes' accuracy, and the phenotype."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from benchmarks.study import FORMULA, counted, everyone, one_phenotype, reviewed


@pytest.fixture(scope="module")
def rows():
    return everyone("good", 0)


@pytest.fixture(scope="module")
def unread(rows):
    return reviewed(rows, rows.index < 0)


def test_the_first_wave_is_random_and_the_next_can_follow(rows, unread):
    plan = dc.choose_charts(unread, FORMULA, 400, seed=1)
    assert plan["chosen"].sum() == len(plan.for_reviewers) == 400
    assert_allclose(plan["label_probability"], 0.02)
    assert "drawn at random" in str(plan)
    cohort = reviewed(rows.join(plan), plan["chosen"], label_probability="label_probability")
    assert not (dc.choose_charts(cohort, FORMULA, 400, seed=1)["chosen"] & plan["chosen"]).any()
    with pytest.raises(dc.DataError, match="no column 'agee'"):
        dc.choose_charts(unread, "agee", 400)
    for call in dc.fit_ssl, dc.accuracy, dc.phenotype:
        with pytest.raises(dc.DataError, match="No row is labeled"):
            call(unread, FORMULA)


@pytest.mark.parametrize("r", [0, 1])
def test_right_guesses_forecast_the_standard_errors(r):
    rows = dc.simulate("ehr", 20_000, 0, r=r, seed=3).frame
    guess = {name: counted(rows)[name] for name in ("sensitivity", "ppv")}
    forecast = dc.forecast_precision(reviewed(rows, rows.index < 0), FORMULA, r, **guess, lag=1)
    fit = dc.fit_ssl(reviewed(rows, rows.index < 2_500), FORMULA, r)
    assert_allclose(forecast.se(2_500), np.transpose([fit["SL"].se, fit.se]), rtol=0.15)
    assert_allclose(forecast.charts_needed(forecast.se(900)["semi_supervised"]), 900, atol=1)
    assert forecast.charts_needed(1e-4).eq(np.inf).all()
    printed = dc.format_table(forecast)["800 charts"].astype(float)
    assert_allclose(printed, forecast.se(800)["semi_supervised"], rtol=0.005)


def test_so_they_do_from_entry_when_many_onsets_are_prevalent():
    rng, n = np.random.default_rng(0), 12_000
    x, first = rng.normal(size=n), rng.uniform(40, 70, n)
    last = first + rng.uniform(2, 18, n)
    onset = 75 * (rng.exponential(size=n) / np.exp(0.3 * x)) ** 0.25
    ill = onset <= last
    coded = rng.random(n) < np.where(ill, 0.85, 0.08)
    code = np.where(ill, np.maximum(onset, first), rng.uniform(first, last))
    frame = pd.DataFrame({"x": x, "first": first, "last": last, "t": onset.clip(first, last)})
    frame["code"] = np.where(coded, code, np.nan)
    frame["status"] = np.select([onset <= first, ill], ["left", "exact"], "right")
    frame.loc[3_000:, ["t", "status"]] = np.nan
    cohort = dc.Cohort(frame, ("t", "status"), {"code": "code"}, ("first", "last"), entry="first")
    forecast = dc.forecast_precision(cohort, "x", sensitivity=0.85, ppv=ill[coded].mean())
    fit = dc.fit_ssl(cohort, "x")
    assert_allclose(forecast.se(3_000)["semi_supervised"], fit.se, rtol=0.1)


def test_a_forecast_says_when_there_will_be_too_few_onsets(rows):
    rows = rows.assign(ward=np.where(rows.index % 25, "common", "atypical"))
    guess = {name: counted(rows)[name] for name in ("sensitivity", "ppv")}
    forecast = dc.forecast_precision(reviewed(rows, rows.index < 0), "age + ward", **guess)
    with pytest.warns(dc.DataWarning, match=r"level of 'ward\[T.common\]'\.") as caught:
        forecast.se(800)
    said = int(str(caught[0].message).split()[2].replace(",", ""))
    onsets = rows.query("ward == 'atypical' and onset_status != 'right'")
    assert said == pytest.approx(10 * len(rows) / len(onsets), rel=0.2)
    with pytest.warns(dc.DataWarning, match="fewer than 10 onsets"):
        forecast.charts_needed({"age": 0.1})
    assert "fewer than 10 onsets" in str(forecast)
    assert forecast.se(said).notna().all(axis=None)


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        ({"sensitivity": 85}, "sensitivity is a share"),
        ({"sensitivity": 0.05}, "more onsets than patients"),
        ({"lag": -1}, "lag is a time"),
        ({"surrogate": "icb"}, "Did you mean 'icd'"),
    ],
)
def test_impossible_guesses_are_refused(unread, guess, message):
    with pytest.raises(dc.DataError, match=message):
        dc.forecast_precision(unread, FORMULA, **{"sensitivity": 0.8, "ppv": 0.8} | guess)


def test_with_every_chart_accuracy_is_counting(rows):
    some = rows.head(3_000)
    table = dc.accuracy(reviewed(some, some.index >= 0), by="sex").set_index(["group", "metric"])
    for group, own in [("all", some), *some.groupby("sex")]:
        assert_allclose(table.loc[group, "estimate"], list(counted(own).values()))
    ill = some.query("onset_status != 'right'")
    exact = stats.binomtest(int(np.sum(ill["icd_status"] != "right")), len(ill)).proportion_ci()
    assert_allclose(table.loc[("all", "sensitivity"), ["lower", "upper"]].astype(float), exact)


def test_accuracy_honours_weights_and_gains_from_the_cohort(rows):
    coded, late = rows["icd_status"] != "right", rows["last_visit"] > 60
    rows = rows.assign(chance=0.02 * (1 + 4 * coded) * (1 + 3 * late))
    charts = np.random.default_rng(0).random(len(rows)) < rows["chance"]
    whole, alone = (
        dc.accuracy(reviewed(x, charts[x.index], label_probability="chance")).set_index("metric")
        for x in (rows, rows[charts])
    )
    for table in whole, alone:
        assert_allclose((table["estimate"] - pd.Series(counted(rows))) / table["se"], 0, atol=3)
    assert whole.loc["specificity", "se"] < 0.85 * alone.loc["specificity", "se"]
    with pytest.raises(dc.DataError, match="random sample"):
        dc.accuracy(reviewed(rows, charts))


def test_accuracy_refuses_any_preference_but_one_for_the_code(rows):
    draw = np.random.default_rng(0).random(len(rows))
    rows = rows.assign(ward=np.resize(["a", "b", "c"], len(rows)))
    charts = draw < np.where(rows["icd_status"] != "right", 0.3, 0.03)
    table = dc.accuracy(reviewed(rows.assign(chosen=charts), charts)).set_index("metric")
    assert_allclose((table["estimate"] - pd.Series(counted(rows))) / table["se"], 0, atol=3)
    dc.accuracy(reviewed(rows.assign(wave=np.where(charts, rows["ward"], "none")), charts))
    charts = draw < np.where(rows["ward"] == "b", 0.2, 0.03)
    # A ward of one reviewed patient does not make the column a mark of the review.
    for ward in rows["ward"], rows["ward"].mask(rows.index == charts.argmax(), "d"):
        with pytest.raises(dc.DataError, match="differ most in 'ward = b'"):
            dc.accuracy(reviewed(rows.assign(ward=ward), charts))


def test_with_entry_a_new_code_is_true_only_for_a_new_onset(rows):
    cohort = reviewed(rows, rows.index < 6_000, entry="first_visit")
    found = dc.accuracy(cohort).set_index("metric").loc["ppv"]
    new_codes = rows.loc[rows["icd_status"] == "exact", "onset_status"]
    assert found["lower"] < (new_codes == "exact").mean() < found["upper"]
    assert found["upper"] < (new_codes != "right").mean()


def test_an_onset_that_is_left_censored_just_after_the_first_visit_is_prevalent(rows):
    status, age = rows["onset_status"], rows["onset_age"]
    rows = rows.assign(
        lower=age.mask(status == "left", 0), upper=np.ceil(age).mask(status == "right")
    )
    code, window = {"icd": ("icd_age", "icd_status")}, ("first_visit", "last_visit")
    rows = rows.query("not upper > last_visit")
    table = dc.accuracy(dc.Cohort(rows, dc.Interval("lower", "upper"), code, window))
    assert_allclose(table["estimate"].drop(4), np.delete(list(counted(rows).values()), 4))
    assert table["upper"][4] < 1


def test_a_group_with_no_chart_is_blank_and_named(rows):
    cohort = reviewed(rows.assign(ward=np.where(rows.index < 19_990, "a", "b")), rows.index < 500)
    with pytest.warns(dc.DataWarning, match="blank for 'icd in b'"):
        table = dc.accuracy(cohort, by="ward")
    assert table["estimate"].isna().equals(table["group"] == "b")


def test_the_phenotype_is_calibrated_and_beats_the_code():
    found = one_phenotype(0)[1]
    assert found["slope"] == pytest.approx(1, abs=0.2)
    assert found["over its predictive values'"] < 0.5


def test_it_is_blank_for_the_uncoded_if_only_the_coded_were_reviewed(rows):
    coded = rows["icd_status"] != "right"
    cohort = reviewed(rows, coded & (rows.index < 3_000))
    with pytest.warns(dc.DataWarning, match="No chart is of a patient with no surrogate"):
        found = dc.phenotype(cohort)["probability"]
    assert found.notna().equals(coded)
    assert found.mean() == pytest.approx(counted(rows)["ppv"], abs=0.06)


def test_it_is_on_the_cohorts_index_and_adds_up_under_weights(rows):
    rows = rows.assign(chance=np.where(rows["last_visit"] > 60, 0.2, 0.04)).set_axis(
        rows.index // 2
    )
    charts = np.random.default_rng(0).random(len(rows)) < rows["chance"].to_numpy()
    found = dc.phenotype(reviewed(rows, charts, label_probability="chance"), "code_count")
    truth = np.transpose([rows["onset_status"] != "right", rows["onset_status"] == "left"])
    assert found.index.equals(rows.index)
    assert_allclose(found.loc[charts, ["probability", "prevalent"]], truth[charts])
    assert_allclose(found[["probability", "prevalent"]].mean(), truth.mean(axis=0), rtol=0.1)
    assert (found["prevalent"] <= found["probability"]).all()
