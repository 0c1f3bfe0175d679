"""What a predictor is made of, found by trying it on the charts before any sampling.

Its variables' names are the user's business. A coefficient is a slope of η in one of the formula's
terms, in a typical group, that is the same for every patient.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._inputs import RESERVED, ModelData, sample_of
from bayes_dcssl.bayes.posterior._trace import COEFFICIENTS, Trace
from bayes_dcssl.bayes.predictor._data import PredictorData, PredictorFunction
from bayes_dcssl.bayes.predictor._graph import Graph, call
from bayes_dcssl.bayes.predictor._predictor import CENTRE, ROW_BY_ROW, Predictor, agree
from bayes_dcssl.bayes.predictor._values import TRIALS, parameters_as_data, set_units, trial_values
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.formula.syntax._parse import parse
from bayes_dcssl.data.sample._labeled import LabeledRows

# Made-up patients for `Predictor.probes`. They cost time in every prediction.
_PROBES = 7
# Rows on which slopes are compared: every chart for a few terms, and forty for the most terms.
_MOST_MOVED = 20_000
# LSQR's tolerances, well inside that of `agree`.
_SOLVED = 1e-13


class Structure:
    """A predictor that has been tried on the charts, and can join a model of them.

    Attributes
    ----------
    predictor : Predictor
    has_coefficient : ndarray of bool
        By term of the formula.
    """

    def __init__(self, function: PredictorFunction, rows: ModelData) -> None:
        labeled, self._encoder = LabeledRows.of(sample_of(rows)), sample_of(rows).encoder
        self._charts, self._function = labeled.encoded, function
        self._standard = rows.centre, rows.scale
        graph = self._call(self._charts)
        probes = _probes(self._charts)
        _check_names(graph.model)
        self._values = trial_values(graph)
        eta = graph.at(self._values, TRIALS)
        if (blank := np.isfinite(eta).sum(axis=0) == 0).any():
            raise DataError(
                f"The predictor's η is not finite in {locate(labeled.index, blank)}. Look for a "
                "value that it cannot take, as in the log of zero."
            )
        self._by_patient, expected = self._try_others(graph, probes)
        reference = {name: np.array(self._values[name]) for name in graph.variables}
        reported = [name for name in self._values if name not in self._by_patient]
        self.predictor = Predictor(
            *self._standard, probes, reference, expected, reported, False, function
        )
        self._check_rows(eta)

        self._by_group = self._group_variables()
        slopes = self._slopes()
        typical = self._typical(self._charts)
        rest = typical - slopes @ (self._charts.covariates - rows.centre).T
        is_linear = agree(typical, typical - rest + rest[:, :1]) and self._in_groups(eta - typical)
        self._is_centred = is_linear and agree(typical, typical - rest)
        self.predictor = replace(self.predictor, is_linear=is_linear)
        self._warn_of_unused(slopes)

    def add_to_model(self) -> tuple[Any, Any]:
        """Add the variables to the current model. This gives η, centred, and its slopes.

        The baseline is that of an average patient, so its prior is none on the user's variables.
        """
        model = pm.modelcontext(None)
        eta = call(self._function, PredictorData(self._encoder, *self._standard, self._charts))
        set_units(model, eta, len(self._charts))
        parameters_as_data(model)
        moved, steps = self._moved(np.zeros(1, dtype=int))
        typical = self.predictor.graph(self._encoder, moved).of(model.named_vars, self._by_group)
        slopes = (typical[data(1 + np.arange(len(steps)))] - typical[0]) / data(steps[:, 0])
        if self._is_centred:
            return eta, slopes
        first = data(self._charts.covariates[0] - self.predictor.centre)
        centre = typical[0] - first @ slopes if self.predictor.is_linear else eta.mean()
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

    def _call(self, rows: EncodedRows) -> Graph:
        return Graph(self._function, PredictorData(self._encoder, *self._standard, rows))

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
            raise DataError(f"The predictor fails on other patients. {ROW_BY_ROW}") from error
        if changed:
            raise DataError(
                f"The size of the predictor's {listing(changed)} depends on the patients that it "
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
            joined = predictor.eta(predictor.graph(self._encoder, charts), self._values, TRIALS)
            first = self._call(alone).at(self._values, TRIALS)[:, :1]
        except Exception as error:
            raise DataError(f"The predictor mixes its rows. {ROW_BY_ROW}") from error
        if not (agree(eta, joined) and agree(eta[:, :1], first)):
            raise DataError(f"The predictor mixes its rows. {ROW_BY_ROW}")

    def _group_variables(self) -> list[str]:
        names: list[str] = []
        for k in range(len(self._encoder.groupings)):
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
        eta = self._call(self._charts).at(self._values, TRIALS)
        for k, grouping in enumerate(encoder.groupings):
            groups = list(self._charts.groups)
            groups[k] = np.full_like(groups[k][0], groups[k][0].max()), groups[k][1]
            graph = self.predictor.graph(encoder, replace(self._charts, groups=groups))
            if grouping.name in read:
                continue
            in_one_group = graph.at(self._values, TRIALS)[:, :-_PROBES]
            if agree(eta, in_one_group):
                unused.append(grouping.name)
        if unused:
            warn(
                f"The predictor does not use {listing(unused)}, so the onset's model has no such "
                "effect. A predictor returns the whole of η, and the formula only fills "
                "data.covariates and data.groups. Add data.covariates @ beta, or shorten the "
                "formula.",
                DataWarning,
            )


def _check_names(model: Any) -> None:
    names = {*model.named_vars, *(model.coords.keys() - {"term", "patient"})}
    if taken := names & ({*RESERVED, CENTRE, COEFFICIENTS} - {"beta", "covariates"}):
        raise DataError(
            f"The predictor's {listing(sorted(taken))} has the name of a part of the model that "
            "the library adds. Rename it. The baseline has the intercept, and r is given by r=."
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
        np.zeros(_PROBES, dtype=np.int64),
        None if charts.inputs is None else made_up(charts.inputs),
    )
