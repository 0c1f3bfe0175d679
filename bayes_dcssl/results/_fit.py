"""What every fit can do."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support import _saving
from bayes_dcssl._support._display import mark_doubt
from bayes_dcssl._support._errors import DataError, check_count, check_level, listing
from bayes_dcssl._support._saving import state_of
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._flow import Fitted
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.design._prepare import prepare_for
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.prediction._horizons import Times, read_times
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients, standardised_risks
from bayes_dcssl.results._coefficients import Coefficients
from bayes_dcssl.results._plots import plot_forest, plot_incidence
from bayes_dcssl.results._tables import equation_table, ratio_name


class Fit(Coefficients, Fitted):
    """An estimate of the transformation model. A positive coefficient means earlier onset.

    Fits come from the ``fit_`` functions and from `load`. Their constructors are not public.

    Attributes
    ----------
    method : str
        The estimator's name, as `compare` shows it.
    converged : bool
        False if the model of the onset, or of death, gave a `ConvergenceWarning`.
    """

    def predict_risk(
        self,
        new: Any,
        times: Times | None = None,
        level: float = 0.95,
        *,
        event_free_at: float | str | None = None,
        within: Times | None = None,
        smooth: bool = True,
        ignore_death: bool = False,
    ) -> pd.DataFrame:
        """The probability of onset by each time, for each patient.

        If the cohort had ``death=``, it is the probability of onset before death.

        Parameters
        ----------
        new : DataFrame, Series, dict or Cohort
            The columns that the formula uses. A Series, or a dict of values, is one patient.
            A cohort with ``changes=`` gives the values at `event_free_at`.
        times : float or sequence of float
            On the outcome's own scale, such as ages. They may be durations if it was read from
            dates or durations. At most 100,000, and 50 million for all the patients together.
        level : float
            The coverage of the pointwise intervals.
        event_free_at : float or str, optional
            A time, or a column of times, at which the patient is known to be event-free. A risk by
            a time before that is blank.
        within : float or sequence of float
            In place of `times`, horizons after each patient's own `event_free_at`. The five-year
            risk at 50 is ``within=5, event_free_at=50``.
        smooth : bool
            False gives the steps of a step baseline, as R's ``survfit`` does. They are less
            accurate, and give a risk of 0 for a period in which no chart has an onset.
        ignore_death : bool
            Give the risk as if nobody died, which is all that a fit without ``death=`` can give.

        Returns
        -------
        pandas.DataFrame
            The index of `new`, repeated for each time, with ``time``, ``risk``, ``lower``,
            ``upper``, and ``extrapolated``, which marks times and covariates that are beyond
            the labeled rows. A fit with ``death=`` adds ``death_counted``, and one with
            ``changes=`` adds ``covariates_held``. One that failed adds ``converged``, and a risk
            that rests on a term with no finite estimate is blank. If the cohort had ``id=`` and
            `new` has that column, it comes first.
        """
        check_level(level)
        summary = self._model.summary
        frame, index = read_patients(summary, new, event_free_at)
        query = Query.read(self._model, frame, (times, within, event_free_at), smooth, ignore_death)
        prediction = Prediction(self._model, query)
        beyond = prediction.extrapolated()
        risk, lower, upper = prediction.risks(level)
        columns: dict[str, Any] = {"time": query.horizons.times, "risk": risk}
        columns |= {"lower": lower, "upper": upper, "extrapolated": beyond}
        columns |= self._model.flags(query.counts_death)
        table = table_by_patient(columns, frame.index, index)
        return summary.labels.attach(table, level)

    def average_risk(
        self,
        population: Any,
        times: Times | None = None,
        *,
        within: Times | None = None,
        event_free_at: float | str | None = None,
        vary: Mapping[str, Any] | None = None,
        level: float = 0.95,
        smooth: bool = True,
        ignore_death: bool = False,
    ) -> pd.DataFrame:
        """The mean of `predict_risk` over a population, as it is or with some columns set.

        Parameters
        ----------
        population : DataFrame or Cohort
            It is taken as a sample, so the intervals allow for its own size. A cohort that holds
            only charts, with their ``label_probability``, is weighted by that. One with
            ``chart_covariates`` has them imputed, and its charts correct the average.
        times, within, event_free_at, level, smooth, ignore_death
            As for `predict_risk`.
        vary : mapping, optional
            The values to give everyone in turn, such as ``{"sex": ["female", "male"]}``. With
            several columns, each combination is given. There may be 1,000 combinations, and
            20,000 over all the times.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``: a row for each value of `vary`,
            then the differences from the first, then the ratios to it. Each is repeated for each
            time. A fit with ``death=`` adds ``death_counted``.
        """
        check_level(level)
        asked = times, within, event_free_at
        return standardised_risks(self._model, population, asked, vary, level, smooth, ignore_death)

    def recalibrate(
        self,
        cohort: Cohort,
        *,
        slope: bool = True,
        auxiliary: str | Sequence[str] = ITS_OWN,
        missing: str = "raise",
    ) -> "Fit":
        """This fit for another hospital, from its charts and any surrogates.

        The baseline is estimated anew, for that cohort's own strata, and so is any model of death.
        Its group effects are left behind. The intervals allow for the error of both cohorts.

        Parameters
        ----------
        cohort : Cohort
        slope : bool
            Also estimate one factor for all the coefficients. With False they stay as they are.
        auxiliary : str or sequence of str
            As in `fit_ssl`.
        missing : {"raise", "drop"}
            What to do with rows that lack a covariate for which the fit has no indicator.

        Returns
        -------
        RiskFit, or for the illness-death model an IllnessDeathFit

        Notes
        -----
        If only the new cohort has ``death=``, death is modelled by the onset's linear predictor. An
        estimated r is held at its mean.
        """
        if not isinstance(slope, bool | np.bool_):
            raise DataError(f"slope is True to estimate one, or False to keep 1, not {slope!r}.")
        model = self._model
        if not model.hazards(0).onset.equation().is_whole:
            raise DataError(
                "recalibrate needs a fit that is its terms times their coefficients, and this "
                "model is more. Fit it to the new cohort, or fit its linear predictor as a column."
            )
        if not self.converged and np.isnan(variances := np.diag(model.cov)).any():
            raise DataError(
                f"The fit has no finite estimate for {listing(self._terms[np.isnan(variances)])}, "
                "so it cannot be recalibrated. Merge categories, or use fit_risk."
            )
        sample = prepare_for(model.summary.encoder, cohort, auxiliary, missing)
        labels = sample.records.labels.on_scale_of(model.summary.labels)
        sample = replace(sample, records=replace(sample.records, labels=labels))
        return self._recalibrated(sample, bool(slope))

    def _recalibrated(self, sample: Sample, slope: bool) -> "Fit":
        raise DataError("A fit of this kind cannot be recalibrated.")

    def equation(
        self,
        times: Times | None = None,
        *,
        smooth: bool = True,
        ignore_death: bool = False,
        include_patients: bool = False,
    ) -> pd.DataFrame:
        """The coefficients and the baseline as one table, to compute risks without this library.

        The manual's page on reporting has the recipe. A posterior gives its means.

        Parameters
        ----------
        times : float or sequence of float, optional
            Where to give the baseline. By default along the smooth one, or else at each of its
            steps, which are patients' own times. With death, they must be close enough to sum over.
        smooth, ignore_death : bool
            As for `predict_risk`.
        include_patients : bool
            Also give the baseline of a stratum of under 11 charts, which shows their own times.

        Returns
        -------
        pandas.DataFrame
            ``model``, ``part``, ``term``, ``group``, ``at`` and ``value``.
        """
        summary = self._model.summary
        at = None if times is None else np.unique(read_times(times, "times", summary.in_years))
        counts_death = self._model.counts_death(ignore_death)
        table = equation_table(self._model, at, smooth, counts_death, include_patients)
        plain = summary.encoder.design.labels()
        words = dict(zip(plain, summary.encoder.design.labels(summary.labels), strict=True))
        return summary.labels.attach(table, words=words)

    def plot(self, level: float = 0.95, *, ax: Any = None, min_count: int | None = None) -> Any:
        """Draw `table` as a forest plot, or `plot_incidence` if the fit has no terms.

        Counts below `min_count`, or else the cohort's, are hidden.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if not len(self._model.coef):
            return self.plot_incidence(level, ax=ax, min_count=min_count)
        table = self.table(level)
        table.attrs["min_count"] = self._hiding(min_count).summary.labels.min_count
        return self._marked(plot_forest(table, ratio_name(self.r), level, ax))

    def plot_incidence(
        self,
        level: float = 0.95,
        *,
        event_free_at: float | None = None,
        smooth: bool = False,
        ignore_death: bool = False,
        ax: Any = None,
        min_count: int | None = None,
    ) -> Any:
        """Draw each stratum's incidence and numbers at risk, for a fit such as ``"strata(sex)"``.

        Parameters
        ----------
        level, smooth, ignore_death
            As for `predict_risk`, but by default a step baseline is drawn as its steps.
        event_free_at : float, optional
            Where the curves start. By default at 0, or with delayed entry, as early as the labeled
            rows allow.
        ax : matplotlib.axes.Axes, optional
        min_count : int, optional
            Hide smaller counts. By default, the cohort's.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_level(level)
        model = self._hiding(min_count)
        return self._marked(plot_incidence(model, level, event_free_at, smooth, ignore_death, ax))

    def _charts(self) -> tuple[list[str], int, int]:
        summary = self._model.summary
        return summary.encoder.columns, summary.n_labeled, summary.n_idle or 0

    def _hiding(self, min_count: int | None) -> FittedModel:
        if min_count is None:
            return self._model
        check_count("min_count", min_count, 2)
        summary = self._model.summary
        labels = replace(summary.labels, min_count=min_count)
        return replace(self._model, summary=replace(summary, labels=labels))

    def _marked(self, ax: Any) -> Any:
        if not self.converged:
            mark_doubt(ax)
        return ax

    def save(self, path: _saving.PathLike, *, include_patients: bool = False) -> None:
        """Write the fit to one file, for `load`.

        Parameters
        ----------
        path : str or path
        include_patients : bool
            Also keep what belongs to single labeled patients, with their index, so that
            ``influence``, ``check``, ``loo`` and ``frailty`` work after loading. Without it, a
            stratum of under 11 charts is left out, since its baseline shows their own times.
        """
        _saving.write(path, self._state(include_patients))

    def _state(self, include_patients: bool) -> dict[str, Any]:
        model = replace(self._model, method=self.method, converged=self.converged)
        return {"kind": model.kind} | state_of(model.for_saving(include_patients))


def table_by_patient(columns: Mapping[str, Any], ids: pd.Index, index: pd.Index) -> pd.DataFrame:
    """A row for each patient and time. Any `ids` come first, unless they are the `index`."""
    shape = len(index), columns["time"].shape[1]
    values = {name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()}
    table = pd.DataFrame(values, index.repeat(shape[1]))
    if ids.name != index.name and ids.name not in table:
        table.insert(0, ids.name, ids.repeat(shape[1]))
    return table
