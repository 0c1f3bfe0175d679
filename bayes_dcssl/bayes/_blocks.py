"""The blocks of a PyMC model: baselines, coefficients and groups.

References
----------
Fay and Herriot (1979), Journal of the American Statistical Association 74, 269-277.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from bayes_dcssl._support._arrays import Floats, Ints, StratumCodes
from bayes_dcssl._support._errors import MAX_JUMPS, DataError, check_count, suggestion
from bayes_dcssl.bayes._graphs import data, interpreted, shape_of
from bayes_dcssl.bayes._inputs import (
    SPLINE,
    ModelData,
    PredictorData,
    outcome_of,
    sample_of,
    splines_of,
)
from bayes_dcssl.bayes._posterior import Bases
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import Grouping
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._factor import (
    CodeEffects,
)
from bayes_dcssl.frequentist._likelihood import Likelihood
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.frequentist._penalty import as_blocks, beta_covariance
from bayes_dcssl.prediction._baselines import StepBasis

# Interior knots, which can follow a hazard with two turns.
KNOTS = 5
# More than the range of the arctangent, so that one sorted array can hold every stratum's values.
_APART = 4.0

# Two of these allow a hazard ratio of 20: against the charts' crude hazard, or for one SD of any
# combination of terms. Much wider, and most prior risks would be all but 0 or 1.
_INTERCEPT_SD = _TERMS_SD = 1.5
# The weight of the gamma prior on a jump, in events: next to nothing where an exact time speaks
# for the jump, and enough to keep the posterior proper and easy to sample where none does.
_SHAPE_WITH_EVENT, _SHAPE_WITHOUT = 0.01, 1.0

# The shape of the LKJ prior. At 2 it is vague, yet keeps a correlation away from ±1.
_LKJ_SHAPE = 2.0
# The agreement is the cosine of an angle, whose half-normal prior has this SD in radians. A uniform
# angle is what normal priors on a regression's slope and on its residual SD imply, and this one
# only leans toward agreeing.
_ANGLE_SD = 1.5
# The codes determine each shared shift to about 1, so this prior is all but flat.
_SHIFT_SD = 10.0
# The sampler moves in the angle's logarithm below this, and in the angle itself above it.
ANGLE_UNIT = 0.1


# --- Putting a user's prior in the place of a default one, by name.


class Softplus(pm.distributions.transforms.LogExpM1):
    """The softplus transform, for a value in whose logarithm NUTS would diverge now and then."""

    name = "softplus"  # PyMC misreads a transform's name if it has an underscore


def variable(
    name: str,
    prior: Any,
    dims: tuple[str, ...] = (),
    *,
    positive: bool = False,
    scale: Floats | None = None,
    **options: Any,
) -> Any:
    """Add `prior`, an unnamed distribution, to the current model, broadcast to `dims`.

    `scale` is the spread of the column that a coefficient multiplies. It sets the unit in which
    the sampler moves, so that a covariate in the millions is as easy as any other.
    """
    model = pm.modelcontext(None)
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp") or prior.name is not None or prior.dtype.startswith("int"):
        raise DataError(
            f"The prior for {name!r} must be a continuous PyMC distribution made with .dist(), "
            f"such as pm.{'HalfNormal.dist(1)' if positive else 'Normal.dist(0, 1)'}."
        )
    if _has_hyperprior(prior, model):
        raise DataError(
            f"The prior for {name!r} has another distribution as a parameter. Give it numbers. For "
            "a hyperprior, write the linear predictor in PyMC, and give it as predictor=."
        )
    shape = tuple(len(model.coords[dim]) for dim in dims)
    given = prior.type.shape
    if len(given) > len(shape) or any(
        size not in (None, 1, wanted)
        for size, wanted in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise DataError(
            f"The prior for {name!r} has shape {given}, but the variable has shape {shape}. "
            "Give one value for all its entries, or one for each."
        )
    rv = change_dist_size(prior, tuple(map(data, shape[: len(shape) - prior.owner.op.ndim_supp])))
    rv = model.register_rv(rv, name, dims=dims or None, **options)
    transform = model.rvs_to_transforms[rv]
    if positive and transform is None:
        raise DataError(
            f"{name!r} cannot be negative, so its prior must not allow it. Use a distribution "
            "such as pm.HalfNormal.dist(1) or pm.Gamma.dist(2, 2)."
        )
    if transform is None and scale is not None:
        rv.tag.unit = 1 / scale
    return rv


def _has_hyperprior(prior: Any, model: Any) -> bool:
    """Whether its density is random in what the model lacks. A mixture's components are not."""
    known = set(model.basic_RVs)
    if not rvs_in_graph(list(prior.owner.inputs)) - known:
        return False
    return bool(rvs_in_graph(pm.logp(prior, prior.type(), warn_rvs=False)) - known)


