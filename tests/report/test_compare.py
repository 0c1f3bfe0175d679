import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.helpers import FORMULA, cohort_of


def test_the_table(paper):
    ssl, npmle = dc.fit_ssl(paper, FORMULA, 1), dc.fit_npmle(paper, FORMULA, 1)
    table = dc.compare(ssl, npmle, npmle, hazards=dc.fit_npmle(paper, "z1", 0))
    assert list(table.index.unique("method")) == [*ssl, "NPMLE", "NPMLE (2)", "hazards"]
    assert_allclose(table.loc["SSL2", "se_ratio"], npmle.se / ssl["SSL2"].se)
    assert table.loc["hazards", "se_ratio"].isna().all()
    with pytest.raises(dc.DataError, match="not list"):
        dc.compare([ssl])


def test_the_forest_plot_draws_the_table(paper):
    table = dc.compare(dc.fit_ssl(paper, FORMULA, 1))
    ax = dc.plot_comparison(table, truth=paper.truth)
    assert_allclose(ax.lines[1].get_xdata(), table.loc["SSL1", "estimate"])
    assert [t.get_text() for t in ax.get_legend().texts] == [*table.index.unique("method"), "truth"]
    assert dc.plot_comparison(table, standardise=True, ax=ax) is ax
    assert "standard errors of SL" in ax.get_xlabel()


def test_the_risk_plot_has_a_curve_for_each_patient(paper):
    new = pd.DataFrame({"z1": [0, 1], "z2": 0}, index=["_same", "_same"])
    risk = dc.fit_npmle(paper, FORMULA).predict_risk(new, [3, 1, 2])
    ax = dc.plot_risk(risk)
    assert len(ax.get_legend().texts) == 2
    assert_allclose(ax.lines[-1].get_ydata(), np.sort(risk["risk"].iloc[3:]))


def test_names_stay_text(frame):
    name = r"<i>$\nonsense{$"
    fit = dc.fit_npmle(cohort_of(frame.assign(g=np.resize(["!", name], 240))), "g")
    assert "<i>" not in fit._repr_html_()
    ax = dc.plot_comparison(dc.compare(**{name: fit}))
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[0].get_text() == r"g[T.<i>\$\nonsense{\$]"


def test_risks_side_by_side_and_their_legend(mortal):
    fits = {"with death": dc.fit_npmle(mortal, "sex")}
    fits["$without"] = dc.fit_npmle(dc.Cohort(mortal.frame, ("onset_age", "onset_status")), "sex")
    new = pd.DataFrame({"sex": ["female", "male"]}, index=["she", "he"])
    table = dc.compare_risks(fits, new, [60, 70], event_free_at=50)
    for name, fit in fits.items():
        own = fit.predict_risk(new, [60, 70], event_free_at=50)
        pd.testing.assert_frame_equal(table.loc[table["method"] == name, own.columns], own)
    assert table["death_counted"].tolist() == [True] * 4 + [False] * 4
    ax = dc.plot_risk(table)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["with death", r"\$without, ignoring death", "she", "he"]
    assert len({(x.get_color(), x.get_linestyle()) for x in ax.lines}) == 4
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert dc.compare_risks(list(fits.values()), new, 60)["method"].nunique() == 2
    with pytest.raises(dc.DataError, match="Expected fits by name"):
        dc.compare_risks(fits["with death"], new, 60)
