"""The illness-death model's estimates from a sample, and the results that are made of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._arrays import Floats, Ints
from bayes_dcssl._support._display import tracked
from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_level,
    listing,
    suggestion,
    warn,
)
from bayes_dcssl.bayes._results import SampledFit
from bayes_dcssl.data._outcome import Histories, rows_by
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.design._encoder import names_of
from bayes_dcssl.design._sample import (
    EventCounts,
    LabeledRows,
    ObservedRange,
    Sample,
    SampleSummary,
)
from bayes_dcssl.frequentist._checks import ModelCheck, cells_of, check_dates
from bayes_dcssl.frequentist._death_risks import check_deaths, doubt_of_follow_up
from bayes_dcssl.frequentist._diagnostics import check_sample, warn_of_few_onsets
from bayes_dcssl.frequentist._factor import gaussian_factor
from bayes_dcssl.frequentist._multistate import (
    DEATH,
    DEATH_AFTER_ONSET,
    ONSET,
    TRANSITIONS,
    HistoryLikelihood,
    HistoryPoint,
    Parameters,
)
from bayes_dcssl.frequentist._multistate_estimate import (
    MultistateEstimate,
    PreviousFit,
    Problem,
    ScoreTests,
    augmented,
    estimate,
    estimate_with_knots,
    score_along,
    shape_scores,
)
from bayes_dcssl.frequentist._step_fit import warn_of_slope
from bayes_dcssl.illness_death._models import (
    STATES,
    IllnessDeathModel,
    Layout,
    NormalModel,
    SampledIllnessDeathModel,
    log_mortality_ratio,
    state_probabilities,
)
from bayes_dcssl.prediction._baselines import interpolation
from bayes_dcssl.prediction._horizons import Horizons, Times
from bayes_dcssl.prediction._intervals import in_one_new_group
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients
from bayes_dcssl.results._check import DURATION, PROPORTIONALITY, SHAPE, SURVIVORS, Check, Findings
from bayes_dcssl.results._fit import Fit, table_by_patient

# With fewer deaths of one kind than this, their hazard is mostly the prior's.
_FEW_DEATHS = 10
# A coefficient rests on the prior if that has this share of its precision.
_FROM_PRIOR = 0.3
_OF_POSTERIORS = "priors", "correlated", "draws", "tune", "chains", "cores", "target_accept"
_OF_OTHER_FITS = "predictor", "frailty", "baseline", "working_models"

# An onset is recent for this quantile of the times from a dated one to death, of which there must
# be so many, and for at least this share of a typical follow-up.
_RECENT, _FEW_DATED, _SHORTEST = 0.25, 10, 0.01
# Whether an onset is recent changes sharply within an interval, so a wide one needs more nodes.
_MANY_NODES = 24

# Patients, by times, by points, that are taken at once, so as to stay in the processor's cache.
_CHUNK = 50_000
_LOGIT = special.logit, special.expit


# --- What the cohort and the design of the review add to a posterior, as a Gaussian factor.


@dataclass(frozen=True)
class Evidence:
    """As `GaussianFactor`, in all the parameters. The charts' likelihood is raised to `power`."""

    name: str
    estimate: Floats
    slope: Floats
    precision: Floats
    power: float

    @classmethod
    def of(cls, charts: MultistateEstimate, cohort: MultistateEstimate | None) -> Self:
        """The factor that brings the charts' posterior to the mean and variance of an estimate.

        That is the `cohort`'s, or else the charts' own. With unequal weights, the likelihood is
        first made no tighter than the estimate in any direction.
        """
        problem, best = charts.problem, cohort or charts
        unit, units = problem.unit, np.outer(problem.unit, problem.unit)
        before, after = charts.inverse / units, best.influence.covariance / units
        power = 1.0
        if np.ptp(problem.weights):
            power = min(1 / linalg.eigvalsh(after, before).max(), 1.0)
        prior = problem.precision * units
        before = np.linalg.inv(power * (np.linalg.inv(before) - prior) + prior)
        # The prior moves a tempered likelihood's mode further than it moved the estimate.
        pull = before @ prior @ ((charts.theta - problem.mean) / unit)
        mode = charts.theta - (1 - power) * pull * unit
        slope, precision = gaussian_factor((mode - best.theta) / unit, before, after, before)
        name = "review_design" if cohort is None else "unlabeled"
        return cls(name, mode, slope / unit, precision / units, power)


