"""The posterior as a fit. Summaries, predictions and checks need no PyMC."""

import pickle
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_level
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import arviz
from bayes_dcssl.bayes.checks._replicates import run_checks
from bayes_dcssl.bayes.posterior._frailty import draw_latent
from bayes_dcssl.bayes.posterior._groups import (
    agreement_notes,
    effect_rows,
    plot_effects,
)
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.bayes.posterior._trace import Trace, mixing, summarise
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.results._fit import Fit

# Values of the pointwise log-likelihood that are held at once: 400 MB.
_MOST_POINTWISE = 50_000_000
# Draws evaluated together, which bounds the temporary arrays at little cost in speed.
_DRAWS_AT_ONCE = 200
# Drawing frailties needs about ten arrays of (draws, patients), so it gets a tenth as many values.
_MOST_LATENT = _MOST_POINTWISE // 10
# With fewer draws, a 2.5% quantile would rest on under five of them.
_LEAST_LATENT_DRAWS = 200


class BayesFit(Fit):
    """The posterior. ``coef`` is its mean and ``se`` its standard deviation."""

    def __init__(self, model: PosteriorModel, graph: Any = None) -> None:
        super().__init__(model)
        self._model: PosteriorModel = model
        self._posterior, self._trace, self._graph = model.posterior, model.trace, graph

    @property
    def model(self) -> Any:
        """The ``pm.Model`` that was sampled."""
        if self._graph is None:
            raise DataError("A saved fit does not hold its PyMC model. Remake it with build_model.")
        if isinstance(self._graph, bytes):
            self._graph = pickle.loads(self._graph)
        return self._graph

    def __getstate__(self) -> dict[str, Any]:
        """The PyMC model needs cloudpickle, and is unpacked when asked for."""
        import cloudpickle

        packed = isinstance(self._graph, bytes | None)
        return vars(self) | {"_graph": self._graph if packed else cloudpickle.dumps(self._graph)}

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
        had unequal chances of review, those are the only checks, and the result says so.

        Parameters
        ----------
        replicates : int
        seed : int, optional
        """
        names = [(g.name, g.labels) for g in self._model.summary.encoder.groupings]
        return run_checks(
            self._posterior,
            self._model.labeled_for("check()"),
            list(self._terms),
            names,
            replicates,
            seed,
        )

    def loo(self, **options: Any) -> Any:
        """Leave-one-out predictive accuracy from ``az.loo``, for ``az.compare``."""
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
        patients, rng = self._model.labeled_for("frailty()"), np.random.default_rng(seed)
        outcome = patients.outcome
        draws = self._posterior.thin(max(_LEAST_LATENT_DRAWS, _MOST_LATENT // len(outcome)))
        eta = draws.eta(patients.covariates, patients.groups)
        bounds = [
            np.exp(draws.h(bound, outcome.stratum) + eta)
            for bound in (outcome.lower, outcome.upper)
        ]
        latent = draw_latent(bounds[0], bounds[1], draws.r[:, None], rng)
        table = {}
        for name, values in zip(["frailty", "count"], latent, strict=True):
            lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            table[name], table[f"{name}_sd"] = values.mean(axis=0), values.std(axis=0)
            table[f"{name}_lower"], table[f"{name}_upper"] = lower, upper
        return pd.DataFrame(table, patients.index)

    def plot_groups(
        self, group: str, term: str | None = None, *, level: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw each group's effect with its interval, ranked, and return the axes.

        Parameters
        ----------
        group : str
            A grouping column of the formula.
        term : str, optional
            One of the terms that vary by it. By default, the first.
        level : float
        ax : matplotlib.axes.Axes, optional
        """
        check_level(level)
        groupings = {g.name: g for g in self._model.summary.encoder.groupings}
        if not groupings:
            raise DataError(f"This fit has no group term. Add one, as in '... + (1 | {group})'.")
        check_choice("group", group, groupings)
        grouping = groupings[group]
        check_choice("term", term := grouping.terms[0] if term is None else term, grouping.terms)
        table = self._estimates(level).loc[effect_rows(grouping, [term])]
        scale = {0.0: "Log hazard ratio", 1.0: "Log odds ratio"}.get(
            -1 if self.r is None else self.r, "Effect"
        )
        of = "" if term == "Intercept" else f" of {term}"
        quantity = f"{scale}{of}, from the average ({100 * level:g}% interval)"
        return plot_effects(table.set_axis(grouping.labels), group, quantity, ax)

    def _pointwise(self, step: int) -> Any:
        """ArviZ data with the log-likelihood of every `step`-th draw."""
        trace, patients = self._trace, self._model.labeled_for("loo()")
        chains, draws = trace.statistics["diverging"].shape
        kept = np.arange(chains * draws).reshape(chains, draws)[:, ::step]
        pieces = np.array_split(kept.ravel(), 1 + kept.size // _DRAWS_AT_ONCE)
        values = np.vstack([self._posterior[piece].log_likelihood(patients) for piece in pieces])
        thinned = {name: x[:, ::step] for name, x in trace.draws.items()}
        return Trace(thinned, {}, trace.coords, trace.dims).inference_data(
            {"onset": ["patient"]}, log_likelihood={"onset": values.reshape(*kept.shape, -1)}
        )

    def _estimates(self, level: float) -> pd.DataFrame:
        rows, count, trace = self._model.summary_rows, len(self._posterior), self._model.diagnosed
        draws = np.hstack(
            [np.empty((count, 0)), *(trace.pooled(n).reshape(count, -1) for n in rows)]
        )
        r_hat, ess = np.hstack([np.empty((2, 0)), *(trace.diagnostics[name] for name in rows)])
        index = pd.Index([x for n in rows for x in rows[n]], name="term")
        return summarise(draws, r_hat, ess, level).set_axis(index)

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        values = self._trace.draws["beta"] @ weights.T + constants
        r_hat, ess = mixing(values)
        return summarise(values.reshape(-1, len(weights)), r_hat, ess, level)

    def _notes(self, level: float) -> list[str]:
        groupings = self._model.summary.encoder.groupings
        n_effects = sum(len(g.levels) * len(g.terms) for g in groupings)
        table = self._estimates(level)
        others = table.iloc[len(self._model.coef) : len(table) - n_effects]
        notes = [
            f"{name} is {x.estimate:.3g} ({x.lower:.3g} to {x.upper:.3g})."
            for name, x in others.iterrows()
        ]
        notes += [note for g in groupings for note in agreement_notes(self._trace, g)]
        more = [f"summary() also has the {n_effects:,} group effects."] if n_effects else []
        return super()._notes(level) + notes + more
