"""NUTS: by nutpie on the kernel's tables or a compiled graph, or by any sampler of PyMC's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import nutpie
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pytensor.graph.traversal import ancestors
from scipy import linalg

from bayes_dcssl._support._arrays import Floats, Ints, StratumCodes
from bayes_dcssl._support._display import working
from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    check_choice,
    check_count,
    listing,
    warn,
)
from bayes_dcssl.bayes import _kernel as k
from bayes_dcssl.bayes._blocks import ANGLE_UNIT, curve_information
from bayes_dcssl.bayes._build import Specification
from bayes_dcssl.bayes._compat import (
    guard_observed,
    low_rank_adaptation,
    no_jitter,
    nutpie_model,
    quiet_backend,
)
from bayes_dcssl.bayes._density import Density, NativeDensity, copy_callback
from bayes_dcssl.bayes._graphs import check_variables, interpreted, shapes_in
from bayes_dcssl.bayes._inputs import sample_of
from bayes_dcssl.bayes._trace import Trace
from bayes_dcssl.data._outcome import Contributions
from bayes_dcssl.frequentist._factor import GaussianFactor

# By the name of PyTensor's operation: the kernel's family, and any parameters that it leaves out.
_FAMILIES: dict[str, tuple[int, list[Any]]] = {
    "flat": (k.FLAT, [0.0, 1.0]),
    "half_flat": (k.FLAT, [0.0, 1.0]),
    "normal": (k.NORMAL, []),
    "halfnormal": (k.NORMAL, []),
    "lognormal": (k.LOGNORMAL, []),
    "gamma": (k.GAMMA, []),
    "exponential": (k.GAMMA, [1.0]),
    "beta": (k.BETA, []),
}
# A joint prior on the coefficients is flat to the kernel, and joins its Gaussian factor.
_JOINT = "multivariate_normal"
_TRANSFORMS = {None: k.IDENTITY, "log": k.LOG, "softplus": k.SOFTPLUS, "logodds": k.LOGODDS}
# At any time, only this many of a spline's slopes have a part in its rate.
_SLOPES_AT_ONCE = 3

Shortcut = Callable[[Density], NativeDensity | None]

# Each sampler's default tuning. nutpie adapts to gradients as well as draws, and needs less.
_TUNE = {"nutpie": 400, "pymc": 1000, "numpyro": 1000, "blackjax": 1000}
# Target acceptance rates: above the usual 0.8, since group effects make funnels, and then the
# customary remedy for a run that diverges.
_USUAL, _CAUTIOUS = 0.9, 0.99
# Looser than the 1.01 and 400 asked of a publication. The warning is for fits that are wrong, and
# among hundreds of parameters some would miss those by chance.
_WORST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
# Compiled code that read its data wrongly would miss the log-density by far more than this share.
_ROUGHLY = 1e-2
# R-hat splits a chain in two, and each half needs a variance.
_LEAST_DRAWS = 4
# Learning correlations pays among a few parameters. Among many, a short tuning cannot learn them.
_MOST_FOR_LOW_RANK = 100
# nutpie's options that would change what is returned, or that it would ignore here, and the one
# value that each may have.
_FIXED = {
    "save_warmup": False,
    "blocking": True,
    "return_raw_trace": False,
    "sampler": "nuts",
    "init_mean": None,
    "zarr_store": None,
} | {
    f"store_{what}": False
    for what in ("divergences", "mass_matrix", "gradient", "unconstrained", "transformed")
}
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


# --- A formula's model as the tables that `_kernel` reads.


def from_formula(spec: Specification, density: Density) -> NativeDensity | None:
    """The kernel with this model's tables, or None if the model has a part that it lacks."""
    model = spec.model
    if spec.structure is not None or "frailty" in density.slices:
        return None
    if not all(_is_known(model, rv) for rv in model.free_RVs):
        return None
    tables = _Tables(spec, density)
    buffer = tables.buffer()
    native = NativeDensity(k.kernel(), len(density.start), buffer)
    # The last value is the sum of the constants that the kernel leaves out.
    zero = np.zeros(native.size)
    constant = density.own_logp(zero) - native(zero)[0]
    buffer.view(float)[buffer[k.VALUES + 1] - 1] = constant
    return native if np.isfinite(constant) else None


