"""Agreement with a separate implementation of the paper's four estimators.

The cohort is synthetic: 200 labeled and 1,000 unlabeled rows of the paper's design, shuffled. The
expected values take H = log and the paper's estimate of the covariance.
"""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import COLUMNS, FORMULA

FOLDER = Path(__file__).parent / "reference"


@pytest.mark.parametrize(("r", "loglik"), [(0, -701.04007), (0.5, -701.76840), (1, -702.93097)])
def test_the_papers_estimators(r, loglik):
    fit = dc.fit_ssl(dc.read_cohort(FOLDER / "cohort.csv", **COLUMNS), FORMULA, r)
    expected = pd.read_csv(FOLDER / "cohort_expected.csv", index_col=[0, 1, 2]).loc[r]
    assert_allclose(dc.compare(fit).loc[expected.index, ["estimate", "se"]], expected, atol=1e-5)
    assert fit["SL"].loglik == pytest.approx(loglik, abs=1e-5)
