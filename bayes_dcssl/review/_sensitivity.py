"""Refitting under a stated departure from an assumption that no data can test.

References
----------
Jackson, White, Seaman, Evans, Baisley and Carpenter (2014), Statistics in Medicine 33, 4681-4694.
Scharfstein, Rotnitzky and Robins (1999), Journal of the American Statistical Association 94,
1096-1120.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import optimize, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl._support._display import COLOURS, Displayed, Page, axes, band, literal, tracked
from bayes_dcssl._support._errors import DataError, check_choice, check_r, listing
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.data._clock import TimeColumns
from bayes_dcssl.data._cohort import Cohort, records_of, with_records
from bayes_dcssl.data._follow_up import column_named, one_for_all
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import ITS_OWN, Answers, Records
from bayes_dcssl.data._sampling import known_of_everyone
from bayes_dcssl.data._table import refuse
from bayes_dcssl.design._capabilities import DROPOUT
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._death_risks import with_death_risks
from bayes_dcssl.frequentist._fits import fit_npmle, fit_ssl
from bayes_dcssl.frequentist._imputation import relative_hazard
from bayes_dcssl.frequentist._influence import positive_part
from bayes_dcssl.frequentist._models import PooledModel, StratumEstimate, names_of_terms
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.frequentist._penalty import bounded, penalised
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.numerics._newton import Ridge
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results._plots import ratio_axis
from bayes_dcssl.results._tables import ratio_name

# Each assumption's neutral value, and what its values are.
_ASSUMPTIONS = {
    "dropout": (1.0, "Hazard of onset after drop-out, over that of those who stay"),
    "undetermined": (1.0, "Odds of onset in a chart with no answer, over those in one like it"),
    "missed": (0.0, "Share of the onsets that readers miss"),
    "invented": (0.0, "Share of those with no onset to whom readers give one"),
}
_MOST_VALUES = 100
_Z = special.ndtri(0.975)
# An onset after drop-out is in one of so many intervals, each about as likely as the others.
_INTERVALS = 4
# An end of follow-up at so many times the latest chart's is a year, or in another unit.
_FARTHEST = 10
# A chart keeps this share of its weight, however surely it is taken to be wrong.
_LEAST_WEIGHT = 1e-3


class Sensitivity(Displayed, dict[str, Fit]):
    """A dict of fits, one for each value of an assumption, under names such as ``"dropout=2"``.

    It comes from `sensitivity`. Its constructor is not public.

    Attributes
    ----------
    shift : pandas.DataFrame or None
        If some charts were read twice, what each coefficient would gain were the rest read twice
        too: ``estimate``, ``se``, ``lower`` and ``upper``.
    """

    def __init__(self, assumption: str | None, fits: dict[float, Fit], shift: Any) -> None:
        name = "{}={:.12g}" if assumption else "as reviewed"
        super().__init__({name.format(assumption, x): fit for x, fit in fits.items()})
        self._assumption, self._values, self.shift = assumption, list(fits), shift

    def __reduce__(self) -> Any:
        fits = dict(zip(self._values, self.values(), strict=True))
        return type(self), (self._assumption, fits, self.shift)

    def plot(self, term: str | None = None, level: float = 0.95, *, ax: Any = None) -> Any:
        """Draw a term's ratio against the assumption, and mark where its interval meets 1.

        By default it is the first term. The result is the Matplotlib axes.
        """
        first = next(iter(self.values()))
        summary = model_of(first).summary
        names = names_of_terms(summary)
        if self._assumption is None or not names:
            raise DataError("There is nothing to plot without a term and an assumption to vary.")
        check_choice("term", term := term or first.coef.index[0], names)
        rows = [
            x.summary(level).loc[names[term], ["estimate", "lower", "upper"]] for x in self.values()
        ]
        table = pd.DataFrame(rows, self._values, dtype=float).sort_index()
        x, ax = table.index.to_numpy(), axes(ax)
        ax.plot(x, np.exp(table["estimate"]), "o-", color=COLOURS[0])
        band(ax, x, np.exp(table["lower"]), np.exp(table["upper"]), COLOURS[0])
        tips = []
        for y in (table[name].to_numpy() for name in ("lower", "upper")):
            k = np.flatnonzero(y[:-1] * y[1:] < 0)
            tips += list(x[k] + np.diff(x)[k] * y[k] / -np.diff(y)[k])
        for tip in tips:
            ax.axvline(tip, color=COLOURS[1], linestyle="--", linewidth=1)
        where = f"changes at {listing(sorted(tips), show='{:.2g}'.format)}" if tips else "holds"
        words = summary.encoder.design.words(summary.labels)[names[term]]
        ax.set_title(f"The conclusion on {literal(words)} {where}", loc="left")
        ratio_axis(ax, ratio_name(first.r), level, "y")
        ax.set_xlabel(_ASSUMPTIONS[self._assumption][1])
        return ax

    def _page(self) -> Page:
        table = pd.DataFrame({name: fit.coef for name, fit in self.items()})
        notes = [] if self._assumption is None else [f"{_ASSUMPTIONS[self._assumption][1]}."]
        if self.shift is not None:
            table = table.join(self.shift[["estimate", "lower", "upper"]].add_prefix("shift_"))
            notes.append("The shift is what second readings of every chart would add.")
        return Page("Coefficients under each assumption", table, notes)


def sensitivity(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    dropout: Any = None,
    until: Any = None,
    undetermined: Any = None,
    missed: Any = None,
    invented: Any = None,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
) -> Sensitivity:
    """Fit again under each of some values of one assumption.

    Parameters
    ----------
    cohort, formula, r, auxiliary, missing
        As in `fit_ssl`, or for a cohort with no surrogate, `fit_npmle`.
    dropout : float or sequence of float
        Multiplies the hazard of onset from an event-free last visit to `until`. 1 is neutral.
    until : str, float or date
        When follow-up would have ended without drop-out: a column, or one time or date for all.
    undetermined : float or sequence of float
        Multiplies the odds of onset in a chart with no answer, over those in an answered one with
        the same record. 1 is neutral.
    missed, invented : float or sequence of float
        The share of true onsets that readers miss, or of patients with none to whom they give one.
        Neither depends on anything else, and an invented onset is within the record. 0 is neutral.

    Returns
    -------
    Sensitivity
        A dict of full fits, in the order of the values. With no assumption it has the ordinary fit,
        and any ``shift`` that second readings imply.
    """
    records, r = records_of(cohort), check_r(r)
    given = dict(zip(_ASSUMPTIONS, (dropout, undetermined, missed, invented), strict=True))
    given = {name: _values(name, x) for name, x in given.items() if x is not None}
    if len(given) > 1:
        raise DataError(f"Vary one assumption at a time, not {listing(given)}.")
    if (dropout is None) != (until is None):
        raise DataError(
            "dropout= and until= go together: how much the hazard differs, and how long."
        )
    options: Any = {"formula": formula, "r": r, "missing": missing}
    fit: Callable[[Cohort], Any] = partial(fit_npmle, **options)
    if records.has_codes:
        fit = partial(fit_ssl, auxiliary=auxiliary, **options)
    use = [DROPOUT] * (dropout is not None)
    sample = prepare(cohort, formula, use, missing=missing)
    [(name, values)] = given.items() or [(None, [np.nan])]
    ordinary = cache(partial(fit, cohort))
    if name is None:
        return Sensitivity(None, {np.nan: ordinary()}, _shift(sample, r))
    if name == "dropout":
        refit: Any = _Dropout(model_of(ordinary()), sample, r, _until(sample.records, until))
    else:
        tilted = _Tilt(records, name)

        def refit(value: float) -> Fit:
            return fit(with_records(cohort, tilted(value)))

    neutral = _ASSUMPTIONS[name][0]
    fits = {x: ordinary() if x == neutral else refit(x) for x in tracked(values, "Refitting")}
    return Sensitivity(name, fits, _shift(sample, r))


def _values(name: str, given: Any) -> list[float]:
    values = list(islice(given, _MOST_VALUES + 1)) if types.is_list_like(given) else [given]
    is_share = not _ASSUMPTIONS[name][0]
    if not 0 < len(values) <= _MOST_VALUES or not all(
        isinstance(x, Real) and (0 <= float(x) < 1 if is_share else 0 < float(x) < np.inf)
        for x in values
    ):
        kind = "shares from 0 to under 1, as in [0, 0.1]" if is_share else "ratios, as in [1, 2, 4]"
        raise DataError(f"{name} takes up to {_MOST_VALUES} {kind}, not {given!r}.")
    return list(dict.fromkeys(map(float, values)))


# --- Charts with no answer, and readers' errors, as other weights for the answered charts.
#
# Given a patient's record the mean weight stays as it was, so the codes are still a control.


class _Tilt:
    """The records with more weight on the onsets, or less, as one assumption has it."""

    def __init__(self, records: Records, name: str) -> None:
        answers = records.answers
        if name == "undetermined" and (answers is None or np.all(answers.chance == 1)):
            raise DataError(
                "Every chart here has an answer. Mark any that had none, as in "
                "codes={'cannot tell': 'undetermined'}."
            )
        self._records, self._name = records, name
        # An invented onset has a date within the record, so the prevalent are as they seem.
        doubted = ~records.prevalent | (name != "invented")
        self._rows = rows = records.labeled[doubted]
        self._ill = ~records.outcome.right[doubted]
        cases = rows[self._ill]
        ridge = Ridge(known_of_everyone(records, rows, cases), rows)
        chance = ridge.probabilities(1.0 * self._ill, np.ones(len(rows)), own=True)[rows]
        self._chance = chance.clip(_LEAST_WEIGHT**2, 1 - _LEAST_WEIGHT**2)

    def __call__(self, value: float) -> Records:
        records, ill, chance = self._records, self._ill, self._chance
        if records.answers is not None and self._name == "undetermined":
            answered = records.answers.chance[self._rows]
            true = answered * chance + (1 - answered) * value * chance / (1 + (value - 1) * chance)
        else:
            true = self._corrected(value)
        probability = records.chances.copy()
        factor = np.where(ill, true / chance, (1 - true) / (1 - chance))
        probability[self._rows] /= factor.clip(min=_LEAST_WEIGHT)
        n = len(probability)
        drawn = np.isin(np.arange(n), records.labeled)
        answers = records.answers or replace(Answers.none(n), drawn=drawn, draw=records.probability)
        return replace(records, probability=probability, answers=answers)

    def _corrected(self, value: float) -> Floats:
        """The chances of a true onset. They are held to 0 and 1, and keep their right total."""
        weights = 1 / self._records.chances[self._rows]
        floor = value * (self._name == "invented")
        wanted = (np.average(self._ill, weights=weights) - floor) / (1 - value)
        if not 0 < wanted < 1:
            raise DataError(f"{self._name}={value:g} is more than these charts allow. Lower it.")
        own = (self._chance - floor) / (1 - value)

        def excess(shift: float) -> float:
            true = (own + shift).clip(0, 1)
            factor = np.where(self._ill, true / self._chance, (1 - true) / (1 - self._chance))
            return np.average(self._ill, weights=weights * factor.clip(min=_LEAST_WEIGHT)) - wanted

        return (own + optimize.brentq(excess, -own.max(), 1 - own.min())).clip(0, 1)


# --- Drop-out that depends on a coming onset.
#
# This is gamma imputation, with each imputed chart weighted by its chance and none drawn. The
# ordinary fit moves by as much as the charts' own does.


def _until(records: Records, until: Any) -> Floats:
    """The end of each chart's gap, which a death may bring sooner."""
    name = column_named(until)
    forms = records.dating.date_format
    formatted = list(forms) if isinstance(forms, Mapping) else []
    times: Any = {} if name is None else {name: {}}
    columns = TimeColumns(records.frame, times, [], records.dating, None, formatted)
    end = one_for_all(until, columns, "until") if name is None else columns.moments(name).value
    end = np.broadcast_to(end, len(records.frame))
    if name is not None:
        refuse(columns[name], np.isnan(end), "is blank", "Give when follow-up would have ended.")
    if np.median(end) > _FARTHEST * records.outcome.time.max():
        raise DataError(
            f"until={until!r} is far past every record. Give it on the outcome's scale, or write "
            "a date in full, as in '2024-12-31'."
        )
    end = end if records.death is None else np.minimum(end, records.death)
    return end


