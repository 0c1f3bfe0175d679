"""What a user's function reads and is made of, found by trying it before any sampling.

Its variables' names are the user's business. A coefficient is a slope of η in one of the formula's
terms, in a typical group, that is the same for every patient.
"""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import CARRV, ICARRV
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._density import Density
from bayes_dcssl.bayes._graphs import (
    IN_ORDER,
    Graph,
    at_centres,
    call,
    check_variables,
    data,
    interpreted,
    substitute,
    uncompiled,
)
from bayes_dcssl.bayes._hazard import check_possible, check_rises
from bayes_dcssl.bayes._inputs import (
    RESERVED,
    SPLINE,
    ModelData,
    PredictorData,
    PredictorFunction,
    Splines,
    bayes_sample,
    sample_of,
)
from bayes_dcssl.bayes._posterior import Bases
from bayes_dcssl.bayes._predictor import CENTRE, ROW_BY_ROW, Predictor, agree
from bayes_dcssl.bayes._trace import COEFFICIENTS, Trace
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._table import find, locate
from bayes_dcssl.design._capabilities import OWN_HAZARD
from bayes_dcssl.design._encoder import EncodedRows, Inputs, kind_of
from bayes_dcssl.design._parse import parse
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.design._sample import LabeledRows, Sample

# A property that holds at this many random points holds everywhere but by a fluke.
TRIALS = 3
# These give a prior's spread, or a slope's, to about a quarter. Only its order matters.
_PRIOR_DRAWS = 24

_COMMON_MISTAKES = (
    "This came from your function. A column of data.frame needs its exact name, and .to_numpy() "
    "before it meets a PyMC variable. A dimension that is not in data.coords needs shape=, or "
    "pm.modelcontext(None).add_coord(name, values), unless it is a grouping, which needs "
    "(1 | name) in the formula. The function takes the data alone. On a tensor, use the functions "
    "of pm.math, such as switch, and not if, NumPy or SciPy."
)

# Made-up patients for `Predictor.probes`. They cost time in every prediction.
_PROBES = 7
# Rows on which slopes are compared: every chart for a few terms, and forty for the most terms.
_MOST_MOVED = 20_000
# A column whose mean is this many SDs from 0 is not centred. That of a 0 or 1 seldom is.
_UNCENTRED = 3.0
# At the trial values, this share of the onsets may lie where a good hazard has levelled off.
_FAR_OUT = 0.5
# So many times later than the onsets, a distribution function is 1 to rounding.
_FOREVER = 1e30
# LSQR's tolerances, well inside that of `agree`.
_SOLVED = 1e-13


# --- Values of a predictor's variables: where to try it, and in what units to sample it.


def trial_values(graph: Graph) -> dict[str, Floats]:
    """The variables and deterministics at `TRIALS` points like those at which chains start."""
    model = graph.model
    if discrete := [x.name for x in model.discrete_value_vars]:
        raise DataError(
            f"The function's {listing(discrete)} is discrete, which NUTS cannot sample. Use a "
            "continuous prior, such as a horseshoe in place of a spike and slab."
        )
    check_variables(model, graph.shapes)
    if not model.free_RVs:
        return {}
    set_units(model, graph.eta, len(model.coords["patient"]))
    with quiet_backend():
        density = Density(model)
        points = np.random.default_rng(0).uniform(-1, 1, (TRIALS, len(density.start)))
        values = density.expand(points)
    check_variables(model, {x.name: values[x.name].shape[1:] for x in model.deterministics})
    return values


