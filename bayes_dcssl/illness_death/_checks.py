"""Score tests of the illness-death model against larger ones, which need no further fit."""

from dataclasses import replace

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist.checks._check import (
    DURATION,
    PROPORTIONALITY,
    SHAPE,
    SURVIVORS,
    Check,
    Findings,
)
from bayes_dcssl.frequentist.checks._model_check import ModelCheck, cells_of
from bayes_dcssl.frequentist.multistate._likelihood import Likelihood, Point
from bayes_dcssl.frequentist.multistate._parameters import DEATH_AFTER_ONSET, TRANSITIONS
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.frequentist.multistate._shape import ScoreTests, score_along, shape_scores
from bayes_dcssl.frequentist.multistate._supervised import Estimate, estimate
from bayes_dcssl.prediction.baselines._log_hazard import interpolation

# An onset is recent for this quantile of the times from a dated one to death, of which there must
# be so many, and for at least this share of a typical follow-up.
_RECENT, _FEW_DATED, _SHORTEST = 0.25, 10, 0.01
# Whether an onset is recent changes sharply within an interval, so a wide one needs more nodes.
_MANY_NODES = 24


def run_checks(problem: Problem, summary: SampleSummary) -> Check:
    terms = summary.encoder.design.terms
    fit = estimate(replace(problem, held=True))
    histories = problem.histories
    z = problem.seen.covariates[:, : len(terms)]
    z = z / z.std(axis=0)
    recent = _recent(histories)
    *trends, recency, prevalence = _further_scores(fit, recent).T
    test = ScoreTests(fit)

    findings = Findings(r_may_help=False)
    for j, term in enumerate(terms):
        cells = cells_of(test(z[:, [j]] * np.transpose(trends)), list(TRANSITIONS))
        tails = cells["tail_probability"]
        bonferroni = tails.min() * len(TRANSITIONS) * len(terms)
        findings.add(f"{PROPORTIONALITY} ({term})", cells, tails.argmin(), bonferroni)
    if counts := shape_scores(fit):
        cells = cells_of(test(np.column_stack(list(counts.values()))), list(counts))
        tails = cells["tail_probability"]
        findings.add(SHAPE, cells, tails.argmin(), tails.min() * len(tails))
    if recent > 0:
        cells = cells_of(test(recency[:, None]), [f"deaths within {recent:.3g} of onset"])
        findings.add(DURATION, cells, 0, cells["tail_probability"].iloc[0])
    else:
        findings.skipped.append(f"Too few died after a dated onset to check {DURATION}.")
    if np.any(histories.first > histories.start):
        own = test(np.column_stack([prevalence, z * prevalence[:, None]]))
        cells = cells_of(own, ["their number", *(f"their effect of {term}" for term in terms)])
        tails = cells["tail_probability"]
        findings.add(SURVIVORS, cells, tails.argmin(), tails.min() * len(tails))
    return ModelCheck(findings, summary)


def _further_scores(fit: Estimate, recent: float) -> Floats:
    """By patient, the scores for a trend in each hazard, a `recent` onset and a prevalent one."""
    problem, rule = fit.problem, fit.likelihood.rule
    seen = problem.seen
    widths = np.minimum(seen.histories.upper, seen.histories.end) - seen.histories.lower
    nodes = np.maximum(rule.nodes, np.where(widths > (recent or np.inf), _MANY_NODES, 1))
    scores = np.empty((len(seen), 5))
    for block in Likelihood(problem.parameters, seen, replace(rule, nodes=nodes)).blocks:
        point = block.at(fit.theta)
        early = block.paths.ill & (block.paths.time <= block.histories.first[block.paths.history])
        each = [*(_trend(point, k) for k in range(3)), _recency(point, recent), early]
        scores[block.rows] = block.paths.sums(point.share) @ np.column_stack(each)
    return seen.by_patient(scores, problem.signed)


def _recent(histories: Histories) -> float:
    """The time for which an onset is recent, or 0 if too few can show what follows it."""
    dated = histories.ill & histories.died & (histories.upper > histories.first)
    survived = (histories.end - histories.upper)[dated]
    if len(survived) < _FEW_DATED:
        return 0.0
    shortest = _SHORTEST * np.mean(histories.end - histories.first)
    return max(float(np.quantile(survived, _RECENT)), shortest)


def _trend(point: Point, transition: int) -> Floats:
    """Each path's score for a log hazard that also rises from −1 to 1, over the knots."""
    basis = point.block.bases[transition]
    line = np.interp(basis.edges, basis.knots, np.linspace(-1, 1, len(basis.knots)))
    return score_along(point, transition, line)


def _recency(point: Point, recent: float) -> Floats:
    """Each path's score for a hazard of death that differs while the onset is `recent`."""
    block, k = point.block, DEATH_AFTER_ONSET
    time, end = block.paths.time, block.histories.end[block.paths.history]
    basis = block.bases[k]
    until = np.minimum(time + recent, end)
    stay = interpolation(basis.edges, until) - interpolation(basis.edges, time)
    expected = point.relative[k] * (stay @ basis.cumulative(point.coef[k]))
    return block.events[k] * (end - time <= recent) - expected
