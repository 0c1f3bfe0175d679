"""What the illness-death model asks of a cohort, and the doubts that a fit of it may raise."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    listing,
    suggestion,
    warn,
)
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._counts import EventCounts
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist.multistate._parameters import DEATH, TRANSITIONS
from bayes_dcssl.frequentist.multistate._risks import check_deaths
from bayes_dcssl.frequentist.multistate._supervised import Estimate

# With fewer deaths of one kind than this, their hazard is mostly the prior's.
_FEW_DEATHS = 10
# A coefficient rests on the prior if that has this share of its precision.
_FROM_PRIOR = 0.3
_OF_POSTERIORS = "priors", "correlated", "draws", "tune", "chains", "cores", "target_accept"
_OF_OTHER_FITS = "predictor", "frailty", "baseline", "working_models"


def check_options(method: str, others: list[str], auxiliary: Any, has_surrogates: bool) -> None:
    """Refuse what `method` cannot use. `others` names the options that only a posterior could."""
    if "r" in others:
        raise DataError("The illness-death model has proportional hazards, so it takes no r=.")
    if foreign := [name for name in others if name in _OF_OTHER_FITS]:
        raise DataError(f"fit_illness_death has no {foreign[0]}=. Leave it out.")
    if "semi_supervised" in others:
        raise DataError("In place of semi_supervised=, give method='ssl' or method='bayes-ssl'.")
    if others and not method.startswith("bayes"):
        name = others[0]
        if name in _OF_POSTERIORS:
            hint = "It is for method='bayes' or 'bayes-ssl'."
        else:
            hint = suggestion(name, ["auxiliary", "missing", "knots", "method"])
        raise DataError(f"method={method!r} has no {name}=. {hint}")
    if method.endswith("ssl") and not has_surrogates:
        raise DataError(f"method={method!r} needs a cohort with surrogates=. Use method='mle'.")
    if auxiliary and not method.endswith("ssl"):
        raise DataError("auxiliary columns are used only with method='ssl' or 'bayes-ssl'.")


def check_cohort(records: Records) -> None:
    if records.death is None:
        raise DataError(
            "The illness-death model needs deaths. Give the cohort death=, and deaths_known_until= "
            "for the time up to which they are complete."
        )
    if not np.isfinite(records.death).any():
        raise DataError(
            "Nobody died: the column of death= is blank throughout. Check that the table of deaths "
            "was joined to these patients. With no deaths, use fit_npmle or fit_ssl."
        )
    if not records.has_vital_follow_up:
        raise DataError(
            "The illness-death model needs to know how long the living were followed, after an "
            "onset too. Give the cohort deaths_known_until=, or window=."
        )
    at_zero = records.outcome.left & (records.outcome.upper == 0)
    if records.entry is None and at_zero.any():
        raise DataError(
            f"The onset is before time 0 in {locate(records.frame.index[records.labeled], at_zero)}"
            ", where the illness-death model has everyone well. Count time from birth, or give "
            "entry= to leave out those who were ill by then."
        )


def check_histories(charts: Sample) -> Histories:
    """The labeled rows' histories, if they can tell both hazards of death."""
    histories = charts.histories
    assert histories is not None
    counts = {
        "with no onset seen": np.sum(histories.died & ~histories.ill),
        "after an onset": np.sum(histories.died & histories.ill),
    }
    check_deaths(histories)
    for kind, count in counts.items():
        if count < _FEW_DEATHS:
            warn(
                f"Only {count} labeled patient(s) died {kind}, so that hazard rests partly on the "
                "other and on a weak prior. Review more charts, or use fewer terms.",
                DataWarning,
            )
    _warn_of_deathless_categories(charts, histories)
    if (strata := charts.encoder.strata) is not None and charts.stratum is not None:
        deathless = np.bincount(charts.stratum, histories.died) == 0
        if lacking := list(compress(names_of(strata), deathless)):
            warn(
                f"No labeled patient died in the stratum {listing(lacking)}, so its mortality "
                "rests on a weak prior. Merge it with another.",
                DataWarning,
            )
    return histories


def _warn_of_deathless_categories(charts: Sample, histories: Histories) -> None:
    design = charts.encoder.design
    memberships = design.memberships(charts.records.frame)
    counts = EventCounts.of(design, memberships, histories.deaths, charts.stretches)
    lacking = []
    for term in design.layout():
        rows = dict(zip(term.rows, counts.having[term.places], strict=True))
        if len(term.columns) == 1:
            rows[f"{term.name}: the reference"] = counts.reference[term.places[0]]
        for name, (patients, deaths) in rows.items():
            if not deaths and patients * counts.total[1] > _FEW_DEATHS * counts.total[0]:
                lacking.append(name)
    if lacking:
        warn(
            f"No labeled patient died in {listing(lacking)}, where many deaths would be expected. "
            "Check that deaths were linked for these patients too.",
            DataWarning,
        )


def doubt_about(fit: Estimate, terms: list[str]) -> str | None:
    """Any reason not to rely on an estimate. It warns of that, and of lesser things."""
    names, problem = np.array(terms, dtype=object), fit.problem
    for k, places in enumerate(problem.parameters.coefficients[DEATH:], DEATH):
        shares = np.diag(fit.inverse)[places] / np.diag(np.linalg.inv(problem.weak))
        if (thin := shares > _FROM_PRIOR).any():
            warn(
                f"The effect of {listing(names[thin])} on {TRANSITIONS[k]} rests largely on a weak "
                "prior, as when nobody in a category died. Merge categories, or review more.",
                DataWarning,
            )
    if fit.unbounded.any():
        doubt = (
            f"Separation: {listing(names[fit.unbounded])} has no finite estimate, as when a "
            "category has no onsets, so its value means nothing and it has no interval. Merge "
            "categories, remove the term, or use method='bayes', whose prior bounds it."
        )
    elif not fit.converged:
        doubt = "The fit did not converge. Try fewer terms, or fewer knots."
    else:
        return None
    warn(doubt, ConvergenceWarning)
    return doubt


def summary_of(sample: Sample, histories: Histories) -> SampleSummary:
    """The sample's summary, counting every death, and every patient who was well at entry."""
    summary, onset = SampleSummary.of(sample, 0.0), sample.records.outcome
    death = histories.deaths
    return replace(
        summary,
        spans=[ObservedRange.of(onset[rows], death[rows]) for rows in onset.by_stratum()],
        n_idle=None if summary.n_idle is None else int(np.sum(~histories.counted)),
        n_deaths=int(histories.died.sum()),
    )
