"""What cannot be combined, in one table. It gives the errors and the manual's list of them."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl.design._sample import Sample

CHANGES, CLUSTERS, WEIGHTS = "changes=", "cluster=", "label_probability="
# This is a feature only where it is imputed. To a fit of the charts, it is any covariate.
CHART_COVARIATES = "a chart covariate with the codes"
GROUPS, SMOOTHS = "a group term", "s()"
POSITIVE_R, PRIOR_ON_R = "a fit with r > 0", "a prior on r"
POSTERIOR, MODEL_VARIANCE = "a posterior", "variance='model'"
ILLNESS_DEATH_ESTIMATE = "fit_illness_death with method='mle' or 'ssl'"
ARVIZ_PLOTS = "ArviZ's predictive plots"
OWN_HAZARD, WITH_CODES = "cumulative_hazard=", "semi_supervised=True"
IMPUTED = "the codes with a predictor that is more than its formula"
# These three are refused only in risks that count death.
DEATHS, GAP_DEATHS = "death in a risk", "deaths after the last visit in a risk"
FATAL = "a fatal disease in a risk"

DROPOUT = "dropout="

IGNORING_DEATH = "For the risk as if nobody died, pass ignore_death=True, or leave out death=."
_ABLE = "Use fit_illness_death, or fit_npmle or fit_ssl at r=0 and without changes=."
_UNABLE = "fit_bayes", "fit_map", POSITIVE_R, CHANGES


class Refusal(NamedTuple):
    """None of `these` can honour any of `those`."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    remedy: str


REFUSALS = [
    Refusal(
        ("fit_risk", "fit_map", "fit_illness_death", "recalibrate"),
        (CHANGES,),
        "Use fit_npmle, fit_ssl or fit_bayes, or for first values, make the cohort without it.",
    ),
    Refusal(("choose_charts", "forecast_precision"), (CHANGES,), "Plan without those terms."),
    Refusal(("model_data",), (CHANGES,), "Give fit_bayes a predictor=."),
    Refusal(
        ("fit_illness_death", "model_data", "recalibrate", IMPUTED, CHANGES),
        (CHART_COVARIATES,),
        "Use the charts alone, or fit_ssl, fit_risk or a formula in fit_bayes, with no changes.",
    ),
    Refusal(
        ("treatment_effect",),
        (CHART_COVARIATES,),
        "A propensity score needs everyone's confounders. Use fit_ssl, and its average_risk with "
        "vary= for the arms.",
    ),
    Refusal(("treatment_effect",), (GROUPS,), "Make it a category, as in C(site), or a cluster=."),
    Refusal(("forecast_precision",), (CHART_COVARIATES,), "Plan with its stand-in."),
    Refusal((POSITIVE_R, PRIOR_ON_R), (CHANGES,), "Use r=0, for proportional hazards."),
    Refusal(
        ("fit_map",),
        (GROUPS, SMOOTHS, PRIOR_ON_R),
        "A joint mode misleads about them. Use fit_bayes.",
    ),
    Refusal(("fit_illness_death",), (SMOOTHS,), "Use a natural spline, as in cr(x, df=4)."),
    Refusal(
        (ILLNESS_DEATH_ESTIMATE,),
        (GROUPS,),
        "Use method='bayes' or 'bayes-ssl', or make it a fixed effect, as in C(site).",
    ),
    Refusal(
        ("pool",),
        (POSTERIOR, "fit_map"),
        "For a posterior, join the imputations' draws, from idata or risk_draws.",
    ),
    Refusal(("pool",), (GROUPS,), "Make it a fixed effect, or join the draws of fit_bayes."),
    Refusal(
        (POSTERIOR, "fit_map", GROUPS),
        (CLUSTERS,),
        "Give fit_bayes a group term for the clusters, as in '... + (1 | family)', or use "
        "fit_npmle or fit_ssl with fixed effects or strata in place of any group term.",
    ),
    Refusal((MODEL_VARIANCE,), (WEIGHTS, CLUSTERS), "Use the default, variance='sandwich'."),
    Refusal(
        (WITH_CODES,),
        (PRIOR_ON_R,),
        "Estimate r from the labeled rows first, and then fix it.",
    ),
    Refusal(
        ("frailty=True",),
        (WEIGHTS, IMPUTED),
        "Leave it out, which changes nothing in the model, and use fit.frailty().",
    ),
    Refusal(("predictor=",), ("correlated=True",), "Write the correlation in the predictor."),
    Refusal(
        (OWN_HAZARD,),
        ("predictor=", POSITIVE_R, PRIOR_ON_R, "correlated=True", "baseline='jumps'"),
        "The function gives the whole of the hazard, so write that in it.",
    ),
    Refusal(
        (OWN_HAZARD,),
        ("priors=", "knots="),
        "The function makes every variable. Give these to its own call of spline_baseline.",
    ),
    Refusal(
        (OWN_HAZARD,),
        (CHANGES,),
        "A patient's hazard may depend on their whole path. Use predictor=.",
    ),
    Refusal(
        ("loo",),
        (WITH_CODES,),
        "A chart is also in the codes' evidence, from which it cannot be left out. Compare the "
        "fits without the codes, or use evaluate.",
    ),
    Refusal(
        ("loo",),
        ("baseline='jumps'",),
        "No other patient can predict a chart's own jump. Fit with baseline='spline'.",
    ),
    Refusal(("loo",), (WEIGHTS,), "Compare fits with evaluate, which weights the charts."),
    Refusal((ARVIZ_PLOTS,), (WEIGHTS,), "Use check(), which weights the charts."),
    Refusal(
        (GROUPS,),
        (DEATHS,),
        "Each group may have a mortality of its own. Use fit_illness_death with method='bayes' or "
        f"'bayes-ssl'. {IGNORING_DEATH}",
    ),
    Refusal((DROPOUT,), (CHANGES, GROUPS), "Vary it in a model with fixed terms or strata."),
    Refusal((DROPOUT,), (GAP_DEATHS, FATAL), IGNORING_DEATH),
    Refusal(_UNABLE, (GAP_DEATHS,), f"{_ABLE} {IGNORING_DEATH}"),
    Refusal(_UNABLE, (FATAL,), f"{_ABLE} Or give entry= at the first visit. {IGNORING_DEATH}"),
]


