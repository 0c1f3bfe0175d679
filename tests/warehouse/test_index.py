"""A cohort of new users is the one that is made by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl._simulate import as_omop

YEAR, DAY = 365.25, pd.Timedelta(days=1)
ARMS = {"usual": dc.Codes("usual drug"), "new": dc.Codes("new drug")}
CODES = {"dx": dc.Codes("I50*")}, {"renal": dc.Codes("N18*"), "bmi": dc.Codes("BMI")}
DESIGN = {"index": ARMS, "exclude": {"earlier": dc.Codes("I50*")}}


@pytest.fixture
def tables():
    return drawn()


@cache
def drawn():
    """Events at random, so that there are switches, ties, lapses and drugs outside the record."""
    rng, n, start = np.random.default_rng(0), 400, pd.Timestamp("2010-01-01")
    names = ["visit", "usual drug", "new drug", "I50.9", "N18.9", "BMI"]
    events = pd.DataFrame({"id": rng.integers(1, n + 1, 12_000)})
    events["code"] = rng.choice(names, len(events), p=[0.55, 0.1, 0.08, 0.02, 0.05, 0.2])
    is_drug = events["code"].str.endswith("drug")
    days = np.where(
        is_drug, 30 * rng.integers(5, 45, len(events)), rng.integers(2_500, size=len(events))
    )
    events["date"] = start + days * DAY
    events["end"] = (events["date"] + rng.integers(30, 300, len(events)) * DAY).where(is_drug)
    events["value"] = np.where(events["code"] == "BMI", rng.normal(27, 3, len(events)), np.nan)
    people = pd.DataFrame({"id": range(1, n + 1), "sex": "male", "race": "white", "site": "S1"})
    people = people.assign(birth=start - rng.integers(15_000, 25_000, n) * DAY, death=pd.NaT)
    return {"patients": people, "events": events.drop_duplicates(["id", "code", "date"])}


@cache
def by_hand(grace):
    rows, tables = {}, drawn()
    for who, own in tables["events"].sort_values("date").groupby("id"):
        first, last = own["date"].min(), own["date"].max()
        drugs = own[own["code"].str.endswith("drug")]
        index = drugs["date"].min()
        codes = own.loc[own["code"] == "I50.9", "date"]
        if sum(drugs["date"] == index) != 1 or index - first < 365 * DAY or any(codes <= index):
            continue
        arm = drugs["code"].iloc[0]
        if grace is not None:
            stop = index
            for _, x in drugs[drugs["code"] == arm].iterrows():
                stop = max(stop, x["end"] + grace * DAY) if x["date"] <= stop + DAY else stop
            last = min(last, stop, *(drugs.loc[drugs["code"] != arm, "date"] + grace * DAY))
        year = own[own["date"].between(index - 365 * DAY, index)]
        born = tables["patients"].set_index("id").loc[who, "birth"]
        ends = {"last_visit": last, "dx": codes[codes <= last].min()}
        rows[who] = {k: (x - index).days / YEAR for k, x in ends.items()} | {
            "age": (index - born).days / YEAR,
            "renal": 1.0 * any(year["code"] == "N18.9"),
            "bmi": [np.nan, *year["value"].dropna()][-1],
            "is_new": 1.0 * (arm == "new drug"),
        }
    return pd.DataFrame(rows).T


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
@pytest.mark.parametrize("is_omop", [False, True])
def test_the_cohort_is_that_made_by_hand(tables, store, is_omop):
    named, source = store(as_omop(**tables) if is_omop else tables)
    warehouse = dc.Warehouse.from_omop(**source) if is_omop else dc.Warehouse(**named)
    for grace in None, 30:
        cohort, expected = (
            warehouse.cohort(*CODES, **DESIGN, on_treatment=grace),
            by_hand(grace),
        )
        frame = cohort.frame.assign(is_new=cohort.frame["arm"] == "new")
        frame = frame.set_index(frame["id"].astype(int)).sort_index()
        assert list(frame.index) == list(expected.index)
        assert_allclose(frame[expected.columns].astype(float), expected, atol=1e-9)
    left_out = cohort.flow().query("kind == 'left out'")["patients"].drop("not drawn")
    assert left_out.sum() == len(tables["patients"]) - len(expected)
    assert {"two arms on the index date", "earlier", "no index event"} < {*left_out.index}


def test_the_table_that_atlas_writes_gives_the_same_cohort(tables, tmp_path):
    warehouse = dc.Warehouse(**tables)
    drugs = tables["events"].dropna(subset="end")
    atlas = drugs[["code", "id", "date", "end"]].assign(code=1 + (drugs["code"] == "new drug"))
    atlas.columns = ["COHORT_DEFINITION_ID", "SUBJECT_ID", "COHORT_START_DATE", "COHORT_END_DATE"]
    atlas.to_csv(tmp_path / "cohort.csv", index=False)
    expected = warehouse.cohort(*CODES, index=ARMS, on_treatment=30).frame
    for source in atlas, tmp_path / "cohort.csv":
        frame = warehouse.cohort(*CODES, index=source, on_treatment=30).frame
        assert frame.drop(columns="arm").equals(expected.drop(columns="arm"))
        assert frame["arm"].cat.codes.equals(expected["arm"].cat.codes)


def test_a_change_stops_when_its_events_end():
    people = pd.DataFrame({"id": [1], "birth": "1950-01-01"})
    dates = ["2010-01-01", "2012-01-01", "2012-04-10", "2020-01-01"]
    events = pd.DataFrame({"id": 1, "date": dates, "code": ["visit", "drug", "drug", "visit"]})
    warehouse = dc.Warehouse(people, events.assign(end=[None, "2012-03-31", "2012-06-30", None]))
    for grace, values in {0: [1, 0, 1, 0], 30: [1, 0], np.inf: [1]}.items():
        cohort = warehouse.cohort(changes={"drug": dc.Codes("drug", grace_days=grace)})
        assert list(cohort.changes["drug"]) == values


def test_the_tables_of_a_simulation_give_its_effect_and_a_blind_sheet():
    study = dc.simulate("new_users", 1_000, 3_000, seed=0)
    warehouse = dc.Warehouse.from_omop(study.omop)
    review = dc.Review(study.tables["review"], "onset", codes={"none": "right"})
    cohort = warehouse.cohort(CODES[0], {"renal": dc.Codes("N18*")}, review, **DESIGN)
    one, other = (
        dc.treatment_effect(x, "arm", "age + renal", 5, auxiliary=()).table for x in (cohort, study)
    )
    assert_allclose(one[["estimate", "se"]], other[["estimate", "se"]], rtol=1e-6)
    sheet = warehouse.review_sheet(dc.choose_charts(cohort, "arm + age", 20, seed=0))
    assert "arm" not in sheet
    assert_allclose(
        sheet["index_date"].astype("M8[s]").astype(int),
        cohort.frame.set_index("id").loc[sheet["id"], "index_date"].astype("M8[s]").astype(int),
        rtol=0,
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"index": "new drug"}, "index"),
        ({"index": ARMS, "on_treatment": True}, "days of grace"),
        ({"index": ARMS, "min_years": 1}, "by their future"),
        ({"index": ARMS, "exclude": dc.Codes("I50*")}, "each reason"),
        ({"on_treatment": 30}, "index="),
    ],
)
def test_a_mistake_is_named(tables, options, words):
    with pytest.raises(dc.DataError, match=words):
        dc.Warehouse(**tables).cohort(*CODES, **options)


def test_what_follows_the_index_chooses_nobody_and_months_are_no_years():
    study = dc.simulate("new_users", 200, 0, seed=0)
    warehouse = dc.Warehouse(study.tables["patients"], study.tables["events"])
    sheet = study.frame[["id", "onset_time", "onset_status"]]
    design = DESIGN | {"surrogates": CODES[0], "outcome": ("onset_time", "onset_status")}
    cohort = warehouse.cohort(review=sheet, **design)
    for condition in "dx_count == 0", "last_visit > 2":
        with pytest.raises(dc.DataError, match="after the index"):
            cohort.subset(condition)
    with pytest.raises(dc.DataError, match="long after the tables end"):
        warehouse.cohort(review=sheet.assign(onset_time=12 * sheet["onset_time"]), **design)


def test_records_that_a_code_lengthens_are_refused_where_deaths_follow(store):
    tables = dc.simulate("new_users", 1_200, 0, seed=0).tables
    patients, events = tables["patients"], tables["events"]
    is_last = events["date"] == events.groupby("id")["date"].transform("max")
    sparse = events[~is_last & ((events["code"] != "visit") | (events.index % 3 == 0))]
    sparse = pd.concat([sparse, events.drop_duplicates("id")])
    dc.Warehouse(patients, events).cohort(CODES[0], **DESIGN)
    named, _ = store({"patients": patients, "events": sparse})
    with pytest.raises(dc.DataError, match="go on only through a code of 'dx'.*visits="):
        dc.Warehouse(**named).cohort(CODES[0], **DESIGN)
    dc.Warehouse(patients, sparse, visits=dc.Codes("*")).cohort(CODES[0], **DESIGN)
