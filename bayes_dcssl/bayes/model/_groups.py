"""Group effects as part of a PyMC model.

References
----------
Fay and Herriot (1979), Journal of the American Statistical Association 74, 269-277.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._priors import Softplus, chosen, variable
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.frequentist.evidence._codes import CodeEffects

# The shape of the LKJ prior. At 2 it is vague, yet keeps a correlation away from ±1.
_LKJ_SHAPE = 2.0
# The agreement is the cosine of an angle, whose half-normal prior has this SD in radians. A uniform
# angle is what normal priors on a regression's slope and on its residual SD imply, and this one
# only leans toward agreeing.
_ANGLE_SD = 1.5
# The codes determine each shared shift to about 1, so this prior is all but flat.
_SHIFT_SD = 10.0
# The sampler moves in the angle's logarithm below this, and in the angle itself above it.
ANGLE_UNIT = 0.1


def group_effects(
    grouping: Grouping,
    places: Ints,
    varying: Floats,
    priors: Mapping[str, Any],
    *,
    correlated: bool,
    codes: CodeEffects | None,
    information: Floats | None = None,
) -> Any:
    """Non-centred normal effects, and what they add to each linear predictor.

    Given the data's rough `information` about each, they are centred as far as it warrants.
    """
    name, dims = grouping.name, (grouping.name, f"{grouping.name}_term")
    pm.modelcontext(None).add_coord(dims[1], grouping.terms)
    size = np.sqrt(np.mean(varying**2, axis=0))
    unit = 1 / np.where(size > 0, size, 1)
    default = pm.HalfNormal.dist(data(unit))
    sd = variable(f"{name}_sd", chosen(priors, f"{name}_sd", default), dims[1:], positive=True)
    if information is None:
        standard = variable(f"{name}_offset", pm.Normal.dist(), dims)
    else:
        stretch = pt.sqrt(1 + sd**2 * data(information))
        standard = variable(f"{name}_offset", pm.Normal.dist(0, stretch), dims) / stretch
    if codes is not None:
        standard = _given_codes(grouping, standard, codes, unit)
    if correlated and grouping.pairs:
        standard = standard @ _correlation_factor(grouping).T
    effect = pm.Deterministic(f"{name}_effect", standard * sd, dims=dims)
    return (effect[data(places)] * data(varying)).sum(axis=1)


def _given_codes(grouping: Grouping, offset: Any, codes: CodeEffects, unit: Floats) -> Any:
    """Standard normal effects, given each group's estimated effect on the surrogate.

    That estimate is a true effect, whose SD is `spread`, plus an error of known precision. The true
    effects on the onset and on the surrogate have the correlation `agreement`. This is Fay and
    Herriot's model with a covariate that is measured with error, so a group with few patients is
    all but left to the population.
    """
    model = pm.modelcontext(None)
    name, count = grouping.name, codes.estimate.shape[1]
    dims, directions = (f"{name}_coded_term",), f"{name}_direction"
    model.add_coords({dims[0]: grouping.terms[:count], directions: range(codes.shared.shape[2])})
    spread = variable(f"{name}_spread", pm.HalfNormal.dist(data(unit[:count])), dims)
    shift = variable(f"{name}_shift", pm.Normal.dist(0, _SHIFT_SD), (directions,))
    prior = pm.HalfNormal.dist(_ANGLE_SD / ANGLE_UNIT)
    link = variable(f"{name}_link", prior, dims, default_transform=Softplus())
    agreement = pm.Deterministic(f"{name}_agreement", pt.cos(ANGLE_UNIT * link), dims=dims)
    link.tag.seen_through = agreement.name  # chains may rightly be a whole turn apart

    gap = data(codes.estimate) - (data(codes.shared) * shift).sum(axis=2)
    precision = data(codes.precision)
    information = precision / (1 + spread**2 * precision)
    logp = -(gap**2 * information + pt.log1p(spread**2 * precision)).sum() / 2
    pm.Potential(f"{name}_codes", logp)
    slope = agreement * spread * information
    coded = offset[:, : data(count)]
    return coded.set(slope * gap + pt.sqrt(1 - slope * agreement * spread) * coded)


def _correlation_factor(grouping: Grouping) -> Any:
    """The Cholesky factor of an LKJ correlation matrix, from its partial correlations."""
    name, size, dims = grouping.name, len(grouping.terms), (f"{grouping.name}_pair",)
    pm.modelcontext(None).add_coord(dims[0], grouping.pairs)
    rows, columns = np.tril_indices(size, -1)
    shape = data(_LKJ_SHAPE + (size - 2 - columns) / 2)
    partial = 2 * variable(f"{name}_partial", pm.Beta.dist(shape, shape), dims) - 1
    below = data(np.zeros((size, size)))[data(rows), data(columns)].set(partial)
    left_over = pt.exp(pt.log1p(-(below**2)) @ data(np.tri(size, k=-1).T) / 2)
    factor = (below + data(np.eye(size))) * left_over
    pairs = (factor[data(rows)] * factor[data(columns)]).sum(axis=1)
    pm.Deterministic(f"{name}_correlation", pairs, dims=dims)
    return factor
