"""The groups of a formula's group term."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._limits import MAX_GROUPS
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Ints
from bayes_dcssl.data._table import find
from bayes_dcssl.data.columns._status import key_of
from bayes_dcssl.data.formula._covariates import places_among, question_near_misses
from bayes_dcssl.data.formula._design import Design


@saved("name", "levels", "within", designs=[Design])
@dataclass(frozen=True)
class Grouping:
    """A grouping column, its value in each group, and the terms that vary by it.

    If it is nested, `within` has each group's value in the outer columns, and `levels` may repeat.
    A formula's strata are a grouping by which no term varies.
    """

    name: str
    levels: list[Any]
    designs: list[Design]
    within: dict[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        columns: Mapping[str, pd.Categorical],
        designs: list[Design],
        labeled: Ints,
        *,
        most: int,
    ) -> "Grouping":
        """The groups of the last of `columns` within the others.

        They are those with a labeled patient and then the largest of the rest, up to `most`.
        """
        *outer, name = columns
        group = _combined([column.codes for column in columns.values()])
        sizes = np.bincount(group)
        member = np.empty_like(sizes)
        member[group] = np.arange(len(group))
        kept = np.bincount(group[labeled], minlength=len(sizes)) > 0
        room = max(most - kept.sum(), 0)
        largest_of_rest = np.argsort(-sizes * ~kept, kind="stable")
        kept[largest_of_rest[:room]] = True
        values = {key: column[member[kept]].tolist() for key, column in columns.items()}
        return cls(name, values[name], designs, {key: values[key] for key in outer})

    @property
    def columns(self) -> list[str]:
        """The columns that tell the groups apart, from the outermost."""
        return [*self.within, self.name]

    @property
    def values(self) -> dict[str, list[Any]]:
        """Each group's value in each of the `columns`."""
        return self.within | {self.name: self.levels}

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

    def of_factors(self, factors: Mapping[str, pd.Categorical]) -> Ints:
        """Each row's group, or −1 if it has none, from the columns that it was learned from."""
        known = [(factors[name], values) for name, values in self.values.items()]
        return _found([(x.categories.get_indexer(values), x.codes) for x, values in known])

    def places(self, frame: pd.DataFrame) -> Ints:
        """Each row's group. That of a new or blank one is negative, and follows from its name."""
        known, asked = [], []
        for name, values in self.values.items():
            column = find(frame, name)
            place = {value: i for i, value in enumerate(dict.fromkeys(values))}
            known.append([place[value] for value in values])
            asked.append(places_among(column, list(place)))
            if name == self.name and self.designs:
                question_near_misses(column, asked[-1] == -2, list(place))
        found = _found(list(zip(known, asked, strict=True)))
        if (new := found < 0).any():
            names = {k: find(frame, k).to_numpy(object)[new] for k in self.columns}
            digests = pd.util.hash_pandas_object(pd.DataFrame(names).map(key_of), index=False)
            found[new] = -1 - (digests.to_numpy() >> 2).astype(np.int64)
        return found


def check_group_term(grouping: Grouping, labeled_places: Ints) -> None:
    name, terms = grouping.name, grouping.terms
    count = len(np.unique(labeled_places))
    if not 2 <= count <= MAX_GROUPS:
        raise DataError(
            f"Column {name!r} has {count:,} group(s) among the labeled rows, and a group term "
            f"needs 2 to {MAX_GROUPS:,} (the limit). Group by another column, or remove the term."
        )
    if not terms or len(set(terms)) < len(terms):
        raise DataError(
            f"The group terms for {name!r} give {terms}, but each should appear once. "
            f"Write them together, as in (1 + treatment | {name})."
        )


def _combined(codes: list[Ints]) -> Ints:
    """A number for each combination of codes that occurs, in their order."""
    group = np.zeros(len(codes[0]), dtype=np.int64)
    for column in (each.astype(np.int64) - each.min(initial=0) for each in codes):
        group, _ = pd.factorize(group * (1 + column.max(initial=0)) + column, sort=True)
    return group


def _found(codes: list[tuple[Any, Ints]]) -> Ints:
    """Each row's place among some groups, or −1. A column gives their codes, and the rows'."""
    count = len(codes[0][0])
    group = _combined([np.concatenate(pair) for pair in codes])
    places = np.full(group.max() + 1, -1)
    places[group[:count]] = np.arange(count)
    return places[group[count:]]
