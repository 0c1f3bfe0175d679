"""The blocks from which to write a PyMC model of your own."""

from typing import TYPE_CHECKING

from bayes_dcssl._support._lazy import lazy_names
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes.model._inputs import ModelData, model_data
from bayes_dcssl.bayes.predictor._data import PredictorData

if TYPE_CHECKING:
    from bayes_dcssl.bayes.model._augmented import complete_data_logp
    from bayes_dcssl.bayes.model._baselines import Baseline, spline_baseline, step_baseline
    from bayes_dcssl.bayes.model._factor import semi_supervised_factor
    from bayes_dcssl.bayes.model._likelihood import DoublyCensored
    from bayes_dcssl.bayes.sampler._nuts import sample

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
        "DoublyCensored": ".model._likelihood",
        "complete_data_logp": ".model._augmented",
        "sample": ".sampler._nuts",
        "semi_supervised_factor": ".model._factor",
        "spline_baseline": ".model._baselines",
        "step_baseline": ".model._baselines",
        "Baseline": ".model._baselines",
    },
    quiet_backend,
)
