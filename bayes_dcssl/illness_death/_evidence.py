"""What the cohort and the design of the review add to a posterior, as a Gaussian factor."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.evidence._factor import gaussian_factor
from bayes_dcssl.frequentist.multistate._supervised import Estimate


@dataclass(frozen=True)
class Evidence:
    """As `GaussianFactor`, in all the parameters. The charts' likelihood is raised to `power`."""

    name: str
    estimate: Floats
    slope: Floats
    precision: Floats
    power: float

    @classmethod
    def of(cls, charts: Estimate, cohort: Estimate | None) -> Self:
        """The factor that brings the charts' posterior to the mean and variance of an estimate.

        That is the `cohort`'s, or else the charts' own. With unequal weights, the likelihood is
        first made no tighter than the estimate in any direction.
        """
        problem, best = charts.problem, cohort or charts
        unit, units = problem.unit, np.outer(problem.unit, problem.unit)
        before, after = charts.inverse / units, best.influence.covariance / units
        power = 1.0
        if np.ptp(problem.weights):
            power = min(1 / linalg.eigvalsh(after, before).max(), 1.0)
        prior = problem.precision * units
        before = np.linalg.inv(power * (np.linalg.inv(before) - prior) + prior)
        # The prior moves a tempered likelihood's mode further than it moved the estimate.
        pull = before @ prior @ ((charts.theta - problem.mean) / unit)
        mode = charts.theta - (1 - power) * pull * unit
        slope, precision = gaussian_factor((mode - best.theta) / unit, before, after, before)
        name = "review_design" if cohort is None else "unlabeled"
        return cls(name, mode, slope / unit, precision / units, power)
