"""A whole formula as a fit keeps it for new patients, with its groups and strata."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import MAX_GROUPS, MAX_STRATA, DataError, listing
from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._covariates import categories, is_blank, places_among, question_near_misses
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import find, locate, refuse
from bayes_dcssl.data._words import key_of
from bayes_dcssl.design._design import Design, is_informative
from bayes_dcssl.design._parse import in_backticks, parse

# For each grouping, every row's group and its varying terms.
Groups = list[tuple[Ints, Floats]]


# --- The groups of a formula's group term.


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
    def used(self) -> list[str]:
        """Those, and the columns of the terms."""
        return [*(x for each in self.designs for x in parse(each.formula).columns), *self.columns]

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

    def effect_labels(self, terms: Sequence[str] | None = None) -> list[str]:
        """A name for each group's effect of each of its terms, or of some."""
        terms = terms or self.terms
        return [f"{term} | {self.name}[{label}]" for label in self.labels for term in terms]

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


def effect_columns(groups: Groups, known: Sequence[Ints]) -> sparse.csr_array:
    """Group terms as design columns: one for each term in each of the `known` groups.

    After those of every grouping come the columns that its other groups share.
    """
    own, others = [], []
    for (places, varying), levels in zip(groups, known, strict=True):
        is_known, width = np.isin(places, levels), varying.shape[1]
        rows = np.flatnonzero(is_known)
        columns = np.searchsorted(levels, places[rows])[:, None] * width + np.arange(width)
        entries = varying[rows].ravel(), (rows.repeat(width), columns.ravel())
        own.append(sparse.csr_array(entries, shape=(len(places), len(levels) * width)))
        others.append(sparse.csr_array(varying * ~is_known[:, None]))
    return sparse.hstack(own + others, format="csr")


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


# --- ``strata()`` in a formula: a baseline for each level of some columns.


def learn_strata(columns: dict[str, pd.Categorical], labeled: Ints) -> Grouping:
    """The combinations that occur among the labeled rows."""
    strata = Grouping.learn(columns, [], labeled, most=0)
    if len(strata.levels) > MAX_STRATA:
        raise DataError(
            f"{_written(strata)} has {len(strata.levels):,} strata, and the limit is "
            f"{MAX_STRATA:,}. Cut a number into a few ranges, or use a group term."
        )
    return strata


def check_places(strata: Grouping, frame: pd.DataFrame, places: Ints) -> None:
    """Refuse rows that are in none of the strata."""
    if (places >= 0).all():
        return
    remedy = (
        f"There is a baseline only for {listing(names_of(strata))}. Merge strata, or remove these "
        "rows."
    )
    for name, levels in strata.values.items():
        column = find(frame, name)
        unknown = places_among(column, list(dict.fromkeys(levels))) < 0
        problem = f"is blank, or gives a level of {_written(strata)} that no labeled patient has,"
        refuse(column, unknown & (places < 0), problem, remedy)
    raise DataError(
        f"No labeled patient has the combination of {listing(strata.columns)} that is in "
        f"{locate(frame.index, places < 0)}. {remedy}"
    )


def check_onsets(strata: Grouping, outcome: Outcome) -> None:
    names = names_of(strata)
    parts = zip(names, outcome.by_stratum(len(names)), strict=True)
    if empty := [name for name, rows in parts if not is_informative(outcome[rows])]:
        raise DataError(
            f"In {_written(strata)}, the stratum {listing(empty)} has no onset among its labeled "
            "patients, or none while another is event-free, so it has no baseline. Merge it with "
            "another, remove its rows, or make the column a covariate."
        )


def names_of(strata: Grouping) -> list[object]:
    """A label for each stratum: its level, or its levels joined by commas."""
    paths = zip(*strata.within.values(), strata.levels, strict=True)
    return [", ".join(map(str, path)) if strata.within else path[0] for path in paths]


def _written(strata: Grouping) -> str:
    return f"strata({', '.join(strata.columns)})"


# --- What a user's predictor reads beside the formula: other designs, and plain columns.


@saved("texts", "kinds", designs=[Design])
@dataclass(frozen=True)
class Inputs:
    """Further formulas (`texts`) and plain columns, whose matrices are kept side by side.

    A plain column is encoded as a formula of its own, so it is checked as any covariate is. Its
    entry in `kinds`, from `kind_of`, gives it back its type. `designs` is empty until learned.
    """

    texts: list[str]
    kinds: dict[str, Any]
    designs: list[Design] = field(default_factory=list)

    @property
    def formulas(self) -> list[str]:
        return [*self.texts, *map(in_backticks, self.kinds)]

    def matrices(self, values: Floats) -> dict[str, Floats]:
        """The matrix of each of the `texts`."""
        return dict(zip(self.texts, self._split(values), strict=False))

    def frame(self, values: Floats) -> pd.DataFrame:
        """The plain columns."""
        parts = list(zip(self.designs, self._split(values), strict=True))[len(self.texts) :]
        pairs = zip(self.kinds.items(), parts, strict=True)
        return pd.DataFrame({name: _decoded(name, kind, *part) for (name, kind), part in pairs})

    def _split(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum([len(x.terms) for x in self.designs[:-1]], dtype=int), 1)


def kind_of(column: pd.Series) -> Any:
    """The categories of a Categorical, or else NumPy's letter for its type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return categories(column).categories.tolist()
    return column.dtype.kind


def _decoded(name: str, kind: Any, design: Design, matrix: Floats) -> Any:
    if name in design.levels:
        values = pd.Index(design.levels[name])[np.insert(matrix, 0, 0.5, axis=1).argmax(axis=1)]
        return pd.Categorical(values, kind, ordered=True) if isinstance(kind, list) else values
    [values] = matrix.T
    if kind in ("b", "i", "u") and np.all(values % 1 == 0):
        return values.astype(bool if kind == "b" else int)
    return values


# --- A whole formula, as a fit keeps it for new patients.


@saved("covariates", "groups", "beyond", "stratum", "inputs", "times")
@dataclass(frozen=True)
class EncodedRows:
    """The design matrices of some patients.

    `groups` holds each grouping's places and varying terms. `beyond` holds, by column or spline,
    the patients who are beyond the data. Without strata, everyone's `stratum` is 0. `inputs` is
    the matrix of the encoder's `Inputs`, if it has any. `times` are those at which a user's
    cumulative hazard is asked for.
    """

    covariates: Floats
    groups: Groups
    beyond: dict[str, Mask]
    stratum: Ints
    inputs: Floats | None = None
    times: Floats | None = None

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
            None if self.times is None else self.times[rows],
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
            join(self.times, other.times),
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
    def categories(self) -> set[str]:
        """Those of the `columns` that are read as categories."""
        groupings = [*self.groupings, *filter(None, [self.strata])]
        names = {name for each in groupings for name in each.columns}
        return names.union(*(design.levels for design in self._designs))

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
