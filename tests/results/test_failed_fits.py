"""No confident number from a fit that failed, before or after it is saved."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import cohort_of


def and_loaded(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return fit, dc.load(tmp_path / "fit")


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_category_with_no_onset_has_no_risk(rare, tmp_path):
    frame = dc.simulate("paper", 300, 0, seed=1).frame
    is_rare = (frame["status"] == "right") & (frame.index % 6 == 0)
    frame["ward"] = np.where(is_rare, rare, "m")
    with pytest.warns(dc.ConvergenceWarning, match="Separation"):
        fit = dc.fit_npmle(cohort_of(frame), "z1 + ward")
    new = {"z1": 0.0, "ward": ["m", rare]}
    rest = dc.fit_npmle(cohort_of(frame[~is_rare]), "z1").predict_risk({"z1": 0.0}, 2)
    for each in and_loaded(fit, tmp_path):
        risk = each.predict_risk(new, 2)
        assert risk[["risk", "lower", "upper"]].iloc[1].isna().all()
        assert_allclose(risk["risk"].iloc[0], rest["risk"], rtol=0.01)
        assert not risk["converged"].any()
        with pytest.raises(dc.DataError, match="no finite estimate"):
            each.average_risk(frame, 2)
        if rare == "a":
            with pytest.raises(dc.DataError, match="reference level"):
                each.equation()
        else:
            equation = each.equation([2]).groupby("part")["value"]
            assert equation.get_group("coefficient").isna().tolist() == [False, True]
            hazard = equation.first()["baseline"] * np.exp(equation.first()["intercept"])
            assert_allclose(-np.expm1(-hazard), risk["risk"].iloc[0])


def test_a_posterior_that_did_not_converge_marks_every_row(paper, tmp_path):
    with pytest.warns(dc.ConvergenceWarning):
        fit = dc.fit_bayes(paper, "z1", seed=0, chains=2, draws=20, tune=20)
    new = paper.frame.head(2)
    for each in and_loaded(fit, tmp_path):
        risk = each.predict_risk(new, [1, 2])
        for table in (risk, each.average_risk(new, 2), each.equation(), each.table()):
            assert not table["converged"].any()
        assert not each.risk_draws(new, 2)["converged"]
        for ax in (dc.plot_risk(risk), each.plot()):
            assert "not converge" in ax.get_title("left")


def test_a_category_with_no_onset_leaves_the_other_semi_supervised_risks_alone():
    rows = dc.simulate("ehr", 800, 3_000, seed=0).frame
    rare = (rows.index % 20 == 0) & ~rows["onset_status"].isin(["left", "exact"])
    roles = ("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")}
    cohort, man = dc.Cohort(rows.assign(rare=rare), *roles), {"sex": "male", "rare": False}
    with pytest.warns(dc.ConvergenceWarning):
        fits = [fit(cohort, "sex + rare") for fit in (dc.fit_ssl, dc.fit_npmle)]
    own, plain = (fit.predict_risk(man, 70)[["risk", "lower", "upper"]] for fit in fits)
    np.testing.assert_allclose(own, plain, rtol=0.2)
