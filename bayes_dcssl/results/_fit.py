"""What every fit can do."""

import warnings
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, check_level, warn
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows, not_saved
from bayes_dcssl.data.sample._summary import Estimate
from bayes_dcssl.prediction._extrapolation import (
    is_flat,
    patients_beyond,
    times_beyond,
    times_passed,
    warn_of_flat_steps,
)
from bayes_dcssl.prediction._horizons import Horizons, Times, read_times
from bayes_dcssl.prediction._standardisation import Errors, average_table, populations, shares_of
from bayes_dcssl.results import _archive
from bayes_dcssl.results._coefficients import Coefficients
from bayes_dcssl.results.journal._equation import Equation, equation_table
from bayes_dcssl.results.journal._forest import plot_forest
from bayes_dcssl.results.journal._incidence import draw_incidence
from bayes_dcssl.results.journal._table import ratio_name

# Times at which an incidence curve is drawn: about one for each pixel.
_POINTS = 600


@dataclass(frozen=True)
class Query:
    """What is asked of a fit. `times` and `since` are as in `Horizons`.

    If `level` is None, the bounds of the answer mean nothing, which can save most of the work.
    """

    times: Floats
    since: Floats
    level: float | None
    smooth: bool
    counts_death: bool


# By stratum, its patients and what is asked about them.
Parts = dict[int, tuple[Any, EncodedRows, Query]]


