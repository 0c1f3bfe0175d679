"""A user's predictor or cumulative hazard as a fit keeps it, and its value at posterior draws.

A cumulative hazard is treated as a predictor whose rows each have a time, and whose η is its log.

PyMC is imported only when the function is called, so the tables of a saved fit need neither.
"""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayes_dcssl._support._arrays import Floats, Ints
from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._saving import saved
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._inputs import PredictorData, PredictorFunction, Splines
from bayes_dcssl.bayes._trace import Trace
from bayes_dcssl.design._encoder import EncodedRows, Encoder

if TYPE_CHECKING:
    from bayes_dcssl.bayes._graphs import Graph

# The variable that is taken off η to centre it.
CENTRE = "eta_centre"
# Relative to the largest η: far above rounding, and far below anything that could move a risk.
_TOLERANCE = 1e-7
# New groups that are drawn for each posterior draw. Two new groups pick the same one in one draw in
# so many, which adds that share of their variance to an average over a great many.
_POOL = 256
# Draws that stand for the posterior in a mean. It is then good to 3% of the posterior's SD.
_DRAWS_OF_A_MEAN = 1_000
# A mean cumulative hazard is only a yardstick in checks, and is wanted at a great many times.
_DRAWS_OF_A_CURVE = 50
ROW_BY_ROW = (
    "Each patient's value must depend on their own row alone. Take means, ranges, knots and levels "
    "from data.centre, data.scale and data.encode, as in data.encode('scale(bmi)'), and give dims= "
    "to a variable that has a value for each group."
)


def agree(one: Floats, other: Floats) -> bool:
    size = np.abs(one).max(initial=1.0, where=np.isfinite(one))
    return one.shape == other.shape and np.allclose(one, other, 0, _TOLERANCE * size, True)


@saved(
    "centre", "scale", "reference", "expected", "reported", "is_linear", probes=EncodedRows,
    unsaved=["function", "splines"],
)  # fmt: skip
@dataclass(frozen=True, eq=False)
class Predictor:
    """What is known of a predictor. A file holds all of it but the `function`.

    The `probes` are made-up patients who join every call. At the `reference` values of the free
    variables their η must be as `expected`, which catches another function, a changed global, and
    a function that mixes its rows. `reported` names the variables that are not by patient.
    It `is_linear` if η is the formula's terms times coefficients, plus any of its group terms.
    Only a cumulative hazard has `splines`, which it need not use.
    """

    centre: Floats
    scale: Floats
    probes: EncodedRows
    reference: dict[str, Floats]
    expected: Floats
    reported: list[str]
    is_linear: bool
    function: PredictorFunction | None = None
    splines: Splines | None = None

    @property
    def is_hazard(self) -> bool:
        return self.probes.times is not None

    @property
    def argument(self) -> str:
        return "cumulative_hazard" if self.is_hazard else "predictor"

    def __getstate__(self) -> dict[str, Any]:
        """The state, with the function packed by cloudpickle, as one from a notebook needs."""
        import cloudpickle

        return vars(self) | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=pickle.loads(state["function"]))

    def graph(
        self, encoder: Encoder, rows: EncodedRows, n_new: Mapping[str, int] | None = None
    ) -> "Graph":
        """The call for these `rows` and then the probes, with so many new groups."""
        if self.function is None:
            raise DataError(
                f"This fit was made with {self.argument}=, and a saved fit holds no code. Open it "
                f"with load(path, {self.argument}=f), where f is the same function."
            )
        with quiet_backend():
            from bayes_dcssl.bayes._graphs import Graph

        rows = rows.followed_by(self.probes)
        data = PredictorData(encoder, self.centre, self.scale, rows, n_new, splines=self.splines)
        graph = Graph(self.function, data)
        if odd := graph.variables.keys() ^ self.reference.keys():
            raise DataError(
                f"This function and the one that was fitted differ in {listing(sorted(odd))}. "
                "Give the same function, and have it make the same variables for all patients."
            )
        return graph

    def eta(self, graph: "Graph", draws: Mapping[str, Floats], count: int) -> Floats:
        """η for a graph's rows, (draws, patients), once the probes have had what is expected."""
        values = {}
        for name, reference in self.reference.items():
            values[name] = np.concatenate([draws[name][[0] * len(reference)], draws[name]])
            values[name][tuple(map(slice, reference.shape))] = reference
        extra, probes = self.expected.shape
        try:
            eta = graph.at(values, extra + count)
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            raise DataError(f"The function fails on other patients. {ROW_BY_ROW}") from error
        if not agree(self.expected, eta[:extra, -probes:]):
            raise DataError(
                "The function no longer gives the values that it gave in the fit. Either it is not "
                "the same function, or something that it uses has changed, or it mixes rows. "
                + ROW_BY_ROW
            )
        return eta[extra:, :-probes]

    def by_group(self, encoder: Encoder, k: int, count: int) -> tuple["Graph", dict[str, int]]:
        """The call with `count` new groups of one grouping, and each variable's axis that grows."""
        grouping, row = encoder.groupings[k], self.probes[:1]
        groups = list(row.groups)
        groups[k] = np.array([len(grouping.levels) + count - 1]), groups[k][1]
        graph = self.graph(encoder, replace(row, groups=groups), {grouping.name: count})
        axes = {}
        for name, reference in self.reference.items():
            grown = np.flatnonzero(np.subtract(graph.shapes[name], reference.shape[1:]))
            if len(grown):
                axes[name] = int(grown[-1])
        return graph, axes


