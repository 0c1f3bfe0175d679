import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from benchmarks._cohorts import short_records

ANYONE = pd.DataFrame(index=[0])


def followed(onset, last):
    frame = pd.DataFrame({"t": np.minimum(onset, last), "e": onset <= last})
    return dc.fit_npmle(dc.Cohort(frame, ("t", "e")), "1")


def bounded(lower, upper):
    frame = pd.DataFrame({"a": lower, "b": upper})
    return dc.fit_npmle(dc.Cohort(frame, dc.Interval("a", "b")), "1")


def assert_near(fit, times, truth, within):
    risk = fit.predict_risk(ANYONE, times, 0.999, smooth=True)
    assert_allclose(risk["risk"], truth, atol=within)
    assert ((risk["lower"] < truth) & (truth < risk["upper"])).all()


def test_a_large_sample_is_followed_where_it_is_far_from_a_weibull():
    rng, grid = np.random.default_rng(0), np.linspace(0, 30, 3001)
    cumulative = 0.02 * grid + 0.3 / (1 + np.exp(8 - grid)) + (grid / 20) ** 5
    onset = np.interp(rng.exponential(size=40_000), cumulative - cumulative[0], grid)
    times = np.array([2, 5, 7, 9, 12, 16, 20])
    truth = -np.expm1(-np.interp(times, grid, cumulative))
    assert_near(followed(onset, rng.uniform(5, 25, 40_000)), times, truth, 0.01)


def test_a_long_stretch_without_onsets_stays_flat():
    rng = np.random.default_rng(0)
    onset = np.where(rng.random(3000) < 0.3, rng.uniform(0, 2, 3000), np.inf)
    assert_near(followed(onset, 20), [1, 10, 20], [0.15, 0.3, 0.3], 0.03)


@pytest.mark.parametrize("visits", [[1, 2, 3, 4, 5], [0.25, 0.5, 1, 2, 4]])
def test_scheduled_visits_are_not_shifted(visits):
    onset = np.random.default_rng(0).exponential(3, 20_000)
    edges = np.array([0, *visits, np.inf])
    k = np.searchsorted(edges, onset)
    assert_near(bounded(edges[k - 1], edges[k]), visits, -np.expm1(-np.array(visits) / 3), 0.01)


def test_onsets_before_a_common_first_visit_are_kept():
    onset = 75 * np.random.default_rng(0).weibull(4, 5000)
    fit = bounded(np.where(onset < 60, 0, onset.clip(max=80)), onset.clip(min=60))
    times = np.array([60, 62, 70])
    assert_near(fit, times, -np.expm1(-((times / 75) ** 4)), 0.02)


@pytest.mark.parametrize("onset", [[1], [0], [0, 1], [1, 1, 1], [1, 2], [0.5, 1, 3]])
def test_a_few_jumps_give_a_wide_interval_around_the_steps(onset):
    fit = followed(np.append(onset, np.full(20, np.inf)), 3)
    step, smooth = (fit.predict_risk(ANYONE, 2, smooth=s).iloc[0] for s in (False, True))
    assert 0 < smooth["lower"] < step["risk"] < smooth["upper"] < 1
    assert smooth["upper"] > 2 * smooth["lower"]


def test_the_unit_of_time_does_not_matter():
    onset = np.random.default_rng(0).weibull(2, 80)
    years, days = (
        followed(unit * onset, unit).predict_risk(ANYONE, 0.6 * unit, smooth=True)
        for unit in (1, 365.25)
    )
    assert_allclose(days[["risk", "lower", "upper"]], years[["risk", "lower", "upper"]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
def test_smoothing_short_records_cuts_the_error_and_covers():
    ages, tables = np.array([50, 60, 70]), {False: [], True: []}
    truth = -np.expm1(-((ages / 75) ** 4))
    for seed in range(1000, 1040):
        fit = dc.fit_ssl(short_records(seed), "1")
        for smooth, each in tables.items():
            each.append(fit.predict_risk(ANYONE, ages, smooth=smooth).assign(truth=truth))
    step, smooth = (pd.concat(each) for each in tables.values())
    assert ((smooth["risk"] - smooth["truth"]) ** 2).sum() < 0.75 * (
        (step["risk"] - step["truth"]) ** 2
    ).sum()
    assert smooth["truth"].between(smooth["lower"], smooth["upper"]).mean() > 0.9
