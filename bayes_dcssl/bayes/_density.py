"""A model as a compiled function of one vector and some data, which nutpie can call.

Compiling costs far more than sampling. Two models whose log-density graphs are the same, apart
from the values and lengths of their data, use the same machine code.
"""

import ctypes
import functools
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba import types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from bayes_dcssl._support._arrays import Floats, Ints
from bayes_dcssl.bayes._graphs import Opaque, at_draws, data, interpreted, substitute

_DOUBLES = types.CPointer(types.double)
LOGP_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
# nutpie takes any positive status as a point to reject.
_RAISED, NOT_FINITE = 1, 3

# Compiled models kept for reuse: more than a notebook tries, and still a bound on memory.
_MOST_KEPT = 32
# The step of a central difference, near the cube root of the machine's precision.
_STEP = 1e-5
# Relative to the sizes involved: far above rounding and that difference's error, and far below
# what a wrong formula or a wrong address would give.
_VALUE_TOLERANCE, _SLOPE_TOLERANCE = 1e-8, 1e-5
# A vector of whole numbers that is no longer than this may be a shape, which must stay a constant.
_MOST_DIMENSIONS = 4
_compiled: dict[Hashable, Any] = {}
_lock = threading.Lock()


# --- A compiled log-density as a C function, which nutpie's chains call in parallel.
#
# ``nutpie.compile_pymc_model`` does the same job, but its wrappers take several times longer to
# compile than these, anew in every process, and cannot be shared between models.


