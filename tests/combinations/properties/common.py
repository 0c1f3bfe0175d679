"""What the properties share. In the other modules, each public function is one test."""

import numpy as np
from numpy.testing import assert_allclose

import bayes_dcssl as dc
from tests.combinations import world

# A truth is found if it is within this many SEs. Each run makes a few hundred such comparisons.
SES = 4


def scores(table, truth):
    """How many SEs each risk is from a truth, on the scale of its interval."""
    risk, lower, upper, truth = (
        np.log(-np.log1p(-np.asarray(x, float)))
        for x in (table["risk"], table["lower"], table["upper"], truth)
    )
    return (risk - truth) / ((upper - lower) / 3.92)


def assert_same_risks(analysis, one, other):
    """To rounding, or for two sampled fits, to Monte Carlo error."""
    apart, wider = (0.4, 0.3) if analysis.is_sampled else (0.01, 0.005)
    if analysis.case["death"] == "after it":  # those integrals are good to 1 part in 1,000
        apart = max(apart, 0.03)
    assert_allclose(scores(one, other["risk"]), 0, atol=apart)
    assert_allclose(one.eval("upper - lower"), other.eval("upper - lower"), rtol=wider)


def evaluated(analysis, model, cohort=None, **question):
    question = question or {"within": analysis.at(10), "event_free_at": "first"}
    return dc.evaluate(cohort or analysis.cohort, {"model": model}, **question)


def metrics_of(evaluation):
    return evaluation.table.set_index("metric")


def check_of(fit, replicates):
    return fit.check(replicates=replicates) if isinstance(fit, dc.BayesFit) else fit.check()


def with_many_charts(analysis, charts):
    people = world.draw_people(analysis.case, 20_000, 99)
    return analysis.but(world.review(analysis.case, people, charts))