def refusal(*present: str | Mapping[str, str]) -> str | None:
    """Why some calls and options cannot be combined. A mapping says what each is in this case."""
    details: dict[str, str] = {}
    for each in present:
        details |= {each: ""} if isinstance(each, str) else each

    def named(feature: str) -> str:
        return f"{feature} ({details[feature]})" if details[feature] else feature

    for row in REFUSALS:
        for this, that in product(row.these, row.those):
            if this in details and that in details:
                subject = named(this)
                subject = "A" + subject[1:] if subject.startswith("a ") else subject
                return f"{subject} cannot honour {named(that)}. {row.remedy}"
    return None


def refuse_unsupported(*present: str | Mapping[str, str]) -> None:
    if message := refusal(*present):
        raise DataError(message)


def features_of(sample: Sample) -> dict[str, str]:
    """The features in the table that a sample has, with their columns or terms."""
    named = {
        CHANGES: listing(sample.records.changes.columns),
        CHART_COVARIATES: listing(sample.unknown),
        GROUPS: listing([grouping.name for grouping in sample.encoder.groupings]),
        SMOOTHS: listing(sample.encoder.design.smooths),
    }
    flags = {WEIGHTS: sample.unequal, CLUSTERS: sample.records.cluster is not None}
    if sample.unequal and sample.records.answers is not None:
        named[WEIGHTS] = "or the weights for charts with no answer"
    return {k: "" for k, x in flags.items() if x} | {k: x for k, x in named.items() if x}


def of_r(r: float | None) -> list[str]:
    """The features of an r, which is None if it has a prior."""
    return [PRIOR_ON_R] if r is None else [POSITIVE_R] * (r > 0)
