"""What the charts say of the codes: how good they are, and whom they point to.

References
----------
Begg and Greenes (1983), Biometrics 39, 207-215.
Korn and Graubard (1998), Survey Methodology 24, 193-201.
Woodruff (1952), Journal of the American Statistical Association 47, 635-646.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, check_level, listing, warn
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._covariates import name_for_all, read_covariate, subgroups
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import ITS_OWN, Records
from bayes_dcssl.data._sampling import covariates_of, marks_the_review
from bayes_dcssl.data._table import find, locate
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.design._design import auxiliary_with_gaps
from bayes_dcssl.design._prepare import auxiliary_matrix, check_clusters, screened
from bayes_dcssl.frequentist._diagnostics import check_sampling, check_sampling_within
from bayes_dcssl.frequentist._influence import Influence, ReviewDesign
from bayes_dcssl.numerics._clusters import ClusterCorrection

_NUMBERS = ["estimate", "se", "lower", "upper"]
_UNCODED, _CODED = range(2)

# With fewer charts on the rarer side, even a lone code's predictive values are known only to ±0.2.
_FEW = 20


# --- How well each surrogate stands for the onset.
#
# The charts are post-stratified by whether the patient has the code, which is known for everyone.


def accuracy(cohort: Cohort, by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
    """Measure each surrogate against the charts: a code by the last visit, for an onset by then.

    With ``entry=``, it is a new code for a new onset. Those with a code by entry are left out, and
    an onset by entry is none.

    Parameters
    ----------
    cohort : Cohort
        Any ``label_probability`` and ``cluster`` are honoured.
    by : str, optional
        A column of subgroups, each of which follows the group "all".
    level : float

    Returns
    -------
    pandas.DataFrame
        ``surrogate``, ``group``, ``metric``, ``estimate``, ``se``, ``lower`` and ``upper``. The
        metrics are ``sensitivity``, ``specificity``, ``ppv``, ``npv``, and ``median_lag``, from a
        dated onset to its code. If some onsets are prevalent, ``prevalent_sensitivity`` is the
        share of those with a code, and ``prevalent_coded_late`` is the share of their codes that
        come after the first visit, and so look like new onsets.
    """
    records = records_of(cohort)
    check_level(level)
    if not records.surrogates:
        raise DataError("accuracy measures surrogates. Give the cohort surrogates=.")
    check_clusters(records)
    groups = subgroups(records.first_values, by, "Give these a subgroup such as 'unknown'.")
    if records.probability is None:
        _refuse_preferences(
            records, {f"{by} = {value}": member for value, member in groups.items()}
        )
    else:
        check_sampling(records, [], np.empty((len(records.frame), 0)))
    groups = {name_for_all(groups): np.ones(len(records.frame), dtype=bool)} | groups
    normal = level
    if records.cluster is not None:
        charts = np.empty((len(records.labeled), 0)), records.cluster[records.labeled]
        normal = ClusterCorrection.of(*charts, records.weights).normal_level(level)
    z = special.ndtri((1 + normal) / 2)
    has_prevalent = bool(records.prevalent.any())
    rows = []
    for name in records.surrogates:
        for group, member in groups.items():
            own = records.take(np.flatnonzero(member))
            found = _metrics(own, own.surrogates[name], z, has_prevalent)
            rows += [[name, group, metric, *numbers] for metric, numbers in found]
    table = pd.DataFrame(rows, columns=["surrogate", "group", "metric", *_NUMBERS])
    is_main = table["metric"].isin(["sensitivity", "specificity", "ppv", "npv"])
    blank = table[is_main & table["estimate"].isna()].drop_duplicates(["surrogate", "group"])
    if len(blank):
        where = listing([f"{x.surrogate} in {x.group}" for x in blank.itertuples()])
        warn(
            f"Some metrics are blank for {where}, where no chart has the code or the onset, or "
            "none lacks it. Merge groups, or review more charts.",
            DataWarning,
        )
    least = records.labels.min_count or 0
    small = [group for group, member in groups.items() if member[records.labeled].sum() < least]
    table.loc[table["group"].isin(small), _NUMBERS] = np.nan
    words = {"median_lag": records.labels.axis("Median lag")} | records.labels.heading("group", by)
    return records.labels.attach(table, level, words)


def _refuse_preferences(records: Records, groups: dict[str, Mask]) -> None:
    """Refuse a preference for some charts, other than for those with the code that is measured.

    There is no formula to say what matters, so it looks at the `groups` and at every category.
    """
    levels = dict(groups)
    for name, values in covariates_of(records).items():
        if isinstance(values, pd.Categorical) and not marks_the_review(values, records.labeled):
            levels |= {f"{name} = {x}": values.codes == k for k, x in enumerate(values.categories)}
    strata = [side for code in records.surrogates.values() for side in (code.right, ~code.right)]
    members = np.reshape(list(levels.values()), (len(levels), len(records.frame))).T
    check_sampling_within(records, strata, list(levels), members)


def _metrics(
    records: Records, code: Outcome, z: float, has_prevalent: bool
) -> Iterator[tuple[str, Floats]]:
    at_risk = np.flatnonzero(code.right | code.counted)
    new = records.take(at_risk)
    charts, onset, own = (
        _Charts(new, ~code.right[at_risk], z),
        new.outcome,
        code[at_risk][new.labeled],
    )
    ill = ~onset.right & onset.counted
    yield "sensitivity", charts.share((ill, _CODED), (ill, _UNCODED))
    yield "specificity", charts.share((~ill, _UNCODED), (~ill, _CODED))
    yield "ppv", charts.share((ill, _CODED), (~ill, _CODED))
    yield "npv", charts.share((~ill, _UNCODED), (ill, _UNCODED))
    dated = ill & ~new.prevalent & ~own.right
    lags = own.time[dated] - (onset.lower + onset.time)[dated] / 2
    yield "median_lag", charts.median(lags, dated)
    if has_prevalent:
        charts, old, own = (
            _Charts(records, ~code.right, z),
            records.prevalent,
            code[records.labeled],
        )
        late = ~own.left
        if records.window is not None:
            late = own.time > records.window.first[records.labeled]
        yield "prevalent_sensitivity", charts.share((old, _CODED), (old, _UNCODED))
        yield "prevalent_coded_late", charts.share((old & late, _CODED), (old & ~late, _CODED))


class _Charts:
    """Some patients' charts, weighted to the numbers who are `coded` and who are not."""

    def __init__(self, records: Records, coded: Mask, z: float) -> None:
        self._z = z
        self._stratum = coded[records.labeled].astype(int)
        self._sizes = np.bincount(coded, minlength=2)
        self._weights = np.empty(0)
        if not len(records.labeled):
            return
        self._design = ReviewDesign.of(records)
        self._weights = self._design.weights
        if len(records.labeled) < len(coded):
            sums = np.bincount(self._stratum, self._weights, 2)
            factors = self._sizes / np.where(sums > 0, sums, 1)
            self._weights = self._weights * factors[self._stratum]

    def share(self, *sides: tuple[Mask, int]) -> Floats:
        """The first side's share of both. A side is some charts, in one stratum of the code.

        The interval is Clopper and Pearson's, for the counts that the two sides are worth.
        """
        cells = []
        totals = np.zeros(2)
        units = np.ones(2)  # the patients that one of each side's charts stands for
        for k, (charts, stratum) in enumerate(sides):
            own = self._stratum == stratum
            if self._sizes[stratum] and not own.any():
                return np.full(len(_NUMBERS), np.nan)
            cells.append(charts & own)
            totals[k] = self._weights @ cells[k]
            if len(weights := self._weights[cells[k] if totals[k] else own]):
                units[k] = weights @ weights / weights.sum()
        if not totals.any():
            return np.full(len(_NUMBERS), np.nan)
        if totals.all():  # the design effect, for the log odds
            variance = self._variance(cells[0] / totals[0] - cells[1] / totals[1])
            units *= max(variance, TINY) / np.sum(units / totals)
        yes, no = totals / units
        tail = special.ndtr(-self._z)
        lower = special.betaincinv(yes, no + 1, tail) if yes else 0.0
        upper = special.betaincinv(yes + 1, no, 1 - tail) if no else 1.0
        shares = np.array([lower, upper, (yes + 0.5) / (yes + no + 1)])
        lower, upper, middle = special.expit(special.logit(shares) + np.log(units[0] / units[1]))
        se = middle * (1 - middle) * np.sqrt(1 / (yes + 0.5) + 1 / (no + 0.5))
        return np.array([totals[0] / totals.sum(), se, lower, upper])

    def median(self, values: Floats, among: Mask) -> Floats:
        """That of the `values` of some charts, with Woodruff's interval, if they can give one."""
        if not among.any():
            return np.full(len(_NUMBERS), np.nan)
        weights = self._weights[among]
        order = np.argsort(values)
        reached = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        terms = np.zeros(len(among))
        terms[np.flatnonzero(among)[order]] = np.sign(0.5 - reached) / 2 / weights.sum()
        # Half a chart more on each side is the usual correction for continuity.
        half_a_chart = weights @ weights / weights.sum() ** 2 / 2
        margin = self._z * np.sqrt(self._variance(terms)) + half_a_chart
        middle, lower, upper = np.interp([0.5, 0.5 - margin, 0.5 + margin], reached, values[order])
        if margin >= 0.5:
            lower = upper = np.nan
        return np.array([middle, (upper - lower) / (2 * self._z), lower, upper])

    def _variance(self, terms: Floats) -> float:
        """That of the weighted sum of each chart's term."""
        values = self._weights * terms
        sums = np.bincount(self._stratum, values, 2)[self._stratum]
        sizes = np.bincount(self._stratum, self._weights, 2)[self._stratum]
        residual = values - self._weights * sums / sizes
        influence = Influence(
            self._design, values[:, None], residual[:, None], np.zeros(1), np.zeros((1, 1))
        )
        return influence.covariance.item()


# --- Each patient's probability of having had the onset, from their own record.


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
    model = ChartModel(*screened(records, helpers, np.empty((n, 0))))
    # Weights count for as many charts as Kish's formula says that they are worth.
    weights = np.ones(len(rows)) if records.weights is None else records.weights
    weights = weights / np.mean(weights**2)
    probability = model.chance(weights * ill, weights)
    early = np.zeros(n)  # the chance of being prevalent, given an onset
    if (prevalent := records.prevalent).any():
        early = model.chance(weights * prevalent, weights * ill)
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
