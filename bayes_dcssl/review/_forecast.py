"""The precision that a review will give, before any chart is read.

Onsets are drawn to fit the cohort's real codes and a guess at their accuracy. The estimators then
run on those, so the forecast has the cohort's own covariates, visits and censoring.
"""

from collections.abc import Mapping
from dataclasses import astuple, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_dcssl._support._arrays import TINY, Floats, Mask, Seed
from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._errors import (
    DataError,
    DataWarning,
    check_choice,
    check_count,
    check_r,
    listing,
    warn,
)
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.design._capabilities import CHART_COVARIATES, refuse_unsupported
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.design._encoder import effect_columns
from bayes_dcssl.design._prepare import SplitFormula, prepare_records
from bayes_dcssl.design._sample import LabeledRows, Sample, SampleSummary
from bayes_dcssl.frequentist._controls import ControlVariates, learn
from bayes_dcssl.frequentist._diagnostics import ONSETS_A_TERM
from bayes_dcssl.frequentist._imputation import relative_hazard
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._models import VarianceComponents, names_of_terms, read_targets
from bayes_dcssl.frequentist._penalty import bounded

# So many made-up reviews are averaged. Each expects so many onsets, with at most half the cohort.
_REVIEWS, _ONSETS = 8, 300
# The groups' effects on the codes are fitted to at most so many patients, as dense columns.
_MOST_WITH_GROUPS = 20_000
# A single visit gives as many false codes as this share of a typical record does.
_ONE_VISIT = 0.1
# The numbers of charts for which a forecast prints its standard errors.
_SHOWN = 200, 400, 800, 1_600, 3_200


class Forecast(Displayed):
    """The standard errors to expect from charts that are drawn at random.

    It comes from `forecast_precision`. Its constructor is not public.
    """

    def __init__(
        self,
        parts: dict[str, VarianceComponents],
        summary: SampleSummary,
        patients: int,
        least: Floats,
        guess: str,
    ) -> None:
        """`least` is by term the share of the cohort whose charts would hold enough onsets."""
        # A penalised coefficient's error follows its penalty, and no rule in the number of charts.
        free = summary.encoder.design.unpenalised
        self._parts = {
            k: VarianceComponents(*np.array(astuple(x))[:, free]) for k, x in parts.items()
        }
        # The summary is not kept, since its ranges and knots are single patients' values.
        self._labels = summary.labels
        self._words = summary.encoder.design.words(summary.labels)
        self._guess = guess
        # Some of the charts that are drawn are of patients whom the fit will drop.
        self._charts = summary.n_labeled * patients / (summary.n_labeled + summary.n_unlabeled)
        self._patients = patients
        self._terms = pd.Index(summary.encoder.design.terms, name="term")[free]
        self._least = pd.Series(np.ceil(least[free] * patients), self._terms)
        self._names = {k: x for k, x in names_of_terms(summary).items() if x in self._terms}
        self._shown = [n for n in _SHOWN if n <= patients] or [patients]

    @property
    def table(self) -> pd.DataFrame:
        """By term, the semi-supervised SE from some usual numbers of charts."""
        columns = {f"{n:,} charts": self._se(n)["semi_supervised"] for n in self._shown}
        return self._labels.attach(pd.DataFrame(columns), words=self._words)

    def se(self, n: int) -> pd.DataFrame:
        """By term, the ``supervised`` and ``semi_supervised`` SE from `n` charts.

        It is blank where they would hold too few onsets for a forecast.
        """
        check_count("n", n, 1)
        if n > self._patients:
            raise DataError(f"n={n:,} is more than the cohort's {self._patients:,} patients.")
        if caution := self._caution(pd.Series(n, self._terms)):
            warn(caution, DataWarning)
        return self._labels.attach(self._se(n), words=self._words)

    def charts_needed(self, target_se: float | Mapping[str, float]) -> pd.Series:
        """By term, how many charts in all would bring the semi-supervised SE down to a target.

        The target is one for every term, or one for each of some. The answer is inf if reviewing
        every chart would not meet it, and never fewer than would hold enough onsets for a forecast.
        """
        targets = read_targets(target_se, self._terms, self._names)
        needed = self._parts["semi_supervised"].charts_needed(
            targets.reindex(self._terms).to_numpy(float), self._charts, self._patients
        )
        table = pd.Series(needed, self._terms)[targets.index]
        if caution := self._caution(table):
            warn(caution, DataWarning)
        table = table.clip(lower=self._least[targets.index]).rename("charts_needed")
        return self._labels.attach(table.mask(table > self._patients, np.inf), words=self._words)

    def _se(self, n: int) -> pd.DataFrame:
        columns = {k: x.residual * self._charts / n + x.rest for k, x in self._parts.items()}
        return np.sqrt(pd.DataFrame(columns, self._terms)).mask(n < self._least, axis=0)

    def _caution(self, charts: pd.Series) -> str | None:
        """Words on any terms for which so many charts are too few for large-sample theory."""
        least = self._least[charts.index]
        short = least[charts < least]
        if short.empty:
            return None
        return (
            f"With under {short.max():,.0f} charts, expect fewer than {ONSETS_A_TERM} onsets for "
            f"each term or level of {listing(short.index)}. Nothing is forecast for so few. "
            "Plan on more charts, or on fewer terms and levels."
        )

    def _page(self) -> Page:
        table = self.table.rename(index=self._words if self._labels.names else {})
        notes = [self._guess]
        if caution := self._caution(pd.Series(self._shown[0], self._terms)):
            notes.append(caution)
        return Page("Forecast standard errors of fit_ssl", table, notes)


