"""What a user's predictor reads beside the formula: other designs, and plain columns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._covariates import categories
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula.syntax._factor import in_backticks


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
