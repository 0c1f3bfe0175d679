"""Bringing the state of a fit from an earlier format to the present one."""

from typing import Any


def migrate(state: dict[str, Any], version: int) -> None:
    """Change `state` in place."""
    for fit in state.get("fits", [state]):
        if version < 2:
            _to_format_2(fit["setting"])
        if version < 3:  # no grouping was nested
            for grouping in fit["setting"]["encoder"]["groupings"]:
                grouping["within"] = {}


def _to_format_2(setting: dict[str, Any]) -> None:
    """Format 1 knew neither the unit of time nor the covariates' ranges.

    Its coefficients were fitted with the sum of two conditions as their logical or, so it must go
    on predicting that way.
    """
    encoder = setting["encoder"]
    setting["in_years"] = None
    for design in [encoder["design"], *(d for g in encoder["groupings"] for d in g["designs"])]:
        design |= {"numeric": [], "ranges": {}, "logical_sums": True}