def set_units(model: Any, eta: Any, count: int) -> None:
    """Give each unbounded variable the unit in which the sampler moves it.

    It is at most the prior's spread, and moves the η of the `count` patients apart by at most
    about 1. So a covariate in the thousands is no trouble, whatever its prior.
    """
    rvs, noise = model.free_RVs, pt.vector()
    values = [rv.type() for rv in rvs]
    total = substitute([eta], dict(zip(rvs, values, strict=True)))[0] @ noise
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PRIOR_DRAWS, count))
    try:
        draw = uncompiled([], rvs)
        draws = zip(*(draw() for _ in range(_PRIOR_DRAWS)), strict=True)
        quartiles = [np.quantile(x, [0.25, 0.5, 0.75], axis=0) for x in draws]
    except NotImplementedError:  # a flat prior has no draws, nor has an ICAR
        quartiles = [np.add.outer([-0.5, 0, 0.5], x) for x in at_centres(rvs)]
    with suppress(NotImplementedError), np.errstate(all="ignore"):  # there may be no gradient
        slope = interpreted([noise, *values], pt.grad(total, values, disconnected_inputs="ignore"))
        middle = [x[1, ...] for x in quartiles]
        slopes = zip(*(slope(x - x.mean(), *middle) for x in signs), strict=True)
        for rv, own, (low, _, high) in zip(rvs, slopes, quartiles, strict=True):
            if model.rvs_to_transforms[rv] is None:
                by_eta = np.sqrt(count / np.mean(np.square(own), axis=0))
                rv.tag.unit = np.fmin(np.fmin(high - low, by_eta), 1).ravel()


def parameters_as_data(model: Any) -> None:
    """Make the numbers in the priors `data`, so that other numbers need no compiling."""
    for node in (rv.owner for rv in model.free_RVs if isinstance(rv.owner.op, RandomVariable)):
        for parameter in node.op.dist_params(node):
            leaves = list(graph_inputs([parameter]))
            if all(parameter.broadcastable) and all(isinstance(x, Constant) for x in leaves):
                number = data(float(interpreted([], parameter)().item()))
                place = node.inputs.index(parameter)
                node.inputs[place] = number.dimshuffle(["x"] * parameter.ndim)


# --- Finding what a predictor reads, by calling it once with everything on offer.


def inputs_of(
    function: PredictorFunction, cohort: Cohort, formula: str, missing: str, use: Sequence[str]
) -> Inputs | None:
    """The formulas that it encodes and the columns that it reads, or None if there are none."""
    if not callable(function):
        raise DataError(
            "A predictor or a cumulative hazard must be a function that takes the patients' data "
            f"and makes PyMC variables, not this {type(function).__name__}."
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit will give them
        sample = bayes_sample(cohort, formula, use, missing=missing, groups="all")
        data = _Recorder(cohort, sample, missing, OWN_HAZARD in use)
        try:
            graph = Graph(function, data)
        except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError) as error:
            if not isinstance(error, DataError):
                error.add_note(_COMMON_MISTAKES)
            raise
        columns = _needed(function, data, graph) if data.has_given_frame else []
    kinds = {name: kind_of(data.table[name]) for name in columns}
    return Inputs(list(data.matrices), kinds) if data.matrices or kinds else None


class _Recorder(PredictorData):
    """The charts, with any `columns` and any design, and a record of what has been asked for."""

    def __init__(self, cohort: Cohort, sample: Sample, missing: str, is_hazard: bool) -> None:
        sample = sample.by_episode()
        x = sample.covariates
        rows, splines = _asked(sample, is_hazard)
        super().__init__(sample.encoder, x.mean(axis=0), x.std(axis=0), rows, splines=splines)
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


# --- What a predictor is made of, found by trying it on the charts before any sampling.


