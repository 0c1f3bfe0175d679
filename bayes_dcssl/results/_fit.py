"""What every fit can do."""

from dataclasses import astuple, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import check_level
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data._table import as_patients
from bayes_dcssl.data.formula._encoder import Rows
from bayes_dcssl.results import _archive
from bayes_dcssl.results._horizons import Horizons, Times
from bayes_dcssl.results._patients import Patients, not_saved
from bayes_dcssl.results._reach import is_flat, patients_beyond, times_beyond, warn_of_flat_steps
from bayes_dcssl.results._setting import Estimate, Setting

_RATIOS = {0.0: "hazard_ratio", 1.0: "odds_ratio"}


@dataclass(frozen=True)
class Question:
    """What is asked of a fit. `times` and `since` are as in `Horizons`.

    If `level` is None, the bounds of the answer mean nothing, which can save most of the work.
    """

    times: Floats
    since: Floats
    level: float | None
    smooth: bool
    counts_death: bool


class Fit(Displayed):
    """An estimate of the transformation model. A positive coefficient means earlier onset.

    Fits come from the ``fit_`` functions and from `load`. Their constructors are not public.

    Attributes
    ----------
    method : str
        The estimator's name, as `compare` shows it.
    converged : bool
        False if fitting gave a `ConvergenceWarning`.
    """

    _kind: ClassVar[str]

    def __init__(self, estimate: Estimate, patients: Patients | None) -> None:
        self._patients = patients
        self._setting, self._coef, self._cov = estimate.setting, estimate.coef, estimate.cov
        self.method, self.converged = estimate.method, estimate.converged

    @property
    def formula(self) -> str:
        return self._setting.encoder.formula

    @property
    def r(self) -> float | None:
        """The transformation parameter, or None if it was estimated."""
        return self._setting.r

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._setting.encoder.design.terms, name="term")

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        return pd.Series(self._coef, self._terms, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, or posterior standard deviations."""
        return pd.Series(np.sqrt(np.diag(self._cov)), self._terms, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance."""
        return pd.DataFrame(self._cov, self._terms, self._terms, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates and intervals by term, with hazard ratios if r = 0 and odds ratios if r = 1."""
        check_level(level)
        table = self._estimates(level)
        if self.r in _RATIOS:
            name = _RATIOS[self.r]
            with np.errstate(over="ignore"):
                ratios = np.exp(table[["estimate", "lower", "upper"]].iloc[: len(self._coef)])
            for i, column in enumerate([name, f"{name}_lower", f"{name}_upper"]):
                table.insert(4 + i, column, ratios.iloc[:, i])
        return table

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
            A time, or a column of times, at which the patient is known to be event-free.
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
            the labeled rows. A fit with ``death=`` adds ``death_counted``.
        """
        check_level(level)
        frame, setting = as_patients(new), self._setting
        asked = Horizons.read(frame, times, within, event_free_at, setting.in_years)
        rows = setting.encoder.encode(frame)
        counts_death = setting.n_deaths is not None and not ignore_death
        question = Question(asked.times, asked.since, level, smooth, counts_death)
        (risk, lower, upper), beyond = self._answer(frame.index, rows, question)
        columns = {"time": np.broadcast_to(asked.times, risk.shape), "risk": risk}
        columns |= {"lower": lower, "upper": upper, "extrapolated": beyond}
        if setting.n_deaths is not None:
            columns["death_counted"] = np.full(risk.shape, counts_death)
        return pd.DataFrame(
            {name: values.ravel() for name, values in columns.items()},
            index=frame.index.repeat(risk.shape[1]),
        )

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

    def _answer(self, index: pd.Index, rows: Rows, question: Question) -> tuple[Floats, Mask]:
        """Risks and their bounds, (3, patients, times), and which are extrapolated."""
        setting = self._setting
        parts: list[Any] = rows_by(rows.stratum) if setting.encoder.strata else [slice(None)]
        strata = {k: own for k, own in enumerate(parts) if len(rows.stratum[own])}
        jumps = {k: None if question.smooth else self._jumps(k) for k in strata}
        marks = [x for x in jumps.values() if x is not None]
        horizons = Horizons(question.times, question.since)
        horizons = horizons.onto(np.concatenate([*marks, *map(astuple, setting.spans)]))

        out = np.empty((3, len(index), horizons.times.shape[1]))
        flat = np.zeros(out.shape[1:], dtype=bool)
        for k, own in strata.items():
            part = horizons[own]
            out[:, own] = self._risk(k, rows[own], replace(question, **vars(part)))
            if (steps := jumps[k]) is not None:
                flat[own] = is_flat(part, steps)
        beyond = times_beyond(horizons, setting.spans, rows.stratum, question.counts_death)
        beyond = beyond | patients_beyond(index, rows)[:, None]
        warn_of_flat_steps(index, flat & ~beyond)
        return out, beyond

    def _estimates(self, level: float) -> pd.DataFrame:
        coef, se = self._coef, np.sqrt(np.diag(self._cov))
        margin = special.ndtri((1 + level) / 2) * se
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = 2 * special.ndtr(-np.abs(coef / se))
        table = {"estimate": coef, "se": se, "lower": coef - margin, "upper": coef + margin}
        return pd.DataFrame(table | {"p_value": p_value}, self._terms)

    def _risk(self, stratum: int, rows: Rows, question: Question) -> Floats:
        """Risks and their bounds, (3, patients, times)."""
        raise NotImplementedError

    def _jumps(self, stratum: int) -> Floats | None:
        """The times at which a step baseline rises, or None for a smooth one."""
        raise NotImplementedError

    def _centre(self) -> Floats:
        """The mean of the labeled rows' terms."""
        raise NotImplementedError

    def _state(self, include_patients: bool) -> dict[str, Any]:
        estimate = Estimate(self._setting, self.method, self._coef, self._cov, self.converged)
        patients = self._patients.state() if include_patients and self._patients else None
        return {"kind": self._kind, "patients": patients} | estimate.state()

    def _labeled(self, purpose: str) -> Patients:
        if self._patients is None:
            raise not_saved(purpose)
        return self._patients

    def _brief(self) -> pd.DataFrame:
        table = self.summary()
        return table.drop(columns=[c for c in table if c.endswith(("_lower", "_upper"))])

    def _notes(self) -> list[str]:
        return [] if self.converged else ["This fit did not converge. Do not rely on it."]

    def _page(self) -> Page:
        setting = self._setting
        r = "r estimated" if setting.r is None else f"r = {setting.r:g}"
        unlabeled = f" and {setting.n_unlabeled:,} unlabeled" if setting.n_unlabeled else ""
        title = f"{self.method}: {self.formula}, {r}, {setting.n_labeled:,} labeled{unlabeled}"
        return Page(title, self._brief(), self._notes() + setting.notes())


def state_of(fit: Fit, include_patients: bool) -> dict[str, Any]:
    """What `fit.save` writes."""
    return fit._state(include_patients)


def setting_of(fit: Fit) -> Setting:
    return fit._setting


def patients_of(fit: Fit) -> Patients | None:
    return fit._patients


def centre_of(fit: Fit) -> Floats:
    return fit._centre()


def has_steps(fit: Fit) -> bool:
    return fit._jumps(0) is not None


def answer(fit: Fit, index: pd.Index, rows: Rows, question: Question) -> tuple[Floats, Mask]:
    """The risks alone, and which are extrapolated."""
    out, beyond = fit._answer(index, rows, question)
    return out[0], beyond


def estimates_of(fit: Fit, level: float) -> pd.DataFrame:
    """The summary without its ratios, which take longer than the rest."""
    return fit._estimates(level)


def full_page(fit: Fit, level: float) -> Page:
    """The printed fit, with its whole summary."""
    return replace(fit._page(), table=fit.summary(level))
