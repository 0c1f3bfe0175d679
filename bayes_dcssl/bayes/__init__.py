"""The blocks from which to write a PyMC model of your own."""

from typing import TYPE_CHECKING

from bayes_dcssl._support._lazy import lazy_names
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._inputs import ModelData, PredictorData, model_data

if TYPE_CHECKING:
    from bayes_dcssl.bayes._blocks import (
        Baseline,
        spline_baseline,
        step_baseline,
    )
    from bayes_dcssl.bayes._build import semi_supervised_factor
    from bayes_dcssl.bayes._likelihood import DoublyCensored, complete_data_logp
    from bayes_dcssl.bayes._sampler import sample

__all__ = [
    "Baseline",
    "DoublyCensored",
    "ModelData",
    "PredictorData",
    "complete_data_logp",
    "model_data",
    "sample",
    "semi_supervised_factor",
    "spline_baseline",
    "step_baseline",
]

__getattr__ = lazy_names(
    __name__,
    {
        "DoublyCensored": "._likelihood",
        "complete_data_logp": "._likelihood",
        "sample": "._sampler",
        "semi_supervised_factor": "._build",
        "spline_baseline": "._blocks",
        "step_baseline": "._blocks",
        "Baseline": "._blocks",
    },
    quiet_backend,
)
