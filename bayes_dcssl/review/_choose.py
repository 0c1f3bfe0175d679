"""Choosing the next wave of charts, by what each is worth in Neyman allocation."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask, Seed
from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import DataError, check_count, check_r, suggestion
from bayes_dcssl._support._suppression import count_text
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import INDEX, ITS_OWN, Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.design._charts import ChartModel, CovariateModel, imputed_rows
from bayes_dcssl.design._design import is_informative
from bayes_dcssl.design._encoder import effect_columns
from bayes_dcssl.design._prepare import SplitFormula, prepare_records
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._controls import ControlVariates, learn
from bayes_dcssl.frequentist._diagnostics import check_sample
from bayes_dcssl.frequentist._imputation import THIRDS, HypotheticalScores, as_matrix, onset_bounds
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.frequentist._penalty import bounded
from bayes_dcssl.numerics._whitening import LabeledRange

# A pilot has few onsets, so each coefficient is shrunk by a normal prior with this SD, for each SD
# of its column.
_BETA_SD = 0.7
# The pilot's baseline is flat beyond its own onsets, which would make some risks 0 or 1. Each is
# moved this far toward their mean.
_TO_THE_MEAN = 0.1
# The learned control is not the best one, and leaves about this share of what that would remove.
_UNLEARNED = 0.03

# Of each patient's chart covariates. They show a value that has a chance of over 3%.
_DRAWS = 16

# The search for the level that fills the budget ends at this relative precision.
_TOLERANCE = 1e-12

# Each patient's chance comes from a model that saw none of their own fold's charts.
_FOLDS = 10
# Nobody's chance in a wave is below this share of a random one's. That bounds the weights, and
# protects the analyses that the wave was not aimed at.
_FLOOR = 0.25
# A pilot with this many onsets is half trusted: the floor is then halfway to a random wave.
_HALF_TRUSTED = 3.0
_PRECISION = ["now", "if_random", "expected"]


# --- The result of `choose_charts`.


class ReviewPlan(Displayed, pd.DataFrame):
    """A DataFrame on the cohort's index, with ``chosen`` and ``label_probability``.

    If the cohort has ``id=``, that column comes first. A new user's ``index_date`` comes last.

    It comes from `choose_charts`. Its constructor is not public.

    Attributes
    ----------
    precision : pandas.DataFrame
        By term, the standard error ``now``, ``if_random`` with as many random charts, and
        ``expected`` with the chosen ones. It has no rows for a first wave.
    for_reviewers : pandas.DataFrame
        The chosen patients in random order, with nothing that hints at their surrogates.
    """

    _metadata: ClassVar[list[str]] = ["precision", "for_reviewers"]
    precision: pd.DataFrame
    for_reviewers: pd.DataFrame

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def _page(self) -> Page:
        chance, least = self["label_probability"], self.precision.attrs.get("min_count")
        chosen, patients = (count_text(x, least) for x in (self["chosen"].sum(), len(self)))
        if self.precision.empty:
            title = f"{chosen} charts drawn at random from {patients} patients"
            return Page(title, self.precision, ["Once they are read, a further wave can be aimed."])
        return Page(
            f"{chosen} charts chosen from {patients} patients: standard errors",
            self.precision,
            [
                f"Chances of review over all waves run from {chance.min():.3g} to "
                f"{chance.max():.3g}. Keep the column label_probability for every patient, and "
                "give it to the Cohort of the next fit. A Warehouse's review_sheet does that."
            ],
        )


# --- What a chart is worth in Neyman allocation: E[(ξ − control)² | cohort-wide data].
#
# A patient's chart may show any of a few covariates, and no onset or one at any of a few times.
# Each has a chance, given the surrogates, and an influence on β. The best control is the mean of
# that influence, and what is left is its variance.


class ResidualVariance:
    """The variance of each patient's influence given their record, learned from some charts."""

    def __init__(self, sample: Sample, r: float) -> None:
        self._sample, self._r = sample, r
        records = sample.records
        self._model = ChartModel(records, sample.auxiliary)
        self._unknown = CovariateModel(self._model, sample.encoder) if sample.unknown else None
        charts, encoder = LabeledRows.of(sample.labeled()), sample.encoder
        self._precision = (charts.covariates.std(axis=0) / _BETA_SD) ** 2
        if encoder.design.smooths or encoder.groupings:
            learned = bounded(charts, r, encoder.design, encoder.groupings).precision
            self._precision = np.where(encoder.design.unpenalised, self._precision, 0)
            self._precision = np.fmax(
                np.pad(self._precision, (0, len(learned) - len(sample.terms))), learned
            )

    def __call__(self, charts: Ints, rows: Ints) -> Floats:
        """By patient of `rows` and by term. `charts` are places among the labeled."""
        sample, records = self._sample, self._sample.records
        labeled, outcome = records.labeled[charts], records.outcome[charts]
        weights = None if sample.weights is None else sample.weights[charts]
        patients, count = sample.encoded[rows], 1
        if self._unknown is not None:
            draws = self._unknown.draws(rows, count := _DRAWS)
            rows, patients = draws.rows, imputed_rows(sample, draws)
        both, patients = np.append(labeled, rows), sample.encoded[labeled].followed_by(patients)
        every = np.vstack([sample.covariates[records.labeled], patients.covariates])
        covariates = LabeledRange(every, np.arange(len(records.labeled))).winsorised()[-len(both) :]
        if patients.groups:
            effects = effect_columns(patients.groups, sample.reviewed_groups).toarray()
            covariates = np.hstack([covariates, effects])
        own = covariates[: len(labeled)]
        solution = Solution(outcome, own, self._r, weights, precision=self._precision)

        entry = None if records.entry is None else records.entry[both]
        stratum = None if sample.stratum is None else patients.stratum
        eta = (covariates - solution.centre) @ solution.coef
        guess = HypotheticalScores(
            solution, onset_bounds(solution), eta, Outcome(eta, eta, entry, stratum)
        )
        response = solution.response() @ np.eye(len(solution.coef), len(sample.terms))
        mean = square = np.zeros(1)
        for chance, entries in self._possible_charts(guess, both, outcome):
            influence = response.of(as_matrix(entries, len(solution.axis)), covariates)
            weighted = (chance * guess.possible)[:, None] * influence
            mean = mean + weighted
            square = square + weighted * influence
        learned = (1 - _UNLEARNED) * bool(self._model.codes)
        by_draw = (x[len(labeled) :].reshape(-1, count, len(sample.terms)) for x in (mean, square))
        mean, square = (x.mean(axis=1) for x in by_draw)
        return (square - learned * mean**2).clip(min=0)

    def _possible_charts(
        self, guess: HypotheticalScores, rows: Ints, outcome: Outcome
    ) -> Iterator[tuple[Floats, Any]]:
        """What each chart may show, with its chance. The first of `rows` have an `outcome`."""
        window = self._model.window[rows]
        is_known = np.isin(self._sample.records.labeled, rows[: len(outcome)])
        first, last = guess.before(window.first), guess.before(window.last)
        by_first, by_last = guess.risk(first), guess.risk(last)
        unplaced = self._chance_of_onset(rows, outcome, by_last)
        yield 1 - unplaced, guess.right(last)

        # An onset is placed by the first code that the patient has, and otherwise by the model.
        for code in self._model.codes:
            for lag in np.quantile(self._model.lags(code, is_known), THIRDS):
                time = np.minimum(code.time[rows] - lag, window.last)
                placed = guess.onset_at(time, time <= window.first, guess.left(first), np.ones(1))
                yield unplaced / len(THIRDS) * ~code.right[rows], placed
            unplaced = unplaced * code.right[rows]
        early = np.divide(by_first, by_last, out=np.zeros(len(rows)), where=by_last > 0)
        yield unplaced * early, guess.left(first)
        for third in THIRDS:
            at = guess.at_risk(by_first + third * (by_last - by_first))
            yield unplaced * (1 - early) / len(THIRDS), guess.onset(at)

    def _chance_of_onset(self, rows: Ints, outcome: Outcome, modelled: Floats) -> Floats:
        """The model's chance, revised by the surrogates. The first of `rows` have an `outcome`."""
        risk = modelled + _TO_THE_MEAN * (np.mean(~outcome.right) - modelled)
        if not self._model.codes:
            return risk
        ill = ~outcome.right * 1.0
        return self._model.chance(ill, np.ones(len(ill)), odds=special.logit(risk), rows=rows)


