"""Subgroups, thresholds and curves, against counts in a cohort that nobody leaves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    risk, sex = rng.beta(2, 6, 6_000), rng.choice(["f", "m"], 6_000)
    case = rng.random(6_000) < risk
    columns = {"risk": risk, "sex": sex, "case": case, "time": np.where(case, 1.0, 9.0)}
    return pd.DataFrame(
        columns | {"halved": risk / 2, "unfair": np.where(sex == "m", risk / 2, risk)}
    )


def evaluated(rows, models="risk", **options):
    return dc.evaluate(dc.Cohort(rows, ("time", "case")), models, 5, **options)


def test_thresholds_give_the_shares_and_their_binomial_errors(rows):
    table = evaluated(rows).at_thresholds(0.3).set_index("metric")
    high, case = rows["risk"] >= 0.3, rows["case"]
    values = {"sensitivity": high[case], "specificity": ~high[~case], "ppv": case[high]}
    values |= {"npv": ~case[~high], "share_treated": high}
    values["net_benefit"] = high * np.where(case, 1, -3 / 7)
    for name, x in values.items():
        expected = [x.mean(), x.std(ddof=0) / np.sqrt(len(x))]
        assert_allclose(table.loc[name, ["estimate", "se"]].astype(float), expected, rtol=1e-6)
    with pytest.warns(dc.DataWarning, match="one side of '0.999 for risk'"):
        assert evaluated(rows).at_thresholds(0.999)["lower"].iloc[:4].isna().all()
    with pytest.raises(dc.DataError, match="between 0 and 1"):
        evaluated(rows).at_thresholds([10, 20])


@pytest.mark.parametrize(("kind", "metric"), [("roc", "specificity"), ("net_benefit",) * 2])
def test_a_curve_passes_through_its_thresholds(rows, kind, metric):
    point = (result := evaluated(rows)).curve(kind).iloc[120]
    table = result.at_thresholds(point["threshold"]).set_index("metric")
    assert point[metric] == pytest.approx(table.loc[metric, "estimate"])


def test_calibration_error_is_the_mean_distance_from_the_truth(rows):
    right, halved = evaluated(rows, ["risk", "halved"]).calibration_error.itertuples()
    assert right.lower == 0 < right.estimate < 2.5 * right.by_chance < 0.03
    assert halved.lower < rows["halved"].mean() < halved.upper < halved.lower + 0.04


def test_subgroups_are_compared(rows):
    result = evaluated(rows, ["risk", "unfair"], by="sex")
    assert list(result.table["group"].unique()) == ["all", "f", "m"]
    table = result.differences.query("group != reference_group").set_index(["model", "metric"])
    assert table.loc[("unfair", "observed_over_expected"), "p_value"] < 1e-6
    assert table.loc["risk", "p_value"].min() > 0.01
    parts = [evaluated(own).table.iloc[0] for _, own in rows.groupby("sex")]
    expected = parts[1]["estimate"] - parts[0]["estimate"], np.hypot(*(x["se"] for x in parts))
    assert_allclose(table.loc[("risk", "auc"), ["estimate", "se"]].astype(float), expected)
    assert len(result.plot("roc").get_legend().texts) == 4
    assert len(result.plot("roc", group="all").get_legend().texts) == 2


def test_a_subgroup_that_cannot_be_evaluated_is_named(rows):
    small = rows.assign(sex=rows["sex"].mask(~rows["case"] & (rows.index < 9), "x"))
    with pytest.warns(dc.DataWarning, match="sex = x is not evaluated"):
        assert set(evaluated(small, by="sex").table["group"]) == {"all", "f", "m"}
    with pytest.raises(dc.DataError, match="'sex' is missing"):
        evaluated(rows.assign(sex=rows["sex"].mask(rows.index == 3)), by="sex")
    with pytest.raises(dc.DataError, match="Cut it into a few ranges"):
        evaluated(rows, by="risk")
