"""What every fit can say of its coefficients."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import check_level
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data.formula._layout import Term
from bayes_dcssl.numerics._whitening import covariance_root
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.results._combinations import read_combination, wald
from bayes_dcssl.results._effect import Differences, effect_table
from bayes_dcssl.results.journal._effect_plot import plot_effect
from bayes_dcssl.results.journal._table import journal_table, ratio_name


class Coefficients(Displayed):
    """The half of a `Fit` that needs no baseline."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self.method = model.method
        self.converged = model.converged

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._model.summary.encoder.formula

    @property
    def r(self) -> float | None:
        """The transformation parameter, or None if it was estimated."""
        return self._model.summary.r

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        coef = pd.Series(self._model.coef, self._terms, name="estimate", copy=True)
        return self._model.summary.attach(coef)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, or posterior standard deviations."""
        se = pd.Series(np.sqrt(np.diag(self._model.cov)), self._terms, name="se")
        return self._model.summary.attach(se)

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance."""
        return pd.DataFrame(self._model.cov, self._terms, self._terms, copy=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates and intervals by term, with hazard ratios if r = 0 and odds ratios if r = 1.

        Intervals and p-values are corrected for a small sample and for few clusters, so they can be
        wider than `se` alone implies.
        """
        check_level(level)
        table = self._estimates(level)
        table = self._with_ratios(table, np.arange(len(table)) < len(self._terms))
        return self._model.summary.attach(table, level)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The ratios as a journal prints them, with a row for each reference level.

        Returns
        -------
        pandas.DataFrame
            By a label such as "race: Asian", the labeled ``patients`` and ``onsets``, the
            ``hazard_ratio`` with its own ``lower`` and ``upper`` limits, ``p_value``, and the ratio
            and limits as ``text``. The ratio is ``odds_ratio`` at r = 1, and ``ratio`` at any
            other r. A term that is 0 or 1 counts the patients with a 1. A spline has one row, with
            its joint p-value. A posterior has no p-values, and nor has a fit for prediction.
        """
        check_level(level)
        estimates = self._estimates(level)
        name = ratio_name(self.r)
        table = journal_table(self._layout(), estimates, self.anova(), self._model.counts(), name)
        if not self.converged and not np.isnan(self._model.corrected_cov).any():
            table["converged"] = False
        table.attrs["limits_of"] = name
        return self._model.summary.labels.attach(table, level, {x: x for x in table.index})

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, with all of its coefficients at once.

        For a posterior, the test takes it as normal and is only a guide. For a pooled fit it is the
        F test called D1.

        Returns
        -------
        pandas.DataFrame
            By term, Wald's χ² ``statistic``, its ``df`` and its ``p_value``.
        """
        terms = self._layout()
        rows = []
        for own in (term.places for term in terms):
            statistic, p_value = self._wald(own)
            rows.append([statistic, len(own), p_value])
        index = pd.Index([term.label for term in terms], name="term")
        table = pd.DataFrame(rows, index, ["statistic", "df", "p_value"])
        return self._model.summary.attach(self._tested(table))

    def contrast(self, combination: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """Estimate a linear combination of the coefficients, or several.

        Parameters
        ----------
        combination : str or sequence of str
            Such as ``"race[T.b] - race[T.c]"`` or ``"10 * age"``. Terms are named as in `coef`, or
            as in `table`. A posterior also knows the later rows of its `summary`, so that
            ``"site[A] - site[B]"`` compares two groups.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row for each combination, with the columns of `summary`. A posterior adds
            ``probability_positive``.
        """
        check_level(level)
        places, size = self._contrasted()
        texts: list[Any] = list(combination) if isinstance(combination, list | tuple) else []
        texts = texts or [combination]
        weights = np.array([read_combination(text, places, size) for text in texts])
        table = self._combinations(weights[:, :-1], weights[:, -1], level)
        table = table.set_axis(pd.Index(texts, name="term"))
        others = np.count_nonzero(weights[:, self._count_of_effects() : -1], axis=1)
        return self._model.summary.attach(self._with_ratios(table, others == 0), level)

    def effect(
        self,
        column: str,
        at: Any = None,
        reference: Any = None,
        *,
        given: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """One covariate's effect against a reference value, through every term that holds it.

        Parameters
        ----------
        column : str
            Its name, or its label.
        at : value or sequence, optional
            By default its levels, or 101 points across its labeled range.
        reference : value, optional
            By default its reference level, or its labeled median, rounded.
        given : mapping, optional
            One or more values for columns that it interacts with. By default there is a curve for
            each level of those, and a number is at its median.
        level : float

        Returns
        -------
        pandas.DataFrame
            By value, any `given` columns, the estimates and ratios of `summary`, ``reference`` and
            ``extrapolated``. A number also has ``nonlinear_p_value``, from Wald's test that its
            whole curve is straight. That is blank for a straight line, and for a posterior it is
            only a guide.
        """
        check_level(level)
        compare = partial(self._differences, level=level)
        table = effect_table(self._model.summary, compare, column, at, reference, given)
        start = list(table.columns).index("estimate")
        estimates = table.iloc[:, start:].reset_index(drop=True)
        own = self._with_ratios(estimates, np.ones(len(table), bool))
        table = pd.concat([table.iloc[:, :start], own.set_axis(table.index)], axis=1)
        return self._model.summary.labels.attach(self._tested(table, "nonlinear_p_value"), level)

    def plot_effect(
        self,
        column: str,
        at: Any = None,
        reference: Any = None,
        *,
        given: Mapping[str, Any] | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw `effect` as ratios with their pointwise intervals, and return the axes."""
        table = self.effect(column, at, reference, given=given, level=level)
        return plot_effect(table, ratio_name(self.r), level, ax)

    def _wald(self, places: list[int]) -> tuple[float, float]:
        model = self._model
        if model.pooling is not None:
            return model.pooling.wald(model.coef, places)
        statistic, p_value = wald(model.coef[places], model.corrected_cov[np.ix_(places, places)])
        if (clusters := model.summary.cluster_correction) is None:
            return statistic, p_value
        if len(places) > 1:
            return statistic, clusters.p_value(statistic, len(places))
        [j] = places
        return statistic, special.fdtrc(1, clusters.dfs[j], statistic / clusters.scales[j])

    def _differences(self, new: pd.DataFrame, base: pd.DataFrame, level: float) -> Differences:
        model = self._model
        (ours, beyond), (theirs, also) = map(model.summary.encoder.design.encode, (new, base))
        weights = ours - theirs
        used, moves = weights.any(axis=0), weights.any(axis=1)
        table = pd.DataFrame(0.0, range(len(new)), ["estimate", "se", "lower", "upper"])
        if moves.any():
            padded = np.pad(weights[moves], [(0, 0), (0, self._contrasted()[1] - ours.shape[1])])
            found = self._combinations(padded, np.zeros(len(padded)), level)
            table[moves] = found[table.columns].to_numpy()
        root = weights[:, used] @ covariance_root(model.corrected_cov[np.ix_(used, used)])
        beyond = {name: x | also[name] for name, x in beyond.items()}
        return Differences(table, root, beyond, model.summary.cluster_correction)

    def _contrasted(self) -> tuple[dict[str, int | None], int]:
        """The place of each name that a contrast may use, and the number of places."""
        places: dict[str, int | None] = {}
        for term in [*self._layout(), *self._model.summary.encoder.design.layout()]:
            places |= {f"{term.name}: {x}": place for x, place in term.levels.items()}
            places |= zip(term.rows, term.places, strict=True)
        in_words = {name: place for name, place in places.items() if name not in self._terms}
        return {name: j for j, name in enumerate(self._terms)} | in_words, len(self._terms)

    def _count_of_effects(self) -> int:
        """How many of those places are on the scale of η, and so have ratios."""
        return len(self._terms)

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._model.summary.encoder.design.terms, name="term")

    def _layout(self) -> list[Term]:
        return self._model.summary.encoder.design.layout(self._model.summary.labels)

    def _estimates(self, level: float) -> pd.DataFrame:
        count = len(self._terms)
        return self._combinations(np.eye(count), np.zeros(count), level).set_axis(self._terms)

    def _combinations(self, weights: Floats, constants: Floats, level: float) -> pd.DataFrame:
        """Each uses only its own coefficients, since another may be infinite or have no SE."""
        model = self._model
        estimates = np.array([w[w != 0] @ model.coef[w != 0] for w in weights]) + constants
        plain, variance = (
            np.array([w[w != 0] @ cov[np.ix_(w != 0, w != 0)] @ w[w != 0] for w in weights])
            for cov in (model.cov, model.corrected_cov)
        )
        df, more = None, {}
        if (clusters := model.summary.cluster_correction) is not None:
            scale, df = clusters.of_combinations(weights)
            variance = scale * variance
        if model.pooling is not None:
            own, fmi = model.pooling.freedom(weights)
            df = own if df is None else np.minimum(df, own)
            more = {"df": df, "fmi": fmi}
        table = _intervals(estimates, variance, level, df)
        return self._tested(table.assign(se=np.sqrt(plain), **more))

    def _tested(self, table: pd.DataFrame, column: str = "p_value") -> pd.DataFrame:
        return table if self._model.has_p_values else table.drop(columns=column, errors="ignore")

    def _with_ratios(self, table: pd.DataFrame, rows: Mask) -> pd.DataFrame:
        """The table with hazard or odds ratios for some of its `rows`, if r gives either."""
        if self.r not in (0, 1):
            return table
        name = ratio_name(self.r)
        logs = table[["estimate", "lower", "upper"]].to_numpy(float)
        with np.errstate(over="ignore"):
            ratios = np.where(rows[:, None], np.exp(logs), np.nan)
        own = pd.DataFrame(ratios, table.index, [name, f"{name}_lower", f"{name}_upper"])
        return pd.concat([table.iloc[:, :4], own, table.iloc[:, 4:]], axis=1)

    def _notes(self, level: float) -> list[str]:
        warning = self._model.warning or "This fit did not converge. Do not rely on it."
        notes = [warning] * (not self.converged) + self._model.notes_on_coefficients()
        if (pooling := self._model.pooling) is not None:
            notes.append(f"Pooled over {pooling.count:,} imputations. check() is of the first.")
        return notes

    def _page(self, level: float = 0.95) -> Page:
        summary, counts = self._model.summary, self._model.counts()
        r = "r estimated" if summary.r is None else f"r = {summary.r:g}"
        shown = summary.labels.count
        onsets = "" if counts is None else f" ({shown(*counts.total[::-1])} onsets)"
        unlabeled = f" and {shown(summary.n_unlabeled)} unlabeled" if summary.n_unlabeled else ""
        sizes = f"{shown(summary.n_labeled)} labeled{onsets}{unlabeled}"
        table = self.summary(level).iloc[: len(self._model.coef)]
        table = table.drop(columns=["lower", "upper"] if self.r in (0, 1) else [])
        notes = self._notes(level) + summary.notes() + self._model.notes_on_death()
        return Page(f"{self.method}: {self.formula}, {r}, {sizes}", summary.in_words(table), notes)


def _intervals(estimate: Floats, variance: Floats, level: float, df: Any = None) -> pd.DataFrame:
    """Normal ones, or Student's with `df` degrees of freedom."""
    se, share = np.sqrt(variance), (1 + level) / 2
    margin = se * (special.ndtri(share) if df is None else special.stdtrit(df, share))
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = -np.abs(estimate / se)
    p_value = 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({"estimate": estimate, "se": se} | limits | {"p_value": p_value})


def model_of(fit: Coefficients) -> FittedModel:
    """The model behind a fit, through which the rest of the package uses it."""
    return fit._model