# --- From how much each chart is worth to its chance of review, and the draw itself.


def allocate(worth: Floats, before: Floats, unread: Mask, n: float, at_random: float) -> Floats:
    """Each patient's chance in this wave, such that `n` of the `unread` are expected.

    A share `at_random` is spread evenly. The rest brings the chance over all waves, which is
    `before` so far, as near as it can to being in proportion to `worth`.
    """
    rate = n / max(unread.sum(), 1)
    if rate >= 1 or not worth[unread].any():
        return np.full(len(worth), min(rate, 1.0))
    # Nobody is worth nothing, so that any budget can be filled.
    worth = worth / worth.max() + _TOLERANCE
    room = np.maximum(1 - before, _TOLERANCE)

    def chance(log_level: float) -> Floats:
        return ((np.exp(log_level) * worth - before) / room).clip(at_random * rate, 1)

    limit = -2 * np.log(_TOLERANCE)
    if chance(-limit)[unread].sum() >= n:
        return np.full(len(worth), rate)
    return chance(optimize.brentq(lambda x: chance(x)[unread].sum() - n, -limit, limit))


def draw(chance: Floats, rng: np.random.Generator) -> Ints:
    """Rows with just these chances, as many as they add up to, in random order.

    It is systematic sampling from a shuffled list.
    """
    order = rng.permutation(len(chance))
    passed = np.floor(np.cumsum(np.append(rng.random(), chance[order])))
    return rng.permutation(order[np.diff(passed) > 0])


