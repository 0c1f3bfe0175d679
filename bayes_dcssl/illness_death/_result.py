"""The results of `fit_illness_death`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._errors import DataError, check_level
from bayes_dcssl._support._progress import tracked
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes._sampled_fit import SampledFit
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.multistate._parameters import TRANSITIONS
from bayes_dcssl.illness_death._checks import run_checks
from bayes_dcssl.illness_death._curves import STATES, log_mortality_ratio, state_probabilities
from bayes_dcssl.illness_death._models import IllnessDeathModel, SampledIllnessDeathModel
from bayes_dcssl.prediction._draws import in_one_new_group
from bayes_dcssl.prediction._horizons import Horizons, Times
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients
from bayes_dcssl.results._fit import Fit, table_by_patient

# Patients, by times, by points, that are taken at once, so as to stay in the processor's cache.
_CHUNK = 50_000
_LOGIT = special.logit, special.expit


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
        if self._model.layout.anchor is None:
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
        problem = self._model.problem(self._model.labeled_for("check()"))
        return run_checks(problem, self._model.summary)

    def _recalibrated(self, sample: Sample, slope: bool) -> Fit:
        from bayes_dcssl.illness_death._recalibrate import recalibrated  # which makes one of these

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
