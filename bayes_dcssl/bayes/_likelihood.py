"""The transformation model's likelihood as a PyMC distribution, and its augmented form.

Everything is a function of u = log Λ(t) + η, and stays in logs until it must leave them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.tensor.random.utils import normalize_size_param
from scipy import sparse

from bayes_dcssl._support._arrays import TINY, Floats, Mask, StratumCodes
from bayes_dcssl._support._errors import DataError, check_r
from bayes_dcssl.bayes._blocks import Baseline, SymbolicBaseline, rows_of, symbolic_of
from bayes_dcssl.bayes._graphs import data
from bayes_dcssl.bayes._hazard import LEAST_RISE, Intervals
from bayes_dcssl.bayes._imputed import ImputedTerms
from bayes_dcssl.bayes._inputs import OF_COHORT
from bayes_dcssl.bayes._posterior import Bases
from bayes_dcssl.data._outcome import Contributions, Outcome
from bayes_dcssl.design._encoder import EncodedRows

# G is continuous at r = 0. With r at this floor it equals exp(u) to rounding for u up to 190, and
# beyond that grows too slowly to overflow. So one graph serves every r, with no branch at zero.
_LEAST_R = 1e-100
# Below this, log(1 − exp(−G(exp(u)))) equals u to rounding.
_DEEP_TAIL = -40.0

# Expected counts that should add up to 1 miss it by rounding alone if they are this near.
_ROUNDING = 1e-9


# --- The transformation model's likelihood as a PyMC distribution.


def _hazard(u: Any, r: Any) -> Any:
    """G(exp(u))."""
    return pt.softplus(u + pt.log(r)) / r


def _log_risk(u: Any, r: Any) -> Any:
    """log(1 − exp(−G(exp(u))))."""
    floored = pt.maximum(u, _DEEP_TAIL)
    return pt.log1mexp(-_hazard(floored, r)) + (u - floored)


@dataclass(frozen=True, eq=False)
class _Fixed:
    """The parts of the distribution that are arrays, not tensors.

    If the model has evidence that was made from some `labels`, no others may be observed.
    """

    bases: Bases
    entry: Floats | None
    stratum: StratumCodes
    weights: Floats | None
    labels: Floats | None = None

    def at(self, times: Floats, rows: Mask) -> tuple[Floats, StratumCodes]:
        return times[rows], None if self.stratum is None else self.stratum[rows]

    def spent(self, eta: Any, r: Any, coef: Any) -> Any:
        """G(V) at entry."""
        if self.entry is None:
            return 0.0
        rows = self.bases.is_positive(self.entry, self.stratum)
        index, curve = data(np.flatnonzero(rows)), SymbolicBaseline(self.bases, coef)
        u = curve.log_cumulative(*self.at(self.entry, rows)) + eta[index]
        return pt.zeros_like(eta)[index].set(_hazard(u, r))


def hazard_at_entry(baseline: Baseline, eta: Any, r: Any) -> Any:
    """G(V) at each patient's entry, which is 0 without delayed entry."""
    curve = symbolic_of(baseline)
    return _Fixed(curve.bases, *rows_of(baseline)).spent(eta, pt.maximum(r, _LEAST_R), curve.coef)


class DoublyCensoredRV(SymbolicRandomVariable):
    """Onsets drawn by inverting the baseline, and then censored through their windows."""

    name = "doubly_censored"
    extended_signature = "[rng],[size],(),(),(k),(),()->[rng],(2)"
    _print_name = ("DoublyCensored", "\\operatorname{DoublyCensored}")
    fixed: _Fixed

    @classmethod
    def rv_op(cls, *parameters: Any, fixed: _Fixed, size: Any = None, rng: Any = None) -> Any:
        size = normalize_size_param(size)
        inner = [parameter.type() for parameter in parameters]
        eta, r, coef, first, last = inner
        draw = pm.Exponential.dist(1.0, shape=eta.shape)
        own_rng = draw.owner.inputs[0]
        r = pt.maximum(r, _LEAST_R)
        spent = r * (draw + fixed.spent(eta, r, coef))
        h = spent + pt.log1mexp(-spent) - pt.log(r) - eta
        onset = SymbolicBaseline(fixed.bases, coef).invert(h, fixed.stratum)
        start = np.array(-np.inf) if fixed.entry is None else fixed.entry
        onset = pt.maximum(onset, data(np.where(start < 0, start, np.nextafter(start, np.inf))))
        lower = pt.where(onset <= first, data(start), pt.minimum(onset, last))
        upper = pt.where(onset > last, np.inf, pt.maximum(onset, first))
        bounds = pt.stack([lower, upper], axis=-1)
        op = cls([own_rng, size.type(), *inner], [draw.owner.outputs[0], bounds])
        op.fixed = fixed
        return op(own_rng if rng is None else rng, size, *parameters)

    def rebuild_rv(self, *parameters: Any, **options: Any) -> Any:
        return self.rv_op(*parameters, fixed=self.fixed, **options)


