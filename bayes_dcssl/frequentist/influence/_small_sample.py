"""Small-sample corrections to the sandwich variance.

References
----------
MacKinnon and White (1985), Journal of Econometrics 29, 305-325.
"""

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.numerics._whitening import whitener

# A sandwich can be this many of its own SDs too small by chance. Past that, the model is wrong.
_BY_CHANCE = 2.0
# If the terms together rest on more onsets than one over this, the plain sandwich covers 94%, and
# intervals are left as R gives them.
_NEGLIGIBLE = 1 / 16


def corrected_influence(solution: Solution, response: InfluenceMap) -> Floats:
    """Each chart's influence, corrected for its leverage as in HC2 (MacKinnon and White 1985)."""
    return solution.influence(response) / np.sqrt(1 - solution.leverage[:, None])


def sandwich_correction(solution: Solution) -> Floats | None:
    """What the coefficients' plain sandwich lacks: leverage and `shortfall`, or None."""
    if not (solution.converged and len(solution.coef)):
        return None
    design, response = solution.design.unclustered, solution.response()
    lacking, noise = _shortfall(solution, response)
    if noise < _NEGLIGIBLE:
        return None
    corrected = design.covariance(corrected_influence(solution, response))
    return corrected - design.covariance(solution.dfbeta) + lacking


def shortfall(solution: Solution, response: InfluenceMap) -> Floats:
    """What the sandwich lacks of the model's variance, for combinations of the coefficients.

    Where few onsets are expected, as at the end of a spline, a sample that happens to have none is
    far off and yet has small residuals. So the sandwich is raised to the model's variance in each
    direction in which it is lower, by no more than chance explains. That vanishes in large samples,
    whether or not the model holds.
    """
    return _shortfall(solution, response)[0]


def _shortfall(solution: Solution, response: InfluenceMap) -> tuple[Floats, float]:
    """That, and the sum over its directions of one over their effective number of onsets."""
    likelihood, design = solution.likelihood, solution.design.unclustered
    influence = corrected_influence(solution, response)
    whiten = whitener(influence)
    white, to_beta = influence @ whiten, response.to_beta @ whiten
    standard = to_beta * likelihood.scale[:, None]
    information = np.linalg.inv(solution.optimum.information.covariance)
    model = standard.T @ (information - np.diag(likelihood.precision)) @ standard
    unweighted = white / np.sqrt(design.weights[:, None])
    design_effect = design.variance(white).sum() / max(design.variance(unweighted).sum(), TINY)
    ratios, directions = np.linalg.eigh(design_effect * model)

    curvature = solution.optimum.terms.curvature
    expected = np.bincount(likelihood.grid.row, curvature, likelihood.n).clip(min=0)
    squares = ((solution.covariates - solution.centre) @ to_beta @ directions) ** 2
    noise = np.sqrt(expected @ squares**2) / np.maximum(expected @ squares, TINY)
    lacking = np.minimum(ratios - 1, _BY_CHANCE * noise * ratios).clip(min=0)
    back = (white @ directions).T @ influence
    return (back.T * lacking) @ back, float(design_effect * noise @ noise)
