"""Checks of a fit: score tests of the NPMLE against larger models, and tests of the dates.

References
----------
Grambsch and Therneau (1994), Biometrika 81, 515-526.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome, rows_by, same
from bayes_dcssl.data._records import Window
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._npmle import InfluenceMap, Solution
from bayes_dcssl.frequentist._penalty import bounded
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.results._check import (
    AT_LAST_VISIT,
    FALSE_ALARMS,
    HEAPING,
    PREVALENCE,
    PROFILE,
    PROPORTIONALITY,
    Check,
    Findings,
)
from bayes_dcssl.transformation import G

# The log-rank statistic passes this once in 200 cohorts by chance. A false alarm costs little.
_CLEARLY = 2.8
# Patients are compared within at most so many quantiles of each predictor, in cells of this size.
_MOST_QUANTILES, _LEAST_CELL = 4, 50
# These show any dependence that matters, and more would only make the test slow.
_MOST_PATIENTS = 20_000

# With fewer dated onsets, no pile could be told from chance.
_LEAST_DATED = 10
# A record's last days are this share of a typical one: a fortnight in fifteen years. They are set
# against so many times as long, which is still short beside how soon patients leave after an onset.
_LAST_DAYS, _STRETCHES = 0.0025, 8
# If this share of the onsets end their records, the last visit is just the end of follow-up.
_BY_DESIGN = 0.9
# A time that is on an edge is moved to one side by this share of a width.
_NUDGE = 0.01
# Round numbers of years, months or days. A heap must recur at so many, or it could be a real peak.
_ROUND_TIMES, _LEAST_PERIODS = (1, 5, 7, 10, 12, 30, 365), 3

# A direction with less information than this, a fraction of one event's, has nothing to test.
_LEAST_INFORMATION = 0.05

# Effects are estimated again up to these quantiles of the onsets. Earlier ones are mostly noise.
_QUANTILES = np.linspace(0.125, 1, 8)
# From proportional hazards to well past proportional odds. The likelihood is flat in between.
_PROFILED = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
# These tell r to about a tenth, and more would only make the check slow.
_MOST_PROFILED = 10_000
# Leaving out a larger share, of records that span the first visit, would bias the comparison.
_MOST_SPANNING = 0.01
# Even the best r leaves an effect changing if its test is this clear.
_STILL_CHANGING = 1e-3
_Z_95 = special.ndtri(0.975)
# The first parameter of the test of prevalence is its level, and the rest are the terms' effects.
_LEVEL = slice(1)


# --- Whether an onset changes when a record ends, and when it would otherwise have ended.
#
# A fit does not mind if patients leave, or stay, because of their onset. But their last visit is
# then not the time at which they would have been censored, and nothing may use it as that.


def onset_moves_last_visit(outcome: Outcome, window: Window, lost: Mask, risk: Floats) -> bool:
    """The log-rank test of the end of a record, after an onset against before one.

    It is on the time since the first visit, among patients who are alike in that visit and in
    their `risk`. A record that is not `lost` ends for a reason that is known, such as death.
    """
    some = slice(None, None, 1 + len(outcome) // _MOST_PATIENTS)
    outcome, window, lost = outcome[some], window[some], lost[some]
    length, onset = window.last - window.first, _time_to_onset(outcome, window)
    excess = variance = 0.0
    for rows in _cells(window.first, risk[some]):
        ill, ends = rows[~outcome.right[rows]], rows[lost[rows]]
        times, count = np.unique(length[ends], return_counts=True)
        at_risk = len(rows) - np.searchsorted(np.sort(length[rows]), times)
        begun = np.searchsorted(np.sort(onset[ill]), times, "right")
        share = (begun - np.searchsorted(np.sort(length[ill]), times)) / at_risk
        excess += np.sum(~outcome.right[ends]) - count @ share
        variance += count @ (share * (1 - share) * (at_risk - count) / np.maximum(at_risk - 1, 1))
    return bool(abs(excess) > _CLEARLY * np.sqrt(max(variance, 1.0)))


def window_without_onsets(
    outcome: Outcome, window: Window, risk: Floats, rng: np.random.Generator
) -> Window:
    """The window, with a last visit drawn for each patient who had the onset.

    It comes from the reverse Kaplan-Meier curve of like patients, given that it is after the onset.
    """
    onset = _time_to_onset(outcome, window)
    last = window.last.copy()
    length = np.where(outcome.right, window.last - window.first, onset)
    for rows in _cells(window.first, risk):
        ill = rows[~outcome.right[rows]]
        times, count = np.unique(length[rows[outcome.right[rows]]], return_counts=True)
        at_risk = len(rows) - np.searchsorted(np.sort(length[rows]), times)
        hazard = np.cumsum(-np.log(np.maximum(1 - count / at_risk, TINY)))
        spent = np.append(0.0, hazard)[np.searchsorted(times, onset[ill])]
        drawn = np.searchsorted(hazard, spent + rng.exponential(size=len(ill)))
        longest = (window.last - window.first)[rows].max(initial=0)
        follow_up = np.append(times, longest)[drawn]
        last[ill] = np.maximum(window.first[ill] + follow_up, outcome.upper[ill])
    return Window(window.first, last)


def _time_to_onset(outcome: Outcome, window: Window) -> Floats:
    """From the first visit to the middle of the onset's bounds within the window."""
    lower, upper = (x.clip(window.first, window.last) for x in (outcome.lower, outcome.upper))
    return (lower + upper) / 2 - window.first


