"""Array aliases."""

from typing import Any

from numpy.typing import NDArray

# NumPy's stubs lose the dtype in ordinary arithmetic, so these names document it instead.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
