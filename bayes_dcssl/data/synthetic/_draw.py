"""What a design produces."""

from dataclasses import dataclass, field
from typing import Any

from bayes_dcssl._support._typing import Floats


@dataclass(frozen=True)
class Draw:
    """A synthetic population, before censoring and chart review."""

    onset: Floats
    surrogates: dict[str, Floats]
    first_visit: Floats
    last_visit: Floats
    covariates: dict[str, Any]
    outcome_columns: tuple[str, str]
    time_suffix: str
    formula: str
    truth: dict[str, float]
    site_effects: dict[str, float] = field(default_factory=dict)
    death: Floats | None = None
    registry_end: Floats | None = None