@_support_point.register(DoublyCensoredRV)
def _no_onset(op: Any, rv: Any, *inputs: Any) -> Any:
    return pt.zeros_like(rv) + np.array([-np.inf, np.inf])


@_logprob.register(DoublyCensoredRV)
def _logp(op: Any, values: Any, *inputs: Any, **options: Any) -> Any:
    [value] = values
    eta, r, coef = inputs[2:5]
    fixed = op.fixed
    if not isinstance(value, Constant) or value.ndim != 2:
        raise TypeError("DoublyCensored needs its observed bounds as a fixed (patients, 2) array.")
    if fixed.labels is not None and not np.array_equal(fixed.labels, value.data):
        raise DataError(
            "This model has evidence from the codes or the design of the review, which was made "
            "for its own outcomes. For other outcomes, build the model again from a cohort of them."
        )
    baseline = SymbolicBaseline(fixed.bases, coef)
    r = pt.maximum(r, _LEAST_R)
    lower, upper = value.data.T
    if not (lower <= upper).all():
        raise DataError("Each row of bounds must be (lower, upper), in order and without NaN.")
    if fixed.entry is not None and (lower < fixed.entry).any():
        raise DataError("With delayed entry, no lower bound may precede the patient's entry.")
    outcome = Outcome(lower, upper, None, fixed.stratum)
    terms = Contributions.of(outcome, fixed.bases.is_positive, fixed.bases.is_finite)
    exact, has_lower = terms.exact, terms.exact | terms.right | terms.interval

    # Rows are picked by status. A switch over all rows would take NaN gradients from the branches
    # that it does not use.
    def u_at(times: Any, rows: Any) -> tuple[Any, Any]:
        index = data(np.flatnonzero(rows))
        return index, baseline.log_cumulative(*fixed.at(times, rows)) + eta[index]

    # Everyone with a lower bound survived to it. For an exact time that makes the density
    # dΛ/Λ · exp(u) G'(exp(u)) exp(−G), in which G' = exp(−r G).
    index, u = u_at(lower, has_lower)
    is_exact = data(exact[has_lower].astype(float))
    logp = pt.zeros_like(eta)[index].set(is_exact * u - (1 + r * is_exact) * _hazard(u, r))
    logp = logp[data(np.flatnonzero(exact))].inc(baseline.log_rate(*fixed.at(upper, exact)))

    index, u = u_at(upper, terms.left)
    logp = logp[index].inc(_log_risk(u, r))

    if terms.interval.any():
        # Given survival to the lower bound, the model holds again with V replaced by
        # (V_upper − V_lower) / (1 + r V_lower).
        index, below = u_at(lower, terms.interval)
        _, above = u_at(upper, terms.interval)
        rise = above - below
        logp = logp[index].inc(_log_risk(above + pt.log1mexp(-rise) - r * _hazard(below, r), r))
    logp += fixed.spent(eta, r, coef)
    return logp if fixed.weights is None else logp * data(fixed.weights)


