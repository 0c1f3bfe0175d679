"""A compiled log-density as a C function, which nutpie's chains call in parallel.

``nutpie.compile_pymc_model`` does the same job, but its wrappers take several times longer to
compile than these, anew in every process, and cannot be shared between models.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from bayes_dcssl._support._typing import Floats

_DOUBLES = types.CPointer(types.double)
# nutpie takes a positive status as a point to reject, and a negative one as a reason to stop.
_NOT_FINITE, _RAISED = 3, -1


class NativeDensity:
    """A function from `compile_callback`, with the data that it is to be called on."""

    def __init__(self, callback: Any, size: int, arrays: Sequence[Floats]) -> None:
        self.callback, self.size, self._arrays = callback, size, arrays
        # Numba lays an array out as two owners (none here), its size, item size, address, shape
        # and strides, each one word; and a tuple as its members, end to end.
        words = [(0, 0, a.size, a.itemsize, a.ctypes.data, *a.shape, *a.strides) for a in arrays]
        self.table = np.array([word for array in words for word in array], dtype=np.uintp)

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The log-density and its gradient."""
        x, gradient, value = np.array(x, dtype=float), np.empty(self.size), np.empty(1)
        pointers = [a.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for a in (x, gradient, value)]
        if self.callback.ctypes(self.size, *pointers, self.table.ctypes.data) == _RAISED:
            raise RuntimeError("The model's log-density raised an error. Try model.debug().")
        return float(value[0]), gradient


def compile_callback(kernel: Any, arrays: Sequence[Floats]) -> Any:
    """Wrap ``kernel(x, *arrays) -> (logp, gradient)``, for any C-ordered arrays of these types."""
    data_type = types.Tuple([types.Array(numba.from_dtype(a.dtype), a.ndim, "C") for a in arrays])

    def define_load(typing_context: Any, table: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            layout = context.get_value_type(data_type)
            return builder.load(builder.bitcast(arguments[0], layout.as_pointer()), typ=layout)

        return data_type(table), generate

    load: Any = intrinsic(define_load)

    @numba.cfunc(types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr))
    def callback(size: int, x: Any, gradient: Any, logp: Any, table: Any) -> int:
        arguments = (numba.carray(x, size),) + load(table)  # noqa: RUF005 (Numba needs the sum)
        try:
            value, slope = kernel(*arguments)
        except Exception:
            return _RAISED
        logp[0] = total = value.item()
        for i in range(len(slope)):
            gradient[i] = slope[i]
            total += slope[i]
        return 0 if np.isfinite(total) else _NOT_FINITE

    return callback


@functools.cache
def copy_callback() -> Any:
    """The function by which nutpie records a draw: here, just the vector itself."""

    @numba.cfunc(types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr))
    def callback(size: int, recorded_size: int, x: Any, recorded: Any, table: Any) -> int:
        for i in range(size):
            recorded[i] = x[i]
        return 0

    return callback
