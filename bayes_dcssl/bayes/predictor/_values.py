"""Values of a predictor's variables: where to try it, and in what units to sample it."""

from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._draws import interpreted, uncompiled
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
    set_units(model)
    with quiet_backend():
        density = Density(model)
        return density.expand(np.random.default_rng(0).uniform(-1, 1, (TRIALS, len(density.start))))


def set_units(model: Any) -> None:
    """Give each unbounded variable the unit in which the sampler moves it.

    That is at most its prior's spread, so that a covariate in the thousands is no trouble.
    """
    unbounded = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None]
    with suppress(NotImplementedError), np.errstate(all="ignore"):  # a flat prior has no draws
        draw = uncompiled([], unbounded)
        each = zip(*(draw() for _ in range(_PRIOR_DRAWS)), strict=True)
        for rv, values in zip(unbounded, each, strict=True):
            rv.tag.unit = (
                np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0).clip(max=1).ravel()
            )


def parameters_as_data(model: Any) -> None:
    """Make the numbers in the priors `data`, so that other numbers need no compiling."""
    for node in (rv.owner for rv in model.free_RVs if isinstance(rv.owner.op, RandomVariable)):
        for parameter in node.op.dist_params(node):
            leaves = list(graph_inputs([parameter]))
            if all(parameter.broadcastable) and all(isinstance(x, Constant) for x in leaves):
                number = data(float(interpreted([], parameter)().item()))
                node.inputs[node.inputs.index(parameter)] = number.dimshuffle(
                    ["x"] * parameter.ndim
                )
