"""PyTensor graphs with no compiler: put on other variables, and evaluated at many draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from bayes_dcssl._support._typing import Floats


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
