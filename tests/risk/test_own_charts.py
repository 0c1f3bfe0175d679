"""A fit that is judged on the charts that it was fitted to."""

import numpy as np
import pytest

import bayes_dcssl as dc
from tests.risk.test_evaluate import TEN_YEARS, cohort_of, metrics, people

NOISE = [f"n{k}" for k in range(8)]
FORMULA = " + ".join(["x", *NOISE])


@pytest.fixture(scope="module")
def rows():
    rows = people(150)
    rows[NOISE] = np.random.default_rng(1).normal(size=(len(rows), len(NOISE)))
    return rows


def risk(fit, rows):
    return fit.predict_risk(rows, **TEN_YEARS)["risk"]


def auc(rows, model):
    return metrics(dc.evaluate(cohort_of(rows), model, **TEN_YEARS))["auc"]


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
def test_the_correction_is_that_of_refitting_without_each_chart(rows):
    fit = dc.fit_npmle(cohort_of(rows), FORMULA)
    refits = [dc.fit_npmle(cohort_of(rows.drop(i)), FORMULA) for i in rows.index]
    rows = rows.assign(
        apparent=risk(fit, rows),
        refitted=[risk(each, rows.loc[[i]]).item() for i, each in enumerate(refits)],
    )
    result = dc.evaluate(cohort_of(rows), [fit, "apparent", "refitted"], **TEN_YEARS)
    corrected, apparent, refitted = result.table.query("metric == 'brier'")["estimate"]
    assert refitted - apparent > 0.015
    assert corrected == pytest.approx(refitted, abs=0.003)
    assert result.corrected == ["NPMLE"]
    assert "corrected for that" in str(result)


@pytest.mark.parametrize("include_patients", [False, True])
def test_a_loaded_fit_knows_its_charts_in_any_order(rows, tmp_path, include_patients):
    fit = dc.fit_npmle(cohort_of(rows), FORMULA)
    fit.save(tmp_path / "fit", include_patients=include_patients)
    shuffled = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    assert auc(shuffled, dc.load(tmp_path / "fit")) == pytest.approx(auc(rows, fit))


@pytest.mark.filterwarnings("ignore::bayes_dcssl.DataWarning")
def test_other_patients_need_no_correction(rows):
    fit, others = dc.fit_npmle(cohort_of(rows), "x"), people(150, seed=1)
    result = dc.evaluate(cohort_of(others), fit, **TEN_YEARS)
    assert not result.corrected
    others["risk"] = risk(fit, others)
    assert metrics(result)["auc"] == pytest.approx(auc(others, "risk"))


def test_a_posterior_is_corrected_as_much(rows):
    cohort = cohort_of(rows)
    fits = [dc.fit_npmle(cohort, FORMULA), dc.fit_bayes(cohort, FORMULA, seed=1)]
    assert auc(rows, fits[1]) == pytest.approx(auc(rows, fits[0]), abs=0.015)
