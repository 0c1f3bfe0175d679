"""Opening saved fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes._map_result import MAPFit, Spline
from bayes_dcssl.bayes.posterior._basis import SplineBasis, basis_from_state
from bayes_dcssl.bayes.posterior._draws import Patients
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.frequentist._curve import Curve
from bayes_dcssl.frequentist._planning import Precision
from bayes_dcssl.frequentist._semi_supervised import AugmentedFit, SSLFit
from bayes_dcssl.frequentist._supervised import NPMLEFit, Ready
from bayes_dcssl.results import _archive
from bayes_dcssl.results._fit import Fit, Setting


def load(path: _archive.PathLike) -> Any:
    """Open what ``fit.save(path)`` wrote, in this or any earlier release. It runs no code.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer release.
    """
    state = _archive.read(path)
    try:
        return _restore(state)
    except DataError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(path) from error


def _restore(state: Mapping[str, Any]) -> Fit:
    kind = state["kind"]
    if kind == "ssl":
        fits = {each["method"]: _restore(each) for each in state["fits"]}
        return SSLFit(fits, state["recommended"], state["random_sample_p"])
    setting, patients = Setting.from_state(state["setting"]), state.get("patients")
    if kind == "bayes":
        return BayesFit(
            setting,
            state["method"],
            state["converged"],
            trace=Trace(**state["trace"]),
            basis=basis_from_state(state["basis"]),
            centre=state["centre"],
            patients=patients and Patients.from_state(patients),
        )
    common = setting, state["method"], state["coef"], state["cov"], state["converged"]
    curve = Ready(Curve(**state["curve"]))
    if kind == "augmented":
        return AugmentedFit(*common, curve=curve, precision=Precision(**state["precision"]))
    if kind == "map":
        spline = state["spline"]
        spline = spline and Spline(**spline | {"basis": SplineBasis(**spline["basis"])})
        return MAPFit(*common, curve=curve, logp=state["logp"], spline=spline)
    terms = pd.Index(setting.encoder.design.terms, name="term")
    influence = patients and pd.DataFrame(patients["influence"], patients["index"], terms)
    loglik, model_cov = state["loglik"], state["model_cov"]
    return NPMLEFit(*common, curve=curve, loglik=loglik, model_cov=model_cov, influence=influence)