def chosen(priors: Mapping[str, Any] | None, name: str, default: Any) -> Any:
    return (priors or {}).get(name, default)


# --- A baseline as PyTensor graphs: the twin of the NumPy methods of its bases.


@dataclass(frozen=True)
class SymbolicBaseline:
    """A baseline whose coefficients are a tensor."""

    bases: Bases
    coef: Any

    def log_cumulative(self, times: Floats, strata: StratumCodes) -> Any:
        """log Λ as a tensor, at fixed times where Λ is positive and finite."""
        bases = self.bases
        if not (bases.is_positive(times, strata) & bases.is_finite(times, strata)).all():
            raise DataError(
                "Λ is zero or infinite at some of these times. Choose times in the data."
            )
        if bases.is_spline:
            return self._combine(*bases.terms(times, strata))
        return self._at_jumps()[data(bases.index(times, strata))]

    def log_rate(self, times: Floats, strata: StratumCodes) -> Any:
        """log(dΛ / Λ) at exact times."""
        bases = self.bases
        if bases.is_spline:
            return pt.log(self._combine(*bases.terms(times, strata, rate=True)))
        index = bases.index(times, strata)
        if (np.concatenate([part.times for part in bases.parts])[index] != times).any():
            raise DataError("A step baseline has no jump at some exact times. Use its own data.")
        return (pt.log(self.coef) - self._at_jumps())[data(index)]

    def at_tensor(self, times: Any, strata: StratumCodes, *, rate: bool = False) -> Any:
        """A spline's log Λ, or log dΛ, at a vector of times. It is −inf before Λ starts."""
        parts = self.bases.parts
        if not rate and all(isinstance(x, Constant) for x in graph_inputs([times])):
            known = interpreted([], times)()  # the basis then need not be part of the graph
            inside = self.bases.is_positive(known, strata) & self.bases.is_finite(known, strata)
            h = self._combine(*self.bases.terms(np.where(inside, known, 1.0), strata))
            return pt.where(data(inside), h, data(np.where(known < np.inf, -np.inf, np.inf)))

        def own(values: Any) -> Any:
            return data(values[0] if strata is None else np.array(values)[strata])

        shifted, scale = times + own([x.shift for x in parts]), own([x.scale for x in parts])
        log_time = pt.log(pt.where(shifted > 0, shifted, 1.0))
        x = (log_time - own([x.centre for x in parts])) / scale
        origins, tables = map(np.array, zip(*(part.pieces for part in parts), strict=True))
        piece = (x[:, None] >= own(origins[:, 1:])).sum(axis=1)
        if strata is not None:
            piece += data(strata * origins.shape[1])
        coef = self.coef.reshape(data(tables[:, 0, 0]).shape)[:, None]
        a, b, c, d = ((data(tables[:, :, k]) * coef).sum(axis=2).ravel()[piece] for k in range(4))
        u = x - data(origins.ravel())[piece]
        h = a + u * (b + u * (c + u * d))
        if rate:
            h += pt.log((b + u * (2 * c + u * 3 * d)) / scale) - log_time
        return pt.where(shifted > 0, h, -np.inf)

    def invert(self, h: Any, strata: StratumCodes) -> Any:
        """The times at which log Λ reaches `h`."""
        parts, own = self.bases.parts, 0 if strata is None else strata
        sought = pt.arctan(h) + _APART * own
        if not self.bases.is_spline:
            of_jumps = np.repeat(np.arange(len(parts)), np.diff(self.bases.edges))
            k = pt.searchsorted(pt.arctan(self._at_jumps()) + _APART * of_jumps, sought)
            times = np.concatenate([np.append(part.times, part.infinite_from) for part in parts])
            return pt.as_tensor(times)[k + own]
        matrices = np.array([part.grid_matrix for part in parts])
        on_grid = (matrices * self.coef.reshape((len(parts), 1, -1))).sum(axis=2)
        keys = pt.arctan(on_grid[:, 1:-1]) + _APART * np.arange(len(parts))[:, None]
        k = pt.searchsorted(keys.ravel(), sought) + 2 * own
        on_grid = on_grid.ravel()
        grid = pt.as_tensor(np.concatenate([part.grid for part in parts]))
        along = (h - on_grid[k]) / (on_grid[k + 1] - on_grid[k])
        shift = np.array([part.shift for part in parts])[own]
        return pt.maximum(pt.exp(grid[k] + along * (grid[k + 1] - grid[k])) - shift, 0.0)

    def _combine(self, places: Any, values: Floats) -> Any:
        if len(self.bases.parts) == 1:
            return data(values.T) @ self.coef
        coef = self.coef[data(places.ravel())].reshape(data(values).shape)
        return (coef * data(values)).sum(axis=0)

    def _at_jumps(self) -> Any:
        """log Λ at each jump. Strata are rows of a padded matrix, so no sum is subtracted."""
        edges = self.bases.edges
        if len(edges) == 2:
            return pt.log(pt.cumsum(self.coef))
        places = edges[:-1, None] + np.arange(np.diff(edges).max())
        used = np.flatnonzero(places < edges[1:, None])
        padded = self.coef[data(places.clip(max=edges[-1] - 1).ravel())].reshape(data(places).shape)
        return pt.log(pt.cumsum(padded, axis=1).ravel()[data(used)])