# --- Choosing the next wave of charts.


def choose_charts(
    cohort: Cohort,
    formula: str,
    n: int,
    r: float = 0,
    *,
    seed: Seed = None,
    terms: str | Sequence[str] | None = None,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
) -> ReviewPlan:
    """Draw the charts to review next, favouring those that will narrow the intervals most.

    Parameters
    ----------
    cohort : Cohort
        Its charts so far were drawn at random, or it has every patient's ``label_probability``.
        If it has none yet, the first wave is a simple random sample.
    formula, r, auxiliary, missing
        Those of the fit that is planned, as in `fit_ssl`. Patients whom it would drop can still be
        drawn, so that other analyses can use the review.
    n : int
        The number of further charts.
    seed : int, optional
    terms : str or sequence of str, optional
        The coefficients to aim at, named as in ``coef``, ``table`` or the formula. By default, all.

    Returns
    -------
    ReviewPlan
        A DataFrame on the cohort's index. ``chosen`` marks the charts to review, and
        ``label_probability`` is each patient's chance of review over all waves.

    Notes
    -----
    Nobody's chance is under a quarter of a random wave's. If the reviewers stop early, having read
    a share f in the list's order, a patient's chance is the earlier one plus f times its rise.
    """
    records = records_of(cohort, reviewed=False)
    r = check_r(r)
    check_count("n", n, 1)
    unread = np.ones(len(records.frame), dtype=bool)
    unread[records.as_drawn().labeled] = False
    if n > unread.sum():
        raise DataError(f"n={n:,} is more than the {unread.sum():,} charts not yet reviewed.")
    # With the same seed for two waves, those passed over in one would be passed over again.
    rng = np.random.default_rng([np.random.default_rng(seed).integers(2**62), unread.sum()])
    first = unread.all()
    known = records.as_if_reviewed() if first else records
    if first and records.unknown_among(SplitFormula.of(formula).columns):
        formula = "1"  # nothing can be checked before it has any values
    options: Any = {"whole_cohort": True, "auxiliary": auxiliary, "missing": missing}
    sample = prepare_records(known, formula, ["choose_charts"], **options)
    aims = _aims(sample, terms) if sample.terms or not first else np.empty(0, dtype=np.int64)
    if first:
        chance = np.full(len(unread), n / len(unread))
        unknown = pd.DataFrame(columns=_PRECISION, dtype=float)
        return _plan(cohort, draw(chance, rng), chance, unknown)
    before = _chance_so_far(records)
    check_sample(sample)
    chance, variance = _cross_fitted_wave(sample, r, aims, before, unread, n, rng)
    at_random = before + (1 - before) * (n / unread.sum())
    after = before + (1 - before) * chance
    chances = (x[sample.rows] for x in (before, at_random, after))
    precision = _precision(sample, r, variance[sample.rows], *chances)
    return _plan(cohort, draw(chance * unread, rng), after, precision)


