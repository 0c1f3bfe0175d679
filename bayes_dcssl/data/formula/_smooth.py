"""``s()`` in a formula: a penalised natural cubic spline, in the form of a mixed model.

The first column is the covariate itself, less its mean. The others are what a curve adds to a
straight line, scaled so that ∫ f″² is in proportion to the sum of their squared coefficients. One
normal prior on those is then the usual penalty on curvature, and its variance is the smoothness.

References
----------
Wood (2017), Generalized Additive Models: An Introduction with R, second edition.
"""

from typing import Any

import numpy as np
from scipy import interpolate, linalg

from bayes_dcssl._support._errors import check_count
from bayes_dcssl._support._typing import Floats

# A line takes two knots, and a curve one more.
_LEAST_KNOTS = 3
# So many quantiles stand for the rows, in making the columns orthogonal over them.
_QUANTILES = (np.arange(1_000) + 0.5) / 1_000


def s(x: Any, k: int = 10, *, _state: Any = None) -> dict[int, Floats]:
    """The columns for `k` knots, which go on as straight lines beyond them."""
    if getattr(getattr(x, "dtype", None), "kind", "O") not in "fiu" or np.ndim(x) != 1:
        raise TypeError("s() takes one column of numbers")
    x = np.asarray(x, float)
    if not _state:
        _state |= _learn(x[np.isfinite(x)], k)
    spline = _natural(np.asarray(_state["knots"]), np.asarray(_state["values"]))
    inside = x.clip(_state["lower_bound"], _state["upper_bound"])
    columns = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return dict(enumerate(columns.T, 1))


def _learn(x: Floats, k: int) -> dict[str, Any]:
    """The knots, at quantiles of the distinct values, and each column's value at each."""
    check_count("The k of s()", k, _LEAST_KNOTS)
    distinct = np.unique(x)
    if len(distinct) < _LEAST_KNOTS:
        raise ValueError(f"s() needs {_LEAST_KNOTS} or more different values, so leave it off")
    knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
    scaled = (knots - x.mean()) / x.std()
    # f″ is linear between the knots and 0 at the ends, so its square has a simple integral.
    gaps = np.diff(scaled)
    overlap = np.diag(gaps[1:] + gaps[:-1]) / 3 + np.diag(gaps[1:-1], -1) / 6
    basis = _natural(scaled, np.eye(len(knots)))
    curves = np.linalg.pinv(linalg.cholesky(overlap, lower=True).T @ basis(scaled[1:-1], 2))

    rows = basis((np.quantile(x, _QUANTILES) - x.mean()) / x.std())
    lines = np.column_stack([np.ones(len(knots)), scaled])
    curves -= lines @ np.linalg.lstsq(rows @ lines, rows @ curves)[0]
    _, sizes, directions = np.linalg.svd(rows @ curves, full_matrices=False)
    curves = curves @ directions.T * np.sqrt(len(rows) / np.sum(sizes**2))
    values = np.column_stack([knots - x.mean(), curves * np.where(curves[-1] < 0, -1, 1)])
    bounds = {"lower_bound": float(knots[0]), "upper_bound": float(knots[-1])}
    return {"knots": knots.tolist(), "values": values.tolist()} | bounds


def _natural(knots: Floats, values: Floats) -> Any:
    return interpolate.CubicSpline(knots, values, bc_type="natural")
