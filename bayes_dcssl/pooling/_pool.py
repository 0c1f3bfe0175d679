"""Pooling fits to several imputations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import state_of
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._counts import EventCounts
from bayes_dcssl.frequentist._models import AugmentedModel, NPMLEModel, PooledModel
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist.risk._models import RiskModel
from bayes_dcssl.frequentist.risk._result import RiskFit
from bayes_dcssl.illness_death._models import NormalModel
from bayes_dcssl.illness_death._result import IllnessDeathFit
from bayes_dcssl.pooling._bases import Rebasing, rebasings
from bayes_dcssl.pooling._steps import pooled_stratum
from bayes_dcssl.prediction._model import DeathRisks, FittedModel
from bayes_dcssl.prediction._rubin import Pooling
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit

# What a fit knows only if it was saved with its patients, or by a later release.
_IF_KEPT = "number of onsets", "use of label_probability"


def pool(fits: Iterable[Fit]) -> Fit:
    """Combine fits to several imputations of one cohort, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of Fit
        Two or more of one formula and estimator, from `fit_npmle`, `fit_ssl`, `fit_risk` or
        `fit_illness_death`, but no posterior.

    Returns
    -------
    Fit
        With the knots and reference levels of the first. Its `summary` has Student's intervals,
        their degrees of freedom ``df``, and the fraction of missing information ``fmi``.
    """
    models: list[Any] = _checked(fits)
    first = models[0]
    bases = rebasings(models)
    coefs = [basis.matrix @ x.coef for basis, x in zip(bases, models, strict=True)]
    covariances = [b.matrix @ x.cov @ b.matrix.T for b, x in zip(bases, models, strict=True)]
    counts = _mean_counts(models)
    onsets = first.summary.n_labeled if counts is None else counts.total[1]
    pooling = Pooling.of(coefs, covariances, float(max(onsets - len(first.coef), 1)))
    if len(first.coef) and all(np.array_equal(x.coef, first.coef) for x in models):
        raise DataError(
            "These fits are all the same, so they allow for no imputation. Draw each imputation "
            "with another seed, or if the formula has no imputed column, use one of the fits."
        )
    doubts = [
        x.warning or "A fit to one imputation did not converge." for x in models if not x.converged
    ]
    shared = {each.name: getattr(first, each.name) for each in fields(FittedModel)}
    shared |= {
        "summary": replace(first.summary, counts=counts),
        "method": f"{first.method} (pooled)",
        "coef": np.mean(coefs, axis=0),
        "cov": pooling.total,
        "converged": not doubts,
        "warning": doubts[0] if doubts else None,
        "pooling": pooling,
        "small_sample": None,
        "death_risks": LazyList(partial(_of_death_risks, models, bases), len(first.death_risks)),
    }
    if isinstance(first, NormalModel):
        return IllnessDeathFit(replace(first, **shared, **_of_illness_death(models, bases)))
    strata = LazyList(partial(pooled_stratum, models, bases), len(first.strata))
    if isinstance(first, RiskModel):
        return RiskFit(replace(first, **shared, strata=strata, **_of_risk(models, bases)))
    return StepFit(PooledModel(**shared, strata=strata))


def _checked(fits: Any) -> list[FittedModel]:
    if isinstance(fits, Mapping):
        fits = fits.values()
    given = list(fits) if isinstance(fits, Iterable) and not isinstance(fits, Fit) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("pool takes a list of two or more fits, one to each imputation.")
    models = [model_of(fit) for fit in given]
    for k, model in enumerate(models, 1):
        if model.pooling is not None:
            raise DataError(f"Fit {k} is pooled already. Pool all the single fits at once.")
        if not isinstance(model, NPMLEModel | AugmentedModel | RiskModel | NormalModel):
            raise DataError(
                f"pool cannot take a {model.method} fit. For a posterior, join the imputations' "
                "draws, from idata or risk_draws, which needs no rule."
            )
        lacking = np.isnan(np.diag(model.cov))
        if lacking.any():
            terms = np.array(model.summary.encoder.design.terms, object)[lacking]
            raise DataError(
                f"Fit {k} has no finite estimate for {listing(terms)}. Merge categories."
            )
        ours, theirs = _traits(models[0]), _traits(model)
        for name in ours:
            unknown = name in _IF_KEPT and None in (ours[name], theirs[name])
            if ours[name] != theirs[name] and not unknown:
                raise DataError(
                    f"Fits 1 and {k} differ in their {name}: {ours[name]!r} and {theirs[name]!r}. "
                    "Fit the same model to every imputation of the same patients."
                )
    return models


def _traits(model: FittedModel) -> dict[str, Any]:
    summary, counts = model.summary, model.counts()
    return {
        "estimator": model.method,
        "formula": "".join(summary.encoder.formula.split()),
        "r": summary.r,
        "strata": summary.encoder.strata and names_of(summary.encoder.strata),
        "number of charts": summary.n_labeled,
        "number of unlabeled patients": summary.n_unlabeled,
        "number of onsets": counts and int(counts.total[1]),
        "number of deaths": summary.n_deaths,
        "use of label_probability": model.labeled and model.labeled.unequal,
        "use of entry": summary.n_idle is not None,
        "number of clusters": summary.n_clusters,
        "covariates that change": list(summary.changing),
    }


def _mean_counts(models: Sequence[FittedModel]) -> EventCounts | None:
    each = [astuple(counts) for model in models if (counts := model.counts())]
    means = (np.mean(x, axis=0).round().astype(np.int64) for x in zip(*each, strict=True))
    return EventCounts(*means) if each else None


def _of_risk(models: Sequence[RiskModel], bases: Sequence[Rebasing]) -> dict[str, Any]:
    """The means of what the codes said, or of a recalibration's slope."""
    if slopes := [x.slope for x in models if x.slope is not None]:
        pooling = Pooling.of([x[:1] for x in slopes], [np.diag(x[1:] ** 2) for x in slopes])
        return {"slope": np.array([np.mean(slopes, axis=0)[0], np.sqrt(pooling.total.item())])}
    each = [
        replace(x.agreement, from_codes=basis.matrix @ x.agreement.from_codes)
        for x, basis in zip(models, bases, strict=True)
        if x.agreement is not None
    ]
    each = [x for x in each if x.surrogates == each[0].surrogates]
    if not each:
        return {}
    names = "scales", "from_codes", "chances", "explained"
    means: Any = {name: np.mean([getattr(x, name) for x in each], axis=0) for name in names}
    return {"agreement": replace(each[0], **means)}


