"""Bayesian and semi-supervised risk models for doubly censored health records."""

from typing import TYPE_CHECKING

from bayes_dcssl import bayes
from bayes_dcssl._support._errors import ConvergenceWarning, DataError, DataWarning
from bayes_dcssl._support._lazy import lazy_names
from bayes_dcssl._version import __version__
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._map_result import MAPFit
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.columns._roles import Interval
from bayes_dcssl.data.files._read import read_cohort
from bayes_dcssl.data.synthetic._simulate import SyntheticCohort, simulate
from bayes_dcssl.data.warehouse._codes import Codes
from bayes_dcssl.evaluation._evaluate import evaluate
from bayes_dcssl.evaluation._evaluation import Evaluation
from bayes_dcssl.frequentist._augmented_fit import AugmentedFit, SSLFit
from bayes_dcssl.frequentist._semi_supervised import fit_ssl
from bayes_dcssl.frequentist._supervised import NPMLEFit, fit_npmle
from bayes_dcssl.frequentist.checks._check import Check
from bayes_dcssl.frequentist.risk._fit_risk import fit_risk
from bayes_dcssl.frequentist.risk._result import RiskFit
from bayes_dcssl.frequentist.working._protocol import WorkingModel, WorkingRows
from bayes_dcssl.illness_death._fit import fit_illness_death
from bayes_dcssl.illness_death._result import IllnessDeathFit
from bayes_dcssl.pooling._pool import pool
from bayes_dcssl.report._compare import compare, compare_risks
from bayes_dcssl.report._load import load
from bayes_dcssl.report._plots import plot_comparison, plot_risk
from bayes_dcssl.report._study import Study, run_study
from bayes_dcssl.report.manuscript._format import format_table
from bayes_dcssl.report.manuscript._table import FormattedTable
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.review._accuracy import accuracy
from bayes_dcssl.review._choose import choose_charts
from bayes_dcssl.review._forecast import Forecast, forecast_precision
from bayes_dcssl.review._phenotype import phenotype
from bayes_dcssl.review._plan import ReviewPlan

if TYPE_CHECKING:
    from bayes_dcssl.bayes._fit_bayes import fit_bayes
    from bayes_dcssl.bayes._fit_map import fit_map
    from bayes_dcssl.bayes.model._build import build_model
    from bayes_dcssl.data.warehouse._warehouse import Warehouse, WarehouseCohort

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
    "ReviewPlan",
    "RiskFit",
    "SSLFit",
    "Study",
    "SyntheticCohort",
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
    "simulate",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Warehouse": ".data.warehouse._warehouse",
        "WarehouseCohort": ".data.warehouse._warehouse",
        "build_model": ".bayes.model._build",
        "fit_bayes": ".bayes._fit_bayes",
        "fit_map": ".bayes._fit_map",
    },
    quiet_backend,
)


def __dir__() -> list[str]:
    return list(__all__)
