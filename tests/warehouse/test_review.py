"""From a plan to its sheet, and from the filled sheets back to a cohort."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl import Codes
from bayes_dcssl.warehouse import _review

WORDS = {"outcome": "onset", "codes": {"prevalent": "left", "none": "right"}}


@pytest.fixture(scope="module")
def synthetic():
    return dc.simulate("warehouse", 2_000, 0, seed=0)


@pytest.fixture(scope="module", params=["plain", pytest.param("omop", marks=pytest.mark.slow)])
def warehouse(request, synthetic):
    if request.param == "omop":
        return dc.Warehouse.from_omop(synthetic.omop)
    return dc.Warehouse(synthetic.tables["patients"], synthetic.tables["events"])


@pytest.fixture(scope="module")
def filled(synthetic):
    answers = synthetic.tables["review"].set_index("id")["onset"]
    return lambda sheet: sheet.assign(onset=sheet["id"].map(answers))


@pytest.fixture(scope="module")
def read(warehouse):
    return lambda review, **x: warehouse.cohort({"dx": Codes("E11*")}, review=review, **WORDS | x)


@pytest.fixture(scope="module")
def pilot(warehouse, filled):
    first = dc.choose_charts(warehouse.cohort({"dx": Codes("E11*")}), "first_visit", 300, seed=0)
    return filled(warehouse.review_sheet(first))


@pytest.fixture(scope="module")
def plan(read, pilot):
    return dc.choose_charts(read(pilot), "first_visit", 200, seed=0)


def chances(cohort):
    return cohort.records()["label_probability"].to_numpy()


def test_a_sheet_has_the_chosen_and_their_windows_alone(warehouse, synthetic, plan, tmp_path):
    warehouse.review_sheet(plan, path := tmp_path / "wave.csv")
    sheet = pd.read_csv(path, index_col="id")
    assert list(sheet.index) == list(plan.for_reviewers.index)
    assert list(sheet.columns) == ["first_visit", "last_visit", "onset", "plan"]
    assert sheet["plan"].nunique() == 1
    last = synthetic.tables["events"].groupby("id")["date"].max()
    assert list(sheet["last_visit"]) == list(last[sheet.index].astype(str))
    with pytest.raises(dc.DataError, match="new .csv file"):
        warehouse.review_sheet(plan, path)
    plan.to_csv(saved := tmp_path / "saved.csv")
    for same in plan.copy(), saved, pd.read_csv(saved), plan.for_reviewers:
        assert sorted(warehouse.review_sheet(same)["id"]) == sorted(sheet.index)
    assert list(warehouse.review_sheet([9, 2])["id"]) == [2, 9]


def test_the_chances_travel_by_themselves(warehouse, read, filled, pilot, plan, tmp_path):
    sheet = filled(warehouse.review_sheet(plan, tmp_path / "wave.csv"))
    both, expected = pd.concat([pilot, sheet]), plan["label_probability"]
    for review in [pilot, sheet], both, both[["id", "onset"]]:
        assert_allclose(chances(read(review)), expected)
    _review.RECENT.clear()
    sheet.to_excel(returned := tmp_path / "returned.xlsx", index=False)
    assert_allclose(chances(read([pilot, returned])), expected)
    with pytest.raises(dc.DataError, match=f"{sheet['plan'][0]}.csv.*plan="):
        read(both)
    assert_allclose(chances(read(both, plan=plan)), expected)
    with pytest.raises(dc.DataError, match="about 3.. charts of earlier waves"):
        read(returned)


def test_a_wave_that_is_half_read_had_half_the_chance(warehouse, read, filled, pilot, plan):
    sheet = filled(warehouse.review_sheet(plan))
    sheet.loc[100:, "onset"] = ""
    with pytest.warns(dc.DataWarning, match="count as not reviewed"):
        cohort = read([pilot, sheet])
    assert cohort.n_labeled == 400
    assert_allclose(chances(cohort), (0.15 + plan["label_probability"]) / 2)
    third = dc.choose_charts(cohort, "first_visit", 500, seed=1)
    again = filled(warehouse.review_sheet(third))
    assert again["id"].isin(sheet["id"]).any()
    with pytest.warns(dc.DataWarning, match="count as not reviewed"):
        assert_allclose(chances(read([pilot, sheet, again])), third["label_probability"])


def test_a_blank_is_no_answer_unless_it_is_said_to_be(read, pilot):
    sparse = pilot.assign(onset=pilot["onset"].replace({"none": ""}))
    for review, codes in [
        (sparse, {"prevalent": "left"}),
        (pilot.assign(onset=np.nan), WORDS["codes"]),
    ]:
        with pytest.raises(dc.DataError, match="'onset' is blank.*codes=\\{'': 'right'"):
            read(review, codes=codes)
    found = read(sparse, codes={"prevalent": "left", "": "right"})
    assert found.records().equals(read(pilot).records())


def test_a_status_may_say_unreviewed(read, pilot):
    status = pilot["onset"].map({"prevalent": 3, "none": 2}).fillna(1).mask(pilot.index < 40, 9)
    review = pilot[["id"]].assign(status=status, time=pilot["onset"].where(status == 1))
    codes = {1: "exact", 2: "right", 3: "left", 9: "unreviewed"}
    found = read(review, outcome=("time", "status"), codes=codes)
    assert found.records().equals(read(pilot[40:]).records())
    assert found.attrition.loc["in the cohort", "labeled"] == 260


def test_a_sheets_own_columns_are_kept_and_correct_the_warehouses(warehouse, pilot):
    wanted = {"covariates": {"smoker": Codes("F17*")}} | WORDS
    cohort = warehouse.cohort(review=pilot.assign(stage=2), **wanted)
    assert cohort.frame["stage"].count() == 300
    copied = pilot.merge(cohort.frame[["id", "smoker"]])
    assert warehouse.cohort(review=copied, **wanted).frame["smoker"].equals(cohort.frame["smoker"])
    corrected = warehouse.cohort(review=pilot.assign(smoker=1), **wanted).frame
    assert corrected["smoker"].sum() == 300
    assert corrected["smoker_recorded"].equals(cohort.frame["smoker"])


def test_records_that_have_grown_since_the_sheet_are_refused(read, pilot):
    with pytest.raises(dc.DataError, match="go on after the review's last_visit"):
        read(pilot.assign(last_visit=pilot["last_visit"] - pd.Timedelta(days=30)))


def test_text_that_was_guarded_comes_back_as_it_was(synthetic, tmp_path):
    names = {k: f"-A{k}" for k in range(1, 2_001)} | {2: "'=2"}
    patients, events, _ = (x.assign(id=x["id"].map(names)) for x in synthetic.tables.values())
    warehouse = dc.Warehouse(patients, events)
    warehouse.review_sheet(["-A3", "'=2"], path := tmp_path / "sheet.csv")
    assert "'-A3" in path.read_text()
    path.write_text(path.read_text().replace(",\n", ",none\n"))
    for review in path, pd.read_csv(path):
        frame = warehouse.cohort(review=review, **WORDS).frame
        assert list(frame["id"][np.asarray(frame["reviewed"])]) == ["'=2", "-A3"]


def test_sheets_that_were_saved_in_different_locales(read, pilot):
    dates = pd.to_datetime(pilot["onset"], format="%Y-%m-%d", errors="coerce")
    one, other = (
        pilot.assign(onset=dates.dt.strftime(x).fillna(pilot["onset"]))
        for x in ("%m/%d/%Y", "%d.%m.%Y")
    )
    assert read([one[:150], other[150:]]).records().equals(read(pilot).records())
