"""Opening saved fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes._map_result import MAPFit
from bayes_dcssl.bayes.posterior._draws import Patients
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.frequentist._augmented_fit import Augmented, AugmentedFit, SSLFit
from bayes_dcssl.frequentist._planning import Precision
from bayes_dcssl.frequentist._step_fit import Ready
from bayes_dcssl.frequentist._supervised import NPMLEFit
from bayes_dcssl.frequentist.curves._basis import SplineBasis, basis_from_state
from bayes_dcssl.frequentist.curves._spline import Spline
from bayes_dcssl.frequentist.curves._step import Curve
from bayes_dcssl.report._migrate import migrate
from bayes_dcssl.results import _archive
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results._setting import Estimate


def load(path: _archive.PathLike) -> Any:
    """Open what ``fit.save(path)`` wrote, in this or any earlier release. It runs no code.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer release.
    """
    state, version = _archive.read(path)
    try:
        migrate(state, version)
        return _restore(state)
    except DataError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(path) from error


def _restore(state: Mapping[str, Any]) -> Fit:
    kind = state["kind"]
    if kind == "ssl":
        members = {each["method"]: each for each in state["fits"]}
        fits = {name: _restore(each) for name, each in members.items()}
        return SSLFit(_augmented(members[state["recommended"]]), fits, state["random_sample_p"])
    if kind == "augmented":
        return AugmentedFit(_augmented(state))
    estimate, patients = Estimate.from_state(state), state.get("patients")
    if kind == "bayes":
        return BayesFit(
            estimate.setting,
            estimate.method,
            estimate.converged,
            trace=Trace(**state["trace"]),
            basis=basis_from_state(state["basis"]),
            centre=state["centre"],
            patients=patients and Patients.from_state(patients),
        )
    if kind == "map":
        spline = state["spline"]
        spline = spline and Spline(**spline | {"basis": SplineBasis(**spline["basis"])})
        return MAPFit(estimate, _curve(state), logp=state["logp"], spline=spline)
    terms = pd.Index(estimate.setting.encoder.design.terms, name="term")
    return NPMLEFit(
        estimate,
        _curve(state),
        loglik=state["loglik"],
        model_cov=state["model_cov"],
        influence=patients and pd.DataFrame(patients["influence"], patients["index"], terms),
    )


def _curve(state: Mapping[str, Any]) -> Ready:
    return Ready(Curve(**state["curve"]))


def _augmented(state: Mapping[str, Any]) -> Augmented:
    return Augmented(Estimate.from_state(state), _curve(state), Precision(**state["precision"]))
