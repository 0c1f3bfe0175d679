"""The result of `evaluate`."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import DataError, DataWarning, check_choice, listing, warn
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.evaluation._attrition import Attrition
from bayes_dcssl.evaluation._curves import CURVES, calibration_error, roc, spread
from bayes_dcssl.evaluation._horizon import Estimates, HorizonMetrics
from bayes_dcssl.evaluation._metrics import DECISIONS, METRICS, Bounds, at_threshold
from bayes_dcssl.evaluation._plots import PLOTS, Curve
from bayes_dcssl.evaluation._question import Question
from bayes_dcssl.evaluation._weights import FEW

_NUMBERS = ["estimate", "se", "lower", "upper"]
# The thresholds that a pickle has in place of patients' own risks: all of two significant digits.
_THRESHOLDS = [k / unit for unit in (10_000, 1_000, 100) for k in range(10, 100)]


class Result:
    """The metrics and the attrition of one group of patients at one horizon."""

    def __init__(self, group: Any, metrics: HorizonMetrics, attrition: Attrition) -> None:
        self.group, self.time, self.attrition = group, metrics.horizon, attrition
        self.estimates, self.supervised_se = metrics.estimates, metrics.supervised_se
        self.design, self.is_semi_supervised = metrics.design, metrics.is_semi_supervised
        self.is_corrected = {k: bool(x.left_out) for k, x in metrics.predictions.items()}
        self._metrics: HorizonMetrics | None = metrics
        self._known: dict[tuple[Any, ...], Any] = {}

    def of(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Something that needs every patient's risk. It is kept for when they are gone."""
        if (key := (compute, *arguments)) not in self._known:
            if self._metrics is None:
                raise DataError(
                    "A pickled Evaluation has no patients. Give thresholds of two significant "
                    "digits, from 0.001 up, or ask for others before it is pickled."
                )
            self._known[key] = compute(self._metrics, *arguments)
        return self._known[key]

    def without_patients(self, level: float) -> "Result":
        out = copy(self)
        out._known = dict(self._known)
        for model in self.is_corrected if self._metrics else ():
            out.of(spread, model)
            for compute in (calibration_error, *CURVES.values()):
                out.of(compute, model, level)
            for threshold in _THRESHOLDS:
                out.of(_decisions, model, threshold)
            whole, cuts = out.of(roc, model, level), np.array([1, *_THRESHOLDS[::-1], 0])
            rows = np.searchsorted(-whole["threshold"], -cuts, "right") - 1
            kept = whole.iloc[rows].reset_index(drop=True)
            out._known[roc, model, level] = kept.assign(threshold=cuts)
        out._metrics = None
        return out


