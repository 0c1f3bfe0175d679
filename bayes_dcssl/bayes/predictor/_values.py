"""Values of a predictor's variables: where to try it, and in what units to sample it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes.model._draws import uncompiled
from bayes_dcssl.bayes.sampler._density import Density

# A property that holds at this many random points holds everywhere but by a fluke.
TRIALS = 3
# These give a prior's spread to about a quarter, and only its order of magnitude matters.
_PRIOR_DRAWS = 24


def trial_values(model: Any) -> dict[str, Floats]:
    """The variables and deterministics at `TRIALS` points like those at which chains start."""
    if discrete := [x.name for x in model.discrete_value_vars]:
        raise DataError(
            f"The predictor's {listing(discrete)} is discrete, which NUTS cannot sample. Use a "
            "continuous prior, such as a horseshoe in place of a spike and slab."
        )
    if not model.free_RVs:
        return {}
    prepare_for_sampling(model)
    with quiet_backend():
        density = Density(model)
        return density.expand(np.random.default_rng(0).uniform(-1, 1, (TRIALS, len(density.start))))


def prepare_for_sampling(model: Any) -> None:
    """Tell `Density` the unit of each unbounded variable, and which constants are parameters.

    The unit is at most the prior's spread, so that a covariate in the thousands is no trouble.
    """
    for rv in model.free_RVs:
        for parameter in rv.owner.op.dist_params(rv.owner):
            _mark(parameter)
    unbounded = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None]
    with suppress(NotImplementedError), np.errstate(all="ignore"):  # a flat prior has no draws
        draw = uncompiled([], unbounded)
        each = zip(*(draw() for _ in range(_PRIOR_DRAWS)), strict=True)
        for rv, values in zip(unbounded, each, strict=True):
            rv.tag.unit = (
                np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0).clip(max=1).ravel()
            )


def _mark(parameter: Any) -> None:
    if isinstance(parameter, pt.TensorConstant):
        parameter.tag.is_parameter = True
    elif (node := parameter.owner) and isinstance(node.op, DimShuffle | Elemwise):
        if len(node.inputs) > 1:  # in arithmetic, a constant may be one that PyTensor simplifies
            return
        _mark(node.inputs[0])
