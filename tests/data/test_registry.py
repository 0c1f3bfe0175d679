"""`deaths_known_until`, in each way that it can be given."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from benchmarks._registry import Registry

DATES = pd.DataFrame(
    {
        "born": ["1940-01-01", "1950-07-01", "1945-03-01"],
        "first": ["2001-01-01", "2005-01-01", "2003-01-01"],
        "last": ["2010-01-01", "2015-01-01", "2012-01-01"],
        "onset": ["2005-01-01", "none", "none"],
        "died": ["2011-01-01", None, None],
        "linked": [None, "2020-12-31", "2020-12-31"],
    }
)
ROLES = {"window": ("first", "last"), "codes": {"none": "right"}, "origin": "born", "death": "died"}


def until(given, frame=DATES, **changes):
    cohort = dc.Cohort(frame, "onset", deaths_known_until=given, **ROLES | changes)
    return cohort.records()["alive_until"]


@pytest.mark.parametrize(
    "given",
    [
        "linked",
        "2020-12-31",
        datetime.date(2020, 12, 31),
        np.datetime64("2020-12-31"),
        pd.Timestamp("2020-12-31 23:30", tz="America/New_York"),
    ],
)
def test_a_date_or_a_column_of_them_becomes_ages(given):
    assert_allclose(until(given), [71, 70.5, 75.83], atol=0.01)


def test_a_time_a_duration_and_a_file(tmp_path):
    assert_allclose(until(80), [71, 80, 80], atol=0.01)
    assert_allclose(until(pd.Timedelta(days=80 * 365.25)), until(80))
    DATES.to_csv(path := tmp_path / "cohort.csv", index=False)
    for given in ("linked", "2020-12-31"):
        read = dc.read_cohort(path, "onset", deaths_known_until=given, **ROLES)
        assert_allclose(read.records()["alive_until"], until(given))


def test_a_death_after_it_does_not_count():
    late = DATES.assign(died=["2022-01-01", "2016-01-01", None])
    read = dc.Cohort(late, "onset", deaths_known_until="2020-12-31", **ROLES).records()
    assert read["death"].notna().tolist() == [False, True, False]
    assert_allclose(read["alive_until"], [81, 65.5, 75.83], atol=0.01)


@pytest.mark.parametrize(
    ("given", "changes", "message"),
    [
        ("linked", {"frame": DATES.assign(linked=[None, None, "2020-12-31"])}, "blank in row 1"),
        ("linkde", {}, "Did you mean 'linked'"),
        ("linked", {"death": None}, "give that column too"),
        (2020, {}, "Write a date in full"),
        ("2020", {}, "in full"),
        ("01/02/2020", {}, "in full"),
        (-1, {}, "a time or a date"),
        (pd.NaT, {}, "a time or a date"),
    ],
)
def test_what_cannot_be_read_is_named(given, changes, message):
    with pytest.raises(dc.DataError, match=message):
        until(given, **changes)


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({}, 2024, "deaths stop well before"),
        ({"linked": lambda x: x["linked"] + 9}, "linked", "deaths stop well before"),
        ({"linked": lambda x: x["linked"] + 1.5}, "linked", "deaths stop well before"),
        ({"linked": lambda x: 3 * x["linked"].where(x["died"].isna())}, "linked", "deaths stop"),
        ({"died": lambda x: x["died"].fillna(x["linked"])}, "linked", "for every patient"),
        ({}, "last", "just after.*not the last visit"),
    ],
)
def test_deaths_that_do_not_match_the_registrys_end_are_doubted(changes, given, message):
    frame = Registry().frame(0, 100, 1_000).assign(**changes)
    with pytest.raises(dc.DataError, match=message):
        Registry().cohort(frame, deaths_known_until=given)
    Registry().cohort(frame, deaths_known_until=given, placeholders={"died": []})


def test_an_interval_that_holds_the_death_is_cut_at_it():
    frame = pd.DataFrame({"lower": [60, 70], "upper": [61, None], "died": [60.5, None]})
    cohort = dc.Cohort(frame, dc.Interval("lower", "upper"), death="died")
    assert cohort.records()["upper"][0] == 60.5
    assert frame["upper"][0] == 61


def test_the_ehr_design_can_have_a_registry_and_is_otherwise_as_it_was():
    usual, linked = (
        dc.simulate("ehr", 100, 5_000, mortality=1, seed=0, **more).frame
        for more in ({}, {"death_gap": 1})
    )
    pd.testing.assert_frame_equal(*(x[["age", "sex", "death_age"]] for x in (usual, linked)))
    gaps = (linked["death_age"] - linked["last_visit"])[usual["last_visit"] > usual["age"] + 8]
    assert gaps.mean() == pytest.approx(1, abs=0.2)
    with pytest.raises(dc.DataError, match="origin="):
        dc.Cohort(
            linked, ("onset_age", "onset_status"), window=("first_visit", "last_visit"),
            death="death_age", deaths_known_until="2020-12-31",
        )  # fmt: skip
