"""All that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from bayes_dcssl._support._typing import Floats


@contextlib.contextmanager
def quiet_backend() -> Iterator[None]:
    """Hide notices from PyTensor, Numba and ArviZ that a user of this package cannot act on."""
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
        return az.from_dict(**groups, coords=dict(coords), dims=dict(dims))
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