class Structure:
    """A user's function that has been tried on the charts, and can join a model of them.

    Attributes
    ----------
    predictor : Predictor
    has_coefficient : ndarray of bool
        By term of the formula.
    """

    def __init__(self, function: PredictorFunction, rows: ModelData, is_hazard: bool) -> None:
        self._labeled, self._encoder = LabeledRows.of(sample_of(rows)), sample_of(rows).encoder
        self._charts, self._splines = _asked(sample_of(rows), is_hazard)
        self._function = function
        self._standard = rows.centre, rows.scale
        graph = self._call(self._charts)
        probes = _probes(self._charts)
        _check_names(graph.model, is_hazard)
        self._values = trial_values(graph)
        _check_neighbours(graph, sample_of(rows))
        eta = graph.at(self._values, TRIALS)
        if not is_hazard and (blank := np.isfinite(eta).sum(axis=0) == 0).any():
            raise DataError(
                f"The predictor's η is not finite in {locate(self._labeled.index, blank)}. Look "
                "for a value that it cannot take, as in the log of zero."
            )
        self._by_patient, expected = self._try_others(graph, probes)
        reference = {name: np.array(self._values[name]) for name in graph.variables}
        hidden = {*self._by_patient, *(SPLINE if self._splines and self._splines.parts else ())}
        reported = [name for name in self._values if name not in hidden]
        self.predictor = Predictor(
            *self._standard, probes, reference, expected, reported, False, function, self._splines
        )
        self._check_rows(eta)
        if is_hazard:
            self._check_hazard(eta)

        self._by_group = self._group_variables(graph)
        slopes = self._slopes()
        typical = self._typical(self._charts)
        rest = typical - slopes @ (self._charts.covariates - rows.centre).T
        is_linear = not is_hazard and agree(typical, typical - rest + rest[:, :1])
        is_linear = is_linear and self._in_groups(eta - typical)
        self._is_centred = is_linear and agree(typical, typical - rest)
        self.predictor = replace(self.predictor, is_linear=is_linear)
        self._warn_of_unused(slopes)

    @cached_property
    def bases(self) -> Bases:
        """A cumulative hazard's splines. If it has asked for none, these only mark the times."""
        assert self._splines is not None
        return Bases(self._splines.parts or self._splines.place(0))

    def add_variables(self) -> Any:
        """Add the variables to the current model. This gives the charts' η."""
        model = pm.modelcontext(None)
        eta = call(self._function, self._data(self._charts))
        set_units(model, eta, len(self._charts))
        parameters_as_data(model)
        return eta

    def eta(self, rows: EncodedRows) -> Any:
        """The η of any rows in the current model, less any centre that it has."""
        model = pm.modelcontext(None)
        eta = self.predictor.graph(self._encoder, rows).of(model.named_vars, ())
        eta = eta[data(np.arange(len(rows)))]
        return eta - model[CENTRE] if CENTRE in model.named_vars else eta

    def add_predictor(self) -> tuple[Any, Any]:
        """Add a predictor to the current model. This gives η, centred, and its slopes.

        The baseline is that of an average patient, so its prior is none on the user's variables.
        """
        model, eta = pm.modelcontext(None), self.add_variables()
        moved, steps = self._moved(np.zeros(1, dtype=int))
        typical = self.predictor.graph(self._encoder, moved).of(model.named_vars, self._by_group)
        slopes = (typical[data(1 + np.arange(len(steps)))] - typical[0]) / data(steps[:, 0])
        if self._is_centred:
            return eta, slopes
        first = data(self._charts.covariates[0] - self.predictor.centre)
        centre = (
            typical[0] - first @ slopes
            if self.predictor.is_linear
            else eta.sum() / data(float(len(self._charts)))
        )
        return eta - pm.Deterministic(CENTRE, centre), slopes

    def completed(self, trace: Trace) -> Trace:
        """With the coefficients, and with each variable that is by patient marked as such."""
        moved, steps = self._moved(np.zeros(1, dtype=int))
        values = {name: trace.pooled(name) for name in self.predictor.reference}
        eta = self._typical(moved, values, trace.size)
        slopes = np.where(self.has_coefficient, (eta[:, 1:] - eta[:, :1]) / steps[:, 0], np.nan)
        shape = *trace.shape, len(steps)
        trace = trace.with_variable(COEFFICIENTS, slopes.reshape(shape), ["term"])
        dims, draws = dict(trace.dims), dict(trace.draws)
        for name, own in self._by_patient.items():
            if draws[name].shape[2 + own.index("patient")] == len(self._charts):
                dims[name] = dims[name] if "patient" in dims.get(name, ()) else own
            else:  # it has no place among the dimensions, and a file must not keep it
                del draws[name]
        return replace(trace, draws=draws, dims={k: x for k, x in dims.items() if k in draws})

    def _data(self, rows: EncodedRows) -> PredictorData:
        return PredictorData(self._encoder, *self._standard, rows, splines=self._splines)

    def _call(self, rows: EncodedRows) -> Graph:
        return Graph(self._function, self._data(rows))

    def _tried(self, rows: EncodedRows) -> Floats:
        """Any rows' η at the trial values."""
        return self.predictor.graph(self._encoder, rows).at(self._values, TRIALS)[:, :-_PROBES]

    def _check_hazard(self, eta: Floats) -> None:
        assert self._splines is not None
        if self._splines.is_stretched and (far := self._splines.offsets > _UNCENTRED).any():
            assert self._encoder.inputs is not None
            terms = [term for design in self._encoder.inputs.designs for term in design.terms]
            raise DataError(
                f"The hazard reads {listing([*compress(terms, far)])} uncentred, and stretches the "
                "baseline's time, which would carry every time beyond the knots. Take it from "
                "data.covariates, or as in data.encode('scale(x)')."
            )
        late = self._tried(replace(self._charts, times=_FOREVER * np.asarray(self._charts.times)))
        if np.nanmax(late, initial=-1) <= _SOLVED and (late > -_SOLVED).any():
            raise DataError(
                "The function levels off at exactly 1, so it is a probability F, and not a "
                "cumulative hazard. Return -log(1 - F)."
            )
        check_rises(self._tried, self.bases, self._labeled, "at values where sampling could start")
        check_possible(self._tried, self.bases, self._labeled, _FAR_OUT)
        in_one = replace(self._charts, stratum=0 * self._charts.stratum)
        if self._encoder.n_strata > 1 and agree(eta, self._tried(in_one)):
            raise DataError(
                "The formula has strata(), but the cumulative hazard is the same in all of them. "
                "Build it on spline_baseline(data), or index a variable that has dims='stratum' by "
                "data.stratum."
            )

    def _try_others(self, graph: Graph, probes: EncodedRows) -> tuple[dict[str, Any], Floats]:
        """The dimensions of each deterministic that is by patient, and the η of the probes."""
        try:
            other = self._call(probes)
            changed = [name for name, x in other.shapes.items() if x != graph.shapes[name]]
            values = {} if changed else other.deterministics(self._values, TRIALS)
            expected = np.empty(0) if changed else other.at(self._values, TRIALS)
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"The function fails on other patients. {ROW_BY_ROW}") from error
        if changed:
            raise DataError(
                f"The size of the function's {listing(changed)} depends on the patients that it "
                "is given, so a new patient would have none. For a frailty give r=, and for other "
                f"latent values write the model from the blocks in bayes_dcssl.bayes. {ROW_BY_ROW}"
            )
        dims = {}
        for name, own in values.items():
            if (differs := np.subtract(own.shape, self._values[name].shape)[1:]).any():
                dims[name] = ["patient" if x else f"{name}_dim_{k}" for k, x in enumerate(differs)]
        return dims, np.array(expected)

    def _check_rows(self, eta: Floats) -> None:
        """Refuse a predictor that gives the charts another `eta` in other company."""
        predictor, charts = self.predictor, self._charts
        # Copies of one chart have another mean and range. They keep the probes' groups, since a
        # variable may be sized by the last of those.
        copies = charts[np.zeros(_PROBES, dtype=int)]
        alone = charts[:1].followed_by(replace(copies, groups=predictor.probes.groups))
        try:
            joined = predictor.graph(self._encoder, charts).at(self._values, TRIALS)
            first = self._call(alone).at(self._values, TRIALS)[:, :1]
        except Exception as error:
            raise DataError(f"The function mixes its rows. {ROW_BY_ROW}") from error
        usual = np.hstack([eta, predictor.expected])
        if agree(usual, joined) and agree(eta[:, :1], first):
            return
        gaps = np.nan_to_num(np.abs(eta - joined[:, :-_PROBES])).max(axis=0)
        row = gaps.argmax() if agree(eta[:, :1], first) else 0
        when = "" if charts.times is None else f" at the time {charts.times[row]:.4g}"
        where = locate(self._labeled.index, np.arange(len(charts)) == row)
        raise DataError(
            f"The function mixes its rows: its value in {where}{when} depends on the others. "
            + ROW_BY_ROW
        )

    def _group_variables(self, graph: Graph) -> list[str]:
        """Those with a grouping's dimension, and those that grow with it."""
        names: list[str] = []
        for k, grouping in enumerate(self._encoder.groupings):
            names += graph.along(grouping.name)
            # One that is sized by hand fails with a new group, and says so when it meets one.
            with suppress(Exception):
                names += self.predictor.by_group(self._encoder, k, 1)[1]
        return names

    def _typical(self, rows: EncodedRows, values: Any = None, count: int = TRIALS) -> Floats:
        """η in a typical group, by default at the trial values."""
        graph = self.predictor.graph(self._encoder, rows)
        return graph.at(values or self._values, count, self._by_group)[:, : len(rows)]

    def _moved(self, some: Ints) -> tuple[EncodedRows, Floats]:
        """Some charts, then again with each term at its far end, and the steps, (terms, charts).

        An input that is the same as a term moves with it.
        """
        charts, x = self._charts, self._charts.covariates
        rows = charts[np.tile(some, 1 + x.shape[1])]
        low, high = x.min(axis=0), x.max(axis=0)
        far = np.where(x[some] > (low + high) / 2, low, high)
        for j, column in enumerate(x.T):
            own = slice((1 + j) * len(some), (2 + j) * len(some))
            rows.covariates[own, j] = far[:, j]
            if rows.inputs is not None and charts.inputs is not None:
                rows.inputs[own, np.all(charts.inputs == column[:, None], axis=0)] = far[:, [j]]
        return rows, (far - x[some]).T

    def _slopes(self) -> Floats:
        """η's slopes, (trials, terms), NaN where patients differ. It sets `has_coefficient`."""
        n, p = self._charts.covariates.shape
        moved, steps = self._moved(np.arange(0, n, 1 + n * p // _MOST_MOVED))
        eta = self._typical(moved).reshape(TRIALS, 1 + p, -1)
        slopes = (eta[:, 1:, 0] - eta[:, :1, 0]) / steps[:, 0]
        lines = eta[:, :1] + slopes[..., None] * steps
        even = np.array([agree(eta[:, 1 + j], lines[:, j]) for j in range(p)], dtype=bool)
        level = np.array([agree(eta[:, 1 + j], eta[:, 0]) for j in range(p)], dtype=bool)
        self.has_coefficient = even & ~level
        return np.where(even, slopes, np.nan)

    def _in_groups(self, effects: Floats) -> bool:
        """Whether the formula's group terms can give each row of `effects`."""
        n = len(self._charts)
        columns = []
        for places, varying in self._charts.groups:
            unit = varying / np.abs(varying).max(axis=0, initial=TINY)
            columns += [sparse.csr_array((x, (np.arange(n), places))) for x in unit.T]
        if not columns:
            return True
        design = sparse.hstack(columns)
        fitted = [design @ lsqr(design, x, atol=_SOLVED, btol=_SOLVED)[0] for x in effects]
        return agree(effects, np.array(fitted))

    def _warn_of_unused(self, slopes: Floats) -> None:
        """Warn of terms that η lacks. The formula adds nothing itself, which is easy to forget."""
        encoder = self._encoder
        idle = ~self.has_coefficient & ~np.isnan(slopes).any(axis=0)
        texts = encoder.inputs.formulas if encoder.inputs else []
        read = {name for text in texts for name in parse(text).columns}
        terms = [term for term in encoder.design.layout() if idle[term.places].all()]
        unused = [
            x.label for x in terms if not read >= set(x.columns) or x.label.startswith("missing(")
        ]
        eta = self._tried(self._charts)
        for k, grouping in enumerate(encoder.groupings):
            groups = list(self._charts.groups)
            groups[k] = np.full_like(groups[k][0], groups[k][0].max()), groups[k][1]
            in_one = replace(self._charts, groups=groups)
            if grouping.name not in read and agree(eta, self._tried(in_one)):
                unused.append(grouping.name)
        if unused:
            warn(
                f"The function does not use {listing(unused)}, so the onset's model has no such "
                "effect. It gives the whole of the model, and the formula only fills "
                "data.covariates and data.groups. Add data.covariates @ beta, or shorten the "
                "formula.",
                DataWarning,
            )


def _asked(sample: Sample, is_hazard: bool) -> tuple[EncodedRows, Splines | None]:
    """The charts as a function is tried on them. A hazard gets times in the thick of the onsets."""
    if not is_hazard:
        return sample.encoded, None
    outcome = sample.records.outcome
    onsets = outcome.upper[~outcome.right]
    times = np.linspace(np.quantile(onsets, 0.2), onsets.max(), _PROBES + 2)[1:-1]
    return replace(sample.encoded, times=np.resize(times, len(sample))), Splines(
        outcome, inputs=sample.inputs
    )


def _check_names(model: Any, is_hazard: bool) -> None:
    names = {*model.named_vars, *(model.coords.keys() - {"term", "patient"})}
    free = {"beta", "covariates", *([*SPLINE, "knot", "r", "frailty"] if is_hazard else [])}
    if taken := names & ({*RESERVED, CENTRE, COEFFICIENTS} - free):
        hint = "" if is_hazard else " The baseline has the intercept, and r is given by r=."
        raise DataError(
            f"The function's {listing(sorted(taken))} has the name of a part of the model that "
            f"the library adds. Rename it.{hint}"
        )


def _check_neighbours(graph: Graph, sample: Sample) -> None:
    """Refuse a prior over areas whose matrix may be of other areas, or in another order."""
    dims, groupings = graph.model.named_vars_to_dims, sample.encoder.groupings
    for name, rv in graph.variables.items():
        if not (groupings and isinstance(rv.owner.op, CARRV | ICARRV)):
            continue
        size = graph.shapes[name][-1]
        own = [g for g in groupings if g.name in dims.get(name, [g.name] * (len(g.levels) == size))]
        if not own and name not in dims:
            raise DataError(
                f"{name!r} has {size:,} areas, and {groupings[0].name!r} has "
                f"{len(groupings[0].levels):,}. Give it dims=. {IN_ORDER}"
            )
        for grouping in own:
            is_declared = find(sample.records.frame, grouping.name).dtype == "category"
            padded = [
                re.sub(r"\d+", lambda x: x[0].zfill(20), x)
                for x in grouping.levels
                if isinstance(x, str)
            ]
            if not is_declared and padded != sorted(padded):
                raise DataError(
                    f"As text, the areas of {grouping.name!r} sort as {listing(grouping.levels)}, "
                    f"which is not the order of their numbers. {IN_ORDER}"
                )


def _probes(charts: EncodedRows) -> EncodedRows:
    """Rows of quantiles, shuffled column by column so that none is a patient's own."""
    rng, shares = np.random.default_rng(0), np.linspace(0, 1, _PROBES)

    def made_up(values: Floats) -> Floats:
        return rng.permuted(np.quantile(values, shares, axis=0, method="lower"), axis=0)

    return EncodedRows(
        made_up(charts.covariates),
        [(made_up(places), made_up(varying)) for places, varying in charts.groups],
        {},
        np.full(_PROBES, np.bincount(charts.stratum).argmax()),  # which a saved fit never withholds
        None if charts.inputs is None else made_up(charts.inputs),
        None if charts.times is None else made_up(charts.times),
    )
