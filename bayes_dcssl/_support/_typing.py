"""Aliases for arrays and seeds."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in ordinary arithmetic, so these names document it instead.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
# Some rows of an array.
Index = Ints | slice
# Each patient's stratum, or None if there is only one.
StratumCodes = Ints | None
Seed = int | np.random.SeedSequence | np.random.Generator | None