def _cells(*predictors: Floats) -> list[Ints]:
    """The rows in each cell of a cross of the predictors' quantiles."""
    n = len(predictors[0])
    count = int(np.clip((n / _LEAST_CELL) ** (1 / len(predictors)), 1, _MOST_QUANTILES))
    cell = np.zeros(n, dtype=np.int64)
    for x in predictors:
        cell = count * cell + np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return rows_by(cell)


# --- Score tests of the NPMLE against larger models, which need no further fit.


@dataclass(frozen=True)
class ScoreTest:
    """Rao's score test of further parameters at zero, with β and the baseline profiled out.

    Attributes
    ----------
    score, model, empirical : ndarray
        The efficient score, and its covariance under the model and from the patients themselves.
    """

    score: Floats
    model: Floats
    empirical: Floats

    @classmethod
    def of(
        cls, solution: Solution, scores: Floats, own: Floats, for_beta: Floats, for_h: Floats
    ) -> "ScoreTest":
        """The test from each patient's `scores` for the further parameters.

        `own` is the information about those, and `for_beta` and `for_h` are its cross blocks.
        """
        beta, h = solution.optimum.information.solve(for_beta, for_h)
        drift = beta / solution.likelihood.scale[:, None]
        scores = scores - solution.influence(InfluenceMap(solution.centre, drift, h))
        model = own - for_beta.T @ beta - for_h.T @ h
        empirical = solution.design.covariance(scores - scores.mean(axis=0))
        return cls(scores.sum(axis=0), model, empirical)

    def p_value(self, which: slice) -> float:
        """The p-value for some of the parameters, by the larger of the two variances.

        The model's variance misses heavy tails, and the empirical one misses rare events.
        """
        variances = [self.model[which, which], self.empirical[which, which]]
        # Far from the model, its observed information can be negative, and is then no variance.
        if np.linalg.eigvalsh(variances[0])[0] < -_LEAST_INFORMATION:
            del variances[0]
        values, vectors = np.linalg.eigh(variances[0])
        vectors = vectors[:, values > _LEAST_INFORMATION]
        if not vectors.size:
            return 1.0
        score = self.score[which] @ vectors
        statistic = min(
            score @ np.linalg.pinv(vectors.T @ each @ vectors, hermitian=True) @ score
            for each in variances
        )
        return float(special.chdtrc(len(score), statistic))


