"""The groups of a formula's group term."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Ints
from bayes_dcssl.data._table import find
from bayes_dcssl.data.formula._covariates import places_among, warn_of_near_misses
from bayes_dcssl.data.formula._design import Design


@dataclass(frozen=True)
class Grouping:
    """A grouping column, its value in each group, and the terms that vary by it.

    If it is nested, `within` has each group's value in the outer columns, and `levels` may repeat.
    """

    name: str
    levels: list[Any]
    designs: list[Design]
    within: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        return [term for design in self.designs for term in design.terms]

    @property
    def pairs(self) -> list[str]:
        """The pairs of terms, in the order of a lower triangle."""
        terms = self.terms
        return [f"{earlier}, {term}" for i, term in enumerate(terms) for earlier in terms[:i]]

    @property
    def labels(self) -> list[Any]:
        """The levels, with their outer groups if they need those to be told apart."""
        if len(set(self.levels)) == len(self.levels):
            return list(self.levels)
        paths = zip(*self.within.values(), self.levels, strict=True)
        return ["/".join(repr(x) if "/" in str(x) else str(x) for x in path) for path in paths]

    def places(self, frame: pd.DataFrame) -> Ints:
        """Each row's group, −1 for one that is new or blank."""
        known, asked = [], []
        for name, values in (self.within | {self.name: self.levels}).items():
            column, place = find(frame, name), {x: i for i, x in enumerate(dict.fromkeys(values))}
            known.append([place[value] for value in values])
            asked.append(places_among(column, list(place)))
            if name == self.name:
                warn_of_near_misses(column, asked[-1] == -2, list(place))
        found = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(asked))
        return found.astype(np.int64)
