"""A review as it comes back: its readers, its files, and the charts that gave no answer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc

WORDS = {"none": "right", "cannot tell": "undetermined", "no date": "undated"}
PATIENTS = pd.DataFrame(
    {"mrn": [f"{k:03}" for k in range(1, 10)], "born": "1950-01-01"}
    | {"first": "2010-01-01", "last": "2020-01-01", "smoker": 0}
)
READINGS = [
    ("001", "ann", "2015-03-01"), ("001", "bo", "2015-03-21"),
    ("002", "ann", "none"), ("002", "bo", "2012-06-01"), ("002", "chief", "none"),
    ("003", "ann", "prevalent (2004-05-06)"), ("003", "bo", "2001-01-05"),
    ("004", "ann", "2017-99-99"),
    ("005", "ann", "no date"), ("005", "bo", "UN-MAR-2016"),
    ("006", "bo", "cannot tell"),
    ("007", "ann", None),
    ("008", "ann", "no date"),
]  # fmt: skip
SHEET = pd.DataFrame(READINGS, columns=["mrn", "reader", "onset"])


def age(day):
    return (pd.Timestamp(day) - pd.Timestamp("1950-01-01")).days / 365.25


def review_of(sheet=SHEET, **options):
    roles = {"id": "mrn", "reviewer": "reader", "adjudicator": "chief", "codes": WORDS}
    return dc.Review(sheet, "onset", **roles | options)


def cohort_of(review, **roles):
    return dc.Cohort(
        PATIENTS, window=("first", "last"), origin="born", id="mrn", review=review, **roles
    )


def test_readings_become_one_answer():
    found = cohort_of(review_of()).records()
    assert found["status"].fillna("").tolist() == [
        "interval", "right", "left", "interval", "interval", "undetermined", "", "interval", "",
    ]  # fmt: skip
    bounds = {
        "001": ["2015-03-01", "2015-03-21"],
        "004": ["2016-12-31", "2017-12-31"],
        "005": ["2016-02-29", "2016-03-31"],
        "008": ["1950-01-01", "2020-01-01"],
    }
    assert_allclose(
        found.loc[list(bounds), ["lower", "upper"]], np.vectorize(age)([*bounds.values()])
    )


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        *(
            (x, "2016-12-31", "2017-12-31")
            for x in ["UN-UNK-2017", "99/99/2017", "15-UNK-2017", "2017-UN-15", "UNUNK2017"]
        ),
        *(
            (x, "2017-02-28", "2017-03-31")
            for x in ["2017-03-99", "UN-Mar-2017", "99/03/2017", "03/99/2017", "UNMAR2017"]
        ),
    ],
)
def test_a_date_may_have_unknown_parts(text, first, last):
    sheet = pd.DataFrame({"mrn": ["001", "002"], "reader": "ann", "onset": [text, "none"]})
    found = cohort_of(review_of(sheet)).records().iloc[0]
    assert [found["lower"], found["upper"]] == pytest.approx([age(first), age(last)])


@pytest.mark.filterwarnings("ignore:.*so it is undated")
def test_a_status_may_stand_beside_a_real_date():
    sheet = pd.DataFrame(
        {
            "mrn": ["001", "002", "003", "004", "005"],
            "had": ["prevalent", "yes", "yes", "no", "yes"],
        }
        | {"on": ["2003-02-01", "2004-02-01", None, None, "2012-02-01"]}
    )
    found = cohort_of(dc.Review(sheet, ("on", "had"), id="mrn")).records()["status"]
    assert found.tolist()[:5] == ["left", "left", "interval", "right", "exact"]
    with pytest.raises(dc.DataError, match="contradict the window in row 0"):
        cohort_of(dc.Review(sheet.replace("2003-02-01", "2013-02-01"), ("on", "had"), id="mrn"))


def test_readers_who_differ_are_refused_until_their_sheet_comes_back(tmp_path):
    sheet = SHEET.query("reader != 'chief'").replace("2015-03-21", "2016-03-21")
    review = review_of(sheet)
    with pytest.raises(dc.DataError, match=r"2 patient\(s\) whose readers differ.*to_adjudicate"):
        cohort_of(review)
    review.to_adjudicate.save(path := tmp_path / "again.csv")
    again = pd.read_csv(path, dtype=str).set_index("mrn")
    assert again.loc["002", ["reading 1", "reading 2"]].tolist() == ["none", "2012-06-01"]
    again.assign(onset=["2016-03-21", "none", None]).to_csv(path)
    found = cohort_of(review_of([sheet, path]))
    assert found.records().loc["001", "upper"] == pytest.approx(age("2016-03-21"))
    assert found.flow().loc["adjudicated", "patients"] == 2
    assert not found.chart_covariates


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (("099", "ann", "none"), "not in the cohort in line 15"),
        (("004", "Ann ", "none"), "two readings by one reader.* in lines 9, 15"),
        (("009", "ann", "see note"), "no meaning.* in line 15"),
        (("009", "ann", "unknown"), "no meaning.* in line 15"),
        (("009", "ann", "2021-05-05"), "after the last visit in line 15"),
        (("009", "ann", "prevalent 2015-05-05"), "after the first visit, in line 15"),
    ],
)
def test_a_bad_reading_is_refused_with_its_line(tmp_path, row, words):
    pd.DataFrame([*READINGS, row], columns=SHEET.columns).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(dc.DataError, match=words):
        cohort_of(review_of(tmp_path / "a.csv"))


def test_redcaps_repeated_forms_and_flags(tmp_path):
    (path := tmp_path / "export.csv").write_text(
        "record_id,redcap_repeat_instrument,redcap_repeat_instance,smoker,start_complete,onset,chart_complete\n"
        "001,,,1,2,,\n001,chart,1,,,2015-03-01,2\n001,chart,2,,,2015-03-01,1\n001,drugs,1,,,,\n"
        "002,,,0,0,,\n002,chart,1,,,none,2\n002,chart,2,,,2011-01-01,0\n"
        "003,,,0,2,,\n003,chart,1,,,none,0\n"
    )
    with pytest.warns(dc.DataWarning, match="incomplete in lines 8, 10"):
        review = dc.Review(path, "onset", codes=WORDS)
    cohort = cohort_of(review)
    assert cohort.records()["status"].dropna().to_dict() == {"001": "exact", "002": "right"}
    assert cohort.flow().loc["not returned", "patients"] == 1
    assert cohort.chart_covariates == {"smoker": ["smoker_recorded"]}
    assert cohort.frame["smoker"].dropna().tolist() == [1, 0]


def test_redcaps_double_entry():
    ids = ["001--1", "001--2", "001", "002--1", "002--2", "003--1"]
    sheet = pd.DataFrame(
        {"record_id": ids, "onset": ["none", "2012-02-02", "2013-03-03", *["none"] * 3]}
    )
    review = dc.Review(sheet, "onset", codes=WORDS)
    assert cohort_of(review).records()["status"].dropna().tolist() == ["exact", "right", "right"]
    assert review.agreement().set_index("metric").loc["agreement", "estimate"] == 0.5
    open_ = dc.Review(sheet.drop(2), "onset", codes=WORDS)
    filled = open_.to_adjudicate.assign(onset="none")
    assert cohort_of(dc.Review([sheet.drop(2), filled], "onset", codes=WORDS)).n_labeled == 3


def test_kappa_is_that_of_the_textbook():
    # Fleiss, Cohen and Everitt (1969) give 0.429, with a variance of 0.002885.
    counts = np.array([[106, 10, 4], [22, 28, 10], [2, 12, 6]])
    words, rng = np.array(["none", "prevalent", "50"], object), np.random.default_rng(0)
    one, other = (words[x.ravel().repeat(counts.ravel())] for x in np.indices(counts.shape))
    gaps = rng.normal(size=6)
    other[(one == "50") & (other == "50")] = 50 + gaps
    sheet = pd.DataFrame({"mrn": [*range(200)] * 2, "onset": [*one, *other]})
    sheet = sheet.assign(reader=np.repeat(["ann", "bo"], 200)).sample(frac=1, random_state=0)
    table = review_of(sheet).agreement().set_index("metric")
    assert table.loc["kappa", "estimate"] == pytest.approx(0.429, abs=5e-4)
    assert (table.eval("upper - lower")["kappa"] / 3.92) ** 2 == pytest.approx(0.002885, rel=1e-3)
    expected = [np.median(abs(gaps)), gaps.mean(), gaps.std(ddof=1)]
    assert_allclose(table["estimate"].iloc[-3:], expected)
    assert "Cohen's kappa" in str(dc.format_table(table.reset_index()))


def test_readers_who_differ_on_a_covariate_stop_only_a_fit_that_uses_it():
    sheet = SHEET.assign(stage=[1, 2, 1, 2, 2, 1, 1, 2, 1, 1, 1, None, 2])
    cohort = cohort_of(review_of(sheet))
    assert cohort.frame["stage"].tolist()[1:5] == [2, 1, 2, 1]
    with pytest.raises(dc.DataError, match="'stage' differs between readers in rows 0, 1"):
        dc.fit_npmle(cohort, "stage")


def test_the_flow_ends_at_the_fit():
    tables = dc.simulate("warehouse", 3_000, 0, seed=0).tables
    warehouse, signs = dc.Warehouse(tables["patients"], tables["events"]), {"dx": dc.Codes("E11*")}
    truth, wanted = tables["review"], {"covariates": {"smoker": dc.Codes("F17*")}, "min_age": 30}
    with pytest.warns(dc.DataWarning, match="reviewed patients"):
        pilot = warehouse.cohort(
            signs, review=dc.Review(truth[:300], "onset", codes=WORDS), **wanted
        )
    plan = dc.choose_charts(pilot, "sex", 400, seed=0)
    wave = warehouse.review_sheet(plan).drop(columns="onset").merge(truth)[:380]
    wave["onset"] = wave["onset"].astype(object).mask(wave.index < 30, "cannot tell")
    review = dc.Review([truth[:300], wave], "onset", codes=WORDS)
    with pytest.warns(dc.DataWarning, match="reviewed patients"):
        cohort = warehouse.cohort(signs, review=review, **wanted)
    ratios = cohort.records()["label_probability"] / plan["label_probability"].to_numpy()
    assert ratios.mean() == pytest.approx(0.92, abs=0.03)
    flow = cohort.flow()["patients"]
    assert flow[["In the tables", "not returned", "undetermined"]].tolist() == [
        3_000,
        20,
        30,
    ]
    women = cohort.subset("sex == 'female'", "men")
    fit = dc.fit_ssl(women, "smoker")
    flow = women.flow(fit)
    assert flow.loc["men", "patients"] == (cohort.frame["sex"] == "male").sum()
    assert flow["patients"].iloc[-1] == women.records().eval("lower > first_visit + 1").sum()
    lost = flow.query("kind == 'left out'")["patients"].sum()
    assert lost + flow["patients"].iloc[-1] == 3_000
    texts = [x.get_text() for x in women.plot_flow(fit).texts]
    assert f"Analysed (n = {flow['patients'].iloc[-1]})" in texts
    assert (
        not dc.choose_charts(cohort, "sex", 500, seed=1)
        .query("chosen")["id"]
        .isin(wave["id"])
        .any()
    )


def test_a_small_count_does_not_follow_from_the_rest_of_the_flow():
    rows = dc.simulate("ehr", 300, 700, seed=0).frame
    rows["onset_status"] = rows["onset_status"].astype(object)
    rows.loc[rows.dropna(subset="onset_age").index[:3], "onset_status"] = "undetermined"
    cohort = dc.Cohort(rows, ("onset_age", "onset_status"), min_count=11)
    shown = dc.format_table(cohort.flow()).set_index("Step")["Patients"]
    assert shown["undetermined"] == "<11"
    assert "suppressed" in {shown["Returned"], shown["Answered"]}
    assert shown["Charts drawn"] == shown["Returned"]


def test_a_subset_keeps_its_roles_and_is_not_chosen_by_the_charts():
    rows = dc.simulate("ehr", 500, 1_500, seed=0).frame
    roles = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    cohort, least = dc.Cohort(rows, *roles), 40
    by_hand = dc.fit_ssl(dc.Cohort(rows[rows["age"] > least], *roles), "sex").coef
    for condition in "age > @least", rows["age"] > least:
        assert_allclose(dc.fit_ssl(cohort.subset(condition), "sex").coef, by_hand)
    with pytest.raises(dc.DataError, match="but those from the charts"):
        cohort.subset("onset_status != 'left'")


@pytest.mark.parametrize("header", ["Onset", "onset "])
def test_a_second_sheet_may_spell_a_header_otherwise(header):
    sheets = [SHEET[:6], SHEET[6:].rename(columns={"onset": header, "reader": "READER"})]
    one, other = (
        dc.Review(x, "onset", id="mrn", reviewer="reader", codes=WORDS) for x in (sheets, SHEET)
    )
    assert one.table.equals(other.table)


def test_an_export_with_labels_has_one_header_for_every_flag(tmp_path):
    rows = "Record ID,age,Complete?,onset,Complete?\n1,3,Incomplete,none,Complete\n"
    (path := tmp_path / "labels.csv").write_text(rows + "2,5,Complete,2013-05-20,Incomplete\n")
    with pytest.warns(dc.DataWarning, match="incomplete in line 3"):
        assert "1 charts have no reading" in str(dc.Review(path, "onset", codes=WORDS))


def test_a_failed_lookup_is_not_a_blank_that_means_no_onset():
    sheet = pd.DataFrame({"id": [1, 2], "onset": ["#N/A", "2012-05-20"]})
    with pytest.raises(dc.DataError, match="failed lookup"):
        dc.Review(sheet, "onset", codes={"": "right"})