def changing_effect(solution: Solution, term: int, shapes: Floats, slopes: Floats) -> ScoreTest:
    """The score test of whether a term's effect on log Λ changes with time.

    For each SD of the term it changes by `shapes`, (support, parameters). They are functions of h,
    with derivatives `slopes`. Were they held at their fitted values, each jump would take up its
    own onset's score, and could leave the information negative.
    """
    likelihood, information = solution.likelihood, solution.optimum.information
    grid, cell, z = likelihood.grid, information.cell, likelihood.z[term]
    on_ends = z[:, None] * shapes[cell]
    weighted = information.curvature[:, None] * on_ends

    # An exact time couples its cell to the one before, and an interval those of its two ends.
    q = information.q[cell[grid.exact]]
    upper = np.append(cell[grid.exact], cell[grid.closes])
    lower = np.append((cell[grid.exact] - 1).clip(min=0), cell[grid.opens])
    exact_weights = likelihood.end_weights[grid.exact]
    coupling = np.append(exact_weights * q * (1 + q), solution.optimum.terms.coupling)
    across = np.append(z[grid.exact], z[grid.closes])[:, None] * (shapes[upper] - shapes[lower])
    size = len(shapes)
    for_h = [
        information.total(ends) + np.bincount(upper, pull, size) - np.bincount(lower, pull, size)
        for ends, pull in zip(weighted.T, coupling * across.T, strict=True)
    ]

    standard = (solution.covariates[:, term] - solution.centre[term]) / likelihood.scale[term]
    return ScoreTest.of(
        solution,
        scores=solution.episodes.total(standard[:, None] * (solution.scores @ shapes)),
        own=on_ends.T @ weighted + (coupling * across.T) @ across,
        for_beta=likelihood.z @ weighted,
        for_h=np.column_stack(for_h) - slopes * (solution.scores.T @ standard)[:, None],
    )


def own_prevalence(solution: Solution, first: Floats, left: Mask, weights: Floats) -> ScoreTest:
    """The score test of whether an onset before the first visit has a level and effects of its own.

    The likelihood is that of the delayed-entry twin times that of this yes or no. With these
    parameters the second factor no longer speaks of β, so the test is that of the twin against the
    fit. Unlike their plain difference, it need not know Λ at the earliest visit, which the twin
    cannot tell.
    """
    axis, strata, r = solution.axis, solution.outcome.stratum, solution.r
    cell = axis.before(np.where(left, first, np.nextafter(first, -np.inf)), strata)
    weights = weights * ((cell >= 0) & axis.is_finite(first, strata))
    cell = cell.clip(min=0)
    centred = solution.covariates[solution.episodes.first] - solution.centre
    v = np.exp(solution.h[cell] + centred @ solution.coef)
    rate = v / (1 + r * v)
    with np.errstate(over="ignore"):
        odds = np.where(left, 1 / np.expm1(G(v, r)), -1.0)
    slope = weights * rate * odds
    curvature = left * slope * rate * (1 + odds) - slope / (1 + r * v)

    design = np.column_stack([np.ones(len(v)), centred / solution.likelihood.scale])
    weighted = curvature[:, None] * design
    own = design.T @ weighted
    for_h = np.column_stack([np.bincount(cell, column, len(axis)) for column in weighted.T])
    return ScoreTest.of(solution, slope[:, None] * design, own, own[1:], for_h)


# --- Checks of the onsets' dates, which need no model: any hazard is about even over a short time.


def check_dates(findings: Findings, outcome: Outcome, window: Window | None) -> None:
    """Add the tests of onsets that are piled at the last visit, and of heaps on round times."""
    dated = outcome.exact | outcome.interval
    if window is not None:
        dated &= outcome.upper > window.first
        at_visit = same(outcome.upper, window.last, window.scale)
    else:
        at_visit = np.zeros(len(outcome), dtype=bool)
    # A time that was rounded stands for the stretch to the next, so each onset has a width.
    spacings = np.diff(np.unique(outcome.upper[outcome.exact & dated & ~at_visit]))
    unit = np.quantile(spacings, 0.25, method="lower") if len(spacings) else 0.0
    if dated.sum() < _LEAST_DATED:
        findings.skipped.append("Too few onsets have a date for those dates to be checked.")
        return
    if window is not None:
        _piled_at_last_visit(findings, outcome[dated], window[dated], at_visit[dated], unit)
    own, half = outcome[dated & ~at_visit], min(unit, 1.0) / 2
    lower, upper = own.lower - half * own.exact, own.upper + half * own.exact
    cells = {f"on multiples of {m:g}": _heaps(lower, upper, m) for m in _ROUND_TIMES}
    _add_counts(findings, HEAPING, {k: x for k, x in cells.items() if x is not None})


