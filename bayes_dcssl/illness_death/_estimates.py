"""From a sample to the illness-death model's estimates, with the codes and without."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._errors import DataWarning, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._diagnostics import warn_of_few_onsets
from bayes_dcssl.frequentist._sampling import check_sample
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.frequentist.multistate._augmented import augmented
from bayes_dcssl.frequentist.multistate._parameters import DEATH, ONSET, Parameters
from bayes_dcssl.frequentist.multistate._problem import Anchor, Problem
from bayes_dcssl.frequentist.multistate._risks import doubt_of_follow_up
from bayes_dcssl.frequentist.multistate._shape import estimate_with_knots
from bayes_dcssl.frequentist.multistate._supervised import Estimate, estimate
from bayes_dcssl.illness_death._diagnostics import check_histories, doubt_about, summary_of
from bayes_dcssl.illness_death._evidence import Evidence
from bayes_dcssl.illness_death._models import Layout, NormalModel
from bayes_dcssl.illness_death._result import IllnessDeathFit


@dataclass(frozen=True, eq=False)
class Estimates:
    """The `supervised` estimate, and any that improves on the charts `alone` `with_codes`.

    The last two have any group effects, if a posterior's factor is to be built on them. A
    `refusal` is as in `FittedModel`.
    """

    summary: SampleSummary
    labeled: LabeledRows
    layout: Layout
    supervised: Estimate
    alone: Estimate
    with_codes: Estimate | None
    refusal: str | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        knots: int | None = None,
        *,
        sampled: bool = False,
        anchor: Anchor | None = None,
    ) -> Self:
        assert sample.histories is not None
        refusal = doubt_of_follow_up(sample.records, sample.histories)
        sample = sample.within_registry()
        charts = sample.labeled()
        histories = check_histories(charts)
        design = sample.encoder.design
        labeled = replace(LabeledRows.of(charts), histories=histories.untied())

        def posed(parameters: Parameters) -> Problem:
            return replace(Problem.of(parameters, labeled, design, anchor=anchor), held=sampled)

        # These matrices are small, and threads that wait on each other make them many times slower.
        with threadpool_limits(1, "blas"):
            fit = estimate_with_knots(labeled, knots, posed)
            alone = _for_factor(fit, sample, labeled) if sampled else fit
            best = _with_codes(alone, sample)
        problem = fit.problem
        layout = Layout(problem.parameters, problem.centre, _overall_ratio(problem), anchor)
        summary = summary_of(charts if best is None else sample, histories)
        return cls(summary, labeled, layout, fit, alone, best, refusal)

    def evidence(self) -> Evidence | None:
        """What the codes and any weights add to a posterior."""
        is_needed = self.with_codes is not None or self.labeled.unequal
        return Evidence.of(self.alone, self.with_codes) if is_needed else None

    def normal_fit(self, fit: Estimate, method: str) -> IllnessDeathFit:
        of_onset = self.layout.parameters.coefficients[ONSET]
        covariance = fit.influence.covariance
        doubt = doubt_about(fit, self.summary.encoder.design.terms)
        model = NormalModel(
            summary=self.summary,
            labeled=self.labeled,
            method=method,
            coef=fit.theta[of_onset],
            cov=covariance[np.ix_(of_onset, of_onset)],
            converged=not doubt,
            warning=doubt,
            refusal=self.refusal,
            layout=self.layout,
            theta=fit.theta,
            covariance=covariance,
        )
        return IllnessDeathFit(model.with_warnings(fit.unbounded, None))


def _with_codes(fit: Estimate, sample: Sample) -> Estimate | None:
    """The semi-supervised estimate, or None if no unlabeled patient can be used."""
    if not sample.has_unlabeled:
        return None
    check_sample(sample)
    if fit.problem.anchor is None:
        warn_of_few_onsets(sample)
    found = augmented(fit, ChartModel(sample.records, sample.auxiliary), sample.encoded)
    if found is None:
        warn(
            "The cohort could not be made to improve on these charts, as when they have few events "
            "for the model. This is the fit to the charts alone.",
            DataWarning,
        )
    return found


def _for_factor(fit: Estimate, sample: Sample, labeled: LabeledRows) -> Estimate:
    """The estimate on which a posterior's factor is built, if it needs one.

    Its group effects are held only loosely, so that the posterior can learn their spread.
    """
    groupings = sample.encoder.groupings
    if not (groupings and (sample.has_unlabeled or labeled.unequal)):
        return fit
    sizes = [np.sqrt(np.mean(varying**2, axis=0)) for _, varying in labeled.groups]
    spreads = [
        np.ones((3, len(g.levels), 1)) / np.where(x > 0, x, 1)
        for g, x in zip(groupings, sizes, strict=True)
    ]
    problem = Problem.of(fit.problem.parameters, labeled, sample.encoder.design, spreads)
    return estimate(replace(problem, held=True))


def _overall_ratio(problem: Problem) -> Floats:
    """The mean log mortality ratio at the deaths after a known onset, as a contrast."""
    histories, parameters = problem.histories, problem.parameters
    shares = problem.weights * (histories.ill & histories.died)
    shares = shares / shares.sum()
    out = np.zeros(parameters.size)
    for k, basis in enumerate(parameters.death):
        own = np.flatnonzero((shares > 0) & (problem.patients.stratum == k))
        rows = np.hstack([problem.seen.covariates[own], basis.matrix(histories.end[own])])
        out[parameters.places(k)[DEATH:]] += np.outer([-1, 1], shares[own] @ rows)
    return out
