"""The library's own names for columns and metrics, and how a journal writes them."""

from typing import Any

from bayes_dcssl._support._suppression import COUNTS

RATIOS = "hazard_ratio", "odds_ratio", "ratio"
ESTIMATES = *RATIOS, "risk", "estimate", "observed"
# Columns of numbers that say what a row is about, and so are not rounded as an estimate is.
KEYS = "time", "at", "threshold", "reference", "group", "reference_group"
# Those whose values may be the names of columns, surrogates or terms.
NAMED = None, "term", "surrogate", "model", "reference", "check", "worst_cell", "cell", "metric"
METRICS = {
    "auc": "AUC",
    "brier": "Brier score",
    "brier_gain": "Scaled Brier score",
    "observed_over_expected": "Observed / expected",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "calibration_slope": "Calibration slope",
    "share_treated": "Share treated",
    "net_benefit": "Net benefit",
    "net_benefit_of_treating_all": "Net benefit of treating all",
    "prevalent_sensitivity": "Prevalent cases with a code",
    "prevalent_coded_late": "Of those, first coded after the first visit",
}
_HEADINGS = METRICS | {
    "p_value": "P value",
    "nonlinear_p_value": "P for non-linearity",
    "se": "SE",
    "se_ratio": "Supervised SE over this one",
    "smd": "Standardised difference",
    "weighted_smd": "Once weighted",
    "df": "df",
    "fmi": "Fraction of missing information",
    "r_hat": "R-hat",
    "ess": "Effective draws",
    "statistic": "χ²",
    "left": "By the first visit",
    "exact": "Dated",
    "interval": "In an interval",
    "right": "None",
    "labeled": "Reviewed",
    "label_probability": "Chance of review",
}
# Names that need only a space for each underscore, and a capital.
_PLAIN = {
    *COUNTS, *ESTIMATES, *KEYS, *NAMED, "lower", "upper", "method", "quantity", "reason", "part",
    "value", "transition", "subgroup", "stratum", "extrapolated", "death_counted",
    "covariates_held", "well", "ill", "dead", "worst_cell", "expected", "tail_probability",
    "flagged", "by_chance", "probability", "prevalent", "probability_positive", "probability_wrong",
    "from_codes", "correction", "now", "if_random", "supervised", "semi_supervised",
    "charts_needed", "charts_worth", "cell", "status", "first_visit", "last_visit", "entry",
    "death", "alive_until", "chosen", "converged",
}  # fmt: skip


def heading(name: Any) -> str:
    """Any name that is not the library's own stays as it is."""
    if name in _HEADINGS:
        return _HEADINGS[name]
    return name.replace("_", " ").capitalize() if name in _PLAIN else str(name)
