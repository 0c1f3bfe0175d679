"""Bringing the state of a fit from an earlier format to the present one."""

from typing import Any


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
