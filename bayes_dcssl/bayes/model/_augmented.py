"""The gamma-frailty/Poisson form of the model: the density of its complete data.

Given a frailty μ with mean 1 and variance r, a patient's counts are a Poisson process with mean
μ Λ(t) exp(η), and the onset is the time of the first.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_r
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.bayes.model._baselines import Baseline, rows_of, symbolic_of
from bayes_dcssl.bayes.model._curves import SymbolicBaseline
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._likelihood import hazard_at_entry
from bayes_dcssl.data._outcome import Outcome

# Expected counts that should add up to 1 miss it by rounding alone if they are this near.
_ROUNDING = 1e-9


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
