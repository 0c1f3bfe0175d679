import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from bayes_dcssl.transformation import G_inverse
from tests.helpers import cohort_of


@pytest.fixture(scope="module")
def sites():
    """Sixty sites of very uneven size with their own levels and slopes, and six idle raters."""
    rng, n = np.random.default_rng(0), 900
    site = rng.choice(60, n, p=(chance := 1 / np.arange(1, 61)) / chance.sum())
    level, slope, treated = rng.normal(0, 0.7, 60), rng.normal(0, 0.5, 60), rng.integers(0, 2, n)
    onset = G_inverse(rng.exponential(size=n), 0) / np.exp(
        level[site] + (0.5 + slope[site]) * treated
    )
    rows = pd.DataFrame({"t": onset.clip(max=0.5), "event": onset < 0.5, "treated": treated})
    return rows.assign(site=site, rater=rng.choice(list("abcdef"), n), first=0, last=0.5), level


@pytest.fixture(scope="module")
def fit(sites):
    cohort = dc.Cohort(sites[0], ("t", "event"), window=("first", "last"))
    return dc.fit_bayes(cohort, "treated + (1 + treated | site) + (1 | rater)", seed=1)


def test_effects_and_their_spreads_are_recovered(fit, sites):
    rows, level = sites
    assert not rows.groupby("site")["event"].any().all()
    assert not fit.idata.sample_stats["diverging"].any()
    table = fit.summary()
    for term, truth in {
        "treated": 0.5,
        "sd(Intercept | site)": 0.7,
        "sd(treated | site)": 0.5,
    }.items():
        assert abs(table.loc[term, "estimate"] - truth) < 3 * table.loc[term, "se"] < 0.6
    assert table.loc["sd(Intercept | rater)", "estimate"] < 0.2
    largest = table.loc[[f"Intercept | site[{k}]" for k in range(12)], "estimate"]
    assert np.corrcoef(largest, level[:12])[0, 1] > 0.7
    assert list(fit.coef.index) == ["treated"]
    assert "shares by group (site)" in fit.check(replicates=200).table.index


def test_a_known_group_uses_its_effect_and_a_new_one_the_population(fit, sites, tmp_path):
    new = pd.DataFrame({"treated": 0, "site": [0, 999], "rater": "a"})
    known, unknown = (row for _, row in fit.predict_risk(new, 0.45).iterrows())
    assert known["lower"] < -np.expm1(-0.45 * np.exp(sites[1][0])) < known["upper"]
    assert unknown["upper"] - unknown["lower"] > 2 * (known["upper"] - known["lower"])
    assert unknown["risk"] == pytest.approx(np.mean(-np.expm1(-0.45 * np.exp(sites[1]))), abs=0.07)
    fit.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    assert loaded.predict_risk(new, 0.45).equals(fit.predict_risk(new, 0.45))
    assert loaded.summary().equals(fit.summary())


def test_a_prior_is_set_by_name(ehr):
    model = dc.build_model(ehr, "age + (1 | site)", priors={"site_sd": pm.Uniform.dist(3, 3.001)})
    assert_allclose(pm.draw(model["site_sd"], mode="FAST_COMPILE"), [3], atol=0.002)
    with pytest.raises(dc.DataError, match="Did you mean 'site_sd'"):
        dc.build_model(ehr, "age + (1 | site)", priors={"sites_sd": pm.HalfNormal.dist()})


@pytest.mark.parametrize(
    ("column", "formula", "message"),
    [
        ("x", "(1 | g)", "has 1 group"),
        (np.arange(240) % 5, "(1 | g) + (z1 | g)", "each should appear once"),
        (np.where(np.arange(240) == 3, np.nan, 1), "(1 | g)", "'g' is missing.*row 3"),
    ],
)
def test_bad_groups(frame, column, formula, message):
    with pytest.raises(dc.DataError, match=message):
        dc.build_model(cohort_of(frame.assign(g=column)), formula)
