"""A model as a function of one vector and some data, so that what is compiled can be reused.

Compiling costs far more than sampling. Two models whose log-density graphs are the same, apart
from the values of their shared variables, use the same machine code.
"""

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.sampler._native import NativeDensity, compile_callback

# Compiled models kept for reuse: more than a notebook tries, and still a bound on memory.
_MOST_KEPT = 32
_compiled: dict[Hashable, Any] = {}
_lock = threading.Lock()


class Density:
    """The log-density of a model's unconstrained variables, laid end to end.

    Attributes
    ----------
    start, unit : ndarray
        The model's initial point, and the size of a sensible step in each entry.
    slices : dict
        Where each free variable lies in the vector, by name.
    """

    def __init__(self, model: Any, *, jacobian: bool = True) -> None:
        self._model, self._logp = model, model.logp(jacobian=jacobian)
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        point = model.initial_point(random_seed=0)
        starts = [point[value.name] for value in self._values]
        self._shapes = [start.shape for start in starts]
        self.start = np.concatenate([start.ravel() for start in starts])
        units = [getattr(rv.tag, "unit", 1.0) for rv in model.free_RVs]
        self.unit = np.concatenate(
            [np.full(start.size, unit) for start, unit in zip(starts, units, strict=True)]
        )
        stops = np.cumsum([start.size for start in starts]).tolist()
        names = [rv.name for rv in model.free_RVs]
        self.slices = dict(zip(names, map(slice, [0, *stops[:-1]], stops), strict=True))
        structure, self._shared = _fingerprint(self._logp, self._values)
        self._key = (structure, *self._shapes)
        values = [self.start, self.unit, *(shared.get_value() for shared in self._shared)]
        self._data = [np.array(value, order="C") for value in values]

    def compile(self) -> NativeDensity:
        """The log-density and its gradient in x, where the vector is ``start + unit * x``."""
        with _lock:
            function = _compiled.pop(self._key, None) or self._compile()
            _compiled[self._key] = function
            if len(_compiled) > _MOST_KEPT:
                del _compiled[next(iter(_compiled))]
        return NativeDensity(function, len(self.start), self._data)

    def _compile(self) -> Any:
        x, start, unit = (pt.tensor(shape=self.start.shape) for _ in range(3))
        vector, data = start + unit * x, [shared.type() for shared in self._shared]
        parts = zip(self._values, self.slices.values(), self._shapes, strict=True)
        replace = {value: vector[where].reshape(shape) for value, where, shape in parts}
        replace |= dict(zip(self._shared, data, strict=True))
        logp = pm.pytensorf.rewrite_pregrad(graph_replace(self._logp, replace, strict=False))
        with self._model:
            function = pm.compile(
                [x, start, unit, *data],
                [logp, pt.grad(logp, x)],
                mode="NUMBA",
                on_unused_input="ignore",
            )
        return compile_callback(function.vm.jit_fn, self._data)

    def expand(self, xs: Floats) -> dict[str, Floats]:
        """The free variables and deterministics, each with one row for each of `xs`."""
        model, vectors = self._model, self.start + self.unit * xs
        wanted = [*model.free_RVs, *model.deterministics]
        batches = {value: pt.tensor(shape=(None, *value.type.shape)) for value in self._values}
        outputs = vectorize_graph(model.replace_rvs_by_values(wanted), batches)
        function = pytensor.function(
            list(batches.values()), outputs, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        parts = zip(self.slices.values(), self._shapes, strict=True)
        results = function(*(vectors[:, where].reshape(-1, *shape) for where, shape in parts))
        return {
            variable.name: result
            if result.ndim > variable.ndim
            else np.broadcast_to(result, (len(vectors), *result.shape))
            for variable, result in zip(wanted, results, strict=True)
        }


def _fingerprint(output: Any, inputs: list[Any]) -> tuple[Hashable, list[Any]]:
    """Something equal only for graphs that compute alike, and the graph's shared variables."""
    numbers = {variable: i for i, variable in enumerate(inputs)}
    structure: list[Hashable] = [variable.type for variable in inputs]
    shared = []
    for node in toposort([output]):
        for variable in node.inputs:
            if variable in numbers:
                continue
            numbers[variable] = len(numbers)
            if isinstance(variable, SharedVariable):
                shared.append(variable)
                structure.append(variable.type)
            elif isinstance(variable, Constant) and isinstance(variable.data, np.ndarray):
                structure.append((variable.type, variable.data.tobytes()))
            else:
                structure.append((variable.type, repr(getattr(variable, "data", id(variable)))))
        structure.append((node.op, *(numbers[variable] for variable in node.inputs)))
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(node.outputs)})
    return tuple(structure), shared
