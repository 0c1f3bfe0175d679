"""The baselines as parts of a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_count, suggestion
from bayes_dcssl._support._limits import MAX_JUMPS
from bayes_dcssl._support._typing import Floats, StratumCodes
from bayes_dcssl.bayes.model._curves import SymbolicBaseline
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._inputs import ModelData, outcome_of
from bayes_dcssl.bayes.model._priors import Softplus, chosen, variable
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.frequentist.npmle._likelihood import Likelihood
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction.baselines._basis import SplineBasis, StepBasis

# Two SDs span risks by the median onset from 1 in 20,000 to certainty.
_INTERCEPT_SD = 5
# The weight of the gamma prior on a jump, in events: next to nothing where an exact time speaks
# for the jump, and enough to keep the posterior proper and easy to sample where none does.
_SHAPE_WITH_EVENT, _SHAPE_WITHOUT = 0.01, 1.0


class Baseline:
    """A baseline Λ in a PyMC model, from `spline_baseline` or `step_baseline`."""

    def __init__(self, bases: Bases, coef: Any, rows: ModelData | None = None) -> None:
        self._curve = SymbolicBaseline(bases, coef)
        self._rows = (
            (None, None, None) if rows is None else (rows.entry, rows.stratum, rows.weights)
        )

    def log_cumulative(self, times: Floats, *, stratum: Any = None) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite.

        With strata, `stratum` is each time's, as an integer.
        """
        return self._curve.log_cumulative(*self._checked(times, stratum))

    def log_hazard(self, times: Floats, *, stratum: Any = None) -> Any:
        """log dΛ as a tensor, at exact onset times: a rate for a spline, and a jump for steps."""
        where = self._checked(times, stratum)
        return self._curve.log_cumulative(*where) + self._curve.log_rate(*where)

    def _checked(self, times: Floats, stratum: Any) -> tuple[Floats, StratumCodes]:
        times = np.asarray(times, dtype=float)
        if stratum is None and len(self._curve.bases.parts) > 1:
            raise DataError(
                "This baseline has strata. Give each time's, as in stratum=data.stratum."
            )
        return times, None if stratum is None else np.broadcast_to(stratum, times.shape)


def symbolic_of(baseline: Baseline) -> SymbolicBaseline:
    return baseline._curve


def rows_of(baseline: Baseline) -> tuple[Floats | None, StratumCodes, Floats | None]:
    """The entries, strata and weights of the patients that it was made for."""
    return baseline._rows


def spline_baseline(
    model_data: ModelData, *, knots: int = 5, priors: Mapping[str, Any] | None = None
) -> Baseline:
    """Add a monotone spline for log Λ in log t to the current model.

    Its variables are ``intercept``, log Λ at the median onset for average covariates, and
    ``slopes``, per standard deviation of the log onset times. Each stratum has its own.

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
    outcome, dims = outcome_of(model_data), _strata_dims(model_data)
    bases = Bases([SplineBasis.place(outcome[rows], knots) for rows in outcome.by_stratum()])
    pm.modelcontext(None).add_coord("knot", range(bases.parts[0].size - 1))
    default = pm.Normal.dist(0, _INTERCEPT_SD)
    intercept = variable("intercept", chosen(priors, "intercept", default), dims)
    if priors and "slopes" in priors:
        check_names(priors, ["intercept", "slopes"])
        slopes = variable("slopes", priors["slopes"], (*dims, "knot"), positive=True)
    else:
        # Independent priors would add up to a firm one on the overall slope, and bias any
        # coefficient that trades off against it, such as that of age at entry.
        steepness = variable("steepness", chosen(priors, "steepness", pm.Normal.dist(0, 1)), dims)
        default = pm.LogNormal.dist(steepness[..., None], 1)
        slopes = variable("slopes", default, (*dims, "knot"), default_transform=Softplus())
    coef = pt.concatenate([intercept[..., None], slopes], axis=-1).ravel()
    return Baseline(bases, coef, model_data)


def _strata_dims(model_data: ModelData) -> tuple[str, ...]:
    if model_data.stratum is None:
        return ()
    pm.modelcontext(None).add_coord("stratum", model_data.coords["stratum"])
    return ("stratum",)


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
    outcome = outcome_of(model_data)
    nothing = np.empty((len(outcome), 0))
    likelihood = Likelihood(outcome, nothing, 0.0)
    used = np.ones(len(likelihood.grid.axis), dtype=bool)
    if not every_candidate:
        used = Solution(outcome, nothing, 0.0).optimum.point.support
    if used.sum() > MAX_JUMPS:
        raise DataError(
            f"A step baseline for these rows has {used.sum():,} jumps, and the limit is "
            f"{MAX_JUMPS:,}. Use baseline='spline', or fit_npmle."
        )
    axis = likelihood.grid.axis[np.flatnonzero(used)]
    rough = likelihood.starting_jumps(used.astype(float))[used]
    shape = np.where(likelihood.events[used] > 0, _SHAPE_WITH_EVENT, _SHAPE_WITHOUT)
    labels: Any = axis.times
    if names := model_data.coords.get("stratum"):
        labels = [f"{names[k]}: {time}" for k, time in zip(axis.stratum, labels, strict=True)]
    pm.modelcontext(None).add_coord("jump_time", labels)
    prior = chosen(priors, "jumps", None)
    if prior is None:
        prior = pm.Gamma.dist(data(shape), data(shape / rough))
    jumps = variable("jumps", prior, ("jump_time",), positive=True)
    parts = zip(axis.spans, axis.infinite_from.tolist(), strict=True)
    bases = Bases([StepBasis(axis.times[span], end) for span, end in parts])
    return Baseline(bases, jumps, model_data)


def check_names(priors: Mapping[str, Any] | None, known: list[str]) -> None:
    for name in priors or {}:
        if name not in known:
            raise DataError(f"This model has no prior called {name!r}. {suggestion(name, known)}")
