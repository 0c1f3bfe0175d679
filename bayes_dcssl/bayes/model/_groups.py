"""Group effects as part of a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.model._priors import chosen, data, variable
from bayes_dcssl.data.formula._grouping import Grouping


def group_effects(
    grouping: Grouping, places: Ints, varying: Floats, priors: Mapping[str, Any]
) -> Any:
    """Independent, non-centred normal effects, and what they add to each linear predictor."""
    name, dims = grouping.name, (grouping.name, f"{grouping.name}_term")
    pm.modelcontext(None).add_coord(dims[1], grouping.terms)
    size = np.sqrt(np.mean(varying**2, axis=0))
    default = pm.HalfNormal.dist(data(1 / np.where(size > 0, size, 1)))
    sd = variable(f"{name}_sd", chosen(priors, f"{name}_sd", default), dims[1:], positive=True)
    offset = variable(f"{name}_offset", pm.Normal.dist(), dims)
    effect = pm.Deterministic(f"{name}_effect", offset * sd, dims=dims)
    index = data(places)
    return pt.add(*(effect[:, j][index] * data(column) for j, column in enumerate(varying.T)))