def forecast_precision(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    sensitivity: float,
    ppv: float,
    lag: float = 0,
    surrogate: str | None = None,
    missing: str = "raise",
    seed: Seed = 0,
) -> Forecast:
    """Forecast the standard errors that a review will give, from a guess at the code's accuracy.

    Parameters
    ----------
    cohort : Cohort
        It needs no charts, and any that it has are not used.
    formula, r, missing
        Those of the fit that is planned, as in `fit_ssl`.
    sensitivity, ppv : float
        Guesses for a code by the last visit, against an onset by then, as in `accuracy`.
    lag : float
        A guess at the mean time from an onset to its code.
    surrogate : str, optional
        The code that the guesses are for, by default the first. The forecast leaves out any others,
        and the auxiliary columns, which can only narrow the intervals.
    seed : int, optional

    Returns
    -------
    Forecast

    Notes
    -----
    With ``cluster=``, it takes charts to be drawn one by one, and the codes' errors to be
    independent. The bends of an ``s()`` get no forecast.
    """
    records = records_of(cohort, reviewed=False)
    r = check_r(r)
    if not records.surrogates:
        raise DataError("A forecast starts from the codes. Give the cohort surrogates=.")
    name = next(iter(records.surrogates)) if surrogate is None else surrogate
    check_choice("surrogate", name, records.surrogates)
    _check_guesses(sensitivity, ppv, lag, records.surrogates[name].time.max())
    records = replace(
        records,
        surrogates={name: records.surrogates[name]},
        probability=None,
        answers=None,
        partial={},
    )
    columns = SplitFormula.of(formula).columns
    if unknown := listing(records.unknown_among(columns)):
        refuse_unsupported("forecast_precision", {CHART_COVARIATES: unknown})
    records = records.for_covariates(columns)
    sample = _with_code_as_onset(records, formula, missing)
    if not sample.terms:
        raise DataError("The formula has no coefficient to forecast. Give it a term.")
    rng = np.random.default_rng(seed)
    onsets = _Onsets(sample, records.take(sample.rows), sensitivity, ppv)
    charts = int(min(_ONSETS * len(sample) / onsets.chance.sum(), len(sample) / 2))
    each = [_review(sample, onsets.draw(lag, rng), charts, r, rng) for _ in range(_REVIEWS)]
    means = (VarianceComponents(*x) for x in np.mean(each, axis=0))
    parts = dict(zip(["supervised", "semi_supervised"], means, strict=True))
    shown = records.labels(name)
    guess = f"If {shown!r} has a sensitivity of {sensitivity:.0%} and a PPV of {ppv:.0%}."
    summary = replace(
        SampleSummary.of(sample, r), n_labeled=charts, n_unlabeled=len(sample) - charts
    )
    return Forecast(parts, summary, len(cohort), _least_shares(sample, onsets.chance), guess)


def _least_shares(sample: Sample, chance: Floats) -> Floats:
    """By term, the share of the cohort that has enough onsets for the model, and for each level."""
    design = sample.encoder.design
    onsets = np.full(len(sample.terms), chance.sum() / max(design.unpenalised.sum(), 1))
    for term in design.layout():
        columns = sample.covariates[:, term.places]
        if np.isin(columns, (0, 1)).all():
            reference = ~columns.any(axis=1)
            rarer = np.minimum(chance @ columns, chance @ reference if reference.any() else np.inf)
            onsets[term.places] = np.minimum(onsets[term.places], rarer)
    return ONSETS_A_TERM / onsets.clip(min=1.0)


def _with_code_as_onset(records: Records, formula: str, missing: str) -> Sample:
    """The sample as if every chart had been read, and had shown what the first surrogate does."""
    name, code = next(iter(records.surrogates.items()))
    if code.right.all():
        raise DataError(f"Nobody has the surrogate {name!r}, so it cannot stand for the onset.")
    everyone = replace(records, labeled=np.arange(len(code)), outcome=code, probability=None)
    return prepare_records(
        everyone, formula, ["forecast_precision"], whole_cohort=True, missing=missing
    )


