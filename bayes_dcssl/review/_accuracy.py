"""What the charts say of the codes: how good they are, and whom they point to.

References
----------
Begg and Greenes (1983), Biometrics 39, 207-215.
Korn and Graubard (1998), Survey Methodology 24, 193-201.
Woodruff (1952), Journal of the American Statistical Association 47, 635-646.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, check_level, listing, warn
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._covariates import (
    Covariate,
    is_blank,
    name_for_all,
    read_covariate,
    subgroups,
)
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import ITS_OWN, Records
from bayes_dcssl.data._sampling import covariates_of, marks_the_review, pairs_with_stand_ins
from bayes_dcssl.data._table import find, locate, parse_numbers
from bayes_dcssl.design._charts import ChartModel, as_predictors
from bayes_dcssl.design._design import auxiliary_with_gaps
from bayes_dcssl.design._prepare import auxiliary_matrix, check_clusters, screened
from bayes_dcssl.frequentist._diagnostics import check_sampling, check_sampling_within
from bayes_dcssl.frequentist._influence import Influence, ReviewDesign
from bayes_dcssl.numerics._clusters import ClusterCorrection

_NUMBERS = ["estimate", "se", "lower", "upper"]
_UNCODED, _CODED = range(2)

# An imaginary step gives a derivative with no rounding error, however short it is.
_STEP = 1e-20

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

        Each stand-in of a chart covariate follows, where neither is blank. All have
        ``variance_explained``. Two levels on both sides give the first four metrics, for the higher
        number or the rarer word. Levels of the same names give ``agreement`` and ``kappa``, and
        numbers the ``mean_error`` and ``correlation``.
    """
    records = records_of(cohort).dated()
    check_level(level)
    pairs = list(pairs_with_stand_ins(records))
    if not (records.codes or records.partial or pairs):
        raise DataError("accuracy measures surrogates and stand-ins. Give the cohort surrogates=.")
    check_clusters(records)
    groups = subgroups(records.first_values, by, "Give these a subgroup such as 'unknown'.")
    if records.as_drawn().probability is None and not pairs:
        _refuse_preferences(
            records, {f"{by} = {value}": member for value, member in groups.items()}
        )
    else:
        columns = {f"{x[0]} ({k})": c for x in pairs for k, c in enumerate(as_predictors(x[1]), 1)}
        values = np.reshape([*columns.values()], (len(columns), len(records.frame))).T
        check_sampling(records, list(columns), values)
    groups = {name_for_all(groups): np.ones(len(records.frame), dtype=bool)} | groups
    normal = level
    if records.cluster is not None:
        charts = np.empty((len(records.labeled), 0)), records.cluster[records.labeled]
        normal = ClusterCorrection.of(*charts, records.weights).normal_level(level)
    z = special.ndtri((1 + normal) / 2)
    has_prevalent = bool(records.prevalent.any())
    rows = []
    for name in [*records.codes, *records.partial]:
        whole, read = records.read_for(name) if name in records.partial else (records, None)
        for group, member in groups.items():
            own = whole.take(np.flatnonzero(member) if read is None else read[member[read]])
            found = _metrics(own, own.surrogates[name], z, has_prevalent)
            rows += [[name, group, metric, *numbers] for metric, numbers in found]
    for (name, standing, _, truth), (group, member) in product(pairs, groups.items()):
        own = member & ~is_blank(standing)
        own[records.labeled] &= ~is_blank(truth)[records.labeled]
        found = _of_stand_in(records.take(np.flatnonzero(own)), standing[own], truth[own], z)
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
    yield from charts.predictive(ill)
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


def _of_stand_in(
    records: Records, standing: Covariate, truth: Covariate, z: float
) -> Iterator[tuple[str, Floats]]:
    rows = records.labeled
    if len(rows) < 2:
        return
    design = ReviewDesign.of(records)
    if isinstance(standing, pd.Categorical) and isinstance(truth, pd.Categorical):
        one, other = (x[rows].astype(object) for x in (standing, truth))
        if len(standing.categories) == len(truth.categories) == 2:
            is_so = truth.codes[rows] == 1
            if "yes" not in truth.categories and np.isnan(parse_numbers([*truth.categories])).any():
                is_so ^= np.average(is_so, weights=design.weights) > 0.5
            says = standing.codes == 1
            says ^= np.cov(is_so, says[rows], aweights=design.weights)[0, 1] < 0
            if {*standing.categories} == {*truth.categories} and is_so.any():
                says = standing == other[is_so][0]
            yield from _Charts(records, says, z).predictive(is_so)
        if {*one} <= {*other} or {*other} <= {*one}:
            yield from agreement_of(one, other, design, z)
    elif not any(isinstance(x, pd.Categorical) for x in (standing, truth)):
        x, y = standing[rows], truth[rows]
        yield "mean_error", of_means(lambda m: m[0], [x - y], design, z)
        x, y = ((each - each.mean()) / max(each.std(), TINY) for each in (x, y))
        moments = [x, y, x * x, y * y, x * y]
        yield "correlation", of_means(_correlation, moments, design, z).clip(-1, 1)
    x, y = (np.column_stack(as_predictors(each[rows], ranked=False)) for each in (standing, truth))
    x, root = np.column_stack([np.ones(len(rows)), x]), np.sqrt(design.weights)[:, None]
    squares = [
        np.sum((y - x[:, :k] @ np.linalg.lstsq(root * x[:, :k], root * y)[0]) ** 2, axis=1)
        for k in (x.shape[1], 1)
    ]
    yield "variance_explained", of_means(lambda m: 1 - m[0] / m[1], squares, design, z).clip(0, 1)


