"""What must change nothing."""

import pickle
import tempfile
from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations.analysis import SECRET
from tests.combinations.properties.common import (
    assert_same_risks,
    evaluated,
    metrics_of,
)


def order_names_units_and_round_off_change_nothing(analysis):
    shuffled = analysis.people.sample(frac=1, random_state=0)
    times = "years" if analysis.case["times"] == "days" else "days"
    other = analysis.but(shuffled, times=times, noise=3e-16, prefix="z", index="range")
    assert_same_risks(analysis, analysis.risks(), other.risks())
    assert other.fit.table()["onsets"].equals(analysis.fit.table()["onsets"])
    if analysis.case["death"]:
        assert str(other.fit).splitlines()[-1] == str(analysis.fit).splitlines()[-1]


def own_charts_are_known_after_rounding(analysis):
    table = analysis.table.round({"x": 2, "age": 1, "lab": 2})
    if analysis.case["times"] == "years":
        table = table.round(dict.fromkeys(table.select_dtypes(float).columns.drop("chance"), 4))
    for each in analysis.table, table:
        note = str(evaluated(analysis, analysis.fit, analysis.cohort_of(each)))
        found = int(note.partition("was fitted to ")[2].split()[0].replace(",", ""))
        assert found >= 0.9 * len(analysis.charts.query("onset > entry"))


def saving_changes_nothing_and_keeps_no_unused_column(analysis):
    fit = analysis.fit
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit"), include_patients=True)
        loaded = dc.load(path, **analysis.predictor)
    packed, judged = pickle.dumps(fit), evaluated(analysis, fit)
    for copy in loaded, pickle.loads(packed):
        pd.testing.assert_frame_equal(analysis.risks(copy), analysis.risks())
        pd.testing.assert_frame_equal(copy.table(), fit.table())
        assert str(copy) == str(fit)
    assert_allclose(
        metrics_of(evaluated(analysis, loaded))["estimate"], metrics_of(judged)["estimate"]
    )
    assert SECRET.encode() not in packed + pickle.dumps(judged)
