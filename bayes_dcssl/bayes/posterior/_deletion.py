"""Case deletion by importance sampling.

References
----------
Ionides (2008), Journal of Computational and Graphical Statistics 17, 295-311.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.posterior._draws import Posterior
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.prediction._draws import in_one_new_group
from bayes_dcssl.prediction._survival import Survival, cumulative


@dataclass
class DeletionByDraws:
    """A `CaseDeletion` whose parameters are the weights of the `draws`.

    Without a chart those are its importance weights, truncated as Ionides (2008) advises. `scale`
    is the variance that the charts' likelihood alone would give, over the posterior's.
    """

    draws: Posterior
    strata: list[Posterior]
    labeled: LabeledRows
    efficiency: float
    scale: float

    def __post_init__(self) -> None:
        self.r = float(self.draws.r.mean())

    def influence(self, charts: Ints) -> Floats:
        patients, count = self.labeled.take(charts), len(self.draws)
        log_likelihood = self.draws.log_likelihood(patients).T
        if patients.weights is not None:
            log_likelihood *= patients.weights[:, None]
        weights = np.minimum(special.softmax(-log_likelihood, axis=1), count**-0.5)
        return self.scale * (1 / count - weights / weights.sum(axis=1, keepdims=True))

    def gradient(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        out = self.draws.eta(in_one_new_group(patients)).T
        for k in np.unique(patients.stratum):
            own = patients.stratum == k
            h_since, h = (self.strata[k].h(x[own], None).T for x in (since, time))
            exposure = Survival.of(self.draws.r, out[own], h_since).exposure(cumulative(h))
            out[own] = np.where((h > h_since) & (h < np.inf), exposure, 1.0)
        # A change of weights moves the mean of W by a share of itself, as the correction takes it.
        return out / out.mean(axis=1, keepdims=True)
