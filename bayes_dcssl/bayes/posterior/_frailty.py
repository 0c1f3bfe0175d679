"""The latent variables of the gamma-frailty/Poisson form, given a patient's record."""

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.transformation import G, G_inverse

# Keeps the gamma's shape finite at r = 0, where its draw is then replaced by 1.
_LEAST_VARIANCE = 1e-100
# NumPy refuses a Poisson mean near the largest integer.
_MOST_COUNTS = 1e15


def draw_latent(
    v_lower: Floats, v_upper: Floats, r: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Exact draws of each frailty, and of the Poisson count up to the patient's own time.

    The first count falls at some V between the bounds. Given it, the frailty is gamma with shape
    1/r + 1 and rate 1/r + V, and further counts up to the upper bound are Poisson. A patient with
    no upper bound has no count, and a frailty with shape 1/r.
    """
    onset = v_upper < np.inf
    v_upper = np.where(onset, v_upper, v_lower)
    first = G_inverse(draw_hazard(G(v_lower, r), G(v_upper, r), rng), r)
    variance = np.maximum(r, _LEAST_VARIANCE)
    frailty = rng.gamma(1 / variance + onset, 1 / (1 / variance + first))
    frailty = np.where(r > 0, frailty, 1.0)
    mean = np.clip(frailty * (v_upper - first), 0, _MOST_COUNTS) * (v_upper > v_lower)
    return frailty, onset + rng.poisson(mean)


def draw_hazard(lower: Floats, upper: Floats, rng: np.random.Generator) -> Floats:
    """G(V) at onset, which is a standard exponential, drawn between two bounds."""
    return lower - np.log1p(rng.random(lower.shape) * np.expm1(lower - upper))
