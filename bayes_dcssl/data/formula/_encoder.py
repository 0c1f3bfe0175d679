"""A whole formula, as a fit keeps it for new patients."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.formula._parse import parse


@dataclass(frozen=True)
class Rows:
    """New patients as a fit sees them.

    `groups` holds each grouping's places and varying terms. `beyond` holds, by column or spline,
    the patients who are beyond the data.
    """

    covariates: Floats
    groups: list[tuple[Ints, Floats]]
    beyond: dict[str, Mask]


@dataclass(frozen=True)
class Encoder:
    """A whole formula: the common terms and the group terms."""

    formula: str
    design: Design
    groupings: list[Grouping]

    @property
    def columns(self) -> list[str]:
        """Those that new rows must have."""
        designs = [self.design, *(design for group in self.groupings for design in group.designs)]
        names = [name for design in designs for name in parse(design.formula).columns]
        return names + [group.name for group in self.groupings]

    def encode(self, frame: pd.DataFrame) -> Rows:
        (covariates, beyond), groups = self.design.encode(frame), []
        for grouping in self.groupings:
            parts = [design.encode(frame) for design in grouping.designs]
            groups.append((grouping.places(frame), np.hstack([matrix for matrix, _ in parts])))
            beyond |= {name: rows for _, each in parts for name, rows in each.items()}
        return Rows(covariates, groups, beyond)

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Encoder":
        def design(fields: Mapping[str, Any]) -> Design:
            parse(fields["formula"])  # refuses anything but arithmetic, and anything too large
            return Design(**fields)

        groupings = [
            Grouping(**group | {"designs": [design(d) for d in group["designs"]]})
            for group in state["groupings"]
        ]
        return cls(state["formula"], design(state["design"]), groupings)
