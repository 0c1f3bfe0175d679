"""A baseline as PyTensor graphs: the twin of the NumPy methods of its basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.frequentist.curves._basis import Basis, SplineBasis, StepBasis


@dataclass(frozen=True)
class SymbolicCurve:
    """A basis whose coefficients are a tensor."""

    basis: Basis
    coef: Any

    def log_cumulative(self, times: Floats) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite."""
        basis, times = self.basis, np.asarray(times, dtype=float)
        if not (basis.is_positive(times) & basis.is_finite(times)).all():
            raise DataError(
                "Λ is zero or infinite at some of these times. Choose times in the data."
            )
        if isinstance(basis, SplineBasis):
            return data(basis.matrix(times)) @ self.coef
        return pt.log(pt.cumsum(self.coef))[data(basis.index(times))]

    def log_rate(self, times: Floats) -> Any:
        """log(dΛ / Λ) at exact times."""
        basis = self.basis
        if isinstance(basis, SplineBasis):
            return pt.log(data(basis.rate_matrix(times)) @ self.coef)
        if not np.isin(times, basis.times).all():
            raise DataError("A step baseline has no jump at some exact times. Use its own data.")
        return (pt.log(self.coef) - pt.log(pt.cumsum(self.coef)))[data(basis.index(times))]

    def invert(self, h: Any) -> Any:
        """The times at which log Λ reaches `h`."""
        basis = self.basis
        if isinstance(basis, StepBasis):
            k = pt.searchsorted(pt.log(pt.cumsum(self.coef)), h)
            return pt.as_tensor(np.append(basis.times, basis.infinite_from))[k]
        grid, on_grid = pt.as_tensor(basis.grid), (basis.grid_matrix * self.coef).sum(axis=1)
        k = pt.searchsorted(on_grid[1:-1], h)
        along = (h - on_grid[k]) / (on_grid[k + 1] - on_grid[k])
        return pt.maximum(pt.exp(grid[k] + along * (grid[k + 1] - grid[k])) - basis.shift, 0.0)
