"""Where time starts at 0 for all, a patient who was ill by then was never at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import bayes_dcssl as dc
from tests.helpers import trial

ROWS = trial().assign(start=0, stop=4383, read=True, t=lambda x: np.ceil(365.25 * x["t"]))
ILL = ROWS.index % 10 == 0
PEER = PHReg(ROWS["t"][~ILL], ROWS[["arm"]][~ILL], ROWS["e"][~ILL], ties="breslow").fit().params
WINDOW = {"window": ("start", "stop")}
BARE = {"outcome": "onset", "labeled": "read"} | WINDOW


def with_old_onsets(time, status="exact"):
    rows = ROWS.assign(t=ROWS["t"].mask(ILL, time), e=np.where(ROWS["e"], "exact", "right"))
    rows.loc[ILL, "e"] = status
    rows["onset"] = rows["t"].where(rows["e"] != "right")
    return rows.assign(lo=rows["t"].mask(ILL))


@pytest.mark.parametrize(
    ("time", "status", "roles"),
    [
        (-1, "exact", BARE),
        (0, "exact", BARE),
        (-ROWS["t"], "exact", BARE),
        (-ROWS["t"], "exact", WINDOW),
        (-ROWS["t"], "exact", {"entry": "start"}),
        (-ROWS["t"], "exact", {"entry": "start", "outcome": dc.Interval("lo", "onset")}),
        (0, "left", WINDOW),
        (0, "left", {}),
    ],
)
def test_an_onset_by_time_0_adds_nothing(time, status, roles):
    cohort = dc.Cohort(with_old_onsets(time, status), **{"outcome": ("t", "e")} | roles)
    assert_allclose(dc.fit_npmle(cohort, "arm").coef, PEER, atol=1e-7)
    assert "The records of 30 labeled patients end by then" in str(cohort)


@pytest.mark.parametrize("roles", [{"outcome": ("t", "e")}, BARE])
def test_an_onset_may_precede_an_index_date_but_not_a_birth(roles):
    rows = with_old_onsets(-ROWS["t"]).assign(start=-100, index=0)
    index = pd.Timestamp("2005-01-01") + pd.to_timedelta(ROWS.index, "D").to_series(ROWS.index)
    names = "t", "onset", "start", "stop", "index"
    rows = rows.assign(**{x: index + pd.to_timedelta(rows[x], "D") for x in names})
    fit = dc.fit_npmle(dc.Cohort(rows, **roles, origin="index"), "arm")
    assert_allclose(fit.coef, PEER, atol=1e-7)
    with pytest.raises(dc.DataError, match="has a negative time"):
        dc.Cohort(rows.rename(columns={"index": "birth_date"}), **roles, origin="birth_date")


def test_a_code_may_precede_time_0_too():
    rows = with_old_onsets(-ROWS["t"]).assign(code=lambda x: x["onset"] + 20)
    read = dc.Cohort(rows, **BARE, surrogates={"dx": "code"}).records()
    assert (read["dx_status"] == "left").equals(rows["code"] <= 0)
    assert (read["entry"] == 0).all()


def test_a_negative_number_that_may_stand_for_none_is_refused():
    for rows in with_old_onsets(-999), with_old_onsets(-1).fillna({"onset": -1}):
        with pytest.raises(dc.DataError, match="'onset' has a time that often stands for none"):
            dc.Cohort(rows, **BARE)
    with pytest.raises(dc.DataError, match="negative time of censoring"):
        dc.Cohort(with_old_onsets(-5, "right"), ("t", "e"), entry="start")
