"""Bayesian and semi-supervised risk models for doubly censored health records."""

from typing import TYPE_CHECKING

from bayes_dcssl import bayes
from bayes_dcssl._simulate import SyntheticCohort, simulate
from bayes_dcssl._support._errors import ConvergenceWarning, DataError, DataWarning
from bayes_dcssl._support._lazy import lazy_names
from bayes_dcssl._version import __version__
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._results import BayesFit, MAPFit
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._onsets import Interval
from bayes_dcssl.evaluation._evaluate import evaluate
from bayes_dcssl.evaluation._evaluation import Evaluation
from bayes_dcssl.frequentist._fits import AugmentedFit, NPMLEFit, SSLFit, fit_npmle, fit_ssl
from bayes_dcssl.frequentist._risk import fit_risk
from bayes_dcssl.frequentist._step_fit import RiskFit
from bayes_dcssl.frequentist._working import WorkingModel, WorkingRows
from bayes_dcssl.illness_death._estimates import IllnessDeathFit
from bayes_dcssl.illness_death._fit import fit_illness_death
from bayes_dcssl.io._read import read_cohort
from bayes_dcssl.report._compare import (
    Study,
    compare,
    compare_risks,
    plot_comparison,
    plot_risk,
    run_study,
)
from bayes_dcssl.report._format import FormattedTable, format_table
from bayes_dcssl.report._load import load
from bayes_dcssl.report._pool import pool
from bayes_dcssl.results._check import Check
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.review._accuracy import accuracy, phenotype
from bayes_dcssl.review._choose import ReviewPlan, choose_charts
from bayes_dcssl.review._forecast import Forecast, forecast_precision
from bayes_dcssl.review._review import Review
from bayes_dcssl.review._sensitivity import Sensitivity, sensitivity
from bayes_dcssl.treatment._effect import TreatmentEffect, treatment_effect
from bayes_dcssl.warehouse._codes import Codes

if TYPE_CHECKING:
    from bayes_dcssl.bayes._fit import build_model, fit_bayes, fit_map
    from bayes_dcssl.warehouse._warehouse import Warehouse, WarehouseCohort

__all__ = [
    "AugmentedFit",
    "BayesFit",
    "Check",
    "Codes",
    "Cohort",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Evaluation",
    "Fit",
    "Forecast",
    "FormattedTable",
    "IllnessDeathFit",
    "Interval",
    "MAPFit",
    "NPMLEFit",
    "Review",
    "ReviewPlan",
    "RiskFit",
    "SSLFit",
    "Sensitivity",
    "Study",
    "SyntheticCohort",
    "TreatmentEffect",
    "Warehouse",
    "WarehouseCohort",
    "WorkingModel",
    "WorkingRows",
    "__version__",
    "accuracy",
    "bayes",
    "build_model",
    "choose_charts",
    "compare",
    "compare_risks",
    "evaluate",
    "fit_bayes",
    "fit_illness_death",
    "fit_map",
    "fit_npmle",
    "fit_risk",
    "fit_ssl",
    "forecast_precision",
    "format_table",
    "load",
    "phenotype",
    "plot_comparison",
    "plot_risk",
    "pool",
    "read_cohort",
    "run_study",
    "sensitivity",
    "simulate",
    "treatment_effect",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Warehouse": ".warehouse._warehouse",
        "WarehouseCohort": ".warehouse._warehouse",
        "build_model": ".bayes._fit",
        "fit_bayes": ".bayes._fit",
        "fit_map": ".bayes._fit",
    },
    quiet_backend,
)


def __dir__() -> list[str]:
    return list(__all__)
