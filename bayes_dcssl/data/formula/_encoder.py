"""A whole formula, as a fit keeps it for new patients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import find
from bayes_dcssl.data.formula._covariates import categories, is_blank
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.formula._inputs import Inputs
from bayes_dcssl.data.formula._strata import check_places
from bayes_dcssl.data.formula.syntax._parse import parse


@saved("covariates", "groups", "beyond", "stratum", "inputs")
@dataclass(frozen=True)
class EncodedRows:
    """The design matrices of some patients.

    `groups` holds each grouping's places and varying terms. `beyond` holds, by column or spline,
    the patients who are beyond the data. Without strata, everyone's `stratum` is 0. `inputs` is
    the matrix of the encoder's `Inputs`, if it has any.
    """

    covariates: Floats
    groups: list[tuple[Ints, Floats]]
    beyond: dict[str, Mask]
    stratum: Ints
    inputs: Floats | None = None

    @classmethod
    def of(
        cls, covariates: Floats, groups: Any, stratum: Ints | None, inputs: Floats | None
    ) -> "EncodedRows":
        """Rows of a fit's own sample, none of which is beyond it."""
        stratum = np.zeros(len(covariates), dtype=np.int64) if stratum is None else stratum
        return cls(covariates, groups, {}, stratum, inputs)

    def __len__(self) -> int:
        return len(self.stratum)

    def __getitem__(self, rows: Ints | slice) -> "EncodedRows":
        return EncodedRows(
            self.covariates[rows],
            [(places[rows], varying[rows]) for places, varying in self.groups],
            {name: mask[rows] for name, mask in self.beyond.items()},
            self.stratum[rows],
            None if self.inputs is None else self.inputs[rows],
        )

    def followed_by(self, other: "EncodedRows") -> "EncodedRows":
        """These rows and then the other's, without the marks of what is `beyond` the data."""

        def join(*parts: Any) -> Any:
            return None if parts[0] is None else np.concatenate(parts)

        pairs = zip(self.groups, other.groups, strict=True)
        return EncodedRows(
            join(self.covariates, other.covariates),
            [(join(a, b), join(x, y)) for (a, x), (b, y) in pairs],
            {},
            join(self.stratum, other.stratum),
            join(self.inputs, other.inputs),
        )


@saved("formula", design=Design, groupings=[Grouping], strata=Grouping, inputs=Inputs)
@dataclass(frozen=True)
class Encoder:
    """The encoder of a whole formula: its common terms, its group terms and its strata.

    `inputs` is what else a user's predictor reads.
    """

    formula: str
    design: Design
    groupings: list[Grouping]
    strata: Grouping | None
    inputs: Inputs | None = None

    @property
    def n_strata(self) -> int:
        return 1 if self.strata is None else len(self.strata.levels)

    @property
    def columns(self) -> list[str]:
        """The columns that new rows must have."""
        names = [name for design in self._designs for name in parse(design.formula).columns]
        groupings = [*self.groupings, *filter(None, [self.strata])]
        return names + [name for group in groupings for name in group.columns]

    @property
    def _designs(self) -> list[Design]:
        parts: list[Any] = [*self.groupings, *filter(None, [self.inputs])]
        return [self.design, *(design for part in parts for design in part.designs)]

    def blanks(self, frame: pd.DataFrame) -> dict[str, Mask]:
        """By column, the rows that have no value. A blank group is a new one, and is allowed."""
        blanks = {k: x for design in self._designs for k, x in design.blanks(frame).items()}
        for name in self.strata.columns if self.strata else ():
            blanks[name] = is_blank(categories(find(frame, name)))
        return blanks

    def encode(self, frame: pd.DataFrame) -> EncodedRows:
        beyond: dict[str, Mask] = {}

        def matrix(designs: list[Design]) -> Floats:
            parts = [design.encode(frame) for design in designs]
            beyond.update({name: rows for _, each in parts for name, rows in each.items()})
            return parts[0][0] if len(parts) == 1 else np.hstack([own for own, _ in parts])

        covariates = matrix([self.design])
        groups = [(each.places(frame), matrix(each.designs)) for each in self.groupings]
        inputs = None if self.inputs is None else matrix(self.inputs.designs)
        stratum = np.zeros(len(frame), dtype=np.int64)
        if self.strata is not None:
            stratum = self.strata.places(frame)
            check_places(self.strata, frame, stratum)
        return EncodedRows(covariates, groups, beyond, stratum, inputs)
