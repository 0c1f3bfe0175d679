"""The control variates that a sample's surrogates provide, and the estimates from them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from bayes_dcssl._support._arrays import TINY, Floats, Index, Ints, Mask
from bayes_dcssl._support._errors import ConvergenceWarning, DataError, DataWarning, naming, warn
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.data._records import OWN_OUTCOME
from bayes_dcssl.design._charts import (
    ChartModel,
    CovariateModel,
    Imputations,
    RegressionCalibration,
    imputed_rows,
)
from bayes_dcssl.design._encoder import EncodedRows, effect_columns
from bayes_dcssl.design._sample import LabeledRows, Sample, SampleSummary
from bayes_dcssl.frequentist._diagnostics import check_sample, is_random
from bayes_dcssl.frequentist._influence import (
    Clusters,
    Control,
    Influence,
    ReviewDesign,
    augment,
    positive_part,
)
from bayes_dcssl.frequentist._learned import (
    Candidate,
    CohortData,
    LearnedControl,
    LearnedEstimator,
    Rows,
    WorkingStack,
    baseline_summaries,
    share_of_control,
)
from bayes_dcssl.frequentist._models import (
    AugmentedBaseline,
    AugmentedModel,
    StratumEstimate,
    VarianceComponents,
    death_alone,
    has_support,
    warning_about_death,
)
from bayes_dcssl.frequentist._npmle import InfluenceMap, Solution, sandwich_correction
from bayes_dcssl.frequentist._penalty import PenalisedSolution, penalties_of
from bayes_dcssl.frequentist._working import (
    MODELS,
    WorkingFits,
    WorkingModel,
    coefficients_of,
    effective_charts,
    estimate_of,
    missed_codes,
    without_outliers,
)
from bayes_dcssl.numerics._whitening import LabeledRange, whitener
from bayes_dcssl.prediction._intervals import DeathModel

# Patients whose features are made at once, so that the arrays stay in the processor's cache.
_CHUNK = 16_384
# With fewer onsets among its charts, a partial surrogate's accuracy cannot be learned.
_LEAST_ONSETS = 10
# Raking is exact at once for one grouping or nested ones, and soon near enough for crossed ones.
_SWEEPS = 10


# --- The control variates that a sample's surrogates provide.


class ControlVariates:
    """The control variates of a sample: working models of its labeled rows, less everyone's."""

    def __init__(self, sample: Sample, r: float) -> None:
        records = sample.records
        if not records.has_codes:
            raise DataError(
                "A semi-supervised fit needs a surrogate. Give the Cohort one, as in "
                "surrogates={'icd': ('icd_age', 'icd_status')}, or use the labeled rows alone."
            )
        self.sample, self.r = sample, r
        self.has_unlabeled = sample.has_unlabeled
        self.design = ReviewDesign.of(records)
        self.calibration = RegressionCalibration.of(sample)
        self._working = working = self.calibration.working
        self._labeled = WorkingFits(working, r, records.labeled, self.design.weights)
        self._everyone = WorkingFits(working, r, slice(None), np.ones(len(sample)))
        self._groups = sample.reviewed_groups
        self._charts = ChartModel(working.records, sample.auxiliary)

    def controls(self, name: str, model: WorkingModel | None = None) -> list[Control]:
        """A control for each surrogate that the user's `model`, or the built-in one, can fit."""
        if not (self.has_unlabeled and (self._working.covariates.size or not self.sample.terms)):
            return []
        records = self.sample.records
        controls = []
        for surrogate in records.surrogates:
            try:
                if model is None:
                    coef, influence = estimate_of(self._labeled.solved(name, surrogate))
                    everyone = coefficients_of(self._everyone.solved(name, surrogate))
                else:
                    coef, influence = model.fit(self._labeled.rows(surrogate))
                    everyone = model.fit(self._everyone.rows(surrogate))[0]
                controls.append(_control(name, coef, everyone, influence, records.labeled))
            except np.linalg.LinAlgError as error:
                warn(
                    f"{name} leaves out the surrogate {surrogate!r}: its working model failed, as "
                    f"{error}. The estimate stays valid but gains less. This happens when no "
                    "labeled patient in some category has the surrogate.",
                    ConvergenceWarning,
                )
        return controls

    def learn(self, solution: Solution, target: InfluenceMap) -> LearnedEstimator:
        """The learned estimator for `solution`, whose last columns may be the group effects'."""
        sample, records = self.sample, self.sample.records
        parts = [np.isin(np.arange(len(sample)), rows) for _, rows in self._parts]
        everyone, imputed = self._rows(with_effects=len(solution.coef) > len(sample.terms))
        missed = missed_codes(self._trusted, self.calibration.sample, solution)
        labeled, cohort = self._labeled.without(missed), self._trusted.without(missed)
        fits = cohort.transformations()
        known = CohortData(
            everyone, imputed, self._held, fits, self._charts, sample.episodes, missed, parts
        )
        control = None
        if records.surrogates:
            control = LearnedControl(solution, target, known, records.labeled, self.design)
        nested = []
        for k, (inner, rows) in enumerate(self._parts):
            charts = np.flatnonzero(parts[k][records.labeled])
            estimator = inner.learn(solution.among(charts), target)
            own = NestedControl(solution, self.design, charts, len(rows), estimator, control, k)
            nested.append(own.weighted(target) if is_random(self._working, rows) else own)
        stack = partial(self._stack, labeled, cohort)
        return LearnedEstimator(solution, control, stack, self.design, nested)

    @cached_property
    def _parts(self) -> list[tuple["ControlVariates", Ints]]:
        """For each partial surrogate that enough charts have, the variates of the rows it read."""
        sample, parts = self.sample, []
        for name in sample.records.partial:
            records, rows = sample.records.read_for(name)
            own = replace(sample, records=records.for_onset(sample.stratum)).take(rows)
            onsets = np.sum(~own.records.outcome.right)
            if onsets >= _LEAST_ONSETS and own.has_unlabeled:
                with naming(f"the patients whom {name!r} read"):
                    check_sample(own)
                parts.append((ControlVariates(own, self.r), rows))
                parts[-1][0]._groups = self._groups
                continue
            message = (
                f"The surrogate {name!r} was read for {onsets} charts with an onset, and for "
                f"{len(rows) - len(own.records.labeled):,} other patients, so it is not used. Have "
                "it read the reviewed patients, and many more."
            )
            if not sample.records.surrogates:
                raise DataError(message)
            warn(message, DataWarning)
        return parts

    def _rows(self, with_effects: bool) -> tuple[Iterable[Rows], Rows | None]:
        """Everyone's rows, held to the charts' range, and any imputed ones of the labeled."""
        sample, charts = self.sample, self.sample.labeled().encoded
        weights = np.ones(len(sample.covariates))
        if with_effects:
            weights = _raked(self.calibration.sample, self.design.weights)

        def rows_of(patients: Index, own: EncodedRows, weights: Floats) -> Rows:
            design: Any = own.covariates
            if with_effects:
                known = self._groups
                of_groups = _winsorised(*(effect_columns(x.groups, known) for x in (own, charts)))
                design = sparse.hstack([sparse.csr_array(design), of_groups], format="csr")
            stratum = own.stratum[sample.episodes[patients].first]
            return Rows(patients, design, None if sample.stratum is None else stratum, weights)

        if not sample.unknown:
            whole = replace(sample.encoded, covariates=self._held)
            parts = [(x, sample.episodes.of(x)) for x in _chunks(len(sample))]
            return (rows_of(x, whole[own], weights[own]) for x, own in parts), None
        [(draws, own), *others] = self._imputations
        everyone = (rows_of(x.rows, each, weights[x.rows] / x.count) for x, each in others)
        return everyone, rows_of(draws.rows, own, np.full(len(own), 1 / draws.count))

    @cached_property
    def _imputations(self) -> list[tuple[Imputations, EncodedRows]]:
        """The labeled patients' draws with their design, and then the cohort's in parts."""
        sample = self.sample
        model, charts = CovariateModel(self._charts, sample.encoder), sample.labeled().covariates
        out: list[tuple[Imputations, EncodedRows]] = []
        for draws in model.draws(sample.records.labeled), model.cohort():
            rows = imputed_rows(sample, draws)
            both = LabeledRange(np.vstack([charts, rows.covariates]), np.arange(len(charts)))
            rows = replace(rows, covariates=both.winsorised()[len(charts) :])
            out += [(draws[x], rows[x]) for x in _chunks(len(rows))] if out else [(draws, rows)]
        return out

    @cached_property
    def _held(self) -> Floats:
        return self._range.winsorised()

    def surrogate_models(self) -> list[Solution | None]:
        """The outcome's model, fitted to each surrogate of the cohort without its outliers."""
        return self._trusted.transformations()

    def cluster_covariance(self, model: Solution) -> Floats:
        """What any clusters add to the covariance of one of the `surrogate_models`."""
        if (cluster := self.sample.records.cluster) is None:
            return np.zeros_like(model.model_covariance)
        pairs = Clusters(cluster[self._trusted.included]).pairs(model.dfbeta)
        return positive_part(pairs, np.diag(model.model_covariance))

    @property
    def is_lopsided(self) -> bool:
        """Whether the paper's controls rest on patients so rare that most reviews have none."""
        if not (self.has_unlabeled and len(self.calibration.independent)):
            return False
        fits, n = filter(None, self._everyone.transformations()), len(self.design.weights)
        return any(effective_charts(fit, n) < 1 for fit in fits if fit.converged)

    @cached_property
    def outliers(self) -> Mask:
        """The unlabeled patients whom the learned estimator leaves out of its working models."""
        return ~self._trusted.included

    @cached_property
    def _range(self) -> LabeledRange:
        return LabeledRange(self._working.covariates, self.sample.labeled_rows)

    @cached_property
    def _trusted(self) -> WorkingFits:
        return without_outliers(self._everyone, self._working, self._range)

    def _stack(self, of_charts: WorkingFits, of_cohort: WorkingFits) -> WorkingStack:
        """SSL3's controls, from fits that leave some patients out."""
        kept = of_charts.included[self.sample.records.labeled]
        differences, influences, wide = [np.empty(0)], [], []
        for name, surrogate in product(MODELS, self.sample.records.surrogates):
            with suppress(np.linalg.LinAlgError):
                labeled = of_charts.solved(name, surrogate)
                trusted = of_cohort.solved(name, surrogate)
                difference = coefficients_of(labeled) - coefficients_of(trusted)
                whiten = whitener(labeled.dfbeta)
                differences.append(difference @ whiten)
                influences.append(np.zeros((len(kept), whiten.shape[1])))
                influences[-1][kept] = labeled.dfbeta @ whiten
                wide.append(trusted.dfbeta @ whiten)
        influence = np.hstack([np.empty((len(self.design.weights), 0)), *influences])
        count = of_cohort.included.sum()
        on_cohort = np.hstack([np.empty((count, 0)), *wide])
        covariance = ReviewDesign.of_charts(count, None).covariance(on_cohort)
        return WorkingStack(Control(np.concatenate(differences), influence), covariance)