# --- The baselines as parts of a PyMC model.


class Baseline:
    """A baseline Λ in a PyMC model, from `spline_baseline` or `step_baseline`."""

    def __init__(
        self, bases: Bases, coef: Any, rows: ModelData | PredictorData | None = None
    ) -> None:
        self._curve = SymbolicBaseline(bases, coef)
        self._stratum = None if rows is None else rows.stratum
        self._rows = (rows.entry, rows.weights) if isinstance(rows, ModelData) else (None, None)
        self._splines = splines_of(rows) if isinstance(rows, PredictorData) else None

    def log_cumulative(self, times: Any, *, stratum: Any = None) -> Any:
        """log Λ as a tensor.

        Parameters
        ----------
        times : ndarray or tensor
            A spline takes a tensor of any shape, which may depend on the model's variables.
            Outside a ``cumulative_hazard=``, an array must lie where Λ is positive and finite.
        stratum : ndarray of int, optional
            With strata, each time's. By default, a tensor's first axis is the patients, each of
            whom has their own stratum's Λ.
        """
        if self._splines is not None or isinstance(times, pt.TensorVariable):
            return self._at_tensor(times, stratum, rate=False)
        return self._curve.log_cumulative(*self._checked(times, stratum))

    def log_hazard(self, times: Any, *, stratum: Any = None) -> Any:
        """log dΛ as a tensor: a spline's rate, or the jumps of steps at exact onset times."""
        if self._splines is not None or isinstance(times, pt.TensorVariable):
            return self._at_tensor(times, stratum, rate=True)
        where = self._checked(times, stratum)
        return self._curve.log_cumulative(*where) + self._curve.log_rate(*where)

    def _at_tensor(self, times: Any, stratum: Any, rate: bool) -> Any:
        if not self._curve.bases.is_spline:
            raise DataError("A step baseline takes only an array of times. Use spline_baseline.")
        times, strata = pt.as_tensor(times).astype("float64"), None
        if self._splines is not None and rvs_in_graph(times):
            self._splines.is_stretched = True
        if len(self._curve.bases.parts) > 1:
            if stratum is None:
                stratum = np.asarray(self._stratum).reshape(-1, *[1] * (times.ndim - 1))
            times = times + np.zeros(np.shape(stratum))
            strata = np.broadcast_to(stratum, shape_of(times)).ravel()
        h = self._curve.at_tensor(times.ravel(), strata, rate=rate)
        if times.ndim != 1:
            h = h.reshape(data(np.zeros(shape_of(times))).shape) if times.ndim else h[0]
        return pt.specify_broadcastable(h, *np.flatnonzero(times.broadcastable).tolist())

    def _checked(self, times: Floats, stratum: Any) -> tuple[Floats, StratumCodes]:
        times = np.asarray(times, dtype=float)
        if stratum is None and len(self._curve.bases.parts) > 1:
            raise DataError(
                "This baseline has strata. Give each time's, as in stratum=data.stratum."
            )
        return times, None if stratum is None else np.broadcast_to(stratum, times.shape)


