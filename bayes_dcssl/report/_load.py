"""Opening saved fits, of this format or an earlier one."""

import warnings
from collections.abc import Mapping
from typing import Any

from bayes_dcssl._support import _saving
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._saving import restore
from bayes_dcssl.bayes._hazard import HazardModel
from bayes_dcssl.bayes._inputs import PredictorFunction
from bayes_dcssl.bayes._posterior import PosteriorModel
from bayes_dcssl.bayes._results import BayesFit, MAPFit, MAPModel
from bayes_dcssl.frequentist._fits import AugmentedFit, NPMLEFit, SSLFit
from bayes_dcssl.frequentist._models import AugmentedModel, NPMLEModel, PooledModel
from bayes_dcssl.frequentist._profile import RiskModel
from bayes_dcssl.frequentist._step_fit import RiskFit, StepFit
from bayes_dcssl.illness_death._estimates import IllnessDeathFit, IllnessDeathPosterior
from bayes_dcssl.illness_death._models import NormalModel, SampledIllnessDeathModel
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit

_KINDS: dict[str, tuple[type, Any]] = {
    NPMLEModel.kind: (NPMLEModel, NPMLEFit),
    AugmentedModel.kind: (AugmentedModel, AugmentedFit),
    PooledModel.kind: (PooledModel, StepFit),
    RiskModel.kind: (RiskModel, RiskFit),
    MAPModel.kind: (MAPModel, MAPFit),
    PosteriorModel.kind: (PosteriorModel, BayesFit),
    HazardModel.kind: (HazardModel, BayesFit),
    NormalModel.kind: (NormalModel, IllnessDeathFit),
    SampledIllnessDeathModel.kind: (SampledIllnessDeathModel, IllnessDeathPosterior),
}


# --- Bringing the state of a fit from an earlier format to the present one.


def migrate(state: dict[str, Any], version: int) -> None:
    """Change `state` in place. A field that a format added has a default."""
    for fit in state.get("fits", [state]):
        if version < 2:
            _to_format_2(fit["setting"])
        if version < 3:  # no grouping was nested
            for grouping in fit["setting"]["encoder"]["groupings"]:
                grouping["within"] = {}
        if version < 4:
            _to_format_4(fit)
        if version < 5:  # no counts were kept, and a design's defaults are those without blanks
            fit["setting"] |= {"dating": [None, None], "id": None, "tally": None}
        if version < 6:  # a fit that had not converged did not say which part
            fit["doubt"] = None
        if version < 7:  # every date was taken as a moment
            fit["setting"]["dating"].append("utc")
        if version < 12 and fit["setting"].get("n_gap_deaths") and "illness" not in fit["kind"]:
            fit["refusal"] = (
                "Labeled patients died after their last visit, and the release that saved this fit "
                "did not count them. Fit again, or for the risk as if nobody died, pass "
                "ignore_death=True."
            )


def _to_format_2(setting: dict[str, Any]) -> None:
    """Format 1 knew neither the unit of time nor the covariates' ranges.

    Its coefficients were fitted with the sum of two conditions as their logical or, so it must go
    on predicting that way.
    """
    encoder = setting["encoder"]
    setting["in_years"] = None
    for design in [encoder["design"], *(d for g in encoder["groupings"] for d in g["designs"])]:
        design |= {"numeric": [], "ranges": {}, "logical_sums": True}


def _to_format_4(fit: dict[str, Any]) -> None:
    """Earlier formats had one stratum and no entry or death, and only a posterior kept its rows."""
    setting, never = fit["setting"], float("-inf")
    span = {"start": setting.pop("start"), "end": setting.pop("end")}
    setting["spans"] = [span | {"earliest": never, "earliest_alive": never}]
    setting["n_idle"] = setting["n_deaths"] = setting["encoder"]["strata"] = None
    patients = fit.get("patients")
    if fit["kind"] == "bayes":
        fit["bases"], fit["deaths"] = [fit.pop("basis")], [None]
        fit["patients"] = patients and patients | {"weights": None}
        return
    fit["hazards"], fit["patients"] = [{"onset": fit.pop("curve"), "death": None}], None
    if fit["kind"] == "npmle":
        fit["influence"] = patients and {
            "index": patients["index"],
            "values": patients["influence"],
        }
    elif fit["kind"] == "map":
        fit["splines"] = (spline := fit.pop("spline")) and [spline]


# --- Opening saved fits.


def load(
    path: _saving.PathLike,
    *,
    predictor: PredictorFunction | None = None,
    cumulative_hazard: PredictorFunction | None = None,
) -> Any:
    """Open what ``fit.save(path)`` wrote, in this or any earlier release. It runs no code.

    Parameters
    ----------
    path : str or path
    predictor, cumulative_hazard : callable, optional
        The one that `fit_bayes` was given. Without it, such a fit has its tables and draws, but
        no risks. A function that gives other values is refused.

    Raises
    ------
    DataError
        If the file is missing, damaged, or from a newer release.

    Notes
    -----
    A file gives what the release that saved it knew. A call that needs more, such as the rows for
    ``check()`` or the deaths after the last visit, asks for a new fit.
    """
    state, version = _saving.read(path)
    try:
        kinds = {each["kind"] for each in [state, *state.get("fits", ())]}
        if unknown := kinds - {"ssl", *_KINDS}:
            raise DataError(
                f"{str(path)!r} holds a fit of the kind {unknown.pop()!r}, which this release does "
                "not know. Upgrade bayes-dcssl."
            )
        migrate(state, version)
        fit = _restore(state)
        with warnings.catch_warnings(action="ignore"):  # parts that do not fit together fail here
            fit.summary(), str(fit)
    except DataError:
        raise
    except (
        ArithmeticError,
        AssertionError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise _saving.damaged(path) from error
    for name, function in {"predictor": predictor, "cumulative_hazard": cumulative_hazard}.items():
        if function is not None:
            model = model_of(fit)
            own = model.predictor if isinstance(model, PosteriorModel) else None
            if not isinstance(model, PosteriorModel) or own is None or own.argument != name:
                remedy = "Load it without that." if own is None else f"Give {own.argument}=."
                raise DataError(f"This fit was not made with {name}=. {remedy}")
            fit = BayesFit(model.with_function(function))
    return fit


def _restore(state: Mapping[str, Any]) -> Fit:
    if state["kind"] == "ssl":
        fits = {each["method"]: _restore(each) for each in state["fits"]}
        return SSLFit(model_of(fits[state["recommended"]]), fits, state["random_sample_p"])
    model, fit = _KINDS[state["kind"]]
    return fit(restore(model, state))
