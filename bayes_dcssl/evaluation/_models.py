"""The models to be evaluated: fits, and columns of risks."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import find, numbers, refuse
from bayes_dcssl.evaluation._metrics import Risks, ranks
from bayes_dcssl.evaluation._period import Period
from bayes_dcssl.evaluation.optimism._correction import OptimismCorrection
from bayes_dcssl.evaluation.optimism._matching import among, are_all_of, as_patients
from bayes_dcssl.prediction._horizons import Horizons
from bayes_dcssl.prediction._model import CaseDeletion, FittedModel
from bayes_dcssl.prediction._predict import Prediction, Query
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit

# Patients with the same covariates tie, though a matrix product may round their risks apart.
_DECIMALS = 12


@dataclass(frozen=True)
class ModelRisks:
    """One model's risks in a period, with any correction that they need."""

    risks: Risks
    left_out: OptimismCorrection | None = None
    extrapolated: Mask | None = None

    def corrected(self, gain: float) -> Risks:
        return self.risks if self.left_out is None else self.left_out.apply(self.risks, gain)


class RiskColumns:
    """A source of risks from elsewhere, with a column for each horizon."""

    def __init__(self, names: list[str], frame: pd.DataFrame) -> None:
        self._risks = [numbers(find(frame, name)) for name in names]
        self.blanks = {name: np.isnan(x) for name, x in zip(names, self._risks, strict=True)}
        for name, risk in zip(names, self._risks, strict=True):
            refuse(
                find(frame, name),
                (risk < 0) | (risk > 1),
                "is not a risk between 0 and 1",
                "Divide a percentage by 100, and turn points or a linear predictor into risks.",
            )

    def predict(self, period: Period, rows: Ints, horizon: int) -> ModelRisks:
        risk = self._risks[horizon][rows]
        return ModelRisks(Risks(risk, ranks(risk)))


class FitRisks:
    """A source of risks that is one of our fits, matched to the charts that it was fitted to.

    `wanted` marks the rows whose risks may be asked for. Covariates that change are taken as they
    are just after each patient's time `since`.

    Attributes
    ----------
    places : ndarray of int or None
        Each row's place among the fit's charts, or −1. None if that cannot be told.
    """

    def __init__(
        self, model: FittedModel, records: Records, since: Floats, wanted: Mask, smooth: bool
    ) -> None:
        self.model, self._smooth = model, smooth
        self.places: Ints | None = None
        self._deletion: CaseDeletion | None = None
        encoder = model.summary.encoder
        records = replace(records, changes=records.changes.among(encoder.columns))
        self.changing = list(records.changes.columns)
        frame = records.changes.just_after(records.frame, since)
        self.blanks = encoder.blanks(frame)
        encoded = wanted.copy()
        encoded[records.labeled] = True
        for lacking in self.blanks.values():
            encoded &= ~lacking
        self._terms = encoder.encode(frame if encoded.all() else frame.loc[encoded])
        self._among_terms = np.cumsum(encoded) - 1
        if self.changing:
            for lacking in encoder.blanks(records.frame).values():
                encoded &= ~lacking
        rows = records.labeled[encoded[records.labeled]]
        if len(rows):  # else the blanks are refused, or leave no chart to evaluate
            self._match_charts(records, rows)

    def _match_charts(self, records: Records, rows: Ints) -> None:
        """Find which of these labeled `rows` the model was fitted to, if that can be told."""
        model = self.model
        charts = as_patients(records.take(rows), model.summary.encoder)
        if model.labeled is not None:
            fitted = model.labeled
            places = among(fitted, charts, imputed=model.pooling is not None)
        elif are_all_of(model, charts):
            fitted = charts
            places = np.arange(len(rows))
        else:
            return
        self.places = np.full(len(records.frame), -1)
        self.places[rows] = places
        if places.max(initial=-1) >= 0:
            self._deletion = model.deletion(fitted, self._smooth)

    def predict(self, period: Period, rows: Ints, horizon: int) -> ModelRisks:
        """The risks of a period's patients, who are these `rows` of the cohort."""
        records, since, time = period.records, period.since, period.time
        terms = self._terms[self._among_terms[rows]]
        counts_death = self.model.counts_death(ignore_death=records.death is None)
        ends = (x[:, None] if x.min() < x.max() else x[:1, None] for x in (time, since))
        query = Query(records.frame.index, terms, Horizons(*ends), self._smooth, counts_death)
        prediction = Prediction(self.model, query)
        prediction.refuse_unbounded("evaluate")
        # A whole cohort always has some patients beyond its charts. The result counts them.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            risk = prediction.risks(None)[0, :, 0]
            extrapolated = prediction.extrapolated()[:, 0]
        correction = None
        if self._deletion is not None and self.places is not None:
            places = self.places[rows]
            own = np.flatnonzero(places >= 0)
            if len(own):
                correction = OptimismCorrection.of(
                    self._deletion, risk, terms, since, time, rows=own, charts=places[own]
                )
        return ModelRisks(Risks(risk, ranks(risk.round(_DECIMALS))), correction, extrapolated)


RiskSource: TypeAlias = RiskColumns | FitRisks


def read_models(
    models: Any, records: Records, since: Floats, wanted: Mask, n_horizons: int, smooth: bool
) -> dict[str, RiskSource]:
    """By name, the source of risks for each of the `models` that `evaluate` was given."""
    if not isinstance(models, Mapping):
        models = _by_name(models if isinstance(models, list | tuple) else [models])
    if not models:
        raise DataError("There is no model to evaluate. Give a fit, or a column of risks.")
    out: dict[str, RiskSource] = {}
    for name, model in models.items():
        if isinstance(model, Fit):
            out[name] = FitRisks(model_of(model), records, since, wanted, smooth)
        elif isinstance(model, str):
            if n_horizons > 1:
                raise DataError(
                    f"Column {model!r} can be the risk at only one of the {n_horizons} horizons. "
                    f"Give a column for each, as in {{{name!r}: [first, second]}}. For its AUC "
                    "alone, repeat its name there."
                )
            out[name] = RiskColumns([model], records.frame)
        elif isinstance(model, list | tuple) and [type(x) for x in model] == [str] * n_horizons:
            out[name] = RiskColumns(list(model), records.frame)
        else:
            raise DataError(
                f"A model is a fit, the name of a column of risks, or a list of {n_horizons} such "
                f"name(s), one for each horizon, not this {type(model).__name__}. Put risks in "
                "the table before making the Cohort."
            )
    return out


def _by_name(models: Sequence[Any]) -> dict[Any, Any]:
    """The models by name: a fit's method, a column's own, and for anything else its place."""
    named: dict[Any, Any] = {}
    for place, model in enumerate(models):
        if isinstance(model, Fit):
            named[model.method] = model
        else:
            named[model if isinstance(model, str) else place] = model
    if len(named) < len(models):
        raise DataError("Two of the models have the same name. Give a mapping of names to them.")
    return named
