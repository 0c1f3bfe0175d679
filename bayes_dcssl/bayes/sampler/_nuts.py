"""NUTS through nutpie."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations

from bayes_dcssl._support._errors import ConvergenceWarning, DataError, check_count, listing, warn
from bayes_dcssl.bayes._compat import guard_observed, low_rank_adaptation
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.bayes.sampler._routes import Sampler, Shortcut

# Target acceptance rates: above the usual 0.8, since group effects make funnels, and then the
# customary remedy for a run that diverges.
_USUAL, _CAUTIOUS = 0.9, 0.99
# Looser than the 1.01 and 400 asked of a publication. The warning is for fits that are wrong, and
# among hundreds of parameters some would miss those by chance.
_WORST_R_HAT, _LEAST_EFFECTIVE = 1.05, 100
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
    tune: int = 400,
    chains: int = 4,
    target_accept: float | None = None,
    **options: Any,
) -> tuple[Trace, list[str]]:
    """The draws, and any reasons not to trust them."""
    check_count("draws", draws, _LEAST_DRAWS)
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
    options["progress_bar"] = options.pop("progressbar", options.get("progress_bar", False))
    sampler = Sampler(model, shortcut)
    few = len(sampler.density.start) <= _MOST_FOR_LOW_RANK
    if few and not {"adaptation", "low_rank_modified_mass_matrix"} & options.keys():
        options |= low_rank_adaptation()

    options |= {"draws": draws, "tune": tune, "chains": chains}
    for accept in [_USUAL, _CAUTIOUS] if target_accept is None else [target_accept]:
        run = sampler.run(options | {"target_accept": accept, "seed": int(rng.integers(2**31))})
        if not run.statistics["diverging"].any():
            break

    variables = run.draws()
    trace = Trace(
        variables,
        {ours: run.statistics[theirs].to_numpy() for theirs, ours in _STATISTICS.items()},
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
