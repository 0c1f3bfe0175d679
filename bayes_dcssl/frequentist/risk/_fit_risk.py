"""Fitting a risk model that borrows from the codes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_dcssl._support._errors import check_r
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.data.formula._identifiability import warn_of_ties
from bayes_dcssl.data.sample._dependence import refuse_changes
from bayes_dcssl.data.sample._prepare import prepare
from bayes_dcssl.frequentist._sampling import check_charts, check_sample
from bayes_dcssl.frequentist.risk._models import RiskModel
from bayes_dcssl.frequentist.risk._result import RiskFit
from bayes_dcssl.frequentist.risk._shrinkage import shrunk


def fit_risk(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    seed: int | None = 0,
) -> RiskFit:
    """Fit a model for prediction, whose coefficients are shrunk toward those of the codes.

    The charts decide how far, and for which terms. Without surrogates, or without unlabeled
    patients, they are shrunk toward zero. To report hazard ratios, use `fit_ssl`.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        As in `fit_npmle`. It may have nearly as many terms as onsets, and ``s(x)`` for a curve.
    r, auxiliary, missing
        As in `fit_ssl`.
    seed : int, optional
        For the Gibbs sampler that averages over the amounts of shrinkage.

    Returns
    -------
    RiskFit
    """
    r = check_r(r)
    for_onset, for_death = np.random.default_rng(seed).spawn(2)
    has_codes = bool(records_of(cohort).surrogates or len(auxiliary))
    sample = prepare(
        cohort, formula, whole_cohort=has_codes, auxiliary=auxiliary, missing=missing, smooths=True
    ).for_augmentation()
    refuse_changes(sample.records.changes, "fit_risk")
    if sample.has_unlabeled:
        check_sample(sample)
    else:
        check_charts(cohort, sample.encoder)
    warn_of_ties(sample.records.outcome)
    onset = shrunk(sample, r, for_onset)
    death = partial(shrunk, r=0.0, rng=for_death)
    return RiskFit(RiskModel.of(sample, "Risk", onset, death))
