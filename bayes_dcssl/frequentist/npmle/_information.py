"""The observed information of (β, h), factorised in time linear in the patients."""

from contextlib import suppress

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.frequentist.npmle._grid import Grid
from bayes_dcssl.frequentist.npmle._likelihood import Derivatives, Likelihood
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, floored_inverse

# A banded factorisation costs cells × width². Past this width, or this work (a tenth of a second),
# conjugate gradients are cheaper.
_MAX_BAND, _BAND_WORK = 128, 2e8
# Added to the diagonal, so that a cell whose curvature has underflowed can still be factorised.
_RIDGE = 1e-13
# Tight enough that Newton's own tolerance, not this one, limits the answer.
_CG_TOLERANCE = 1e-11
# Where delayed entry makes the information indefinite, these shares of its negative curvature are
# left out in turn. Without any of it the information is positive, and the step is a sure but short
# one.
_DAMPING = (1e-8, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0)


class Information:
    """The information with h free to rise at the `support` candidates only.

    The candidates from one support point up to the next share a value of h, and form a *cell*.

    Attributes
    ----------
    cell : ndarray
        The cell of each end.
    curvature : ndarray
        The curvature of each end, after any damping.
    drift : ndarray, (cells, p)
        How far the best h falls for a unit increase in each coefficient.
    profile : ndarray, (p, p)
        The information about β once h is profiled out, without any penalty.
    covariance : ndarray, (p, p)
        The β block of the inverse information. It is zero if β is fixed.
    """

    def __init__(self, likelihood: Likelihood, terms: Derivatives, support: Mask) -> None:
        grid, z = likelihood.grid, likelihood.z
        self.support = np.flatnonzero(support)
        self.cell = (np.cumsum(support) - 1)[grid.position]
        self.q = terms.q[self.support]
        self.rise_slope = likelihood.events[self.support] * self.q
        self.curvature = terms.curvature
        for share in _DAMPING if grid.has_entries else ():
            with suppress(np.linalg.LinAlgError):
                self.baseline = self._factorise(grid, terms)
                break
            self.curvature = terms.curvature.copy()
            self.curvature[grid.entries] *= 1 - share
        else:
            self.baseline = self._factorise(grid, terms)
        weighted = z * self.curvature
        cross = np.empty((len(z), len(self.support)))
        for out, column in zip(cross, weighted, strict=True):
            out[:] = self.total(column)
        self.drift = self.baseline.solve(cross.T)
        self.profile = weighted @ z.T - cross @ self.drift
        self.covariance = np.zeros_like(self.profile)
        if not likelihood.is_fixed:
            penalised = self.profile + np.diag(likelihood.precision)
            self.covariance = floored_inverse(penalised, LEAST_INFORMATION * likelihood.n)

    def _factorise(self, grid: Grid, terms: Derivatives) -> "_BaselineBlock":
        return _BaselineBlock(
            self.total(self.curvature),
            (self.rise_slope * (1 + self.q))[1:],
            self.cell[grid.opens],
            self.cell[grid.closes],
            terms.coupling,
        )

    def total(self, values: Floats) -> Floats:
        """Sum `values`, one for each end, by cell."""
        return np.bincount(self.cell, values, len(self.support))

    def solve(self, for_beta: Floats, for_h: Floats) -> tuple[Floats, Floats]:
        """Apply the inverse information to vectors given by their β rows and their h rows."""
        beta = self.covariance @ (for_beta - self.drift.T @ for_h)
        return beta, self.baseline.solve(for_h) - self.drift @ beta


class _BaselineBlock:
    """A diagonal matrix plus weighted squared differences between cells.

    Exact times tie neighbouring cells, so under double censoring the matrix is tridiagonal. An
    interval ties the cells of its two ends. Near ones widen the band; far ones are left to
    conjugate gradients, with the band as the preconditioner.
    """

    def __init__(
        self, diagonal: Floats, neighbours: Floats, opens: Ints, closes: Ints, coupling: Floats
    ) -> None:
        size = len(diagonal)
        diagonal[1:] += neighbours
        diagonal[:-1] += neighbours
        diagonal += _RIDGE
        self._matrix = self._band = None
        if not len(coupling) and size > 1:
            *self._tridiagonal, failed = lapack.dpttrf(diagonal, -neighbours, True, True)
            if failed:
                raise np.linalg.LinAlgError("the baseline's information is singular")
            return
        span = closes - opens
        coupling = coupling * (span > 0)
        diagonal += np.bincount(opens, coupling, size) + np.bincount(closes, coupling, size)
        width = int(max(1, min(span.max(initial=0), _MAX_BAND, np.sqrt(_BAND_WORK / size))))
        if np.sum(span > width) > len(span) / 2:
            width = 1  # a band that misses most intervals is not worth its cost
        near = span <= width
        band = np.zeros((width + 1, size))
        np.subtract.at(band, (span[near], opens[near]), coupling[near])
        band[0] = diagonal
        band[1, :-1] -= neighbours
        self._band = linalg.cholesky_banded(band, lower=True, check_finite=False)
        if not near.all():
            links = sparse.csr_array((coupling, (opens, closes)), shape=(size, size))
            links += sparse.diags_array(neighbours, offsets=1)
            self._matrix = (sparse.diags_array(diagonal) - links - links.T).tocsr()

    def solve(self, vectors: Floats) -> Floats:
        if not vectors.size:
            return vectors
        if self._band is None:
            return lapack.dpttrs(*self._tridiagonal, vectors)[0]
        if self._matrix is None:
            return self._solve_band(vectors)
        if vectors.ndim == 2:
            return np.column_stack([self.solve(column) for column in vectors.T])
        preconditioner = LinearOperator(self._matrix.shape, self._solve_band, dtype=float)
        solution, failed = cg(self._matrix, vectors, rtol=_CG_TOLERANCE, M=preconditioner)
        if failed:
            raise np.linalg.LinAlgError("conjugate gradients did not converge")
        return solution

    def _solve_band(self, vectors: Floats) -> Floats:
        return linalg.cho_solve_banded((self._band, True), vectors, check_finite=False)
