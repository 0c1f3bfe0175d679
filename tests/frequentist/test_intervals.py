"""Default intervals and tests on designs that defeat a plain sandwich."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from bayes_dcssl.numerics._clusters import ClusterCorrection
from benchmarks.intervals import heavy_tail, in_clusters


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
def test_missed_codes_in_a_heavy_tail_do_not_bias_the_learned_estimator():
    fits = [dc.fit_ssl(heavy_tail(seed, "log-normal"), "x + z") for seed in range(25)]
    errors = pd.DataFrame([{k: fit[k].coef["x"] - 0.2 for k in fit} for fit in fits])
    squared = (errors**2).mean()
    assert squared["learned"] < 0.75 * min(squared["SL"], squared["SSL3"])
    assert abs(errors["learned"].mean()) < 2.5 * errors["learned"].sem()
    unsound = fits[0]["SSL3"]
    assert not unsound.converged
    assert dc.compare(fits[0]).loc["SSL3", ["lower", "upper", "se_ratio"]].isna().all(axis=None)
    assert "Use the learned estimator" in str(unsound)


def test_the_joint_test_of_a_skewed_spline_keeps_its_size():
    plain, default = [], []
    for seed in range(120):
        with warnings.catch_warnings(action="ignore"):
            fit = dc.fit_npmle(heavy_tail(seed, "log-normal", 400, 0.0), "cr(x, df=4)")
        if fit.converged:
            plain.append(stats.chi2.sf(fit.coef @ np.linalg.solve(fit.cov, fit.coef), 4))
            default.append(fit.anova()["p_value"].item())
    assert np.mean(np.array(default) < 0.05) < 0.08 < 0.12 < np.mean(np.array(plain) < 0.05)


def test_equal_clusters_in_two_arms_give_students_test():
    cluster = np.arange(400) % 8
    found = ClusterCorrection.of((cluster < 4)[:, None] * 1.0, cluster, None)
    assert_allclose([*found.scales, *found.dfs, found.scale, found.df], [8 / 6, 6] * 2)


def test_few_clusters_widen_ratios_and_risks():
    fit = dc.fit_npmle(in_clusters(0, "8, half exposed"), "x")
    row = fit.summary().loc["x"]
    widening = stats.t.ppf(0.975, 6) * np.sqrt(8 / 6)
    assert (row["upper"] - row["estimate"]) / row["se"] == pytest.approx(widening, rel=0.05)
    assert fit.anova()["p_value"].item() == pytest.approx(row["p_value"])
    risk = fit.average_risk(pd.DataFrame({"x": [0.0]}), 65).iloc[0]
    assert (risk["upper"] - risk["lower"]) / 2 / risk["se"] == pytest.approx(widening, rel=0.05)
