"""A posterior or its mode as a fit. Those of a formula need no PyMC."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats
from bayes_dcssl._support._display import Page
from bayes_dcssl._support._errors import (
    MAX_RISK_DRAWS,
    DataError,
    check_choice,
    check_level,
    listing,
)
from bayes_dcssl._support._saving import saved
from bayes_dcssl.bayes._checks import censoring_window, impute, replicate, run_checks
from bayes_dcssl.bayes._compat import arviz, inference_data, quiet_backend
from bayes_dcssl.bayes._hazard import HazardModel
from bayes_dcssl.bayes._posterior import (
    Posterior,
    PosteriorModel,
    draw_hazard,
    draw_latent,
)
from bayes_dcssl.bayes._predictor import agree
from bayes_dcssl.bayes._trace import SampledModel, agreement_notes, mixing, summarise
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Window
from bayes_dcssl.design._capabilities import (
    ARVIZ_PLOTS,
    WEIGHTS,
    WITH_CODES,
    refusal,
    refuse_unsupported,
)
from bayes_dcssl.design._encoder import Grouping
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._models import StepModel
from bayes_dcssl.frequentist._step_fit import StepFit, recalibrated
from bayes_dcssl.prediction._baselines import SplineBaseline, StepBaseline
from bayes_dcssl.prediction._horizons import Times, check_size, count_times
from bayes_dcssl.prediction._intervals import DeathModel, in_one_new_group
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients
from bayes_dcssl.results._check import Check
from bayes_dcssl.results._coefficients import Differences
from bayes_dcssl.results._fit import Fit

# Draws that are kept: enough for Pareto smoothing, and far more than any of the plots shows.
_DRAWS = 1_000
# Steps of this share of follow-up are invisible, yet keep apart times that ArviZ would merge.
_APART = 1e-9

Groups = dict[str, Floats]
Maker = Callable[[Posterior, LabeledRows, np.random.Generator], Groups]

# Values of the pointwise log-likelihood that are held at once: 400 MB.
_MOST_POINTWISE = 50_000_000
# Drawing frailties needs about ten arrays of (draws, patients), so it gets a tenth as many values.
_MOST_LATENT = _MOST_POINTWISE // 10
# With fewer draws, a 2.5% quantile would rest on under five of them.
_LEAST_LATENT_DRAWS = 200


# --- What every posterior can do: its summary, its contrasts and its draws of risks.


class SampledFit(Fit):
    """A fit that is known by its draws."""

    def __init__(self, model: SampledModel, graph: Any = None) -> None:
        super().__init__(model)
        self._model: SampledModel = model
        self._trace, self._graph = model.trace, graph

    @property
    def model(self) -> Any:
        """The ``pm.Model`` that was sampled."""
        if self._graph is None:
            raise DataError(
                "A saved fit does not hold its PyMC model. Fit again for what needs its priors, or "
                "remake the model alone with build_model."
            )
        if isinstance(self._graph, bytes):
            self._graph = pickle.loads(self._graph)
        return self._graph

    def __getstate__(self) -> dict[str, Any]:
        """The state, with the PyMC model packed by cloudpickle until it is asked for.

        A model that holds unlabeled patients' rows is left out.
        """
        import cloudpickle

        graph = self._graph
        if not isinstance(graph, bytes | None):
            is_private = any(hasattr(x.tag, "holds_unlabeled") for x in graph.potentials)
            graph = None if is_private else cloudpickle.dumps(graph)
        return vars(self) | {"_graph": graph}

    def risk_draws(
        self,
        new: Any,
        times: Times | None = None,
        *,
        event_free_at: float | str | None = None,
        within: Times | None = None,
        smooth: bool = True,
        ignore_death: bool = False,
        prior: bool = False,
        seed: int | None = 0,
    ) -> Any:
        """The risks of `predict_risk` at each draw of `idata`.

        Parameters
        ----------
        new, times, event_free_at, within, smooth, ignore_death
            As for `predict_risk`. Each new group has an effect of its own.
        prior : bool
            Give the risks that the priors alone imply. The model of death has no prior, so it is
            still the fitted one.
        seed : int, optional
            For the draws from the priors.

        Returns
        -------
        xarray.DataArray
            By ``chain``, ``draw``, ``patient`` and ``time``. Patients have their ids, or else the
            index of `new`. With `within`, ``time`` is the horizon.
        """
        import xarray

        model, shape = self._model, self._trace.shape
        frame, _ = read_patients(model.summary, new, event_free_at)
        count = count_times(times if within is None else within)
        sizes = {"patients": len(frame), "times": count, "draws": self._trace.size}
        check_size(sizes, MAX_RISK_DRAWS)
        query = Query.read(model, frame, (times, within, event_free_at), smooth, ignore_death)
        Prediction(model, query).extrapolated()  # for its warnings
        if prior:
            model = self._priors_alone(seed)
        draws = Prediction(replace(model, thinned=False), query).draws(self._trace.size)
        coords: dict[str, Any] = {"chain": range(shape[0]), "draw": range(shape[1])}
        coords["patient"] = frame.index.to_flat_index().rename("patient")
        coords["time"] = query.horizons.labels(within is not None)
        values = np.moveaxis(draws, 2, 0).reshape(*shape, *draws.shape[:2])
        marks = {} if self.converged else {"converged": False}
        return xarray.DataArray(values, coords | marks, list(coords), "risk")

    def _priors_alone(self, seed: int | None) -> SampledModel:
        raise DataError("prior=True is only for the fits of fit_bayes.")

    def _draws_of(self, rows: dict[str, list[str]]) -> Floats:
        """The draws of some variables of a summary: (chains, draws, rows)."""
        shape = self._trace.shape
        parts = [self._trace.draws[name].reshape(*shape, -1) for name in rows if rows[name]]
        return np.concatenate([np.empty((*shape, 0)), *parts], axis=2)

    def _estimates(self, level: float) -> pd.DataFrame:
        rows, trace = self._model.summary_rows, self._model.diagnosed
        r_hat, ess = np.hstack([np.empty((2, 0)), *(trace.diagnostics[name] for name in rows)])
        index = pd.Index([x for n in rows for x in rows[n]], name="term")
        return summarise(np.concatenate(self._draws_of(rows)), r_hat, ess, level).set_axis(index)

    @property
    def _in_contrasts(self) -> dict[str, list[str]]:
        """The rows of the summary, with the effects just after the coefficients."""
        model = self._model
        return {model.coefficient_name: list(self._terms)} | model.effect_rows | model.spread_rows

    @property
    def _effect_rows(self) -> list[str]:
        return [row for rows in self._model.effect_rows.values() for row in rows]

    @property
    def _contrasted_rows(self) -> list[str]:
        return [row for rows in self._in_contrasts.values() for row in rows]

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        draws = self._draws_of(self._in_contrasts)
        values = np.dstack([draws[..., w != 0] @ w[w != 0] for w in weights]) + constants
        pooled = np.concatenate(values)
        r_hat, ess = mixing(values)
        table = summarise(pooled, r_hat, ess, level)
        return table.assign(probability_positive=np.heaviside(pooled, 0).mean(axis=0))

    def _notes_on_effects(self) -> list[str]:
        notes = [x for g in self._model.groupings for x in agreement_notes(self._trace, g)]
        return notes + super()._notes_on_effects()


# --- The data that ArviZ's checks take. Each predictive plot wants one time a patient, its own way.


def predictive_data(model: PosteriorModel, make: Maker, seed: int | None) -> Any:
    """ArviZ data in which each group that `make` gives has one variable, ``onset``."""
    patients = model.labeled_for("to_arviz()")
    if patients.unequal:
        refuse_unsupported(ARVIZ_PLOTS, WEIGHTS)
    trace, kept = model.trace.thinned(max(model.trace.size // _DRAWS, 1))
    groups = make(model.posterior[kept.ravel()], patients, np.random.default_rng(seed))
    shaped = {
        k: {"onset": x.reshape(*kept.shape, -1) if x.ndim > 1 else x} for k, x in groups.items()
    }
    return trace.inference_data({"onset": ["record"]}, **shaped)


def sensitivity_data(model: PosteriorModel, graph: Any) -> Any:
    """ArviZ data with every term of the log prior and of the log-likelihood of a PyMC model."""
    patients = model.labeled_for("to_arviz()")
    with quiet_backend():
        from bayes_dcssl.bayes._build import log_densities

        groups = log_densities(model, graph)
    weights = np.ones(len(patients.index)) if patients.weights is None else patients.weights
    weights = weights * (model.power or 1)
    totals = [piece.log_likelihood(patients) @ weights for piece in model.posterior.pieces()]
    groups["log_likelihood"]["onset"] = np.concatenate(totals).reshape(model.trace.shape)
    idata = model.trace.inference_data()
    for name, terms in groups.items():  # apart, since each is a sum with none of the dimensions
        idata[name] = inference_data({"posterior": terms}, {}, {})["posterior"]
    return idata


def for_loo_pit(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """Uncensored onsets, and each censored one drawn between its bounds.

    The posterior is the one without a patient, given that patient's bounds. So an onset that is
    drawn from it has a leave-one-out PIT that is exactly uniform if the model holds.
    """
    outcome, hazards = patients.outcome, draws.of(patients)
    spent, lower, upper = map(hazards.hazard, (outcome.entry, outcome.lower, outcome.upper))

    def onsets(hazard: Floats) -> Floats:
        return hazards.times_at(hazards.level_at(hazard))

    own = rng.integers(len(draws), size=len(outcome)), np.arange(len(outcome))
    imputed = onsets(draw_hazard(lower, upper, rng))[own]
    return {
        "observed_data": imputed.clip(outcome.lower, outcome.upper),
        "posterior_predictive": onsets(spent + rng.exponential(size=spent.shape)),
        "log_likelihood": draws.log_likelihood(patients),
    }


def for_density(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """The times of the onsets that fall within a window, and blanks for the others."""
    observed, replicated, _ = _cohorts(draws, patients, rng)
    seen, drawn = (np.where(x.exact, x.upper, np.nan) for x in (observed, replicated))
    return {"observed_data": seen, "posterior_predictive": drawn}


def for_survival(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """The time from the start of observation, for those who are event-free then.

    ArviZ sets the Kaplan-Meier curve of the records against the plain distribution of each
    replicate. So a replicate is censored as the records are, and is given as the quantiles of its
    own Kaplan-Meier curve. Those that it never reaches come just after the last visit.
    """
    observed, replicated, window = _cohorts(draws, patients, rng)
    start = window.first.clip(min=0)
    if (entry := patients.outcome.entry) is not None:
        start = np.maximum(start, entry)
    free = ~observed.left & (observed.time >= start)
    times = (observed.time - start)[free]
    count, end = len(times), times.max()
    shares = (np.arange(count) + 0.5) / count
    curves = []
    for cohort in map(Outcome, replicated.lower, replicated.upper):
        own = np.flatnonzero(~cohort.left & (cohort.time >= start))
        own = own[np.lexsort([cohort.right[own], (cohort.time - start)[own]])]
        risk = 1 - np.cumprod(1 - cohort.exact[own] / np.arange(len(own), 0, -1))
        curves.append(np.append((cohort.time - start)[own], end)[np.searchsorted(risk, shares)])
    return {
        "observed_data": times,
        "constant_data": observed.exact[free] * 1,
        "posterior_predictive": np.minimum(curves, end) + _APART * end * np.arange(count),
    }


def _cohorts(
    draws: Posterior, patients: LabeledRows, rng: np.random.Generator
) -> tuple[Outcome, Outcome, Window]:
    """The records and a replicate for each draw, in the same form, and their window."""
    at_mean = draws.mean().of(patients)
    window, _ = censoring_window(patients, at_mean.first_eta[0], rng)
    observed, _ = impute(at_mean, patients, window, rng)
    return observed, replicate(draws, patients, window, rng), window


MAKERS: dict[str, Maker] = {
    "loo_pit": for_loo_pit,
    "ppc_censored": for_survival,
    "ppc_dist": for_density,
}


# --- The posterior as a fit. Summaries, predictions and checks of a formula need no PyMC.


class BayesFit(SampledFit):
    """The posterior. ``coef`` is its mean and ``se`` its standard deviation.

    With ``predictor=``, a coefficient is the slope of η in a term of the formula. It is blank if
    that is 0, or is not the same for every patient of a typical group. With ``cumulative_hazard=``
    it is the slope of the log cumulative hazard, which must be the same at all times too.
    """

    def __init__(self, model: PosteriorModel, graph: Any = None) -> None:
        super().__init__(model, graph)
        self._model: PosteriorModel = model
        self._posterior = model.posterior

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. The coefficients are ``beta``, with dimension ``term``.

        On the spline baseline it has the pointwise log-likelihood, up to 50 million values,
        unless the charts have weights or the fit has the codes.
        """
        if (labeled := self._model.labeled) is None:
            return self._trace.inference_data()
        outcome = labeled.outcome
        groups = {"observed_data": {"onset": np.column_stack([outcome.lower, outcome.upper])}}
        idata = self._trace.inference_data({"onset": ["patient", "bound"]}, **groups)
        small = len(self._posterior) * len(outcome) <= _MOST_POINTWISE
        if small and not refusal("loo", *self._against_loo(labeled)):
            idata["log_likelihood"] = self._pointwise(1)["log_likelihood"]
        return idata

    def check(self, *, replicates: int = 500, seed: int | None = 0) -> Check:
        """Set the observed censoring against cohorts replicated from the posterior.

        Proportionality and the left-censored are tested too, as for a frequentist fit. If charts
        had unequal chances of review, every statistic is weighted.

        Parameters
        ----------
        replicates : int
        seed : int, optional
        """
        return run_checks(self._model, replicates, seed)

    def to_arviz(self, kind: str, *, seed: int | None = 0) -> Any:
        """The data for one of ArviZ's checks, none of which can read the bounds in `idata`.

        Parameters
        ----------
        kind : {"loo_pit", "ppc_censored", "ppc_dist", "psense"}
            For ``plot_loo_pit``, ``plot_ppc_censored``, ``plot_ppc_dist`` (``plot_ppc`` in ArviZ
            0.23), and the ``psense`` functions (``psens``). For those, the likelihood has the
            charts' weights and the evidence of the codes.
        seed : int, optional

        Notes
        -----
        For "loo_pit", a censored onset is drawn between its bounds, so heavy censoring costs power.
        "ppc_censored" compares Kaplan-Meier curves from the first visit, and needs ArviZ 1.
        "psense" needs the PyMC model, which a saved fit lacks.
        """
        check_choice("kind", kind, [*MAKERS, "psense"])
        if kind == "loo_pit":
            self._check_loo()
        if kind in MAKERS:
            return predictive_data(self._model, MAKERS[kind], seed)
        return sensitivity_data(self._model, self.model)

    def loo(self, **options: Any) -> Any:
        """Leave-one-out predictive accuracy from ``az.loo``, for ``az.compare``."""
        self._check_loo()
        size = len(self._posterior) * len(self._model.labeled_for("loo()").outcome)
        idata = self._pointwise(1 + size // _MOST_POINTWISE)
        return arviz().loo(idata, **({"pointwise": True} | options))

    def frailty(self, level: float = 0.95, *, seed: int | None = 0) -> pd.DataFrame:
        """The posterior of each labeled patient's frailty and Poisson count.

        The count runs up to the patient's own time: 1 if exact, 0 if right-censored, and at least
        1 otherwise. At r = 0 every frailty is 1.

        Returns
        -------
        pandas.DataFrame
            By patient, the mean, ``_sd``, ``_lower`` and ``_upper`` of ``frailty`` and ``count``.
        """
        check_level(level)
        patients = self._model.labeled_for("frailty()")
        rng = np.random.default_rng(seed)
        outcome = patients.outcome
        draws = self._posterior.thin(max(_LEAST_LATENT_DRAWS, _MOST_LATENT // len(outcome)))
        hazards = draws.of(patients)
        bounds = [np.exp(hazards.log_v(bound)) for bound in (outcome.lower, outcome.upper)]
        latent = draw_latent(bounds[0], bounds[1], draws.r[:, None], rng)
        table = {}
        for name, values in zip(["frailty", "count"], latent, strict=True):
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            table[name], table[f"{name}_sd"] = values.mean(axis=0), values.std(axis=0)
            table[f"{name}_lower"], table[f"{name}_upper"] = lower, upper
        return pd.DataFrame(table, patients.index)

    def _priors_alone(self, seed: int | None) -> PosteriorModel:
        graph = self.model
        with quiet_backend():
            from bayes_dcssl.bayes._build import prior_model

            return prior_model(self._model, graph, seed)

    def _recalibrated(self, sample: Sample, slope: bool) -> Fit:
        return recalibrated(self._model, sample, slope)

    def _differences(self, new: pd.DataFrame, base: pd.DataFrame, level: float) -> Differences:
        if self._model.predictor is None:
            return super()._differences(new, base, level)
        encoder = replace(self._model.summary.encoder, strata=None)
        ours, theirs = (in_one_new_group(encoder.encode(x)) for x in (new, base))
        draws = (self._posterior.eta(ours) - self._posterior.eta(theirs)).T
        for time in [] if (times := self._model.predictor.probes.times) is None else times:
            one, other = (replace(x, times=np.full(len(x), time)) for x in (ours, theirs))
            first = self._posterior.predictor[:1]
            if not agree(draws.T[:1], first.eta(one) - first.eta(other)):
                raise DataError(
                    "In this cumulative hazard that effect changes with time, so it has no one "
                    "ratio. Compare risks, with average_risk(..., vary=)."
                )
        mean, se = draws.mean(axis=1), draws.std(axis=1, ddof=1)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
        columns = {"estimate": mean, "se": se, "lower": lower, "upper": upper}
        root = (draws - mean[:, None]) / np.sqrt(draws.shape[1])
        return Differences(pd.DataFrame(columns), root, ours.beyond)

    def _count_of_effects(self) -> int:
        """With a predictor, only the coefficients: the scale of its own variables is not known."""
        return super()._count_of_effects() if self._model.predictor is None else len(self._terms)

    def _group_rows(self, grouping: Grouping, term: str | None) -> tuple[list[str], str]:
        if self._model.predictor is None:
            return super()._group_rows(grouping, term)
        dims, group = self._trace.dims, grouping.name
        rows = {k: x for k, x in self._model.effect_rows.items() if dims.get(k) == [group]}
        if not rows:
            raise DataError(f"None of the function's variables has dims={group!r} alone.")
        if term is None:
            term = list(rows)[-1]
        check_choice("term", term, rows)
        return rows[term], term

    def _notes_on_effects(self) -> list[str]:
        model = self._model
        return super()._notes_on_effects() if model.predictor is None else _predictor_notes(model)

    def _against_loo(self, labeled: LabeledRows) -> list[str]:
        features = {
            "baseline='jumps'": not self._posterior.bases.is_spline,
            WEIGHTS: labeled.unequal,
            WITH_CODES: self._model.summary.n_unlabeled,
        }
        return [name for name, value in features.items() if value]

    def _check_loo(self) -> None:
        refuse_unsupported("loo", *self._against_loo(self._model.labeled_for("loo()")))

    def _page(self, level: float = 0.95) -> Page:
        page = super()._page(level)
        if not isinstance(self._model, HazardModel):
            return page
        shown = self.summary(level).drop(self._effect_rows).dropna(subset="estimate")
        table = self._model.summary.in_words(shown.dropna(axis=1, how="all"))
        notes = [x for x in page.notes if x.partition(" is ")[0] not in shown.index]
        return Page(page.title.replace(", r = 0,", ", your own hazard,"), table, notes)

    def _pointwise(self, step: int) -> Any:
        """ArviZ data with the log-likelihood of every `step`-th draw."""
        trace, kept = self._trace.thinned(step)
        patients = self._model.labeled_for("loo()")
        pieces = self._posterior[kept.ravel()].pieces()
        values = np.vstack([piece.log_likelihood(patients) for piece in pieces])
        return trace.inference_data(
            {"onset": ["patient"]}, log_likelihood={"onset": values.reshape(*kept.shape, -1)}
        )


def _predictor_notes(model: PosteriorModel) -> list[str]:
    arrays = f" summary() also has its {listing(model.effect_rows)}." if model.effect_rows else ""
    what = "cumulative hazard" if isinstance(model, HazardModel) else "linear predictor"
    notes = [f"The {what} is your own.{arrays}"]
    if blank := list(compress(model.summary.encoder.design.terms, np.isnan(model.coef))):
        notes.append(f"It has no one slope in {listing(blank)}. Compare risks to see that effect.")
    if model.summary.counts_death() and not (model.predictor and model.predictor.is_linear):
        notes.append("The model of death has only the formula's terms.")
    return notes


# --- The posterior mode as a fit.


@saved("logp", splines=[SplineBaseline])
@dataclass(frozen=True, eq=False)
class MAPModel(StepModel):
    """The posterior mode. With `splines`, its strata hold only steps that follow them."""

    logp: float
    splines: list[SplineBaseline] | None

    kind = "map"

    def baselines(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        if self.splines is None:
            return super().baselines(stratum, smooth)
        return self.splines[stratum], self.strata[stratum].death

    def with_strata(self, sources: list[int]) -> Self:
        splines = self.splines and [self.splines[k] for k in sources]
        return replace(super().with_strata(sources), splines=splines)


class MAPFit(StepFit):
    """The mode of the PyMC model, with normal intervals from its curvature.

    Attributes
    ----------
    logp : float
        The log-density at the mode. Under flat priors it is the log-likelihood.
    """

    def __init__(self, model: MAPModel) -> None:
        super().__init__(model)
        self.logp = model.logp
