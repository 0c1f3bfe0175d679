"""OMOP tables in which each person has a trap, against what is worked out by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl import Codes

# Neighbours that a float could not tell apart.
A, B = -(2**63) + 1001, -(2**63) + 1002
TABLES = {
    "PERSON": f"""PERSON_ID,YEAR_OF_BIRTH,MONTH_OF_BIRTH,DAY_OF_BIRTH,BIRTH_DATETIME,GENDER_CONCEPT_ID
        {A},1950,,,,8507
        {B},2000,,,,8532
        3,1960,2,,,0
        4,1970,,,1970-03-04 23:30:00,8532
        5,1940,7,9,,8507
        6,1945,1,1,,8507
        7,1945,1,1,,8507""",
    "observation_period": f"""person_id,observation_period_start_date,observation_period_end_date
        {A},2000-01-01,2003-01-01
        {A},2005-01-01,2010-01-01
        {B},2000-03-01,2020-01-01
        3,2001-01-01,2011-03-01
        4,2002-01-01,2012-01-01
        5,2003-01-01,2013-01-01
        6,2004-01-01,2014-01-01
        99,2000-01-01,2001-01-01""",
    "death": "person_id,death_date\n3,2011-01-01\n3,2011-01-01",
    "visit_occurrence": f"""person_id,visit_start_date,visit_concept_id
        {A},2000-01-01,9202
        {A},2006-01-01,9202
        3,2001-01-01,9202""",
    "condition_occurrence": f"""person_id,condition_concept_id,condition_start_date,condition_source_value
        {A},11,2004-01-01,E11.9
        {B},10,2021-01-01,E11
        3,10,2011-02-01,E11
        4,10,1999-01-01,E11
        5,0,2007-01-01,250.00
        5,12,2004-01-01,E10
        98,10,2004-01-01,E11""",
    "observation": """person_id,observation_concept_id,observation_date,value_as_concept_id
        6,1340204,2008-01-01,11
        3,4167217,2002-01-01,11""",
    "measurement": f"""person_id,measurement_concept_id,measurement_date,value_as_number,unit_concept_id
        {A},20,1999-12-01,25.5,9531
        {A},20,1999-06-01,24,9531
        {A},20,2000-01-02,40,9531
        4,20,2000-01-01,30,9531
        5,20,2003-01-01,,0
        5,20,2002-12-01,22,0
        6,20,2004-01-01,170,8739""",
    "concept_ancestor": "ancestor_concept_id,descendant_concept_id\n10,10\n10,11\n9,12\n20,20",
}


def frames(**changes):
    out = {}
    for name, text in (TABLES | changes).items():
        frame = pd.read_csv(io.StringIO(text), skipinitialspace=True, dtype=str)
        for x in frame:
            if "date" in x.lower():
                frame[x] = pd.to_datetime(frame[x])
            elif "source" not in x:
                frame[x] = (
                    frame[x].astype(float)
                    if "number" in x
                    else pd.array([pd.NA if pd.isna(v) else int(v) for v in frame[x]], "Int64")
                )
        out[name] = frame
    return out


def test_every_trap(store):
    warehouse = dc.Warehouse.from_omop(**store(frames())[1])
    with pytest.warns(dc.DataWarning, match="See cohort.attrition"):
        cohort = warehouse.cohort({"dx": Codes(10, "250.*")}, {"bmi": Codes(20, unit=9531)})
    found = cohort.frame.set_index("id")
    dates = {
        A: ("1950-06-15", "2000-01-01", "2010-01-01", "2004-01-01"),
        B: ("2000-03-01", "2000-03-01", "2020-01-01", None),
        3: ("1960-02-15", "2001-01-01", "2011-01-01", None),
        4: ("1970-03-04", "2002-01-01", "2012-01-01", "2002-01-01"),
        5: ("1940-07-09", "2003-01-01", "2013-01-01", "2007-01-01"),
        6: ("1945-01-01", "2004-01-01", "2014-01-01", "2004-01-01"),
    }
    assert list(found.index) == list(dates)
    days = np.array(list(dates.values()), "M8[D]")
    ages = (days[:, 1:] - days[:, :1]) / np.timedelta64(1, "D") / 365.25
    assert_allclose(found[["first_visit", "last_visit", "dx"]], ages)
    assert list(cohort.records()["dx_status"]) == [
        "exact",
        "right",
        "right",
        "left",
        "exact",
        "left",
    ]
    assert found["death"].dropna().to_dict() == {3: found.loc[3, "last_visit"]}
    assert found["bmi"].dropna().to_dict() == {A: 25.5}
    assert list(found["visits"]) == [2, 0, 1, 0, 0, 0]
    assert list(found["gender"].fillna("")[:3]) == ["male", "female", ""]
    assert cohort.attrition["patients"].fillna(cohort.attrition["events"]).to_dict() == {
        "in the tables": 7,
        "no record while alive": 1,
        "in the cohort": 6,
        "event with no patient": 1,
        "event after death": 1,
        "event after the observation periods": 1,
        "observation period with no patient": 1,
    }
    with pytest.raises(dc.DataError, match="mixed units: 1 in 8739, 4 in 9531"):
        warehouse.cohort(covariates={"bmi": Codes(20)})


@pytest.mark.filterwarnings("ignore:Some rows are left out")
def test_a_concept_is_its_own_descendant_without_any_table_of_them(store):
    tables = frames(concept_ancestor="ancestor_concept_id,descendant_concept_id")
    tables = {
        k: tables[k]
        for k in ("PERSON", "observation_period", "condition_occurrence", "concept_ancestor")
    }
    warehouse = dc.Warehouse.from_omop(**store(tables)[1])
    with pytest.warns(dc.DataWarning, match="no descendant is counted"):
        found = warehouse.cohort({"dx": Codes(10)}).frame
    assert list(found.dropna(subset="dx")["id"]) == [3, 4]
    with pytest.raises(dc.DataError, match="Concept 0"):
        warehouse.cohort({"dx": Codes(0)})


@pytest.mark.filterwarnings("ignore:Some rows are left out")
def test_an_open_period_and_a_death_with_only_a_time(store):
    periods = TABLES["observation_period"].replace("2013-01-01", "2099-12-31")
    death = "person_id,death_date,death_datetime\n3,,2011-01-01 10:00:00\n4,2012-01-01,"
    warehouse = dc.Warehouse.from_omop(**store(frames(observation_period=periods, death=death))[1])
    assert str(warehouse.review_sheet([5])["last_visit"].item().date()) == "2007-01-01"
    assert list(warehouse.cohort().frame.dropna(subset="death")["id"]) == [3, 4]


def test_a_missing_table_is_named(tmp_path):
    frames()["PERSON"].to_csv(tmp_path / "PERSON.csv")
    with pytest.raises(dc.DataError, match="no table 'observation_period'"):
        dc.Warehouse.from_omop(tmp_path)