def symbolic_of(baseline: Baseline) -> SymbolicBaseline:
    return baseline._curve


def rows_of(baseline: Baseline) -> tuple[Floats | None, StratumCodes, Floats | None]:
    """The entries, strata and weights of the patients that it was made for."""
    entry, weights = baseline._rows
    return entry, baseline._stratum, weights


def spline_baseline(
    model_data: ModelData | PredictorData,
    *,
    knots: int = KNOTS,
    priors: Mapping[str, Any] | None = None,
) -> Baseline:
    """Add a monotone spline for log Λ in log t to the current model.

    Its variables are ``intercept``, log Λ at the median onset for average covariates, and
    ``slopes``, per standard deviation of the log onset times. Each stratum has its own.

    Parameters
    ----------
    model_data : ModelData or PredictorData
        From `model_data`, or the argument of a ``cumulative_hazard=``.
    knots : int
        The number of interior knots.
    priors : mapping, optional
        For ``intercept`` (default normal about the charts' crude value, with an SD of 1.5),
        ``slopes`` (default LogNormal(steepness, 1)), and their ``steepness`` (Normal(0, 1)).
    """
    check_count("knots", knots, 0)
    check_names(priors, [*SPLINE])
    splines, dims = splines_of(model_data), _strata_dims(model_data)
    bases = Bases(splines.place(knots))
    pm.modelcontext(None).add_coord("knot", range(bases.parts[0].size - 1))
    # The intercept takes up the mean of any column that is not centred, and must not hold it back.
    sd = np.hypot(_INTERCEPT_SD, _TERMS_SD * np.linalg.norm(splines.offsets))
    default = pm.Normal.dist(data(splines.levels if dims else splines.levels[0]), data(sd))
    intercept = variable("intercept", chosen(priors, "intercept", default), dims)
    if priors and "slopes" in priors:
        check_names(priors, ["intercept", "slopes"])
        slopes = variable("slopes", priors["slopes"], (*dims, "knot"), positive=True)
    else:
        # Independent priors would add up to a firm one on the overall slope, and bias any
        # coefficient that trades off against it, such as that of age at entry.
        steepness = variable("steepness", chosen(priors, "steepness", pm.Normal.dist(0, 1)), dims)
        default = pm.LogNormal.dist(steepness[..., None], 1)
        slopes = variable("slopes", default, (*dims, "knot"), default_transform=Softplus())
    coef = pt.concatenate([intercept[..., None], slopes], axis=-1).ravel()
    return Baseline(bases, coef, model_data)


def _strata_dims(model_data: ModelData | PredictorData) -> tuple[str, ...]:
    if model_data.stratum is None:
        return ()
    pm.modelcontext(None).add_coord("stratum", model_data.coords["stratum"])
    return ("stratum",)


def step_baseline(
    model_data: ModelData, *, priors: Mapping[str, Any] | None = None, every_candidate: bool = False
) -> Baseline:
    """Add a step function for Λ to the current model. Its variable is ``jumps``.

    Parameters
    ----------
    model_data : ModelData
    priors : mapping, optional
        For ``jumps``. The default is a vague gamma around a covariate-free estimate.
    every_candidate : bool
        Allow a jump wherever the NPMLE could have one. By default there are jumps only where the
        covariate-free NPMLE has them, since a posterior cannot set the others to zero.
    """
    check_names(priors, ["jumps"])
    if isinstance(model_data, PredictorData):
        raise DataError("A function of your own can build only on spline_baseline.")
    outcome = outcome_of(model_data)
    nothing = np.empty((len(outcome), 0))
    likelihood = Likelihood(outcome, nothing, 0.0)
    used = np.ones(len(likelihood.grid.axis), dtype=bool)
    if not every_candidate:
        used = Solution(outcome, nothing, 0.0).optimum.point.support
    if used.sum() > MAX_JUMPS:
        raise DataError(
            f"A step baseline for these rows has {used.sum():,} jumps, and the limit is "
            f"{MAX_JUMPS:,}. Use baseline='spline', or fit_npmle."
        )
    axis = likelihood.grid.axis[np.flatnonzero(used)]
    rough = likelihood.starting_jumps(used.astype(float))[used]
    shape = np.where(likelihood.events[used] > 0, _SHAPE_WITH_EVENT, _SHAPE_WITHOUT)
    labels: Any = axis.times
    if names := model_data.coords.get("stratum"):
        labels = [f"{names[k]}: {time}" for k, time in zip(axis.stratum, labels, strict=True)]
    pm.modelcontext(None).add_coord("jump_time", labels)
    prior = chosen(priors, "jumps", None)
    if prior is None:
        prior = pm.Gamma.dist(data(shape), data(shape / rough))
    jumps = variable("jumps", prior, ("jump_time",), positive=True)
    parts = zip(axis.spans, axis.infinite_from.tolist(), strict=True)
    bases = Bases([StepBasis(axis.times[span], end) for span, end in parts])
    return Baseline(bases, jumps, model_data)