def _is_known(model: Any, rv: Any) -> bool:
    name = getattr(rv.owner.op, "name", None)
    if name == _JOINT:
        return rv.name in ("beta", "beta_other")
    return name in _FAMILIES and getattr(model.rvs_to_transforms[rv], "name", None) in _TRANSFORMS


class _Tables:
    """The sections of the kernel's buffer, for one model."""

    def __init__(self, spec: Specification, density: Density) -> None:
        self._spec, self._density, self._rows = spec, density, sample_of(spec.data)
        self._values = [0.0] * len(density.start)
        # The places, mean and precision of each normal density in some of the coefficients.
        self._normals: list[tuple[Ints, Floats, Floats]] = []
        self._sections: dict[int, list[Any]] = {section: [] for section in range(k.END)}
        self._add(k.CODES, [ANGLE_UNIT])

    def buffer(self) -> Ints:
        spec, outcome = self._spec, self._rows.records.outcome
        terms = Contributions.of(outcome, spec.bases.is_positive, spec.bases.is_finite)
        exact, right, left, between, entered = map(np.flatnonzero, vars(terms).values())
        entry = outcome.lower if outcome.entry is None else outcome.entry
        patients = np.concatenate([exact, entered, right, left, between.repeat(2)])
        bounds = [outcome.upper[exact], entry[entered], outcome.lower[right], outcome.upper[left]]
        times = np.concatenate([*bounds, spec.data.bounds[between].ravel()])
        # Being known to have survived to entry takes that survival out of the likelihood.
        weights = (
            np.ones(len(patients)) if spec.data.weights is None else spec.data.weights[patients]
        )
        weights[len(exact) : len(exact) + len(entered)] *= -1
        self._add(k.WEIGHTS, weights)
        self._priors()
        beta = self._beta()
        self._add(k.DENSE_INDEX, beta)
        self._add(k.DENSE_VALUE, spec.data.covariates[patients].T)
        effects = self._groups(patients)
        coef, of_rate = self._baseline(times, outcome[patients].stratum, len(exact))
        at_r = self._at("r") if spec.r is None else self._new([spec.r])
        runs = np.cumsum([len(exact), len(entered) + len(right), len(left)])
        self._add(k.COUNTS, [*runs, *at_r, self._factor(beta, coef, effects)])
        self._add(k.LINEAR, -1.0 * np.bincount(of_rate, weights[: len(of_rate)], len(self._values)))
        self._add(k.VALUES, [*self._values, 0.0])

        parts = [
            [np.ravel(part).view(np.int64) for part in each] for each in self._sections.values()
        ]
        starts = np.cumsum([k.END + 1, *(sum(map(len, each)) for each in parts)])
        return np.concatenate([starts, *(part for each in parts for part in each)])

    def _add(self, section: int, values: Any) -> None:
        values = np.asarray(values)
        dtype = float if values.dtype.kind == "f" else np.int64
        self._sections[section].append(values.astype(dtype))

    def _at(self, name: str) -> Ints:
        """The places of a free variable, of which there are none if the model lacks it."""
        return np.arange(len(self._density.start))[self._density.slices.get(name, slice(0))]

    def _new(self, values: Any) -> Ints:
        self._values += list(values)
        return np.arange(len(self._values) - len(values), len(self._values))

    def _priors(self) -> None:
        model, density = self._spec.model, self._density
        given = {rv: rv.owner.op.dist_params(rv.owner) for rv in model.free_RVs}
        fixed = [
            x for each in given.values() for x in each if not given.keys() & set(ancestors([x]))
        ]
        known = dict(zip(fixed, interpreted([], fixed)(), strict=True))
        for (rv, parameters), shape in zip(given.items(), density.shapes, strict=True):
            name, own = rv.owner.op.name, self._at(rv.name)
            if name == _JOINT:
                mean, covariance = (np.asarray(known[x], float) for x in parameters)
                inverse = np.linalg.inv(np.linalg.cholesky(covariance.reshape(len(own), -1)))
                mean = np.broadcast_to(mean.ravel(), len(own))
                self._normals.append((own, mean, inverse.T @ inverse))
                name, parameters = "flat", []
            elif rv.name == "smooth_offset" and self._rows.encoder.design.smooths:
                parameters = [0.0, 1.0]  # `_curves` has the rest
            family, left_out = _FAMILIES[name]
            a, b = left_out + [known.get(x, x) for x in parameters]
            if hasattr(a, "owner"):  # a location that is itself a variable of the model
                places = self._at(next(x.name for x in ancestors([a]) if x in given))
                a = np.repeat(places, len(own) // len(places))
            else:
                a = self._new(np.broadcast_to(a, shape).ravel().astype(float))
            transform = _TRANSFORMS[getattr(model.rvs_to_transforms[rv], "name", None)]
            columns = np.broadcast_arrays(transform, family, a, own)[:3]
            self._add(k.PRIOR_INDEX, np.column_stack(columns))
            b = np.broadcast_to(b, shape).ravel()
            self._add(k.PRIOR_VALUE, np.column_stack([density.start[own], density.unit[own], b]))

    def _beta(self) -> Ints:
        """The coefficients' places. A term with a prior of its own is a variable of its own."""
        others = iter([*self._at("beta"), *self._at("beta_other")])
        curves = self._curves()
        own = (curves.get(j, self._at(f"beta_{j}")) for j in range(len(self._rows.terms)))
        return np.array([at[0] if len(at) else next(others) for at in own], dtype=np.int64)

    def _curves(self) -> dict[int, Ints]:
        """By column, the places of a smooth term's coefficients.

        To the kernel they are group effects whose codes agree with them, and give an estimate of 0
        with the precision of `curve_information`. That scales them as the model does. A normal
        density with the opposite precision then takes that made-up evidence out again.
        """
        places: dict[int, Ints] = {}
        information = curve_information(self._spec.data)
        [angle] = self._new([0.0])
        smooths = self._rows.encoder.design.smooths.values()
        for columns, sd in zip(smooths, self._at("smooth_sd"), strict=False):
            count, first = len(columns), len(places)
            standard, effect = (self._new([0.0] * count) for _ in range(2))
            own = information[first : first + count]
            layout = [count, 1, self._at("smooth_offset")[first], standard[0], sd, -1]
            at = self._codes(np.column_stack([0 * own, own]))
            self._add(k.GROUPS, [*layout, 1, 0, sd, -1, angle, at])
            self._normals.append((effect, 0 * own, -np.diag(own)))
            places |= zip(columns, effect[:, None], strict=True)
        return places

    def _codes(self, table: Floats) -> int:
        """Add a table of codes, and give its place."""
        used = sum(part.size for part in self._sections[k.CODES])
        self._add(k.CODES, table)
        return used

    def _groups(self, patients: Ints) -> Ints:
        """The places of all the effects."""
        rows = self._rows
        effects = [patients[:0]]
        for grouping, (places, varying), codes in zip(
            rows.encoder.groupings, rows.groups, self._spec.codes, strict=True
        ):
            groups, terms = len(grouping.levels), len(grouping.terms)
            standard, effect = (self._new([0.0] * groups * terms) for _ in range(2))
            offset, sd, partial, spread, shift, link = (
                next(iter(self._at(f"{grouping.name}_{part}")), -1)
                for part in ("offset", "sd", "partial", "spread", "shift", "link")
            )
            coded, directions = (0, 0) if codes is None else codes.shared.shape[1:]
            layout = [groups, terms, offset, standard[0], sd, partial]
            parts = [] if codes is None else [codes.estimate, codes.precision, codes.shared]
            at = self._codes(np.dstack(parts) if parts else np.empty(0))
            self._add(k.GROUPS, [*layout, coded, directions, spread, shift, link, at])
            self._add(k.SPARSE_INDEX, effect.reshape(groups, terms)[places[patients]].T)
            self._add(k.SPARSE_VALUE, varying[patients].T)
            effects.append(effect)
        return np.concatenate(effects)

    def _baseline(self, times: Floats, strata: StratumCodes, n_exact: int) -> tuple[Ints, Ints]:
        """The places in which h is linear, and those to subtract from the exact times' rates."""
        bases = self._spec.bases
        exact = times[:n_exact], None if strata is None else strata[:n_exact]
        if bases.is_spline:
            slopes = self._at("slopes").reshape(len(bases.parts), -1)
            coef = np.column_stack([self._at("intercept"), slopes]).ravel()
            places, values = bases.terms(times, strata)
            if strata is None:
                self._add(k.DENSE_INDEX, coef)
                self._add(k.DENSE_VALUE, values)
            else:
                self._add(k.SPARSE_INDEX, coef[places])
                self._add(k.SPARSE_VALUE, values)
            places, values = bases.terms(*exact, rate=True)
            largest = np.argsort(values, axis=0)[-_SLOPES_AT_ONCE:]
            self._add(k.RATE_INDEX, coef[np.take_along_axis(places, largest, axis=0)])
            self._add(k.RATE_VALUE, np.take_along_axis(values, largest, axis=0))
            return coef, coef[:0]
        jumps, index = self._at("jumps"), bases.index(times, strata)
        h, firsts = self._new([0.0] * len(jumps)), bases.edges[:-1]
        self._add(k.STEPS, np.column_stack([jumps[firsts], h[firsts], np.diff(bases.edges)]))
        self._add(k.SPARSE_INDEX, h[index])
        self._add(k.SPARSE_VALUE, np.ones(len(times)))
        self._add(k.RATE_INDEX, jumps[index[:n_exact]])
        self._add(k.RATE_VALUE, np.ones(n_exact))
        return h, h[index[:n_exact]]

    def _factor(self, beta: Ints, coef: Ints, effects: Ints) -> int:
        """The number of combinations that a joint prior and the cohort's evidence speak of."""
        evidence = self._spec.evidence or GaussianFactor.nothing(len(beta))
        bases = self._spec.bases
        where, levels = (evidence.times, evidence.strata), evidence.contrasts
        of_levels = np.zeros((len(coef), levels.shape[1]))
        if levels.size:
            used = levels.any(axis=1)
            places, values = bases.terms(*where) if bases.is_spline else (bases.index(*where), 1.0)
            products = np.asarray(values)[..., None] * levels
            np.add.at(of_levels, places[..., used], products[..., used, :])
        columns = linalg.block_diag(np.eye(len(beta)), of_levels, np.eye(len(evidence.effects)))
        index = np.concatenate([beta, coef, effects[evidence.effects]])
        slope, precision = evidence.slope.copy(), evidence.precision.copy()
        for own, mean, of_prior in self._normals:
            at = np.flatnonzero(np.isin(beta, own))
            slope[at] += of_prior @ (mean - evidence.estimate[at])
            precision[np.ix_(at, at)] += of_prior
        used = columns.any(axis=1)
        self._add(k.FACTOR_INDEX, index[used])
        self._add(k.FACTOR, np.vstack([columns[used], evidence.estimate, slope, precision]))
        return len(evidence.estimate)


# --- The ways to run NUTS: nutpie on our own log-density or on its own, or ``pm.sample``.


@dataclass(frozen=True)
class Run:
    """The sampler's statistics, and a function that gives the variables by chain and draw."""

    statistics: dict[str, Floats]
    draws: Callable[[], dict[str, Floats]]


class Sampler:
    """NUTS for one model, by the fastest route that works.

    The fast route rests on the internals of nutpie and Numba. If any step of it fails, or its
    log-density is not the model's, the public route takes over. A `shortcut` offers a log-density
    that needs no compiling.
    """

    def __init__(self, model: Any, shortcut: Shortcut | None) -> None:
        self._model, self._shortcut = model, shortcut
        with quiet_backend():
            self.density = Density(model)
        self._native: NativeDensity | None = None
        self._public: Any = None

    def run(self, options: Mapping[str, Any]) -> Run:
        if self._public is None:
            try:
                return self._run_fast(options)
            except (DataError, KeyboardInterrupt, SystemExit, MemoryError):
                raise
            except BaseException as error:  # a panic in Rust is not an Exception
                if "initializ" in str(error).lower():
                    raise _no_start(error) from None
                first_line = str(error).partition("\n")[0]
                reason = f"{type(error).__name__}: {first_line}"
            with quiet_backend(), working("Compiling"):
                # A coefficient with a unit of its own could overflow if it were moved by 1.
                jitter = {rv for rv in self._model.free_RVs if not hasattr(rv.tag, "unit")}
                self._public = nutpie.compile_pymc_model(self._model, jitter_rvs=jitter)
            warn(
                f"The fast sampler cannot run here ({reason}), so nutpie compiled the model "
                "itself. The posterior is the same, but each fit takes longer. Upgrading "
                "bayes-dcssl may mend this.",
                RuntimeWarning,
            )
        return self._read(_wait_for(self._public, options))

    def run_pymc(self, name: str, options: Mapping[str, Any]) -> Run:
        """Through ``pm.sample``, from our own starting points, which suit any covariate's scale."""
        own = dict(options)
        seed = own.pop("seed")
        starts = self.density.starts(own["chains"], np.random.default_rng(seed))
        own = {"initvals": starts, "compute_convergence_checks": False} | no_jitter(name) | own
        with quiet_backend(), working("Sampling"):
            return self._read(
                pm.sample(model=self._model, nuts_sampler=name, random_seed=seed, **own)
            )

    def _read(self, result: Any) -> Run:
        names = [x.name for x in [*self._model.free_RVs, *self._model.deterministics]]
        return Run(_statistics(result), lambda: {n: result.posterior[n].to_numpy() for n in names})

    def _run_fast(self, options: Mapping[str, Any]) -> Run:
        with quiet_backend(), working("Compiling"):
            self._native = native = self._native or self._compile()
            compiled = _for_nutpie(native)
        result = _wait_for(compiled, options)
        xs = result.posterior["x"].to_numpy()
        if not np.isclose(native(xs[0, -1])[0], result.sample_stats["logp"][0, -1].item()):
            raise ArithmeticError("nutpie did not sample the log-density that it was given")
        if not (self.density.agrees(native) or self.density.agrees(native, xs[0, -1])):
            raise ArithmeticError("its log-density is not the model's")

        def draws() -> dict[str, Floats]:
            with quiet_backend():
                flat = self.density.expand(xs.reshape(-1, native.size))
            return {name: x.reshape(*xs.shape[:2], *x.shape[1:]) for name, x in flat.items()}

        return Run(_statistics(result), draws)

    def _compile(self) -> NativeDensity:
        native = self._shortcut(self.density) if self._shortcut else None
        if native is not None and self.density.agrees(native):
            return native
        native, start = self.density.compile(), np.zeros(len(self.density.start))
        # Far from the posterior, a user's hazard may be too rough with rounding for more than this.
        if not np.isclose(native(start)[0], self.density.own_logp(start), _ROUGHLY, 0, True):
            raise ArithmeticError("its log-density is not the model's")
        return native


def _statistics(result: Any) -> dict[str, Floats]:
    """Under PyMC's names, whichever sampler made them."""
    given = {_STATISTICS.get(name, name): x for name, x in result.sample_stats.items()}
    return {name: given[name].to_numpy() for name in _STATISTICS.values() if name in given}


def _for_nutpie(native: NativeDensity) -> Any:
    return nutpie_model(
        compiled_logp_func=native.callback,
        compiled_expand_func=copy_callback(),
        user_data=native.table,
        logp_func=native,  # keeps the data alive
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1, 1, native.size),
        n_expanded=native.size,
        shape_info=(["x"], [slice(None)], [(native.size,)]),
        dims={},
        _coords={},
        _n_dim=native.size,
        _shapes={"x": (native.size,)},
    )


