"""Opening saved fits."""

from collections.abc import Mapping
from typing import Any

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._saving import restore
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes._map_result import MAPFit, MAPModel
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.bayes.predictor._data import PredictorFunction
from bayes_dcssl.frequentist._augmented_fit import AugmentedFit, SSLFit
from bayes_dcssl.frequentist._models import AugmentedModel, NPMLEModel, PooledModel
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist._supervised import NPMLEFit
from bayes_dcssl.frequentist.risk._models import RiskModel
from bayes_dcssl.frequentist.risk._result import RiskFit
from bayes_dcssl.illness_death._models import NormalModel, SampledIllnessDeathModel
from bayes_dcssl.illness_death._result import IllnessDeathFit, IllnessDeathPosterior
from bayes_dcssl.report._migrate import migrate
from bayes_dcssl.results import _archive
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit

_KINDS: dict[str, tuple[type, Any]] = {
    NPMLEModel.kind: (NPMLEModel, NPMLEFit),
    AugmentedModel.kind: (AugmentedModel, AugmentedFit),
    PooledModel.kind: (PooledModel, StepFit),
    RiskModel.kind: (RiskModel, RiskFit),
    MAPModel.kind: (MAPModel, MAPFit),
    PosteriorModel.kind: (PosteriorModel, BayesFit),
    NormalModel.kind: (NormalModel, IllnessDeathFit),
    SampledIllnessDeathModel.kind: (SampledIllnessDeathModel, IllnessDeathPosterior),
}


def load(path: _archive.PathLike, *, predictor: PredictorFunction | None = None) -> Any:
    """Open what ``fit.save(path)`` wrote, in this or any earlier release. It runs no code.

    Parameters
    ----------
    path : str or path
    predictor : callable, optional
        The one that `fit_bayes` was given. Without it, such a fit has its tables and draws, but
        no risks. A function that gives another η is refused.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer release.
    """
    state, version = _archive.read(path)
    try:
        kinds = {each["kind"] for each in [state, *state.get("fits", ())]}
        if unknown := kinds - {"ssl", *_KINDS}:
            raise DataError(
                f"{str(path)!r} holds a fit of the kind {unknown.pop()!r}, which this release does "
                "not know. Upgrade bayes-dcssl."
            )
        migrate(state, version)
        fit = _restore(state)
    except DataError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(path) from error
    if predictor is None:
        return fit
    if not isinstance(model := model_of(fit), PosteriorModel) or model.predictor is None:
        raise DataError("This fit was not made with predictor=. Load it without that argument.")
    return BayesFit(model.with_function(predictor))


def _restore(state: Mapping[str, Any]) -> Fit:
    if state["kind"] == "ssl":
        fits = {each["method"]: _restore(each) for each in state["fits"]}
        return SSLFit(model_of(fits[state["recommended"]]), fits, state["random_sample_p"])
    model, fit = _KINDS[state["kind"]]
    return fit(restore(model, state))
