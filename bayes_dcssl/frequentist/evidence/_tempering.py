"""How much a likelihood is worth when its charts were chosen with unequal probabilities.

Weighted, it has its mode in the right place, but its curvature is not the inverse of that mode's
variance. Raised to the right power it is no tighter than that variance in any direction, so that a
Gaussian factor can then bring it to that variance.
"""

import numpy as np

from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.influence._small_sample import corrected_influence
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._penalised import bounded

# The power suits the groups that hold this share of the cohort. To suit the last few, whose weights
# are unusual by chance, would waste the rest.
_MOST_GROUPS = 0.9
# Directions with less than this share of the greatest variance repeat others.
_LEAST_VARIANCE = 1e-13


def has_unequal_weights(sample: Sample) -> bool:
    return sample.weights is not None and bool(np.ptp(sample.weights) > 0)


def tempering_power(sample: Sample, r: float) -> float:
    """The power for the weighted likelihood of a sample of labeled rows."""
    weights = sample.weights
    if weights is None or not has_unequal_weights(sample):
        return 1.0
    solution = bounded(LabeledRows.of(sample), r, sample.encoder.design)
    contrasts = baseline_summaries(solution.axis)
    response = solution.response(contrasts)
    model = np.vstack([response.to_beta, contrasts.T @ response.to_h])
    influence = corrected_influence(solution, response)
    scale = np.sqrt(np.diag(model))
    values, vectors = np.linalg.eigh(model / np.outer(scale, scale))
    kept = values > _LEAST_VARIANCE * values.max()
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    ratios = np.linalg.eigvalsh(solution.design.covariance(influence @ whiten))
    # A group whose charts have larger weights than the rest is known less well than they suggest.
    for places in (x[sample.stretches.first] for x, _ in sample.groups):
        first, second = (np.bincount(places, weights**k)[places] for k in (1, 2))
        heavy = np.quantile(second / first, _MOST_GROUPS, weights=weights, method="inverted_cdf")
        ratios = np.append(ratios, ratios.mean() * heavy / np.mean(weights**2))
    return float(1 / ratios.max())
