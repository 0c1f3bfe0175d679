"""How a semi-supervised variance would change with the number of reviewed charts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist.influence._influence import Influence

# Of a chart. Without it, rounding could ask for one more to reach the SE already reached.
_SLACK = 1e-6


@saved("supervised", "residual", "rest")
@dataclass(frozen=True)
class VarianceComponents:
    """The parts of each term's variance, which is ``residual / k + rest`` at k times the charts."""

    supervised: Floats
    residual: Floats
    rest: Floats

    @classmethod
    def of(cls, result: Influence) -> "VarianceComponents":
        residual, design = result.residual_variance, result.design
        if design.clusters is not None:  # further charts cannot remove the cohort's own luck
            residual -= design.clusters.apart * np.diag(design.clusters.pairs(result.residual))
        residual += np.diag(result.margin)
        return cls(result.supervised_variance, residual, np.diag(result.covariance) - residual)

    def charts_needed(self, target_se: Floats, charts: float, patients: int) -> Floats:
        """The total that meets each term's target, if these are the parts at so many `charts`."""
        room = target_se**2 - self.rest
        factor = np.divide(self.residual, room, out=np.full(len(room), np.inf), where=room > 0)
        needed = np.ceil(charts * factor - _SLACK)
        return np.where(needed > patients, np.inf, needed)


def names_of_terms(summary: SampleSummary) -> dict[str, str]:
    """The term for each name that a user may give it, as in `coef` or in words."""
    design = summary.encoder.design
    every = design.labels(summary.labels), design.labels(), design.terms
    return {name: term for names in every for name, term in zip(names, design.terms, strict=True)}


def read_targets(target_se: Any, terms: pd.Index, known: dict[str, str]) -> pd.Series:
    """By term, a user's one SE for all, or one for each of some, by any `known` name."""
    named = isinstance(target_se, Mapping | pd.Series)
    targets = pd.to_numeric(pd.Series(target_se, None if named else terms), errors="coerce")
    if unknown := [name for name in targets.index if name not in known]:
        raise DataError(f"The fit has no term {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if not (targets > 0).all():
        raise DataError(f"target_se must be positive, not {target_se!r}.")
    targets = targets.rename(known).rename_axis("term")
    if len(repeated := targets.index[targets.index.duplicated()]):
        raise DataError(f"target_se names {repeated[0]!r} twice. Give it one target.")
    return targets
