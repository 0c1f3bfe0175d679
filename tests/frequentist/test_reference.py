"""Agreement with other implementations, on data that the project does not ship."""

import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import COLUMNS, FORMULA

FOLDER = os.environ.get("BAYES_DCSSL_REFERENCE")
pytestmark = pytest.mark.skipif(not FOLDER, reason="BAYES_DCSSL_REFERENCE is not set")


@pytest.mark.parametrize(("r", "loglik"), [(0, -701.04007), (0.5, -701.76840), (1, -702.93097)])
def test_the_papers_estimators(r, loglik):
    fit = dc.fit_ssl(dc.read_cohort(Path(FOLDER, "cohort.csv"), **COLUMNS), FORMULA, r)
    expected = pd.read_csv(Path(FOLDER, "cohort_expected.csv"), index_col=[0, 1, 2]).loc[r]
    assert_allclose(dc.compare(fit).loc[expected.index, ["estimate", "se"]], expected, atol=1e-5)
    assert fit["SL"].loglik == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("r", "coef", "loglik"), [(0, 0.678464, -76.568941), (1, 0.897350, -76.610264)]
)
def test_the_mice_of_hoel_and_walburg(r, coef, loglik):
    # icenReg 2.0.16: ic_sp(cbind(l, u) ~ grp, miceData, model = "ph" or "po"), its sign turned
    cohort = dc.read_cohort(Path(FOLDER, "mice.csv"), dc.Interval("l", "u"))
    fit = dc.fit_npmle(cohort, "grp", r)
    assert_allclose([fit.coef["grp[T.ge]"], fit.loglik], [coef, loglik], atol=1e-5)