def _cross_fitted_wave(
    sample: Sample,
    r: float,
    aims: Ints,
    before: Floats,
    unread: Mask,
    n: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Each patient's chance in a wave of `n`, and by term the variance that their chart removes."""
    size = len(unread)
    fold = np.empty(size, dtype=np.int64)
    fold[np.lexsort([rng.random(size), unread])] = np.arange(size) % _FOLDS
    residual_variance = ResidualVariance(sample, r)
    outcome = sample.records.outcome
    chance = np.empty(size)
    variance = np.zeros((size, len(sample.terms)))
    for k in range(_FOLDS):
        own = fold == k
        usable = np.flatnonzero(own[sample.rows])
        charts = np.flatnonzero(~own[sample.rows[sample.records.labeled]])
        if is_informative(outcome[charts]):
            with suppress(np.linalg.LinAlgError):
                variance[sample.rows[usable]] = residual_variance(charts, usable)
        if not unread[own].any():
            chance[own] = n / unread.sum()
            continue
        aimed = variance[own][:, aims]
        worth = np.sqrt(np.sum(aimed / np.maximum(aimed.sum(axis=0), TINY), axis=1))
        shrinkage = _HALF_TRUSTED / (_HALF_TRUSTED + np.sum(~outcome[charts].right))
        floor = _FLOOR + (1 - _FLOOR) * shrinkage
        budget = n * unread[own].sum() / unread.sum()
        chance[own] = allocate(worth, before[own], unread[own], budget, floor)
    return chance, variance


def _plan(cohort: Cohort, chosen: Ints, chance: Floats, precision: pd.DataFrame) -> ReviewPlan:
    index = cohort.frame.index
    names = records_of(cohort, reviewed=False).frame.index
    columns = {"chosen": np.isin(np.arange(len(index)), chosen), "label_probability": chance}
    plan = ReviewPlan(columns, index)
    if not names.identical(index):
        plan.insert(0, names.name, names, allow_duplicates=True)
    plan.for_reviewers = pd.DataFrame({"order": 1 + np.arange(len(chosen))}, names[chosen])
    if records_of(cohort, reviewed=False).dating.origin == INDEX:
        plan[INDEX] = cohort.frame[INDEX].array
        plan.for_reviewers[INDEX] = plan[INDEX].array[chosen]
    plan.precision = precision
    return plan


def _chance_so_far(records: Records) -> Floats:
    records = records.as_drawn()
    if records.probability is None:
        return np.full(len(records.frame), len(records.labeled) / len(records.frame))
    if (blank := np.isnan(records.probability)).any():
        raise DataError(
            f"label_probability is blank in {locate(records.frame.index, blank)}. A further wave "
            "needs every patient's chance in the earlier ones, reviewed or not. Fill it in."
        )
    return records.probability


def _aims(sample: Sample, terms: str | Sequence[str] | None) -> Ints:
    """The places of the coefficients that `terms` names, by the formula or in words."""
    design, labels = sample.encoder.design, sample.records.labels
    known = {term.name: term.places for term in [*design.layout(labels), *design.layout()]}
    known |= {term.label: term.places for term in design.layout()}
    for columns in (design.labels(labels), design.labels(), sample.terms):
        known |= {name: [j] for j, name in enumerate(columns)}
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise DataError("There is no coefficient to aim at. Name one, or draw charts at random.")
    for name in names:
        if name not in known:
            raise DataError(f"The formula has no term {name!r}. {suggestion(name, known)}")
    return np.unique(np.concatenate([known[name] for name in names]))


def _precision(sample: Sample, r: float, variance: Floats, *chances: Floats) -> pd.DataFrame:
    """The charts so far give the size of what a control leaves, and `variance` who has it."""
    encoder, p = sample.encoder, len(sample.terms)
    solution = bounded(LabeledRows.of(sample.labeled()), r, encoder.design, encoder.groupings)
    if sample.records.surrogates and not sample.from_charts:
        learned = learn(ControlVariates(sample, r), solution)
        solution, result = learned.solution, learned.estimates()
    else:
        so_far = chances[0][sample.records.labeled]
        result = Influence.of(replace(solution.design, probability=so_far), solution.dfbeta)
    result = result @ np.eye(len(solution.coef), p)
    whole = np.diag(result.design.phase_one(result.values)).clip(0, np.diag(result.covariance))
    squares = np.sum(solution.penalty_bias(solution.response())[:, :p] ** 2, axis=0)
    variance = np.where(variance.any(axis=0), variance, 1.0)
    lost = np.array([(1 / chance - 1) @ variance for chance in chances])
    se = np.sqrt(
        squares + whole + (np.diag(result.covariance) - whole) * lost / np.maximum(lost[0], TINY)
    )
    table = pd.DataFrame(se.T, pd.Index(sample.terms, name="term"), _PRECISION)[
        encoder.design.unpenalised
    ]
    labels = sample.records.labels
    return labels.attach(table, words=sample.encoder.design.words(labels))