class _Dropout:
    """The fits in which the hazard differs between a last visit and `until`."""

    def __init__(self, model: Any, sample: Sample, r: float, until: Floats) -> None:
        if not model.converged:
            raise DataError("The ordinary fit did not converge, so it cannot be varied.")
        self._model, self._sample = model, sample
        self._base = base = penalised(LabeledRows.of(sample), r, sample.encoder.design)
        outcome, axis = base.outcome, base.axis
        first, last = (axis.before(x, outcome.stratum) for x in (outcome.lower, until))
        if not np.any(outcome.right & (until > outcome.lower)):
            raise DataError(
                "until= is after no chart's last visit. Give it on the outcome's scale."
            )
        self._rows = rows = np.flatnonzero(outcome.right & outcome.counted & (last > first))
        self._relative = relative_hazard((base.covariates[rows] - base.centre) @ base.coef)
        levels = np.linspace(
            base.cumulative[first[rows]], base.cumulative[last[rows]], _INTERVALS + 1
        )
        strata = None if outcome.stratum is None else outcome.stratum[rows]
        inner = [axis.search(base.cumulative[:-1], x, strata) for x in levels[1:-1]]
        self._ends = np.array(
            [first[rows], *(x.clip(first[rows], last[rows]) for x in inner), last[rows]]
        )

    def __call__(self, ratio: float) -> Fit:
        base, rows, ends, model = self._base, self._rows, self._ends, self._model
        hazards = base.hazard(ends, self._relative)
        free = np.exp(-ratio * (hazards - hazards[0]))
        chances = np.vstack([-np.diff(free, axis=0), free[-1]])
        times = np.vstack(
            [base.outcome.lower[rows], base.axis.times[ends[1:]], np.full(len(rows), np.inf)]
        )
        times[:-1] = np.where(ends == ends[0], times[0], times[:-1])
        kept = np.flatnonzero(chances > 0)
        others = np.delete(np.arange(len(base.outcome)), rows)
        owner = np.append(others, np.tile(rows, len(chances))[kept])
        outcome, own = base.outcome[owner], slice(len(others), None)
        outcome.lower[own], outcome.upper[own] = times[:-1].flat[kept], times[1:].flat[kept]
        weights = base.design.weights[owner] * np.append(np.ones(len(others)), chances.flat[kept])
        refit = Solution(outcome, base.covariates[owner], base.r, weights, precision=base.precision)
        change = _Change(base, refit, owner, partial(self._through_chances, ratio, free, kept, own))

        def stratum(k: int) -> StratumEstimate:
            old = model.strata[k]
            curve = old.onset
            moved = change.of_h(k, curve.times, curve.centre)
            covariance = change.covariance(
                curve.covariance, k, curve.times[curve.nodes], curve.centre
            )
            h = optimize.isotonic_regression(curve.h + moved).x
            death = old.death
            if death is not None and death.onset_h is not None:
                death = replace(
                    death, onset_h=optimize.isotonic_regression(death.onset_h + moved).x
                )
            return StratumEstimate(replace(curve, h=h, covariance=covariance), death)

        shared = {each.name: getattr(model, each.name) for each in fields(FittedModel)}
        shared |= {
            "method": f"{model.method} (dropout={ratio:g})",
            "coef": model.coef + refit.coef - base.coef,
            "cov": change.covariance(model.cov, 0, np.empty(0), base.centre),
            "converged": refit.converged,
            "death_risks": (),
        }
        moved = PooledModel(**shared, strata=LazyList(stratum, len(model.strata)))
        return StepFit(with_death_risks(moved, self._sample, call=DROPOUT))

    def _through_chances(
        self, ratio: float, free: Floats, kept: Ints, own: slice, influence: Floats
    ) -> Floats:
        """Each chart's influence on some estimates through the chances of the imputed charts."""
        base, ends = self._base, self._ends
        each = np.zeros((ends.size, influence.shape[1]))
        chances = np.vstack([-np.diff(free, axis=0), free[-1]])
        each[kept] = influence[own] / chances.flat[kept][:, None]
        # The slopes in the hazard that each patient has had by each end.
        each = each.reshape(*ends.shape, -1)
        slopes = -ratio * free[1:, :, None] * np.diff(each, axis=0)
        slopes = np.concatenate([-slopes.sum(axis=0, keepdims=True), slopes])
        v = base.cumulative[ends] * self._relative
        slopes *= (v / (1 + base.r * v))[..., None]
        for_h = np.zeros((len(base.cumulative), slopes.shape[2]))
        np.add.at(for_h, ends, slopes)
        for_beta = (base.covariates[self._rows] - base.centre).T @ slopes.sum(axis=0)
        both = np.vstack([for_beta, np.eye(for_h.shape[1])])
        return base.influence(base.response(for_h[:-1]) @ both)


