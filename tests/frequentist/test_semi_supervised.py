import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import (
    COLUMNS,
    FORMULA,
    TIMES,
    Composite,
    Transformation,
    cohort_of,
    with_bounds,
    working_rows,
)


def test_the_estimators_are_the_papers_formulas(frame):
    fit, n, total = dc.fit_ssl(cohort_of(frame), FORMULA, 1), 80, 240
    xi, parts = fit["SL"].influence.to_numpy(), []
    for model in (Transformation(), Composite()):
        hat, eta = model.fit(working_rows(frame.head(n)))
        parts.append((hat - model.fit(working_rows(frame))[0], eta))
    parts.append(tuple(np.hstack(each) for each in zip(*parts, strict=True)))
    for name, (difference, eta) in zip(["SSL1", "SSL2", "SSL3"], parts, strict=True):
        omega, sigma = ((total - n) / (n * total) * a.T @ eta for a in (xi, eta))
        assert_allclose(fit[name].coef, fit["SL"].coef - omega @ np.linalg.solve(sigma, difference))
        assert_allclose(
            fit[name].cov, (xi.T @ xi / n - omega @ np.linalg.solve(sigma, omega.T)) / n
        )
    assert fit.keys() == ["SL", "SSL1", "SSL2", "SSL3", "learned"]
    assert fit.coef.equals(fit["learned"].coef)
    assert dc.fit_ssl(cohort_of(frame), FORMULA, 1, learned=False).coef.equals(fit["SSL3"].coef)


def test_collinear_controls(frame):
    cohort = cohort_of(frame.replace({"surrogate_status": {"left": "exact"}}))
    fit = dc.fit_ssl(cohort, FORMULA)
    for name in ("SSL2", "SSL3"):
        assert_allclose(fit[name].summary(), fit["SSL1"].summary(), atol=1e-6)
    once = dc.fit_ssl(cohort_of(frame), FORMULA)
    twice = dc.fit_ssl(
        cohort_of(frame, surrogates=dict.fromkeys("ab", COLUMNS["surrogates"]["surrogate"])),
        FORMULA,
    )
    assert_allclose(twice["SSL3"].summary(), once["SSL3"].summary(), atol=1e-7)
    assert_allclose(twice.coef, once.coef, atol=0.02)


def test_more_surrogates_are_tighter():
    cohort = dc.simulate(n_labeled=400, n_surrogates=3, seed=0)
    three, one = dc.fit_ssl(cohort, FORMULA), dc.fit_ssl(cohort_of(cohort.frame), FORMULA)
    for name in ("SSL3", "learned"):
        assert (three[name].se < 0.97 * one[name].se).all()


@pytest.mark.parametrize("seed", range(4))
def test_invariances(seed):
    rng, r = np.random.default_rng(seed), seed % 2
    frame = dc.simulate(n_labeled=150, r=r, seed=rng).frame
    unit, shift, scale = 10 ** rng.uniform(-3, 3), rng.uniform(1e5, 1e6), -(10 ** rng.uniform(3, 7))

    def results(rows, times=(1.0, 2.0)):
        fit = dc.fit_ssl(cohort_of(rows), FORMULA, r)
        risk = fit.predict_risk(rows.loc[[0, 1]], times)[["risk", "lower", "upper"]]
        return dc.compare(fit)[["estimate", "se"]].to_numpy(), risk.to_numpy()

    table, risk = results(frame)
    for (other, other_risk), factor in [
        (results(frame.sample(frac=1, random_state=seed)), 1),
        (results(frame.assign(**frame[TIMES] * unit), [unit, 2 * unit]), 1),
        (results(frame.assign(z1=frame["z1"] + shift)), 1),
        (results(frame.assign(z2=frame["z2"] * scale)), np.tile([[1, 1], [scale, -scale]], (5, 1))),
    ]:
        assert_allclose(other * factor, table, atol=1e-7)
        assert_allclose(other_risk, risk, atol=1e-7)


def test_a_surrogate_that_nobody_has_is_left_out_aloud(frame):
    frame = frame.assign(surrogate_time=frame["last_visit"], surrogate_status="right")
    with pytest.warns(dc.ConvergenceWarning, match="leaves out the surrogate 'surrogate'"):
        fit = dc.fit_ssl(cohort_of(frame), FORMULA)
    assert_allclose(fit["SSL3"].summary(), fit["SL"].summary())
    assert_allclose(fit.coef, fit["SL"].coef, atol=0.03)
    with pytest.raises(dc.DataError, match="needs a surrogate"):
        dc.fit_ssl(cohort_of(frame, surrogates=None), FORMULA)


