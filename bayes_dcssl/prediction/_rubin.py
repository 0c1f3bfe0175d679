"""Rubin's rules for multiple imputation, with their degrees of freedom.

References
----------
Barnard and Rubin (1999), Biometrika 86, 948-955.
Li, Raghunathan and Rubin (1991), Journal of the American Statistical Association 86, 1065-1073.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats

# A floor for the share of the variance that is due to the blanks, as in R's mice.
_LEAST_SHARE = 1e-4


@saved("count", "within", "between", "complete_df")
@dataclass(frozen=True, eq=False)
class Pooling:
    """The mean covariance `within` so many imputations, and what they add `between` them.

    `complete_df` would be the degrees of freedom if nothing were missing.
    """

    count: int
    within: Floats
    between: Floats
    complete_df: float

    @classmethod
    def of(
        cls, estimates: Sequence[Floats], covariances: Sequence[Floats], complete_df: float = np.inf
    ) -> "Pooling":
        count = len(estimates)
        centred = estimates - np.mean(estimates, axis=0)
        between = (1 + 1 / count) * centred.T @ centred / (count - 1)
        return cls(count, np.mean(covariances, axis=0), between, complete_df)

    @property
    def total(self) -> Floats:
        return self.within + self.between

    def freedom(self, weights: Floats) -> tuple[Floats, Floats]:
        """The degrees of freedom and fraction of missing information of each row's combination."""
        added, total = (np.sum(weights @ x * weights, axis=1) for x in (self.between, self.total))
        share = added / np.maximum(total, TINY)
        df = self._with_complete((self.count - 1) / share.clip(_LEAST_SHARE) ** 2, share)
        return df, share + (1 - share) * 2 / (df + 3)

    def wald(self, coef: Floats, places: list[int]) -> tuple[float, float]:
        """The statistic D1, times the number of coefficients, and its p-value from F."""
        own, k = np.ix_(places, places), len(places)
        se = np.sqrt(np.diag(self.within[own]))
        inverse = linalg.pinvh(self.within[own] / np.outer(se, se)) / np.outer(se, se)
        increase = np.sum(self.between[own] * inverse) / k  # the relative increase in variance
        statistic = coef[places] @ inverse @ coef[places] / (1 + increase)
        share = increase / (1 + increase)
        increase = max(increase, _LEAST_SHARE / (1 - _LEAST_SHARE))
        t = k * (self.count - 1)
        if t > 4 and k > 1:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        p_value = special.fdtrc(k, self._with_complete(df, share), statistic / k)
        return float(statistic), float(p_value)

    def _with_complete(self, df: Any, share: Any) -> Floats:
        """Barnard and Rubin's small-sample degrees of freedom, from the large-sample `df`."""
        complete = self.complete_df
        share = np.maximum(share, _LEAST_SHARE)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        return df * observed / (df + observed)
