"""Plain tables with every kind of fault, against a reduction that is written by hand."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl import Codes
from benchmarks._whole_record import READ, USELESS, whole_record
from benchmarks._whole_record import SIGNS as USEFUL

SLY = "x'); DROP TABLE events; --%_\\"
WORDS = {"outcome": "onset", "codes": {"prevalent": "left", "none": "right"}}
SIGNS = {
    "dx": Codes("E11*"),
    "twice": Codes("E11*", "metformin", occurrence=2),
    "a1c": Codes("HbA1c", at_least=6.5, at_most=7.2),
    "sly": Codes(SLY),
}
COVARIATES = {"bmi": Codes("BMI"), "smoker": Codes("F17*"), "obese": Codes("BMI", at_least=30)}


@pytest.fixture(scope="module")
def synthetic():
    return dc.simulate("warehouse", 300, 300, mortality=3, seed=0)


@pytest.fixture(scope="module")
def tidy(synthetic):
    return dc.Warehouse(synthetic.tables["patients"], synthetic.tables["events"])


@pytest.fixture(scope="module")
def faulty(synthetic):
    patients, events, rng = *list(synthetic.tables.values())[:2], np.random.default_rng(0)
    some = events.sample(240, random_state=0).reset_index(drop=True)
    known = patients.set_index("id").loc[some["id"]].reset_index()
    faults = [
        some[:3].assign(id=-1),
        some[3:8].assign(date=pd.NaT),
        some[8:15].assign(date=known["birth"] - pd.Timedelta(days=1)),
        some.assign(date=known["death"] + pd.Timedelta(days=1)).dropna(subset="date")[:11],
        some[20:60].assign(code=SLY),
        some[60:100].assign(code="XE11", value=9.0),
        events.query("code == 'BMI'")[::3].assign(value=40.0),
    ]
    events = pd.concat([events, *faults]).query("id != 600").sample(frac=1, random_state=0)
    events["date"] += pd.to_timedelta(rng.integers(86_400, size=len(events)), "s")
    return patients.assign(birth=patients["birth"].mask(patients["id"] == 599)), events


def by_hand(patients, events, after):
    rows = events.assign(date=events["date"].dt.normalize()).merge(patients, on="id")
    rows = rows[(rows["date"] >= rows["birth"]) & ~(rows["date"] > rows["death"])]
    rows = rows.assign(age=(rows["date"] - rows["birth"]).dt.days / 365.25)
    out = rows.groupby("id")["age"].agg(first_visit="min", last_visit="max", visits="nunique")
    is_dx, code = rows["code"].str.startswith("E11"), rows["code"]
    out["dx"], out["dx_count"] = (
        rows[is_dx].groupby("id")["age"].agg(["min", "nunique"]).reindex(out.index).T.to_numpy()
    )
    either = rows[is_dx | (code == "metformin")].drop_duplicates(["id", "age"]).sort_values("age")
    out["twice"] = either.groupby("id").nth(1).set_index("id")["age"]
    out["a1c"] = rows.query("code == 'HbA1c' and 6.5 <= value <= 7.2").groupby("id")["age"].min()
    out["sly"] = rows[code == SLY].groupby("id")["age"].min()
    near = rows[(rows["date"] - rows.groupby("id")["date"].transform("min")).dt.days <= after]
    daily = near.query("code == 'BMI'").groupby(["id", "age"])["value"].mean()
    out["bmi"] = daily.groupby("id").first()
    out["smoker"] = out.index.isin(near.query("code == 'F17.210'")["id"])
    out["obese"] = out.index.isin(near.query("code == 'BMI' and value >= 30")["id"])
    return out.fillna({"dx_count": 0}).astype(float)


def test_it_equals_a_reduction_by_hand(store, faulty, synthetic, monkeypatch):
    monkeypatch.setattr("bayes_dcssl.warehouse._queries._MOST_AT_ONCE", 8_000)
    given = {"patients": faulty[0], "events": faulty[1]}
    copies, review = {k: x.copy() for k, x in given.items()}, synthetic.tables["review"]
    warehouse = dc.Warehouse(**store(given)[0])
    rules = {"min_age": 30, "min_years": 2, "min_visits": 4, "baseline_days": (0, 400)}
    with pytest.warns(dc.DataWarning, match="event after death: 11.*reviewed patients"):
        cohort = warehouse.cohort(SIGNS, COVARIATES, review, **WORDS, **rules)
    expected = by_hand(*faulty, after=400)
    old, long = expected.query("first_visit >= 30"), "last_visit - first_visit >= 2"
    kept = old.query(f"{long} and visits >= 4")
    found = cohort.frame.set_index("id")
    assert list(found.index) == list(kept.index)
    assert_allclose(found[kept.columns].astype(float), kept)
    assert list(found["site"]) == list(faulty[0].set_index("id")["site"][kept.index])

    table = cohort.attrition
    too = [
        len(expected) - len(old),
        len(old) - len(old.query(long)),
        len(old.query(long)) - len(kept),
    ]
    assert list(table["patients"].dropna()) == [600, 1, 1, *too, len(kept)]
    assert list(table["events"].dropna()) == [3, 5, 7, 11]
    assert table.loc["in the cohort", "labeled"] == cohort.n_labeled == np.sum(kept.index <= 300)
    for name, frame in given.items():
        pd.testing.assert_frame_equal(frame, copies[name])


def test_the_synthetic_tables_give_their_own_cohort(synthetic, tidy):
    options = WORDS | {"review": synthetic.tables["review"], "deaths_known_until": "2024-12-31"}
    expected = synthetic.records()
    for warehouse, code in (tidy, "E11.9"), (dc.Warehouse.from_omop(synthetic.omop), 201826):
        found = warehouse.cohort({"icd": Codes(code)}, **options).records()
        pd.testing.assert_frame_equal(found[expected.columns].reset_index(drop=True), expected)


def test_text_is_read_as_people_write_it(tmp_path):
    (patients := tmp_path / "patients.csv").write_text("ID,Birth\n007,1950\n08,1960-03\n")
    lines = [
        "007;01/02/2000;250.00;",
        "007;13/02/2001;a;<5",
        "007;13/02/2001;a;7",
        "08;02/03/1960;250;NA",
    ]
    (events := tmp_path / "[events].csv").write_text("\n".join(["Id;Date;Code;Value", *lines]))
    wanted = {"dx": Codes("250.00"), "high": Codes("a", at_least=5)}
    found = dc.Warehouse(patients, events).cohort(wanted).frame
    assert list(found["id"]) == ["007", "08"]
    assert list(found["birth"].astype(str)) == ["1950-06-15", "1960-03-02"]
    assert list(found["dx_count"]) == list(found["high_count"]) == [1, 0]


def test_what_the_record_says_is_used_unasked(synthetic, tidy):
    cohort = tidy.cohort(
        {"dx": Codes("E11*")}, review=synthetic.tables["review"], **WORDS, death=None
    )
    assert cohort.auxiliary == ["visits", "dx_count", "dx_rate", "dx_lapse"]
    scored = dc.fit_npmle(cohort, "sex")
    analyses = [
        lambda **x: dc.fit_ssl(cohort, "sex", **x).se,
        lambda **x: dc.fit_risk(cohort, "sex", **x).se,
        lambda **x: dc.evaluate(cohort, scored, 60, **x).table["se"].fillna(0),
        lambda **x: dc.choose_charts(cohort, "sex", 50, seed=0, **x)["label_probability"],
    ]
    for analysis in analyses:
        assert analysis().equals(analysis(auxiliary=cohort.auxiliary))
        assert not analysis().equals(analysis(auxiliary=()))


def test_placeholders_are_refused_until_they_are_named(synthetic, tidy):
    patients, events, _ = synthetic.tables.values()
    stray = events.query("code == 'BMI'").groupby("id").head(1).head(80)
    events = pd.concat(
        [
            events,
            stray.assign(date=pd.Timestamp("1970-01-01")),
            stray.assign(value=-999, code="BMI2"),
        ]
    )
    wanted = {"covariates": {"bmi": Codes("BMI"), "other": Codes("BMI2", "HbA1c")}}
    with pytest.raises(dc.DataError, match="(?s)starts on '1970-01-01'.*'other' is -999"):
        dc.Warehouse(patients, events).cohort(**wanted)
    with pytest.warns(dc.DataWarning, match="event with no date: 80"):
        found = dc.Warehouse(patients, events, placeholders=["1970-01-01", -999]).cohort(**wanted)
    expected = tidy.cohort(covariates={"bmi": Codes("BMI"), "other": Codes("HbA1c")})
    pd.testing.assert_frame_equal(found.frame, expected.frame)


def test_a_value_stays_one_among_blanks_unless_a_flag_is_asked_for(synthetic, tidy):
    patients, events, _ = synthetic.tables.values()
    warehouse = dc.Warehouse(patients, pd.concat([events, *[events.assign(value=np.nan)] * 2]))
    found = warehouse.cohort(covariates={"bmi": Codes("BMI"), "had": Codes("BMI", flag=True)}).frame
    assert found["bmi"].equals(tidy.cohort(covariates=COVARIATES).frame["bmi"])
    assert list(found["had"]) == list(found["bmi"].notna())


def test_ids_of_two_kinds_are_named(synthetic):
    patients, events, _ = synthetic.tables.values()
    with pytest.raises(dc.DataError, match="event with no patient.*leading zero"):
        dc.Warehouse(patients, events.assign(id=events["id"].map("{:05}".format))).cohort(
            None, COVARIATES
        )


def test_some_ids_that_lost_a_zero_are_refused(synthetic):
    patients, events, _ = synthetic.tables.values()
    patients = patients.assign(id=patients["id"].map("{:03}".format))
    with pytest.raises(dc.DataError, match="id '001'.*other leading zeros"):
        dc.Warehouse(patients, events).cohort()


def test_an_id_with_a_fraction_is_not_rounded_to_another_patient():
    ids = [1.1, 1.2, 2.1]
    patients = pd.DataFrame({"id": ids, "birth": pd.to_datetime(["1950", "1960", "1980"])})
    dates = pd.to_datetime(["2000", "2010"] * 3)
    events = pd.DataFrame({"id": np.repeat(ids, 2), "date": dates, "code": [*"vxvvvv"]})
    with pytest.raises(dc.DataError, match="'id' is not a whole number.*as text"):
        dc.Warehouse(patients, events).cohort({"x": Codes("x")})
    with pytest.raises(dc.DataError, match="no patient"):
        dc.Warehouse(patients.assign(id=[1, 2, 3]), events).cohort({"x": Codes("x")})
    as_text = (table.astype({"id": str}) for table in (patients, events))
    frame = dc.Warehouse(*as_text).cohort({"x": Codes("x")}).frame
    assert frame["x"].notna().tolist() == [True, False, False]
    assert frame["first_visit"].round().tolist() == [50, 40, 20]


def test_mixed_units_are_named(synthetic):
    patients, events, _ = synthetic.tables.values()
    warehouse = dc.Warehouse(patients, events.assign(unit=np.where(events["id"] % 4, "%", "mmol")))
    with pytest.raises(dc.DataError, match="'a1c' are in mixed units: .* in '%', .* in 'mmol'"):
        warehouse.cohort({"a1c": SIGNS["a1c"]})
    with pytest.raises(dc.DataError, match=r"mixed units.*unit='%'"):
        warehouse.cohort(covariates={"a1c": Codes("HbA1c")})
    found = warehouse.cohort(covariates={"a1c": Codes("HbA1c", unit="mmol")}).frame.dropna(
        subset="a1c"
    )
    assert set(found["id"] % 4) == {0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogates": {"dx": Codes("e119")}}, "'e119' of 'dx' matches no event.*have 'E11.9'"),
        ({"surrogates": {"dx": Codes("E11*", at_least=1)}}, "No event of 'dx' has a value"),
        ({"surrogates": {"dx": "E11*"}}, "by name, as in"),
        ({"covariates": {"sex": Codes("BMI")}}, "patients have a column 'sex'"),
        ({"covariates": {"visits": Codes("BMI")}}, "two columns 'visits'"),
        (
            {"review": pd.DataFrame({"id": [1, 9999], "onset": "none"})} | WORDS,
            "not in the table.*9999",
        ),
        ({"review": pd.DataFrame({"id": [1, 1], "onset": "none"})} | WORDS, "repeats a patient"),
        ({"outcome": "onset"}, "a sheet with its outcome="),
        ({"min_age": 200}, "No patient is left"),
        ({"min_vists": 2}, "Did you mean 'min_visits'"),
        ({"baseline_days": (1, 2, 3)}, "a number of days"),
        ({"visits": Codes("visit")}, "Give it to the Warehouse"),
    ],
)
def test_mistakes_are_named(tidy, options, message):
    with pytest.raises(dc.DataError, match=message):
        tidy.cohort(**options)


def test_a_cohort_with_no_review_cannot_be_fitted(tidy):
    with pytest.warns(dc.DataWarning, match="'I10' of 'dx' matches no event"):
        cohort = tidy.cohort({"dx": Codes("E11*", "I10")})
    with pytest.raises(dc.DataError, match="No row is labeled"):
        dc.fit_ssl(cohort, "sex")


def test_ibis_is_imported_only_when_used():
    code = "import sys, bayes_dcssl as dc; dc.Codes('a'); print('ibis' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_useless_signs_change_little():
    patients, events, review = whole_record(0, 4_000, 1_000)
    warehouse = dc.Warehouse(patients, events)
    few, many = (
        dc.fit_ssl(warehouse.cohort(x, review=review, **READ), "z1 + z2 + z3")
        for x in (USEFUL, USEFUL | USELESS)
    )
    assert_allclose(many.se, few.se, rtol=0.03)
    assert_allclose((many.coef - few.coef) / few.se, 0, atol=0.4)


def test_changes_are_a_drugs_start_and_each_latest_value(store, synthetic):
    patients, events = synthetic.tables["patients"], synthetic.tables["events"]
    tables, _ = store({"patients": patients, "events": events})
    paths = {"drug": Codes("metformin"), "a1c": Codes("HbA1c")}
    cohort = dc.Warehouse(**tables).cohort(changes=paths, min_age=30)
    rows = events.merge(patients, on="id").merge(cohort.frame[["id", "first_visit"]])
    rows["time"] = (rows["date"] - rows["birth"]).dt.days / 365.25
    for name, code in {"drug": "metformin", "a1c": "HbA1c"}.items():
        own = rows[rows["code"] == code].fillna({"value": 1})
        own = own.groupby(["id", "time"], as_index=False)[["value", "first_visit"]].mean()
        own = own[own["value"] != own.groupby("id")["value"].shift()]
        later = own["time"] > own["first_visit"] + 1e-9
        found = cohort.changes[["id", "time", name]].dropna()
        assert_allclose(found, own.loc[later, ["id", "time", "value"]])
        first = cohort.frame["id"].map(own[~later].set_index("id")["value"])
        assert_allclose(cohort.frame[name], first.fillna(0) if name == "drug" else first)
