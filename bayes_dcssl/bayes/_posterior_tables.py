"""A posterior's summary, contrasts and notes."""

from itertools import compress

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._groups import agreement_notes
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.bayes.posterior._trace import mixing, summarise
from bayes_dcssl.results._fit import Fit


class PosteriorTables(Fit):
    """The half of a `BayesFit` that summarises its draws."""

    def __init__(self, model: PosteriorModel) -> None:
        super().__init__(model)
        self._model: PosteriorModel = model
        self._posterior, self._trace = model.posterior, model.trace

    def _draws_of(self, rows: dict[str, list[str]]) -> Floats:
        """(chains, draws, rows), for some variables of a summary."""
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
        """The scale of a predictor's own variables is not known."""
        effects = self._model.effect_rows.values() if self._model.predictor is None else []
        return len(self._terms) + sum(map(len, effects))

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        draws = self._draws_of(self._in_contrasts)
        values = np.dstack([draws[..., w != 0] @ w[w != 0] for w in weights]) + constants
        pooled, (r_hat, ess) = np.concatenate(values), mixing(values)
        table = summarise(pooled, r_hat, ess, level)
        return table.assign(probability_positive=np.heaviside(pooled, 0).mean(axis=0))

    def _notes(self, level: float) -> list[str]:
        model, table = self._model, self._estimates(level)
        printed = table.iloc[len(model.coef) :].head(sum(map(len, model.spread_rows.values())))
        notes = [
            f"{name} is {x.estimate:.3g} ({x.lower:.3g} to {x.upper:.3g})."
            for name, x in printed.iterrows()
        ]
        if model.predictor is not None:
            return super()._notes(level) + notes + _predictor_notes(model)
        notes += [
            x for g in model.summary.encoder.groupings for x in agreement_notes(self._trace, g)
        ]
        count = sum(map(len, model.effect_rows.values()))
        more = [f"summary() also has the {count:,} group effects."] if count else []
        return super()._notes(level) + notes + more


def _predictor_notes(model: PosteriorModel) -> list[str]:
    arrays = f" summary() also has its {listing(model.effect_rows)}." if model.effect_rows else ""
    notes = [f"The linear predictor is your own.{arrays}"]
    if blank := list(compress(model.summary.encoder.design.terms, np.isnan(model.coef))):
        notes.append(f"It has no one slope in {listing(blank)}. Compare risks to see that effect.")
    if model.summary.counts_death() and not (model.predictor and model.predictor.is_linear):
        notes.append("The model of death has only the formula's terms.")
    return notes
