"""One call of a user's predictor: its variables, and η as a function of them."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._graphs import at_draws, substitute, uncompiled
from bayes_dcssl.bayes.predictor._data import PredictorData, PredictorFunction


def call(function: PredictorFunction, data: PredictorData) -> Any:
    """η, with the predictor's variables added to the current model."""
    result = function(data)
    if not isinstance(result, pt.TensorVariable) and not np.ndim(result):
        raise DataError(f"The predictor must return η, one value a patient, not {result!r}.")
    eta = pt.as_tensor(result).astype("float64")
    if eta.ndim != 1 or eta.type.shape[0] not in (None, len(data)):
        raise DataError(
            f"The predictor must return one value for each patient in its argument, but for "
            f"{len(data):,} it gave the shape {eta.type.shape}. Take every column from that "
            "argument, as in data.covariates @ beta or data.encode('bmi')[:, 0] * slope."
        )
    return eta


class Graph:
    """A predictor that has been called for some patients, in a model of its own."""

    def __init__(self, function: PredictorFunction, data: PredictorData) -> None:
        with quiet_backend(), pm.Model(coords=data.coords, model=None) as model:
            self.model, self.eta = model, call(function, data)
        self.variables = {rv.name: rv for rv in model.free_RVs}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each random variable's shape, observed or not. A flat one cannot be drawn to find it."""
        values = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        for rv in self.model.free_RVs:
            [values[rv]] = substitute([support_point(rv)], values)
        arrays = uncompiled([], list(values.values()))()
        return {rv.name: np.shape(x) for rv, x in zip(values, arrays, strict=True)}

    def at(self, draws: Mapping[str, Floats], count: int, typical: Collection[str] = ()) -> Floats:
        """η as (draws, patients). `typical` is as in `of`."""
        eta = self.of(self.variables, typical) if typical else self.eta
        [values] = at_draws([eta], {rv: draws[name] for name, rv in self.variables.items()}, count)
        return values

    def deterministics(self, draws: Mapping[str, Floats], count: int) -> dict[str, Floats]:
        own = self.model.deterministics
        given = {rv: draws[name] for name, rv in self.variables.items()}
        return {x.name: y for x, y in zip(own, at_draws(own, given, count), strict=True)}

    def of(self, variables: Mapping[str, Any], typical: Collection[str]) -> Any:
        """η in terms of other `variables`, with the `typical` ones at their priors' centres."""
        own = {rv: rv.type.filter_variable(variables[k]) for k, rv in self.variables.items()}
        for name, rv in self.variables.items():
            if name in typical:
                [centre] = substitute([support_point(rv)], own)
                own[rv] = rv.type.filter_variable(centre.astype(rv.dtype))
        return substitute([self.eta], own)[0]

    def draw(
        self, names: list[str], given: Mapping[str, Floats], count: int, seed: int
    ) -> dict[str, Floats]:
        """Draws of some variables from their priors, at each of the `given` draws of the others."""
        others = {rv: rv.type() for name, rv in self.variables.items() if name not in names}
        outputs = substitute([self.variables[name] for name in names], others)
        function = uncompiled(list(others.values()), outputs, seed)
        rows = [function(*(given[rv.name][i, ...] for rv in others)) for i in range(count)]
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