def _check_guesses(sensitivity: Any, ppv: Any, lag: Any, latest: float) -> None:
    for name, value in {"sensitivity": sensitivity, "ppv": ppv}.items():
        if not (isinstance(value, Real) and 0 < float(value) <= 1):
            raise DataError(f"{name} is a share above 0 and at most 1, such as 0.8, not {value!r}.")
    if not (isinstance(lag, Real) and 0 <= float(lag) < latest):
        raise DataError(
            f"lag is a time on the outcome's scale, from 0 to {latest:.3g}, not {lag!r}."
        )


class _Onsets:
    """Each patient's `chance` of an onset, given their code.

    Onsets follow the codes' own model. Missed ones are in proportion to it. False codes arise while
    a record lasts, so a code at the first visit is seldom one.
    """

    def __init__(self, sample: Sample, records: Records, sensitivity: float, ppv: float) -> None:
        [self._code] = records.surrogates.values()
        window = ChartModel(records, sample.auxiliary).window
        self._ends = window.first, np.where(self._code.right, self._code.time, window.last)
        plain = replace(self._code, entry=None)
        rows, encoder = replace(LabeledRows.of(sample), outcome=plain), sample.encoder
        if rows.groups:
            rows = rows.take(np.arange(0, len(plain), 1 + len(plain) // _MOST_WITH_GROUPS))
        model = bounded(rows, 0.0, encoder.design, encoder.groupings)
        eta = sample.covariates @ model.coef[: model.n_terms] - model.centre @ model.coef
        if rows.groups:
            known = [np.unique(places) for places, _ in rows.groups]
            eta += effect_columns(sample.groups, known) @ model.coef[model.n_terms :]
        self._times, self._cumulative = model.axis.times, np.exp(model.h)
        relative = relative_hazard(eta)
        by_first = model.hazard_by(window.first, None, relative)
        by_last = model.hazard_by(window.last, None, relative)
        length = np.minimum(window.last, self._times[-1]) - window.first.clip(min=0)
        coded = ~plain.right
        missed = ppv * coded.sum() * (1 / sensitivity - 1)
        if missed >= np.sum(~coded):
            raise DataError(
                f"With {coded.mean():.0%} of patients coded, that sensitivity and PPV would mean "
                "more onsets than patients. Raise the first, or lower the second."
            )
        one_visit = _ONE_VISIT * np.mean(length) or 1.0
        hazard = np.where(plain.left, by_first, by_last - by_first)
        exposure = np.where(plain.left, one_visit, length.clip(min=one_visit))
        self.chance = np.zeros(len(plain))
        self._fill(coded, np.log(hazard.clip(min=TINY) / exposure), ppv * coded.sum())
        self._fill(~coded, np.log(by_last.clip(min=TINY)), missed)

    def _fill(self, rows: Mask, log_odds: Floats, total: float) -> None:
        """Give some patients chances with these odds ratios, which add up to `total`."""
        own = log_odds[rows] - log_odds[rows].max()
        far = -2 * np.log(TINY)
        if 0 < total < len(own):
            level = optimize.brentq(lambda x: special.expit(own + x).sum() - total, -far, far)
            self.chance[rows] = special.expit(own + level)
        else:
            self.chance[rows] = total > 0

    def draw(self, lag: float, rng: np.random.Generator) -> Outcome:
        code = self._code
        first, last = self._ends
        n = len(code)
        by_last = np.interp(last, self._times, self._cumulative)
        missed = np.minimum(np.interp(rng.random(n) * by_last, self._cumulative, self._times), last)
        onset = np.where(code.right, missed, (code.time - rng.exponential(lag, n)).clip(min=0))
        onset = np.where(rng.random(n) < self.chance, onset, np.inf)
        return replace(Outcome.censor(onset, first, last), entry=code.entry)


def _review(
    sample: Sample, onsets: Outcome, charts: int, r: float, rng: np.random.Generator
) -> list[Any]:
    """The fields of the supervised and the learned estimator's `VarianceComponents`."""
    rows = np.sort(rng.choice(len(sample), charts, replace=False))
    outcome = onsets[rows].from_entry(None if sample.stratum is None else sample.stratum[rows])
    records = replace(sample.records, labeled=rows, outcome=outcome)
    sample = replace(sample, records=records, deaths=None, histories=None)
    encoder = sample.encoder
    try:
        solution = bounded(LabeledRows.of(sample.labeled()), r, encoder.design, encoder.groupings)
        learned = learn(ControlVariates(sample, r), solution)
        result = learned.estimates()
    except np.linalg.LinAlgError:
        raise DataError("This cohort has too few codes for a forecast. Widen it.") from None
    alone = Influence.of(result.design, result.values)
    bias = learned.solution.penalty_bias(learned.solution.response())[:, : len(sample.terms)]
    return [astuple(VarianceComponents.of(x, bias)) for x in (alone, result)]