def _raked(sample: Sample, of_charts: Floats) -> Floats:
    """By episode, weights that give each group of the cohort the share that it has of the charts.

    The charts' information then suits the cohort's score. Otherwise a group that has too few charts
    by chance gets far too large a correction, and one that has none pulls on all the rest.
    """
    weights = np.ones(len(sample))
    groupings = [places[sample.episodes.first] + 1 for places, _ in sample.groups]
    for groups in groupings * _SWEEPS:
        totals = np.bincount(groups, weights)
        wanted = np.bincount(groups[sample.records.labeled], of_charts, len(totals))
        weights *= (wanted / np.maximum(totals, TINY))[groups] * len(weights) / of_charts.sum()
    return sample.episodes.repeat(weights)


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _winsorised(columns: Any, labeled: Any) -> Any:
    """Sparse columns, each held to the range that it has in the `labeled` rows."""
    rows, held = labeled.toarray(), columns.copy()
    held.data = held.data.clip(rows.min(axis=0)[held.indices], rows.max(axis=0)[held.indices])
    return held


def _control(name: str, labeled: Any, everyone: Any, influence: Any, rows: Ints) -> Control:
    labeled, everyone, influence = (np.asarray(x, float) for x in (labeled, everyone, influence))
    if labeled.shape != everyone.shape or influence.shape != (len(rows), *labeled.shape[:1]):
        raise DataError(
            f"The working model {name!r} gave coefficients of shape {labeled.shape} and "
            f"{everyone.shape} and influence values of shape {influence.shape}. They should be "
            f"(q,) both times, and ({len(rows)}, q)."
        )
    difference = np.atleast_1d(labeled - everyone)
    if not (np.isfinite(difference).all() and np.isfinite(influence).all()):
        raise np.linalg.LinAlgError("its result is not finite")
    return Control(difference, influence.reshape(len(rows), -1) / len(rows))