def check_names(priors: Mapping[str, Any] | None, known: list[str]) -> None:
    for name in priors or {}:
        if name not in known:
            raise DataError(f"This model has no prior called {name!r}. {suggestion(name, known)}")


# --- The formula's coefficients as part of a PyMC model.


def coefficients(rows: ModelData, priors: Mapping[str, Any], by_term: Mapping[str, Any]) -> Any:
    """β, with the default prior for each term that is given no other."""
    design, scale = sample_of(rows).encoder.design, rows.scale
    terms, free = design.terms, np.flatnonzero(design.unpenalised).tolist()

    def block(name: str, dim: str, own: list[int]) -> Any:
        if (prior := priors.get("beta")) is None:
            among = np.searchsorted(free, own)
            root = np.linalg.cholesky(_covariance(design, rows, free)[np.ix_(among, among)])
            prior = pm.MvNormal.dist(data(np.zeros(len(own))), chol=data(root))
        return variable(name, prior, (dim,), scale=scale[own])

    if not by_term and not design.smooths:
        return block("beta", "term", free)
    beta = data(np.zeros(len(terms)))
    if others := [j for j in free if terms[j] not in by_term]:
        pm.modelcontext(None).add_coord("other_term", [terms[j] for j in others])
        beta = beta[data(others)].set(block("beta_other", "other_term", others))
    for term, prior in by_term.items():
        j = terms.index(term)
        beta = beta[data(j)].set(variable(f"beta_{j}", prior, scale=scale[j]))
    if design.smooths:
        places = [place for own in design.smooths.values() for place in own]
        beta = beta[data(places)].set(_curves(design, rows, priors))
    return pm.Deterministic("beta", beta, dims="term")


def _covariance(design: Design, rows: ModelData, free: list[int]) -> Floats:
    """The default prior's covariance, for the coefficients that are `free` of any penalty."""
    terms = [
        replace(term, places=[free.index(j) for j in term.places if j not in term.penalised])
        for term in design.layout()
    ]
    return beta_covariance(rows.covariates[:, free], terms, _TERMS_SD)


def _curves(design: Design, rows: ModelData, priors: Mapping[str, Any]) -> Any:
    """The penalised coefficients, term after term.

    By default, a curve's root mean square distance from a straight line has a mean of 1. The prior
    is exponential, so it favours the line and yet allows a sharp bend.

    Each is sampled in units of its posterior SD given the smoothness, as near as that is known.
    That is non-centred where the data say little and centred where they say much, so that NUTS
    meets no funnel at either end.
    """
    blocks = as_blocks(LabeledRows.of(sample_of(rows)), design)[1]
    names = [design.terms[j] for block in blocks for j in block.places]
    pm.modelcontext(None).add_coords({"smooth": list(design.smooths), "smooth_term": names})
    if "smooth_sd" in priors:
        sd = variable("smooth_sd", priors["smooth_sd"], ("smooth",), positive=True)
    else:
        default = pm.Exponential.dist(scale=data([block.size**-0.5 for block in blocks]))
        sd = variable("smooth_sd", default, ("smooth",), default_transform=Softplus())
    own = np.repeat(np.arange(len(blocks)), [len(block.places) for block in blocks])
    stretch = pt.sqrt(1 + sd[data(own)] ** 2 * data(curve_information(rows)))
    offset = variable("smooth_offset", pm.Normal.dist(0, stretch), ("smooth_term",))
    return sd[data(own)] * offset / stretch


def curve_information(rows: ModelData) -> Floats:
    """Roughly, the charts' information about each penalised coefficient."""
    sample = sample_of(rows)
    onsets = ~sample.records.outcome.right * (1.0 if rows.weights is None else rows.weights)
    places = [place for own in sample.encoder.design.smooths.values() for place in own]
    return onsets.sum() * rows.scale[places] ** 2


