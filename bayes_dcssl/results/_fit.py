"""What every fit can do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import DataError, DataWarning, check_level, listing, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._table import Clock, as_frame, find, refuse
from bayes_dcssl.results import _archive
from bayes_dcssl.results._setting import Estimate

_RATIOS = {0.0: "hazard_ratio", 1.0: "odds_ratio"}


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

    def __init__(self, estimate: Estimate) -> None:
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
        times: float | Sequence[float] | Floats,
        level: float = 0.95,
        *,
        event_free_at: float | str | None = None,
    ) -> pd.DataFrame:
        """The probability of onset by each time, for each patient.

        Parameters
        ----------
        new : DataFrame
            The columns that the formula uses.
        times : float or sequence of float
            On the outcome's own scale, such as ages.
        level : float
            The coverage of the pointwise intervals.
        event_free_at : float or str, optional
            A time, or a column of times, at which the patient is known to be event-free. The
            five-year risk at 50 is ``times=55, event_free_at=50``.

        Returns
        -------
        pandas.DataFrame
            The index of `new`, repeated for each time, with ``time``, ``risk``, ``lower``,
            ``upper``, and ``extrapolated``, which marks times that the labeled rows do not reach.
        """
        check_level(level)
        frame, at = as_frame(new), _read_times(times, "times")
        since = self._read_since(frame, at, event_free_at)
        risk, lower, upper = self._risk(frame, at, since, level)
        start, end = self._setting.start, self._setting.end
        beyond = np.zeros(risk.shape, dtype=bool)
        outside = []
        for time in (at, since):
            flagged = (time > end) | ((time > 0) & (time < start))
            beyond |= flagged
            outside += np.unique(time[flagged]).tolist()
        if outside:
            warn(
                f"Times beyond the data: {listing([float(f'{t:.6g}') for t in outside])}. The "
                f"labeled rows span {start:.6g} to {end:.6g}, so these risks are marked as "
                "extrapolated.",
                DataWarning,
            )
        columns = {"risk": risk, "lower": lower, "upper": upper, "extrapolated": beyond}
        return pd.DataFrame(
            {"time": np.tile(at, len(frame))} | {k: v.ravel() for k, v in columns.items()},
            index=frame.index.repeat(len(at)),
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

    def _estimates(self, level: float) -> pd.DataFrame:
        coef, se = self._coef, np.sqrt(np.diag(self._cov))
        margin = special.ndtri((1 + level) / 2) * se
        with np.errstate(divide="ignore", invalid="ignore"):
            p_value = 2 * special.ndtr(-np.abs(coef / se))
        table = {"estimate": coef, "se": se, "lower": coef - margin, "upper": coef + margin}
        return pd.DataFrame(table | {"p_value": p_value}, self._terms)

    def _risk(self, new: pd.DataFrame, times: Floats, since: Floats, level: float) -> Floats:
        """Risks and their bounds, (3, patients, times). `since` is a column; −inf for none."""
        raise NotImplementedError

    def _state(self, include_patients: bool) -> dict[str, Any]:
        estimate = Estimate(self._setting, self.method, self._coef, self._cov, self.converged)
        return {"kind": self._kind} | estimate.state()

    @staticmethod
    def _read_since(frame: pd.DataFrame, times: Floats, given: float | str | None) -> Floats:
        if given is None:
            return np.full((1, 1), -np.inf)
        if isinstance(given, str):
            column = find(frame, given)
            since = Clock(frame, None, None).read(column)
            refuse(column, np.isnan(since), "is blank", "Fill it in or remove these rows.")
            too_early = len(since) > 0 and times.max() < since.min()
        else:
            since = _read_times(given, "event_free_at")
            if len(since) > 1:
                raise DataError("event_free_at takes one time, or the name of a column.")
            too_early = times.min() < since[0]
        if too_early:
            raise DataError(
                f"times={listing(times.tolist())} starts before event_free_at={given!r}. Both are "
                "on the outcome's scale: the five-year risk at 50 is times=55, event_free_at=50."
            )
        return since[:, None]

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
        return Page(title, self._brief(), self._notes())


def state_of(fit: Fit, include_patients: bool) -> dict[str, Any]:
    """What `fit.save` writes."""
    return fit._state(include_patients)


def estimates_of(fit: Fit, level: float) -> pd.DataFrame:
    """The summary without its ratios, which take longer than the rest."""
    return fit._estimates(level)


def full_page(fit: Fit, level: float) -> Page:
    """The printed fit, with its whole summary."""
    return replace(fit._page(), table=fit.summary(level))


def not_saved(what: str) -> DataError:
    return DataError(
        f"{what} needs the patients' rows, and this fit was saved without them. Fit again, or "
        "save with include_patients=True."
    )


def index_state(index: pd.Index) -> list[Any]:
    """An index as JSON can hold it."""
    return [label if isinstance(label, int | str) else str(label) for label in index.tolist()]


def _read_times(times: Any, argument: str) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{argument} must be finite and not negative, such as 60, not {times!r}.")
    return values