class Evaluation(Displayed):
    """How well some risks discriminate, and how well they are calibrated.

    It comes from `evaluate`. Its constructor is not public. With ``by=``, the tables also have a
    column ``group``, which is "all" for the whole cohort.

    A pickle or a copy holds no unreviewed patient. Its thresholds, in the ROC curve too, are those
    of two significant digits, and any that `at_thresholds` was given before.

    Attributes
    ----------
    semi_supervised : bool
        Whether surrogates were used.
    corrected : list
        The models that were judged on charts that they were fitted to, and corrected for it.
    """

    def __init__(
        self,
        results: list[Result],
        by: str | None,
        question: Question,
        level: float,
        notes: list[str],
    ) -> None:
        self._results = results
        self._by = by
        self._question = question
        self._level = level
        self._notes = notes
        self._models = list(results[0].is_corrected)
        self._everyone = results[0].group
        self.semi_supervised = any(each.is_semi_supervised for each in results)
        self.corrected = [x for x in self._models if any(each.is_corrected[x] for each in results)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": [x.without_patients(self._level) for x in self._results]}

    @property
    def table(self) -> pd.DataFrame:
        """By ``model``, ``time`` and ``metric``: ``estimate``, ``se``, ``lower`` and ``upper``.

        The metrics are ``auc``, ``brier``, ``brier_gain``, ``observed_over_expected`` and
        ``calibration_slope``. ``se_ratio`` is the supervised SE over this one.
        """
        rows = []
        for (i, model), each in product(enumerate(self._models), self._results):
            for j, (name, (_, bounds)) in enumerate(METRICS.items(), i * len(METRICS)):
                numbers = self._bounded(*each.estimates.combine({j: 1.0}), bounds)
                ratio = each.supervised_se[j] / numbers[1] if numbers[1] != 0 else 1.0
                rows.append([model, each.group, each.time, name, *numbers, ratio])
        return self._frame(rows, ["model", "group", "time", "metric", *_NUMBERS, "se_ratio"])

    @property
    def differences(self) -> pd.DataFrame:
        """Each ``model`` less each earlier one, its ``reference``, on the same patients.

        With ``by=``, there follows each ``group`` less each earlier one, its ``reference_group``,
        for the same model.
        """
        size = len(METRICS)
        review = self._results[0].design
        rows = []
        for (i, reference), (j, model) in combinations(enumerate(self._models), 2):
            for each, (k, name) in product(self._results, enumerate(METRICS)):
                found = each.estimates.combine({j * size + k: 1.0, i * size + k: -1.0})
                labels = model, reference, each.group, each.group, each.time, name
                rows.append([*labels, *self._tested(*found)])
        for (i, model), (first, each) in product(enumerate(self._models), self._pairs_of_groups()):
            for k, name in enumerate(METRICS, i * size):
                found = each.estimates.less(first.estimates, k, review)
                labels = model, model, each.group, first.group, each.time, name
                rows.append([*labels, *self._tested(*found)])
        columns = ["model", "reference", "group", "reference_group", "time", "metric"]
        return self._frame(rows, [*columns, *_NUMBERS, "p_value"])

    @property
    def calibration_error(self) -> pd.DataFrame:
        """By ``model`` and ``time``, the mean distance between the observed and predicted risks.

        This is the integrated calibration index, from the curve of `plot`. Its ``estimate`` is
        above 0 even for perfect risks, by about ``by_chance``. ``lower`` and ``upper`` allow for
        that, and are conservative.
        """
        rows = [
            [model, each.group, each.time, *each.of(calibration_error, model, self._level)]
            for model, each in product(self._models, self._results)
        ]
        columns = ["model", "group", "time", "estimate", "lower", "upper", "by_chance"]
        return self._frame(rows, columns)

    @property
    def population(self) -> pd.DataFrame:
        """By time, how many ``patients`` and ``labeled`` charts were left out, why, and the rest.

        The rows after "evaluated" divide its charts by what they show. With ``by=``, the index
        starts with the ``subgroup``.
        """
        keys = [(x.group, x.time) for x in self._results]
        counts = [x.attrition.counts for x in self._results]
        table = pd.concat(counts, keys=keys, names=["subgroup", "time", "group"])
        self._attach(table, "subgroup")
        return table.droplevel(0) if self._by is None else table

    def at_thresholds(self, thresholds: float | Sequence[float]) -> pd.DataFrame:
        """How each model would do if everyone whose risk reached a threshold were treated.

        Returns
        -------
        pandas.DataFrame
            As `table`, by ``threshold`` too. The metrics are ``sensitivity``, ``specificity``,
            ``ppv``, ``npv``, ``share_treated``, ``net_benefit`` and
            ``net_benefit_of_treating_all``. A predictive value is blank if it is of nobody, and an
            interval if fewer than 10 charts are on one side of the threshold.
        """
        rows, thin = [], []
        for model, each, x in product(self._models, self._results, _read_thresholds(thresholds)):
            found, is_thin = each.of(_decisions, model, x)
            if is_thin:
                thin.append(f"{x:g} for {model}" + f" in {each.group}" * (self._by is not None))
            for (name, bounds), row in zip(DECISIONS.items(), found, strict=True):
                estimate, se, freedom = row
                if is_thin and name not in ("share_treated", "net_benefit_of_treating_all"):
                    se = np.nan
                numbers = self._bounded(estimate, se, freedom, bounds)
                rows.append([model, each.group, each.time, x, name, *numbers])
        if thin:
            warn(
                f"Fewer than {FEW} charts have risks on one side of {listing(thin)}, so those "
                "intervals are blank. Choose a threshold nearer the middle of the risks.",
                DataWarning,
            )
        return self._frame(rows, ["model", "group", "time", "threshold", "metric", *_NUMBERS])

    def curve(self, kind: str = "calibration", *, time: float | None = None) -> pd.DataFrame:
        """The numbers that `plot` draws, by ``model`` and ``time``.

        Parameters
        ----------
        kind : {"calibration", "roc", "net_benefit"}
            The first has ``risk``, ``observed``, ``lower`` and ``upper``. The others have
            ``threshold``, and the metrics of `at_thresholds` that they show.
        time : float, optional
            One of the horizons. By default, all.
        """
        check_choice("kind", kind, CURVES)
        tables = []
        for model, each in product(self._models, self._at(time)):
            table = each.of(CURVES[kind], model, self._level)
            labels = [[model, each.group, each.time]] * len(table)
            tables.append(self._frame(labels, ["model", "group", "time"]).join(table))
        table = pd.concat([x for x in tables if len(x)] or tables, ignore_index=True)
        return self._attach(table)

    def plot(
        self,
        kind: str = "calibration",
        *,
        time: float | None = None,
        ax: Any = None,
        group: Any = None,
    ) -> Any:
        """Draw every model's curve, and return the axes.

        Parameters
        ----------
        kind : {"calibration", "roc", "net_benefit"}
        time : float, optional
            One of the horizons. By default, the last.
        ax : matplotlib.axes.Axes, optional
        group : optional
            With ``by=``, one subgroup or "all". By default each subgroup has a curve.
        """
        check_choice("kind", kind, PLOTS)
        time = self._at(time)[-1].time
        results = list({x.group: x for x in self._at(time)}.values())
        if group is None:
            chosen = results[1:] or results
        elif not (chosen := [x for x in results if x.group == group]):
            groups = [x.group for x in results]
            raise DataError(f"group={group!r} was not evaluated. Choose from {listing(groups)}.")
        labels = self._question.labels
        curves = []
        for (i, model), each in product(enumerate(self._models), chosen):
            subgroup = "" if self._by is None else f", {labels(self._by)} = {each.group}"
            table, risks = each.of(CURVES[kind], model, self._level), each.of(spread, model)
            auc, *_ = each.estimates.combine({i * len(METRICS): 1.0})
            curves.append(Curve(labels(model) + subgroup, table, each.group, risks, auc))
        return PLOTS[kind](curves, self._question.words([time]), ax)

    def _at(self, time: float | None) -> list[Result]:
        if not (chosen := [x for x in self._results if time is None or np.isclose(x.time, time)]):
            raise DataError(f"time={time!r} was not evaluated. Choose from {listing(self._times)}.")
        return chosen

    @property
    def _times(self) -> list[float]:
        return [x.time for x in self._results if x.group == self._everyone]

    def _pairs_of_groups(self) -> Iterator[tuple[Result, Result]]:
        for time in dict.fromkeys(self._times):
            groups = {x.group: x for x in self._results if x.time == time}
            yield from combinations(list(groups.values())[1:], 2)

    def _frame(self, rows: list[list[Any]], columns: list[str]) -> pd.DataFrame:
        table = self._attach(pd.DataFrame(rows, columns=columns))
        return table if self._by is not None else table.filter(regex="^(?!.*group)")

    def _attach(self, table: pd.DataFrame, subgroups: str = "group") -> pd.DataFrame:
        """The table with the cohort's words. Its column `subgroups` has the values of ``by=``."""
        labels = self._question.labels
        words = labels.heading(subgroups, self._by)
        return labels.attach(table, self._level, words, horizons=self._question.within)

    def _bounded(self, estimate: float, se: float, freedom: float, bounds: Bounds) -> list[float]:
        estimate = np.clip(estimate, bounds.least, bounds.greatest)
        return [estimate, se, *bounds.interval(estimate, self._critical(freedom) * se)]

    def _tested(self, estimate: float, se: float, freedom: float) -> list[float]:
        margin = self._critical(freedom) * se
        tail = special.stdtr(freedom, -abs(estimate) / se) if se else (not estimate) / 2
        return [estimate, se, estimate - margin, estimate + margin, 2 * tail]

    def _critical(self, freedom: float) -> float:
        return special.stdtrit(freedom, (1 + self._level) / 2)

    def _page(self) -> Page:
        how = "Semi-supervised" if self.semi_supervised else "Supervised"
        period = self._question.words(self._times)
        title = f"{how} evaluation of the risk {period}, with {100 * self._level:g}% intervals"
        shown, notes = concealed(self.population), []
        places = np.arange(len(shown)).reshape(len(self._results), -1)
        for each, rows in zip(self._results, places, strict=True):
            notes += each.attrition.notes(shown.iloc[rows].set_axis(each.attrition.counts.index))
        notes += self._notes
        table = self.table
        table = table.set_index(list(table.columns[: table.columns.get_loc("estimate")]))
        return Page(title, table if self.semi_supervised else table.drop(columns="se_ratio"), notes)


def _decisions(metrics: HorizonMetrics, model: str, threshold: float) -> tuple[Floats, bool]:
    """Each with its SE and df, and whether few cases and controls are on one side."""
    ipcw, charted, risks = metrics.ipcw, metrics.charted, metrics.risks[model]
    found = Estimates(at_threshold(risks, ipcw, threshold), ipcw)
    high = risks.value[ipcw.charts][charted.case + charted.control > 0] >= threshold
    is_thin = bool(min(high.sum(), (~high).sum()) < FEW)
    return np.array([found.combine({j: 1.0}) for j in range(len(DECISIONS))]), is_thin


def _read_thresholds(given: Any) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not ((values > 0) & (values < 1)).all():
        raise DataError(f"thresholds are risks between 0 and 1, such as [0.1, 0.2], not {given!r}.")
    return [float(f"{x:.15g}") for x in values]  # 0.1 + 0.2 is 0.3
