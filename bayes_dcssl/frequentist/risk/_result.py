"""The result of `fit_risk`, and of recalibrating a fit."""

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist.risk._models import RiskModel

# A printed fit names the terms that the codes get wrong with at least this probability.
_PROBABLY = 0.8


class RiskFit(StepFit):
    """A model for prediction. Its coefficients are shrunk or borrowed, so it has no p-values."""

    _model: RiskModel

    @property
    def slope(self) -> pd.Series:
        """The ``estimate`` and ``se`` of the factor on a recalibrated fit's old coefficients."""
        if self._model.slope is None:
            raise DataError("Only the result of recalibrate has a slope. evaluate gives any fit's.")
        return pd.Series(self._model.slope, ["estimate", "se"], name="slope", copy=True)

    @property
    def agreement(self) -> pd.DataFrame:
        """By term, what the codes say, and how the charts corrected that.

        ``from_codes`` is the surrogates' coefficients, rescaled on the charts, and ``correction``
        takes it to the ``estimate``. ``probability_wrong`` is that of the term's true correction
        moving the linear predictor by an SD of more than 0.1.
        """
        if (own := self._model.agreement) is None:
            raise DataError(
                "This fit did not borrow the codes' coefficients. That takes fit_risk, with some "
                "terms, and a cohort that has surrogates and unlabeled patients."
            )
        coef = self._model.coef
        columns = {"estimate": coef, "from_codes": own.from_codes}
        columns |= {"correction": coef - own.from_codes, "probability_wrong": own.chances}
        return self._model.summary.attach(pd.DataFrame(columns, self._terms, copy=True))

    def _notes(self, level: float) -> list[str]:
        notes = super()._notes(level)
        if (own := self._model.agreement) is not None:
            pairs = zip(own.surrogates, own.scales, strict=True)
            scaled = " and ".join(f"{name!r} times {scale:.2f}" for name, scale in pairs)
            wrong = [x.label for x in self._layout() if own.chances[x.places].max() > _PROBABLY]
            notes += [
                f"The coefficients of {scaled} give {own.explained:.0%} of the variance of the "
                "linear predictor. The rest is from the charts.",
                f"The codes are probably wrong about {listing(wrong, 10) or 'no single term'}. "
                "See .agreement.",
            ]
        return notes
