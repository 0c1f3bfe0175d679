"""Values of a predictor's variables: where to try it, and in what units to sample it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._graphs import interpreted, substitute, uncompiled
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.predictor._graph import Graph
from bayes_dcssl.bayes.sampler._density import Density

# A property that holds at this many random points holds everywhere but by a fluke.
TRIALS = 3
# These give a prior's spread, or a slope's, to about a quarter. Only its order matters.
_PRIOR_DRAWS = 24


def trial_values(graph: Graph) -> dict[str, Floats]:
    """The variables and deterministics at `TRIALS` points like those at which chains start."""
    model = graph.model
    if discrete := [x.name for x in model.discrete_value_vars]:
        raise DataError(
            f"The predictor's {listing(discrete)} is discrete, which NUTS cannot sample. Use a "
            "continuous prior, such as a horseshoe in place of a spike and slab."
        )
    if not model.free_RVs:
        return {}
    set_units(model, graph.eta, len(model.coords["patient"]))
    with quiet_backend():
        density = Density(model)
        return density.expand(np.random.default_rng(0).uniform(-1, 1, (TRIALS, len(density.start))))


def set_units(model: Any, eta: Any, count: int) -> None:
    """Give each unbounded variable the unit in which the sampler moves it.

    It is at most the prior's spread, and moves the η of the `count` patients apart by at most
    about 1. So a covariate in the thousands is no trouble, whatever its prior.
    """
    rvs, noise = model.free_RVs, pt.vector()
    values = [rv.type() for rv in rvs]
    total = substitute([eta], dict(zip(rvs, values, strict=True)))[0] @ noise
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PRIOR_DRAWS, count))
    with suppress(NotImplementedError), np.errstate(all="ignore"):  # a flat prior has no draws
        draw = uncompiled([], rvs)
        draws = zip(*(draw() for _ in range(_PRIOR_DRAWS)), strict=True)
        quartiles = [np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in draws]
        slope = interpreted([noise, *values], pt.grad(total, values, disconnected_inputs="ignore"))
        middle = [x[1, ...] for x in quartiles]
        slopes = zip(*(slope(x - x.mean(), *middle) for x in signs), strict=True)
        for rv, own, (low, _, high) in zip(rvs, slopes, quartiles, strict=True):
            if model.rvs_to_transforms[rv] is None:
                by_eta = np.sqrt(count / np.mean(np.square(own), axis=0))
                rv.tag.unit = np.fmin(np.fmin(high - low, by_eta), 1).ravel()


def parameters_as_data(model: Any) -> None:
    """Make the numbers in the priors `data`, so that other numbers need no compiling."""
    for node in (rv.owner for rv in model.free_RVs if isinstance(rv.owner.op, RandomVariable)):
        for parameter in node.op.dist_params(node):
            leaves = list(graph_inputs([parameter]))
            if all(parameter.broadcastable) and all(isinstance(x, Constant) for x in leaves):
                number = data(float(interpreted([], parameter)().item()))
                place = node.inputs.index(parameter)
                node.inputs[place] = number.dimshuffle(["x"] * parameter.ndim)