def _piled_at_last_visit(
    findings: Findings, outcome: Outcome, window: Window, at_visit: Mask, unit: float
) -> None:
    """The onsets in the last days of a record, among those in a few times as long.

    If most are intervals, as whole years are, those days are as long as one.
    """
    if at_visit.mean() > _BY_DESIGN:
        findings.skipped.append("Records end at an onset, so no pile at the last visit was sought.")
        return
    length, gap = window.last - window.first, window.last - outcome.lower
    widths = outcome.upper - outcome.lower
    steps = gap[outcome.exact] / max(unit, TINY)
    is_rounded = np.allclose(steps, steps.round(), 0, _NUDGE)
    width = max(_LAST_DAYS * np.median(length), unit * is_rounded, np.median(widths))
    near = (widths <= width * (1 + _NUDGE)) & (length > _STRETCHES * width)
    gap = gap / width + _NUDGE
    counts = int(np.sum(near & (gap < 1))), int(np.sum(near & (gap < _STRETCHES))), 1 / _STRETCHES
    _add_counts(findings, AT_LAST_VISIT, {"at the end of the record": counts})


def _heaps(lower: Floats, upper: Floats, period: float) -> tuple[int, int, float] | None:
    """The onsets that hold a multiple of a period, among those of whole periods, and their chance.

    Each period is centred on its multiple, so that a trend in the hazard cancels.
    """
    nudge = _NUDGE * (upper - lower)
    lower, upper = lower - nudge, upper - nudge
    middle = (lower + upper) / 2
    nearest = period * np.round(middle / period)
    kept = upper - lower <= period / 2 + 2 * nudge
    kept &= nearest - period / 2 >= middle.min(initial=np.inf)
    kept &= nearest + period / 2 <= middle.max(initial=0)
    if len(np.unique(nearest[kept])) < _LEAST_PERIODS:
        return None
    hits = (lower <= nearest) & (nearest < upper)
    return np.sum(hits & kept), kept.sum(), np.mean((upper - lower)[kept]) / period


def _add_counts(findings: Findings, check: str, cells: dict[str, tuple[int, int, float]]) -> None:
    """One-sided binomial tests, each of a count among some trials with a chance.

    A count is shown as a normal score, since it may be too small to publish.
    """
    if cells:
        count, trials, chance = np.transpose(list(cells.values()))
        tails = stats.binom.sf(count - 1, trials, chance)
        middle = tails - stats.binom.pmf(count, trials, chance) / 2
        columns = {
            "observed": -special.ndtri(middle.clip(TINY, np.nextafter(1, 0))),
            "expected": 0.0,
        }
        columns |= {"lower": -_Z_95, "upper": _Z_95, "tail_probability": tails}
        findings.add(
            check, pd.DataFrame(columns, list(cells)), tails.argmin(), tails.min() * len(cells)
        )


# --- Checks that rest on the NPMLE: proportionality, the left-censored, and the choice of r.


class ModelCheck(Check):
    """The `Check` of a frequentist fit."""

    _title = "Checks of the model"

    def plot(self, kind: str = "tests", *, ax: Any = None) -> Any:
        return super().plot(kind, ax=ax)


def check_model(model: FittedModel, seed: int | None) -> ModelCheck:
    patients, r = model.labeled_for("check()"), model.summary.r or 0.0
    columns = tested_columns(model.summary.encoder.design, patients.covariates, model.coef)
    terms = list(columns)
    if model.with_effects:
        eta = model.hazards(0).onset.eta(patients.encoded)[:, 0]
        columns["groups' effects"] = eta - patients.covariates @ model.coef
    patients = with_columns(patients, columns)
    findings = Findings()
    check_assumptions(findings, patients, terms, r)
    profile = cache(partial(profile_of_r, patients, r, np.random.default_rng(seed)))
    check_whether_r_helps(findings, patients, terms, profile)
    if terms and not patients.episodes:
        _choice_of_r(findings, profile(), r)
    elif not terms:
        findings.skipped.append("Without covariates, r and proportionality cannot be checked.")
    return ModelCheck(findings, model.summary)


def tested_columns(design: Design, x: Floats, coef: Floats | None) -> dict[str, Floats]:
    """The design columns by name. Given `coef`, a smooth term is one column: its fitted curve."""
    columns: dict[str, Floats] = {}
    for term in design.layout():
        if term.penalised and coef is not None:
            columns[term.label] = x[:, term.places] @ coef[term.places]
        else:
            columns |= {design.terms[j]: x[:, j] for j in term.places}
    return columns


