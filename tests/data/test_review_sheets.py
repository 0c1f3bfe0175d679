"""Identifiers, and outcomes as reviewers write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import FORMULA, cohort_of

WORDS = {"before first visit": "left", "none": "right"}
WINDOW = "first", "last"


@pytest.fixture
def sheet():
    return pd.DataFrame(
        {
            "mrn": ["007", "7", "B2", "C3", "D4"],
            "born": "1950-01-01",
            "first": "1990-01-01",
            "last": "2010-01-01",
            "onset": ["2002-01-01", " Before first visit", "NONE", None, "1980-01-01"],
        }
    )


def read(sheet, outcome="onset", make=dc.Cohort, **options):
    options = {"window": WINDOW, "origin": "born", "id": "mrn", "codes": WORDS} | options
    return make(sheet, outcome, **options)


def assert_as_written(cohort):
    records = cohort.records()
    assert records.index.tolist() == ["007", "7", "B2", "C3", "D4"]
    assert records["status"].astype(object).fillna("").tolist() == [
        "exact",
        "left",
        "right",
        "",
        "left",
    ]
    assert_allclose(records["lower"], [52, -np.inf, 60, np.nan, -np.inf], atol=0.01)
    assert_allclose(records["upper"], [52, 40, np.inf, np.nan, 40], atol=0.01)


def test_dates_among_words(sheet):
    before = sheet.copy()
    assert_as_written(read(sheet))
    pd.testing.assert_frame_equal(sheet, before)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_dates_among_words_in_a_file(sheet, tmp_path, suffix):
    path = tmp_path / f"sheet{suffix}"
    if suffix == ".csv":
        sheet.to_csv(path, index=False)
    else:
        cells = [pd.Timestamp(x) if str(x)[0].isdigit() else x for x in sheet["onset"]]
        sheet.assign(onset=cells).to_excel(path, index=False)
    assert_as_written(read(path, make=dc.read_cohort))


def test_the_window_supplies_blank_censored_dates(sheet):
    sheet["onset"] = ["2002-01-01", None, None, None, None]
    sheet["status"] = ["exact", "left", "right", None, "left"]
    assert_as_written(read(sheet, ("onset", "status"), codes=None))
    with pytest.raises(dc.DataError, match="window= to supply it"):
        read(sheet, ("onset", "status"), codes=None, window=None)


@pytest.mark.parametrize(
    ("codes", "message"),
    [(None, "Before first visit"), ({"none": "right"}, "Before first visit"),
     ({"before first visit": "left"}, "B2")],
)  # fmt: skip
def test_a_word_without_a_meaning_is_refused(sheet, codes, message):
    with pytest.raises(dc.DataError, match=message):
        read(sheet, codes=codes)


def test_an_undecided_chart_is_not_dropped_in_silence(sheet):
    sheet.loc[3, "onset"] = "unknown"
    with pytest.raises(dc.DataError, match="C3.*count as not reviewed"):
        read(sheet)
    assert_as_written(read(sheet, codes=WORDS | {"unknown": "unreviewed"}))


def test_losing_every_prevalent_case_is_noticed():
    frame = dc.simulate("paper", 400, 0, seed=1).frame
    frame["onset"], frame["read"] = frame["time"].where(frame["status"] == "exact"), True
    frame["surrogate_time"], frame["surrogate_status"] = frame["time"], frame["status"]
    with pytest.raises(dc.DataError, match="'onset'"):
        cohort_of(frame, outcome="onset", labeled="read")
    told = cohort_of(frame, outcome="onset", labeled="read", placeholders={"onset": []})
    assert told.counts().loc["outcome", "left"] == 0


@pytest.mark.parametrize(("name", "message"), [("B2", "repeat"), (None, "blank")])
def test_an_identifier_names_one_patient(sheet, name, message):
    sheet.loc[3, "mrn"] = name
    with pytest.raises(dc.DataError, match=f"'mrn'.*{message}"):
        read(sheet)


def test_messages_and_results_use_the_identifier(frame, tmp_path):
    frame["mrn"] = "p" + frame.index.astype(str)
    cohort = cohort_of(frame, id="mrn")
    assert cohort.frame.index.equals(frame.index)
    fit = dc.fit_npmle(cohort, FORMULA)
    assert fit.influence.index[3] == "p3"
    fit.save(tmp_path / "fit.dcssl")
    risk = dc.load(tmp_path / "fit.dcssl").predict_risk(frame.iloc[[5]], [0.5, 1])
    assert risk["mrn"].tolist() == ["p5", "p5"]
    frame.loc[7, "first_visit"] = 99
    with pytest.raises(dc.DataError, match="p7"):
        cohort_of(frame, id="mrn")


def test_a_start_may_be_a_column_of_dates(frame):
    born = pd.Timestamp("1970-01-01")
    dated = frame.assign(born=born)
    for name in ["time", "surrogate_time", "first_visit", "last_visit"]:
        dated[name] = born + pd.to_timedelta(frame[name] * 365.25, "D")
    asked = {"within": 0.3, "event_free_at": "first_visit", "smooth": True}
    rows = frame["first_visit"].between(0.3, 0.8)
    ours = dc.fit_npmle(cohort_of(dated, origin="born"), FORMULA).predict_risk(dated[rows], **asked)
    plain = dc.fit_npmle(cohort_of(frame), FORMULA).predict_risk(frame[rows], **asked)
    assert len(ours) > 10
    assert_allclose(ours["risk"], plain["risk"], rtol=1e-5)