# --- What the illness-death model asks of a cohort, and the doubts that a fit of it may raise.


def check_options(method: str, others: list[str], auxiliary: Any, has_surrogates: bool) -> None:
    """Refuse what `method` cannot use. `others` names the options that only a posterior could."""
    if "r" in others:
        raise DataError("The illness-death model has proportional hazards, so it takes no r=.")
    if foreign := [name for name in others if name in _OF_OTHER_FITS]:
        raise DataError(f"fit_illness_death has no {foreign[0]}=. Leave it out.")
    if "semi_supervised" in others:
        raise DataError("In place of semi_supervised=, give method='ssl' or method='bayes-ssl'.")
    if others and not method.startswith("bayes"):
        name = others[0]
        if name in _OF_POSTERIORS:
            hint = "It is for method='bayes' or 'bayes-ssl'."
        else:
            hint = suggestion(name, ["auxiliary", "missing", "knots", "method"])
        raise DataError(f"method={method!r} has no {name}=. {hint}")
    if method.endswith("ssl") and not has_surrogates:
        raise DataError(f"method={method!r} needs a cohort with surrogates=. Use method='mle'.")
    if auxiliary and not method.endswith("ssl"):
        raise DataError("auxiliary columns are used only with method='ssl' or 'bayes-ssl'.")


def check_cohort(records: Records) -> None:
    if records.death is None:
        raise DataError(
            "The illness-death model needs deaths. Give the cohort death=, and deaths_known_until= "
            "for the time up to which they are complete."
        )
    if not np.isfinite(records.death).any():
        raise DataError(
            "Nobody died: the column of death= is blank throughout. Check that the table of deaths "
            "was joined to these patients. With no deaths, use fit_npmle or fit_ssl."
        )
    if not records.has_vital_follow_up:
        raise DataError(
            "The illness-death model needs to know how long the living were followed, after an "
            "onset too. Give the cohort deaths_known_until=, or window=."
        )
    at_zero = records.outcome.left & (records.outcome.upper == 0)
    if records.entry is None and at_zero.any():
        raise DataError(
            f"The onset is before time 0 in {locate(records.frame.index[records.labeled], at_zero)}"
            ", where the illness-death model has everyone well. Count time from birth, or give "
            "entry= to leave out those who were ill by then."
        )


def check_histories(charts: Sample) -> Histories:
    """The labeled rows' histories, if they can tell both hazards of death."""
    histories = charts.histories
    assert histories is not None
    counts = {
        "with no onset seen": np.sum(histories.died & ~histories.ill),
        "after an onset": np.sum(histories.died & histories.ill),
    }
    check_deaths(histories)
    for kind, count in counts.items():
        if count < _FEW_DEATHS:
            warn(
                f"Only {count} labeled patient(s) died {kind}, so that hazard rests partly on the "
                "other and on a weak prior. Review more charts, or use fewer terms.",
                DataWarning,
            )
    _warn_of_deathless_categories(charts, histories)
    if (strata := charts.encoder.strata) is not None and charts.stratum is not None:
        deathless = np.bincount(charts.stratum, histories.died) == 0
        if lacking := list(compress(names_of(strata), deathless)):
            warn(
                f"No labeled patient died in the stratum {listing(lacking)}, so its mortality "
                "rests on a weak prior. Merge it with another.",
                DataWarning,
            )
    return histories


