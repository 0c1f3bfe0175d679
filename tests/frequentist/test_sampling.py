"""Charts that are not the sample that a fit was told of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc

ONSET, FORMULA = ["onset_age", "onset_status"], "age + sex + race"
ROLES = tuple(ONSET), {"icd": ("icd_age", "icd_status")}, ("first_visit", "last_visit")
MAN = {"age": 45, "sex": "male", "race": "white"}


@pytest.fixture(scope="module")
def full():
    return dc.simulate("ehr", 20_000, 0, mortality=0.3, mortality_ratio=1, seed=3)


def reviewing(frame, charts, **roles):
    blanked = frame.assign(**{name: frame[name].where(charts) for name in ONSET})
    return dc.Cohort(blanked, *ROLES, **roles)


def drawn(frame, chance):
    return np.random.default_rng(0).random(len(frame)) < chance


@pytest.fixture(scope="module")
def favoured(full):
    """Charts of the coded were read more often, and most of all those of coded men."""
    frame = full.frame
    coded = frame["icd_status"] != "right"
    return frame, drawn(frame, 0.05 + coded * np.where(frame["sex"] == "male", 0.5, 0.2))


@pytest.mark.parametrize(
    "fit",
    [
        dc.fit_npmle,
        dc.fit_ssl,
        dc.fit_risk,
        dc.fit_illness_death,
        lambda *given: dc.fit_illness_death(*given, method="mle"),
        lambda *given: dc.fit_map(*given),
        lambda *given: dc.fit_bayes(*given),
        lambda *given: dc.bayes.model_data(*given),
    ],
)
def test_every_fit_refuses_them_and_names_two_ways_on(favoured, fit):
    with pytest.raises(dc.DataError, match="'icd'.*label_probability=,.*='estimate'"):
        fit(reviewing(*favoured, death="death_age"), FORMULA)


def test_estimated_chances_give_the_fit_to_every_chart(full, favoured):
    frame, charts = favoured
    cohort = reviewing(frame.assign(chosen=charts), charts, label_probability="estimate")
    assert "estimated chances" in str(cohort)
    whole = dc.fit_npmle(dc.Cohort(frame, *ROLES), FORMULA)
    naive = dc.fit_npmle(dc.Cohort(frame[charts], *ROLES), FORMULA)
    truth = whole.predict_risk(MAN, 70)["risk"].item()
    assert naive.predict_risk(MAN, 70)["lower"].item() > 1.5 * truth
    for fit in (dc.fit_npmle(cohort, FORMULA), dc.fit_ssl(cohort, FORMULA)):
        assert_allclose((fit.coef - whole.coef) / fit.se, 0, atol=2)
        assert fit.predict_risk(MAN, 70)["risk"].item() == pytest.approx(truth, abs=0.025)


@pytest.mark.parametrize("chances", [None, "estimate", "chance"])
def test_with_only_coded_charts_there_is_only_the_ppv(full, chances):
    frame = full.frame.assign(chance=lambda x: 0.3 * (x["icd_status"] != "right"))
    charts = drawn(frame, frame["chance"])
    with pytest.raises(dc.DataError, match="uncoded.*must be read.*only the PPV"):
        dc.fit_npmle(reviewing(frame, charts, label_probability=chances), FORMULA)
    with pytest.warns(dc.DataWarning, match="blank"):
        ppv = dc.accuracy(reviewing(frame, charts)).set_index("metric").loc["ppv"]
    truth = (frame.loc[frame["chance"] > 0, "onset_status"] != "right").mean()
    assert ppv["lower"] < truth < ppv["upper"]


def test_a_covariate_that_the_review_overwrote_shows_in_the_controls(full):
    frame, charts = full.frame, np.arange(len(full)) < 5_000
    shuffled = np.random.default_rng(0).permutation(frame["race"])
    frame["race"] = frame["race"].where(charts | drawn(frame, 0.3), shuffled)
    cohort = reviewing(frame, charts)
    with pytest.raises(dc.DataError, match="goes with 'race.*corrected a covariate"):
        dc.fit_ssl(cohort, FORMULA)
    fit = dc.fit_npmle(cohort, FORMULA)
    assert_allclose((fit.coef - full.truth) / fit.se, 0, atol=2.5)


def test_charts_that_were_deleted_for_earlier_disease_are_missed(full):
    frame = full.frame
    charts = np.arange(len(frame)) < 5_000
    kept = ~(charts & (frame["onset_status"] == "left"))
    with pytest.raises(dc.DataError, match="at the start.*removed patients"):
        dc.fit_ssl(reviewing(frame[kept], charts[kept]), FORMULA)


def test_a_site_with_no_chart_is_no_part_of_a_supervised_fit(full):
    frame = full.frame.assign(ward=lambda x: np.where(x["age"] > 60, "c", x["sex"]))
    fit = dc.fit_npmle(reviewing(frame, drawn(frame, 0.1) & (frame["ward"] != "c")), "ward")
    assert list(fit.coef.index) == ["ward[T.male]"]
