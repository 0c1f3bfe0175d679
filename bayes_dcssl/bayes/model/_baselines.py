"""The baselines as parts of a PyMC model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_count, suggestion
from bayes_dcssl._support._limits import MAX_JUMPS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._inputs import ModelData
from bayes_dcssl.bayes.model._priors import chosen, data, variable
from bayes_dcssl.bayes.posterior._basis import Basis, SplineBasis, StepBasis
from bayes_dcssl.frequentist.npmle._grid import candidate_times
from bayes_dcssl.frequentist.npmle._likelihood import Likelihood
from bayes_dcssl.frequentist.npmle._solution import Solution

# The weight of the gamma prior on a jump, in events: next to nothing where an exact time speaks
# for the jump, and enough to keep the posterior proper and easy to sample where none does.
_SHAPE_WITH_EVENT, _SHAPE_WITHOUT = 0.01, 1.0


class _Softplus(pm.distributions.transforms.LogExpM1):
    """Λ would be doubly exponential in a log slope, which makes NUTS diverge now and then."""

    name = "softplus"  # PyMC misreads a transform's name if it has an underscore


@dataclass(frozen=True)
class Baseline:
    """A baseline Λ in a PyMC model, from `spline_baseline` or `step_baseline`."""

    _basis: Basis
    _coef: Any

    def log_cumulative(self, times: Floats) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite."""
        basis, times = self._basis, np.asarray(times, dtype=float)
        if not (basis.is_positive(times) & basis.is_finite(times)).all():
            raise DataError(
                "Λ is zero or infinite at some of these times. Choose times in the data."
            )
        if isinstance(basis, SplineBasis):
            return data(basis.matrix(times)) @ self._coef
        return pt.log(pt.cumsum(self._coef))[data(basis.index(times))]

    def _log_rate(self, times: Floats) -> Any:
        """log(dΛ / Λ) at exact times."""
        basis = self._basis
        if isinstance(basis, SplineBasis):
            return pt.log(data(basis.rate_matrix(times)) @ self._coef)
        if not np.isin(times, basis.times).all():
            raise DataError("A step baseline has no jump at some exact times. Use its own data.")
        return (pt.log(self._coef) - pt.log(pt.cumsum(self._coef)))[data(basis.index(times))]

    def _invert(self, h: Any) -> Any:
        """The times at which log Λ reaches `h`."""
        basis = self._basis
        if isinstance(basis, StepBasis):
            k = pt.searchsorted(pt.log(pt.cumsum(self._coef)), h)
            return pt.as_tensor(np.append(basis.times, basis.infinite_from))[k]
        grid, on_grid = pt.as_tensor(basis.grid), (basis.grid_matrix * self._coef).sum(axis=1)
        k = pt.searchsorted(on_grid[1:-1], h)
        along = (h - on_grid[k]) / (on_grid[k + 1] - on_grid[k])
        return pt.maximum(pt.exp(grid[k] + along * (grid[k + 1] - grid[k])) - basis.shift, 0.0)


def spline_baseline(
    model_data: ModelData, *, knots: int = 5, priors: Mapping[str, Any] | None = None
) -> Baseline:
    """Add a monotone spline for log Λ in log t to the current model.

    Its variables are ``intercept``, log Λ at the median onset for average covariates, and
    ``slopes``, per standard deviation of the log onset times.

    Parameters
    ----------
    model_data : ModelData
    knots : int
        The number of interior knots.
    priors : mapping, optional
        For ``intercept`` (default Normal(0, 5)), ``slopes`` (default LogNormal(steepness, 1)), and
        the ``steepness`` of that default (Normal(0, 1)).
    """
    check_count("knots", knots, 0)
    check_names(priors, ["intercept", "steepness", "slopes"])
    basis = SplineBasis.place(model_data._sample.records.outcome, knots)
    pm.modelcontext(None).add_coord("knot", range(basis.size - 1))
    intercept = variable("intercept", chosen(priors, "intercept", pm.Normal.dist(0, 5)))
    if priors and "slopes" in priors:
        check_names(priors, ["intercept", "slopes"])
        slopes = variable("slopes", priors["slopes"], ("knot",), positive=True)
    else:
        # Independent priors would add up to a firm one on the overall slope, and bias any
        # coefficient that trades off against it, such as that of age at entry.
        steepness = variable("steepness", chosen(priors, "steepness", pm.Normal.dist(0, 1)))
        slopes = pm.LogNormal("slopes", steepness, 1, dims="knot", default_transform=_Softplus())
    return Baseline(basis, pt.concatenate([intercept[None], slopes]))


def step_baseline(
    model_data: ModelData, *, priors: Mapping[str, Any] | None = None, every_candidate: bool = False
) -> Baseline:
    """Add a step function for Λ to the current model. Its variable is ``jumps``.

    Parameters
    ----------
    model_data : ModelData
    priors : mapping, optional
        For ``jumps``. The default is a vague gamma around a covariate-free estimate.
    every_candidate : bool
        Allow a jump wherever the NPMLE could have one. By default there are jumps only where the
        covariate-free NPMLE has them, since a posterior cannot set the others to zero.
    """
    check_names(priors, ["jumps"])
    outcome = model_data._sample.records.outcome
    times, infinite_from = candidate_times(outcome)
    nothing = np.empty((len(outcome), 0))
    used = np.ones(len(times), dtype=bool)
    if not every_candidate:
        used = np.isin(times, Solution(outcome, nothing, 0.0).times)
    if used.sum() > MAX_JUMPS:
        raise DataError(
            f"A step baseline for these rows has {used.sum():,} jumps, and the limit is "
            f"{MAX_JUMPS:,}. Use baseline='spline', or fit_npmle."
        )
    likelihood = Likelihood(outcome, nothing, 0.0)
    rough = likelihood.starting_jumps(used.astype(float))[used]
    shape = np.where(likelihood.events[used] > 0, _SHAPE_WITH_EVENT, _SHAPE_WITHOUT)
    pm.modelcontext(None).add_coord("jump_time", times[used])
    prior = chosen(priors, "jumps", None)
    if prior is None:
        prior = pm.Gamma.dist(data(shape), data(shape / rough))
    jumps = variable("jumps", prior, ("jump_time",), positive=True)
    return Baseline(StepBasis(times[used], infinite_from), jumps)


def check_names(priors: Mapping[str, Any] | None, known: list[str]) -> None:
    for name in priors or {}:
        if name not in known:
            raise DataError(f"This model has no prior called {name!r}. {suggestion(name, known)}")
