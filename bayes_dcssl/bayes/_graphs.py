"""PyTensor graphs without a compiler: their data, their values, and a user's function."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.multivariate import ICARRV
from pymc.pytensorf import rvs_in_graph
from pytensor.compile.mode import Mode
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.rewriting.basic import register_specialize

from bayes_dcssl._support._arrays import TINY, Floats
from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._inputs import PredictorData, PredictorFunction, times_of

# A cumulative hazard such as −log(π + (1 − π) S) may start this far below 0 by rounding alone.
_ROUNDING = 1e-12


IN_ORDER = (
    "To choose the groups and their order, make the column a pandas Categorical whose levels are "
    "the rows of your matrix of neighbours."
)


# --- Arrays that enter a graph without becoming part of its form.


class Opaque(TypeCastingOp):
    """A constant whose values and lengths are hidden while a model is built.

    To PyMC it is as fixed as any constant. A shared variable would not be: PyMC 5 redraws every
    variable that depends on one, unless the trace has a copy of it. `Density` makes each of these
    an argument of the compiled code, which so serves other data of any size.
    """

    # Two that happen to hold equal values must not be merged.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def make_node(self, constant: Any) -> Any:
        return Apply(
            self, [constant], [pt.tensor(dtype=constant.dtype, shape=(None,) * constant.ndim)]
        )

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def c_code(self, *arguments: Any) -> str:
        """PyTensor's cache of C code needs operations that are equal after pickling."""
        raise NotImplementedError


@register_specialize("cxx_only")
@node_rewriter([Opaque])
def local_reveal_opaque(fgraph: Any, node: Any) -> list[Any] | None:
    """Once a graph is being compiled to C for these data alone, they may as well be constants.

    A length of 1 stays hidden, since PyTensor would take it as one to broadcast.
    """
    return None if 1 in node.inputs[0].type.shape else node.inputs


@register_funcify_and_cache_key(Opaque)
def _never_cached(op: Opaque, **options: Any) -> tuple[Any, None]:
    """Numba writes a graph's constants into its code, and PyTensor stores that code on disk.

    It does not if any operation lacks a key. That keeps patients' times out of its cache.
    """
    return numba_njit(lambda x: x), None


def data(array: Any) -> Any:
    """An array or a number as an `Opaque` tensor."""
    # PyTensor sees through a view of a scalar, but not through an index.
    opaque = Opaque()(pt.constant(np.array(array, order="C", ndmin=1)))
    return opaque if np.ndim(array) else opaque[0]


# --- PyTensor graphs with no compiler: put on other variables, and evaluated at many draws.


def interpreted(inputs: list[Any], outputs: Any) -> Any:
    """A function that NumPy evaluates just as it is written, and that takes no time to make."""
    return pytensor.function(inputs, outputs, mode=Mode("py", None), on_unused_input="ignore")


def uncompiled(inputs: list[Any], outputs: Any, seed: int = 0) -> Any:
    """As `interpreted`, but any random variable is drawn anew."""
    mode = Mode("py", "fast_compile")
    return pm.compile(inputs, outputs, random_seed=seed, mode=mode, on_unused_input="ignore")


def at_draws(outputs: list[Any], draws: Mapping[Any, Floats], count: int) -> list[Floats]:
    """Each output, with a row for each of the `count` draws of the variables that it rests on."""
    batches = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in draws}
    function = interpreted(list(batches.values()), vectorize_graph(outputs, batches))
    with np.errstate(all="ignore"):
        results = function(*(np.asarray(values, x.dtype) for x, values in draws.items()))
    return [
        np.broadcast_to(result, (count, *result.shape[result.ndim - output.ndim :]))
        for output, result in zip(outputs, results, strict=True)
    ]


def substitute(outputs: list[Any], replacements: Mapping[Any, Any]) -> list[Any]:
    """The graphs with some variables replaced, and each type that follows inferred afresh.

    Unlike PyTensor's own functions, it never copies a replacement, which would make a random
    variable another one, and it lets one replaced variable depend on another.
    """
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(x, x) for x in node.inputs]
        if any(x is not y for x, y in zip(inputs, node.inputs, strict=True)):
            for old, remade in zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True):
                new.setdefault(old, remade)
    return [new.get(x, x) for x in outputs]


def at_centres(outputs: list[Any]) -> list[Floats]:
    """Some graphs' values, with each random variable at the centre of its prior.

    That needs no draw, which a flat prior or an ICAR does not have.
    """
    centres: dict[Any, Any] = {}
    for node in toposort(outputs):
        if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
            rv = node.default_output()
            [centres[rv]] = substitute([support_point(rv).astype(rv.dtype)], centres)
    return uncompiled([], substitute(outputs, centres))()


def shape_of(tensor: Any) -> tuple[int, ...]:
    return np.shape(at_centres([tensor])[0]) if None in tensor.type.shape else tensor.type.shape


