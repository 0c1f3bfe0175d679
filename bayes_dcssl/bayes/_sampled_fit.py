"""What every posterior can do: its summary, its contrasts and its draws of risks."""

import pickle
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_choice, check_level
from bayes_dcssl._support._limits import MAX_RISK_DRAWS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._groups import agreement_notes, effect_rows, plot_effects
from bayes_dcssl.bayes.posterior._sampled import SampledModel
from bayes_dcssl.bayes.posterior._trace import mixing, summarise
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.prediction._horizons import Times, check_size, count_times
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients
from bayes_dcssl.results._fit import Fit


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
        """The state, with the PyMC model packed by cloudpickle until it is asked for."""
        import cloudpickle

        packed = isinstance(self._graph, bytes | None)
        return vars(self) | {"_graph": self._graph if packed else cloudpickle.dumps(self._graph)}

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
        groupings = {g.name: g for g in self._model.groupings}
        if not groupings:
            raise DataError(f"This fit has no group term. Add one, as in '... + (1 | {group})'.")
        check_choice("group", group, groupings)
        rows, quantity = self._group_rows(groupings[group], term)
        table = self._estimates(level).loc[rows].set_axis(groupings[group].labels)
        quantity = f"{quantity} ({100 * level:g}% interval)"
        return plot_effects(table, self._model.summary.labels(group), quantity, ax)

    def _group_rows(self, grouping: Grouping, term: str | None) -> tuple[list[str], str]:
        """The rows of the summary that hold a term's effects, and words for them."""
        if term is None:
            term = grouping.terms[0]
        check_choice("term", term, grouping.terms)
        scales: dict[float | None, str] = {0.0: "Log hazard ratio", 1.0: "Log odds ratio"}
        of = "" if term == "Intercept" else f" of {self._model.summary.labels(term)}"
        quantity = f"{scales.get(self.r, 'Effect')}{of}, from the average"
        return effect_rows(grouping, [term]), quantity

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

    def _contrasted(self) -> tuple[dict[str, int | None], int]:
        labels = [label for each in self._in_contrasts.values() for label in each]
        places: dict[str, int | None] = {label: j for j, label in enumerate(labels)}
        short = {label.removeprefix("Intercept | "): j for label, j in places.items()}
        return short | places | super()._contrasted()[0], len(labels)

    def _count_of_effects(self) -> int:
        return len(self._terms) + sum(map(len, self._model.effect_rows.values()))

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        draws = self._draws_of(self._in_contrasts)
        values = np.dstack([draws[..., w != 0] @ w[w != 0] for w in weights]) + constants
        pooled = np.concatenate(values)
        r_hat, ess = mixing(values)
        table = summarise(pooled, r_hat, ess, level)
        return table.assign(probability_positive=np.heaviside(pooled, 0).mean(axis=0))

    def _notes(self, level: float) -> list[str]:
        model, table = self._model, self._estimates(level)
        printed = table.iloc[len(model.coef) :].head(sum(map(len, model.spread_rows.values())))
        notes = [
            f"{name} is {x.estimate:.3g} ({x.lower:.3g} to {x.upper:.3g})."
            for name, x in printed.iterrows()
        ]
        return super()._notes(level) + notes + self._notes_on_effects()

    def _notes_on_effects(self) -> list[str]:
        notes = [x for g in self._model.groupings for x in agreement_notes(self._trace, g)]
        if count := sum(map(len, self._model.effect_rows.values())):
            notes.append(f"summary() also has the {count:,} group effects.")
        return notes