def _warn_of_deathless_categories(charts: Sample, histories: Histories) -> None:
    design = charts.encoder.design
    memberships = design.memberships(charts.records.frame)
    counts = EventCounts.of(design, memberships, histories.deaths, charts.episodes)
    lacking = []
    for term in design.layout():
        rows = dict(zip(term.rows, counts.having[term.places], strict=True))
        if len(term.columns) == 1:
            rows[f"{term.name}: the reference"] = counts.reference[term.places[0]]
        for name, (patients, deaths) in rows.items():
            if not deaths and patients * counts.total[1] > _FEW_DEATHS * counts.total[0]:
                lacking.append(name)
    if lacking:
        warn(
            f"No labeled patient died in {listing(lacking)}, where many deaths would be expected. "
            "Check that deaths were linked for these patients too.",
            DataWarning,
        )


def doubt_about(fit: MultistateEstimate, terms: list[str]) -> str | None:
    """Any reason not to rely on an estimate. It warns of that, and of lesser things."""
    names, problem = np.array(terms, dtype=object), fit.problem
    for k, places in enumerate(problem.parameters.coefficients[DEATH:], DEATH):
        shares = np.diag(fit.inverse)[places] / np.diag(np.linalg.inv(problem.weak))
        if (thin := shares > _FROM_PRIOR).any():
            warn(
                f"The effect of {listing(names[thin])} on {TRANSITIONS[k]} rests largely on a weak "
                "prior, as when nobody in a category died. Merge categories, or review more.",
                DataWarning,
            )
    if fit.unbounded.any():
        doubt = (
            f"Separation: {listing(names[fit.unbounded])} has no finite estimate, as when a "
            "category has no onsets, so its value means nothing and it has no interval. Merge "
            "categories, remove the term, or use method='bayes', whose prior bounds it."
        )
    elif not fit.converged:
        doubt = "The fit did not converge. Try fewer terms, or fewer knots."
    else:
        return None
    warn(doubt, ConvergenceWarning)
    return doubt


def summary_of(sample: Sample, histories: Histories) -> SampleSummary:
    """The sample's summary, counting every death, and every patient who was well at entry."""
    summary, onset = SampleSummary.of(sample, 0.0), sample.records.outcome
    death = histories.deaths
    return replace(
        summary,
        spans=[ObservedRange.of(onset[rows], death[rows]) for rows in onset.by_stratum()],
        n_idle=None if summary.n_idle is None else int(np.sum(~histories.counted)),
        n_deaths=int(histories.died.sum()),
    )


# --- Score tests of the illness-death model against larger ones, which need no further fit.


def run_checks(problem: Problem, labeled: LabeledRows, summary: SampleSummary) -> Check:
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
    check_dates(findings, labeled.outcome, labeled.window)
    return ModelCheck(findings, summary)


def _further_scores(fit: MultistateEstimate, recent: float) -> Floats:
    """By patient, the scores for a trend in each hazard, a `recent` onset and a prevalent one."""
    problem, rule = fit.problem, fit.likelihood.rule
    seen = problem.seen
    widths = np.minimum(seen.histories.upper, seen.histories.end) - seen.histories.lower
    nodes = np.maximum(rule.nodes, np.where(widths > (recent or np.inf), _MANY_NODES, 1))
    scores = np.empty((len(seen), 5))
    for block in HistoryLikelihood(problem.parameters, seen, replace(rule, nodes=nodes)).blocks:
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


def _trend(point: HistoryPoint, transition: int) -> Floats:
    """Each path's score for a log hazard that also rises from −1 to 1, over the knots."""
    basis = point.block.bases[transition]
    line = np.interp(basis.edges, basis.knots, np.linspace(-1, 1, len(basis.knots)))
    return score_along(point, transition, line)


def _recency(point: HistoryPoint, recent: float) -> Floats:
    """Each path's score for a hazard of death that differs while the onset is `recent`."""
    block, k = point.block, DEATH_AFTER_ONSET
    time, end = block.paths.time, block.histories.end[block.paths.history]
    basis = block.bases[k]
    until = np.minimum(time + recent, end)
    stay = interpolation(basis.edges, until) - interpolation(basis.edges, time)
    expected = point.relative[k] * (stay @ basis.cumulative(point.coef[k]))
    return block.events[k] * (end - time <= recent) - expected


