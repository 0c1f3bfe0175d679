"""A compiled log-density as a C function, which nutpie's chains call in parallel.

``nutpie.compile_pymc_model`` does the same job, but its wrappers take several times longer to
compile than these, anew in every process, and cannot be shared between models.
"""

import ctypes
import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from bayes_dcssl._support._typing import Floats, Ints

_DOUBLES = types.CPointer(types.double)
LOGP_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
# nutpie takes any positive status as a point to reject.
_RAISED, NOT_FINITE = 1, 3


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