# --- A surrogate that was read for only a part of the cohort.
#
# Its charts take the learned estimator of that part, which then stands for the cohort as far as the
# other surrogates can tell. If every chart is in the part, that is three-phase sampling.


@dataclass(frozen=True, eq=False)
class NestedControl:
    """The candidate from a part of some `size`, which holds these `charts` and has an `estimator`.

    The whole cohort's `control` knows it as this `part`. The charts in it
    count for `extra` times as much as the others.
    """

    solution: Solution
    design: ReviewDesign
    charts: Ints
    size: int
    estimator: LearnedEstimator
    control: LearnedControl | None
    part: int
    extra: float = 1.0

    def __call__(self, response: InfluenceMap, with_working: bool) -> Candidate:
        charts, weights = self.charts, self.design.weights
        influence = self.solution.influence(response)
        own = self.estimator.blended(response, with_working)
        outer, gap = self._outer(response, influence)
        factor = np.ones((len(weights), 1))
        factor[charts] = self.extra
        factor /= np.average(factor[:, 0], weights=weights)
        inside = factor[charts[0], 0]

        def whole(guesses: Floats) -> Floats:
            control = outer.copy()
            control[charts] = guesses + gap[charts]
            return influence - factor * (influence - control)

        left_out = whole(own.left_out)
        shift = left_out.sum(axis=0) + inside * (own.shift - own.left_out.sum(axis=0))
        # What only the part knows has the error of the part's mean, and not of the cohort's.
        more = own.left_out + gap[charts] - outer[charts]
        chance = self.design.probability[charts]
        share = np.minimum(chance / chance.mean() * len(charts) / self.size, 1.0)
        middle = (more.T * (inside**2 * share - chance).clip(min=0)) @ more
        correction = inside**2 * own.correction + middle
        return Candidate(
            shift, left_out, correction, whole(own.fair), inside**2 * own.penalty, middle
        )

    def weighted(self, target: InfluenceMap) -> "NestedControl":
        """With each chart counting inversely to its variance, as it may if the part is random.

        That of a few charts is uncertain, so it is pooled with some of the others'.
        """
        if len(self.charts) == len(self.design.weights):
            return self
        target = target @ whitener(self.solution.influence(target))
        influence = self.solution.influence(target)
        outer = self._outer(target, influence)[0]
        own = self.estimator.blended(target, False).left_out
        typical = np.mean((influence - outer) ** 2)
        left = np.mean((influence[self.charts] - own) ** 2)
        left += np.mean((own - outer[self.charts]) ** 2) * len(self.charts) / self.size
        onsets = np.sum(~self.estimator.solution.outcome.right)
        pooled = (onsets * left + _LEAST_ONSETS * typical) / (onsets + _LEAST_ONSETS)
        return replace(self, extra=max(typical / max(pooled, TINY), 1.0))

    def _outer(self, response: InfluenceMap, influence: Floats) -> tuple[Floats, Floats]:
        if self.control is None:
            return 0 * influence, 0 * influence
        control = self.control.of(response)
        share = share_of_control(influence, control, self.design)
        return share * control, share * self.control.gap(response, self.part)


