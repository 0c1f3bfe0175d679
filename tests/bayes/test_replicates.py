from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from tests.helpers import FORMULA, cohort_of


def test_the_check_catches_left_censoring_recorded_as_exact(paper):
    rows = paper.frame
    rows.loc[(rows["status"] == "left") & (rows.index % 4 > 0), "status"] = "exact"
    check = dc.fit_bayes(cohort_of(rows), FORMULA, 1, seed=1, chains=2).check(replicates=2000)
    assert check.table.loc[["shares overall", "onsets at the first visit"], "flagged"].all()
    assert check.verdict.startswith("Failed")


def test_a_check_reports_what_was_seen(fit, paper):
    check = fit.check(replicates=200)
    assert (
        check.details.loc[("shares overall", "left, all"), "observed"]
        == (paper.frame["status"] == "left").sum() / 400
    )
    assert stats.kstest(check.residuals, "norm").pvalue > 0.05
    assert check.curve["turnbull"].between(check.curve["lower"], check.curve["upper"]).all()
    assert check.table.equals(fit.check(replicates=200).table)
    for kind in ("curve", "shares", "residuals", "tests"):
        ax = check.plot(kind)
        assert "" not in (ax.get_xlabel(), ax.get_ylabel())
        assert check.plot(kind, ax=ax) is ax


def test_without_a_window_the_check_says_so_and_turnbull_is_kaplan_meier(paper):
    rows = paper.frame.query("status in ['exact', 'right']")
    check = dc.fit_bayes(dc.Cohort(rows, ("time", "status")), FORMULA, 1, seed=1).check(
        replicates=200
    )
    assert "no window" in check.verdict
    assert list(check.table.index) == [
        "Turnbull curve",
        "residuals by risk score",
        "residuals for r",
        "proportionality (z1)",
        "proportionality (z2)",
        "heaping of onsets",
    ]
    kaplan_meier = stats.ecdf(
        stats.CensoredData.right_censored(rows["time"], rows["status"] == "right")
    )
    assert_allclose(
        check.curve["turnbull"], kaplan_meier.cdf.evaluate(check.curve.index), atol=1e-7
    )
