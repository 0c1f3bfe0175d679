"""From how much each chart is worth to its chance of review, and the draw itself."""

import numpy as np
from scipy import optimize

from bayes_dcssl._support._typing import Floats, Ints, Mask

# The search for the level that fills the budget ends at this relative precision.
_PRECISION = 1e-12


def allocate(worth: Floats, before: Floats, unread: Mask, n: float, at_random: float) -> Floats:
    """Each patient's chance in this wave, such that `n` of the `unread` are expected.

    A share `at_random` is spread evenly. The rest brings the chance over all waves, which is
    `before` so far, as near as it can to being in proportion to `worth`.
    """
    rate = n / max(unread.sum(), 1)
    if rate >= 1 or not worth[unread].any():
        return np.full(len(worth), min(rate, 1.0))
    # Nobody is worth nothing, so that any budget can be filled.
    worth = worth / worth.max() + _PRECISION
    room = np.maximum(1 - before, _PRECISION)

    def chance(log_level: float) -> Floats:
        return ((np.exp(log_level) * worth - before) / room).clip(at_random * rate, 1)

    limit = -2 * np.log(_PRECISION)
    if chance(-limit)[unread].sum() >= n:
        return np.full(len(worth), rate)
    return chance(optimize.brentq(lambda x: chance(x)[unread].sum() - n, -limit, limit))


def draw(chance: Floats, rng: np.random.Generator) -> Ints:
    """Rows with just these chances, as many as they add up to, in random order.

    It is systematic sampling from a shuffled list.
    """
    order = rng.permutation(len(chance))
    passed = np.floor(np.cumsum(np.append(rng.random(), chance[order])))
    return rng.permutation(order[np.diff(passed) > 0])