def shapes_in(model: Any) -> dict[str, tuple[int, ...]]:
    """Each random variable's shape, observed or not."""
    values = at_centres([*model.free_RVs, *(model.rvs_to_values[x] for x in model.observed_RVs)])
    return {rv.name: np.shape(x) for rv, x in zip(model.basic_RVs, values, strict=True)}


# --- One call of a user's function: its variables, and η as a function of them.


def call(function: PredictorFunction, patients: PredictorData) -> Any:
    """η, with the function's variables added to the current model.

    The η of a cumulative hazard is its logarithm, at each patient's own time.
    """
    result = function(patients)
    if (times := times_of(patients)) is None:
        if callable(result):
            raise DataError("This returns a function, so give it as cumulative_hazard=.")
        return _by_patient(result, len(patients), "η")
    if not callable(result):
        raise DataError(
            "cumulative_hazard= must return a function of a tensor of times, as in return "
            "lambda t: pt.exp(baseline.log_cumulative(t) + eta). For η alone, use predictor=."
        )
    hazard = _by_patient(result(data(times)), len(patients), "a cumulative hazard")
    return pt.log(pt.where((hazard <= 0) & (hazard > -_ROUNDING), TINY, hazard))


def _by_patient(result: Any, count: int, what: str) -> Any:
    if not isinstance(result, pt.TensorVariable) and not np.ndim(result):
        raise DataError(f"The function must return {what}, one value a patient, not {result!r}.")
    values = pt.as_tensor(result).astype("float64")
    if values.ndim != 1 or values.type.shape[0] not in (None, count):
        raise DataError(
            f"The function must return one value for each patient in its argument, but for "
            f"{count:,} it gave the shape {values.type.shape}. Take every column from that "
            "argument, as in data.covariates @ beta or data.encode('bmi')[:, 0] * slope."
        )
    return values


def check_variables(model: Any, shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse variables that PyMC would sample, and give a wrong posterior for."""
    for name, shape in shapes.items():
        for dim, size in zip(model.named_vars_to_dims.get(name, ()), shape, strict=False):
            if (levels := model.coords.get(dim)) is not None and len(levels) != size:
                raise DataError(
                    f"{name!r} has {size:,} entries along {dim!r}, which has {len(levels):,}: "
                    f"{listing(levels)}. {IN_ORDER}"
                )
        node = model[name].owner
        if isinstance(node.op, ICARRV) and rvs_in_graph(node.op.dist_params(node)):
            raise DataError(
                f"{name!r} is an ICAR with a random sigma. PyMC leaves sigma out of its "
                "normalising constant, so sigma would come out far too large. Multiply instead, as "
                "in sd * pm.ICAR(name, W=W, dims=...)."
            )


class Graph:
    """A function that has been called for some patients, in a model of its own."""

    def __init__(self, function: PredictorFunction, data: PredictorData) -> None:
        with quiet_backend(), pm.Model(coords=data.coords, model=None) as model:
            self.model, self.eta = model, call(function, data)
        self.variables = {rv.name: rv for rv in model.free_RVs}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return shapes_in(self.model)

    def along(self, dim: str) -> list[str]:
        """The free variables that have a dimension."""
        return [k for k in self.variables if dim in self.model.named_vars_to_dims.get(k, ())]

    def at(self, draws: Mapping[str, Floats], count: int, typical: Collection[str] = ()) -> Floats:
        """η as (draws, patients). `typical` is as in `of`."""
        eta = self.of(self.variables, typical) if typical else self.eta
        [values] = at_draws([eta], {rv: draws[name] for name, rv in self.variables.items()}, count)
        return values

    def deterministics(self, draws: Mapping[str, Floats], count: int) -> dict[str, Floats]:
        own = self.model.deterministics
        given = {rv: draws[name] for name, rv in self.variables.items()}
        return {x.name: y for x, y in zip(own, at_draws(own, given, count), strict=True)}

    def of(self, variables: Mapping[str, Any], typical: Collection[str]) -> Any:
        """η in terms of other `variables`, with the `typical` ones at their priors' centres."""
        own = {rv: rv.type.filter_variable(variables[k]) for k, rv in self.variables.items()}
        for name, rv in self.variables.items():
            if name in typical:
                [centre] = substitute([support_point(rv)], own)
                own[rv] = rv.type.filter_variable(centre.astype(rv.dtype))
        return substitute([self.eta], own)[0]

    def draw(
        self, names: list[str], given: Mapping[str, Floats], count: int, seed: int
    ) -> dict[str, Floats]:
        """Draws of some variables from their priors, at each of the `given` draws of the others."""
        others = {rv: rv.type() for name, rv in self.variables.items() if name not in names}
        outputs = substitute([self.variables[name] for name in names], others)
        function = uncompiled(list(others.values()), outputs, seed)
        rows = [function(*(given[rv.name][i, ...] for rv in others)) for i in range(count)]
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
