"""Where there are two plausible readings, or a number rests on almost nobody, the user is told."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_dcssl as dc
from tests.helpers import fit_trial, trial
from tests.report.make_saved import NEW, SAVED

ROWS = trial()


def test_a_third_status_without_a_window_is_announced():
    rows = ROWS.assign(e=np.resize([1, 2, 3], len(ROWS)))
    with pytest.warns(dc.DataWarning, match=r"3 left-censored \(100 rows\).*make it 'right'"):
        guessed = dc.Cohort(rows, ("t", "e"))
    told = dc.Cohort(rows, ("t", "e"), codes={1: "exact", 2: "right", 3: "left"})
    assert_frame_equal(guessed.counts(), told.counts())
    with pytest.raises(dc.DataError, match="competing events.*0: 'right', 1: 'right', 2: 'exact'"):
        dc.Cohort(rows.assign(e=rows["e"] - 1), ("t", "e"))


@pytest.mark.parametrize("name", ["censored", "CNSR", "isCensored", "os_cens", "alive"])
@pytest.mark.parametrize("kind", [int, bool])
def test_a_name_that_suggests_the_opposite_is_announced_and_never_flipped(name, kind):
    rows, expected = ROWS.assign(**{name: ROWS["e"].astype(kind)}), fit_trial(ROWS, "x").coef
    with pytest.warns(dc.DataWarning, match=f"{name}.*suggests the opposite"):
        assert_allclose(fit_trial(rows, "x", ("t", name)).coef, expected)
    rows[name] = (1 - ROWS["e"]).astype(kind)
    assert_allclose(
        fit_trial(rows, "x", ("t", name), codes={1: "right", 0: "exact"}).coef, expected
    )


def test_names_and_windows_that_settle_it_are_silent():
    for name in ("uncensored", "not_censored", "license", "census"):
        assert dc.Cohort(ROWS.assign(**{name: ROWS["e"]}), ("t", name)).n_labeled == 300
    rows = ROWS.assign(censor=ROWS["e"], first=0, last=12)
    assert dc.Cohort(rows, ("t", "censor"), window=("first", "last")).n_labeled == 300


def test_reviewed_onsets_after_the_last_visit_are_counted():
    rows = ROWS.assign(first=0, last=12)
    with pytest.warns(dc.DataWarning, match=f"{(ROWS['e'] == 0).sum()} reviewed onset.*after the"):
        fit = fit_trial(rows, "x", "onset", window=("first", "last"))
    assert_allclose(fit.coef, fit_trial(ROWS, "x").coef)


def test_codes_that_lost_their_zeros_are_matched_and_near_misses_are_named():
    fit = fit_trial(ROWS.assign(site=np.resize(["005", "010"], 300)), "site")
    assert_frame_equal(fit.predict_risk({"site": 10}, 5), fit.predict_risk({"site": "010"}, 5))
    posterior = dc.load(SAVED / "v1/bayes.dcssl")
    with pytest.warns(dc.DataWarning, match="'S-01' in row 0, taken as new.*'S1'"):
        posterior.predict_risk(NEW.assign(site=["S-01", "S11"]), 60)


DAYS = np.ceil(365.25 * ROWS["t"])


@pytest.mark.parametrize("dtype", ["m8[ns]", "m8[s]", object, pd.ArrowDtype(pa.duration("ms"))])
def test_durations_mean_the_same_in_fitting_and_predicting(dtype, tmp_path):
    expected = fit_trial(ROWS.assign(t=DAYS), "x").predict_risk({"x": 1}, 700)["risk"]
    fit_trial(ROWS.assign(t=pd.to_timedelta(DAYS, "D").astype(dtype)), "x").save(tmp_path / "fit")
    fit = dc.load(tmp_path / "fit")
    for time in (np.timedelta64(100, "W"), pd.Timedelta(days=700), [datetime.timedelta(700)]):
        assert_allclose(fit.predict_risk({"x": 1}, time)["risk"], expected)


def test_a_duration_for_a_fit_in_plain_numbers_is_announced():
    fit = fit_trial(ROWS.assign(t=DAYS), "x")
    with pytest.warns(dc.DataWarning, match="does not know the unit.*count of 'D'"):
        assert fit.predict_risk({"x": 1}, np.timedelta64(700, "D"))["time"].item() == 700
    with pytest.raises(dc.DataError, match="times must be"):
        fit.predict_risk({"x": 1}, np.datetime64("1971-01-01"))


@pytest.mark.parametrize("form", ["%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%Y %H:%M"])
def test_dates_with_the_month_in_words(form):
    born = pd.Timestamp("1980-01-01") + pd.to_timedelta(3 * ROWS.index, "D").to_series(ROWS.index)
    rows = ROWS.assign(born=born.dt.strftime(form))
    rows["t"] = (born + pd.to_timedelta(DAYS, "D")).dt.strftime(form)
    expected = fit_trial(ROWS.assign(t=DAYS), "x").coef
    assert_allclose(fit_trial(rows, "x", origin="born").coef, expected)


def test_day_numbers_are_named_as_the_cause():
    with pytest.raises(dc.DataError, match="holds numbers.*spreadsheet's day numbers"):
        dc.Cohort(ROWS.assign(born=20_000), ("t", "e"), origin="born")
    with pytest.warns(dc.DataWarning, match="taken as years.*spreadsheet's day numbers"):
        dc.Cohort(ROWS.assign(born="1960-01-01", t=DAYS + 40_000), ("t", "e"), origin="born")


@pytest.mark.parametrize("lone", ["a", "z"])
def test_a_category_of_one_patient_is_announced_even_as_the_reference(lone):
    rows = ROWS.assign(group=np.resize(["m", "n"], 300))
    rows.loc[(rows["t"] - 3).abs().idxmin(), "group"] = lone
    with pytest.warns(dc.DataWarning, match=r"'group\[T.*very few labeled patients") as caught:
        fit_trial(rows, "x + group")
    assert len(caught) == 1


def test_separation_leaves_no_figure_that_looks_precise(frame):
    frame = frame.assign(never=frame["status"].eq("right") & (frame.index % 3 == 0))
    frame.loc[frame["status"].isna(), "never"] = frame.index[frame["status"].isna()] % 9 == 0
    cohort = dc.Cohort(frame, ("time", "status"), {"s": ("surrogate_time", "surrogate_status")})
    with pytest.warns(dc.ConvergenceWarning, match="Separation: 'never'"):
        fit = dc.fit_ssl(cohort, "z1 + never")
    for each in (fit, *(fit[name] for name in fit)):
        table = each.summary()[["se", "lower", "upper", "p_value"]]
        assert table.loc["never"].isna().all()
        assert table.loc["z1"].notna().all()
    assert "As precise" not in str(fit)
    assert np.isnan([fit.charts_worth()["never"], fit.charts_needed(0.1)["never"]]).all()


def test_a_dict_or_a_series_is_one_patient():
    rows = ROWS.assign(race=np.resize(["u", "v"], 300))
    fit = fit_trial(rows, "x + race")
    expected = fit.predict_risk(rows.iloc[[3]], [2, 5])
    assert_frame_equal(fit.predict_risk(rows.iloc[3], [2, 5]), expected)
    assert_allclose(fit.predict_risk(rows.iloc[3].to_dict(), [2, 5])["risk"], expected["risk"])
    assert len(fit.predict_risk({"x": [0, 1, 2], "race": "u"}, 5)) == 3