def _wait_for(compiled: Any, options: Mapping[str, Any]) -> Any:
    """Run nutpie and wait. Its own waiting would swallow Ctrl-C and return the draws so far."""
    try:
        running = nutpie.sample(compiled, save_warmup=False, blocking=False, **options)
    except (AttributeError, TypeError, ValueError) as error:
        if any(name in str(error) for name in options):
            raise DataError(f"Neither this fit nor nutpie takes that argument: {error}") from None
        raise
    try:
        with working("Sampling"):
            return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def _no_start(error: BaseException) -> DataError:
    return DataError(
        "The model's log-density is not finite at any starting point that was tried. Scale any "
        f"covariate that runs into the thousands, and try model.debug(). nutpie says: {error}"
    )


# --- NUTS.


def sample(model: Any = None, *, seed: int | None = None, **sampler: Any) -> Any:
    """Sample any continuous PyMC model as `fit_bayes` does, and return its ArviZ data.

    Models that differ only in their data are compiled once. Divergences and poor
    mixing give a `ConvergenceWarning`.

    Parameters
    ----------
    model : pm.Model, optional
        By default, that of the enclosing ``with`` block.
    seed, **sampler
        As in `fit_bayes`.
    """
    rng = np.random.default_rng(sampler.pop("random_seed", seed))
    model = pm.modelcontext(model)
    guard_observed(model)
    with quiet_backend():
        check_variables(model, shapes_in(model))
    # Without a copy of its pm.Data, PyMC would redraw whatever depends on them from the prior.
    data = {"constant_data": find_constants(model), "observed_data": find_observations(model)}
    dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
    return run_nuts(model, rng, **sampler)[0].inference_data(dims, **data)


