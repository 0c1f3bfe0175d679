"""Each patient's probability of having had the onset, from their own record."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._records import ITS_OWN, Records
from bayes_dcssl.data._table import find, locate
from bayes_dcssl.data.formula._covariates import read_covariate
from bayes_dcssl.data.formula._gaps import auxiliary_with_gaps
from bayes_dcssl.data.sample._model_frame import auxiliary_matrix
from bayes_dcssl.data.sample._screening import screened
from bayes_dcssl.frequentist._sampling import check_sampling_within
from bayes_dcssl.frequentist.imputation._chart_model import STRONG, WEAK, ChartModel, normal_scores
from bayes_dcssl.numerics._logistic import PriorBlock, ridge_probabilities

# With fewer charts on the rarer side, even a lone code's predictive values are known only to ±0.2.
_FEW = 20


def phenotype(cohort: Cohort, auxiliary: str | Sequence[str] = ITS_OWN) -> pd.DataFrame:
    """Give each patient's probability of an onset by their last visit.

    It is for describing patients or finding them. It is no outcome for a fit, which it would bias
    and make too sure: the semi-supervised fits use the same records soundly.

    Parameters
    ----------
    cohort : Cohort
    auxiliary : str or sequence of str
        Further columns that tell a true code from a false one. By default, those of the cohort. A
        blank is taken as a value of its own.

    Returns
    -------
    pandas.DataFrame
        On the cohort's index: that ``probability``, the part of it that is of a ``prevalent``
        onset, by the first visit, and whether the patient is ``labeled``. If so, both are what the
        chart showed. If the cohort has ``id=``, that column comes first.
    """
    records = records_of(cohort)
    if not records.surrogates:
        raise DataError("phenotype reads surrogates. Give the cohort surrogates=.")
    n = len(records.frame)
    rows = records.labeled
    ill = ~records.outcome.right
    _check_counts(int(ill.sum()), len(rows))
    coded = np.any([~code.right for code in records.surrogates.values()], axis=0)
    strata = [coded, ~coded] if records.probability is None else [np.ones(n, dtype=bool)]
    check_sampling_within(records, strata, [], np.empty((n, 0)))
    names = records.auxiliary_columns(auxiliary)
    columns = {name: read_covariate(find(records.frame, name)) for name in names}
    helpers = auxiliary_matrix(auxiliary_with_gaps(columns, records), n)
    blocks = _predictors(*screened(records, helpers, np.empty((n, 0))))
    # Weights count for as many charts as Kish's formula says that they are worth.
    weights = np.ones(len(rows)) if records.weights is None else records.weights
    weights = weights / np.mean(weights**2)
    probability = ridge_probabilities(blocks, rows, weights * ill, weights)
    early = np.zeros(n)  # the chance of being prevalent, given an onset
    if (prevalent := records.prevalent).any():
        early = ridge_probabilities(blocks, rows, weights * prevalent, weights * ill)
    probability[_like_no_chart(records)] = np.nan
    probability[rows], early[rows] = ill, prevalent
    table = {"probability": probability, "prevalent": probability * early}
    out = pd.DataFrame(table | {"labeled": np.isin(np.arange(n), rows)}, cohort.frame.index)
    if not (ids := records.frame.index).identical(out.index):
        out.insert(0, ids.name, ids, allow_duplicates=True)
    return out


def _check_counts(onsets: int, charts: int) -> None:
    counts = f"Of the {charts:,} charts, {onsets:,} have an onset"
    if onsets in (0, charts):
        raise DataError(f"{counts}, so there is nothing to tell apart. Review more charts.")
    if min(onsets, charts - onsets) < _FEW:
        warn(f"{counts}, so these probabilities are rough. Review more charts.", DataWarning)


def _like_no_chart(records: Records) -> Mask:
    """The patients with some surrogate, or with none, if no chart is of such a patient."""
    coded = np.any([~code.right for code in records.surrogates.values()], axis=0)
    unlike = ~np.isin(coded, coded[records.labeled])
    if unlike.any():
        warn(
            f"No chart is of a patient with {'a' if coded[unlike][0] else 'no'} surrogate, so the "
            f"probability is blank in {locate(records.frame.index, unlike)}. Review some of them.",
            DataWarning,
        )
    return unlike


def _predictors(records: Records, auxiliary: Floats) -> list[PriorBlock]:
    """Which signs a patient has, how many, and when; the visits; and the auxiliary columns."""
    model = ChartModel(records, auxiliary)
    window, codes = model.window, model.codes
    count = np.sum([~code.right for code in codes], axis=0)
    since = [normal_scores(window.last - code.time, ~code.right) for code in codes]
    until = [normal_scores(code.time - window.first, code.exact) for code in codes]
    visits = [normal_scores(x) for x in (window.last, window.last - window.first)]
    return [
        PriorBlock([~code.right * 1.0 for code in codes], STRONG),
        PriorBlock([count == k for k in range(1, len(codes))], 1.0),
        PriorBlock([code.left * 1.0 for code in codes], 1.0),
        PriorBlock(since + until, WEAK),
        PriorBlock(visits + [x * (count > 0) for x in visits], WEAK),
        PriorBlock([_logged(column) for column in auxiliary.T], 1.0),
    ]


def _logged(values: Floats) -> Floats:
    """A column that is linear near its least value, and logarithmic far above it, as counts are."""
    rises = values - values.min()
    if not rises.any():
        return rises
    logs = np.log1p(rises / np.median(rises[rises > 0]))
    return (logs - logs.mean()) / np.sqrt(np.mean(logs[rises > 0] ** 2))
