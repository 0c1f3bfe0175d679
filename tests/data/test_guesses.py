"""Where there are two plausible readings, the user is asked, and weak numbers are marked."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.duration.hazard_regression import PHReg

import bayes_dcssl as dc
from bayes_dcssl.cli import main
from tests.helpers import fit_trial, trial
from tests.report.make_saved import NEW, SAVED

ROWS = trial()


def test_a_third_status_without_a_window_is_refused():
    rows = ROWS.assign(e=np.where(ROWS["e"], 1, np.resize([2, 3], len(ROWS))))
    with pytest.raises(dc.DataError, match="'e' has a code that is left.*rows.*make it 'right'"):
        dc.Cohort(rows, ("t", "e"))
    told = fit_trial(rows, "x", codes={1: "exact", 2: "right", 3: "right"})
    assert_allclose(told.coef, fit_trial(ROWS, "x").coef)
    with pytest.raises(dc.DataError, match="competing events.*0: 'right', 1: 'right', 2: 'exact'"):
        dc.Cohort(rows.assign(e=rows["e"] - 1), ("t", "e"))


@pytest.mark.parametrize("name", ["censored", "CNSR", "isCensored", "os_cens", "alive"])
@pytest.mark.parametrize("kind", [int, bool])
def test_a_name_that_suggests_the_opposite_is_refused(name, kind):
    rows, expected = ROWS.assign(**{name: ROWS["e"].astype(kind)}), fit_trial(ROWS, "x").coef
    with pytest.raises(dc.DataError, match=f"{name}.*suggests the opposite"):
        dc.Cohort(rows, ("t", name))
    rows[name] = (1 - ROWS["e"]).astype(kind)
    assert_allclose(
        fit_trial(rows, "x", ("t", name), codes={1: "right", 0: "exact"}).coef, expected
    )


def test_names_and_windows_that_settle_it_are_silent():
    for name in ("uncensored", "not_censored", "license", "census"):
        assert dc.Cohort(ROWS.assign(**{name: ROWS["e"]}), ("t", name)).n_labeled == 300
    rows = ROWS.assign(censor=ROWS["e"], first=0, last=12)
    assert dc.Cohort(rows, ("t", "censor"), window=("first", "last")).n_labeled == 300


@pytest.mark.parametrize(("named", "confirmed"), [(None, []), ({"onset": 999}, [999, ""])])
def test_reviewed_onsets_after_the_last_visit_are_refused_until_confirmed(named, confirmed):
    rows, window = ROWS.assign(first=0, last=12), ("first", "last")
    with pytest.raises(dc.DataError, match="'onset' has a reviewed onset after the last visit"):
        dc.Cohort(rows, "onset", window=window, placeholders=named)
    fit = fit_trial(rows, "x", "onset", window=window, placeholders={"onset": confirmed})
    assert_allclose(fit.coef, fit_trial(ROWS, "x").coef)


def test_a_bare_outcome_that_may_be_censored_already_is_refused():
    rows, window = ROWS.assign(first=0, last=12), ("first", "last")
    with pytest.raises(dc.DataError, match="'t' is never blank, and equals the last visit"):
        dc.Cohort(rows, "t", window=window)
    told = dc.Cohort(rows, "t", window=window, placeholders={"t": []})
    assert told.counts().loc["outcome", "exact"] == 300


def test_codes_that_lost_their_zeros_are_matched_and_near_misses_are_named():
    fit = fit_trial(ROWS.assign(site=np.resize(["005", "010"], 300)), "site")
    assert_frame_equal(fit.predict_risk({"site": 10}, 5), fit.predict_risk({"site": "010"}, 5))
    posterior = dc.load(SAVED / "v1/bayes.dcssl")
    with pytest.raises(dc.DataError, match="fit knows 'S1', in row 0 .found 'S-01'"):
        posterior.predict_risk(NEW.assign(site=["S-01", "S11"]), 60)


DAYS = np.ceil(365.25 * ROWS["t"])


@pytest.mark.parametrize("dtype", ["m8[ns]", "m8[s]", object, pd.ArrowDtype(pa.duration("ms"))])
def test_durations_mean_the_same_in_fitting_and_predicting(dtype, tmp_path):
    expected = fit_trial(ROWS.assign(t=DAYS), "x").predict_risk({"x": 1}, 700)["risk"]
    fit_trial(ROWS.assign(t=pd.to_timedelta(DAYS, "D").astype(dtype)), "x").save(tmp_path / "fit")
    fit = dc.load(tmp_path / "fit")
    for time in (np.timedelta64(100, "W"), pd.Timedelta(days=700), [datetime.timedelta(700)]):
        assert_allclose(fit.predict_risk({"x": 1}, time)["risk"], expected)


def test_a_duration_for_a_fit_in_plain_numbers_is_refused():
    fit = fit_trial(ROWS.assign(t=DAYS), "x")
    with pytest.raises(dc.DataError, match="a unit that it cannot convert"):
        fit.predict_risk({"x": 1}, np.timedelta64(700, "D"))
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
    with pytest.raises(dc.DataError, match="cannot be years.*spreadsheet's day numbers"):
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


@pytest.fixture
def fit_command(monkeypatch, capsys, tmp_path):
    """Fits a table from the command line, and gives the coefficients."""

    def run(rows, options):
        rows.to_csv("c.csv", index=False)
        monkeypatch.setattr("sys.argv", f"bayes-dcssl fit c.csv --out fit {options}".split())
        with warnings.catch_warnings(action="ignore"), pytest.raises(SystemExit) as stop:
            main()
        assert not stop.value.code, capsys.readouterr().err
        return dc.load("fit/fit.dcssl").coef

    monkeypatch.chdir(tmp_path)
    return run


def test_the_command_line_can_say_that_values_are_as_they_stand(fit_command):
    rows = ROWS.assign(onset_age=40 + ROWS["t"] // 1, x=ROWS["x"].mask(ROWS.index < 5, -99))
    options = "--outcome onset_age,e --formula x --date-format onset_age=exact --placeholder x="
    peer = PHReg(rows["onset_age"], rows[["x"]], rows["e"], ties="breslow").fit()
    assert_allclose(fit_command(rows, options), peer.params, atol=1e-7)


def test_one_refusal_lists_every_doubt_and_the_command_line_can_settle_them(fit_command):
    rows = ROWS.assign(censored=1 - ROWS["e"], bmi=(27 + 4 * ROWS["x"]).round(1))
    spoilt = rows.astype({"censored": object})
    spoilt.loc[:2, ["t", "censored"]] = None, "unknown"
    spoilt.loc[10:14, "bmi"] = 999
    spoilt.loc[20:25, "t"] = 9999
    spoilt.loc[20:25, "censored"] = 1
    spoilt.to_csv("c.csv", index=False)
    with pytest.raises(dc.DataError, match="There are 4 things") as caught:
        dc.read_cohort("c.csv", ("t", "censored"))
    for part in ("9999", "opposite", "found 'unknown'", "if a fit uses it: Column 'bmi'"):
        assert part in str(caught.value)
    spoilt.loc[20:25, "t"] = 12
    options = "--codes 1=right,0=exact,unknown=unreviewed --placeholder bmi=999 --missing drop"
    found = fit_command(spoilt, f"--outcome t,censored --formula bmi {options}")
    rows.loc[20:25, ["t", "e"]] = 12, 0
    expected = fit_trial(rows.drop([*range(3), *range(10, 15)]), "bmi")
    assert_allclose(found, expected.coef)


def test_the_errors_of_different_columns_are_listed_together():
    rows = ROWS.assign(a=ROWS["x"].mask(ROWS.index == 3), b=ROWS["age"].mask(ROWS.index == 4))
    with pytest.raises(dc.DataError, match="(?s)2 things.*'state'.*'time'"):
        dc.Cohort(rows, ("time", "state"))
    with pytest.raises(dc.DataError, match="(?s)2 things.*'a' is missing.*'b' is missing"):
        fit_trial(rows, "a + b")


def test_a_word_in_codes_leaves_the_usual_numbers_their_meaning():
    rows = ROWS.assign(e=ROWS["e"].mask(ROWS.index < 5, 9), t=ROWS["t"].mask(ROWS.index < 5))
    told = fit_trial(rows, "x", codes={9: "unreviewed"})
    assert_allclose(told.coef, fit_trial(ROWS[5:], "x").coef)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(dc.DataWarning, match="Dropped") as caught:
        dc.fit_npmle(dc.Cohort(ROWS.assign(x=ROWS["x"].shift()), ("t", "e")), "x", missing="drop")
    assert caught[0].filename == __file__


def test_prevalent_cases_written_as_events_at_the_start_are_refused():
    rng = np.random.default_rng(0)
    first, last = rng.uniform(40, 60, 600), rng.uniform(65, 80, 600)
    onset = 80 * rng.weibull(3, 600)
    rows = pd.DataFrame({"first": first, "last": last, "ill": onset <= last, "zero": 0})
    rows = rows.assign(time=onset.clip(first, last), since=onset.clip(first, last) - first)
    for time, window, start in [("time", ("first", "last"), "first"), ("since", None, "zero")]:
        with pytest.raises(dc.DataError, match="at the very start of a record"):
            dc.Cohort(rows, (time, "ill"), window=window)
        entering = dc.Cohort(rows, (time, "ill"), window=window, entry=start)
        assert f"records of {np.sum(onset <= first)} labeled patients end" in str(entering)
        assert dc.Cohort(rows, (time, "ill"), window=window, placeholders={time: []}).n_labeled


def test_unreviewed_charts_that_were_filled_in_are_refused():
    rows = dc.simulate("ehr", 600, 3_000, seed=0).frame
    roles = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    with pytest.raises(dc.DataError, match="an outcome for every patient"):
        dc.Cohort(rows.fillna({"onset_age": rows["last_visit"], "onset_status": "right"}), *roles)