def with_columns(patients: LabeledRows, columns: dict[str, Floats]) -> LabeledRows:
    shape = len(columns), len(patients.covariates)
    return replace(patients, covariates=np.reshape(list(columns.values()), shape).T)


def check_assumptions(
    findings: Findings, patients: LabeledRows, terms: list[str], r: float
) -> None:
    """Add the checks that every kind of fit has. Covariates beyond the `terms` are not tested."""
    solution = bounded(patients, r)
    if terms:
        _proportionality(findings, solution, terms)
        findings.effects = partial(_effects, patients, terms, r)
    if patients.window is not None and patients.outcome.entry is None:
        _prevalence(findings, solution, patients, terms)
    check_dates(findings, patients.outcome, patients.window)


def check_whether_r_helps(
    findings: Findings, patients: LabeledRows, terms: list[str], profile: Callable[[], pd.Series]
) -> None:
    """Record whether any r would do: a wrong r and a changing effect fail each other's check."""

    def worst(findings: Findings) -> float:
        tails = (
            row["tail_probability"]
            for k, row in findings.rows.items()
            if k.startswith(PROPORTIONALITY)
        )
        return min(tails, default=1.0)

    if patients.episodes:  # which allow no other r
        findings.r_may_help = False
    elif worst(findings) < FALSE_ALARMS and len(gains := profile()):
        at_best = Findings()
        _proportionality(at_best, bounded(patients, gains.idxmax()), terms)
        findings.r_may_help = worst(at_best) > _STILL_CHANGING


def _proportionality(findings: Findings, solution: Solution, terms: list[str]) -> None:
    """Add a score test for each term, of whether its effect on log Λ changes with time.

    The change follows a line from −1 to 1, as each stratum's onsets accrue. The line is smooth in
    h, so that at r = 0 the test is one of Grambsch and Therneau's.
    """
    axis, onsets = solution.axis, solution.outcome[~solution.outcome.right]
    at = axis.before(onsets.upper, onsets.stratum)
    at = at[at >= 0]
    counts = np.maximum(np.bincount(axis.stratum[at], minlength=len(axis.spans)), 1)
    means = np.bincount(axis.stratum[at], solution.h[at], len(counts)) / counts
    h = solution.h - means[axis.stratum]
    spread = 2 * h[at].std() or 1.0
    accrued = np.tanh(h / spread)[:, None]
    slopes = (1 - accrued**2) / spread
    for j, term in enumerate(terms):
        cells = cells_of(changing_effect(solution, j, accrued, slopes), ["change with time"])
        tail = cells["tail_probability"].iloc[0] * len(terms)
        findings.add(f"{PROPORTIONALITY} ({term})", cells, 0, tail)


def _effects(patients: LabeledRows, terms: list[str], r: float) -> pd.DataFrame:
    """By term and time, the estimate if follow-up had ended then, or at a later first visit."""
    outcome, window = patients.outcome, patients.window
    first = outcome.upper.max(initial=0, where=outcome.left) if window is None else window.first
    middle = (outcome.lower.clip(min=0) + outcome.upper) / 2
    onset = np.where(outcome.interval, middle, outcome.time)
    tables = {}
    for time in np.unique(np.quantile(onset[~outcome.right], _QUANTILES)):
        end = np.maximum(time, first) if time < onset[~outcome.right].max() else np.inf
        cut = (onset > end) & ~outcome.left
        bounds = np.where(cut, end, outcome.lower), np.where(cut, np.inf, outcome.upper)
        early = Outcome(*bounds, outcome.entry).from_entry(outcome.stratum)
        with suppress(np.linalg.LinAlgError):
            fit = bounded(replace(patients, outcome=early), r)
            variance = np.maximum(np.diag(fit.model_covariance), fit.design.variance(fit.dfbeta))
            margin = _Z_95 * np.sqrt(variance)
            columns = {"estimate": fit.coef, "lower": fit.coef - margin, "upper": fit.coef + margin}
            table = pd.DataFrame(columns | {"sd": fit.likelihood.scale})
            tables[time] = table.head(len(terms)).set_axis(terms)
    return pd.concat(tables, names=["time", "term"]).swaplevel().loc[terms]


