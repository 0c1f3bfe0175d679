"""The posterior as a fit. Summaries, predictions and checks of a formula need no PyMC."""

from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_level, listing
from bayes_dcssl.bayes._compat import arviz, quiet_backend
from bayes_dcssl.bayes._sampled_fit import SampledFit
from bayes_dcssl.bayes.checks._arviz import MAKERS, predictive_data, sensitivity_data
from bayes_dcssl.bayes.checks._replicates import run_checks
from bayes_dcssl.bayes.posterior._draws import PatientDraws
from bayes_dcssl.bayes.posterior._frailty import draw_latent
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.risk._recalibrate import recalibrated
from bayes_dcssl.prediction._draws import in_one_new_group
from bayes_dcssl.results._effect import Differences
from bayes_dcssl.results._fit import Fit

# Values of the pointwise log-likelihood that are held at once: 400 MB.
_MOST_POINTWISE = 50_000_000
# Drawing frailties needs about ten arrays of (draws, patients), so it gets a tenth as many values.
_MOST_LATENT = _MOST_POINTWISE // 10
# With fewer draws, a 2.5% quantile would rest on under five of them.
_LEAST_LATENT_DRAWS = 200


class BayesFit(SampledFit):
    """The posterior. ``coef`` is its mean and ``se`` its standard deviation.

    With ``predictor=``, a coefficient is the slope of η in a term of the formula. It is blank if
    that is 0, or is not the same for every patient of a typical group.
    """

    def __init__(self, model: PosteriorModel, graph: Any = None) -> None:
        super().__init__(model, graph)
        self._model: PosteriorModel = model
        self._posterior = model.posterior

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ. The coefficients are ``beta``, with dimension ``term``.

        On the spline baseline it has the pointwise log-likelihood, up to 50 million values,
        unless the charts have weights.
        """
        if (labeled := self._model.labeled) is None:
            return self._trace.inference_data()
        outcome = labeled.outcome
        groups = {"observed_data": {"onset": np.column_stack([outcome.lower, outcome.upper])}}
        idata = self._trace.inference_data({"onset": ["patient", "bound"]}, **groups)
        small = len(self._posterior) * len(outcome) <= _MOST_POINTWISE
        if small and self._posterior.bases.is_spline and not labeled.unequal:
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
        hazards = PatientDraws.of(draws, patients)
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
            from bayes_dcssl.bayes._priors_alone import prior_model

            return prior_model(self._model, graph, seed)

    def _recalibrated(self, sample: Sample, slope: bool) -> Fit:
        return recalibrated(self._model, sample, slope)

    def _differences(self, new: pd.DataFrame, base: pd.DataFrame, level: float) -> Differences:
        if self._model.predictor is None:
            return super()._differences(new, base, level)
        encoder = replace(self._model.summary.encoder, strata=None)
        ours, theirs = (in_one_new_group(encoder.encode(x)) for x in (new, base))
        draws = (self._posterior.eta(ours) - self._posterior.eta(theirs)).T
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
            raise DataError(f"None of the predictor's variables has dims={group!r} alone.")
        if term is None:
            term = list(rows)[-1]
        check_choice("term", term, rows)
        return rows[term], term

    def _notes_on_effects(self) -> list[str]:
        model = self._model
        return super()._notes_on_effects() if model.predictor is None else _predictor_notes(model)

    def _check_loo(self) -> None:
        if not self._posterior.bases.is_spline:
            raise DataError(
                "Leave-one-out cannot be trusted on the step baseline: nearly every exact time "
                "has a jump of its own, which no other patient can predict. Fit with "
                "baseline='spline'."
            )
        if self._model.labeled_for("loo()").unequal:
            raise DataError(
                "Leave-one-out cannot honour label_probability: it would judge the model on charts "
                "that do not resemble the cohort. Compare fits with evaluate, which weights them."
            )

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
    notes = [f"The linear predictor is your own.{arrays}"]
    if blank := list(compress(model.summary.encoder.design.terms, np.isnan(model.coef))):
        notes.append(f"It has no one slope in {listing(blank)}. Compare risks to see that effect.")
    if model.summary.counts_death() and not (model.predictor and model.predictor.is_linear):
        notes.append("The model of death has only the formula's terms.")
    return notes
