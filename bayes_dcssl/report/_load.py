"""Opening saved fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes._map_result import MAPFit
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import Estimate
from bayes_dcssl.frequentist._augmented_fit import Augmented, AugmentedFit, SSLFit
from bayes_dcssl.frequentist._planning import VarianceComponents
from bayes_dcssl.frequentist._step_fit import MakeHazards
from bayes_dcssl.frequentist._supervised import NPMLEFit
from bayes_dcssl.frequentist.curves._hazards import Hazards, death_from_state
from bayes_dcssl.prediction.baselines._basis import SplineBasis, basis_from_state
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.report._migrate import migrate
from bayes_dcssl.results import _archive
from bayes_dcssl.results._fit import Fit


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
    estimate, patients = Estimate.from_state(state), _patients(state)
    if kind == "bayes":
        return BayesFit(
            estimate.setting,
            estimate.method,
            estimate.converged,
            estimate.doubt,
            trace=Trace(**state["trace"]),
            bases=Bases([basis_from_state(each) for each in state["bases"]]),
            centre=state["centre"],
            patients=patients,
            deaths=[death_from_state(each) for each in state["deaths"]].__getitem__,
        )
    if kind == "map":
        splines = state["splines"] and [
            SplineBaseline(**each | {"basis": SplineBasis(**each["basis"])})
            for each in state["splines"]
        ]
        return MAPFit(estimate, _hazards(state), patients, logp=state["logp"], splines=splines)
    terms, influence = (
        pd.Index(estimate.setting.encoder.design.terms, name="term"),
        state["influence"],
    )
    return NPMLEFit(
        estimate,
        _hazards(state),
        patients,
        loglik=state["loglik"],
        model_cov=state["model_cov"],
        influence=influence and pd.DataFrame(influence["values"], influence["index"], terms),
    )


def _hazards(state: Mapping[str, Any]) -> MakeHazards:
    return [Hazards.from_state(each) for each in state["hazards"]].__getitem__


def _patients(state: Mapping[str, Any]) -> LabeledRows | None:
    return state["patients"] and LabeledRows.from_state(state["patients"])


def _augmented(state: Mapping[str, Any]) -> Augmented:
    precision = VarianceComponents(**state["precision"])
    return Augmented(Estimate.from_state(state), _hazards(state), _patients(state), precision)
