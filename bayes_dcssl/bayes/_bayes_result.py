"""The posterior as a fit. Summaries, predictions and checks of a formula need no PyMC."""

import pickle
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_level
from bayes_dcssl._support._limits import MAX_RISK_DRAWS
from bayes_dcssl.bayes._compat import arviz, quiet_backend
from bayes_dcssl.bayes._posterior_tables import PosteriorTables
from bayes_dcssl.bayes.checks._arviz import MAKERS, predictive_data, sensitivity_data
from bayes_dcssl.bayes.checks._replicates import run_checks
from bayes_dcssl.bayes.posterior._frailty import draw_latent
from bayes_dcssl.bayes.posterior._groups import (
    effect_rows,
    plot_effects,
)
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.prediction._horizons import Times, check_size, count_times
from bayes_dcssl.prediction._predict import Prediction, Query

# Values of the pointwise log-likelihood that are held at once: 400 MB.
_MOST_POINTWISE = 50_000_000
# Drawing frailties needs about ten arrays of (draws, patients), so it gets a tenth as many values.
_MOST_LATENT = _MOST_POINTWISE // 10
# With fewer draws, a 2.5% quantile would rest on under five of them.
_LEAST_LATENT_DRAWS = 200


class BayesFit(PosteriorTables):
    """The posterior. ``coef`` is its mean and ``se`` its standard deviation.

    With ``predictor=``, a coefficient is the slope of η in a term of the formula. It is blank if
    that is 0, or is not the same for every patient of a typical group.
    """

    def __init__(self, model: PosteriorModel, graph: Any = None) -> None:
        super().__init__(model)
        self._graph = graph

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
        had unequal chances of review, every statistic is weighted.

        Parameters
        ----------
        replicates : int
        seed : int, optional
        """
        return run_checks(self._model, replicates, seed)

    def risk_draws(
        self,
        new: Any,
        times: Times | None = None,
        *,
        event_free_at: float | str | None = None,
        within: Times | None = None,
        smooth: bool = False,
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
        frame, _ = model.summary.read(new)
        count = count_times(times if within is None else within)
        check_size(
            {"patients": len(frame), "times": count, "draws": self._trace.size}, MAX_RISK_DRAWS
        )
        query = Query.read(
            model.summary, frame, (times, within, event_free_at), smooth, ignore_death
        )
        Prediction(model, query).extrapolated()
        if prior:
            graph = self.model
            with quiet_backend():
                from bayes_dcssl.bayes._priors_alone import prior_model

                model = prior_model(model, graph, seed)
        draws = Prediction(replace(model, thinned=False), query).draws(self._trace.size)
        coords: dict[str, Any] = {"chain": range(shape[0]), "draw": range(shape[1])}
        coords["patient"] = frame.index.to_flat_index().rename("patient")
        coords["time"] = query.horizons.labels(within is not None)
        values = np.moveaxis(draws, 2, 0).reshape(*shape, *draws.shape[:2])
        return xarray.DataArray(values, coords, list(coords), "risk")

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
        patients, rng = self._model.labeled_for("frailty()"), np.random.default_rng(seed)
        outcome = patients.outcome
        draws = self._posterior.thin(max(_LEAST_LATENT_DRAWS, _MOST_LATENT // len(outcome)))
        eta = draws.eta(patients.encoded)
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
            One of the terms that vary by it. By default, the first. With ``predictor=``, the name
            of a variable that has the group as its one dimension, and by default the last of them.
        level : float
        ax : matplotlib.axes.Axes, optional
        """
        check_level(level)
        groupings = {g.name: g for g in self._model.summary.encoder.groupings}
        if not groupings:
            raise DataError(f"This fit has no group term. Add one, as in '... + (1 | {group})'.")
        check_choice("group", group, groupings)
        grouping, estimates = groupings[group], self._estimates(level)
        if self._model.predictor is not None:
            rows = {
                k: x
                for k, x in self._model.effect_rows.items()
                if self._trace.dims.get(k) == [group]
            }
            if not rows:
                raise DataError(f"None of the predictor's variables has dims={group!r} alone.")
            check_choice("term", term := list(rows)[-1] if term is None else term, rows)
            table, quantity = estimates.loc[rows[term]], f"{term} ({100 * level:g}% interval)"
            return plot_effects(table.set_axis(grouping.labels), group, quantity, ax)
        check_choice("term", term := grouping.terms[0] if term is None else term, grouping.terms)
        table = estimates.loc[effect_rows(grouping, [term])]
        scale = {0.0: "Log hazard ratio", 1.0: "Log odds ratio"}.get(
            -1 if self.r is None else self.r, "Effect"
        )
        of = "" if term == "Intercept" else f" of {term}"
        quantity = f"{scale}{of}, from the average ({100 * level:g}% interval)"
        return plot_effects(table.set_axis(grouping.labels), group, quantity, ax)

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
        pieces, patients = self._posterior[kept.ravel()].pieces(), self._model.labeled_for("loo()")
        values = np.vstack([piece.log_likelihood(patients) for piece in pieces])
        return trace.inference_data(
            {"onset": ["patient"]}, log_likelihood={"onset": values.reshape(*kept.shape, -1)}
        )
