"""Finding what a predictor reads, by calling it once with everything on offer."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._inputs import bayes_sample
from bayes_dcssl.bayes.predictor._data import PredictorData, PredictorFunction
from bayes_dcssl.bayes.predictor._graph import Graph
from bayes_dcssl.bayes.predictor._predictor import agree
from bayes_dcssl.bayes.predictor._values import TRIALS, trial_values
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.formula._inputs import Inputs, kind_of
from bayes_dcssl.data.sample._prepare import prepare
from bayes_dcssl.data.sample._sample import Sample

_COMMON_MISTAKES = (
    "This came from the predictor. A column of data.frame needs its exact name, and .to_numpy() "
    "before it meets a PyMC variable. A dimension that is not in data.coords needs shape=, or "
    "pm.modelcontext(None).add_coord(name, values)."
)


def inputs_of(
    function: PredictorFunction, cohort: Cohort, formula: str, missing: str
) -> Inputs | None:
    """The formulas that it encodes and the columns that it reads, or None if there are none."""
    if not callable(function):
        raise DataError(
            "predictor must be a function that takes the patients' data, makes PyMC variables and "
            f"returns η, not this {type(function).__name__}."
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit will give them
        data = _Recorder(cohort, bayes_sample(cohort, formula, missing=missing), missing)
        try:
            graph = Graph(function, data)
        except (KeyError, TypeError, ValueError) as error:
            if not isinstance(error, DataError):
                error.add_note(_COMMON_MISTAKES)
            raise
        columns = _needed(function, data, graph) if data.has_given_frame else []
    kinds = {name: kind_of(data.table[name]) for name in columns}
    return Inputs(list(data.matrices), kinds) if data.matrices or kinds else None


class _Recorder(PredictorData):
    """The charts, with any `columns` and any design, and a record of what has been asked for."""

    def __init__(self, cohort: Cohort, sample: Sample, missing: str) -> None:
        sample = sample.by_stretch()
        x, rows = sample.covariates, sample.encoded
        super().__init__(sample.encoder, x.mean(axis=0), x.std(axis=0), rows)
        self._cohort, self._missing = cohort, missing
        self.table = sample.records.frame.reset_index(drop=True)
        self.columns = [name for name in self.table.columns.unique() if isinstance(name, str)]
        self.matrices: dict[str, Floats] = {}
        self.has_given_frame = False

    @property
    def frame(self) -> pd.DataFrame:
        self.has_given_frame = True
        return self.table[self.columns].copy()

    def encode(self, formula: str) -> Floats:
        """The design, from some charts' rows. Whose they are does not matter yet."""
        if not isinstance(formula, str):
            raise DataError(f"encode takes text such as 'bs(bmi, df=8)', not {formula!r}.")
        if formula not in self.matrices:
            missing = "raise" if self._missing == "raise" else "drop"
            own: Any = prepare(self._cohort, "1", missing=missing, inputs=Inputs([formula], {}))
            self.matrices[formula] = np.resize(own.inputs, (len(self), own.inputs.shape[1]))
        return self.matrices[formula].copy()


def _needed(function: PredictorFunction, data: _Recorder, graph: Graph) -> list[str]:
    """The columns without which η fails or changes. The others are dropped, by halves."""
    values = trial_values(graph)
    eta = graph.at(values, TRIALS)

    def is_enough(columns: list[str]) -> bool:
        data.columns = columns
        try:
            return agree(eta, Graph(function, data).at(values, TRIALS))
        except Exception:  # a function may miss a column in any way
            return False

    kept, waiting = data.columns, [data.columns]
    while waiting:
        some = waiting.pop()
        rest = [name for name in kept if name not in some]
        if is_enough(rest):
            kept = rest
        elif len(some) > 1:
            half = len(some) // 2
            waiting += [some[:half], some[half:]]
    return kept
