"""Risks from posterior draws.

Single precision is ample beside the Monte Carlo error, and makes sorting several times faster.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._draws import Posterior
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist.curves._absolute import DeathModel, incidence
from bayes_dcssl.results._fit import Query
from bayes_dcssl.transformation import G

# Patients predicted together, so that their draws stay in the processor's cache.
_CHUNK = 64
# exp overflows single precision at 88. This leaves room to multiply by r.
_MAX_SINGLE_EXPONENT = 70
# Cells for each of the two curves. A risk with death is then summed to about a thousandth of it.
_CELLS = 32


def posterior_risk(
    posterior: Posterior, death: DeathModel | None, rows: EncodedRows, query: Query
) -> Floats:
    """The mean and quantiles of the risk in one stratum, (3, patients, times)."""
    out = np.empty((3, len(rows.covariates), query.times.shape[1]))
    for own, risk in _risk_draws(posterior, death, rows, query):
        place = (risk.shape[2] - 1) * (1 + np.array([-1, 1]) * (query.level or 0.0)) / 2
        below, along = place.astype(int), place % 1
        if query.level is not None:
            risk.sort(axis=2)
        out[0, own] = risk.mean(axis=2, dtype=float)
        bounds = (1 - along) * risk[..., below] + along * risk[..., below + 1]
        out[1:, own] = bounds.transpose(2, 0, 1)
    return out.clip(0, 1)


def total_risk(
    posterior: Posterior, death: DeathModel | None, rows: EncodedRows, query: Query, weights: Floats
) -> Floats:
    """A weighted sum of the patients' risks in one stratum, (times, draws)."""
    parts = _risk_draws(posterior, death, rows, query, jointly=True)
    return np.sum([np.einsum("nt,ntd->td", weights[own], risk) for own, risk in parts], axis=0)


def _risk_draws(
    posterior: Posterior,
    death: DeathModel | None,
    rows: EncodedRows,
    query: Query,
    *,
    jointly: bool = False,
) -> Iterator[tuple[slice, Floats]]:
    """Some patients at a time, and their risks by time and draw."""
    draws, n, times = posterior.for_prediction(), len(rows.covariates), query.times
    r = draws.r.astype(np.float32) if np.ptp(draws.r) else float(draws.r[0])
    dying = None if death is None else _Dying(death, draws, r)

    def h_at(times: Floats) -> Floats:
        return _single(draws.h(times.ravel(), None).T).reshape(*times.shape, -1)

    shared = h_at(times) if len(times) == 1 else None
    since = np.broadcast_to(query.since, (n, 1))
    for start in range(0, n, _CHUNK):
        own = slice(start, start + _CHUNK)
        some = rows[own]
        eta = _single(draws.eta(some.covariates, some.groups, jointly=jointly).T)[:, None]
        h = h_at(times[own]) if shared is None else shared
        h_since = h_at(since[own]) if np.isfinite(since[0, 0]) else np.float32(-np.inf)
        if dying is None:
            risk = -np.expm1(np.minimum(_hazard(h_since + eta, r) - _hazard(h + eta, r), 0))
        else:
            ends = since[own], np.broadcast_to(times, (n, times.shape[1]))[own]
            risk = dying.risk(some.covariates, eta, np.broadcast_arrays(h_since, h, eta)[:2], *ends)
        yield own, risk


class _Dying:
    """Normal draws of the model of death, one beside each draw of the posterior."""

    def __init__(self, death: DeathModel, draws: Posterior, r: Any) -> None:
        self._curve, self._r, p = death.curve, r, len(death.coef)
        # A fixed seed, so that a fit gives the same risks each time, and after it is saved.
        errors = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(death.curve.covariance)), death.curve.covariance, len(draws),
            method="eigh", check_valid="ignore",
        )  # fmt: skip
        self._coef, self._errors = death.coef + errors[:, :p], errors[:, p:]
        [basis], shares = draws.bases.parts, np.linspace(0, 1, _CELLS + 1)
        onsets = (
            basis.times(_CELLS + 1) if draws.bases.is_spline else np.quantile(basis.times, shares)
        )
        deaths = death.curve.times
        evenly = np.linspace(deaths[0], deaths[-1], _CELLS + 1)
        self._grid = np.unique(np.concatenate([onsets, np.quantile(deaths, shares[::2]), evenly]))
        self._onset_h, self._death_h = _single(draws.h(self._grid, None)), self._h(self._grid).T

    def risk(self, covariates: Floats, eta: Floats, h: Any, since: Floats, times: Floats) -> Floats:
        """By patient, time and draw. `h` has the onset's log Λ at `since` and at `times`."""
        relative = _single((covariates - self._curve.centre) @ self._coef.T)
        out = np.zeros(h[1].shape, dtype=np.float32)
        for i, j in zip(*np.nonzero(times > since), strict=True):
            inside = (self._grid > since[i, 0]) & (self._grid < times[i, j])
            start, end = self._h(np.array([since[i, 0], times[i, j]]))
            one = np.column_stack([h[0][i, j], self._onset_h[:, inside], h[1][i, j]])
            two = np.column_stack([start, self._death_h[:, inside], end])
            onset = _hazard(one.T + eta[i], self._r).T
            death = _hazard(two + relative[i, :, None], 0.0)
            curves = (np.exp(np.minimum(x[:, :1] - x, 0)) for x in (onset, death))
            out[i, j] = incidence(*curves)
        return out

    def _h(self, times: Floats) -> Floats:
        h, gradient = self._curve.at(times)
        return _single(h[:, None] + gradient @ self._errors.T)


def _single(values: Floats) -> Floats:
    return values.astype(np.float32, order="C")


def _hazard(u: Floats, r: Any) -> Floats:
    return G(np.exp(np.minimum(u, _MAX_SINGLE_EXPONENT)), r)
