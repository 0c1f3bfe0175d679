import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import FORMULA, TIMES, cohort_of, with_bounds


def estimates(cohort):
    return dc.compare(dc.fit_ssl(cohort, FORMULA))


def assert_same(cohort, frame):
    assert_allclose(estimates(cohort), estimates(cohort_of(frame)), rtol=1e-6)


def test_counts_are_shown(frame):
    counts = frame["status"].value_counts()
    cohort = cohort_of(frame)
    assert cohort.counts().loc["outcome"].to_dict() == counts.to_dict()
    assert "240 patients, 80 labeled" in repr(cohort)
    assert (len(cohort), cohort.n_labeled) == (240, 80)


def test_it_is_immutable_and_leaves_the_users_data_alone(frame):
    original, cohort = frame.copy(), cohort_of(frame)
    before = estimates(cohort)
    pd.testing.assert_frame_equal(frame, original)
    rows = cohort.frame
    rows.loc[0, "z1"] = frame.loc[0, "z1"] = 99.0
    with pytest.raises(AttributeError, match="cannot be changed"):
        cohort.frame = rows
    pd.testing.assert_frame_equal(estimates(cohort), before)


@pytest.mark.parametrize(
    "index",
    [
        [f"p{i}" for i in range(240)],
        [7] * 240,
        pd.MultiIndex.from_product([range(120), ["a", "b"]]),
    ],
)
def test_any_index(frame, index):
    indexed = frame.set_axis(index)
    assert_same(cohort_of(indexed), frame)
    assert dc.fit_npmle(cohort_of(indexed), FORMULA).influence.index.equals(indexed.index[:80])


def test_polars_and_nullable_types(frame):
    assert_same(cohort_of(pl.from_pandas(frame)), frame)
    assert_same(cohort_of(frame.convert_dtypes()), frame)
    assert_same(cohort_of(frame.convert_dtypes(dtype_backend="pyarrow")), frame)


def recode(frame, exact, right, left):
    codes = {"exact": exact, "right": right, "left": left}
    return frame.assign(**{c: frame[c].map(codes) for c in ("status", "surrogate_status")})


@pytest.mark.parametrize(
    "codes", [(" Exact", "RIGHT ", "Left-Censored"), (1, 2, 3), ("1", "2", "3"), (1, 0, 2)]
)
def test_status_codings(frame, codes):
    assert_same(cohort_of(recode(frame, *codes)), frame)


@pytest.mark.parametrize("codes", [(True, False), (1, 0), (1, 2), (2, 1)])
def test_two_valued_codings_are_settled_by_the_window(frame, codes):
    frame = frame.query("status != 'left'").replace({"surrogate_status": {"left": "exact"}})
    assert_same(cohort_of(recode(frame, *codes, None)), frame)


@pytest.mark.parametrize("codes", [(1, 2, 2), (1, 0, 2), (1, 0, 3)])
def test_ambiguous_codes_are_never_guessed(frame, codes):
    with pytest.raises(dc.DataError, match=r"'status'.*codes="):
        dc.Cohort(recode(frame, *codes), ("time", "status"))


def test_codes_say_what_values_mean(frame):
    codes = {"case": "exact", "None": "right", 9: "left"}
    assert_same(cohort_of(recode(frame, "Case", "none", 9.0), codes=codes), frame)


def test_bare_times(frame):
    bare = frame.assign(
        onset=frame["time"].where(frame["status"] != "right") - 0.01 * (frame["status"] == "left"),
        code=frame["surrogate_time"].where(frame["surrogate_status"] != "right"),
        reviewed=frame["status"].notna().map({True: "Yes", False: "no"}),
    )
    assert_same(
        cohort_of(bare, outcome="onset", labeled="reviewed", surrogates={"s": "code"}), frame
    )
    with pytest.raises(dc.DataError, match="labeled='reviewed'"):
        cohort_of(bare, outcome="onset")
    with pytest.raises(dc.DataError, match="window="):
        dc.Cohort(bare, "onset", labeled="reviewed")


def test_a_bare_time_that_is_already_censored_is_announced(frame):
    with pytest.warns(dc.DataWarning, match="read as right-censored"):
        cohort = cohort_of(frame, surrogates={"s": "surrogate_time"})
    assert_same(cohort, frame)


