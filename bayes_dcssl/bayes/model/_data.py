"""Arrays that enter a graph without becoming part of its form."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize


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
