"""Dates of different precisions, zones and spellings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.data.exports import (
    DAY,
    ROLES,
    ZONES,
    assert_read_as,
    at_some_hour,
    expected,
    in_mixed_forms,
    patients,
)

ROWS = patients()


def age(date, born="1950-01-01"):
    return (pd.Timestamp(date) - pd.Timestamp(born)) / DAY / 365.25


def few(onsets, **changes):
    rows = {"born": "1950-01-01", "first": "2005-03-01", "last": "2020-07-01", "onset": onsets}
    options = {k: changes.pop(k) for k in ("date_format", "death", "entry") if k in changes}
    return dc.Cohort(
        pd.DataFrame(rows | changes),
        "onset",
        window=("first", "last"),
        codes={"none": "right"},
        origin="born",
        **options,
    ).records()


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_precisions_and_zones_gives_the_same_records(seed):
    rows = patients(seed=seed)
    assert_read_as(dc.Cohort(in_mixed_forms(rows, np.random.default_rng(seed)), **ROLES), rows)


@pytest.mark.parametrize("zones", [[None] * 4, ZONES])
def test_minutes_count_where_every_column_has_them(zones):
    rng = np.random.default_rng(0)
    start = at_some_hour(ROWS["first"], rng)
    minutes = pd.Series(rng.integers(1, 300, len(ROWS)))
    moments = [start, start + pd.Timedelta("5min"), start + minutes * pd.Timedelta("1min")]
    moments.append(start + pd.Timedelta("4h"))
    rows = {
        name: x if zone is None else x.dt.tz_localize("UTC").dt.tz_convert(zone)
        for name, x, zone in zip(
            ["admitted", "first", "onset", "last"], moments, zones, strict=True
        )
    }
    rows = pd.DataFrame(rows).assign(onset=lambda x: x["onset"].where(minutes <= 240), read=1)
    read = dc.Cohort(rows, "onset", window=("first", "last"), labeled="read", origin="admitted")
    status = np.select([minutes <= 5, minutes <= 240], ["left", "exact"], "right")
    assert list(read.records()["status"]) == list(status)
    exact = status == "exact"
    assert_allclose(read.records()["upper"][exact] * 365.25 * 24 * 60, minutes[exact], rtol=1e-6)


def test_hours_that_matter_are_not_lost_in_silence():
    start = at_some_hour(ROWS["first"], np.random.default_rng(0))
    rows = pd.DataFrame({"in": start, "out": ROWS["first"] + 3 * DAY, "t": start + DAY, "e": 1})
    with pytest.warns(dc.DataWarning, match="'out' has dates without a time of day"):
        dc.Cohort(rows, ("t", "e"), window=("in", "out"), origin="in")


@pytest.mark.parametrize(
    ("onset", "after", "by"),
    [
        ("2012", "2011-12-31", "2012-12-31"),
        (2012, "2011-12-31", "2012-12-31"),
        ("2012-04", "2012-03-31", "2012-04-30"),
        ("Feb 2012", "2012-01-31", "2012-02-29"),
        ("04/2012", "2012-03-31", "2012-04-30"),
        (pd.Period("2012-04"), "2012-03-31", "2012-04-30"),
        ("2020", "2019-12-31", "2020-07-01"),
        ("2005", "2005-03-01", "2005-12-31"),
    ],
)
def test_a_year_or_a_month_is_an_interval_within_the_window(onset, after, by):
    records = few([onset, "2010-05-05", "none"])
    assert list(records["status"]) == ["interval", "exact", "right"]
    assert_allclose(records.loc[0, ["lower", "upper"]].to_list(), [age(after), age(by)])


@pytest.mark.parametrize("dtype", [float, "Int64", "string"])
def test_a_column_of_years_is_not_one_of_ages(dtype):
    years = ROWS["onset"].dt.year.astype("Int64")
    records = dc.Cohort(ROWS.assign(onset=years.astype(dtype)), **ROLES).records()
    truth, had = expected(ROWS), ROWS["onset"].notna().to_numpy()
    assert (records["status"] == "right").equals(truth["status"] == "right")
    true_age = ((ROWS["onset"] - ROWS["born"]) / DAY / 365.25).to_numpy()
    assert ((records["lower"] < true_age) & (true_age <= records["upper"] + 1e-9))[had].all()
    assert (records["upper"] - records["lower"])[records["status"] == "interval"].max() < 1.003


def test_a_year_of_birth_is_its_middle():
    with pytest.warns(dc.DataWarning, match="'born' has only a year.*mid-year"):
        records = few(["2010-05-05", "none"], born=1950)
    assert records.loc[0, "upper"] == pytest.approx(age("2010-05-05", "1950-07-02"))
    assert few(["2010-05-05", "none"], born=1950, date_format={"born": "%Y"}).equals(records)


def test_a_death_in_the_month_of_the_last_visit_is_at_it():
    records = few(["none", "2020"], died="2020-07", death="died", date_format={"died": "%Y-%m"})
    assert records["death"].equals(records["last_visit"])


@pytest.mark.parametrize("form", ["%Y%m%d", dict.fromkeys(["born", "onset"], "%Y%m%d")])
def test_whole_numbers_are_dates_with_their_format(form):
    numbers = {k: ROWS[k].dt.strftime("%Y%m%d").astype(float) for k in ("born", "onset")}
    assert_read_as(dc.Cohort(ROWS.assign(**numbers), **ROLES, date_format=form), ROWS)


def test_a_column_in_doubt_follows_the_others():
    records = few(["03/04/2010", "none"], last="25/07/2020")
    assert records.loc[0, "upper"] == pytest.approx(age("2010-04-03"))
    with pytest.raises(dc.DataError, match="'onset'.*day/month"):
        few(["03/04/2010", "none"], last="25/07/2020", first="03/25/2005")


def test_a_two_digit_year_in_doubt_is_refused():
    with pytest.raises(dc.DataError, match="'born'.*two centuries"):
        few(["none"], born="03-Oct-19", first="2020-01-01")


@pytest.mark.filterwarnings("ignore:Times beyond the data")
def test_new_patients_dates_are_read_as_the_cohorts_were(tmp_path):
    rng = np.random.default_rng(0)
    dc.fit_npmle(dc.Cohort(ROWS, **ROLES | {"death": None}), "x").save(tmp_path / "fit")
    fit, question = dc.load(tmp_path / "fit"), {"within": 5, "event_free_at": "first"}
    ages = ROWS.assign(first=expected(ROWS)["first_visit"].to_numpy())
    timed = ROWS.assign(first=at_some_hour(ROWS["first"], rng).dt.tz_localize(ZONES[2]))
    assert fit.predict_risk(timed, **question).equals(fit.predict_risk(ages, **question))
    with pytest.raises(dc.DataError, match="'first'.*day numbers"):
        fit.predict_risk(ROWS.assign(first=38_412), **question)


@pytest.mark.parametrize("form", [None, {"onset": "%d-%b-%y"}])
def test_a_two_digit_year_is_in_the_patients_life(form):
    records = few(["22-Dec-64", "15-Mar-12", "none"], date_format=form)
    assert list(records["status"]) == ["left", "exact", "right"]


def test_a_registrys_short_number_is_a_month():
    records = few([20120415, 201211, 2013, "none"], date_format={"onset": "%Y%m%d"})
    assert records.equals(few(["2012-04-15", "2012-11", "2013", "none"]))


def test_dates_may_be_said_to_be_months():
    firsts = ROWS.assign(onset=ROWS["onset"].dt.to_period("M").dt.start_time)
    said = dc.Cohort(firsts, **ROLES, date_format={"onset": "%Y-%m"})
    periods = dc.Cohort(ROWS.assign(onset=ROWS["onset"].dt.to_period("M")), **ROLES)
    assert said.records().equals(periods.records())


def test_onsets_in_the_year_of_entry_are_refused():
    with pytest.raises(dc.DataError, match="'first' is within the year or month.* in row 1 "):
        few(["2001", "2005", "2012", "none"], entry="first")
    assert len(few(["2001", "2005", "none"], start="2005-12-31", entry="start")) == 3


def test_a_bound_in_the_month_of_the_last_visit_and_of_death_is_at_them():
    rows = {"born": "1950-01-01", "first": "2005-01-01", "last": "2010-11-02", "hi": None}
    rows = pd.DataFrame(rows | {"lo": ["2010-11"] * 2, "died": "2010-11-02"})
    options = {"window": ("first", "last"), "origin": "born", "death": "died"}
    records = dc.Cohort(rows, dc.Interval("lo", "hi"), **options).records()
    assert_allclose(records[["lower", "death"]], age("2010-11-02"))


def test_a_spelling_that_is_not_known_asks_for_its_format():
    with pytest.raises(dc.DataError, match="'onset'.*mid-Jul-2010.*date_format"):
        few(["mid-Jul-2010", "none"])
    assert few(["mid-Jul-2010", "none"], date_format={"onset": "mid-%b-%Y"}).equals(
        few(["2010-07", "none"])
    )


def test_days_that_a_spreadsheet_swapped_are_refused():
    swapped = [pd.Timestamp(2010, month, 3) for month in range(1, 7)]
    with pytest.raises(dc.DataError, match="'onset'.*swapped"):
        few([*swapped, "25/03/2010", "none"])
    told = few([*swapped, "25/03/2010", "none"], date_format={"onset": "%d/%m/%Y"})
    assert told.loc[1, "upper"] == pytest.approx(age("2010-02-03"))


def short_records(n=3000):
    """Ages with a hazard ratio of 2, in records of about three years."""
    rng = np.random.default_rng(0)
    first, x = rng.uniform(40, 60, n), rng.integers(2, size=n)
    last, onset = first + rng.uniform(1, 5, n), 70 * (rng.exponential(size=n) / 2**x) ** (1 / 6)
    ages = {"first": first, "last": last, "onset": np.where(onset <= last, onset, np.nan)}
    return pd.DataFrame(ages | {"x": x, "read": True})


BARE = {"outcome": "onset", "window": ("first", "last"), "labeled": "read"}


@pytest.mark.parametrize("old_at_visit", [False, True])
def test_whole_years_of_age_are_intervals(old_at_visit):
    true = short_records()
    onset = true["onset"].clip(lower=true["first"]) if old_at_visit else true["onset"]
    rows = true.assign(onset=onset // 1)
    with pytest.warns(dc.DataWarning, match="all whole numbers.*'onset': 'exact'"):
        cohort = dc.Cohort(rows, **BARE)
    read = cohort.records()[true["onset"].notna()]
    assert true["onset"].dropna().between(read["lower"], read["upper"]).all()
    fits = [dc.fit_npmle(x, "x") for x in (cohort, dc.Cohort(true, **BARE))]
    assert_allclose(*(x.coef for x in fits), atol=0.02)
    assert_allclose(*(x.predict_risk({"x": 1}, [50, 55])["risk"] for x in fits), atol=0.015)
    exact = dc.Cohort(rows, **BARE, date_format={"onset": "exact"})
    assert "interval" not in exact.counts()


@pytest.mark.parametrize(("period", "days"), [("Y", 0), ("Y", 14), ("Q", 0), ("M", 0), ("M", 14)])
def test_dates_that_are_all_on_one_day_of_a_period_are_that_period(period, days):
    periods = ROWS["onset"].dt.to_period(period)
    rows = ROWS.assign(onset=periods.dt.start_time + days * DAY)
    with pytest.warns(dc.DataWarning, match="all on one day"):
        read = dc.Cohort(rows, **ROLES).records()
    assert read.equals(dc.Cohort(ROWS.assign(onset=periods), **ROLES).records())
    exact = {"date_format": {"onset": "exact"}, "placeholders": {"onset": []}}
    assert_read_as(dc.Cohort(rows, **ROLES, **exact), rows)


@pytest.mark.filterwarnings("ignore:The onsets in column")
def test_old_onsets_in_a_table_of_whole_years_do_not_become_new_ones():
    true = short_records()
    old = true["onset"] <= true["first"]
    rows = true.assign(onset=true["onset"].clip(lower=true["first"]))
    rows.loc[old.idxmax(), "last"] = rows.loc[old.idxmax(), "first"]
    rows[["onset", "first", "last"]] //= 1
    assert (dc.Cohort(rows, **BARE).records()["status"][old] == "left").all()
    with pytest.raises(dc.DataError, match="'first' is within the year"):
        dc.Cohort(rows, **BARE, entry="first")
    status = np.select([old, true["onset"].isna()], ["left", "right"], "exact")
    rows = rows.assign(age=rows["onset"].fillna(rows["last"]), status=status)
    for window in None, ("first", "last"):
        read = dc.Cohort(rows, ("age", "status"), window=window, entry="first").records()
        assert (read["upper"] <= read["entry"])[old].all()


def test_whole_days_of_follow_up_stay_exact():
    days = np.random.default_rng(0).integers(1, 100, 200)
    rows = pd.DataFrame({"first": 0, "last": 90, "onset": np.where(days <= 90, days, np.nan)})
    assert "interval" not in dc.Cohort(rows.assign(read=True), **BARE).counts()