# --- Group effects as part of a PyMC model.


def group_effects(
    grouping: Grouping,
    places: Ints,
    varying: Floats,
    priors: Mapping[str, Any],
    *,
    correlated: bool,
    codes: CodeEffects | None,
    information: Floats | None = None,
) -> Any:
    """Non-centred normal effects, and what they add to each linear predictor.

    Given the data's rough `information` about each, they are centred as far as it warrants.
    """
    name, dims = grouping.name, (grouping.name, f"{grouping.name}_term")
    pm.modelcontext(None).add_coord(dims[1], grouping.terms)
    size = np.sqrt(np.mean(varying**2, axis=0))
    unit = 1 / np.where(size > 0, size, 1)
    default = pm.HalfNormal.dist(data(unit))
    sd = variable(f"{name}_sd", chosen(priors, f"{name}_sd", default), dims[1:], positive=True)
    if information is None:
        standard = variable(f"{name}_offset", pm.Normal.dist(), dims)
    else:
        stretch = pt.sqrt(1 + sd**2 * data(information))
        standard = variable(f"{name}_offset", pm.Normal.dist(0, stretch), dims) / stretch
    if codes is not None:
        standard = _given_codes(grouping, standard, codes, unit)
    if correlated and grouping.pairs:
        standard = standard @ _correlation_factor(grouping).T
    effect = pm.Deterministic(f"{name}_effect", standard * sd, dims=dims)
    return (effect[data(places)] * data(varying)).sum(axis=1)


def _given_codes(grouping: Grouping, offset: Any, codes: CodeEffects, unit: Floats) -> Any:
    """Standard normal effects, given each group's estimated effect on the surrogate.

    That estimate is a true effect, whose SD is `spread`, plus an error of known precision. The true
    effects on the onset and on the surrogate have the correlation `agreement`. This is Fay and
    Herriot's model with a covariate that is measured with error, so a group with few patients is
    all but left to the population.
    """
    model = pm.modelcontext(None)
    name, count = grouping.name, codes.estimate.shape[1]
    dims, directions = (f"{name}_coded_term",), f"{name}_direction"
    model.add_coords({dims[0]: grouping.terms[:count], directions: range(codes.shared.shape[2])})
    spread = variable(f"{name}_spread", pm.HalfNormal.dist(data(unit[:count])), dims)
    shift = variable(f"{name}_shift", pm.Normal.dist(0, _SHIFT_SD), (directions,))
    prior = pm.HalfNormal.dist(_ANGLE_SD / ANGLE_UNIT)
    link = variable(f"{name}_link", prior, dims, default_transform=Softplus())
    agreement = pm.Deterministic(f"{name}_agreement", pt.cos(ANGLE_UNIT * link), dims=dims)
    link.tag.seen_through = agreement.name  # chains may rightly be a whole turn apart

    gap = data(codes.estimate) - (data(codes.shared) * shift).sum(axis=2)
    precision = data(codes.precision)
    information = precision / (1 + spread**2 * precision)
    logp = -(gap**2 * information + pt.log1p(spread**2 * precision)).sum() / 2
    pm.Potential(f"{name}_codes", logp)
    slope = agreement * spread * information
    first = data(np.eye(len(grouping.terms), count))  # JAX cannot slice by a length that is data
    kept = pt.sqrt(1 - slope * agreement * spread)
    return offset + (slope * gap + (kept - 1) * (offset @ first)) @ first.T


def _correlation_factor(grouping: Grouping) -> Any:
    """The Cholesky factor of an LKJ correlation matrix, from its partial correlations."""
    name, size, dims = grouping.name, len(grouping.terms), (f"{grouping.name}_pair",)
    pm.modelcontext(None).add_coord(dims[0], grouping.pairs)
    rows, columns = np.tril_indices(size, -1)
    shape = data(_LKJ_SHAPE + (size - 2 - columns) / 2)
    partial = 2 * variable(f"{name}_partial", pm.Beta.dist(shape, shape), dims) - 1
    below = data(np.zeros((size, size)))[data(rows), data(columns)].set(partial)
    left_over = pt.exp(pt.log1p(-(below**2)) @ data(np.tri(size, k=-1).T) / 2)
    factor = (below + data(np.eye(size))) * left_over
    pairs = (factor[data(rows)] * factor[data(columns)]).sum(axis=1)
    pm.Deterministic(f"{name}_correlation", pairs, dims=dims)
    return factor
