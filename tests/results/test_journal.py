import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_dcssl as dc
from tests.helpers import fit_trial, trial
from tests.report.make_saved import SAVED

FORMULA = "age + C(size, contr.treatment('<=20')) + strata(meno)"


@pytest.fixture(scope="module")
def fit(rotterdam):
    return dc.fit_npmle(rotterdam, FORMULA)


def test_the_wald_test_is_that_of_r(fit):
    # coxph(Surv(rtime, recur) ~ age + size + strata(meno), ties = "breslow", robust = TRUE)
    tests = fit.anova()
    assert tests["df"].tolist() == [1, 2]
    assert tests["statistic"].iloc[1] == pytest.approx(192.412521, rel=1e-6)
    assert_allclose(tests["p_value"], stats.chi2.sf(tests["statistic"], [1, 2]))
    assert tests.loc["age", "p_value"] == pytest.approx(fit.summary().loc["age", "p_value"])


def test_a_table_has_words_references_counts_and_ratios(fit, rotterdam, tmp_path):
    table, sizes = fit.table(0.9), ["20-50", "<=20", ">50"]
    assert table.index.tolist() == ["age", *(f"size: {size}" for size in sizes)]
    counts = rotterdam.frame.groupby("size")["recur"].agg(["size", "sum"]).loc[sizes]
    assert table[["patients", "onsets"]].to_numpy().tolist() == [
        [2982, 1518],
        *counts.to_numpy().tolist(),
    ]
    assert table.loc["size: <=20", ["hazard_ratio", "text"]].tolist() == [1, "reference"]
    expected = np.exp(1.087487033 + np.array([0, -1, 1]) * 1.644854 * 0.088172421)
    assert_allclose(table.loc["size: >50"].iloc[2:5].astype(float), expected, rtol=1e-5)
    assert table["text"].iloc[[0, 3]].tolist() == ["0.984 (0.978 to 0.990)", "2.97 (2.57 to 3.43)"]
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(dc.load(tmp_path / "fit").table(0.9), table)


def test_splines_interactions_and_blanks_in_a_table(mortal):
    frame = mortal.frame.assign(race=lambda d: d["race"].mask(d.index % 7 == 0))
    cohort = dc.Cohort(frame, ("onset_age", "onset_status"))
    fit = dc.fit_npmle(cohort, "bs(weight, df=3) + race + sex * age", 1, missing="indicator")
    table, charts = fit.table(), frame[frame["onset_status"].notna()]
    curve = table.loc["bs(weight, df=3)"]
    assert curve["p_value"] == fit.anova().loc["bs(weight, df=3)", "p_value"]
    assert np.isnan(curve["odds_ratio"])
    assert curve["patients"] == charts["weight"].count()
    for race, count in charts["race"].value_counts(dropna=False).items():
        assert table.loc[f"race: {'missing' if pd.isna(race) else race}", "patients"] == count
    assert "sex: male × age" in table.index


def test_a_term_without_an_estimate_has_no_ratio():
    rows = trial().assign(rare=lambda d: (d["e"] == 0) & (d.index < 40))
    with pytest.warns(dc.ConvergenceWarning):
        fit = fit_trial(rows, "x + rare")
    assert fit.table()["text"].iloc[-1] == "not estimable"
    assert fit.anova()["p_value"].isna().tolist() == [False, True]
    assert fit.contrast("2 * x")["se"].item() == pytest.approx(2 * fit.se["x"])
    assert fit.plot().get_xlim()[0] > 0.5


def test_a_contrast_is_a_change_of_reference(fit, rotterdam):
    other = dc.fit_npmle(rotterdam, "age + size + strata(meno)").summary().tail(1)
    _, middle, large = fit.coef.index
    for text in (f"{large} - {middle}", "-(size: 20-50 - size: >50) + size: <=20"):
        assert_allclose(fit.contrast(text), other, rtol=1e-6)
    assert fit.contrast(text).columns.equals(other.columns)
    both = fit.contrast(["1e1 * age", "age / 2 + 1"])["estimate"]
    assert_allclose(both, [10 * fit.coef["age"], fit.coef["age"] / 2 + 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agee", "Did you mean 'age'"),
        ("age2", "no term 'age2'"),
        *((x, "not a linear") for x in ["age * age", "1 / age", "age -", "", "3", "age ** 2"]),
        (3, "is text"),
    ],
)
def test_a_bad_contrast_is_refused(fit, text, message):
    with pytest.raises(dc.DataError, match=message):
        fit.contrast(text)


def test_a_posterior_speaks_from_its_draws():
    fit = dc.load(SAVED / "v5/bayes.dcssl")
    first, _, last = fit.coef.index
    draws = fit.idata.posterior["beta"].to_numpy() @ [1, 0, -1]
    row = fit.contrast(f"{first} - {last}", 0.8).iloc[0]
    assert_allclose(row[["lower", "upper"]], np.quantile(draws, [0.1, 0.9]))
    assert fit.table().loc["sex: male", "upper"] == np.exp(fit.summary().loc[last, "upper"])
    assert "p_value" not in fit.table()
    assert "sd(Intercept | site) is" in repr(fit)


@pytest.mark.parametrize("path", sorted(SAVED.glob("v1/*.dcssl")), ids=lambda path: path.stem)
def test_files_without_counts_have_tables_and_plots(path):
    fit = dc.load(path)
    assert fit.table().index.tolist() == ["poly(age, 2)", "sex: female", "sex: male"]
    assert fit.plot().get_xscale() == "log"


def test_ratios_are_never_printed_beside_limits_of_their_logarithm(fit):
    title, heading = repr(fit).splitlines()[:2]
    assert "1,518 onsets" in title
    assert {"hazard_ratio_lower", "lower"} & set(heading.split()) == {"hazard_ratio_lower"}
    ratios = dc.compare(fit, ratios=True)
    assert_allclose(ratios.iloc[:, :3], fit.summary().filter(like="ratio"))
    assert dc.compare(ratios=fit).index.unique("method").tolist() == ["ratios"]
    for ax in (fit.plot(), dc.plot_comparison(ratios), dc.plot_comparison(fit, ratios=True)):
        assert (ax.get_xscale(), ax.get_yticklabels()[-1].get_text()) == ("log", "size: >50")
        assert ax.collections[0].get_segments()[-1][0, 0] == pytest.approx(ratios.iloc[-1, 1])


def test_incidence_curves_have_the_numbers_at_risk(rotterdam):
    fit, frame = dc.fit_npmle(rotterdam, "strata(meno)"), rotterdam.frame
    ax = fit.plot()
    for meno, rows in frame.groupby("meno"):
        texts = [text.get_text() for text in ax.texts]
        expected = [f"{(rows['rtime'] >= tick).sum():,}" for tick in ax.get_xticks()]
        start = 2 + meno * (len(expected) + 1)
        assert texts[start : start + len(expected)] == expected
        time, risk = ax.lines[meno].get_xydata()[200]
        assert risk == fit.predict_risk({"meno": meno}, time, smooth=False)["risk"].item()
    with pytest.raises(dc.DataError, match="plot_risk"):
        dc.fit_npmle(rotterdam, "age").plot_incidence()