def run_nuts(
    model: Any,
    rng: np.random.Generator,
    shortcut: Shortcut | None = None,
    /,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    nuts_sampler: str = "nutpie",
    **options: Any,
) -> tuple[Trace, list[str]]:
    """The draws, and any reasons not to trust them."""
    check_count("draws", draws, _LEAST_DRAWS)
    check_choice("nuts_sampler", nuts_sampler, _TUNE)
    if find_spec(nuts_sampler) is None:
        raise DataError(f"That sampler is not installed. Run: pip install {nuts_sampler}")
    tune = _TUNE[nuts_sampler] if tune is None else tune
    check_count("tune", tune, 1)
    check_count("chains", chains, 1)
    if target_accept is not None and not 0 < target_accept < 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    if model.discrete_value_vars:
        raise DataError("NUTS cannot sample discrete variables. Use pm.sample for this model.")
    for name, only in _FIXED.items():
        value = options.pop(name, only)
        if np.ndim(value) or value != only:
            raise DataError(
                f"{name} can only be {only!r} here. For another value, give the model to nutpie "
                "itself: nutpie.sample(nutpie.compile_pymc_model(model), ...)."
            )
    if (cores := options.get("cores")) is not None:
        if isinstance(cores, float) and cores.is_integer():
            cores = int(cores)
        check_count("cores", cores, 1)
        options["cores"] = int(cores)
    shown = options.pop("progressbar", options.pop("progress_bar", False))
    sampler = Sampler(model, shortcut)
    if nuts_sampler == "nutpie":
        start, options["progress_bar"] = sampler.run, shown
        few = len(sampler.density.start) <= _MOST_FOR_LOW_RANK
        if few and not {"adaptation", "low_rank_modified_mass_matrix"} & options.keys():
            options |= low_rank_adaptation()
    else:
        start, options["progressbar"] = partial(sampler.run_pymc, nuts_sampler), shown

    options |= {"draws": draws, "tune": tune, "chains": chains}
    for accept in [_USUAL, _CAUTIOUS] if target_accept is None else [target_accept]:
        run = start(options | {"target_accept": accept, "seed": int(rng.integers(2**31))})
        if not run.statistics["diverging"].any():
            break

    variables = run.draws()
    trace = Trace(
        variables,
        run.statistics,
        {name: list(values) for name, values in model.coords.items() if values is not None},
        {name: list(dims) for name, dims in model.named_vars_to_dims.items() if name in variables},
    ).with_diagnostics(getattr(rv.tag, "seen_through", rv.name) for rv in model.free_RVs)
    return trace, _diagnose(trace)


def _diagnose(trace: Trace) -> list[str]:
    problems = []
    if divergences := int(trace.statistics["diverging"].sum()):
        problems.append(
            f"{divergences:,} transitions diverged, so part of the posterior may be missed. Raise "
            "target_accept, or tighten the priors."
        )
    mixing = trace.diagnostics
    if bad := [name for name, (r_hat, _) in mixing.items() if not (r_hat <= _WORST_R_HAT).all()]:
        problems.append(
            f"R-hat is above {_WORST_R_HAT} for {listing(bad)}: the chains disagree. Raise tune "
            "and draws."
        )
    elif few := [name for name, (_, ess) in mixing.items() if not (ess >= _LEAST_EFFECTIVE).all()]:
        problems.append(
            f"There are under {_LEAST_EFFECTIVE} effective draws of {listing(few)}. Raise draws."
        )
    if problems:
        warn(" ".join(problems), ConvergenceWarning)
    return problems
