from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import bayes_dcssl as dc
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.frequentist._composite import CompositeModel
from bayes_dcssl.frequentist._working import TransformationModel
from tests.helpers import COLUMNS, FORMULA, TIMES, cohort_of, with_bounds


def working_rows(frame):
    time, status = frame["surrogate_time"].to_numpy(), frame["surrogate_status"].to_numpy()
    surrogate = Outcome(
        np.where(status == "left", -np.inf, time), np.where(status == "right", np.inf, time)
    )
    visits = frame["first_visit"].to_numpy(), frame["last_visit"].to_numpy()
    n = len(frame)
    return dc.WorkingRows(
        frame[["z1", "z2"]].to_numpy(), surrogate, *visits, np.empty((n, 0)), np.ones(n)
    )


def test_the_second_working_model_maximises_the_papers_likelihood(frame):
    rows = working_rows(frame)
    z, time, left = rows.covariates, rows.surrogate.time, rows.surrogate.left

    def loss(theta):
        eta = z @ theta[2:]
        logit = theta[0] + theta[1] * np.log(rows.first_visit) + eta
        cox = [
            eta[i] - special.logsumexp(eta[~left & (time >= time[i])])
            for i in np.flatnonzero(rows.surrogate.exact)
        ]
        return -np.sum(left * logit - np.logaddexp(0, logit)) - np.sum(cox)

    assert_allclose(
        CompositeModel().fit(rows)[0], optimize.minimize(loss, np.zeros(4)).x[2:], atol=1e-5
    )


@pytest.mark.parametrize("model", [TransformationModel(1.0), CompositeModel()])
def test_working_influence_follows_deletion_and_reweighting(frame, model):
    coef, influence = model.fit(working_rows(frame))
    change = np.array([239 * (coef - model.fit(working_rows(frame.drop(i)))[0]) for i in range(50)])
    assert np.corrcoef(change.ravel(), influence[:50].ravel())[0, 1] > 0.99
    for i in range(8):
        nudged = replace(working_rows(frame), weights=1 + 1e-3 * (np.arange(240) == i))
        assert_allclose(240e3 * (model.fit(nudged)[0] - coef), influence[i], atol=3e-3)


def test_the_estimators_are_the_papers_formulas(frame):
    fit, n, total = dc.fit_ssl(cohort_of(frame), FORMULA, 1), 80, 240
    xi, parts = fit["SL"].influence.to_numpy(), []
    for model in (TransformationModel(1.0), CompositeModel()):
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


def test_the_learned_control_beats_stacking_and_covers():
    study = dc.run_study(
        partial(dc.simulate, n_labeled=400), partial(dc.fit_ssl, formula=FORMULA), 200
    )
    table = study.summary()
    assert ((table.loc["learned", "se"] / table.loc["SSL3", "se"]) ** 2).mean() < 0.95
    assert table.loc["learned", "cp"].between(91, 99).all()
    # From a separate implementation's 2,000 replications of this design.
    assert_allclose(table.loc["SSL3", "ese"], [0.0525, 0.0530], rtol=0.02)
    assert_allclose(table.loc["SSL1", "re"], [1.198, 1.140], rtol=0.02)


def test_auxiliary_columns_tighten_only_the_learned_estimator(ehr):
    plain, more = (dc.fit_ssl(ehr, ehr.formula, auxiliary=a) for a in ([], ["code_count", "site"]))
    assert (more.se < plain.se).all()
    assert more["SSL3"].coef.equals(plain["SSL3"].coef)
    assert ((more.coef - ehr.truth).abs() < 3 * more.se).all()


class Mean:
    def fit(self, rows):
        mean = np.average(rows.auxiliary, axis=0, weights=rows.weights)
        return mean, (rows.auxiliary - mean) * rows.weights[:, None]


def test_a_working_model_of_ones_own():
    full = dc.simulate(n_labeled=3000, n_unlabeled=0, seed=0)
    oracle = dc.fit_npmle(full, FORMULA)
    frame = full.frame.join(oracle.influence.add_prefix("xi_"))
    frame.loc[300:, ["time", "status"]] = np.nan
    fit = dc.fit_ssl(
        cohort_of(frame), FORMULA, auxiliary=["xi_z1", "xi_z2"], working_models={"mine": Mean()}
    )
    assert_allclose(fit["mine"].coef, oracle.coef, atol=0.015)
    assert_allclose(fit["mine"].se, oracle.se, rtol=0.2)
    assert (fit.se < 0.7 * fit["SSL3"].se).all()


def test_a_faulty_working_model_is_named(frame):
    class Flat:
        def fit(self, rows):
            return np.zeros(2), np.zeros((3, 2))

    with pytest.raises(dc.DataError, match=r"'mine'.*\(80, q\)"):
        dc.fit_ssl(cohort_of(frame), FORMULA, working_models={"mine": Flat()})
    with pytest.raises(dc.DataError, match="name other than"):
        dc.fit_ssl(cohort_of(frame), FORMULA, working_models={"SL": Mean()})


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
    with pytest.warns(dc.DataWarning, match="random sample.*'icd'.*label_probability"):
        plain = dc.fit_ssl(dc.Cohort(frame, *columns), full.formula)
    weighted = dc.fit_ssl(dc.Cohort(frame, *columns, label_probability="chance"), full.formula)
    assert ((plain["SL"].coef - full.truth) / plain["SL"].se).abs().max() > 5
    for name in weighted:
        assert ((weighted[name].coef - full.truth) / weighted[name].se).abs().max() < 3
    with pytest.warns(dc.DataWarning, match="after weighting"):
        dc.fit_ssl(dc.Cohort(frame.assign(p=0.2), *columns, label_probability="p"), full.formula)
    assert plain.random_sample_p < 1e-10 < 1e-3 < weighted.random_sample_p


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
    more = round(np.mean([fit.charts_needed({"z1": 0.02})["z1"] for fit in pilots]))
    supervised = [fit["SL"] for fit in fits(worth, range(8, 16))]
    assert mean_se(supervised) == pytest.approx(mean_se(pilots), rel=0.05)
    assert mean_se(fits(1000 + more, range(16, 24))) == pytest.approx(0.02, rel=0.05)
    fit = pilots[0]
    assert fit.charts_needed(pd.Series({"z1": 1.0, "z2": 0.001})).tolist() == [0, np.inf]
    with pytest.raises(dc.DataError, match="no term 'z3'"):
        fit.charts_needed({"z3": 0.1})