@dataclass(frozen=True, eq=False)
class PredictorDraws:
    """The `EtaDraws` of a user's predictor: the `chosen` among all the `values` of its variables.

    `centres` is what each draw takes off η. If they are `averaged`, η is their mean.
    """

    predictor: Predictor
    encoder: Encoder
    values: dict[str, Floats]
    centres: Floats
    chosen: Ints
    averaged: bool = False
    _pools: dict[int, dict[str, tuple[int, Floats]]] = field(default_factory=dict)

    @classmethod
    def of(cls, predictor: Predictor, encoder: Encoder, trace: Trace) -> Self:
        values = {name: trace.pooled(name) for name in predictor.reference}
        centres = trace.pooled(CENTRE) if CENTRE in trace.draws else np.zeros(trace.size)
        return cls(predictor, encoder, values, centres, np.arange(trace.size))

    def __getitem__(self, draws: Ints | slice) -> Self:
        return replace(self, chosen=self.chosen[draws])

    def mean(self) -> Self:
        """The mean of η. It need not be linear in the variables, so their means would not do."""
        count = _DRAWS_OF_A_CURVE if self.predictor.is_hazard else _DRAWS_OF_A_MEAN
        return replace(self[:: max(len(self.chosen) // count, 1)], averaged=True)

    def eta(self, patients: EncodedRows) -> Floats:
        draws = {name: x[self.chosen] for name, x in self.values.items()}
        groups, n_new = [], {}
        for k, (places, varying) in enumerate(patients.groups):
            grouping, new = self.encoder.groupings[k], np.unique(places[places < 0])
            own = np.where(places < 0, len(grouping.levels) + np.searchsorted(new, places), places)
            groups.append((own, varying))
            if len(new):
                draws = self._with_new_groups(draws, k, new)
                n_new[grouping.name] = len(new)
        graph = self.predictor.graph(self.encoder, replace(patients, groups=groups), n_new)
        eta = self.predictor.eta(graph, draws, len(self.chosen)) - self.centres[self.chosen, None]
        if (blank := ~np.isfinite(eta).all(axis=0)).any():
            raise DataError(
                f"The function gives no usable value for {blank.sum():,} of these patients. Look "
                "for a value that the charts did not have, as in the log of zero."
            )
        return eta.mean(axis=0, keepdims=True) if self.averaged else eta

    def _with_new_groups(self, draws: dict[str, Floats], k: int, places: Ints) -> dict[str, Floats]:
        """The draws, with those of some new groups.

        Each picks from the pool as its place seeds it, so it is the same in any population.
        """
        generators = (np.random.default_rng([k, -place]) for place in places.tolist())
        picks = np.transpose([rng.integers(_POOL, size=len(self.centres)) for rng in generators])
        out = dict(draws)
        for name, (axis, pool) in self._pool(k).items():
            if draws[name].shape[1:] != self.values[name].shape[1:]:
                raise self._no_new_groups(k, f"{name!r} varies by two groupings that both have one")
            new = pool[self.chosen[:, None], picks[self.chosen]]
            out[name] = np.concatenate([draws[name], np.moveaxis(new, 1, axis)], axis)
        return out

    def _pool(self, k: int) -> dict[str, tuple[int, Floats]]:
        """By variable: its groups' axis, and (draws, new groups, ...) from its prior."""
        if k not in self._pools:
            dim = self.encoder.groupings[k].name
            fitted = self.predictor.graph(self.encoder, self.predictor.probes)
            dims = fitted.model.named_vars_to_dims
            self._refuse_ties(k, fitted, {x: list(dims[x]).index(dim) for x in fitted.along(dim)})
            graph, axes = self.predictor.by_group(self.encoder, k, _POOL)
            if not axes:
                raise self._no_new_groups(k, f"none of its variables has dims={dim!r}")
            self._refuse_ties(k, graph, axes)
            try:
                draws = graph.draw(list(axes), self.values, len(self.centres), k)
            except NotImplementedError:
                raise self._no_new_groups(k, "a flat prior has no draws") from None
            self._pools[k] = {
                name: (1 + axes[name], np.moveaxis(x, 1 + axes[name], 1)[:, -_POOL:].copy())
                for name, x in draws.items()
            }
        return self._pools[k]

    def _refuse_ties(self, k: int, graph: "Graph", axes: dict[str, int]) -> None:
        for name, axis in axes.items():
            rv = graph.variables[name]
            if axis >= rv.ndim - rv.owner.op.ndim_supp:
                raise self._no_new_groups(k, f"the prior of {name!r} ties the groups together")

    def _no_new_groups(self, k: int, reason: str) -> DataError:
        return DataError(
            f"Column {self.encoder.groupings[k].name!r} has a group that is new or blank, and the "
            f"function cannot draw an effect for it, because {reason}. Leave such rows out, "
            "declare the group as a level of a Categorical and fit again, or give each group an "
            "independent prior, as in pm.Normal('offset', dims=...)."
        )