# --- Turning controls into estimates and risk curves.


class Estimators:
    """The estimators of one sample. The baseline of each, and death, take the learned control."""

    def __init__(
        self, variates: ControlVariates, solution: Solution, deaths: Solution | None
    ) -> None:
        self._variates, self._solution, self._deaths = variates, solution, deaths
        if isinstance(solution, PenalisedSolution) and variates.has_unlabeled:
            self._solution = self._learned.solution
        self._summary = SampleSummary.of(variates.sample, solution.r)
        self._labeled = LabeledRows.of(variates.sample.labeled())
        self._of_death = AugmentedDeathModel(variates.sample, deaths)

    def stacked(self, name: str, controls: list[Control]) -> AugmentedModel:
        supervised = Influence.of(self._variates.design, self._solution.dfbeta)
        return self._fit(name, augment(supervised, controls), is_supervised=not controls)

    def learned(self, extra: list[Control]) -> AugmentedModel:
        if not self._variates.has_unlabeled:
            return self.stacked("learned", [])
        return self._fit("learned", self._learned.estimates(extra))

    @cached_property
    def _learned(self) -> LearnedEstimator:
        return learn(self._variates, self._solution)

    def _fit(self, name: str, result: Influence, is_supervised: bool = False) -> AugmentedModel:
        solution, sample = self._solution, self._variates.sample
        strata = LazyList(partial(self._stratum, result), sample.encoder.n_strata)
        coef = solution.coef - result.shift * ~solution.unbounded
        bias = solution.penalty_bias(solution.response())
        components = VarianceComponents.of(result, bias[:, : solution.n_terms])
        small_sample = self._for_few_clusters(result)
        if is_supervised and solution.converged:
            small_sample = sandwich_correction(solution)
        cov = result.covariance + bias.T @ bias
        if OWN_OUTCOME in sample.records.surrogates and result.correction.any():
            # A two-phase study reports the sandwich, and only its intervals are wider.
            cov -= result.correction
            small_sample = result.correction + (0 if small_sample is None else small_sample)
        model = AugmentedModel(
            self._summary, self._labeled, name, coef, cov,
            solution.converged, None, strata, components,
            small_sample=small_sample, penalties=penalties_of(solution),
        )  # fmt: skip
        warning = warning_about_death(self._deaths, sample.encoder.design)
        return model.with_warnings(solution.unbounded, warning).effects_apart()

    def _for_few_clusters(self, result: Influence) -> Floats | None:
        """The variance that the clusters' scale would leave out.

        The fit takes up a share of each cluster's whole error, also of what the controls remove.
        """
        if (clusters := self._summary.cluster_correction) is None:
            return None
        design = result.design.unclustered
        removed = design.variance(result.values) - design.variance(result.residual)
        return np.diag((1 - 1 / clusters.scales) * removed.clip(min=0))

    def _stratum(self, for_beta: Influence, stratum: int) -> StratumEstimate:
        # The huge errors of an unbounded term and of the baseline cancel only before augmentation.
        if not self._variates.has_unlabeled or self._solution.unbounded.any():
            return StratumEstimate.supervised(self._solution, self._deaths, stratum)
        onset = AugmentedBaseline(self._learned, for_beta, stratum)
        return StratumEstimate(onset.curve, self._of_death(stratum, onset))


