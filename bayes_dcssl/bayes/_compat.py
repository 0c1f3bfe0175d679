"""Loading PyMC 5 with ArviZ 0.23, or PyMC 6 with ArviZ 1, and all that differs between them."""

import atexit
import contextlib
import dataclasses
import functools
import inspect
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_dcssl._support._arrays import Floats

# --- Somewhere for PyTensor and ArviZ to write, on a machine whose own folders are read-only.


@functools.cache
def find_caches() -> None:
    """Give both a temporary folder, without which they fail on import. A user's settings win."""
    wanted = map(os.path.expanduser, ["~/.pytensor", os.getenv("XDG_CACHE_HOME") or "~/.cache"])
    nearest = (
        next(p for p in [Path(x), *Path(x).absolute().parents] if os.path.exists(p)) for x in wanted
    )
    if not all(os.path.isdir(x) and os.access(x, os.W_OK) for x in nearest):
        folder = tempfile.mkdtemp(prefix="bayes-dcssl-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        flags = os.environ.get("PYTENSOR_FLAGS", "")
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}"
        os.environ.setdefault("XDG_CACHE_HOME", folder)


# --- All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1.


@contextlib.contextmanager
def quiet_backend() -> Iterator[None]:
    """Let PyTensor, Numba and ArviZ start, without notices that a user cannot act on."""
    find_caches()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor")
        warnings.filterwarnings("ignore", r".*np.dot\(\) is faster on contiguous arrays")
        warnings.filterwarnings("ignore", ".*Cannot cache compiled function")
        yield


def arviz() -> Any:
    with quiet_backend():
        import arviz
    return arviz


def inference_data(
    groups: Mapping[str, Mapping[str, Floats]],
    coords: Mapping[str, Any],
    dims: Mapping[str, list[str]],
) -> Any:
    """An ``InferenceData`` or a ``DataTree``, whichever this ArviZ uses."""
    az = arviz()
    if az.__version__.startswith("0."):
        idata = az.from_dict(**groups, coords=dict(coords), dims=dict(dims))
        # It gives a scalar a dimension, and PyMC would then take those data to have changed.
        if scalars := [k for k, x in groups.get("constant_data", {}).items() if not np.ndim(x)]:
            added = [idata.constant_data[name].dims[0] for name in scalars]
            idata.constant_data = idata.constant_data.squeeze(added, drop=True)
        return idata
    return az.from_dict(dict(groups), coords=dict(coords), dims=dict(dims))


def nutpie_model(**fields: Any) -> Any:
    """A model for ``nutpie.sample``. The fields left empty serve only its ``with_data``."""
    from nutpie.compile_pymc import CompiledPyMCModel

    empty = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    return CompiledPyMCModel(**empty | fields)


def low_rank_adaptation() -> dict[str, Any]:
    """The arguments that make nutpie adapt to correlations in the posterior."""
    import nutpie

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def no_jitter(nuts_sampler: str) -> dict[str, Any]:
    """The arguments that make ``pm.sample`` start where it is told to."""
    import pymc as pm

    if nuts_sampler == "pymc":
        return {"init": "adapt_diag"}
    return {"nuts_sampler_kwargs" if pm.__version__.startswith("5.") else "nuts": {"jitter": False}}


class _Observed(list):
    """A list to which ``+=`` gives a new list, without repeats."""

    def __iadd__(self, more: Any) -> Any:  # type: ignore[misc]
        return [*self, *(variable for variable in more if variable not in self)]


def guard_observed(model: Any) -> None:
    """Keep PyMC 5's posterior predictive from adding to this list, after which ``logp`` fails."""
    model.observed_RVs = _Observed(model.observed_RVs)