class DoublyCensored(pm.Distribution):
    """The distribution of censored onsets under the transformation model.

    P(onset > t) = exp(−G(Λ(t) exp(η); r)). A value is a pair of bounds (lower, upper] for each
    patient: equal for an exact time, with −inf below for left censoring and inf above for right
    censoring. The log-likelihood has one entry a patient, and the gamma frailty and Poisson counts
    are integrated out of it. Any strata, delayed entry and weights are those of the baseline's
    own data.

    Parameters
    ----------
    name : str
    eta : tensor, (patients,)
        The linear predictor. Larger means earlier onset.
    baseline : Baseline
    r : float or scalar tensor
    window : (array, array), optional
        First and last visits, through which draws are censored. Without it draws are exact times.
    **kwargs
        As for any PyMC distribution. ``observed`` must be a fixed array.

    Examples
    --------
    >>> with pm.Model(coords=data.coords):
    ...     beta = pm.Normal("beta", 0, 2.5 / data.scale, dims="term")
    ...     DoublyCensored("onset", data.covariates @ beta, spline_baseline(data), r=0,
    ...                    window=data.window, observed=data.bounds)
    """

    rv_type, rv_op = DoublyCensoredRV, DoublyCensoredRV.rv_op

    def __new__(
        cls, name: str, eta: Any, baseline: Baseline, r: Any = 0, window: Any = None, **kwargs: Any
    ) -> Any:
        onset = super().__new__(cls, name, eta, baseline, r, window, **kwargs)
        tie_to_labels(pm.modelcontext(None))
        return onset

    @classmethod
    def dist(
        cls, eta: Any, baseline: Baseline, r: Any = 0, window: Any = None, **kwargs: Any
    ) -> Any:
        """The distribution outside a model, for ``pm.logp`` and ``pm.draw``."""
        eta = pt.as_tensor(eta).astype("float64")
        if eta.ndim != 1:
            raise DataError(f"eta must have one entry a patient, but it has {eta.ndim} dimensions.")
        r = r if isinstance(r, pt.TensorVariable) else data(check_r(r))
        visits = (-np.inf, np.finfo(float).max) if window is None else window
        first, last = (data(np.asarray(visit, dtype=float)) for visit in visits)
        curve = symbolic_of(baseline)
        fixed = _Fixed(curve.bases, *rows_of(baseline))
        return super().dist([eta, r, curve.coef, first, last], fixed=fixed, **kwargs)


def tie_to_labels(model: Any) -> None:
    """Have ``pm.observe`` of other outcomes refused, if the model has evidence made from these."""
    if model.named_vars.keys() & {*OF_COHORT}:
        for rv in model.observed_RVs:
            op, value = rv.owner.op, model.rvs_to_values[rv]
            if isinstance(op, DoublyCensoredRV) and isinstance(value, Constant):
                op.fixed = replace(op.fixed, labels=value.data)


# --- Likelihoods that need only cumulative hazards: the twins of `Intervals` and `ImputedTerms`.

Cumulative = Callable[[EncodedRows], Any]


def cumulative_of(eta: Cumulative, baseline: Baseline, r: Any) -> Cumulative:
    """G(V) for any rows, each at its own time."""
    curve = symbolic_of(baseline)

    def cumulative(rows: EncodedRows) -> Any:
        assert rows.times is not None
        strata = rows.stratum if len(curve.bases.parts) > 1 else None
        u = curve.log_cumulative(rows.times, strata) + eta(replace(rows, times=None))
        return _hazard(u, pt.maximum(r, _LEAST_R))

    return cumulative


def intervals_logp(intervals: Intervals, cumulative: Cumulative) -> Any:
    """Each chart's log-likelihood."""
    accrued = _times(intervals.accrual.matrix, cumulative(intervals.accrual.rows))
    places = np.arange(intervals.accrual.matrix.shape[0])
    lower, upper = (accrued[data(x)] for x in np.split(places, [len(places) - len(intervals.ill)]))
    ill = data(intervals.ill)
    rise = pt.maximum(upper - lower[ill], LEAST_RISE * pt.abs(upper) + 2 * TINY)
    return (-lower)[ill].inc(pt.log1mexp(-rise) - data(intervals.log_width))


def imputed_logp(terms: ImputedTerms, cumulative: Cumulative) -> Any:
    """Each patient's imputed log-likelihood."""
    survival = pt.exp(-_times(terms.accrual.matrix, cumulative(terms.accrual.rows)))
    return pt.log(data(terms.constant) + _times(terms.combination, survival))


def _times(matrix: sparse.coo_array, vector: Any) -> Any:
    rows, columns = (data(x.astype(np.int64)) for x in (matrix.row, matrix.col))
    return data(np.zeros(matrix.shape[0]))[rows].inc(data(matrix.data) * vector[columns])


# --- The gamma-frailty/Poisson form of the model: the density of its complete data.
#
# Given a frailty μ with mean 1 and variance r, a patient's counts are a Poisson process with mean μ
# Λ(t) exp(η), and the onset is the time of the first.