def _correlation(m: Floats) -> Floats:
    return (m[4] - m[0] * m[1]) / np.sqrt((m[2] - m[0] ** 2) * (m[3] - m[1] ** 2))


def agreement_of(
    one: Any, other: Any, design: ReviewDesign, z: float
) -> Iterator[tuple[str, Floats]]:
    """The share of two readings that agree, and Cohen's kappa with Fleiss's large-sample SE."""
    levels = list(dict.fromkeys([*one, *other]))
    columns = [one == other, *(x == level for x in (one, other) for level in levels)]

    def kappa(m: Floats) -> Floats:
        chance = np.dot(*np.split(m[1:], 2))
        return (m[0] - chance) / (1 - chance)

    yield "agreement", proportion(columns[0], design, z)
    yield "kappa", of_means(kappa, columns, design, z).clip(-1, 1)


def proportion(is_so: Mask, design: ReviewDesign, z: float) -> Floats:
    """A weighted share with its SE, and Wilson's limits for the charts that it is worth."""
    share, se, *_ = of_means(lambda m: m[0], [is_so], design, z)
    count = (
        share * (1 - share) / se**2 if 0 < share < 1 else len(is_so) / np.mean(design.weights**2)
    )
    middle, half = share + z**2 / 2 / count, z * np.hypot(se, z / 2 / count)
    return np.array([share, se, *np.array([middle - half, middle + half]) / (1 + z**2 / count)])


def of_means(
    function: Callable[[Floats], Any], columns: Sequence[Any], design: ReviewDesign, z: float
) -> Floats:
    """A function of some weighted means, with its SE and limits by the delta method."""
    values = np.array(columns, dtype=float).T
    means = np.average(values, 0, design.weights)
    with np.errstate(all="ignore"):
        steps = 1j * _STEP * np.eye(len(means))
        slope = np.array([function(means + x).imag for x in steps]) / _STEP
        estimate = function(means)
        influence = design.weights * ((values - means) @ slope) / design.weights.sum()
    se = np.sqrt(design.variance(influence))
    return np.array([estimate, se, estimate - z * se, estimate + z * se])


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

    def predictive(self, ill: Mask) -> Iterator[tuple[str, Floats]]:
        yield "sensitivity", self.share((ill, _CODED), (ill, _UNCODED))
        yield "specificity", self.share((~ill, _UNCODED), (~ill, _CODED))
        yield "ppv", self.share((ill, _CODED), (~ill, _CODED))
        yield "npv", self.share((~ill, _UNCODED), (ill, _UNCODED))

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
    strata = [coded, ~coded] if records.as_drawn().probability is None else [np.ones(n, dtype=bool)]
    check_sampling_within(records, strata, [], np.empty((n, 0)))
    names = records.auxiliary_columns(auxiliary)
    columns = {name: read_covariate(find(records.frame, name)) for name in names}
    helpers = auxiliary_matrix(auxiliary_with_gaps(columns, records), n)
    model = ChartModel(*screened(records, helpers, np.empty((n, 0))))
    # Weights count for as many charts as Kish's formula says that they are worth.
    weights = np.ones(len(rows)) if records.weights is None else records.weights
    weights = weights / np.mean(weights**2)
    probability = model.chance(weights * ill, weights)
    dated = np.ones(len(rows), bool) if records.answers is None else ~records.answers.undated[rows]
    early = np.zeros(n)  # the chance of being prevalent, given an onset
    if (prevalent := records.prevalent).any():
        early = model.chance(weights * prevalent, weights * ill * dated)
    probability[_like_no_chart(records)] = np.nan
    probability[rows], early[rows[dated]] = ill, prevalent[dated]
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