class NativeDensity:
    """A C function with `LOGP_SIGNATURE`, the table to call it on, and what that points to."""

    def __init__(self, callback: Any, size: int, table: Ints, arrays: Any = None) -> None:
        self.callback, self.size, self.table, self._arrays = callback, size, table, arrays

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The log-density and its gradient, which are NaN if computing them raises an error."""
        x, gradient, value = (
            np.array(x, dtype=float),
            np.full(self.size, np.nan),
            np.full(1, np.nan),
        )
        pointers = [a.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for a in (x, gradient, value)]
        self.callback.ctypes(self.size, *pointers, self.table.ctypes.data)
        return float(value[0]), gradient


def compiled(signature: Any, function: Callable[..., int]) -> Any:
    """`function` as a C function, which Numba keeps on disk if it has anywhere to write."""
    compile_with = functools.partial(numba.cfunc, signature, error_model="numpy")
    try:
        try:
            return compile_with(cache=True)(function)
        except (EOFError, pickle.UnpicklingError):  # a full disk cut an earlier copy short
            FunctionCache(function).flush()
            return compile_with(cache=True)(function)
    except (OSError, RuntimeError):
        return compile_with()(function)


def table_of(arrays: Sequence[Floats]) -> Ints:
    """C-ordered arrays as the tuple that a function from `compile_callback` reads."""
    # Numba lays an array out as two owners (none here), its size, item size, address, shape and
    # strides, each one word; and a tuple as its members, end to end.
    words = [(0, 0, a.size, a.itemsize, a.ctypes.data, *a.shape, *a.strides) for a in arrays]
    return np.array([word for array in words for word in array], dtype=np.uintp)


def compile_callback(function: Any, arrays: Sequence[Floats]) -> Any:
    """Wrap ``function(x, *arrays) -> (logp, gradient)``, for any arrays of these types."""
    data_type = types.Tuple([types.Array(numba.from_dtype(a.dtype), a.ndim, "C") for a in arrays])
    expected = table_of(arrays).nbytes

    def define_load(typing_context: Any, table: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            layout = context.get_value_type(data_type)
            if context.get_abi_sizeof(layout) != expected:
                raise TypeError("Numba lays arrays out in a way that this package does not know")
            return builder.load(builder.bitcast(arguments[0], layout.as_pointer()), typ=layout)

        return data_type(table), generate

    load: Any = intrinsic(define_load)

    @numba.cfunc(LOGP_SIGNATURE)
    def callback(size: int, x: Any, gradient: Any, logp: Any, table: Any) -> int:
        arguments = (numba.carray(x, size),) + load(table)  # noqa: RUF005 (Numba needs the sum)
        try:
            value, slope = function(*arguments)
        except Exception:
            return _RAISED
        logp[0] = total = value.item()
        for i in range(len(slope)):
            gradient[i] = slope[i]
            total += slope[i]
        return 0 if np.isfinite(total) else NOT_FINITE

    return callback


def _copy(size: int, recorded_size: int, x: Any, recorded: Any, table: Any) -> int:
    for i in range(size):
        recorded[i] = x[i]
    return 0


@functools.cache
def copy_callback() -> Any:
    """The function by which nutpie records a draw: here, just the vector itself."""
    return compiled(
        types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr), _copy
    )


# --- A model as a function of one vector and some data, so that what is compiled can be reused.


class Density:
    """The log-density of a model's unconstrained variables, laid end to end.

    Its argument is x, where the vector is ``start + unit * x``.

    Attributes
    ----------
    start, unit : ndarray
        The model's initial point, and the size of a sensible step in each entry.
    slices : dict
        Where each free variable lies in the vector, by name.
    shapes : list of tuple
        Their shapes, in that order.
    """

    def __init__(self, model: Any, *, jacobian: bool = True) -> None:
        self._model, self._logp = model, model.logp(jacobian=jacobian)
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        point = model.initial_point(random_seed=0)
        starts = [point[value.name] for value in self._values]
        self.shapes = [start.shape for start in starts]
        self.start = np.concatenate([start.ravel() for start in starts])
        units = [getattr(rv.tag, "unit", 1.0) for rv in model.free_RVs]
        self.unit = np.concatenate(
            [np.full(start.size, unit) for start, unit in zip(starts, units, strict=True)]
        )
        stops = np.cumsum([start.size for start in starts]).tolist()
        names = [rv.name for rv in model.free_RVs]
        self.slices = dict(zip(names, map(slice, [0, *stops[:-1]], stops), strict=True))

    def own_logp(self, x: Floats) -> float:
        """The model's own log-density, with no compiler's help, or NaN where it raises an error."""
        function = self._interpreted
        try:
            with np.errstate(all="ignore"):
                return float(function(*(part[0, ...] for part in self._parts(x[None]))))
        except Exception:
            return np.nan

    def agrees(self, native: NativeDensity, at: Floats | None = None) -> bool:
        """Whether `native` has the model's value and slope `at` a point, or where chains start."""
        x, direction = np.random.default_rng(0).uniform(-0.5, 0.5, (2, native.size))
        x = x if at is None else at
        below, above = (self.own_logp(x + step * direction) for step in (-_STEP, _STEP))
        value, gradient = native(x + _STEP * direction)[0], native(x)[1]
        if not np.isfinite(above - below):
            return not np.isfinite(value + native(x - _STEP * direction)[0])
        slope, size = (above - below) / (2 * _STEP), 1 + abs(above)
        return bool(
            abs(value - above) <= _VALUE_TOLERANCE * size
            and abs(gradient @ direction - slope) <= _SLOPE_TOLERANCE * (size + abs(slope))
        )

    def compile(self) -> NativeDensity:
        """The log-density and its gradient, by way of PyTensor's Numba back end."""
        logp, inputs = _with_constants_as_data(self._logp, self._values)
        key, leaves = _fingerprint(logp, inputs)
        extents = [
            np.array([where.start, where.stop, *shape])
            for where, shape in zip(self.slices.values(), self.shapes, strict=True)
        ]
        values = [x.owner.inputs[0].data if x.owner else x.get_value() for x in leaves]
        arrays = [np.array(x, order="C") for x in [self.start, self.unit, *extents, *values]]
        with _lock:
            function = _compiled.pop(key, None) or self._compile(logp, inputs, leaves, arrays)
            if key is not None:
                _compiled[key] = function
            if len(_compiled) > _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
        return NativeDensity(function, len(self.start), table_of(arrays), arrays)

    def starts(self, count: int, rng: np.random.Generator) -> list[dict[str, Floats]]:
        """Points for chains to start from, in the form that ``pm.sample`` takes."""
        draws = self.expand(rng.uniform(-1, 1, (count, len(self.start))))
        return [{name: draws[name][k] for name in self.slices} for k in range(count)]

    def expand(self, xs: Floats) -> dict[str, Floats]:
        """The free variables and deterministics, each with one row for each of `xs`."""
        wanted = [*self._model.free_RVs, *self._model.deterministics]
        draws = dict(zip(self._values, self._parts(xs), strict=True))
        results = at_draws(self._model.replace_rvs_by_values(wanted), draws, len(xs))
        return {variable.name: x for variable, x in zip(wanted, results, strict=True)}

    def _parts(self, xs: Floats) -> list[Floats]:
        vectors = self.start + self.unit * xs
        parts = zip(self.slices.values(), self.shapes, strict=True)
        return [vectors[:, where].reshape(len(xs), *shape) for where, shape in parts]

    @cached_property
    def _interpreted(self) -> Any:
        return interpreted(self._values, self._logp)

    def _compile(
        self, logp: Any, inputs: list[Any], leaves: list[Any], arrays: list[Floats]
    ) -> Any:
        x, start, unit = pt.dvectors(3)
        extents, arguments = [pt.lvector() for _ in inputs], [leaf.type() for leaf in leaves]
        vector = start + unit * x
        replace = dict(zip(leaves, arguments, strict=True))
        for value, extent in zip(inputs, extents, strict=True):
            shape = [size or extent[2 + i] for i, size in enumerate(value.type.shape)]
            part = vector[extent[0] : extent[1]].reshape(shape) if shape else vector[extent[0]]
            replace[value] = part.astype(value.dtype)
        logp = pm.pytensorf.rewrite_pregrad(graph_replace(logp, replace, strict=False))
        with self._model:
            function = pm.compile(
                [x, start, unit, *extents, *arguments],
                [logp, pt.grad(logp, x)],
                mode="NUMBA",
                on_unused_input="ignore",
            )
        return compile_callback(function.vm.jit_fn, arrays)


