"""The patients as a user's predictor sees them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows, Encoder


class PredictorData:
    """The argument of a ``predictor=``: the reviewed charts, or some new patients.

    Attributes
    ----------
    covariates : ndarray, (patients, terms)
        The formula's design, less `centre`.
    centre, scale : ndarray
        Each term's mean and standard deviation among the charts.
    groups : dict
        For each grouping column of the formula, each patient's group as an integer.
    coords : dict
        The model's dimensions: ``term``, ``patient``, and each grouping column. Groups that the fit
        has not seen come after those that it has.
    """

    def __init__(
        self,
        encoder: Encoder,
        centre: Floats,
        scale: Floats,
        rows: EncodedRows,
        n_new: Mapping[str, int] | None = None,
    ) -> None:
        self._inputs, self._values = encoder.inputs, rows.inputs
        self.covariates = np.ascontiguousarray(rows.covariates - centre)
        self.centre, self.scale = centre.copy(), scale.copy()
        self.groups: dict[str, Ints] = _Groups()
        self.coords: dict[str, Any] = {"term": list(encoder.design.terms)}
        self.coords["patient"] = range(len(rows))
        for grouping, (places, _) in zip(encoder.groupings, rows.groups, strict=True):
            new = [f"new {k + 1}" for k in range((n_new or {}).get(grouping.name, 0))]
            self.groups[grouping.name] = places.copy()
            self.coords[grouping.name] = grouping.labels + new

    def __len__(self) -> int:
        return len(self.covariates)

    @property
    def frame(self) -> pd.DataFrame:
        """The table's columns that the predictor uses, with the types that they had in the fit."""
        if self._inputs is None or self._values is None or not self._inputs.kinds:
            return pd.DataFrame(index=pd.RangeIndex(len(self)))
        return self._inputs.frame(self._values)

    def encode(self, formula: str) -> Floats:
        """The design of any other terms, with the knots, centres and levels of the fit.

        It is (patients, columns), and is not centred. A category has no column for its first level,
        unless the terms begin with ``0 +``.
        """
        if self._inputs is None or self._values is None or formula not in self._inputs.texts:
            raise DataError(
                f"The predictor asks to encode {formula!r}, which it did not when it was fitted. "
                "Give the same function, and have it ask for the same terms for all patients."
            )
        return self._inputs.matrices(self._values)[formula].copy()


class _Groups(dict):
    """A mapping that says how to get a grouping that it lacks."""

    def __missing__(self, name: str) -> Ints:
        raise DataError(
            f"data.groups has no {name!r}. Name it in the formula, as in '... + (1 | {name})'."
        )


PredictorFunction = Callable[[PredictorData], Any]
