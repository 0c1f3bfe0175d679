"""What must be true of every analysis when its table comes as a hospital's export."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world
from tests.data.exports import PLAIN, TIMED

_ONSETS = ["onset", "onset_time", "lower", "upper"]
_TIMES = [*_ONSETS, "code_time", "first", "last", "entry", "linked", "death"]


def _rewritten(column, write):
    """With its dates written anew, and its words as they were."""
    words = column.map(type).isin([str])
    written = write(pd.to_datetime(column.mask(words)))
    return written.astype(object).mask(words, column) if words.any() else written


def hours_zones_placeholders_and_a_file_change_nothing(analysis):
    dated, rng = analysis.but(times="dates"), np.random.default_rng(0)
    table, forms = dated.table.reset_index(drop=True), list((PLAIN | TIMED).values())
    table["death"] = pd.to_datetime(table["death"]).dt.strftime("%F").fillna("9999-12-31")
    for name in _TIMES[:-1]:
        form = PLAIN["iso"] if name == "code_time" else forms[rng.integers(len(forms))]
        if form is not PLAIN["oracle"]:  # some of these dates are still to come
            table[name] = _rewritten(table[name], lambda x, form=form: form(x, rng))
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "export.csv"), index=False)
        cohort = dc.read_cohort(path, **dated.roles, placeholders="9999-12-31")
    own, plain = (each.records().reset_index(drop=True) for each in (cohort, dated.cohort))
    pd.testing.assert_frame_equal(own, plain, rtol=1e-9)


def onsets_known_to_the_year_give_nearly_the_same_risks(analysis):
    dated = analysis.but(times="dates", fit="ssl", groups=False, r=world.r_of(analysis.case))
    table = dated.table.reset_index(drop=True)
    vague = (table["onset_status"] == "exact") & (table.index % 2 == 0)
    for name in _ONSETS:
        years = _rewritten(table[name], lambda x: x.dt.strftime("%Y"))
        table[name] = table[name].astype(object).mask(vague, years)
    cohort = dated.cohort_of(table)
    assert cohort.counts().loc["outcome", "interval"] >= 0.9 * vague.sum()
    fit = dated.fit_to(cohort, dated.formula)
    # A control is fitted anew to the vaguer onsets, so it moves by a share of its error.
    pairs = {0.35: (fit, dated.fit)}
    if isinstance(fit, dc.SSLFit):
        pairs[0.1] = fit["SL"], dated.fit["SL"]
    for apart, fits in pairs.items():
        own, exact = (dated.risks(each, smooth=True) for each in fits)
        assert_allclose((own["risk"] - exact["risk"]) / exact.eval("upper - lower"), 0, atol=apart)
