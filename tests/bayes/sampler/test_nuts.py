import pytest

import bayes_dcssl as dc
from bayes_dcssl.bayes.sampler._density import Density
from tests.helpers import FORMULA, assert_near


def test_the_same_shape_is_not_compiled_again_and_the_seed_decides(fit, paper, monkeypatch):
    monkeypatch.setattr(Density, "_compile", None)
    other = dc.simulate(n_labeled=400, n_unlabeled=0, beta=(-1, 0), seed=9)
    rows = other.frame.assign(z2=lambda d: 4e6 + 1e6 * d.z2, time=lambda d: 365 * d.time)
    cohort = dc.Cohort(rows, ("time", "status"))
    assert_near(dc.fit_bayes(cohort, FORMULA, seed=1), dc.fit_npmle(cohort, FORMULA))
    assert dc.fit_bayes(paper, FORMULA, 1, seed=1).coef.equals(fit.coef)


def test_trouble_warns(paper):
    with pytest.warns(dc.ConvergenceWarning, match="diverged.*R-hat"):
        fit = dc.fit_bayes(paper, FORMULA, seed=1, draws=50, tune=30, target_accept=0.02)
    assert not fit.converged