def complete_data_logp(
    eta: Any, baseline: Baseline, r: Any, bounds: Floats, *, frailty: Any, counts: Any
) -> Any:
    """Each patient's joint log-density of their record, frailty and Poisson counts.

    Summed over the counts and integrated over the frailty, it is that of `DoublyCensored`. The part
    that has η and the baseline is linear in both, so at their expectations it is the EM's
    Q-function, up to a constant. Strata and delayed entry are those of the baseline's own data.

    Parameters
    ----------
    eta, baseline, r
        As for `DoublyCensored`. At a fixed r of 0 the frailty has no density, and should be 1.
    bounds : ndarray, (patients, 2)
        The records, as in ``ModelData.bounds``.
    frailty : tensor, (patients,)
    counts : tensor, (patients,) or (patients, jumps)
        Those up to each patient's own time: in all, or at each jump of a step baseline. Later ones
        say nothing, and are left out. The density is 0 unless there is one count at an exact time,
        at least one between two bounds, and none anywhere else.

    Returns
    -------
    tensor, (patients,)
    """
    curve = symbolic_of(baseline)
    entry, stratum, weights = rows_of(baseline)
    if weights is not None:
        raise DataError(
            "Latent frailties and counts cannot honour label_probability, since a weight belongs "
            "to the likelihood with them integrated out. Use DoublyCensored."
        )
    eta, frailty, counts = (pt.as_tensor(x).astype("float64") for x in (eta, frailty, counts))
    if counts.ndim != 1 and (counts.ndim != 2 or curve.bases.is_spline):
        raise DataError("counts must be (patients,), or with a step baseline (patients, jumps).")
    lower, upper = np.asarray(bounds, float).T
    outcome = Outcome(lower, upper, entry, stratum)
    # Where Λ is infinite a count is certain, and only the wait for it says anything.
    onset = curve.bases.is_finite(outcome.upper, stratum)
    intensity = frailty * pt.exp(eta)
    before = _cumulative(curve, outcome, outcome.lower)
    until = _cumulative(curve, outcome, np.where(onset, outcome.upper, outcome.lower))

    if counts.ndim == 1:
        allowed, rise = onset[:, None], until - before
        at_time = curve.log_cumulative(*_at(outcome, outcome.upper, outcome.exact))
        at_time += curve.log_rate(*_at(outcome, outcome.upper, outcome.exact))
        rise = rise[data(np.flatnonzero(outcome.exact))].set(pt.exp(at_time))
        counts, rise = counts[:, None], rise[:, None]
    else:
        allowed, rise = _jumps_between(curve, outcome) & onset[:, None], curve.coef[None]
    mean = pt.where(allowed, intensity[:, None] * rise, 1.0)
    logp = (counts * pt.log(mean) - pt.gammaln(counts + 1)).sum(axis=1) - intensity * until

    total = counts.sum(axis=1)
    possible = pt.where(allowed, counts >= 0, pt.eq(counts, 0)).all(axis=1)
    most = np.where(outcome.exact, 1 + _ROUNDING, np.inf)
    possible &= (total >= onset - _ROUNDING) & (total <= most)
    if isinstance(r, pt.TensorVariable) or check_r(r):
        logp += pm.logp(pm.Gamma.dist(1 / r, 1 / r), frailty, warn_rvs=False)
    return pt.where(possible, logp + hazard_at_entry(baseline, eta, r), -np.inf)


def _at(outcome: Outcome, times: Floats, rows: Mask) -> tuple[Floats, Any]:
    return times[rows], outcome[rows].stratum


def _cumulative(curve: SymbolicBaseline, outcome: Outcome, times: Floats) -> Any:
    """Λ at one time for each patient."""
    rows = curve.bases.is_positive(times, outcome.stratum)
    values = pt.exp(curve.log_cumulative(*_at(outcome, times, rows)))
    return data(np.zeros(len(times)))[data(np.flatnonzero(rows))].set(values)


def _jumps_between(curve: SymbolicBaseline, outcome: Outcome) -> Mask:
    """By patient, the jumps of their own stratum at which their onset may lie."""
    bases, places = curve.bases, np.arange(curve.bases.edges[-1])
    first, last = (bases.index(x, outcome.stratum) for x in (outcome.lower, outcome.upper))
    return (places > (first - outcome.exact)[:, None]) & (places <= last[:, None])
