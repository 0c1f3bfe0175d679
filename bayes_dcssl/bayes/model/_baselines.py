"""The baselines as parts of a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_count, suggestion
from bayes_dcssl._support._limits import MAX_JUMPS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._curves import SymbolicCurve
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._inputs import ModelData
from bayes_dcssl.bayes.model._priors import chosen, variable
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.frequentist.curves._basis import Basis, SplineBasis, StepBasis
from bayes_dcssl.frequentist.npmle._grid import candidate_times
from bayes_dcssl.frequentist.npmle._likelihood import Likelihood
from bayes_dcssl.frequentist.npmle._solution import Solution

# Two SDs span risks by the median onset from 1 in 20,000 to certainty.
_INTERCEPT_SD = 5
# The weight of the gamma prior on a jump, in events: next to nothing where an exact time speaks
# for the jump, and enough to keep the posterior proper and easy to sample where none does.
_SHAPE_WITH_EVENT, _SHAPE_WITHOUT = 0.01, 1.0


class _Softplus(pm.distributions.transforms.LogExpM1):
    """Λ would be doubly exponential in a log slope, which makes NUTS diverge now and then."""

    name = "softplus"  # PyMC misreads a transform's name if it has an underscore


class Baseline:
    """A baseline Λ in a PyMC model, from `spline_baseline` or `step_baseline`."""

    def __init__(self, basis: Basis, coef: Any) -> None:
        self._curve = SymbolicCurve(basis, coef)

    def log_cumulative(self, times: Floats) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite."""
        return self._curve.log_cumulative(times)

    def log_hazard(self, times: Floats) -> Any:
        """log dΛ as a tensor, at exact onset times: a rate for a spline, and a jump for steps."""
        return self._curve.log_cumulative(times) + self._curve.log_rate(np.asarray(times, float))


def curve_of(baseline: Baseline) -> SymbolicCurve:
    return baseline._curve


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
    basis = SplineBasis.place(Outcome(*model_data.bounds.T), knots)
    pm.modelcontext(None).add_coord("knot", range(basis.size - 1))
    intercept = variable("intercept", chosen(priors, "intercept", pm.Normal.dist(0, _INTERCEPT_SD)))
    if priors and "slopes" in priors:
        check_names(priors, ["intercept", "slopes"])
        slopes = variable("slopes", priors["slopes"], ("knot",), positive=True)
    else:
        # Independent priors would add up to a firm one on the overall slope, and bias any
        # coefficient that trades off against it, such as that of age at entry.
        steepness = variable("steepness", chosen(priors, "steepness", pm.Normal.dist(0, 1)))
        slopes = variable(
            "slopes", pm.LogNormal.dist(steepness, 1), ("knot",), default_transform=_Softplus()
        )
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
    outcome = Outcome(*model_data.bounds.T)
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