def _prevalence(
    findings: Findings, solution: Solution, patients: LabeledRows, terms: list[str]
) -> None:
    """Add the test of the left-censored against the rest, and the delayed-entry twin's estimate."""
    assert patients.window is not None
    outcome, first = patients.outcome, patients.window.first
    at_first = same(outcome.time, first, patients.window.scale)
    left = outcome.left & at_first
    known = left | (outcome.lower >= first) | at_first & ~outcome.interval
    if np.sum(~known) > _MOST_SPANNING * np.sum(~outcome.right):
        findings.skipped.append(
            "Some onsets may lie on either side of the first visit, so the left-censored were not "
            "checked."
        )
        return
    weights = known * (1.0 if patients.weights is None else patients.weights)
    test = own_prevalence(solution, np.where(left, outcome.upper, first), left, weights)
    tails = [test.p_value(_LEVEL)]
    if not left.any() and tails[0] == 1:
        return
    cells = cells_of(test, ["their number", *(f"their effect of {term}" for term in terms)])
    if terms:
        tails.append(test.p_value(slice(1, len(cells))))
    worst = 1 + cells["tail_probability"].iloc[1:].argmin() if np.argmin(tails) else 0
    findings.add(PREVALENCE, cells, worst, min(tails) * len(tails))
    with suppress(np.linalg.LinAlgError):
        entered = replace(outcome, entry=first).from_entry(outcome.stratum)
        twin = bounded(replace(patients, outcome=entered), solution.r)
        columns = {"fit": solution.coef[: len(terms)], "twin": twin.coef[: len(terms)]}
        findings.parts["twin"] = pd.DataFrame(columns, pd.Index(terms, name="term"))


def cells_of(extension: ScoreTest, names: list[str]) -> pd.DataFrame:
    """The signed normal score of each of the first parameters, on its own."""
    tails = np.array([extension.p_value(slice(k, k + 1)) for k in range(len(names))])
    scores = -special.ndtri(np.maximum(tails, TINY) / 2) * np.sign(extension.score[: len(names)])
    columns = {"observed": scores, "expected": 0.0, "lower": -_Z_95, "upper": _Z_95}
    return pd.DataFrame(columns | {"tail_probability": tails}, names)


def profile_of_r(patients: LabeledRows, r: float, rng: np.random.Generator) -> pd.Series:
    """The log-likelihood less its maximum, by r.

    The likelihood of exact times has a bias that grows with r, with covariates or without. So each
    r is judged by what the covariates add.
    """
    n = len(patients.outcome)
    some = patients.take(np.sort(rng.choice(n, min(n, _MOST_PROFILED), replace=False)))
    without = replace(some, covariates=some.covariates[:, :0])
    gains = {}
    design_effect = 1.0
    for each in sorted({*_PROFILED, r}):
        with suppress(np.linalg.LinAlgError):
            full, null = (Solution.of(x, each) for x in (some, without))
            if full.optimum.converged and null.optimum.converged:
                gains[each] = full.loglik - null.loglik
                if each == r and some.cluster is not None:
                    design_effect = _design_effect(full)
    profile = pd.Series(gains, name="log_likelihood", dtype=float).rename_axis("r")
    # Unequal weights and clusters make a sample worth less than its size.
    weights = some.weights
    worth = 1 if weights is None else weights.sum() / (weights @ weights)
    return (profile - profile.max()) * worth / design_effect


def _design_effect(solution: Solution) -> float:
    """The most by which clusters raise the variance of a coefficient."""
    design, values = solution.design, solution.dfbeta
    return float(np.max(design.variance(values) / design.unclustered.variance(values), initial=1))


def _choice_of_r(findings: Findings, profile: pd.Series, r: float) -> None:
    if r not in profile.index:
        findings.skipped.append("The likelihood has no maximum, so r was not checked.")
        return
    plausible = profile.index[profile >= -(_Z_95**2) / 2]
    tail = special.chdtrc(1, -2 * profile[r])
    cells = {"observed": profile.idxmax(), "expected": r}
    cells |= {"lower": plausible.min(), "upper": plausible.max(), "tail_probability": tail}
    findings.add(PROFILE, pd.DataFrame(cells, ["best r"]), 0, tail)
    findings.parts["profile"] = profile