class Fit(Coefficients):
    """An estimate of the transformation model. A positive coefficient means earlier onset.

    Fits come from the ``fit_`` functions and from `load`. Their constructors are not public.

    Attributes
    ----------
    method : str
        The estimator's name, as `compare` shows it.
    converged : bool
        False if the model of the onset, or of death, gave a `ConvergenceWarning`.
    """

    _kind: ClassVar[str]

    def predict_risk(
        self,
        new: Any,
        times: Times | None = None,
        level: float = 0.95,
        *,
        event_free_at: float | str | None = None,
        within: Times | None = None,
        smooth: bool = False,
        ignore_death: bool = False,
    ) -> pd.DataFrame:
        """The probability of onset by each time, for each patient.

        If the cohort had ``death=``, it is the probability of onset before death.

        Parameters
        ----------
        new : DataFrame, Series or dict
            The columns that the formula uses. A Series, or a dict of values, is one patient.
        times : float or sequence of float
            On the outcome's own scale, such as ages. They may be durations if it was read from
            dates or durations.
        level : float
            The coverage of the pointwise intervals.
        event_free_at : float or str, optional
            A time, or a column of times, at which the patient is known to be event-free. A risk by
            a time before that is blank.
        within : float or sequence of float
            In place of `times`, horizons after each patient's own `event_free_at`. The five-year
            risk at 50 is ``within=5, event_free_at=50``.
        smooth : bool
            Use a smooth baseline in place of a step one. It is more accurate where onsets are
            few or the horizon is short. A spline baseline is smooth already.
        ignore_death : bool
            Give the risk as if nobody died, which is all that a fit without ``death=`` can give.

        Returns
        -------
        pandas.DataFrame
            The index of `new`, repeated for each time, with ``time``, ``risk``, ``lower``,
            ``upper``, and ``extrapolated``, which marks times and covariates that are beyond
            the labeled rows. A fit with ``death=`` adds ``death_counted``. If the cohort had
            ``id=`` and `new` has that column, it comes first.
        """
        check_level(level)
        setting = self._setting
        frame, index = setting.read(new)
        rows, query = self._ask(frame, times, within, event_free_at, smooth, ignore_death)
        (risk, lower, upper), beyond = self._answer(frame.index, rows, replace(query, level=level))
        columns = {"time": np.broadcast_to(query.times, risk.shape), "risk": risk}
        columns |= {"lower": lower, "upper": upper, "extrapolated": beyond}
        if setting.n_deaths is not None:
            columns["death_counted"] = np.full(risk.shape, query.counts_death)
        table = pd.DataFrame(
            {name: values.ravel() for name, values in columns.items()},
            index=index.repeat(risk.shape[1]),
        )
        if frame.index.name != index.name and frame.index.name not in table:
            table.insert(0, frame.index.name, frame.index.repeat(risk.shape[1]))
        return table

    def average_risk(
        self,
        population: Any,
        times: Times | None = None,
        *,
        within: Times | None = None,
        event_free_at: float | str | None = None,
        vary: Mapping[str, Any] | None = None,
        level: float = 0.95,
        smooth: bool = False,
        ignore_death: bool = False,
    ) -> pd.DataFrame:
        """The mean of `predict_risk` over a population, as it is or with some columns set.

        Parameters
        ----------
        population : DataFrame or Cohort
            It is taken as a sample, so the intervals allow for its own size. A cohort that holds
            only charts, with their ``label_probability``, is weighted by that.
        times, within, event_free_at, level, smooth, ignore_death
            As for `predict_risk`.
        vary : mapping, optional
            The values to give everyone in turn, such as ``{"sex": ["female", "male"]}``. With
            several columns, each combination is given.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``estimate``, ``se``, ``lower`` and ``upper``: a row for each value of `vary`,
            then the differences from the first, then the ratios to it. Each is repeated for each
            time. A fit with ``death=`` adds ``death_counted``.
        """
        check_level(level)
        used = self._setting.encoder.columns
        used += [event_free_at] if isinstance(event_free_at, str) else []
        frames = populations(self._setting.read(population)[0], vary, used)
        each, parts = [], []
        for frame in frames.values():
            rows, query = self._ask(frame, times, within, event_free_at, smooth, ignore_death)
            each.append(self._answer(frame.index, rows, query)[0][0])
            parts.append(self._by_stratum(rows, query)[0])
        risks = np.array(each)
        shares = shares_of(population, ~np.isnan(risks))
        errors = self._errors_of_sums(parts, shares)
        horizons = Horizons(query.times, query.since).labels(within is not None)
        table = average_table(list(frames), horizons, risks, shares, errors, level)
        if self._setting.n_deaths is not None:
            table["death_counted"] = query.counts_death
        return table

    def equation(
        self, times: Times | None = None, *, smooth: bool = False, ignore_death: bool = False
    ) -> pd.DataFrame:
        """The coefficients and the baseline as one table, to compute risks without this library.

        The manual's page on reporting has the recipe. A posterior gives its means.

        Parameters
        ----------
        times : float or sequence of float, optional
            Where to give the baseline. By default, at each of its steps, which are patients' own
            times, or along a smooth one. With death, they must be close enough to sum over.
        smooth, ignore_death : bool
            As for `predict_risk`.

        Returns
        -------
        pandas.DataFrame
            ``model``, ``part``, ``term``, ``group``, ``at`` and ``value``.
        """
        setting = self._setting
        at = None if times is None else np.unique(read_times(times, "times", setting.in_years))
        counts_death = setting.counts_death(ignore_death)
        strata = [self._equations(k, smooth, counts_death) for k in range(len(setting.spans))]
        return equation_table(setting.encoder, strata, at)

    def plot(self, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw `table` as a forest plot, or `plot_incidence` if the fit has no terms.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if not len(self._coef):
            return self.plot_incidence(level, ax=ax)
        return plot_forest(self.table(level), ratio_name(self.r), level, ax)

    def plot_incidence(
        self,
        level: float = 0.95,
        *,
        event_free_at: float | None = None,
        smooth: bool = False,
        ignore_death: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw each stratum's incidence and numbers at risk, for a fit such as ``"strata(sex)"``.

        Parameters
        ----------
        level, smooth, ignore_death
            As for `predict_risk`.
        event_free_at : float, optional
            Where the curves start. By default at 0, or with delayed entry, as early as the labeled
            rows allow.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_level(level)
        setting, encoder = self._setting, self._setting.encoder
        if len(self._coef) or encoder.groupings:
            raise DataError(
                "Incidence curves are for a fit with no terms, such as 'strata(sex)' or '1'. To "
                "draw this fit's risks for some patients, give predict_risk's table to plot_risk."
            )
        counts_death = setting.counts_death(ignore_death)
        since, times = setting.stretch(event_free_at, counts_death, _POINTS)
        rows = EncodedRows(np.empty((encoder.n_strata, 0)), [], {}, np.arange(encoder.n_strata))
        query = Query(times[None], np.full((1, 1), since), level, smooth, counts_death)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            risks, beyond = self._answer(pd.RangeIndex(encoder.n_strata), rows, query)
        if beyond.all(axis=1).any():
            raise DataError(
                f"Too few labeled patients of some stratum are under observation at {since:g}. "
                "Give another event_free_at=, or none."
            )
        if self._patients is None:
            warn(str(not_saved("The table of numbers at risk")), DataWarning)
        death = " before death" if counts_death else ", ignoring death"
        quantity = f"Probability of onset{death}" + f"\nif event-free at {since:g}" * (since > 0)
        at_risk = None if self._patients is None else self._patients.at_risk
        risks = np.where(beyond, np.nan, risks)
        return draw_incidence(times, risks, encoder.strata, at_risk, quantity, ax)

    def save(self, path: _archive.PathLike, *, include_patients: bool = False) -> None:
        """Write the fit to one file, for `load`.

        Parameters
        ----------
        path : str or path
        include_patients : bool
            Also keep what belongs to single labeled patients, with their index, so that
            ``influence``, ``check``, ``loo`` and ``frailty`` work after loading.
        """
        _archive.write(path, self._state(include_patients))

    def _ask(
        self,
        frame: pd.DataFrame,
        times: Times | None,
        within: Times | None,
        event_free_at: float | str | None,
        smooth: bool,
        ignore_death: bool,
    ) -> tuple[EncodedRows, Query]:
        setting = self._setting
        asked = Horizons.read(frame, times, within, event_free_at, setting.in_years, setting.dating)
        counts_death = setting.counts_death(ignore_death)
        query = Query(asked.times, asked.since, None, smooth, counts_death)
        return setting.encoder.encode(frame), query

    def _by_stratum(self, rows: EncodedRows, query: Query) -> tuple[Parts, Horizons]:
        """With times that are within round-off of a jump moved onto it."""
        setting = self._setting
        each: list[Any] = rows_by(rows.stratum) if setting.encoder.strata else [slice(None)]
        strata = {k: own for k, own in enumerate(each) if len(rows.stratum[own])}
        jumps = [None if query.smooth else self._jumps(k) for k in strata]
        marks: list[Any] = [*(x for x in jumps if x is not None), *map(astuple, setting.spans)]
        horizons = Horizons(query.times, query.since).onto(np.concatenate(marks))
        return {
            k: (own, rows[own], replace(query, **vars(horizons[own]))) for k, own in strata.items()
        }, horizons

    def _answer(self, index: pd.Index, rows: EncodedRows, query: Query) -> tuple[Floats, Mask]:
        """Risks and their bounds, (3, patients, times), and which are extrapolated."""
        parts, horizons = self._by_stratum(rows, query)
        out = np.empty((3, len(index), horizons.times.shape[1]))
        flat = np.zeros(out.shape[1:], dtype=bool)
        for k, (own, patients, asked) in parts.items():
            out[:, own] = self._risk(k, patients, asked)
            if not query.smooth and (steps := self._jumps(k)) is not None:
                flat[own] = is_flat(Horizons(asked.times, asked.since), steps)
        beyond = times_beyond(horizons, self._setting.spans, rows.stratum, query.counts_death)
        beyond = beyond | patients_beyond(index, rows)[:, None]
        warn_of_flat_steps(index, flat & ~beyond)
        out[:, times_passed(index, horizons)] = np.nan
        return out, beyond

    def _risk(self, stratum: int, rows: EncodedRows, query: Query) -> Floats:
        """Risks and their bounds, (3, patients, times)."""
        raise NotImplementedError

    def _errors_of_sums(self, populations: list[Parts], weights: Floats) -> Errors:
        """Those of each population's sum of risks, with `weights` by patient and time."""
        raise NotImplementedError

    def _equations(self, stratum: int, smooth: bool, counts_death: bool) -> Mapping[str, Equation]:
        """That of "onset", and any of "death"."""
        raise NotImplementedError

    def _jumps(self, stratum: int) -> Floats | None:
        """The times at which a step baseline rises, or None for a smooth one."""
        raise NotImplementedError

    def _centre(self) -> Floats:
        """The mean of the labeled rows' terms."""
        raise NotImplementedError

    def _state(self, include_patients: bool) -> dict[str, Any]:
        setting = replace(self._setting, tally=self._tally())
        estimate = Estimate(
            setting, self.method, self._coef, self._cov, self.converged, self._doubt
        )
        patients = self._patients.state() if include_patients and self._patients else None
        return {"kind": self._kind, "patients": patients} | estimate.state()

    def _labeled(self, purpose: str) -> LabeledRows:
        if self._patients is None:
            raise not_saved(purpose)
        return self._patients


def state_of(fit: Fit, include_patients: bool) -> dict[str, Any]:
    """What `fit.save` writes."""
    return fit._state(include_patients)


def centre_of(fit: Fit) -> Floats:
    return fit._centre()


def has_steps(fit: Fit) -> bool:
    return fit._jumps(0) is not None


def answer(fit: Fit, index: pd.Index, rows: EncodedRows, query: Query) -> tuple[Floats, Mask]:
    """The risks alone, and which are extrapolated."""
    out, beyond = fit._answer(index, rows, query)
    return out[0], beyond
