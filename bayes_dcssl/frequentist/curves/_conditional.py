"""The risk of onset by one time, given none by an earlier one, with its delta-method interval.

That risk is 1 − exp(−G(W)) with W = (V_time − V_since) / (1 + r V_since) and V = exp(h + η). The
interval is symmetric in log W.
"""

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.transformation import G


def log_exposure(
    h: Floats, h_since: Floats, eta: Floats, r: float
) -> tuple[Floats, Floats, Floats]:
    """log W, and its derivatives in `h` and in `h_since`. Their sum is the derivative in η."""
    with np.errstate(divide="ignore"):
        log_spent = np.log(r) + h_since + eta
    a = -1 / np.expm1(h_since - h)
    b = 1 - a - special.expit(log_spent)
    return h + eta - np.log(a) - np.logaddexp(0, log_spent), a, b


def risk_bounds(log_w: Floats, variance: Floats, r: float, level: float | None) -> Floats:
    """The risk, its lower bound and its upper bound, along a new first axis."""
    margin = special.ndtri((1 + (level or 0.0)) / 2) * np.sqrt(variance.clip(min=0))
    bounds = np.array([log_w, log_w - margin, log_w + margin]).clip(max=MAX_EXPONENT)
    return -np.expm1(-G(np.exp(bounds), r))
