"""The result of `evaluate`."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import DataError, check_choice, listing
from bayes_dcssl.evaluation._attrition import Attrition
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._metrics import METRICS
from bayes_dcssl.evaluation._plots import PLOTS


class Evaluation(Displayed):
    """How well some risks discriminate, and how well they are calibrated.

    It comes from `evaluate`. Its constructor is not public.

    Attributes
    ----------
    semi_supervised : bool
        Whether surrogates were used.
    corrected : list
        The models that were judged on charts that they were fitted to, and corrected for it.
    """

    def __init__(
        self,
        metrics: list[HorizonMetrics],
        attritions: list[Attrition],
        query: str,
        level: float,
        notes: list[str],
    ) -> None:
        self._horizons, self._attritions, self._question = metrics, attritions, query
        self._level, self._notes = level, notes
        self._models = list(metrics[0].risks)
        self.semi_supervised = any(each.is_semi_supervised for each in metrics)
        self.corrected = [
            name for name in self._models if any(x.predictions[name].left_out for x in metrics)
        ]

    @property
    def table(self) -> pd.DataFrame:
        """By ``model``, ``time`` and ``metric``: ``estimate``, ``se``, ``lower`` and ``upper``.

        The metrics are ``auc``, ``brier``, ``brier_gain``, ``observed_over_expected`` and
        ``calibration_slope``. ``se_ratio`` is the supervised SE over this one.
        """
        rows = []
        for i, model in enumerate(self._models):
            for each in self._horizons:
                for j, (name, metric) in enumerate(METRICS.items(), i * len(METRICS)):
                    estimate, se, freedom = each.combine({j: 1.0})
                    estimate = np.clip(estimate, metric.least, metric.greatest)
                    ratio = each.supervised_se[j] / se if se != 0 else 1.0
                    limits = metric.interval(estimate, self._critical(freedom) * se)
                    rows.append([model, each.horizon, name, estimate, se, *limits, ratio])
        columns = ["model", "time", "metric", "estimate", "se", "lower", "upper", "se_ratio"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def differences(self) -> pd.DataFrame:
        """Each ``model`` less each earlier one, its ``reference``, on the same patients."""
        rows, size = [], len(METRICS)
        for (i, reference), (j, model) in combinations(enumerate(self._models), 2):
            for each in self._horizons:
                for k, name in enumerate(METRICS):
                    estimate, se, freedom = each.combine({j * size + k: 1.0, i * size + k: -1.0})
                    margin = self._critical(freedom) * se
                    tail = special.stdtr(freedom, -abs(estimate) / se) if se else (not estimate) / 2
                    numbers = estimate, se, estimate - margin, estimate + margin, 2 * tail
                    rows.append([model, reference, each.horizon, name, *numbers])
        columns = ["model", "reference", "time", "metric", "estimate", "se", "lower", "upper"]
        return pd.DataFrame(rows, columns=[*columns, "p_value"])

    @property
    def population(self) -> pd.DataFrame:
        """By time, how many ``patients`` and ``labeled`` charts were left out, why, and the rest.

        The rows after "evaluated" divide its charts by what they show.
        """
        counts, times = [x.counts for x in self._attritions], [x.horizon for x in self._horizons]
        return pd.concat(counts, keys=times, names=["time", "group"])

    def plot(self, kind: str = "calibration", *, time: float | None = None, ax: Any = None) -> Any:
        """Draw every model's curve, and return the axes.

        Parameters
        ----------
        kind : {"calibration", "roc", "net_benefit"}
        time : float, optional
            One of the horizons. By default, the last.
        ax : matplotlib.axes.Axes, optional
        """
        check_choice("kind", kind, PLOTS)
        times = [each.horizon for each in self._horizons]
        chosen = [x for x in self._horizons if time is None or np.isclose(x.horizon, time)]
        if not chosen:
            raise DataError(f"time={time!r} was not evaluated. Choose from {listing(times)}.")
        period = self._question.format(f"{chosen[-1].horizon:g}")
        return PLOTS[kind](chosen[-1], period, self._critical(np.inf), ax)

    def _critical(self, freedom: float) -> float:
        return special.stdtrit(freedom, (1 + self._level) / 2)

    def _page(self) -> Page:
        how = "Semi-supervised" if self.semi_supervised else "Supervised"
        period = self._question.format(", ".join(f"{x.horizon:g}" for x in self._horizons))
        title = f"{how} evaluation of the risk {period}, with {100 * self._level:g}% intervals"
        notes = [note for each in self._attritions for note in each.notes] + self._notes
        table = self.table.set_index(["model", "time", "metric"])
        return Page(title, table if self.semi_supervised else table.drop(columns="se_ratio"), notes)
