import pytest

import bayes_dcssl as dc
from tests.helpers import FORMULA


@pytest.fixture(scope="session")
def fit(paper):
    return dc.fit_bayes(paper, FORMULA, 1, seed=1)
