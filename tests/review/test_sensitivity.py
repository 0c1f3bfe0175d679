"""Unanswered charts, partial surrogates and departures, against the truth of synthetic cohorts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from benchmarks import reviews
from benchmarks.reviews import BETA, DEPARTURES, FORMULA, WORDS, cohort_of, patients, risk


@pytest.fixture(scope="module")
def gaps():
    return reviews.with_gaps(patients(0, 30_000), 0, 10_000)


@pytest.fixture(scope="module")
def answered():
    """The risk from the same charts, had each given a full answer."""
    return risk(dc.fit_npmle(cohort_of(patients(0, 30_000)[:10_000]), FORMULA))


@pytest.mark.parametrize("entry", [None, "first"])
def test_answers_that_depend_on_the_record_bias_nothing(gaps, answered, entry):
    cohort = cohort_of(gaps, entry=entry)
    for fit in dc.fit_npmle(cohort, FORMULA), dc.fit_ssl(cohort, FORMULA):
        assert_allclose((fit.coef - BETA) / fit.se, 0, atol=3)
    if entry is None:
        assert risk(fit["SL"]) == pytest.approx(answered, abs=3 * 0.006)  # its SD over seeds
    whole = cohort_of(patients(0, 30_000), entry=entry)
    period = {"within": 10, "event_free_at": "first"}
    found, known = (dc.evaluate(x, fit, **period).table for x in (cohort, whole))
    assert_allclose((found["estimate"] - known["estimate"]) / found["se"], 0, atol=3)


def test_the_variance_allows_for_the_estimated_chances():
    # With a perfect code, estimating the chances gives back nearly all that was lost.
    rows = patients(1, 4_000).assign(code=lambda x: pd.to_numeric(x["onset"], errors="coerce"))
    lost = (
        np.random.default_rng(0).random(len(rows)) < 0.2 + 0.4 * rows["code"].notna() * rows["male"]
    )
    cohort = cohort_of(rows.assign(onset=rows["onset"].mask(lost, "cannot tell")))
    known = rows.assign(chance=cohort.records()["label_probability"])[~lost]
    fits = [dc.fit_npmle(x, "male") for x in (cohort, cohort_of(known, label_probability="chance"))]
    assert_allclose(fits[0].coef, fits[1].coef)
    assert 0.97 < fits[0].se.item() / dc.fit_npmle(cohort_of(rows), "male").se.item() < 1.1
    assert fits[0].se.item() < 0.92 * fits[1].se.item()


def test_a_table_of_only_the_drawn_keeps_its_weights(gaps, answered):
    rows = gaps[:10_000].assign(chance=lambda x: 0.1 + 0.2 * x["code"].notna())
    rows = rows[np.random.default_rng(0).random(len(rows)) < 3 * rows["chance"]]
    cohort = cohort_of(rows, label_probability="chance")
    assert len(cohort) == cohort.n_labeled == (rows["onset"] != "cannot tell").sum()
    assert risk(dc.fit_npmle(cohort, FORMULA)) == pytest.approx(answered, abs=3 * 0.012)


@pytest.mark.parametrize("name", list(reviews.PARTS)[:3])
def test_a_surrogate_that_some_have_beats_cutting_the_cohort(name):
    rows = reviews.in_part(0, name)
    cohort, cut = (
        cohort_of(x, "code", "notes") for x in (rows, rows.query("notes != 'unreviewed'"))
    )
    fit, *others = (dc.fit_ssl(x, FORMULA) for x in (cohort, cut, cohort_of(rows)))
    assert all(np.mean(fit.se / other.se) < 1.02 for other in others)
    assert_allclose((fit.coef - BETA) / fit.se, 0, atol=3)
    assert cohort.counts().loc["notes"].sum() == len(cut)
    own, alone = (dc.accuracy(x).query("surrogate == 'notes'")["estimate"] for x in (cohort, cut))
    assert_allclose(own, alone)
    assert np.mean(dc.fit_ssl(cohort_of(rows, "notes"), FORMULA).se / fit["SL"].se) < 0.95


def test_a_blank_is_not_taken_for_no_onset_beside_a_word_for_it():
    rows = reviews.in_part(0, "charts among the 3,000 read")
    notes = rows["notes"].fillna("none").replace("unreviewed", None)
    with pytest.raises(dc.DataError, match="has a word for no onset, and yet is blank"):
        cohort_of(rows.assign(notes=notes), "notes")


@pytest.mark.parametrize("name", DEPARTURES)
def test_the_true_value_recovers_the_truth(name, tmp_path):
    rows = reviews.departed(0, name, 40_000, 20_000)
    cohort, value = cohort_of(rows), DEPARTURES[name]
    fits = reviews.varied(cohort, name, [1 * (value > 1), value])
    neutral, true = fits.values()
    assert list(fits)[1] == f"{name}={value}"
    assert neutral.coef.equals(dc.fit_ssl(cohort, FORMULA).coef)
    truth = reviews.true_risk(rows)
    assert risk(true) == pytest.approx(truth, abs=0.01)
    assert abs(risk(neutral) - truth) > 0.02
    assert len(dc.compare(**pickle.loads(pickle.dumps(fits)))) == 4
    true.save(tmp_path / "fit")
    assert risk(dc.load(tmp_path / "fit")) == risk(true)


def test_drop_out_has_the_jackknifes_variance_and_no_leap_at_neutral():
    rows = reviews.departed(0, "dropout", 150, 150)

    def fit(table, ratio):
        cohort = dc.Cohort(table, "onset", None, ("first", "last"), WORDS)
        return dc.sensitivity(cohort, FORMULA, dropout=ratio, until="end")

    plain, near, far = fit(rows, [1, 1 + 1e-9, 5]).values()
    assert_allclose(near.coef, plain.coef, atol=1e-6)
    assert_allclose(near.cov, plain.cov, rtol=1e-4)
    assert risk(near) == pytest.approx(risk(plain), rel=1e-4)
    each = np.array([[x.coef for x in fit(rows.drop(k), [1, 5]).values()] for k in rows.index])
    assert_allclose(far.se / plain.se, np.divide(*each.std(axis=0)[::-1]), rtol=0.06)


def test_the_plot_marks_where_the_conclusion_changes():
    cohort = cohort_of(reviews.with_gaps(patients(0), 0, 1_000))
    fits = dc.sensitivity(cohort, FORMULA, undetermined=[0.01, 0.1, 1, 10])
    lower = [fit.summary().loc["male", "lower"] for fit in fits.values()]
    k = np.flatnonzero(np.diff(np.sign(lower)))
    tips = [x.get_xdata()[0] for x in fits.plot("male").lines if x.get_linestyle() == "--"]
    assert len(k)
    assert np.array_equal(np.floor(np.log10(tips)), k - 2)
    assert fits.plot("x").get_title("left").endswith("holds")


def test_second_readings_imply_the_shift_that_reading_all_again_gives():
    rows = patients(0, 6_000).drop(columns="truth").rename_axis("id").reset_index()
    misses = (np.random.default_rng(0).random(len(rows)) < 0.4) & (rows["male"] == 1)
    first = rows[["id"]].assign(onset=rows["onset"].mask(misses, "none"), reader="ann")
    final = rows[["id", "onset"]].assign(reader="adjudicator")
    table = rows.drop(columns="onset")

    def found(count):
        review = dc.Review([first, final[:count]], "onset", reviewer="reader", codes=WORDS)
        return dc.sensitivity(dc.Cohort(table, window=("first", "last"), review=review), FORMULA)

    some, every = found(2_000), found(6_000)
    gain = every["as reviewed"].coef - some["as reviewed"].coef
    assert gain["male"] > 0.25
    assert_allclose((some.shift["estimate"] - gain) / some.shift["se"], 0, atol=3)
    assert_allclose(every.shift["estimate"], 0)
    assert "shift_lower" in str(some)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dropout": 2}, "go together"),
        ({"dropout": 2, "until": 5}, "outcome's scale"),
        ({"missed": 0.1, "invented": 0.1}, "one assumption"),
        ({"dropout": 2, "until": 1990}, "date in full"),
        ({"missed": 10}, "shares"),
        ({"invented": 0.6}, "more than these charts allow"),
        ({"undetermined": 2}, "Every chart here has an answer"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(dc.DataError, match=words):
        dc.sensitivity(cohort_of(patients(0, 500)), FORMULA, **options)
