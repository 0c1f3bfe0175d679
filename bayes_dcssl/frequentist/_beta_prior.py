"""The default prior of the coefficients: one on the linear predictor, so the same in any basis.

It is Zellner's g-prior, which gives every standardised combination of the terms one SD. That alone
would be far too wide for a rare category, whose column hardly varies. So each category's mean
linear predictor also has a normal prior about the overall mean.
"""

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._layout import Term

# For each SD of a combination of terms. It rules out only ratios above about 150.
_TERMS_SD = 2.5
# This rules out ratios above about 50. Any wider, and a category with no onset among eight patients
# would seem to be protected, since most of its prior would lie where nobody has the onset.
_CATEGORY_SD = 2.0
# Standardised values that agree to this many places differ by rounding alone.
_DECIMALS = 9
# In recalibrating, the SD about the old slope. It matters only with a handful of onsets.
SLOPE_SD = 1.0


def beta_covariance(covariates: Floats, terms: list[Term]) -> Floats:
    """The prior's covariance, for a design matrix and the terms that its columns belong to."""
    scale = covariates.std(axis=0)
    z = (covariates - covariates.mean(axis=0)) / scale
    precision = z.T @ z / len(z) / _TERMS_SD**2
    for category in _categories(z, terms):
        means = np.array([np.bincount(category, x) for x in z.T]) / np.bincount(category)
        precision += means @ means.T / _CATEGORY_SD**2
    root = np.linalg.inv(np.linalg.cholesky(precision)) / scale
    return root.T @ root


def _categories(z: Floats, terms: list[Term]) -> list[Ints]:
    """Each patient's level, for each factor or cross of factors whose levels have free effects."""
    found: dict[frozenset[str], Ints] = {}
    for names in dict.fromkeys(frozenset(term.columns) for term in terms):
        places = [place for term in terms if names >= set(term.columns) for place in term.places]
        if len(np.unique(z[:, places[0]].round(_DECIMALS))) <= len(places) + 1:
            levels, own = np.unique(z[:, places].round(_DECIMALS), axis=0, return_inverse=True)
            if len(levels) == len(places) + 1:
                found[names] = own.ravel()
    return [own for names, own in found.items() if not any(names < other for other in found)]