def _with_constants_as_data(output: Any, inputs: list[Any]) -> tuple[Any, list[Any]]:
    """The graph with a user's arrays as data, and inputs of any length.

    Another cohort then needs no compiling, and no patient's value is written into code that
    PyTensor may keep on disk. What follows from constants alone, such as the basis of a Gaussian
    process, is computed here, once.
    """
    opaque = _opaque(output)
    fixed = {x: None for x in ancestors([output], blockers=opaque) if isinstance(x, Constant)}
    for node in toposort([output], blockers=opaque):
        if all(x in fixed for x in node.inputs):
            fixed |= dict.fromkeys(node.outputs)
    arrays = [x for x in fixed if isinstance(x, pt.TensorVariable) and x.ndim]
    lifted = {}
    with np.errstate(all="ignore"):
        values = interpreted([], arrays)()
    for x, value in zip(arrays, values, strict=True):
        if value.size > (1 if x.dtype.startswith("float") else _MOST_DIMENSIONS):
            units = [axis for axis, is_unit in enumerate(x.broadcastable) if is_unit]
            lifted[x] = pt.specify_broadcastable(data(value), *units)
    if not lifted:
        return output, inputs
    loose = [
        x.type.clone(shape=[1 if unit else None for unit in x.broadcastable])() for x in inputs
    ]
    try:
        new = {x: x for x in opaque} | lifted | dict(zip(inputs, loose, strict=True))
        return substitute([output], new)[0], loose
    except (TypeError, ValueError, NotImplementedError):  # some operation needs a constant
        return output, inputs


def _opaque(output: Any) -> set[Any]:
    return {x for x in ancestors([output]) if x.owner and isinstance(x.owner.op, Opaque)}


def _fingerprint(output: Any, inputs: list[Any]) -> tuple[Hashable, list[Any]]:
    """Something equal only for graphs that compute alike, and the graph's data.

    The first is None if the graph has a constant that cannot be known by its content.
    """
    numbers = {variable: i for i, variable in enumerate(inputs)}
    structure: list[Hashable] = [variable.type for variable in inputs]
    opaque = _opaque(output)
    leaves = []
    known = True
    for node in toposort([output], blockers=opaque):
        for variable in node.inputs:
            if variable in numbers:
                continue
            numbers[variable] = len(numbers)
            if variable in opaque or isinstance(variable, SharedVariable):
                leaves.append(variable)
                structure.append(variable.type)
            elif not isinstance(variable, Constant):
                known = False
            elif isinstance(variable.data, np.ndarray | np.generic):
                structure.append((variable.type, variable.data.shape, variable.data.tobytes()))
            elif isinstance(variable.data, int | float | slice | None):
                structure.append((variable.type, repr(variable.data)))
            else:
                known = False
        structure.append((node.op, *(numbers[variable] for variable in node.inputs)))
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(node.outputs)})
    return tuple(structure) if known else None, leaves