def test_bounds(frame):
    bounds = with_bounds(frame)
    assert_same(cohort_of(bounds, outcome=dc.Interval("lo", "hi")), frame)
    blanks = bounds.replace({"lo": {0: np.nan}, "hi": {np.inf: np.nan}})
    assert_same(cohort_of(blanks, outcome=dc.Interval("lo", "hi")), frame)
    with pytest.raises(dc.DataError, match="'hi' is above 'lo'"):
        dc.Cohort(bounds.assign(lo=1.0, hi=2.0), dc.Interval("hi", "lo"))


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_dates_become_ages(frame, form):
    days = (frame[TIMES] * 3000).round()
    birth = pd.Timestamp("1950-01-01") + pd.to_timedelta(frame.index * 17, unit="D")
    dated = frame.assign(
        birth=birth, **{c: birth + pd.to_timedelta(days[c], unit="D") for c in TIMES}
    )
    if form:
        dated = dated.assign(**{c: dated[c].dt.strftime(form) for c in [*TIMES, "birth"]})
    fit = dc.fit_npmle(cohort_of(dated, origin="birth"), FORMULA)
    expected = dc.fit_npmle(cohort_of(frame.assign(**days / 365.25)), FORMULA)
    pd.testing.assert_frame_equal(fit.baseline, expected.baseline)
    with pytest.raises(dc.DataError, match="holds dates.*origin="):
        cohort_of(dated)


def test_ambiguous_dates_need_a_format():
    rows = pd.DataFrame({"born": "01/01/2000", "t": ["01/02/2001", "03/04/2002"], "s": "exact"})
    with pytest.raises(dc.DataError, match="date_format="):
        dc.Cohort(rows, ("t", "s"), origin="born")
    cohort = dc.Cohort(rows, ("t", "s"), origin="born", date_format="%d/%m/%Y")
    assert dc.fit_npmle(cohort, "1").baseline.index[0] == pytest.approx(397 / 365.25)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": -1.0}, "'time' has a negative time in row 5"),
        ({"time": np.inf}, "'time' is infinite in row 5"),
        ({"time": "soon"}, "'time' should hold numbers.*row 5.*'soon'"),
        ({"time": np.nan}, "'time' is blank beside a status.*row 5"),
        ({"status": None}, "'status' is blank beside a time.*row 5"),
        ({"status": "lost"}, "'status'.*row 5.*'lost'.*codes="),
        ({"status": "-1"}, "'status'.*row 5.*'-1'.*codes="),
        ({"first_visit": 99.0}, "'first_visit' is after 'last_visit' in row 5"),
        ({"last_visit": np.nan}, "'last_visit' is blank in row 5"),
        ({"time": 99.0, "status": "exact"}, "contradict the window in row 5"),
        ({"time": 1.0, "status": "left"}, "contradict the window in row 5"),
        ({"time": 1.0, "status": "right"}, "contradict the window in row 5"),
        ({"surrogate_time": np.nan, "surrogate_status": None}, "surrogate but is blank in row 5"),
    ],
)
def test_a_bad_row_is_named(frame, changes, message):
    frame = frame.astype(object)
    frame.loc[5, list(changes)] = list(changes.values())
    with pytest.raises(dc.DataError, match=message):
        cohort_of(frame)


def test_other_mistakes(frame):
    for rows, changes, message in [
        (frame, {"outcome": ("tme", "status")}, "no column 'tme'. Did you mean 'time'"),
        (frame.head(0), {}, "no rows"),
        ("cohort.csv", {}, "read_cohort"),
        (frame.rename(columns={"z1": "time"}), {}, "2 columns answer to 'time'"),
        (frame.assign(p=0.0), {"label_probability": "p"}, "'p' is not a probability"),
        (frame.assign(seen=True), {"labeled": "seen"}, "blank for a chart marked.*rows 80, 81"),
        (frame.assign(seen=frame.index < 79), {"labeled": "seen"}, "not marked.*row 79"),
        (frame, {"codes": {"exact": 1}}, "codes gives the meaning 1"),
        (frame, {"surrogates": ["surrogate_time"]}, "must map names"),
    ]:
        with pytest.raises(dc.DataError, match=message):
            cohort_of(rows, **changes)


def test_names_stay_text(frame):
    cohort = cohort_of(frame, surrogates={"<b>\x1b[2J": ("surrogate_time", "surrogate_status")})
    assert "&lt;b&gt;" in cohort._repr_html_()
    assert "\x1b" not in repr(cohort)
