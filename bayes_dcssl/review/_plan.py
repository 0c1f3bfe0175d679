"""The result of `choose_charts`."""

from typing import Any, ClassVar

import pandas as pd

from bayes_dcssl._support._display import Displayed, Page
from bayes_dcssl._support._suppression import count_text


class ReviewPlan(Displayed, pd.DataFrame):
    """A DataFrame on the cohort's index, with ``chosen`` and ``label_probability``.

    If the cohort has ``id=``, that column comes first.

    It comes from `choose_charts`. Its constructor is not public.

    Attributes
    ----------
    precision : pandas.DataFrame
        By term, the standard error ``now``, ``if_random`` with as many random charts, and
        ``expected`` with the chosen ones. It has no rows for a first wave.
    for_reviewers : pandas.DataFrame
        The chosen patients in random order, with nothing that hints at their surrogates.
    """

    _metadata: ClassVar[list[str]] = ["precision", "for_reviewers"]
    precision: pd.DataFrame
    for_reviewers: pd.DataFrame

    @property
    def _constructor(self) -> Any:
        return pd.DataFrame

    def _page(self) -> Page:
        chance, least = self["label_probability"], self.precision.attrs.get("min_count")
        chosen, patients = (count_text(x, least) for x in (self["chosen"].sum(), len(self)))
        if self.precision.empty:
            title = f"{chosen} charts drawn at random from {patients} patients"
            return Page(title, self.precision, ["Once they are read, a further wave can be aimed."])
        return Page(
            f"{chosen} charts chosen from {patients} patients: standard errors",
            self.precision,
            [
                f"Chances of review over all waves run from {chance.min():.3g} to "
                f"{chance.max():.3g}. Keep the column label_probability for every patient, and "
                "give it to the Cohort of the next fit."
            ],
        )