@dataclass(frozen=True)
class _Change:
    """From one solution to its `refit`, each of whose rows has an `owner` among the first's."""

    base: Solution
    refit: Solution
    owner: Ints
    indirect: Callable[[Floats], Floats]

    def of_h(self, stratum: int, times: Floats, centre: Floats) -> Floats:
        new, old = (
            x.h[self._places(x, stratum, times)] + (centre - x.centre) @ x.coef
            for x in (self.refit, self.base)
        )
        return new - old

    def covariance(self, before: Floats, stratum: int, times: Floats, centre: Floats) -> Floats:
        """That of β and of h at some times. The codes are taken to explain none of the change."""
        new, old = (self._influence(x, stratum, times, centre) for x in (self.refit, self.base))
        total = self.indirect(new)
        np.add.at(total, self.owner, new)
        design = self.base.design
        plain, after, change = (design.covariance(x) for x in (old, total, total - old))
        share = np.median(np.diag(before) / np.maximum(np.diag(plain), TINY)) if len(plain) else 1
        added = change + min(share, 1.0) * (after - plain - change)
        return positive_part(before + added, np.diag(before))

    def _influence(self, solution: Solution, stratum: int, times: Floats, centre: Floats) -> Floats:
        contrasts = 1.0 * (
            np.arange(len(solution.axis))[:, None] == self._places(solution, stratum, times)
        )
        p, recentred = len(centre), np.eye(len(centre) + len(times))
        recentred[:p, p:] = (centre - solution.centre)[:, None]
        return solution.influence(solution.response(contrasts) @ recentred)

    @staticmethod
    def _places(solution: Solution, stratum: int, times: Floats) -> Ints:
        span = solution.axis.spans[stratum]
        return span.start + (np.searchsorted(solution.axis.times[span], times, "right") - 1).clip(
            min=0
        )


