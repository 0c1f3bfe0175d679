"""From a formula and a table to a design matrix, the same way for training rows and new ones."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from bayes_dcssl._support._errors import MOST_CHOICES, DataError, listing
from bayes_dcssl._support._limits import MAX_DESIGN_COLUMNS
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._table import find, locate, numbers, refuse
from bayes_dcssl.data.formula._covariates import Covariate, places_among
from bayes_dcssl.data.formula._parse import FUNCTIONS, parse

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Design:
    """All that is needed to encode new rows, as plain data that can be saved.

    Attributes
    ----------
    formula : str
        Without group terms.
    intercept : bool
        Whether the intercept is a column. Otherwise the baseline stands in for it.
    terms : list of str
        The names of the columns.
    levels : dict
        The categories of each categorical column of the table.
    factor_levels, transform_state : dict
        What formulaic learned: the categories of each factor, and knots, centres and scales.
    """

    formula: str
    intercept: bool
    terms: list[str]
    levels: dict[str, list[Any]]
    factor_levels: dict[str, list[Any]] = field(default_factory=dict)
    transform_state: dict[str, Any] = field(default_factory=dict)
    numeric: list[str] = field(default_factory=list)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    logical_sums: bool = True

    @classmethod
    def learn(
        cls, formula: str, columns: Mapping[str, Covariate], index: pd.Index, *, intercept: bool
    ) -> tuple["Design", Floats]:
        """The design of `formula` on clean `columns`, and its matrix."""
        terms = parse(formula)
        columns = {name: columns[name] for name in terms.columns}
        levels = {
            name: list(column.categories)
            for name, column in columns.items()
            if isinstance(column, pd.Categorical)
        }
        _check_width(terms.formula, levels)
        blank = cls(formula, intercept, [], levels)
        matrix, names, spec = blank._evaluate(columns, index)
        factor_levels = {
            factor: pd.Index(state["categories"]).tolist()
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        design = cls(formula, intercept, names, levels, factor_levels, spec.transform_state)
        return design, matrix

    def encode(self, frame: pd.DataFrame) -> Floats:
        """The matrix for new rows."""
        columns: dict[str, Covariate] = {}
        for name in parse(self.formula).columns:
            column = find(frame, name)
            if name in self.levels:
                places = places_among(column, self.levels[name])
                refuse(
                    column,
                    places == -2,
                    "has a category that the fit has not seen",
                    f"It knows {listing(self.levels[name], MOST_CHOICES)}.",
                )
                columns[name] = pd.Categorical.from_codes(places, self.levels[name])
                blank = places == -1
            else:
                columns[name] = numbers(column)
                blank = ~np.isfinite(columns[name])
            refuse(column, blank, "is missing or infinite", "Fill it in or remove these rows.")
        matrix, names, _ = self._evaluate(columns, frame.index)
        if names != self.terms:
            raise DataError(f"The new rows give the terms {names}, but the fit has {self.terms}.")
        return matrix

    def _evaluate(
        self, columns: Mapping[str, Covariate], index: pd.Index
    ) -> tuple[Floats, list[str], Any]:
        formula = parse(self.formula if self.intercept else f"{self.formula} + 1").formula
        spec = ModelSpec(
            formula=formula,
            na_action="ignore",
            transform_state=copy.deepcopy(self.transform_state),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
                for factor, levels in self.factor_levels.items()
            },
        )
        table = pd.DataFrame(columns, index=pd.RangeIndex(len(index)), copy=False)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                encoded = spec.get_model_matrix(table, context=FUNCTIONS)
        except DataMismatchWarning as error:
            unseen = str(error).split(". They")[0]
            raise DataError(f"In the formula {self.formula!r}: {unseen}. Recode them.") from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise DataError(f"The formula {self.formula!r} fails on these rows: {error}") from None
        names = [name for name in encoded.columns if self.intercept or name != INTERCEPT]
        _refuse_width(len(names), "")
        matrix = np.empty((len(index), len(names)), order="F")
        for out, name in zip(matrix.T, names, strict=True):
            out[:] = encoded[name]
            if not np.isfinite(out).all():
                raise DataError(
                    f"The term {name!r} is not finite in {locate(index, ~np.isfinite(out))}. "
                    "Change the transform (log1p accepts zero) or remove these rows."
                )
        return matrix, names, encoded.model_spec


@dataclass(frozen=True)
class Grouping:
    """A grouping column, its levels among the labeled rows, and the terms that vary by it."""

    name: str
    levels: list[Any]
    designs: list[Design]

    @property
    def terms(self) -> list[str]:
        return [term for design in self.designs for term in design.terms]

    def encode(self, frame: pd.DataFrame) -> tuple[Ints, Floats]:
        """Each row's group, −1 for one that is new or blank, and its varying terms."""
        places = places_among(find(frame, self.name), self.levels).clip(min=-1)
        return places, np.hstack([design.encode(frame) for design in self.designs])


@dataclass(frozen=True)
class Encoder:
    """A whole formula: the common terms and the group terms."""

    formula: str
    design: Design
    groupings: list[Grouping]

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Encoder":
        def design(fields: Mapping[str, Any]) -> Design:
            parse(fields["formula"])  # refuses anything but arithmetic
            return Design(**fields)

        groupings = [
            Grouping(group["name"], group["levels"], [design(d) for d in group["designs"]])
            for group in state["groupings"]
        ]
        return cls(state["formula"], design(state["design"]), groupings)


def _check_width(formula: Any, levels: Mapping[str, list[Any]]) -> None:
    """Refuse a matrix that is sure to be too wide, before any memory is spent on it."""
    width = 0
    for term in formula:
        names = [f.expr.removeprefix("C(").split(",")[0].strip("`)") for f in term.factors]
        if term != "1":
            width += int(np.prod([len(levels.get(name, "01")) - 1 for name in names], dtype=float))
    widest = max(levels, key=lambda name: len(levels[name]), default=None)
    _refuse_width(
        width, f" Column {widest!r} has {len(levels[widest]):,} levels." if widest else ""
    )


def _refuse_width(width: int, cause: str) -> None:
    if width > MAX_DESIGN_COLUMNS:
        raise DataError(
            f"The formula gives {width:,} design columns and the limit is {MAX_DESIGN_COLUMNS}."
            f"{cause} Use fewer terms, merge categories, or make a column with many levels a "
            "group term in fit_bayes, as in (1 | site)."
        )
