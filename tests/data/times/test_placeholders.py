"""Values and words that stand for no time."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import bayes_dcssl as dc
from tests.data.exports import CODES, ROLES, TIMES, assert_read_as, expected, patients

ROWS = patients()
TEXT = ROWS.assign(**{k: ROWS[k].dt.strftime("%F").astype(object) for k in ["born", *TIMES]})
SOME = ROWS.index < 8


@pytest.mark.parametrize("date", ["9999-12-31", "3020-04-10", "0220-04-10", "0001-01-01"])
@pytest.mark.parametrize("name", ["born", "last", "code", "died"])
def test_an_impossible_date_is_named(name, date):
    rows = TEXT.assign(**{name: TEXT[name].mask(TEXT.index == 3, date)})
    with pytest.raises(dc.DataError, match=f"'{name}' has an impossible.*{ROWS['mrn'][3]}.*placeh"):
        dc.Cohort(rows, **ROLES)


@pytest.mark.parametrize("declared", ["9999-12-31", ["x", "9999-12-31"], {"Died": "9999-12-31"}])
@pytest.mark.parametrize("typed", [False, True])
def test_a_declared_placeholder_is_a_blank(declared, typed):
    died = TEXT["died"].fillna("9999-12-31 00:00:00")
    died = np.array(died.tolist(), "M8[s]") if typed else died
    assert_read_as(dc.Cohort(TEXT.assign(died=died), **ROLES, placeholders=declared), ROWS)


@pytest.mark.parametrize(
    ("name", "date"), [("last", "2099-12-31"), ("born", "1900-01-01"), ("born", "1960-01-01")]
)
def test_a_usual_placeholder_is_warned_of_unless_it_is_said_to_be_real(name, date):
    rows = TEXT.assign(**{name: TEXT[name].mask(SOME, date)}, died=None)
    with pytest.warns(dc.DataWarning, match=f"'{name}' has a date that often.*{date}"):
        warned = dc.Cohort(rows, **ROLES)
    assert dc.Cohort(rows, **ROLES, placeholders={name: []}).records().equals(warned.records())


def test_one_birthday_on_new_years_day_1960_is_real():
    rows = ROWS.assign(born=ROWS["born"].mask(ROWS.index == 0, pd.Timestamp("1960-01-01")))
    assert_read_as(dc.Cohort(rows, **ROLES), rows)


@pytest.mark.parametrize("mask", [300, 999])
def test_a_masked_age_is_warned_of_but_days_are_not(mask):
    ages = expected(ROWS)["last_visit"].to_numpy()
    with pytest.warns(dc.DataWarning, match=f"'t' has a time far beyond.*{mask}"):
        dc.Cohort(pd.DataFrame({"t": np.where(SOME, mask, ages), "e": 1}), ("t", "e"))
    days = np.random.default_rng(0).exponential(60, 500).round()
    assert len(dc.Cohort(pd.DataFrame({"t": days, "e": 1}), ("t", "e"))) == 500


def test_an_unknown_death_is_not_alive_in_silence():
    rows = TEXT.assign(died=TEXT["died"].fillna("unknown"))
    with pytest.warns(dc.DataWarning, match="'died' has 'unknown'.*count as alive"):
        dc.Cohort(rows, **ROLES)
    assert_read_as(dc.Cohort(rows, **ROLES, placeholders="unknown"), ROWS)


@pytest.mark.parametrize("word", ["N/A", "-"])
@pytest.mark.parametrize("ending", [None, "csv", "xlsx"])
def test_a_word_typed_beside_blanks_is_asked_about(word, ending, tmp_path):
    none = (ROWS["reviewed"] == 1) & ROWS["onset"].isna()
    rows = TEXT.assign(onset=TEXT["onset"].mask(none, np.where(ROWS.index % 2, word, "none")))

    def read(codes):
        options = ROLES | {"labeled": None, "codes": codes}
        if ending is None:
            return dc.Cohort(rows, **options)
        path = tmp_path / f"sheet.{ending}"
        (rows.to_csv if ending == "csv" else rows.to_excel)(path, index=False)
        return dc.read_cohort(path, **options)

    with pytest.warns(dc.DataWarning, match=f"'onset' has '{word}'.*not reviewed.*codes="):
        read(CODES)
    assert_read_as(read(CODES | {word: "right"}), ROWS)


@pytest.mark.parametrize("blank", ["NA", "NULL", "."])
def test_a_programs_own_blank_is_not_asked_about(blank, tmp_path):
    (tmp_path / "c.csv").write_text(TEXT.to_csv(index=False, na_rep=blank) + "\n\n")
    assert_read_as(dc.read_cohort(tmp_path / "c.csv", **ROLES), ROWS)


def test_a_date_may_be_a_code():
    early = TEXT["onset"].mask(ROWS["onset"] < ROWS["first"], "1900-01-01")
    assert_read_as(dc.Cohort(TEXT.assign(onset=early), **ROLES, codes={"1900-01-01": "left"}), ROWS)


def test_placeholders_are_not_for_covariates():
    with pytest.raises(dc.DataError, match="placeholders= names 'x'"):
        dc.Cohort(ROWS, **ROLES, placeholders={"x": 999})


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y %H:%M", "%d%b%Y"])
def test_a_declared_date_matches_in_any_spelling(form):
    died = ROWS["died"].dt.strftime(form).fillna(datetime(9999, 12, 31).strftime(form))
    assert_read_as(dc.Cohort(ROWS.assign(died=died), **ROLES, placeholders="9999-12-31"), ROWS)


def test_a_placeholder_that_has_lost_its_century_is_warned_of():
    rows = ROWS.assign(code=ROWS["code"].dt.strftime("%d-%b-%y").fillna("31-Dec-99"))
    with pytest.warns(dc.DataWarning) as caught:
        dc.Cohort(rows, **ROLES)
    assert "'code' has a date that often stands for none" in str(caught[0].message)
    assert_read_as(dc.Cohort(rows, **ROLES, placeholders="31-Dec-99"), ROWS)