# --- The shift that second readings imply.


def _shift(sample: Sample, r: float) -> pd.DataFrame | None:
    """Each chart that was read twice stands for those read once with the same first status."""
    records, encoder = sample.records, sample.encoder
    if records.answers is None or not sample.terms:
        return None
    first, final = records.answers.first, records.outcome
    twice = ~np.isnan(first.lower)
    if not twice.any():
        return None
    bounds = (np.where(twice, *x) for x in [(first.lower, final.lower), (first.upper, final.upper)])
    earlier = Outcome(next(bounds), next(bounds), final.entry).from_entry(final.stratum)
    charts = LabeledRows.of(sample)
    new, old = (
        bounded(replace(charts, outcome=x), r, encoder.design, encoder.groupings)
        for x in (final, earlier)
    )
    weights, kind = new.design.weights, 1 * earlier.right
    once, again = (np.bincount(kind, weights * x, 2) for x in (~twice, twice))
    if np.any((once > 0) & (again == 0)):  # nothing is known of the errors in one kind of chart
        return None
    differs = twice & ((earlier.lower != final.lower) | (earlier.upper != final.upper))
    factors = (once / np.maximum(again, TINY))[kind] * differs
    values = (new.dfbeta - old.dfbeta)[:, : new.n_terms]
    # The charts that were read once have errors of their own, as well as those expected of them.
    # One more error is allowed for, so that finding none does not make the shift certain.
    typical = np.mean(new.dfbeta[~final.right, : new.n_terms] ** 2, axis=0)
    ratio = once.sum() / again.sum()
    variance = factors * (factors + 1) @ values**2 + ratio * (ratio + 1) * typical
    estimate, se = factors @ values, np.sqrt(variance)
    limits = {"lower": estimate - _Z * se, "upper": estimate + _Z * se}
    table = pd.DataFrame(
        {"estimate": estimate, "se": se} | limits, pd.Index(sample.terms, name="term")
    )
    return records.labels.attach(table, 0.95, encoder.design.words(records.labels))
