"""The paper's simulation design."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.synthetic._draw import Draw
from bayes_dcssl.transformation import G, G_inverse

# Gauss-Hermite nodes: far more than a smooth risk needs, and computed once for each design.
_NODES = 80
# Log times between which any quantile lies, even at a large r.
_BRACKET = (-200, 400)


def paper(
    rng: np.random.Generator,
    n: int,
    r: float,
    r_surrogate: float | None = None,
    beta: Sequence[float] = (0.5, -0.3),
    gamma: Sequence[float] | None = None,
    covariate_correlation: float = 0.3,
    error_correlation: float = 0.85,
    censoring_quantiles: tuple[float, float] = (0.2, 0.8),
    n_surrogates: int = 1,
) -> Draw:
    """T = 2 exp(−β'Z + ε), with the surrogates' errors tied to ε by a Gaussian copula."""
    p = len(beta)
    coef = np.array(beta)
    surrogate_coef = np.resize([-0.3, 0.7], p) if gamma is None else np.array(gamma)
    low, high = censoring_quantiles
    if len(surrogate_coef) != p or not 0 < low < high < 1:
        raise DataError("gamma must be as long as beta, and 0 < censoring_quantiles < 1, rising.")
    if not (-1 / max(p - 1, 1) < covariate_correlation < 1 and -1 <= error_correlation <= 1):
        raise DataError("covariate_correlation and error_correlation must be valid correlations.")
    covariance = covariate_correlation + (1 - covariate_correlation) * np.eye(p)
    z = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance).T

    def onset(coef: Floats, score: Floats, r: float) -> Floats:
        return 2 * np.exp(-z @ coef) * G_inverse(-special.log_ndtr(score), r)

    score = rng.standard_normal(n)
    spread = float(np.sqrt(coef @ covariance @ coef))
    first, last = (_quantile(q, spread, r) * rng.uniform(0.5, 1.5, n) for q in (low, high))
    r_surrogate = r if r_surrogate is None else r_surrogate
    surrogates = {}
    for k in range(n_surrogates):
        own = np.sqrt(1 - error_correlation**2) * rng.standard_normal(n)
        name = f"surrogate{k + 1}" if k else "surrogate"
        surrogates[name] = onset(surrogate_coef, error_correlation * score + own, r_surrogate)
    names = [f"z{j + 1}" for j in range(p)]
    return Draw(
        onset=onset(coef, score, r),
        surrogates=surrogates,
        first_visit=np.minimum(first, last),
        last_visit=np.maximum(first, last),
        covariates=dict(zip(names, z.T, strict=True)),
        outcome_columns=("time", "status"),
        time_suffix="time",
        formula=" + ".join(names) or "1",
        truth=dict(zip(names, coef, strict=True)),
    )


@lru_cache
def _quantile(share: float, spread: float, r: float) -> float:
    """A quantile of the paper's T, whose β'Z is normal with standard deviation `spread`."""
    nodes, weights = special.roots_hermitenorm(_NODES)

    def excess(log_time: float) -> float:
        risk = -np.expm1(-G(np.exp(log_time + spread * nodes) / 2, r))
        return risk @ weights / weights.sum() - share

    return float(np.exp(optimize.brentq(excess, *_BRACKET)))