class AugmentedDeathModel:
    """The model of death before onset, for which death before a code is the surrogate."""

    def __init__(self, sample: Sample, deaths: Solution | None) -> None:
        self._sample, self._deaths = sample.of_death(), deaths

    def __call__(self, stratum: int, onset: AugmentedBaseline | None = None) -> DeathModel | None:
        """One stratum's model of death, and its covariance with the `onset` if that is given."""
        sample, deaths = self._sample, self._deaths
        if sample is None or deaths is None or not has_support(deaths, stratum):
            return None
        if not (sample.has_unlabeled and sample.records.surrogates):
            return death_alone(deaths, stratum)
        learned, for_coef = self._parts
        own = AugmentedBaseline(learned, for_coef, stratum)
        death = own.nodes.death_model(own.curve, learned.solution.coef - for_coef.shift)
        if onset is None:
            return death
        onset_h = onset.nodes.product_limit(onset.curve.h)
        return replace(death, cross=onset.covariance_with(own), onset_h=onset_h)

    @cached_property
    def _parts(self) -> tuple[LearnedEstimator, Influence]:
        assert self._sample is not None
        assert self._deaths is not None
        learned = learn(ControlVariates(self._sample, 0.0), self._deaths)
        return learned, learned.estimates()


def learn(variates: ControlVariates, solution: Solution) -> LearnedEstimator:
    """The learned estimator. Any penalties of its own solution are learned with the codes too."""

    def of(solution: Solution) -> LearnedEstimator:
        return variates.learn(solution, solution.response(baseline_summaries(solution.axis)))

    if isinstance(solution, PenalisedSolution):
        solution = solution.with_codes(of(solution).by_control(solution.white_scores))
    return of(solution)
