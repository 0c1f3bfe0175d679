"""A covariate's effect, against contrasts that are written by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.report.make_saved import SAVED, load

NUMBERS = ["estimate", "se", "hazard_ratio_lower", "hazard_ratio_upper"]


def test_a_curve_and_its_test_are_the_same_in_any_basis(rotterdam):
    raw = dc.fit_npmle(rotterdam, "age + I(age**2) + grade")
    by_hand = raw.contrast(f"20 * age + 2400 * {raw.coef.index[1]}")[NUMBERS]
    for fit in raw, dc.fit_npmle(rotterdam, "poly(age, 2) + grade"):
        table = fit.effect("age", [50, 70], 50)
        assert_allclose(table[NUMBERS], [[0, 0, 1, 1], *by_hand.to_numpy()], rtol=1e-6)
        assert_allclose(table["nonlinear_p_value"], raw.summary()["p_value"].iloc[1], rtol=1e-5)
    assert raw.effect("grade")["nonlinear_p_value"].isna().all()
    assert raw.effect("age")["reference"].iloc[0] == rotterdam.frame["age"].median()


def test_an_interaction_gives_a_curve_for_each_level(ehr):
    fit = dc.fit_npmle(ehr, "age * sex")
    table = fit.effect("age", 60, 50)
    assert list(table["sex"]) == ["female", "male"]
    by_hand = fit.contrast(["10 * age", "10 * age + 10 * age:sex[T.male]"])
    assert_allclose(table[NUMBERS], by_hand[NUMBERS])
    of_sex = fit.effect("sex", given={"age": 40}).loc[["male"]]
    assert_allclose(of_sex[NUMBERS], fit.contrast("sex[T.male] + 40 * age:sex[T.male]")[NUMBERS])
    ax = fit.plot_effect("age", reference=50)
    assert [x.get_text() for x in ax.get_legend().texts] == ["sex = female", "sex = male"]
    assert_allclose(ax.lines[1].get_ydata(), fit.effect("age", reference=50)["hazard_ratio"][101:])


def test_a_posterior_gives_the_quantiles_of_its_draws():
    fit = load(path := SAVED / "v9/predictor-patients.dcssl", like=path)
    draws, male = fit.idata.posterior["male"].to_numpy(), fit.effect("sex").loc["male"]
    assert_allclose(male[["lower", "upper"]].astype(float), np.quantile(draws, [0.025, 0.975]))
    assert fit.effect("age")["nonlinear_p_value"].between(0, 1).all()


def test_blanks_do_not_move_the_reference(mortal):
    fit = dc.fit_npmle(mortal, "weight", missing="indicator")
    assert fit.effect("weight")["reference"].iloc[0] == pytest.approx(
        mortal.frame["weight"].median(), abs=1
    )


def test_values_beyond_the_data_are_marked(ehr):
    with pytest.warns(dc.DataWarning, match="beyond the data, of 'age'"):
        table = dc.fit_npmle(ehr, "age").effect("age", [50, 500])
    assert list(table["extrapolated"]) == [False, True]


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("sex", {"at": "other"}, "has not seen"),
        ("age", {"at": []}, "one or more"),
        ("age", {"reference": [1, 2]}, "one value"),
        ("age", {"given": {"age": 3}}, "other columns"),
        ("age", {"at": range(10**9)}, "Ask for fewer"),
    ],
)
def test_bad_requests_are_named(ehr, column, options, message):
    with pytest.raises(dc.DataError, match=message):
        dc.fit_npmle(ehr, "age + sex").effect(column, **options)