def test_with_no_unlabeled_rows_every_estimator_is_the_supervised_one(frame):
    fit = dc.fit_ssl(cohort_of(frame.head(80)), FORMULA)
    for name in fit:
        assert_allclose(fit[name].summary(), fit["SL"].summary())


@pytest.mark.parametrize("oddity", ["no window", "first visit at 0", "one visit", "intervals"])
def test_ordinary_oddities_still_gain(paper, oddity):
    frame, changes = paper.frame, {}
    uncensored = (frame["status"] != "left") & (frame["surrogate_status"] != "left")
    if oddity == "no window":
        changes = {"window": None}
    elif oddity == "first visit at 0":
        frame.loc[uncensored & (frame.index % 3 == 0), "first_visit"] = 0.0
    elif oddity == "one visit":
        frame.loc[::50, TIMES[1:]], frame.loc[::50, "surrogate_status"] = 1.0, "right"
        frame.loc[:399:50, ["time", "status"]] = [1.0, "right"]
    else:
        frame, changes = with_bounds(frame, 0.8), {"outcome": dc.Interval("lo", "hi")}
    fit = dc.fit_ssl(cohort_of(frame, **changes), FORMULA, 1)
    for name in ("SSL1", "SSL2", "learned"):
        assert (fit[name].se < 0.9 * fit["SL"].se).all()
        assert ((fit[name].coef - paper.truth).abs() < 3 * fit[name].se).all()


def test_oversampled_charts_are_noticed_and_weights_remove_the_bias():
    rng = np.random.default_rng(0)
    full = dc.simulate("ehr", 100_000, 0, seed=rng)
    frame = full.frame.assign(chance=lambda d: np.where(d.icd_status == "right", 0.1, 0.5))
    frame.loc[rng.random(len(frame)) > frame["chance"], ["onset_age", "onset_status"]] = np.nan
    columns = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}, COLUMNS["window"]
    with pytest.raises(dc.DataError, match="random sample.*'icd'.*label_probability"):
        dc.fit_ssl(dc.Cohort(frame, *columns), full.formula)
    weighted = dc.fit_ssl(dc.Cohort(frame, *columns, label_probability="chance"), full.formula)
    plain = dc.fit_npmle(dc.Cohort(frame.dropna(subset="onset_age"), *columns), full.formula)
    assert ((plain.coef - full.truth) / plain.se).abs().max() > 5
    for name in weighted:
        assert ((weighted[name].coef - full.truth) / weighted[name].se).abs().max() < 3
    with pytest.raises(dc.DataError, match="after weighting"):
        dc.fit_ssl(dc.Cohort(frame.assign(p=0.2), *columns, label_probability="p"), full.formula)
    assert weighted.random_sample_p > 0.01


def test_equal_probabilities_change_nothing(frame):
    weighted = dc.fit_ssl(cohort_of(frame.assign(p=1 / 3), label_probability="p"), FORMULA)
    assert_allclose(dc.compare(weighted), dc.compare(dc.fit_ssl(cohort_of(frame), FORMULA)))


def test_planning_foretells_the_next_fit():
    def fits(n, seeds):
        return [dc.fit_ssl(dc.simulate("paper", n, 8000 - n, seed=s), FORMULA) for s in seeds]

    def mean_se(fits):
        return np.mean([fit.se["z1"] for fit in fits])

    pilots = fits(1000, range(8))
    worth = round(np.mean([fit.charts_worth()["z1"] for fit in pilots]))
    needed = round(np.mean([fit.charts_needed({"z1": 0.02})["z1"] for fit in pilots]))
    supervised = [fit["SL"] for fit in fits(worth, range(8, 16))]
    assert mean_se(supervised) == pytest.approx(mean_se(pilots), rel=0.05)
    assert mean_se(fits(needed, range(16, 24))) == pytest.approx(0.02, rel=0.05)
    fit = pilots[0]
    assert fit.charts_needed(pd.Series({"z1": 1.0, "z2": 0.001})).tolist() == [1000, np.inf]
    with pytest.raises(dc.DataError, match="no term 'z3'"):
        fit.charts_needed({"z3": 0.1})
