"""What a chart would show, of the onset and of the covariates, from what is known of everyone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.stats import qmc

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl.data._covariates import Covariate, is_blank, read_covariate
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records, Window
from bayes_dcssl.data._table import find
from bayes_dcssl.design._encoder import EncodedRows, Encoder, Grouping
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.numerics._newton import PriorBlock, Ridge
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# First guesses at the size of coefficients, in log odds: for a code, and for all else.
STRONG, WEAK = 3.0, 0.3
# Enough quantiles for a predictor, and few enough to be searched in the processor's cache.
_QUANTILES = 256
# A model's log odds are held to the first as an offset, and to the second as a predictor. A chart
# that is all but impossible has an enormous score, so its chance must stay as small as it is.
_MOST_OFFSET, _MOST_ODDS = 30.0, 8.0

# A covariate with up to so many values is a category. Rarer levels than these get no regression.
_MOST_LEVELS = 12
# Chances are kept this far from 0 and 1.
_SURE = 1e-9
# A calibrated column that adds under this share of its own SD to the others repeats them.
_REPEATED = 1e-6
# The draws that stand for a patient's chart covariates. Their noise is far below that of as many
# random ones, since they are evenly spread.
DRAWS = 32
# A cohort gets at least so many draws in all, and so many for each chart. That adds under 2% to the
# variance that the charts leave.
_LEAST_DRAWS, _DRAWS_A_CHART = 2**15, 50


# --- The model of a chart, given what is known of everyone.
#
# The learned control, `evaluate` and `choose_charts` each impute charts from it. It need not be
# right: an error costs them precision, and never validity.


@dataclass(frozen=True, eq=False)
class ChartModel:
    """The surrogates, visits and `auxiliary` columns of some records, as predictors of a chart."""

    records: Records
    auxiliary: Floats

    @property
    def codes(self) -> list[Outcome]:
        return list(self.records.surrogates.values())

    @cached_property
    def window(self) -> Window:
        """The visits, or else those that censored times reveal, or else typical ones."""
        if self.records.window is not None:
            return self.records.window
        events = self.codes or [self.records.outcome]
        times, left, right = (
            np.array([getattr(x, k) for x in events]) for k in ("time", "left", "right")
        )
        typical_first = np.median(times[left]) if left.any() else -np.inf
        typical_last = np.median(times[right]) if right.any() else np.inf
        if not self.codes:
            n = len(self.records.frame)
            return Window(np.full(n, typical_first), np.full(n, max(typical_first, typical_last)))
        first, last = times.min(axis=0), times.max(axis=0)
        return Window(
            np.where(left.any(axis=0), first, np.minimum(first, typical_first)),
            np.where(right.any(axis=0), last, np.maximum(last, typical_last)),
        )

    def lags(self, code: Outcome, charts: Mask) -> Floats:
        """The times from onset to a `code`, in those of some `charts` that have both, or else 0."""
        own, outcome = code[self.records.labeled], self.records.outcome
        both = charts & ~(own.right | outcome.right)
        return (own.time - outcome.time)[both] if both.any() else np.zeros(1)

    def suggested_onsets(self, dated: Mask) -> Floats:
        """The mean of each patient's codes, less their typical lags among the `dated` charts."""
        total, count = np.zeros((2, len(self.records.frame)))
        for code in self.codes:
            lag = np.median(self.lags(code, dated & ~code.left[self.records.labeled]))
            total += ~code.right * (code.time - lag)
            count += ~code.right
        return total / count.clip(min=1)

    def statuses(
        self, counted: Mask, ill: Mask, early: Mask, possible: Mask, logs: Sequence[Floats]
    ) -> tuple[Floats | float, Floats, Floats]:
        """The chances of being well at entry; if so, of an onset; if so, of its being early.

        The charts show which were `counted`, `ill` and `early`, where that was `possible`. A model
        gives everyone's log-probabilities of an onset by the first visit, later, and not at all.
        """

        def chance(yes: Mask, among: Mask, odds: Floats | None = None) -> Floats:
            return self.chance(yes * among * 1.0, among * 1.0, odds=odds)

        before, later, none = logs
        with np.errstate(invalid="ignore"):
            odds = np.nan_to_num(before - later, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        well = 1.0 if counted.all() else chance(counted, possible)
        onset = chance(ill, counted, np.logaddexp(before, later) - none)
        return well, onset, chance(early, ill, odds)

    @cached_property
    def coded(self) -> Mask:
        """The patients who have any surrogate."""
        return np.any([~code.right for code in self.codes], axis=0)

    def chance(
        self,
        yes: Floats,
        trials: Floats,
        *more: PriorBlock,
        odds: Floats | None = None,
        rows: Ints | None = None,
    ) -> Floats:
        """Each patient's chance of something that was so in `yes` of the charts' `trials`.

        It is a ridge logistic regression on the record and on any `more` predictors, which revises
        the log `odds` of any model. Given some `rows`, it is for those alone, and the charts are
        the first of them.
        """
        blocks, coded, charts = self.predictors, self.coded, self.records.labeled
        if rows is not None:
            blocks = [PriorBlock([x[rows] for x in each.columns], each.sd) for each in blocks]
            coded, charts = coded[rows], np.arange(len(yes))
        if odds is None:
            return Ridge([*blocks, *more], charts).probabilities(yes, trials)
        offset, held = (odds.clip(-x, x) for x in (_MOST_OFFSET, _MOST_ODDS))
        slopes = PriorBlock([held - held.mean(), (held - held.mean()) * coded], WEAK)
        known = np.isfinite(odds[charts])
        ridge = Ridge([*blocks, *more, slopes], charts)
        fitted = ridge.probabilities(yes * known, trials * known, offset)
        return np.where(np.isfinite(odds), fitted, odds > 0)

    @cached_property
    def predictors(self) -> list[PriorBlock]:
        """Which signs a patient has, how many, and when; the visits; and the auxiliary columns."""
        window, codes, coded = self.window, self.codes, self.coded
        count = np.sum([~code.right for code in codes], axis=0)
        since = [normal_scores(window.last - code.time, ~code.right) for code in codes]
        until = [normal_scores(code.time - window.first, ~code.right) for code in codes]
        visits = [normal_scores(x) for x in (window.first, window.last - window.first)]
        blocks = [
            PriorBlock([~code.right for code in codes], STRONG),
            PriorBlock([code.left | ~code.counted for code in codes], STRONG),
            PriorBlock([count == k for k in range(1, len(codes))], 1.0),
            PriorBlock(since + until, WEAK),
            PriorBlock(visits + [x * coded for x in visits], WEAK),
            PriorBlock([_logged(column) for column in self.auxiliary.T], 1.0),
        ]
        # A count of codes means one thing with a code and another without, and most at its least.
        for column in self.auxiliary.T:
            least = coded & (column == column[coded].min(initial=np.inf))
            scores = [normal_scores(column, coded), normal_scores(column, ~coded)]
            blocks.append(PriorBlock([*scores, least, least * since[0]], WEAK))
        return blocks


def normal_scores(values: Floats, among: Mask | None = None) -> Floats:
    """Ranks on a normal scale, so that skew and outliers do no harm. They are 0 outside `among`."""
    chosen = values if among is None else values[among]
    knots = np.sort(chosen)[:: 1 + len(chosen) // _QUANTILES]
    distinct, counts = np.unique(knots, return_counts=True)
    out = np.zeros(len(values))
    if len(distinct) > 1:
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(knots))
        out[slice(None) if among is None else among] = np.interp(chosen, distinct, scores)
    return out


def _logged(values: Floats) -> Floats:
    """A column that is linear near its least value, and logarithmic far above it, as counts are."""
    rises = values - values.min()
    if not rises.any():
        return rises
    logs = np.log1p(rises / np.median(rises[rises > 0]))
    return (logs - logs.mean()) / np.sqrt(np.mean(logs[rises > 0] ** 2))


# --- The covariates that a chart would show.
#
# Each is drawn from a regression on its stand-ins, the other covariates and the codes, which must
# be among them for an effect to survive the imputation. A draw is some chart's own value, so it is
# in range and of the right type, and may be a blank.


class CovariateModel:
    """The chart covariates of a formula, given the rest of its columns and the `charts`' model.

    A labeled patient's draws come from regressions without their own chart.
    """

    def __init__(self, charts: ChartModel, encoder: Encoder) -> None:
        records = charts.records
        frame, factors = records.first_values, encoder.categories
        columns = {
            name: read_covariate(find(frame, name), as_category=name in factors)
            for name in encoder.columns
        }
        self._labeled, self._size = records.labeled, len(records.frame)
        self.names = records.unknown_among(columns)
        stand_ins = {name: stand_ins_of(records, [name]) for name in self.names}
        known = [x for name, x in columns.items() if name not in self.names]
        times = [code.time for code in charts.codes]
        if records.death is not None:
            known.append(np.where(records.death < np.inf, records.death, np.nan))
        blocks = {k: [c for x in own for c in as_predictors(x)] for k, own in stand_ins.items()}
        shared = [PriorBlock(as_predictors(x), 1.0) for x in [*known, *times]]
        shared += charts.predictors if charts.codes else []
        self._models = {}
        for name, own in blocks.items():
            differential = [x * charts.coded for x in own if charts.codes]
            more = [PriorBlock(x, STRONG if k == name else WEAK) for k, x in blocks.items()]
            more += [PriorBlock(differential, WEAK), *shared]
            self._models[name] = _Donors(columns[name][self._labeled], self._labeled, more)
        self._keys = [*(c for x in shared for c in x.columns), *chain(*blocks.values()), *times]

    def draws(self, rows: Ints, count: int = DRAWS) -> "Imputations":
        """So many for each of some patients, of those that every patient has in `cohort`."""
        return self._at(rows.repeat(count), np.tile(np.arange(count), len(rows)), count)

    def cohort(self) -> "Imputations":
        """Enough for a mean over everyone. Patients who are alike share out the points in turn."""
        wanted = max(_LEAST_DRAWS, _DRAWS_A_CHART * len(self._labeled)) / self._size
        count = int(np.clip(2 ** np.ceil(np.log2(wanted)), 1, DRAWS))
        turn = np.empty(self._size, np.int64)
        turn[np.lexsort(self._keys[-_MOST_LEVELS:] or [turn * 0])] = np.arange(self._size)
        points = np.add.outer(turn * count, np.arange(count)).ravel() % DRAWS
        return self._at(np.arange(self._size).repeat(count), points, count)

    def _at(self, rows: Ints, points: Ints, count: int) -> "Imputations":
        shares = qmc.Sobol(len(self.names), scramble=False).random(DRAWS) + 0.5 / DRAWS
        pairs = zip(self._models.items(), shares[points].T, strict=True)
        return Imputations(rows, {name: model(rows, u) for (name, model), u in pairs}, count)


@dataclass(frozen=True, eq=False)
class Imputations:
    """Each patient's row, `count` times over, and by covariate the row whose value they take."""

    rows: Ints
    donors: dict[Any, Ints]
    count: int

    def __getitem__(self, some: slice) -> "Imputations":
        return Imputations(
            self.rows[some], {k: x[some] for k, x in self.donors.items()}, self.count
        )

    def of(self, columns: Mapping[Any, Any]) -> dict[Any, Any]:
        """Some of the patients' columns, with a row for each draw."""
        return {name: x[self.donors.get(name, self.rows)] for name, x in columns.items()}


class _Donors:
    """One covariate's quantiles, as rows of the charts.

    A category has a continuation-ratio model, from its commonest level down. A measurement has one
    for being blank, and then a linear regression of its normal scores.
    """

    def __init__(self, values: Covariate, labeled: Ints, blocks: list[PriorBlock]) -> None:
        levels = pd.factorize(values, use_na_sentinel=False)[0]
        measured = np.zeros(len(values), dtype=bool)
        if not isinstance(values, pd.Categorical) and levels.max() >= _MOST_LEVELS:
            measured = ~np.isnan(values)
            levels = pd.factorize(measured)[0]
            self._mean, self._sd = Ridge(blocks, labeled[measured]).means(
                normal_scores(values[measured])
            )
            self._sorted = labeled[measured][np.argsort(values[measured], kind="stable")]
        first = np.unique(levels, return_index=True)[1]
        ranks = values.codes if isinstance(values, pd.Categorical) else values
        order = np.lexsort([ranks[first], -np.bincount(levels)])
        self._donors = np.where(measured, -1, labeled)[first[order]]
        self._chances: list[Floats] = []
        left = np.ones(len(levels))
        for level in order[:-1]:
            own = 1.0 * (levels == level)
            if len(self._chances) < _MOST_LEVELS:
                self._chances.append(Ridge(blocks, labeled).probabilities(own, left))
            else:
                self._chances.append(np.broadcast_to(own.sum() / left.sum(), len(self._chances[0])))
            left = left - own

    def __call__(self, rows: Ints, shares: Floats) -> Ints:
        level, is_open = np.zeros(len(rows), np.int64), np.ones(len(rows), dtype=bool)
        for each in self._chances:
            chance = each[rows].clip(_SURE, 1 - _SURE)
            passed = is_open & (shares >= chance)
            within = np.where(passed, (shares - chance) / (1 - chance), shares / chance)
            shares, is_open = np.where(is_open, within, shares), passed
            level += passed
        donors = self._donors[level]
        if (measured := donors < 0).any():
            y = self._mean[rows[measured]] + self._sd * special.ndtri(shares[measured])
            places = (special.ndtr(y) * len(self._sorted)).astype(np.int64)
            donors[measured] = self._sorted[places.clip(max=len(self._sorted) - 1)]
        return donors


def imputed_rows(sample: Sample, draws: Imputations) -> EncodedRows:
    """The design at some draws. A stratum that no chart is in counts as the first."""
    assert sample.values is not None
    rows = sample.values.map(draws.of).encoded(
        sample.encoder, sample.records.frame.index[draws.rows]
    )
    return replace(rows, stratum=rows.stratum.clip(min=0))


# --- Regression calibration: a design that everyone has, for the working models and the checks.


@dataclass(frozen=True, eq=False)
class RegressionCalibration:
    """A `sample` in which nothing comes from a patient's own chart but the outcome.

    A column of a chart covariate is its linear regression on the stand-ins and the other columns.
    The `independent` ones are no combination of the rest.
    """

    sample: Sample
    independent: Ints

    @classmethod
    def of(cls, sample: Sample) -> "RegressionCalibration":
        unknown, records, encoder = sample.unknown, sample.records, sample.encoder
        if not unknown:
            return cls(sample, np.arange(len(sample.terms)))
        labeled, own = records.labeled, encoder.design.columns_of(unknown)
        known = sample.covariates[:, ~own] - sample.covariates[:, ~own].mean(axis=0)
        columns = [
            c for x in stand_ins_of(records, unknown) for c in as_predictors(x, ranked=False)
        ]
        x = np.column_stack([np.ones(len(sample)), known, *columns])
        x = x @ whitener(x[labeled], RANK_TOLERANCE)
        design = sample.covariates.copy()
        design[:, own] = x @ (x[labeled].T @ design[labeled][:, own])
        scale = np.linalg.norm(sample.covariates[labeled] - design[labeled].mean(axis=0), axis=0)
        rest = (design[labeled] - design[labeled].mean(axis=0)) / np.maximum(scale, TINY)
        rest = rest[:, own] - rest[:, ~own] @ np.linalg.lstsq(rest[:, ~own], rest[:, own])[0]
        sizes, order = linalg.qr(rest, mode="r", pivoting=True)
        kept = np.flatnonzero(own)[order[np.abs(np.diag(sizes)) > _REPEATED]]

        def recorded(grouping: Grouping | None, places: Any) -> Any:
            """One that a chart tells has everyone in its first group."""
            return places * (not {*unknown} & {*grouping.columns}) if grouping else places

        pairs = zip(encoder.groupings, sample.groups, strict=True)
        groups = [(recorded(each, places), varying) for each, (places, varying) in pairs]
        stratum = recorded(encoder.strata, sample.stratum)
        codes = {name: replace(x, stratum=stratum) for name, x in records.surrogates.items()}
        records = replace(records, surrogates=codes)
        sample = replace(sample, records=records, covariates=design, groups=groups, stratum=stratum)
        return cls(sample, np.union1d(np.flatnonzero(~own), kept))

    @cached_property
    def working(self) -> Sample:
        """The sample with only the independent columns."""
        if len(self.independent) == len(self.sample.terms):
            return self.sample
        return replace(self.sample, covariates=self.sample.covariates[:, self.independent])

    @property
    def slopes(self) -> Floats:
        """The matrix that takes coefficients of all the columns to those of the independent."""
        charts = self.sample.covariates[self.sample.labeled_rows]
        out = np.eye(charts.shape[1])[self.independent]
        rest = np.delete(np.arange(charts.shape[1]), self.independent)
        charts = charts - charts.mean(axis=0)
        out[:, rest] = np.linalg.lstsq(charts[:, self.independent], charts[:, rest])[0]
        return out


def stand_ins_of(records: Records, names: Sequence[Any]) -> list[Covariate]:
    """The values of the stand-ins for some chart covariates."""
    frame = records.first_values
    own = [x for name in names for x in records.chart_covariates[find(frame, name).name]]
    return [read_covariate(frame[x]) for x in dict.fromkeys(own)]


def as_predictors(values: Covariate, *, ranked: bool = True) -> list[Floats]:
    """A column as centred numbers: its commonest levels, or its normal scores, and any blanks."""
    blank = is_blank(values)
    if isinstance(values, pd.Categorical):
        counts = np.bincount(values.codes + 1, minlength=len(values.categories) + 1)[1:]
        commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        columns = [1.0 * (values.codes == k) for k in commonest if counts[k]]
    elif blank.all():
        columns = []
    elif len(levels := pd.unique(values[~blank])) <= 2:
        columns = [1.0 * (values == x) for x in np.sort(levels)]
    else:
        middle = np.median(values[~blank])
        columns = [normal_scores(values, ~blank) if ranked else np.where(blank, middle, values)]
    return [x - x.mean() for x in [*columns, *[1.0 * blank] * int(blank.any())]]
