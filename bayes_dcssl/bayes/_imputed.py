"""The codes as further rows of any model's likelihood, by augmented inverse probability weighting.

As in the illness-death model, the log-likelihood is the charts', plus the cohort's imputed one,
less the charts' imputed one. The last two have the same expectation, however poor the imputation.
A patient's imputed term is the log-probability of their codes: the model's chance of each chart
that they might have, times the codes' likelihood ratio for it. That is bounded, so the negative
weights cannot make the posterior improper, and it is constant if the codes are useless.

No parameter is known by name. A pilot run on the charts gives draws, and a term's values at those
stand for its score, as in the infinitesimal jackknife.

References
----------
Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866.
Deville and Särndal (1992), Journal of the American Statistical Association 87, 376-382.
Ledoit and Wolf (2004), Journal of Multivariate Analysis 88, 365-411.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl.bayes._hazard import VALUES_AT_ONCE, Accrual
from bayes_dcssl.bayes._posterior import Bases, Posterior
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._influence import Influence, ReviewDesign, systematic_sample
from bayes_dcssl.frequentist._learned import share_of_control

# Draws whose mean gives each patient's chances before their codes are seen.
_FOR_CHANCES = 16
# Added to both sides of a likelihood ratio, so that no chart has one of 0 or infinity.
_LEAST_CHANCE = 1e-4
# The period that a code points to holds the onsets between these quantiles of its error. It is at
# least the second share of the onsets' SD, and counts as at least that share of the window.
_NEAR, _NARROWEST = (0.05, 0.95), 0.02
# Groups that the review passed over have no chart to correct their imputation. Together they count
# for at most this share of the rest, whose estimates they then cannot move far.
_PASSED_OVER = 0.25

# A direction is the charts' own if they give this share of the pilot's precision in it.
_INFORMED = 0.2
# The first sample has so many patients for each such direction.
_FOR_EACH = 30
# The sample is doubled until it moves the posterior by under a tenth of an SD in a direction.
_SAMPLE_ERROR = 0.1**2
# One draw in so many is kept back, to judge that.
_KEPT_BACK = 4


# --- Each patient's imputed log-likelihood.


@dataclass(frozen=True)
class ImputedTerms:
    """By patient, the log of a `constant` plus a combination of their survival at a few times."""

    accrual: Accrual
    combination: sparse.coo_array
    constant: Floats

    def at(self, draws: Posterior) -> Floats:
        """(patients, draws)."""
        total = self.combination @ np.exp(-self.accrual.at(draws).T) + self.constant[:, None]
        return np.log(np.maximum(total, TINY))


@dataclass(frozen=True)
class ImputedCohort:
    """The log-likelihood is `power` times the sum of the charts' and of the weighted `terms`.

    That suits the direction in which the codes help least. A normal factor narrows the others: it
    is standard in the charts' own terms times the `loadings`, about the `centre`.
    """

    terms: ImputedTerms
    weights: Floats
    power: float
    loadings: Floats
    centre: Floats

    @classmethod
    def nothing(cls, sample: Sample, bases: Bases, power: float) -> Self:
        """One that adds nothing, but has the form of any other, and so the same compiled code."""
        charts = sample.labeled()
        outcome = charts.records.outcome
        some = np.argsort(~outcome.right, kind="stable")[[0, -1]]
        times = np.full(2, outcome.time.max())
        accrual = Accrual.of(bases, charts.encoded, charts.episodes, None, some, times)
        terms = ImputedTerms(accrual, sparse.coo_array(np.eye(2)), np.ones(2))
        return cls(terms, np.zeros(2), power, np.zeros((len(charts), 2)), np.zeros(2))


class Imputation:
    """The codes' likelihood ratios for an onset by the first visit, later, near the code, or never.

    `counted` is each patient's chance of being well at entry.
    """

    def __init__(self, sample: Sample, pilot: Posterior) -> None:
        self._sample, self._rows, self._bases = sample, sample.encoded, pilot.bases
        records, charts = sample.records, ChartModel(sample.records, sample.auxiliary)
        own, labeled = records.outcome, records.labeled
        start = np.full(len(sample), -np.inf) if records.entry is None else records.entry
        ends = charts.window.last.clip(max=max(x.time.max() for x in [own, *charts.codes]))
        first = np.maximum(charts.window.first, start)
        last = np.maximum(ends, first)
        ill, early = ~own.right, own.upper <= first[labeled]
        onset = (np.maximum(own.lower, first[labeled]) + own.upper) / 2
        near = _near_codes(charts, ill & ~early, onset).clip(first, last)
        near[:, ~charts.coded] = -np.inf
        self._times = np.array([first, last, *near])

        survival = np.hstack(
            [self._survival(x, pilot.thin(_FOR_CHANCES)) for x in self._chunks(_FOR_CHANCES)]
        )
        before = np.maximum([1 - survival[0], survival[0] - survival[1], survival[1]], 0)
        with np.errstate(divide="ignore"):
            logs = np.log(before + np.array([[0], [0], [TINY]]))
        well, any_onset, is_early = charts.statuses(
            own.counted, ill, early, (last > start)[labeled], logs
        )
        self.counted = well * (last > start)
        after = np.array([any_onset * is_early, any_onset * (1 - is_early), 1 - any_onset])
        ratios = (after + _LEAST_CHANCE) / (before + _LEAST_CHANCE)

        # A later onset is near the code with some chance, and is otherwise where the model puts it.
        by_chance = (survival[2] - survival[3]) / np.maximum(before[1], TINY)
        has_period = near[1] > near[0]
        tried = ill & ~early & has_period[labeled]
        hits = ((near[0, labeled] <= onset) & (onset <= near[1, labeled]))[tried]
        expected = by_chance[labeled][tried]
        share = has_period * max(np.sum(hits - expected) / (np.sum(1 - expected) + 1), 0)
        at_code = ratios[1] * share / np.maximum(by_chance, _NARROWEST)
        later = ratios[1] * (1 - share)
        self._constant = ratios[0]
        self._multiples = np.array([later - ratios[0], ratios[2] - later, at_code, -at_code])

    def terms(self, patients: Ints) -> ImputedTerms:
        kind, own = np.nonzero(self._multiples[:, patients])
        at = kind, patients[own]
        entries = self._multiples[at], (own, np.arange(len(own)))
        combination = sparse.coo_array(entries, (len(patients), len(own)))
        return ImputedTerms(
            self._accrual(at[1], self._times[at]), combination, self._constant[patients]
        )

    def at(self, patients: Ints, draws: Posterior) -> Floats:
        """Some patients' terms less their means, (patients, draws)."""
        values = self.terms(patients).at(draws) * self.counted[patients, None]
        return values - values.mean(axis=1, keepdims=True)

    def _chunks(self, draws: int) -> list[Ints]:
        count = len(self._sample)
        return np.array_split(np.arange(count), 1 + 2 * count * draws // VALUES_AT_ONCE)

    def totals(self, draws: Posterior, weights: Floats) -> tuple[Floats, Floats]:
        """By draw, each row of `weights` times everyone's terms, and each patient's SD."""
        total, spreads = np.zeros(1), []
        for patients in self._chunks(len(draws)):
            values = self.at(patients, draws)
            total = total + weights[:, patients] @ values
            spreads.append(values.std(axis=1))
        return total, np.concatenate(spreads)

    def _accrual(self, patients: Ints, times: Floats) -> Accrual:
        sample = self._sample
        return Accrual.of(
            self._bases, self._rows, sample.episodes, sample.records.entry, patients, times
        )

    def _survival(self, patients: Ints, draws: Posterior) -> Floats:
        times = self._times[:, patients]
        accrued = self._accrual(np.tile(patients, len(times)), times.ravel()).at(draws)
        return np.exp(-accrued).mean(axis=0).reshape(times.shape)


def _near_codes(charts: ChartModel, dated: Floats, onset: Floats) -> Floats:
    """The start and end of the period in which each patient's codes put the onset."""
    labeled, suggested = charts.records.labeled, charts.suggested_onsets(dated)
    if not (both := dated & charts.coded[labeled]).any():
        return np.array([suggested, suggested])
    errors = np.quantile((onset - suggested[labeled])[both], _NEAR)
    margin = _NARROWEST * onset[dated].std() / 2
    return suggested + (errors + np.array([-margin, margin]))[:, None]


# --- How much the sum is worth, and a sample of the cohort that stands for all of it.


def imputed_cohort(sample: Sample, pilot: Posterior, power: float) -> ImputedCohort:
    """The codes' evidence, given the `pilot` draws of the charts' likelihood raised to `power`."""
    for k in range(len(sample.groups)):  # among a great many groups, some have no effect
        sample = sample.take(np.flatnonzero(sample.groups[k][0][sample.episodes.first] >= 0))
    reviewable, labeled = sample.reviewable(), sample.records.labeled
    design, imputation = ReviewDesign.of(reviewable.records), Imputation(sample, pilot)
    inside = np.isin(sample.rows, reviewable.rows)
    others = min(_PASSED_OVER * inside.sum() / max(int(np.sum(~inside)), 1), 1.0)
    standing = np.where(inside, 1.0, others) * len(labeled) / inside.sum()
    unlabeled = standing * ~np.isin(np.arange(len(sample)), labeled)
    (mean, total), sizes = imputation.totals(pilot, np.array([inside / inside.sum(), unlabeled]))

    charts = pilot.log_likelihood(LabeledRows.of(sample.labeled())).T
    scores, imputed = charts - charts.mean(axis=1, keepdims=True), imputation.at(labeled, pilot)
    weights, count = design.weights[:, None], len(pilot)
    values, vectors = np.linalg.eigh(scores.T @ (weights * scores))
    informed = values * power > _INFORMED * count
    values, vectors = values[informed], vectors[:, informed]
    influence = weights * scores @ vectors / np.sqrt(values)
    control = weights * (imputed - mean) @ vectors / np.sqrt(values)
    if not (informed.any() and (share := share_of_control(influence, control, design))):
        return ImputedCohort.nothing(sample, pilot.bases, power)
    augmented = replace(Influence.of(design, influence), residual=influence - share * control)
    variances, directions = _spectrum(augmented)
    precisions = np.maximum(1 / variances, power)
    raised = precisions.min()

    # Along the informed directions, in the pilot's SDs, the log-likelihood is about a parabola.
    of_charts = standing[labeled] - design.weights
    log_likelihood = design.weights @ scores + share * (total + of_charts @ imputed)
    z, information = vectors * np.sqrt(count), values / count
    parabola = np.linalg.lstsq(np.c_[z, -(z**2) / 2, np.ones(count)], log_likelihood)[0]
    slope, curvature = np.split(parabola[:-1], 2)
    root = (
        np.sqrt(curvature.clip(0, information))[:, None] * directions * np.sqrt(precisions - raised)
    )
    loadings = influence / np.sqrt(information) @ root
    centre = charts.mean(axis=1) @ loadings + slope / np.maximum(curvature, information) @ root

    tolerance = _SAMPLE_ERROR / (raised * power * share**2)
    rows, own = _calibrated(imputation, pilot, unlabeled, sizes, total, tolerance, len(values))
    rows, own = np.append(labeled, rows), np.append(of_charts, own)
    own *= share * imputation.counted[rows]
    return ImputedCohort(imputation.terms(rows), own, raised, loadings, centre)


def _spectrum(scores: Influence) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of the augmented score's covariance, where the information is 1.

    Chance alone spreads the eigenvalues, so they are shrunk toward their mean by that much, as by
    Ledoit and Wolf (2004). The standard error of the mean is added.
    """
    design, (values, vectors) = scores.design, np.linalg.eigh(scores.covariance)
    mean, whole, rest = values.mean(), scores.values, scores.residual
    # Each chart adds a · whole whole' + b · rest rest' to the covariance less its mean.
    a, b = design.probability - mean / design.weights, 1 - design.probability
    ww, wr, rr = (np.sum(x * y, axis=1) for x, y in [(whole, whole), (whole, rest), (rest, rest)])
    noise = np.sum((a * ww) ** 2 + 2 * a * b * wr**2 + (b * rr) ** 2)
    real = max(1 - noise / max(np.sum((values - mean) ** 2), TINY), 0)
    return mean + real * (values - mean) + np.linalg.norm(a * ww + b * rr) / len(values), vectors


def _calibrated(
    imputation: Imputation,
    draws: Posterior,
    weights: Floats,
    sizes: Floats,
    total: Floats,
    tolerance: float,
    directions: int,
) -> tuple[Ints, Floats]:
    """Some patients, with weights under which their terms add up to the `total` at every draw.

    The error may have the variance `tolerance` in each of so many `directions`.
    """
    rows = np.flatnonzero(weights * sizes > 0)
    sizes = (weights * (sizes + sizes.mean() / 2))[rows]
    fitted = np.arange(len(draws)) % _KEPT_BACK > 0
    count = _FOR_EACH * directions
    while 2 * count < len(rows):
        some, chances = systematic_sample(sizes, count)
        own = weights[rows[some]] / chances
        values = own[:, None] * imputation.at(rows[some], draws)
        x, gap = values[:, fitted], (total - values.sum(axis=0))[fitted]
        x, gap = x - x.mean(axis=1, keepdims=True), gap - gap.mean()
        ridge = _SAMPLE_ERROR * tolerance * fitted.sum() * np.eye(len(gap))
        factors = 1 + x @ np.linalg.solve(x.T @ x + ridge, gap)
        if np.var((factors @ values - total)[~fitted]) < tolerance * directions:
            return rows[some], own * factors
        count *= 2
    return rows, weights[rows]
