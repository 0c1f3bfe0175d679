"""Putting a user's prior in the place of a default one, by name."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._data import data


class Softplus(pm.distributions.transforms.LogExpM1):
    """The softplus transform, for a value in whose logarithm NUTS would diverge now and then."""

    name = "softplus"  # PyMC misreads a transform's name if it has an underscore


def variable(
    name: str,
    prior: Any,
    dims: tuple[str, ...] = (),
    *,
    positive: bool = False,
    scale: Floats | None = None,
    **options: Any,
) -> Any:
    """Add `prior`, an unnamed distribution, to the current model, broadcast to `dims`.

    `scale` is the spread of the column that a coefficient multiplies. It sets the unit in which
    the sampler moves, so that a covariate in the millions is as easy as any other.
    """
    model = pm.modelcontext(None)
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or prior.name is not None or prior.dtype.startswith("int"):
        raise DataError(
            f"The prior for {name!r} must be a continuous PyMC distribution made with .dist(), "
            f"such as pm.{'HalfNormal.dist(1)' if positive else 'Normal.dist(0, 1)'}."
        )
    if _has_hyperprior(prior, model):
        raise DataError(
            f"The prior for {name!r} has another distribution as a parameter. Give it numbers. For "
            "a hyperprior, write the linear predictor in PyMC, and give it as predictor=."
        )
    shape = tuple(len(model.coords[dim]) for dim in dims)
    given = prior.type.shape
    if len(given) > len(shape) or any(
        size not in (None, 1, wanted)
        for size, wanted in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise DataError(
            f"The prior for {name!r} has shape {given}, but the variable has shape {shape}. "
            "Give one value for all its entries, or one for each."
        )
    rv = change_dist_size(prior, tuple(map(data, shape[: len(shape) - prior.owner.op.ndim_supp])))
    rv = model.register_rv(rv, name, dims=dims or None, **options)
    transform = model.rvs_to_transforms[rv]
    if positive and transform is None:
        raise DataError(
            f"{name!r} cannot be negative, so its prior must not allow it. Use a distribution "
            "such as pm.HalfNormal.dist(1) or pm.Gamma.dist(2, 2)."
        )
    if transform is None and scale is not None:
        rv.tag.unit = 1 / scale
    return rv


def _has_hyperprior(prior: Any, model: Any) -> bool:
    """Whether its density is random in what the model lacks. A mixture's components are not."""
    known = set(model.basic_RVs)
    if not rvs_in_graph(list(prior.owner.inputs)) - known:
        return False
    return bool(rvs_in_graph(pm.logp(prior, prior.type(), warn_rvs=False)) - known)


def chosen(priors: Mapping[str, Any] | None, name: str, default: Any) -> Any:
    return (priors or {}).get(name, default)