def _of_death_risks(models: Sequence[FittedModel], bases: Sequence[Rebasing], k: int) -> DeathRisks:
    each = [model.death_risks[k] for model in models]
    if (lacking := next((x for x in each if not x.strata), None)) is not None:
        return lacking
    strata = []
    for causes in zip(*(x.strata for x in each), strict=True):
        first, places = causes[0], np.arange(causes[0].theta.size).reshape(2, -1)
        parts = [(x.bases, x.centre, x.theta.ravel(), x.covariance) for x in causes]
        theta, total = _pooled_causes(parts, bases, *np.split(places, [len(first.centre)], axis=1))
        strata.append(replace(first, theta=theta.reshape(2, -1), covariance=total))
    return DeathRisks(strata, None)


def _of_illness_death(models: Sequence[NormalModel], bases: Sequence[Rebasing]) -> dict[str, Any]:
    parameters = models[0].layout.parameters
    parts = [(x.layout.parameters, x.layout.centre, x.theta, x.covariance) for x in models]
    baselines = parameters.baselines.transpose(1, 0, 2).reshape(3, -1)
    theta, total = _pooled_causes(parts, bases, parameters.coefficients, baselines)
    return {"theta": theta, "covariance": total}


def _pooled_causes(
    parts: Sequence[tuple[Any, Floats, Floats, Floats]],
    bases: Sequence[Rebasing],
    coefficients: Ints,
    baselines: Ints,
) -> tuple[Floats, Floats]:
    """The pooled estimate and covariance, from each fit's knots, centre, estimate and covariance.

    The last arguments are places, by cause. The knots come from the outcomes, so they are shared.
    """
    estimates, covariances = [], []
    for (knots, centre, theta, covariance), basis in zip(parts, bases, strict=True):
        if repr(state_of(knots)) != repr(state_of(parts[0][0])):
            raise DataError(
                "These illness-death fits have different baseline knots. Impute only covariates, "
                "and no stratum."
            )
        change = np.eye(len(theta))
        for own, levels in zip(coefficients, baselines, strict=True):
            change[np.ix_(own, own)] = basis.matrix
            change[np.ix_(levels, own)] = basis.shift(centre, parts[0][1])
        estimates.append(change @ theta)
        covariances.append(change @ covariance @ change.T)
    return np.mean(estimates, axis=0), Pooling.of(estimates, covariances).total
