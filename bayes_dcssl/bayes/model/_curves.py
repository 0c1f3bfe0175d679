"""A baseline as PyTensor graphs: the twin of the NumPy methods of its bases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, StratumCodes
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.posterior._bases import Bases

# More than the range of the arctangent, so that one sorted array can hold every stratum's values.
_APART = 4.0


@dataclass(frozen=True)
class SymbolicBaseline:
    """A baseline whose coefficients are a tensor."""

    bases: Bases
    coef: Any

    def log_cumulative(self, times: Floats, strata: StratumCodes) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite."""
        bases = self.bases
        if not (bases.is_positive(times, strata) & bases.is_finite(times, strata)).all():
            raise DataError(
                "Λ is zero or infinite at some of these times. Choose times in the data."
            )
        if bases.is_spline:
            return self._combine(*bases.terms(times, strata))
        return self._at_jumps()[data(bases.index(times, strata))]

    def log_rate(self, times: Floats, strata: StratumCodes) -> Any:
        """log(dΛ / Λ) at exact times."""
        bases = self.bases
        if bases.is_spline:
            return pt.log(self._combine(*bases.terms(times, strata, rate=True)))
        index = bases.index(times, strata)
        if (np.concatenate([part.times for part in bases.parts])[index] != times).any():
            raise DataError("A step baseline has no jump at some exact times. Use its own data.")
        return (pt.log(self.coef) - self._at_jumps())[data(index)]

    def invert(self, h: Any, strata: StratumCodes) -> Any:
        """The times at which log Λ reaches `h`."""
        parts, own = self.bases.parts, 0 if strata is None else strata
        sought = pt.arctan(h) + _APART * own
        if not self.bases.is_spline:
            of_jumps = np.repeat(np.arange(len(parts)), np.diff(self.bases.edges))
            k = pt.searchsorted(pt.arctan(self._at_jumps()) + _APART * of_jumps, sought)
            times = np.concatenate([np.append(part.times, part.infinite_from) for part in parts])
            return pt.as_tensor(times)[k + own]
        matrices = np.array([part.grid_matrix for part in parts])
        on_grid = (matrices * self.coef.reshape((len(parts), 1, -1))).sum(axis=2)
        keys = pt.arctan(on_grid[:, 1:-1]) + _APART * np.arange(len(parts))[:, None]
        k = pt.searchsorted(keys.ravel(), sought) + 2 * own
        on_grid = on_grid.ravel()
        grid = pt.as_tensor(np.concatenate([part.grid for part in parts]))
        along = (h - on_grid[k]) / (on_grid[k + 1] - on_grid[k])
        shift = np.array([part.shift for part in parts])[own]
        return pt.maximum(pt.exp(grid[k] + along * (grid[k + 1] - grid[k])) - shift, 0.0)

    def _combine(self, places: Any, values: Floats) -> Any:
        if len(self.bases.parts) == 1:
            return data(values.T) @ self.coef
        coef = self.coef[data(places.ravel())].reshape(data(values).shape)
        return (coef * data(values)).sum(axis=0)

    def _at_jumps(self) -> Any:
        """log Λ at each jump. Strata are rows of a padded matrix, so no sum is subtracted."""
        edges = self.bases.edges
        if len(edges) == 2:
            return pt.log(pt.cumsum(self.coef))
        places = edges[:-1, None] + np.arange(np.diff(edges).max())
        used = np.flatnonzero(places < edges[1:, None])
        padded = self.coef[data(places.clip(max=edges[-1] - 1).ravel())].reshape(data(places).shape)
        return pt.log(pt.cumsum(padded, axis=1).ravel()[data(used)])
