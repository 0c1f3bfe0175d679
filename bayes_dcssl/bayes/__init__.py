"""The blocks from which to write a PyMC model of your own."""

from typing import TYPE_CHECKING

from bayes_dcssl._lazy import lazy_names
from bayes_dcssl.bayes._data import model_data

if TYPE_CHECKING:
    from bayes_dcssl.bayes._baselines import spline_baseline, step_baseline
    from bayes_dcssl.bayes._distribution import DoublyCensored
    from bayes_dcssl.bayes._factor import semi_supervised_factor
    from bayes_dcssl.bayes._sampling import sample

__all__ = [
    "DoublyCensored",
    "model_data",
    "sample",
    "semi_supervised_factor",
    "spline_baseline",
    "step_baseline",
]

__getattr__ = lazy_names(
    __name__,
    {
        "DoublyCensored": "._distribution",
        "sample": "._sampling",
        "semi_supervised_factor": "._factor",
        "spline_baseline": "._baselines",
        "step_baseline": "._baselines",
    },
)