# --- The results of `fit_illness_death`.


class IllnessDeathFit(Fit):
    """A fit of the illness-death model. ``coef``, and the tables of any fit, are of the onset.

    A posterior also has ``idata``, ``model``, ``risk_draws`` and ``plot_groups``, as `BayesFit`
    does.
    """

    _model: IllnessDeathModel

    @property
    def transitions(self) -> pd.DataFrame:
        """By transition and term, the coefficients and hazard ratios, with 95% intervals."""
        model = self._model
        values = model.points[:, model.layout.parameters.coefficients.ravel()].T
        index = pd.MultiIndex.from_product([TRANSITIONS, self._terms], names=["transition", "term"])
        columns = ["estimate", "se", "lower", "upper"]
        table = pd.DataFrame(model.interval(values, 0.95).T, index, columns)
        table.iloc[np.flatnonzero(self.se.isna()), 1:] = np.nan
        return model.summary.attach(self._with_ratios(table, np.ones(len(table), bool)), 0.95)

    @property
    def slope(self) -> pd.DataFrame:
        """By transition, the ``estimate`` and ``se`` of a recalibrated fit's factor."""
        if self._model.layout.given_prior is None:
            raise DataError("Only the result of recalibrate has a slope. evaluate gives any fit's.")
        index = pd.Index(TRANSITIONS, name="transition")
        return pd.DataFrame(self._model.slopes(), index, ["estimate", "se"])

    def predict_states(
        self,
        new: Any,
        times: Times | None = None,
        level: float = 0.95,
        *,
        event_free_at: float | str | None = None,
        within: Times | None = None,
    ) -> pd.DataFrame:
        """The chances of being well, ill or dead at each time, for each patient.

        To be ill is to be alive after the onset. The arguments are those of `predict_risk`.

        Returns
        -------
        pandas.DataFrame
            The index of `new`, repeated for each time, with ``time``, ``well``, ``ill`` and
            ``dead``, the ``_lower`` and ``_upper`` limits of each, and ``extrapolated``.
        """

        def columns(query: Query) -> dict[str, Floats]:
            horizons = query.horizons
            out = np.empty((4, len(STATES), *_shape(query)))
            for curves, rows, j in self._pieces(query):
                own, patients = horizons[rows], in_one_new_group(query.patients[rows])
                values = state_probabilities(curves, patients, own.since, own.times[:, j])
                out[:, :, rows, j] = self._model.interval(values, level, _LOGIT)
            out = np.where(horizons.passed, np.nan, out)
            limits = {
                f"{state}_{side}": out[k, i]
                for i, state in enumerate(STATES)
                for k, side in enumerate(["lower", "upper"], 2)
            }
            return dict(zip(STATES, out[0], strict=True)) | limits

        return self._by_patient(new, (times, within, event_free_at), level, columns)

    def mortality_ratio(
        self, new: Any = None, times: Times | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The hazard of death after onset, over that without it.

        Parameters
        ----------
        new, times : optional
            Patients and times, as for `predict_risk`. Without them it is one overall ratio: the
            geometric mean at the times and covariates of the labeled who died after an onset.
        level : float

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``lower`` and ``upper``. For patients, also ``time`` and ``extrapolated``.
        """
        model = self._model
        names = ["ratio", "lower", "upper"]
        if (new is None) != (times is None):
            raise DataError("Give both patients and times, or neither for the overall ratio.")
        if new is None:
            check_level(level)
            logs = model.interval(model.points @ model.layout.ratio, level)[[0, 2, 3]]
            table = pd.DataFrame([np.exp(logs)], ["overall"], names)
            return model.summary.labels.attach(table, level)

        def columns(query: Query) -> dict[str, Floats]:
            out = np.empty((4, *_shape(query)))
            for curves, rows, j in self._pieces(query):
                patients, time = in_one_new_group(query.patients[rows]), query.horizons.times[0, j]
                out[:, rows, j] = model.interval(log_mortality_ratio(curves, patients, time), level)
            with np.errstate(over="ignore"):
                return dict(zip(names, np.exp(out[[0, 2, 3]]), strict=True))

        # Nobody is followed for death before the first patients enter.
        start = max(max(x.start, x.earliest_alive) for x in model.summary.spans)
        return self._by_patient(new, (times, None, None), level, columns, start)

    def check(self, *, seed: int | None = 0) -> Check:
        """Test proportionality, the left-censored, and whether death depends on time since onset.

        The tests are of the supervised fit to the labeled rows.

        Parameters
        ----------
        seed : int, optional
            It is taken as by any fit's check, though nothing here is random.
        """
        labeled = self._model.labeled_for("check()")
        return run_checks(self._model.problem(labeled), labeled, self._model.summary)

    def _recalibrated(self, sample: Sample, slope: bool) -> Fit:

        return recalibrated(self._model, sample, slope)

    def _by_patient(
        self,
        new: Any,
        asked: Any,
        level: float,
        columns: Callable[[Query], dict[str, Floats]],
        start: float | None = None,
    ) -> pd.DataFrame:
        """A table of `columns` by patient and time. `asked` is (times, within, event_free_at).

        With a `start`, the quantity is at each time, and not over a period until then.
        """
        check_level(level)
        frame, index = read_patients(self._model.summary, new, asked[2])
        query = Query.read(self._model, frame, asked, smooth=False, ignore_death=False)
        times = query.horizons.times
        period = query
        if start is not None:
            period = replace(query, horizons=Horizons(times.clip(start), np.full((1, 1), start)))
        beyond = Prediction(self._model, period).extrapolated() | (times < (start or 0))
        every = {"time": times} | columns(query) | {"extrapolated": beyond}
        return self._model.summary.labels.attach(table_by_patient(every, frame.index, index), level)

    def _pieces(self, query: Query) -> Iterator[tuple[Any, Ints, slice]]:
        """A stratum's curves, some of its rows, and some of the times."""
        pieces = []
        for k, rows in enumerate(rows_by(query.patients.stratum)):
            if len(rows):
                curves = self._model.curves(k)
                n_points = curves[0].coef.shape[1]
                parts = np.array_split(rows, 1 + (len(rows) - 1) * n_points // _CHUNK)
                step = max(_CHUNK // (len(parts[0]) * n_points), 1)
                times = [slice(j, j + step) for j in range(0, _shape(query)[1], step)]
                pieces += [(curves, x, j) for x in parts for j in times]
        return tracked(pieces, "Predicting")

    def _notes(self, level: float) -> list[str]:
        ratio, lower, upper = self.mortality_ratio(level=level).iloc[0]
        note = f"Onset multiplies mortality by {ratio:.3g} ({lower:.3g} to {upper:.3g})."
        if len(self._terms):
            note += " .transitions has the coefficients of death."
        return [*super()._notes(level), note]


def _shape(query: Query) -> tuple[int, int]:
    return len(query.patients), query.horizons.times.shape[1]


class IllnessDeathPosterior(IllnessDeathFit, SampledFit):
    """The posterior of the illness-death model."""

    _model: SampledIllnessDeathModel

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: ``beta``, ``beta_death``, ``log_hazard`` and any group effects."""
        return self._trace.inference_data()


# --- From a sample to the illness-death model's estimates, with the codes and without.


@dataclass(frozen=True, eq=False)
class Estimates:
    """The `supervised` estimate, and any that improves on the charts `alone` `with_codes`.

    The last two have any group effects, if a posterior's factor is to be built on them. A
    `refusal` is as in `FittedModel`.
    """

    summary: SampleSummary
    labeled: LabeledRows
    layout: Layout
    supervised: MultistateEstimate
    alone: MultistateEstimate
    with_codes: MultistateEstimate | None
    refusal: str | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        knots: int | None = None,
        *,
        sampled: bool = False,
        given_prior: PreviousFit | None = None,
    ) -> Self:
        assert sample.histories is not None
        refusal = doubt_of_follow_up(sample.records, sample.histories)
        sample = sample.within_registry()
        charts = sample.labeled()
        histories = check_histories(charts)
        design = sample.encoder.design
        labeled = replace(LabeledRows.of(charts), histories=histories.untied())

        def posed(parameters: Parameters) -> Problem:
            return replace(
                Problem.of(parameters, labeled, design, given_prior=given_prior), held=sampled
            )

        # These matrices are small, and threads that wait on each other make them many times slower.
        with threadpool_limits(1, "blas"):
            fit = estimate_with_knots(labeled, knots, posed)
            alone = _for_factor(fit, sample, labeled) if sampled else fit
            best = _with_codes(alone, sample)
        problem = fit.problem
        layout = Layout(problem.parameters, problem.centre, _overall_ratio(problem), given_prior)
        summary = summary_of(charts if best is None else sample, histories)
        return cls(summary, labeled, layout, fit, alone, best, refusal)

    def evidence(self) -> Evidence | None:
        """What the codes and any weights add to a posterior."""
        is_needed = self.with_codes is not None or self.labeled.unequal
        return Evidence.of(self.alone, self.with_codes) if is_needed else None

    def normal_fit(self, fit: MultistateEstimate, method: str) -> IllnessDeathFit:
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


def _with_codes(fit: MultistateEstimate, sample: Sample) -> MultistateEstimate | None:
    """The semi-supervised estimate, or None if no unlabeled patient can be used."""
    if not sample.has_unlabeled:
        return None
    check_sample(sample)
    if fit.problem.given_prior is None:
        warn_of_few_onsets(sample)
    found = augmented(fit, ChartModel(sample.records, sample.auxiliary), sample.encoded)
    if found is None:
        warn(
            "The cohort could not be made to improve on these charts, as when they have few events "
            "for the model. This is the fit to the charts alone.",
            DataWarning,
        )
    return found


def _for_factor(
    fit: MultistateEstimate, sample: Sample, labeled: LabeledRows
) -> MultistateEstimate:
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
    """The mean log mortality ratio at the deaths after a known onset, as a contrast.

    If there are none, it is taken at the ends of those patients' records.
    """
    histories, parameters = problem.histories, problem.parameters
    after_onset = histories.ill & histories.died
    shares = problem.weights * (after_onset if after_onset.any() else histories.ill)
    shares = shares / shares.sum()
    out = np.zeros(parameters.size)
    for k, basis in enumerate(parameters.death):
        own = np.flatnonzero((shares > 0) & (problem.patients.stratum == k))
        rows = np.hstack([problem.seen.covariates[own], basis.matrix(histories.end[own])])
        out[parameters.places(k)[DEATH:]] += np.outer([-1, 1], shares[own] @ rows)
    return out


# --- An illness-death fit at another hospital: new baselines, and a slope for each transition.


def recalibrated(model: IllnessDeathModel, sample: Sample, slope: bool) -> IllnessDeathFit:
    """As ``Fit.recalibrate``. The old coefficients' error is carried into every parameter."""
    check_cohort(sample.records)
    places = model.layout.parameters.coefficients
    coef, covariance = model.moments(places.ravel())
    given_prior = PreviousFit(
        coef.reshape(places.shape), np.diag(covariance).reshape(places.shape), slope
    )
    found = Estimates.of(sample, given_prior=given_prior)
    fit = found.with_codes or found.supervised
    own = fit.problem.parameters.coefficients.ravel()
    slopes = given_prior.slopes(fit.theta[own], fit.influence.covariance[np.ix_(own, own)])
    if given_prior.is_scaled:
        warn_of_slope(*slopes[ONSET])
    through = fit.inverse @ fit.problem.precision[:, own] * slopes[:, 0].repeat(places.shape[1])
    correction = fit.influence.correction + through @ covariance @ through.T
    fit = replace(fit, influence=replace(fit.influence, correction=correction))
    return found.normal_fit(fit, "Recalibrated illness-death")
