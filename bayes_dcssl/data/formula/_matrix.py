"""From the factors' values to the columns of a design matrix, and their names."""

import math
import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import C

from bayes_dcssl._support._errors import MOST_CHOICES, DataError, listing
from bayes_dcssl._support._limits import MAX_DESIGN_COLUMNS
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._evaluate import Categories
from bayes_dcssl.data.formula.syntax._parse import ParsedTerms

INTERCEPT = "Intercept"


class MatrixBuilder:
    """A design matrix in the making: the value of each factor of `terms`, to be multiplied out.

    Attributes
    ----------
    levels : dict
        The categories of each categorical factor, by its label.
    """

    def __init__(self, terms: ParsedTerms, index: pd.Index) -> None:
        self._terms, self._index = terms, index
        self._values: dict[str, Any] = {}
        self._widths: dict[str, int] = {}
        self._n_levels: dict[str, int] = {}
        self.levels: dict[str, list[Any]] = {}

    def add_numbers(self, key: str, value: Any) -> None:
        if np.isscalar(value):
            value = np.full(len(self._index), value)
        self._values[key] = value
        width = len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
        self._widths[key] = width
        # Two factors can share one column, as in a:b, but no design of a fair size has more.
        _refuse_width(sum(self._widths.values()) // 2, at_least=True)

    def add_categories(self, key: str, value: Categories, levels: list[Any] | None) -> None:
        label = self._terms.labels[key]
        data = pd.Series(value.data)
        if levels is None:
            found = data.astype("category").cat.categories if value.levels is None else value.levels
            levels = pd.Index(found).tolist()
        codes = pd.Index(levels).get_indexer(data.array)
        if (codes < 0).any():
            raise DataError(
                f"The term {label!r} has a category that the fit has not seen in "
                f"{locate(self._index, codes < 0)} (found {listing(data[codes < 0].unique())}). It "
                f"knows {listing(levels, MOST_CHOICES)}. Recode them."
            )
        self.levels[label], self._n_levels[key] = levels, len(levels)
        data = pd.Series(pd.Categorical.from_codes(codes, levels))
        self._values[key] = C(
            data, value.contrasts, levels=levels, spans_intercept=value.spans_intercept
        )

    def drop_quantities(self) -> None:
        """Put 1 in place of each number that is not a 0 or 1, so that only categories are left."""
        for key, width in self._widths.items():
            value = self._values[key]
            if width == 1 and np.ndim(value) == 1 and not np.isin(value, (0, 1)).all():
                self._values[key] = np.ones(len(self._index))

    def is_quantity(self, key: str) -> bool:
        return self._widths.get(key) == 1 and len(np.unique(self._values[key])) > 2

    def structure(self) -> list[tuple[list[str], list[str]]]:
        """Each term's factors and its columns, in keys."""
        parts = self._encoded().model_spec.structure
        return [([factor.expr for factor in x.term.factors], list(x.columns)) for x in parts]

    def _encoded(self) -> Any:
        self._check_width()
        spec = ModelSpec(formula=self._terms.formula, na_action="ignore")
        rows = pd.DataFrame(index=pd.RangeIndex(len(self._index)))
        return spec.get_model_matrix(rows, context=self._values)

    def matrix(self, *, intercept: bool) -> tuple[Floats, list[str]]:
        encoded = self._encoded()
        own = [name for name in encoded.columns if intercept or name != INTERCEPT]
        _refuse_width(len(own))
        names = self._named(own, self._terms.labels)
        if len(set(names)) < len(names):  # as with a column called "a:b" beside a:b
            quoted = {
                k: f"`{f.label}`" if f.is_column else f.label
                for k, f in self._terms.factors.items()
            }
            names = self._named(own, quoted)
        matrix = np.empty((len(self._index), len(own)), order="F")
        for out, column, name in zip(matrix.T, own, names, strict=True):
            out[:] = encoded[column]
            if not np.isfinite(out).all():
                raise DataError(
                    f"The term {name!r} is not finite in {locate(self._index, ~np.isfinite(out))}. "
                    "Change the transform (log1p accepts zero) or remove these rows."
                )
        return matrix, names

    @staticmethod
    def _named(own: list[str], labels: Mapping[str, str]) -> list[str]:
        return [re.sub("\0[0-9]+\0", lambda m: labels.get(m[0], m[0]), name) for name in own]

    def _check_width(self) -> None:
        """Count the columns before any memory is spent on them.

        A term spans each subset of its categorical factors, times all of its other factors.
        """
        spanned: dict[frozenset[str], int] = {}
        most = max(self.levels, key=lambda label: len(self.levels[label]), default=None)
        cause = f" The term {most!r} has {len(self.levels[most]):,} levels." if most else ""
        for term in self._terms.formula:
            keys = [factor.expr for factor in term.factors]
            others = [key for key in keys if key in self._widths]
            sizes = {key: max(self._n_levels[key], 2) for key in keys if key in self._n_levels}
            width = math.prod(self._widths[key] for key in others)
            _refuse_width(width * math.prod(sizes.values()) - 1, cause, at_least=True)
            for count in range(len(sizes) + 1):
                for subset in combinations(sizes, count):
                    columns = width * math.prod(sizes[key] - 1 for key in subset)
                    spanned[frozenset([*others, *subset])] = columns
        spanned.pop(frozenset(), None)
        _refuse_width(sum(spanned.values()), cause)


def _refuse_width(width: int, cause: str = "", *, at_least: bool = False) -> None:
    if width > MAX_DESIGN_COLUMNS:
        bound = "at least " if at_least else ""
        raise DataError(
            f"The formula gives {bound}{width:,} design columns and the limit is "
            f"{MAX_DESIGN_COLUMNS}.{cause} Use fewer terms, merge categories, or make a column "
            "with many levels a group term in fit_bayes, as in (1 | site)."
        )
