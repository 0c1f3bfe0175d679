"""Evaluation where deaths come after the last visit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from benchmarks._registry import Registry

DESIGN = Registry(gap=3, ratio=3)


@pytest.mark.parametrize("since", ["first", 65])
@pytest.mark.parametrize("charts", [8_000, 2_000])
def test_it_finds_what_complete_records_would_show(since, charts):
    frame = DESIGN.frame(0, charts, 8_000)
    start = frame["first"] if since == "first" else since
    frame["risk"] = 0.1 + 0.1 * frame["z"] + np.random.default_rng(0).uniform(0, 0.02, len(frame))
    at_risk = (frame["first"] <= start) & (frame[["onset", "death"]].min(axis=1) > start)
    risk = frame["risk"][at_risk]
    case = (frame["onset"] <= np.minimum(frame["death"], start + 10))[at_risk]
    result = dc.evaluate(DESIGN.cohort(frame), "risk", within=10, event_free_at=since)
    table = result.table.set_index("metric").loc[["auc", "observed_over_expected"]]
    auc = (risk.rank()[case].mean() - (case.sum() + 1) / 2) / np.sum(~case)
    assert_allclose((table["estimate"] - [auc, case.mean() / risk.mean()]) / table["se"], 0, atol=3)
    assert (table["se"] < [0.04, 0.12]).all()
    assert "assumes that the end of visits" in " ".join(str(result).split())


def test_a_fit_is_corrected_for_its_charts_whether_or_not_they_were_saved(tmp_path):
    frame = DESIGN.frame(1, 300, 300)
    noise = {f"x{j}": x for j, x in enumerate(np.random.default_rng(0).normal(size=(12, 300)))}
    cohort, period = DESIGN.cohort(frame.assign(**noise)), {"within": 10, "event_free_at": "first"}
    fit = dc.fit_illness_death(cohort, " + ".join(noise))
    fit.save(tmp_path / "fit")
    with pytest.warns(dc.DataWarning):
        risk = fit.predict_risk(cohort, **period)["risk"]
    models = {"fit": fit, "saved": dc.load(tmp_path / "fit"), "apparent": "risk"}
    table = dc.evaluate(DESIGN.cohort(cohort.frame.assign(risk=risk)), models, **period).table
    own, saved, apparent = table.query("metric == 'auc'")["estimate"]
    assert own == pytest.approx(saved)
    assert own < apparent - 0.03


def test_with_no_end_to_the_follow_up_for_deaths_it_is_refused():
    roles = {"window": None, "surrogates": None, "entry": "first", "deaths_known_until": None}
    cohort = DESIGN.cohort(DESIGN.frame(2, 800, 800).eval("risk = 0.1 + z / 10"), **roles)
    with pytest.raises(dc.DataError, match="deaths_known_until="):
        dc.evaluate(cohort, "risk", within=5, event_free_at="first")
